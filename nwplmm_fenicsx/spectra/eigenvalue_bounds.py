"""The Hessian's eigenvalues that decide the Morse index, with a priori bounds on their errors.

The bounds are generous, and take no compilation and no solve. docs/morse-index.md explains them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from weakref import WeakKeyDictionary

from mpi4py import MPI

import basix
import numpy as np
from petsc4py import PETSc

from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.expressions.ufl_queries import has_condition_on_coordinates
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.cells import cell_nodes
from nwplmm_fenicsx.spaces.quadrature import CHUNK
from nwplmm_fenicsx.spectra.lobpcg import Eigenpair
from nwplmm_fenicsx.spectra.resolution import roughness, short_wave_ratio, steepness
from nwplmm_fenicsx.spectra.spectrum import MARGIN, PRECISION, SLACK, ZERO, Spectrum, spectrum

# An eigenvalue moves by at most this many times the relative change of u.
SENSITIVITY = 4.0
# At a degenerate solution, Newton's step is a third of the way, and λ changes by 2/3 of itself.
NEWTON_SAFETY = 3.0
# No cell is so long that a node with a smaller pull, relative to its stiffness, could matter.
NO_PULL = 1e-5
# The diagonal of a mass matrix is about this share of its row sums.
DIAGONAL_MASS = 0.7


@dataclass(frozen=True, eq=False)
class BoundedSpectrum:
    """The eigenvalues up to the first beyond the `MARGIN`, rising, without the neutral modes."""

    spectrum: Spectrum
    values: Array
    algebraic_errors: Array
    """Those from the eigensolver, from rounding and from the stopping tolerance of u."""
    discretization_errors: Array
    """Bounds that also hold at singular points."""
    smooth_errors: Array
    """The discretization errors that are to be expected at best."""
    complete: bool
    """Whether the mesh is fine enough that no further eigenvalue can be negative."""
    pinning: Array
    """The part of the discretization errors for a mesh that holds a steep peak in place."""
    sharpness: float
    """The curvature of the energy's ripple from cell to cell, per relative error of the energy."""

    def pinning_given(self, relative_bar: float) -> Array:
        """That part, if the energy's error is below this share of ‖u‖²."""
        return np.minimum(self.pinning, self.sharpness * relative_bar)

    def index_range(self, discretization_errors: Array | float) -> tuple[int, int]:
        """The least and the largest Morse index, given these errors and the algebraic ones."""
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
    between_runs: Callable[[], None],
    neutral: Sequence[PETSc.Vec],
    guess: Sequence[Eigenpair] = (),
    precision: float = PRECISION,
    cuts_cells: Callable[[], bool] = lambda: True,
) -> BoundedSpectrum:
    """The `spectrum` at a solution that has this ‖g‖, with its errors. Collective.

    `cuts_cells` tells whether a jump in the data may lie inside cells, and not only between them.
    """
    normed, dofs = functional.normed_at(u), functional.dofs
    found = spectrum(normed, u, expected, between_runs, neutral, guess, precision, True, ZERO)
    modes = found.modes[: 1 + sum(value <= MARGIN for value, _ in found.modes)]
    values, hessian = np.array([value for value, _ in modes]), normed.hessian(u)
    # The eigenvalues of short waves tend to this limit, and an error is relative to their distance.
    limit = short_wave_ratio(normed, hessian) if normed.principal else 1.0
    distances = np.abs(limit - values)

    diagonal, eps = normed.matrix.getDiagonal(), np.finfo(float).eps
    algebraic = max(precision, SLACK) * np.abs(values).clip(ZERO)
    algebraic += [4 * eps * limit * x.dot(diagonal * x) for _, x in modes]
    relative_gradient = gradient_norm / (functional.size(u) or 1.0)
    algebraic += SENSITIVITY * relative_gradient / MARGIN * distances
    algebraic += _changes_by_newton(normed, u, modes)

    # A mode varies over the domain at most as slowly as its longest wave does.
    cells = dofs.space.mesh.topology.index_map(dofs.space.mesh.topology.dim).size_global
    spacing = cells ** (-1 / dofs.space.mesh.topology.dim) / dofs.degree
    steps = np.array([roughness(normed, x, direction=True) for _, x in modes]).clip(spacing)
    step_of_u = steepness(functional, u, gradient_norm)
    # At a corner, the error is like the square of the step for any degree.
    bounds = steps**2 / (4 * dofs.degree)
    # The nodes may miss the crests of a short wave, and the modes of one eigenvalue are mixed.
    worst = _wave_error(np.array(_shortest_wave(normed, hessian, limit)), dofs.degree)
    bounds = np.maximum(bounds, np.minimum(worst, steps**2 * steps.clip(max=1)))
    # Where one cell holds half a wave, the highest degree may add nothing, for its parity.
    shares = 0.1 + (dofs.degree * steps) ** 4 / 8
    smooth = shares * _wave_error(np.maximum(steps, step_of_u), dofs.degree)
    bounds = np.maximum(bounds, 2 * smooth)
    if _data_may_jump(functional) and cuts_cells():  # that leaves an error of first order
        bounds, smooth = bounds + dofs.degree * steps / 2, smooth + dofs.degree * steps / 20

    # The last eigenvalue may have come within the margin on its way up from a coarser level.
    complete = bool(values[-1] > max(worst * distances[-1], MARGIN / 2))
    # A mesh that holds a steep peak in place may lift an eigenvalue from 0 to near the limit.
    through_u = step_of_u**2 * (0.5 + step_of_u) / dofs.degree
    pinning, dimension = through_u * distances.clip(limit), dofs.space.mesh.topology.dim
    # As the peak slides by one cell, the energy's error goes through one period at most.
    sharpness = limit * 2 * np.pi**2 * dimension / max(dofs.degree * step_of_u, 1e-100) ** 2
    bounds, smooth = bounds * distances + pinning, smooth * distances
    return BoundedSpectrum(found, values, algebraic, bounds, smooth, complete, pinning, sharpness)


def _wave_error(steps: Array, degree: int) -> Array:
    """The relative error in the eigenvalue of a wave that has this phase between two nodes.

    On an interval it is about half of this: step²/12, step⁴/45, step⁶/138 and step⁸/388.
    """
    return (steps**2 / 3) ** degree / 2


def _changes_by_newton(
    functional: FiniteElementFunctional, u: PETSc.Vec, modes: Sequence[Eigenpair]
) -> Array:
    """How far each small eigenvalue may move as the residual along its own mode is removed."""
    changes, small = np.zeros(len(modes)), [abs(value) < MARGIN for value, _ in modes]
    if not any(small):
        return changes
    residual = functional.derivative(u)
    for k in np.flatnonzero(small).tolist():
        value, x = modes[k]
        step = x * (residual.dot(x) / max(abs(value), PRECISION * ZERO))
        # A straight step leaves the curved valley of a sliding peak, which is no real change.
        ahead, behind = (x.dot(functional.hessian(u + sign * step) @ x) for sign in (1.0, -1.0))
        changes[k] = NEWTON_SAFETY * abs(ahead - behind) / 2
    return np.nan_to_num(changes, nan=np.inf)


def _shortest_wave(functional: FiniteElementFunctional, hessian: PETSc.Mat, limit: float) -> float:
    """The largest phase between two nodes that a mode of the eigenvalue 0 can have anywhere.

    For -Δ - k², the Hessian's row sums are -k² times a node's mass. The stiffness of a node is
    that across its cells' shortest extent, and a wave may run along their longest.
    """
    dofs, diagonal = functional.dofs, functional.matrix.getDiagonal()
    mesh, largest = dofs.space.mesh, 0.0
    corners = basix.cell.geometry(mesh.basix_cell())
    edges = np.array(basix.cell.topology(mesh.basix_cell())[1])
    for component in dofs.components:
        ones = dofs.zeros()
        ones[component.positions] = 1.0
        constant = dofs.vector(ones)
        pulls, masses = (
            dofs.local(sums / diagonal)[component.positions].clip(0)
            for sums in (hessian @ constant / -limit, functional.dual(constant))
        )
        # On a coarse mesh, the inner product's mass is much of its diagonal.
        pulls /= (1 - DIAGONAL_MASS * np.minimum(masses, pulls)).clip(0.1)
        cells = component.space.dofmap.list
        if pulls.max(initial=0.0) < NO_PULL:
            continue
        for first in range(0, len(cells), CHUNK):
            chunk = slice(first, first + CHUNK)
            points = mesh.geometry.x[cell_nodes(mesh)[chunk, : len(corners)]]
            squares = ((points[:, edges[:, 0]] - points[:, edges[:, 1]]) ** 2).sum(axis=-1)
            aspects = squares.max(axis=1) / squares.min(axis=1)
            largest = max(largest, (pulls[cells[chunk]].max(axis=1) * aspects).max())
    return float(np.sqrt(2 * dofs.comm.allreduce(largest, MPI.MAX)))


_jumping: WeakKeyDictionary[FiniteElementFunctional, bool] = WeakKeyDictionary()


def _data_may_jump(functional: FiniteElementFunctional) -> bool:
    """Whether the equation holds a comparison of functions of the place."""
    if functional not in _jumping:
        integrands = (each.integrand() for each in functional.forms().derivative.integrals())
        _jumping[functional] = any(map(has_condition_on_coordinates, integrands))
    return _jumping[functional]
