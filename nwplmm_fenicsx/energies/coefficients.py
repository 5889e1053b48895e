"""Parses formulas in the coordinates and the parameters, and evaluates them in NumPy or UFL."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl.core.expr import Expr

from nwplmm_fenicsx.domains.domain import Domain
from nwplmm_fenicsx.domains.local_mesh import own_cell_count
from nwplmm_fenicsx.errors import InputError, unknown
from nwplmm_fenicsx.expressions.parser import parse
from nwplmm_fenicsx.expressions.to_numpy import evaluate
from nwplmm_fenicsx.expressions.tree import Node
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.problem.settings import Parameter
from nwplmm_fenicsx.spaces.cells import cell_nodes, node_coordinates
from nwplmm_fenicsx.spaces.quadrature import Quadrature

COORDINATES = frozenset("xyzr")

type Parameters = Mapping[str, float | fem.Function]
"""The user's named numbers. One that is given by regions is a piecewise constant function."""


def parameters_on(domain: Domain, given: Mapping[str, Parameter]) -> Parameters:
    """Turn the parameters that are given by regions into functions on the mesh. Collective."""
    return {
        name: _by_regions(domain, x, f"parameters.{name}") if isinstance(x, Mapping) else x
        for name, x in given.items()
    }


def _by_regions(domain: Domain, given: Mapping[str, float], key: str) -> fem.Function:
    mesh, function = domain.mesh, fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    values = np.full(own_cell_count(mesh), np.nan)
    for region, value in given.items():
        if region in domain.regions:
            before = values[domain.regions[region]]
            if mesh.comm.allreduce(int((abs(before - value) > 0).any())):
                raise InputError(
                    f"{key} has two values where the region {region!r} overlaps another"
                )
            values[domain.regions[region]] = value
        elif region != "default" and domain.regions:
            raise InputError(f"{key}: {unknown('region', region, domain.regions)}")
        elif region != "default":
            raise InputError(
                f"{key} is given by regions, but the mesh has none. Name groups of cells in a mesh "
                'file, or write a formula such as "1 + 9 * (r < 0.5)" in the equation.'
            )
    values[np.isnan(values)] = given.get("default", np.nan)
    if mesh.comm.allreduce(int(np.isnan(values).any())):
        raise InputError(
            f"{key} leaves a part of the mesh without a value. Name its region (the mesh has "
            f"{', '.join(domain.regions)}), or add a default."
        )
    function.x.array[function.function_space.dofmap.list[: len(values), 0]] = values
    function.x.scatter_forward()
    return function


class Coefficients:
    """The values of the names that a formula may use on one mesh. Nothing here communicates."""

    def __init__(self, mesh: Mesh, parameters: Parameters) -> None:
        self._mesh, self.parameters = mesh, parameters
        self.regional = {key: x for key, x in parameters.items() if isinstance(x, fem.Function)}
        self._numbers = {key: x for key, x in parameters.items() if key not in self.regional}
        self._axes = "xyz"[: node_coordinates(mesh).shape[1]]

    def updated(self, numbers: Mapping[str, float]) -> "Coefficients":
        """Return a copy in which some parameters are added, or have new values."""
        return Coefficients(self._mesh, {**self.parameters, **numbers})

    def parse(
        self, source: str | float, key: str, *, unknown: bool = False, condition: bool = False
    ) -> Node:
        """Parse a formula, which may use u only if `unknown`. `key` names it in messages."""
        names = [*"uxyzr"[0 if unknown else 1 :], *self.parameters]
        node = parse(source, names, key=key, condition=condition)
        if missing := sorted(node.names & set("xyz") - set(self._axes)):
            raise InputError(
                f"{key} uses {missing[0]}, but the mesh has only {' and '.join(self._axes)}"
            )
        return node

    def at(self, node: Node, points: Sequence[Array] | Array, /, **more: Array) -> Array:
        """Evaluate a formula at the rows x, y and z. `more` gives u and the regional values."""
        values = dict(zip("xyz", points, strict=True)) | self._numbers | more
        if "r" in node.names:
            values["r"] = np.sqrt(sum(axis * axis for axis in points[: len(self._axes)]))
        return evaluate(node, values)

    def in_cells(self, node: Node, cells: NDArray) -> dict[str, Array]:
        """Return the values in these cells of the regional parameters that a formula uses."""
        return {
            name: function.x.array[function.function_space.dofmap.list[cells, 0]]
            for name, function in self.regional.items()
            if name in node.names
        }

    def on(
        self, node: Node, quadrature: Quadrature, at: Callable[..., Array] | None = None
    ) -> Array:
        """Evaluate a formula at the quadrature points. `at` may replace the method `at` for that.

        A constant formula gives one number, and a piecewise constant one gives one for each cell.
        """
        more = {}
        if node.names & self.regional.keys():
            cells = np.arange(len(cell_nodes(self._mesh)))[quadrature.cells, None]
            more = self.in_cells(node, cells)
        if node.names & COORDINATES:
            return quadrature.evaluate(partial(at or self.at, node), **more)
        return evaluate(node, self._numbers | more)

    def ufl_symbols(self) -> dict[str, Expr]:
        """Return the names in UFL. Numbers become constants, so a new value compiles nothing."""
        x = ufl.SpatialCoordinate(self._mesh)
        symbols = {name: x[index] for index, name in enumerate(self._axes)}
        symbols["r"] = ufl.sqrt(ufl.dot(x, x))
        for name, value in self.parameters.items():
            is_symbol = isinstance(value, fem.Function)
            symbols[name] = value if is_symbol else fem.Constant(self._mesh, np.float64(value))
        return symbols
