"""The Hessian's eigenvalues that decide the Morse index, with a priori bounds on their errors.

The bounds are generous, and take no compilation and no solve. docs/morse-index.md explains them.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from weakref import WeakKeyDictionary

from mpi4py import MPI

import basix
import numpy as np
from petsc4py import PETSc

from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.expressions.ufl_queries import has_condition_on_coordinates
from nwplmm_fenicsx.minimax.protocol import TINY, Array
from nwplmm_fenicsx.spaces.cells import cell_nodes
from nwplmm_fenicsx.spaces.quadrature import CHUNK
from nwplmm_fenicsx.spectra.lobpcg import Eigenpair
from nwplmm_fenicsx.spectra.resolution import roughness, short_wave_ratio, steepness, unit_constants
from nwplmm_fenicsx.spectra.spectrum import MARGIN, PRECISION, SLACK, ZERO, Spectrum, spectrum


@dataclass(frozen=True)
class EigenvalueBoundThresholds:
    """The constants of the bounds. A step is a function's relative change between two nodes."""

    sensitivity: float = 4.0
    """An eigenvalue moves by at most this many times the relative change of u."""
    newton_safety: float = 3.0
    """At a degenerate solution, the distance to it is up to this many times Newton's step."""
    corner: float = 1 / 4
    """At a corner, the relative error is at most this times step² / degree, for any degree."""
    least_wave_fraction: float = 0.1
    """At least this fraction of a wave's error is expected, however well a mode is resolved."""
    parity: float = 1 / 8
    """The expected fraction of a wave's error grows by this times (degree × step)⁴. Where one
    cell holds half a wave, the highest degree may add nothing, for its parity."""
    jump_bound: float = 1 / 2
    """Data that jump inside cells add at most this times degree × step, which is of first order."""
    jump_expected: float = 1 / 20
    """Data that jump inside cells are expected to add this times degree × step."""
    pinning: float = 0.5
    """A mesh that holds a bump in place lifts an eigenvalue by (this + step) step² / degree."""
    no_reaction: float = 1e-5
    """No cell is so long that a smaller reaction than this, over the stiffness, could matter."""
    diagonal_mass: float = 0.7
    """The diagonal of a mass matrix is about this fraction of its row sums."""
    least_stiffness: float = 0.1
    """At least this fraction of the inner product's diagonal is taken to be stiffness."""


THRESHOLDS = EigenvalueBoundThresholds()


@dataclass(frozen=True, eq=False)
class BoundedSpectrum:
    """The eigenvalues up to the first beyond the `MARGIN`, rising, without the neutral modes."""

    spectrum: Spectrum
    values: Array
    algebraic_errors: Array
    """The errors from the eigensolver, from rounding and from the stopping tolerance of u."""
    discretization_errors: Array
    """Bounds on the discretization errors that also hold at corner singularities."""
    smooth_errors: Array
    """The discretization errors that are to be expected at best."""
    complete: bool
    """Whether the mesh is fine enough that no further eigenvalue can be negative."""
    pinning: Array
    """The part of the discretization errors that arises as the mesh holds a steep bump in place."""
    sharpness: float
    """The curvature of the energy's ripple from cell to cell, per relative error of the energy."""

    def pinning_given(self, relative_bar: float) -> Array:
        """Return the `pinning`, given that the energy's error is below this fraction of ‖u‖²."""
        return np.minimum(self.pinning, self.sharpness * relative_bar)

    def index_range(self, discretization_errors: Array | float) -> tuple[int, int]:
        """Return the least and largest Morse index that these and the algebraic errors allow."""
        errors = self.algebraic_errors + discretization_errors
        least = int((self.values < -errors).sum())
        largest = len(self.values) - int((self.values > errors).sum())
        if not self.complete:
            largest = max(largest, int((self.values <= MARGIN).sum()) + 1)
        return least, largest


def bounded_spectrum(
    functional: FiniteElementFunctional,
    u: PETSc.Vec,
    gradient_norm: float,
    expected: int,
    check_interrupt: Callable[[], None],
    neutral: Sequence[PETSc.Vec],
    guess: Sequence[Eigenpair] = (),
    precision: float = PRECISION,
    cuts_cells: Callable[[], bool] = lambda: True,
) -> BoundedSpectrum:
    """Compute the `spectrum` at a solution, and bound the error of each eigenvalue. Collective.

    `gradient_norm` is the solution's ‖g‖. `cuts_cells` tells whether a jump in the data may lie
    inside cells, and not only between them. `spectrum` explains the other arguments.
    """
    normed, dofs = functional.with_norm_at(u), functional.dofs
    found = spectrum(normed, u, expected, check_interrupt, neutral, guess, precision, True, ZERO)
    modes = found.modes[: 1 + sum(value <= MARGIN for value, _ in found.modes)]
    values, hessian = np.array([value for value, _ in modes]), normed.hessian(u)
    # The eigenvalues of short waves tend to this limit, and an error is relative to their distance.
    limit = abs(short_wave_ratio(normed, hessian)) if normed.principal else 1.0
    distances = np.abs(limit - values)

    diagonal, eps = normed.gram.getDiagonal(), np.finfo(float).eps
    algebraic = max(precision, SLACK) * np.abs(values).clip(ZERO)
    algebraic += [4 * eps * limit * x.dot(diagonal * x) for _, x in modes]
    relative_gradient = gradient_norm / (functional.size(u) or 1.0)
    algebraic += THRESHOLDS.sensitivity * relative_gradient / MARGIN * distances
    algebraic += _changes_by_newton(normed, u, modes)

    # A mode varies over the domain at most as slowly as its longest wave does.
    topology, degree = dofs.space.mesh.topology, dofs.degree
    spacing = topology.index_map(topology.dim).size_global ** (-1 / topology.dim) / degree
    steps = np.array([roughness(normed, x, direction=True) for _, x in modes]).clip(spacing)
    step_of_u = steepness(functional, u, gradient_norm)
    bounds = THRESHOLDS.corner * steps**2 / degree
    # The nodes may miss the crests of a short wave, and the modes of one eigenvalue are mixed.
    worst = _wave_error(np.array(_shortest_wave(normed, hessian, limit)), degree)
    bounds = np.maximum(bounds, np.minimum(worst, steps**2 * steps.clip(max=1)))
    fractions = THRESHOLDS.least_wave_fraction + THRESHOLDS.parity * (degree * steps) ** 4
    smooth = fractions * _wave_error(np.maximum(steps, step_of_u), degree)
    bounds = np.maximum(bounds, 2 * smooth)
    if _data_may_jump(functional) and cuts_cells():
        bounds += THRESHOLDS.jump_bound * degree * steps
        smooth += THRESHOLDS.jump_expected * degree * steps

    # The last eigenvalue may have come within the margin on its way up from a coarser level.
    complete = bool(values[-1] > max(worst * distances[-1], MARGIN / 2))
    # A mesh that holds a steep bump in place may lift an eigenvalue from 0 to near the limit.
    pinning = step_of_u**2 * (THRESHOLDS.pinning + step_of_u) / degree * distances.clip(limit)
    # As the bump slides by one cell, the energy's error goes through one period at most.
    sharpness = (
        limit * 2 * np.pi**2 * topology.dim / max((degree * step_of_u) ** 2, math.sqrt(TINY))
    )
    bounds, smooth = bounds * distances + pinning, smooth * distances
    return BoundedSpectrum(found, values, algebraic, bounds, smooth, complete, pinning, sharpness)


def _wave_error(steps: Array, degree: int) -> Array:
    """Return the relative error in the eigenvalue of a wave that has this phase between two nodes.

    On an interval it is about half of this: step²/12, step⁴/45, step⁶/138 and step⁸/388.
    """
    return (steps**2 / 3) ** degree / 2


def _changes_by_newton(
    functional: FiniteElementFunctional, u: PETSc.Vec, modes: Sequence[Eigenpair]
) -> Array:
    """Return how far each small eigenvalue may move as the residual along its mode is removed."""
    changes, small = np.zeros(len(modes)), [abs(value) < MARGIN for value, _ in modes]
    if not any(small):
        return changes
    residual = functional.derivative(u)
    for k in np.flatnonzero(small).tolist():
        value, x = modes[k]
        step = x * (residual.dot(x) / max(abs(value), PRECISION * ZERO))
        # A straight step leaves the curved valley of a sliding bump, which is no real change.
        ahead, behind = (x.dot(functional.hessian(u + sign * step) @ x) for sign in (1.0, -1.0))
        changes[k] = THRESHOLDS.newton_safety * abs(ahead - behind) / 2
    return np.nan_to_num(changes, nan=np.inf)


def _shortest_wave(functional: FiniteElementFunctional, hessian: PETSc.Mat, limit: float) -> float:
    """Return the largest phase between two nodes that a mode of the eigenvalue 0 can have anywhere.

    For -Δ - k², the Hessian's row sums are -k² times a node's mass. The stiffness of a node is
    that across its cells' shortest extent, and a wave may run along their longest.
    """
    dofs, diagonal = functional.dofs, functional.gram.getDiagonal()
    mesh, largest = dofs.space.mesh, 0.0
    corners = basix.cell.geometry(mesh.basix_cell())
    edges = np.array(basix.cell.topology(mesh.basix_cell())[1])
    for component, constant in unit_constants(dofs):
        reactions, masses = (
            dofs.local(sums / diagonal)[component.positions].clip(0)
            for sums in (hessian @ constant / -limit, functional.dual(constant))
        )
        # On a coarse mesh, the inner product's mass is much of its diagonal.
        stiffness = 1 - THRESHOLDS.diagonal_mass * np.minimum(masses, reactions)
        reactions /= stiffness.clip(THRESHOLDS.least_stiffness)
        cells = component.space.dofmap.list
        if reactions.max(initial=0.0) < THRESHOLDS.no_reaction:
            continue
        for first in range(0, len(cells), CHUNK):
            chunk = slice(first, first + CHUNK)
            points = mesh.geometry.x[cell_nodes(mesh)[chunk, : len(corners)]]
            squares = ((points[:, edges[:, 0]] - points[:, edges[:, 1]]) ** 2).sum(axis=-1)
            aspects = squares.max(axis=1) / squares.min(axis=1)
            largest = max(largest, (reactions[cells[chunk]].max(axis=1) * aspects).max())
    return float(np.sqrt(2 * dofs.comm.allreduce(largest, MPI.MAX)))


_jumping: WeakKeyDictionary[FiniteElementFunctional, bool] = WeakKeyDictionary()


def _data_may_jump(functional: FiniteElementFunctional) -> bool:
    """Whether the equation holds a comparison of functions of the coordinates."""
    if functional not in _jumping:
        integrands = (each.integrand() for each in functional.forms().derivative.integrals())
        _jumping[functional] = any(map(has_condition_on_coordinates, integrands))
    return _jumping[functional]
