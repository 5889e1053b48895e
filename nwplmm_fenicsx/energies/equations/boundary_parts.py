"""Assigns an equation's Dirichlet values and fluxes to the facets of a mesh."""

import copy
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple, Self

import basix
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from nwplmm_fenicsx.domains.domain import Domain
from nwplmm_fenicsx.energies.coefficients import Coefficients
from nwplmm_fenicsx.energies.equations.nonlinearity import translated
from nwplmm_fenicsx.energies.thresholds import THRESHOLDS
from nwplmm_fenicsx.errors import InputError, unknown
from nwplmm_fenicsx.expressions.algebra import subtract
from nwplmm_fenicsx.expressions.tree import ZERO, Node, number
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.problem.settings import Condition
from nwplmm_fenicsx.spaces.boundary_conditions import boundary_vertices, dirichlet_conditions
from nwplmm_fenicsx.spaces.cells import cell_nodes, exterior_facets, node_coordinates, sides_of
from nwplmm_fenicsx.spaces.components import Component
from nwplmm_fenicsx.spaces.dofs import Dofs


class Part(NamedTuple):
    """A part of the boundary, with its Dirichlet value or its flux."""

    key: str
    """The name of the formula in messages."""
    is_flux: bool
    formula: Node
    facets: NDArray[np.int32]


class BoundaryParts:
    """The boundary conditions of an equation on one mesh. The methods are collective."""

    def __init__(
        self, domain: Domain, given: Condition | Mapping[str, Condition], coefficients: Coefficients
    ) -> None:
        self._domain, self._coefficients = domain, coefficients
        self._has_jumps: bool | None = None
        self._conditions = {
            name: self._parsed(name, condition)
            for name, condition in ({"default": given} if isinstance(given, str) else given).items()
        }

    def at(self, coefficients: Coefficients, varying: str) -> Self | None:
        """Return a copy with other coefficients, or None if no Dirichlet value uses `varying`."""
        if not any(varying in x.formula.names for x in self._conditions.values() if not x.is_flux):
            return None
        other: Self = copy.copy(self)
        other._coefficients, other._has_jumps = coefficients, None
        return other

    def subtract_baseline(self, baseline: float) -> None:
        """Turn the conditions on u into conditions on u - baseline."""
        vars(self).pop("parts", None)
        for name, part in self._conditions.items():
            formula = translated(part.formula, baseline, self._coefficients.parameters)
            # The Dirichlet values are near the baseline, so a part with the value 0 has no facets.
            if not (part.is_flux or part.formula is ZERO):
                formula = subtract(formula, number(baseline))
            self._conditions[name] = part._replace(formula=formula)

    def has_formula(self, *, flux: bool) -> bool:
        """Tell whether any flux, or without `flux` any Dirichlet value, is not 0."""
        conditions = self._conditions.values()
        return any(each.is_flux == flux and each.formula is not ZERO for each in conditions)

    def conditions(self, space: fem.FunctionSpace) -> list[fem.DirichletBC]:
        """Return the homogeneous Dirichlet conditions on a `lagrange_space`."""
        mesh = self._domain.mesh
        is_flat = mesh.topology.dim == node_coordinates(mesh).shape[1]
        if list(self._conditions) == ["default"] and "default" not in self._domain.boundaries:
            if self._conditions["default"].is_flux:
                return []
            if is_flat and not self._domain.periods and space.ufl_element().degree == 1:
                return [fem.dirichletbc(np.float64(0), boundary_vertices(mesh), space)]
        return dirichlet_conditions(space, [self.dirichlet_facets])

    @cached_property
    def parts(self) -> list[Part]:
        """All parts with their facets. The default condition takes the facets that are left."""
        domain, default = self._domain, self._conditions.get("default")
        periodic, parts = domain.periodic_facets(), []
        for name, condition in self._conditions.items():
            if name in domain.boundaries:
                facets = np.setdiff1d(domain.boundaries[name], periodic)
                if domain.periods and not self._anywhere(facets):
                    raise InputError(
                        f"{condition.key}: this side is periodic, and takes no condition"
                    )
                parts.append(condition._replace(facets=facets))
            elif name != "default":
                raise unknown("boundary name", name, domain.boundaries)
        listed = np.concatenate([periodic, *(part.facets for part in parts)])
        rest = np.setdiff1d(exterior_facets(domain.mesh), listed)
        kinds = {part.is_flux for part in parts}
        if default is None and len(kinds) > 1 and self._anywhere(rest):
            raise InputError(
                "equation.boundary leaves a part of the boundary without a condition. Name it "
                f'(the mesh has {", ".join(domain.boundaries)}), or add default = "dirichlet".'
            )
        default = default or self._parsed("default", "neumann" if False in kinds else "dirichlet")
        if default.formula is not ZERO and not self._anywhere(rest):
            return parts
        return [*parts, default._replace(facets=rest)]

    @cached_property
    def dirichlet_facets(self) -> NDArray[np.int32]:
        """This rank's facets that have a Dirichlet condition."""
        facets = (part.facets for part in self.parts if not part.is_flux)
        return np.unique(np.concatenate([np.zeros(0, np.int32), *facets]))

    def fluxes(self) -> list[Part]:
        """Return the nonzero fluxes on owned facets. A Dirichlet part wins where parts overlap."""
        if not self.has_formula(flux=True):
            return []
        fluxes: list[Part] = []
        mesh = self._domain.mesh
        exterior, own = exterior_facets(mesh), mesh.topology.index_map(mesh.topology.dim - 1)
        for part in (each for each in self.parts if each.is_flux and each.formula is not ZERO):
            facets = np.setdiff1d(part.facets[part.facets < own.size_local], self.dirichlet_facets)
            if self._anywhere(np.setdiff1d(facets, exterior)):
                raise InputError(f"{part.key} lies inside the domain, where there is no flux")
            for other in fluxes:
                if self._anywhere(np.intersect1d(facets, other.facets)):
                    raise InputError(f"{other.key} and {part.key} overlap; give one flux there")
            fluxes.append(part._replace(facets=facets))
        return fluxes

    def values(self, dofs: Dofs) -> Array | None:
        """Return the Dirichlet values as a local array. A node with two values takes their mean."""
        return self._means(dofs)[0] if self.has_formula(flux=False) else None

    def has_jumps(self, dofs: Dofs) -> bool:
        """Tell whether the Dirichlet values jump, between two parts or within one."""
        if not self.has_formula(flux=False) or self._domain.mesh.topology.dim == 1:
            return False
        if self._has_jumps is None:
            means, jump = self._means(dofs)
            within = (self._largest_jump(part) for part in self.parts if not part.is_flux)
            largest = np.max([(jump, abs(means).max(initial=0)), *within], axis=0)
            jump, max_abs = map(dofs.max_abs, largest)
            self._has_jumps = bool(jump > THRESHOLDS.least_jump * max_abs)
        return self._has_jumps

    def corners(self, part: Part) -> tuple[NDArray, Array]:
        """Return a cell at each facet of a part, and the vertices as (facets, vertices, 3)."""
        mesh = self._domain.mesh
        cells, sides = sides_of(mesh, part.facets)
        vertices = np.array(basix.topology(mesh.basix_cell())[-2])[sides]
        return cells, mesh.geometry.x[cell_nodes(mesh)[cells[:, None], vertices]]

    def _means(self, dofs: Dofs) -> tuple[Array, float]:
        """Return the mean value at each node, and this rank's largest deviation from a mean."""
        # The space's own component has cached its points, but the mesh may have been moved.
        component, found = Component(dofs.space, slice(None)), []
        sums, counts = dofs.zeros(), dofs.zeros()
        for part in (each for each in self.parts if not each.is_flux):
            cells, places = component.on_facets(part.facets)
            values = self._at(part, cells, component.points.T[places])
            if self._anywhere(values[~np.isfinite(values)]):
                raise InputError(f"{part.key} is infinite or undefined at a node of the mesh")
            np.add.at(sums, places, values)
            np.add.at(counts, places, 1.0)
            found.append((places, values))
        means = dofs.mean(sums, counts)
        return means, max((abs(means[at] - each).max(initial=0) for at, each in found), default=0)

    def _largest_jump(self, part: Part) -> tuple[float, float]:
        """Bisect each edge towards its steeper half, and return the largest change that remains.

        The second result is the largest absolute value there, which the nodes may have missed.
        """
        cells, corners = self.corners(part)
        a, b = corners, np.roll(corners, 1, axis=1)
        for _ in range(45):  # this shrinks an edge to a few roundings, over which no slope matters
            middle = (a + b) / 2
            first, second = abs(np.diff([self._at(part, cells, x) for x in (a, middle, b)], axis=0))
            a, b = np.where((first > second)[..., None], (a, middle), (middle, b))
        max_abs = abs(self._at(part, cells, middle)).max(initial=0)
        return float(np.maximum(first, second).max(initial=0)), float(max_abs)

    def _at(self, part: Part, cells: NDArray, points: Array) -> Array:
        regional = self._coefficients.in_cells(part.formula, cells[:, None])
        values = self._coefficients.at(part.formula, np.moveaxis(points, -1, 0), **regional)
        return np.broadcast_to(values, points.shape[:-1])

    def _parsed(self, name: str, condition: Condition | float) -> Part:
        key, nowhere = f"equation.boundary.{name}", np.zeros(0, np.int32)
        if not isinstance(condition, Mapping):
            return Part(key, condition == "neumann", ZERO, nowhere)
        ((kind, source),) = condition.items()
        formula = self._coefficients.parse(source, f"{key}.{kind}", unknown=kind == "flux")
        return Part(f"{key}.{kind}", kind == "flux", formula, nowhere)

    def _anywhere(self, entries: NDArray) -> bool:
        return bool(self._domain.mesh.comm.allreduce(len(entries)))
