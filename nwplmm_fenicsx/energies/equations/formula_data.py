"""Tests whether an isometry of the domain leaves the formulas of an equation invariant."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.energies.coefficients import COORDINATES, Coefficients
from nwplmm_fenicsx.energies.equations.boundary_parts import BoundaryParts, Part
from nwplmm_fenicsx.energies.invariance import THRESHOLDS
from nwplmm_fenicsx.expressions.tree import Node
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.cells import basis, cell_nodes, geometry_element
from nwplmm_fenicsx.spaces.dofs import Dofs
from nwplmm_fenicsx.spaces.isometry import Isometry
from nwplmm_fenicsx.spaces.quadrature import CHUNK, rules_on

type Formula = Callable[[Array], Array]
"""Evaluates a formula at points, given as rows. The result's last axis runs over the points."""


class FormulaData:
    """Compares an equation's formulas at points with their values at those points' images.

    Most maps fail at once on a random sample. One that passes is tested at every point where the
    discrete problem reads a formula, so even the smallest inclusion that matters is noticed.
    """

    def __init__(
        self,
        dofs: Dofs,
        coefficients: Coefficients,
        formulas: Sequence[Node],
        boundary: BoundaryParts,
        amplitude: float,
        degree: int,
    ) -> None:
        """`formulas` are the diffusion, the potential and f.

        No likely u exceeds the `amplitude`. `degree` is the degree of the quadrature rule.
        """
        self._dofs, self._coefficients, self._boundary = dofs, coefficients, boundary
        self._formulas, self._degree = formulas, degree
        mesh, count = dofs.space.mesh, THRESHOLDS.random_points
        generator, nodes = np.random.default_rng(0), cell_nodes(mesh)
        self._cells = generator.permutation(len(nodes))[:count]
        weights = generator.dirichlet(np.ones(nodes.shape[1]), len(self._cells))
        self._points = np.einsum("pn,pnk->pk", weights, mesh.geometry.x[nodes[self._cells]])
        sizes = amplitude * 10 ** generator.uniform(*THRESHOLDS.random_decades, count)
        self._u = generator.choice([-1, 1], count) * sizes
        self._fixed_u = amplitude * np.array(THRESHOLDS.fixed_values)[:, None]
        self._u_of_cells = self._u[: len(self._cells)]
        self._values = [
            self._at(node, self._cells, self._u_of_cells, 1, self._points) for node in formulas
        ]
        self._suspects = np.zeros(0, np.intp)

    def changes(self, isometry: Isometry, sign: int) -> Array:
        """Return this rank's relative changes under u ↦ sign u ∘ isometry⁻¹. Collective.

        All entries but the last belong to the random points. If those show no change, the last
        entry has any change that another point shows. Regional parameters are not tested.
        """
        images, changes = isometry.images(self._points, self._dofs), [np.zeros(1)]
        rounding = THRESHOLDS.data_change
        for node, parity, here in zip(self._formulas, (1, 1, sign), self._values, strict=True):
            if parity < 0 or node.names & COORDINATES:
                there = self._at(node, self._cells, sign * self._u_of_cells, parity, images)
                changes.append(change := _change(here, there))
                has_room = len(self._suspects) < THRESHOLDS.suspect_cells
                if has_room and np.abs(change).max(initial=0) > rounding:
                    worst = self._cells[np.abs(change).argmax()]
                    self._suspects = np.union1d(self._suspects, worst)
        on_boundary = any(self._boundary.has_formula(flux=each) for each in (True, False))
        if on_boundary:
            changes += self._at_facet_centres(isometry, sign)
        sampled, comm = np.concatenate(changes), self._dofs.comm
        if comm.allreduce(np.abs(sampled).max(), MPI.MAX) > rounding:
            return np.append(sampled, 0.0)
        # A reflection may fit the few points of an inclusion by chance, so the lattice adds more.
        mesh, rule = self._dofs.space.mesh, self._dofs.quadrature(self._degree).reference_points
        dense = np.vstack([rule, self._lattice])
        found = comm.allreduce(self._in_cells(self._suspects, dense, isometry, sign), MPI.MAX)
        if on_boundary and not found:
            found = comm.allreduce(self._on_facets(isometry, sign), MPI.MAX)
        cells = np.arange(len(cell_nodes(mesh)))
        return np.append(sampled, found or self._in_cells(cells, rule, isometry, sign))

    @cached_property
    def _lattice(self) -> Array:
        cell, dimension = self._dofs.space.mesh.basix_cell(), self._dofs.space.mesh.topology.dim
        steps = THRESHOLDS.lattice_steps[dimension - 1]
        return np.asarray(basix.create_lattice(cell, steps, basix.LatticeType.equispaced, False))

    def _at(self, node: Node, cells: NDArray, u: Array, factor: int, points: Array) -> Array:
        values = self._coefficients.in_cells(node, cells) | ({"u": u} if "u" in node.names else {})
        return factor * self._coefficients.at(node, points.T, **values)

    def _in_cells(self, cells: NDArray, reference: Array, isometry: Isometry, sign: int) -> float:
        """Return a change at these reference points of these cells, or 0 if there is none."""
        varying = [
            (node, parity)
            for node, parity in zip(self._formulas, (1, 1, sign), strict=True)
            if node.names & COORDINATES or (parity < 0 and self._coefficients.regional)
        ]
        step = CHUNK // len(reference) + 1
        for first in range(0, len(cells) if varying else 0, step):
            owners, points = self._mapped(cells[first : first + step], reference)
            for node, parity in varying:
                here = self._at(node, owners, self._fixed_u, 1, points)
                there = partial(self._at, node, owners, sign * self._fixed_u, parity)
                if (changes := self._significant_changes(here, there, isometry, points)).any():
                    self._suspects = np.union1d(self._suspects, owners[changes.argmax()])
                    return float(changes.max())
        return 0.0

    def _on_facets(self, isometry: Isometry, sign: int) -> float:
        """Return the largest change at the Dirichlet nodes and the fluxes' quadrature points."""
        (_, tree, owners), parts, largest = self._facets, self._boundary.parts, 0.0
        for part, (cells, points, centres) in zip(parts, self._boundary_points, strict=True):
            targets = owners[tree.query(isometry.images(centres, self._dofs))[1]]
            for target in np.unique(targets):
                near, at = cells[targets == target], points[targets == target]
                here = self._at(part.formula, near, self._fixed_u, 1, at)
                there = partial(self._at, parts[target].formula, near, sign * self._fixed_u, sign)
                floor = _floor(part.formula, here)
                changes = self._significant_changes(here, there, isometry, at, floor)
                largest = max(largest, float(changes.max()))
        return largest

    def _significant_changes(
        self, here: Array, formula: Formula, isometry: Isometry, points: Array, floor: float = 0.0
    ) -> Array:
        """Return each point's relative change, or 0 where the error of its image explains it.

        Unlike random points, those of a mesh may lie right on a jump or on a zero of a formula.
        """
        images = isometry.images(points, self._dofs)
        changes = np.abs(_change(here, there := formula(images), floor))
        changes[changes <= THRESHOLDS.data_change] = 0.0
        if changes.any():
            steps = THRESHOLDS.position_error * self._dofs.diameter * np.eye(3)[: self._dofs.axes]
            nearby = np.array([formula(self._dofs.folded(images + x)) for x in (*steps, *-steps)])
            with np.errstate(invalid="ignore"):
                uncertainty = np.abs(nearby - there).max(axis=0)
                explained = np.abs(there - here) <= 2 * uncertainty
            edge = (np.isfinite(nearby) != np.isfinite(there)).any(axis=0)
            changes = np.where(explained | edge, 0.0, changes)
        return changes.reshape(-1, len(points)).max(axis=0)

    def _mapped(self, cells: NDArray, reference: Array) -> tuple[NDArray, Array]:
        """Map the reference points into each cell, and return each point's cell and coordinates."""
        mesh = self._dofs.space.mesh
        shapes = basis(geometry_element(mesh), reference)[0]
        points = shapes @ mesh.geometry.x[cell_nodes(mesh)[cells]]
        return cells.repeat(len(reference)), points.reshape(-1, 3)

    @cached_property
    def _boundary_points(self) -> list[tuple[NDArray, Array, Array]]:
        """The points where each part's formula is read, with their cells and facet centres."""
        return [*map(self._points_of, self._boundary.parts)]

    def _points_of(self, part: Part) -> tuple[NDArray, Array, Array]:
        element, pieces = self._dofs.space.ufl_element(), []
        for side, rule in enumerate(rules_on(self._dofs.space.mesh, part.facets, self._degree)):
            nodes = element.basix_element.points[element.entity_closure_dofs[-2][side]]
            reference = rule.reference_points if part.is_flux else nodes
            cells, points = self._mapped(np.asarray(rule.cells), reference)
            centres = points.reshape(-1, len(reference), 3).mean(axis=1)
            pieces.append((cells, points, centres.repeat(len(reference), axis=0)))
        cells, points, centres = map(np.concatenate, zip(*pieces, strict=True))
        return cells, points, centres

    def _at_facet_centres(self, isometry: Isometry, sign: int) -> Iterator[Array]:
        """Yield each part's changes. The image of a centre takes the nearest facet's condition."""
        pieces, tree, owners = self._facets
        parts = self._boundary.parts
        for part, (cells, centres) in zip(parts, pieces, strict=True):
            chosen = slice(None, None, len(cells) // THRESHOLDS.random_points + 1)
            cells, points = cells[chosen], centres[chosen]
            images, u = isometry.images(points, self._dofs), self._u[: len(cells)]
            here = self._at(part.formula, cells, u, 1, points)
            there = np.array([self._at(x.formula, cells, sign * u, sign, images) for x in parts])
            there = there[owners[tree.query(images)[1]], np.arange(len(u))]
            yield _change(here, there, _floor(part.formula, here))

    @cached_property
    def _facets(self) -> tuple[list[tuple[NDArray, Array]], Any, NDArray]:
        """Each part's local cells and facet centres, a k-d tree of all centres, and their parts."""
        from scipy.spatial import KDTree

        corners = map(self._boundary.corners, self._boundary.parts)
        pieces = [(cells, points.mean(axis=1)) for cells, points in corners]
        centres = [np.concatenate(self._dofs.comm.allgather(points)) for _, points in pieces]
        owners = np.repeat(np.arange(len(centres)), [*map(len, centres)])
        return pieces, KDTree(np.concatenate(centres)), owners


def _floor(formula: Node, values: Array) -> float:
    """Return the size below which a boundary formula's values count as 0."""
    max_abs = float(np.abs(values).max(initial=0))
    return 0.0 if "u" in formula.names else THRESHOLDS.boundary_zero * max_abs


def _change(here: Array, there: Array, floor: float = 0.0) -> Array:
    """Return the relative change. It is 1 where only one of the two values is defined."""
    with np.errstate(all="ignore"):
        change = (there - here) / (np.abs(here) + np.abs(there) + floor)
    alike = (here == there) | (np.isnan(here) & np.isnan(there))
    return np.where(alike, 0.0, np.nan_to_num(change, nan=1.0))
