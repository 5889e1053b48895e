"""The Morse index: the number of negative λ with E″(u) x = λ A x, where A is the inner product.

On a small space, a Krylov method finds the lowest eigenpairs. Where there are coarser levels, it
works on one of those, and LOBPCG then improves the eigenvectors on the finest.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from nwplmm_fenicsx.energies.functional import CoarseLevel, FiniteElementFunctional
from nwplmm_fenicsx.errors import Error, SolverError
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.minimax.rayleigh_ritz import rayleigh_ritz
from nwplmm_fenicsx.minimax.subspace import combination, dot_table
from nwplmm_fenicsx.spectra.krylov import KrylovEigensolver
from nwplmm_fenicsx.spectra.lobpcg import Eigenpair, lobpcg
from nwplmm_fenicsx.spectra.resolution import reaction_strength

# These five numbers define what `spectrum` returns, so its callers rely on them.
MARGIN = 0.12
"""Every eigenvalue below this is computed. With less, a negative one could be overlooked.
It is thus also the gap between an eigenvalue near zero and those that are not computed."""
ZERO = 1e-8
"""An eigenvalue this small has no sign that can be trusted, and is not counted."""
PRECISION = 0.01
"""The default relative error of the eigenvalue nearest zero."""
SLACK = 0.1
"""Any other eigenvalue may be wrong by this fraction of its distance from the nearest."""
DENSE = 40
"""Up to so many unknowns, all eigenvalues come from a dense solver, and there are no `pairs`."""


@dataclass(frozen=True)
class SpectrumThresholds:
    """The accuracies of the eigensolvers, and the use of coarser levels."""

    residual: float = 3e-3
    """The first Krylov runs have this residual. A small eigenvalue then calls for a finer one."""
    riesz_accuracy: float = 1e-2
    """The Riesz solves of those first runs have this relative accuracy."""
    loose_residual: float = 0.03
    """A start from too coarse a level may lack a mode, so it is improved only to this residual."""
    max_error: float = MARGIN / 10
    """No eigenvalue gets a larger error than this. Two that are closer may be in either order."""
    max_move: float = MARGIN / 2
    """If LOBPCG moves a guess by more, an eigenvalue from beyond the margin may have crossed 0."""
    far_negative: float = -2 * MARGIN
    """An eigenvalue below this is far from zero, and is not computed again more precisely."""
    coarse_margin: float = 4 * MARGIN
    """Too coarse a level has its eigenvalues too high, so its pairs up to this make the start."""
    max_reaction: float = 0.15
    """Up to about this h² abs(f′(u)), a level's eigenvalues err by less than half the margin."""
    restriction_accuracy: float = 1e-6
    """The solution is projected onto a coarser level with this relative accuracy."""
    in_subspace: float = 0.5
    """A neutral mode lies in a subspace if that holds this fraction of its squared norm."""


THRESHOLDS = SpectrumThresholds()


class Spectrum(NamedTuple):
    """The lower end of a Hessian's spectrum."""

    morse_index: int
    nearest: float
    """The eigenvalue nearest zero, with about the relative error `precision`."""
    pairs: Sequence[Eigenpair]
    """Approximate eigenpairs, as a start for the same solution on a finer level."""
    modes: Sequence[Eigenpair] = ()
    """Orthonormal eigenpairs in rising order and without the neutral modes, if asked for."""


def spectrum(
    functional: FiniteElementFunctional,
    u: PETSc.Vec,
    expected: int,
    check_interrupt: Callable[[], None] = lambda: None,
    neutral: Sequence[PETSc.Vec] = (),
    guess: Sequence[Eigenpair] = (),
    precision: float = PRECISION,
    with_modes: bool = False,
    zero: float | None = None,
) -> Spectrum:
    """Compute the Morse index of u, and the Hessian's eigenvalues up to the margin. Collective.

    Args:
        expected: A guess at the Morse index, which affects only the speed.
        neutral: The modes that a continuous symmetry puts at zero. They are left out.
        guess: The `pairs` of a coarser level that resolves u, or those of a nearby point.
        precision: The relative error of the eigenvalue nearest zero.
        zero: The size below which the sign of an eigenvalue is of no interest. A caller that
            passes it must have chosen the inner product for u. By default, `with_norm_at` does.
    """
    if zero is None:
        functional, zero = functional.with_norm_at(u), ZERO
    dofs, hessian = functional.dofs, functional.hessian(u)
    problem = _Eigenproblem(functional, u, hessian, check_interrupt, neutral, precision, zero)
    pairs, are_ritz_pairs = ([], False) if dofs.free <= DENSE else problem.solve(expected, guess)
    if are_ritz_pairs and not neutral:
        values, modes = _values_of(pairs), pairs if with_modes else []
    else:
        basis = _vectors_of(pairs) or list(islice(dofs.noise(), dofs.free))
        values, mixes = problem.ritz_pairs(basis)
        vectors = (combination(mix, basis) for mix in mixes)
        modes = list(zip(values.tolist(), vectors, strict=True)) if with_modes else []
    nearest = float(values[np.abs(values).argmin()])
    return Spectrum(int((values < -zero).sum()), nearest, pairs, modes)


def _values_of(pairs: Sequence[Eigenpair]) -> Array:
    return np.array([value for value, _ in pairs])


def _vectors_of(pairs: Sequence[Eigenpair]) -> list[PETSc.Vec]:
    return [vector for _, vector in pairs]


def _needed(pairs: Sequence[Eigenpair]) -> list[Eigenpair]:
    """Sort eigenpairs. Beyond the margin, keep only those that might be the nearest to zero."""
    first_beyond = min((value for value, _ in pairs if value > MARGIN), default=np.inf)
    kept = (pair for pair in pairs if pair[0] <= first_beyond + THRESHOLDS.max_error)
    return sorted(kept, key=lambda pair: pair[0])


@dataclass
class _Eigenproblem:
    """The eigenproblem of one Hessian, with the arguments of `spectrum`. It is collective."""

    functional: FiniteElementFunctional
    u: PETSc.Vec
    hessian: PETSc.Mat
    check_interrupt: Callable[[], None]
    neutral: Sequence[PETSc.Vec]
    precision: float
    zero: float

    def solve(self, expected: int, guess: Sequence[Eigenpair]) -> tuple[list[Eigenpair], bool]:
        """Return the eigenpairs up to the margin, and whether they are Ritz pairs already."""
        expected += len(self.neutral)
        guess, resolved = (_needed(guess), True) if guess else self._coarse_pairs(expected)
        pairs = self._improved(guess, 0.0 if resolved else THRESHOLDS.loose_residual)
        if resolved and pairs:
            before, after = _values_of(guess), _values_of(pairs)
            if (abs(after - before) <= THRESHOLDS.max_move * (1 - after).clip(1)).all():
                return pairs, True
        # A mode may be missing, and only a Krylov method from a random vector finds it.
        krylov = KrylovEigensolver(self.functional, self.hessian, MARGIN, self.check_interrupt)
        had_start = bool(pairs)
        residual = THRESHOLDS.loose_residual / 2 if had_start else THRESHOLDS.residual
        pairs = krylov.lowest(pairs, expected, residual, THRESHOLDS.riesz_accuracy)
        if not had_start and self._residual_needed(pairs) >= residual:
            return pairs, False
        if better := self._improved(_needed(pairs)):
            return better, False
        # LOBPCG has failed. Each round divides the residual by 3, down to what `zero` calls for.
        residual = np.inf if had_start else residual
        while (needed := self._residual_needed(pairs)) < residual:
            residual, far = needed / 3, [x for x in pairs if x[0] < THRESHOLDS.far_negative]
            pairs = krylov.lowest(far, len(pairs) - 1, residual, residual)
        return pairs, False

    def ritz_pairs(self, basis: list[PETSc.Vec]) -> tuple[Array, Array]:
        """Return the Ritz values without the neutral modes, and a row of coefficients for each."""
        gram = dot_table(map(self.functional.dual, basis), basis)
        curvatures = dot_table((self.hessian @ x for x in basis), basis)
        if not np.isfinite(curvatures).all():
            raise SolverError("the second derivative of the energy is undefined at this solution")
        # The combination with the least norm may be the lowest mode, so none is left out.
        values, columns = rayleigh_ritz(curvatures, gram, dependent=0.0)
        if len(values) < len(basis):
            raise SolverError("the inner product is singular within rounding on the lowest modes")
        if self.neutral:
            across = self._complement_of_neutral(basis, columns)
            values, rotation = rayleigh_ritz(across.T * values @ across, across.T @ across)
            columns = columns @ across @ rotation
        return values, columns.T.copy()

    def _complement_of_neutral(self, basis: list[PETSc.Vec], frame: Array) -> Array:
        """Return a basis of the complement of the neutral modes, in an orthonormal frame.

        A mesh mixes a neutral mode with any other whose eigenvalue is small, so this leaves out a
        direction and not an eigenvalue. The modes are good in L² only, and are fitted there.
        """
        weighted = self.functional.dofs.weighted
        gram = frame.T @ dot_table(map(weighted, basis), basis) @ frame
        overlaps = dot_table(map(weighted, self.neutral), basis) @ frame
        fits = np.linalg.solve(gram, overlaps.T)
        # A mode that a coarse mesh has lifted beyond the margin is not in the basis at all.
        fractions, combinations = np.linalg.eigh(overlaps @ fits)
        inside = (fits @ combinations)[:, fractions > THRESHOLDS.in_subspace][:, : len(basis) - 1]
        return np.linalg.svd(inside)[0][:, inside.shape[1] :]

    def _residual_needed(self, pairs: Sequence[Eigenpair]) -> float:
        """Return the residual that gives the eigenvalue nearest zero its precision.

        An eigenvalue's error is the square of the residual over the gap to those left out.
        """
        nearest = np.abs(self.ritz_pairs(_vectors_of(pairs))[0]).min()
        return float(np.sqrt(MARGIN * max(nearest, self.zero) * self.precision))

    def _improved(self, guess: Sequence[Eigenpair], least: float = 0.0) -> list[Eigenpair]:
        """Run LOBPCG to the residuals that are needed, but to none below `least`."""

        def tolerances(values: Array) -> Array:
            # Only the eigenvalue nearest zero has to be precise. No other may be nearer still.
            sizes = np.abs(values)
            nearest = np.sort(sizes)[min(len(self.neutral), len(values) - 1)]
            errors = (SLACK * (sizes - nearest)).clip(self.precision * max(nearest, self.zero))
            residuals = np.sqrt(MARGIN * errors.clip(max=THRESHOLDS.max_error)).clip(least)
            # If a larger error than the default is allowed, the guess's upper bounds will do.
            good_enough = (sizes > MARGIN / 2) & (self.precision > PRECISION)
            return np.where(good_enough, np.inf, residuals)

        vectors = _vectors_of(guess)
        return lobpcg(self.functional, self.hessian, vectors, tolerances, self.check_interrupt)

    def _coarse_pairs(self, expected: int) -> tuple[list[Eigenpair], bool]:
        """Return the prolonged eigenpairs of a coarser level, and whether that level resolves u."""
        functional, resolving = self.functional, self._resolving_levels()
        levels = resolving or functional.coarse_levels()[:1]
        if not levels or levels[-1].functional.dofs.free <= DENSE:
            return [], False
        coarse, dual = levels[-1].functional, functional.dual(self.u)
        for level in levels:
            dual = level.restrict(dual)
        try:
            u = coarse.riesz(dual, THRESHOLDS.restriction_accuracy)
            pairs = spectrum(coarse, u, expected, self.check_interrupt).pairs
        except Error:
            return [], False
        low = [pair for pair in pairs if pair[0] < THRESHOLDS.coarse_margin]
        pairs = _needed(pairs) if resolving else low
        for level in reversed(levels):
            pairs = [(value, level.prolong(vector)) for value, vector in pairs]
        return pairs, bool(resolving)

    def _resolving_levels(self) -> list[CoarseLevel]:
        """Return the coarser levels, down to the last one that resolves all unstable modes."""
        functional, levels = self.functional, list[CoarseLevel]()
        if not functional.coarser:
            return levels
        strength = reaction_strength(functional, self.hessian)
        for level in functional.coarse_levels():
            strength = level.restrict(strength)
            relative = strength / level.functional.gram.getDiagonal()
            if not relative.norm(PETSc.NormType.INFINITY) <= THRESHOLDS.max_reaction:
                break
            levels.append(level)
        return levels
