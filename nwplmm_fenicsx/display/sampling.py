"""Samples functions of any space at equally spaced nodes, where viewers expect the values."""

from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

_CONTINUOUS = (basix.SobolevSpace.H1, basix.SobolevSpace.H2, basix.SobolevSpace.H3)


def exact_degree(space: fem.FunctionSpace) -> int:
    """Give the lowest Lagrange degree that represents both the functions and the cells exactly."""
    geometry = space.mesh.ufl_domain().ufl_coordinate_element()
    return max(space.ufl_element().embedded_superdegree, geometry.embedded_superdegree)


class EquispacedNodes:
    """The equally spaced Lagrange nodes of one degree on a mesh. All methods are collective."""

    def __init__(self, space: fem.FunctionSpace, degree: int) -> None:
        self._source, self._degree = space, degree
        self._discontinuous = not _is_continuous(space.ufl_element())
        self._spaces: dict[tuple[int, ...], fem.FunctionSpace] = {}
        self.space = self._space_of_shape(())
        """The scalar space that numbers the nodes."""

    def values(self, u: fem.Function) -> list[NDArray[np.float64]]:
        """Evaluate each scalar component of `u` at this rank's nodes. Owned nodes come first."""
        if u.function_space is self.space:
            return [u.x.array]
        if u.ufl_element().is_mixed:
            return [values for part in u.split() for values in self.values(part)]
        space = self._space_of_shape(tuple(u.function_space.value_shape))
        sampled = fem.Function(space)
        sampled.interpolate(u)
        if space is self.space:
            return [sampled.x.array]
        by_node = sampled.x.array.reshape(-1, space.dofmap.bs)
        renumbered = np.empty_like(by_node)
        renumbered[self.space.dofmap.list] = by_node[space.dofmap.list]
        return list(renumbered.T)

    def _space_of_shape(self, shape: tuple[int, ...]) -> fem.FunctionSpace:
        if shape not in self._spaces:
            mesh = self._source.mesh
            element = basix.ufl.element(
                "Lagrange",
                mesh.basix_cell(),
                self._degree,
                lagrange_variant=basix.LagrangeVariant.equispaced,
                discontinuous=self._discontinuous,
                shape=shape or None,
            )
            reusable = not shape and _same_nodes(self._source.ufl_element(), element)
            self._spaces[shape] = self._source if reusable else fem.functionspace(mesh, element)
        return self._spaces[shape]


def _is_continuous(element: Any) -> bool:
    if element.is_mixed:
        return all(map(_is_continuous, element.sub_elements))
    return element.basix_sobolev_space in _CONTINUOUS


def _same_nodes(element: Any, equispaced: Any) -> bool:
    """Tell whether an element has equally spaced nodes already, as is usual up to degree 2."""
    return (
        not element.is_mixed
        and element.reference_value_shape == ()
        and element.element_family == basix.ElementFamily.P
        and element.discontinuous == equispaced.discontinuous
        and element.degree == equispaced.degree <= 2
        and element.lagrange_variant == basix.LagrangeVariant.gll_warped
    )
