"""The formulas of an equation, and whether a map of the domain keeps them."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.energies.coefficients import COORDINATES, Coefficients
from nwplmm_fenicsx.energies.equations.boundary_parts import BoundaryParts, Part
from nwplmm_fenicsx.energies.functional import UNCHANGED
from nwplmm_fenicsx.expressions.tree import Node
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.problem.settings import usual_quadrature
from nwplmm_fenicsx.spaces.cells import basis, cell_nodes
from nwplmm_fenicsx.spaces.dofs import Dofs
from nwplmm_fenicsx.spaces.isometry import Isometry
from nwplmm_fenicsx.spaces.quadrature import CHUNK, rules_on

TEST_POINTS = 3000
# So many cells in which the sample shows a change are kept, and get a lattice of so many steps.
TELLING, LATTICE = 4, {1: 100, 2: 20, 3: 10}
# An image is known to this share of the domain's diameter.
PLACE_ERROR = 1e-7

type Formula = Callable[[Array], Array]
"""Its values at points, which are given as rows. The result's last axis runs over the points."""


class EquationData:
    """Compares an equation's formulas at points with their values at those points' images.

    Most maps fail at once on a random sample. One that passes is tested at every point where the
    discrete problem reads a formula, so no inclusion that it sees is too small.
    """

    def __init__(
        self,
        dofs: Dofs,
        coefficients: Coefficients,
        formulas: Sequence[Node],
        boundary: BoundaryParts,
        height: float,
        degree: int | None = None,
    ) -> None:
        """`formulas` are the diffusion, the potential and f. No likely u exceeds the `height`.

        `degree` is that of the quadrature rule, by default the usual one.
        """
        self._dofs, self._coefficients, self._boundary = dofs, coefficients, boundary
        self._formulas, mesh = formulas, dofs.space.mesh
        self._degree = degree or usual_quadrature(dofs.degree)
        generator, nodes = np.random.default_rng(0), cell_nodes(mesh)
        self._cells = generator.permutation(len(nodes))[:TEST_POINTS]
        shares = generator.dirichlet(np.ones(nodes.shape[1]), len(self._cells))
        self._points = np.einsum("pn,pnk->pk", shares, mesh.geometry.x[nodes[self._cells]])
        sizes = height * 10 ** generator.uniform(-5, 1, TEST_POINTS)
        self._u = generator.choice([-1, 1], TEST_POINTS) * sizes
        # A small inclusion has few points, so each is tried with small and large u of either sign.
        self._levels = height * np.array([[1e-4], [-3e-3], [0.1], [-0.3], [3.0], [-10.0]])
        self._u_of_cells = self._u[: len(self._cells)]
        self._values = [
            self._at(node, self._cells, self._u_of_cells, 1, self._points) for node in formulas
        ]
        self._telling = np.zeros(0, np.intp)
        """Some own cells in which a map has failed. Others are likely to fail there too."""

    def changes(self, move: Isometry, sign: int) -> Array:
        """This rank's relative changes. Regional parameters are taken to be kept. Collective.

        If the sample shows none, the last entry has one that any other point shows.
        """
        images, changes = move.images(self._points, self._dofs), [np.zeros(1)]
        for node, parity, here in zip(self._formulas, (1, 1, sign), self._values, strict=True):
            if parity < 0 or node.names & COORDINATES:
                there = self._at(node, self._cells, sign * self._u_of_cells, parity, images)
                changes.append(change := _change(here, there))
                if len(self._telling) < TELLING and np.abs(change).max(initial=0) > UNCHANGED:
                    self._telling = np.union1d(self._telling, self._cells[np.abs(change).argmax()])
        on_boundary = any(self._boundary.has_formula(flux=each) for each in (True, False))
        if on_boundary:
            changes += self._at_facet_centres(move, sign)
        sampled, comm = np.concatenate(changes), self._dofs.comm
        if comm.allreduce(np.abs(sampled).max(), MPI.MAX) > UNCHANGED:
            return np.append(sampled, 0.0)
        # The few points of an inclusion would fit a mirror through it by chance, hence more.
        mesh, rule = self._dofs.space.mesh, self._dofs.quadrature(self._degree).reference_points
        dense = np.vstack([rule, self._lattice])
        found = comm.allreduce(self._in_cells(self._telling, dense, move, sign), MPI.MAX)
        if on_boundary and not found:
            found = comm.allreduce(self._on_facets(move, sign), MPI.MAX)
        cells = np.arange(len(cell_nodes(mesh)))
        return np.append(sampled, found or self._in_cells(cells, rule, move, sign))

    @cached_property
    def _lattice(self) -> Array:
        """Some hundred points in the reference cell."""
        cell, dimension = self._dofs.space.mesh.basix_cell(), self._dofs.space.mesh.topology.dim
        return np.asarray(
            basix.create_lattice(cell, LATTICE[dimension], basix.LatticeType.equispaced, False)
        )

    def _at(self, node: Node, cells: NDArray, u: Array, factor: int, points: Array) -> Array:
        values = self._coefficients.in_cells(node, cells) | ({"u": u} if "u" in node.names else {})
        return factor * self._coefficients.at(node, points.T, **values)

    def _in_cells(self, cells: NDArray, reference: Array, move: Isometry, sign: int) -> float:
        """A change at these reference points of these cells; 0 if there is none."""
        varying = [
            (node, parity)
            for node, parity in zip(self._formulas, (1, 1, sign), strict=True)
            if node.names & COORDINATES or (parity < 0 and self._coefficients.regional)
        ]
        step = CHUNK // len(reference) + 1
        for first in range(0, len(cells) if varying else 0, step):
            owners, points = self._placed(cells[first : first + step], reference)
            for node, parity in varying:
                here = self._at(node, owners, self._levels, 1, points)
                there = partial(self._at, node, owners, sign * self._levels, parity)
                if (changes := self._beyond_doubt(here, there, move, points)).any():
                    self._telling = np.union1d(self._telling, owners[changes.argmax()])
                    return float(changes.max())
        return 0.0

    def _on_facets(self, move: Isometry, sign: int) -> float:
        """The largest change at the Dirichlet nodes and at the quadrature points of the fluxes."""
        (_, tree, owners), parts, largest = self._facets, self._boundary.parts, 0.0
        for part, (cells, points, centres) in zip(parts, self._boundary_points, strict=True):
            targets = owners[tree.query(move.images(centres, self._dofs))[1]]
            for target in np.unique(targets):
                near, at = cells[targets == target], points[targets == target]
                here = self._at(part.formula, near, self._levels, 1, at)
                there = partial(self._at, parts[target].formula, near, sign * self._levels, sign)
                changes = self._beyond_doubt(here, there, move, at, _floor(part.formula, here))
                largest = max(largest, float(changes.max()))
        return largest

    def _beyond_doubt(
        self, here: Array, formula: Formula, move: Isometry, points: Array, floor: float = 0.0
    ) -> Array:
        """Each point's relative change, or 0 if rounding or its image's error could explain it.

        Unlike random points, those of a mesh may lie right on a jump or on a zero of a formula.
        """
        images = move.images(points, self._dofs)
        changes = np.abs(_change(here, there := formula(images), floor))
        changes[changes <= UNCHANGED] = 0.0
        if changes.any():
            steps = PLACE_ERROR * self._dofs.diameter * np.eye(3)[: self._dofs.axes]
            nearby = np.array([formula(self._dofs.folded(images + x)) for x in (*steps, *-steps)])
            with np.errstate(invalid="ignore"):
                doubt = np.abs(nearby - there).max(axis=0)
                explained = np.abs(there - here) <= 2 * doubt
            edge = (np.isfinite(nearby) != np.isfinite(there)).any(axis=0)
            changes = np.where(explained | edge, 0.0, changes)
        return changes.reshape(-1, len(points)).max(axis=0)

    def _placed(self, cells: NDArray, reference: Array) -> tuple[NDArray, Array]:
        """The cell and the coordinates of each of these points in each of these cells."""
        mesh = self._dofs.space.mesh
        shapes = basis(mesh.ufl_domain().ufl_coordinate_element().basix_element, reference)[0]
        points = shapes @ mesh.geometry.x[cell_nodes(mesh)[cells]]
        return cells.repeat(len(reference)), points.reshape(-1, 3)

    @cached_property
    def _boundary_points(self) -> list[tuple[NDArray, Array, Array]]:
        """For each part, where it reads its formula: cells, points and their facets' centres."""
        return [*map(self._points_of, self._boundary.parts)]

    def _points_of(self, part: Part) -> tuple[NDArray, Array, Array]:
        element, pieces = self._dofs.space.ufl_element(), []
        for side, rule in enumerate(rules_on(self._dofs.space.mesh, part.facets, self._degree)):
            nodes = element.basix_element.points[element.entity_closure_dofs[-2][side]]
            reference = rule.reference_points if part.is_flux else nodes
            cells, points = self._placed(np.asarray(rule.chosen), reference)
            centres = points.reshape(-1, len(reference), 3).mean(axis=1)
            pieces.append((cells, points, centres.repeat(len(reference), axis=0)))
        cells, points, centres = map(np.concatenate, zip(*pieces, strict=True))
        return cells, points, centres

    def _at_facet_centres(self, move: Isometry, sign: int) -> Iterator[Array]:
        """An image falls under the condition of the facet that is nearest to it."""
        pieces, tree, owners = self._facets
        parts = self._boundary.parts
        for part, (cells, centres) in zip(parts, pieces, strict=True):
            chosen = slice(None, None, len(cells) // TEST_POINTS + 1)
            cells, points = cells[chosen], centres[chosen]
            images, u = move.images(points, self._dofs), self._u[: len(cells)]
            here = self._at(part.formula, cells, u, 1, points)
            there = np.array([self._at(x.formula, cells, sign * u, sign, images) for x in parts])
            there = there[owners[tree.query(images)[1]], np.arange(len(u))]
            yield _change(here, there, _floor(part.formula, here))

    @cached_property
    def _facets(self) -> tuple[list[tuple[NDArray, Array]], Any, NDArray]:
        """Each part's own cells and centres; and a tree of all centres, with their parts."""
        from scipy.spatial import KDTree

        corners = map(self._boundary.corners, self._boundary.parts)
        pieces = [(cells, points.mean(axis=1)) for cells, points in corners]
        centres = [np.concatenate(self._dofs.comm.allgather(points)) for _, points in pieces]
        owners = np.repeat(np.arange(len(centres)), [*map(len, centres)])
        return pieces, KDTree(np.concatenate(centres)), owners


def _floor(formula: Node, values: Array) -> float:
    """A boundary value such as sin(pi * x) is not quite 0 where it is meant to be."""
    return 0.0 if "u" in formula.names else 1e-6 * float(np.abs(values).max(initial=0))


def _change(here: Array, there: Array, floor: float = 0.0) -> Array:
    with np.errstate(all="ignore"):
        change = (there - here) / (np.abs(here) + np.abs(there) + floor)
    alike = (here == there) | (np.isnan(here) & np.isnan(there))
    return np.where(alike, 0.0, np.nan_to_num(change, nan=1.0))
