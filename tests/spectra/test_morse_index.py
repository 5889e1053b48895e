"""The eigensolvers against a dense one, on Hessians with many multiple eigenvalues."""

from dataclasses import replace
from itertools import islice
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg

import nwplmm_fenicsx as lmm
from nwplmm_fenicsx.errors import SolverError
from nwplmm_fenicsx.facade import implementation_of
from nwplmm_fenicsx.spectra import krylov
from nwplmm_fenicsx.spectra.lobpcg import lobpcg
from nwplmm_fenicsx.spectra.spectrum import spectrum


def dense_eigenvalues(functional, u):
    free = np.setdiff1d(np.arange(functional.dofs.size), functional.dofs.fixed)
    units = [functional.dofs.vector(row) for row in np.eye(functional.dofs.size)[free]]
    hessian = functional.hessian(u)
    matrices = (
        np.array([(matrix @ unit).array[free] for unit in units])
        for matrix in (hessian, functional.gram)
    )
    return scipy.linalg.eigvalsh(*matrices)


@pytest.mark.parametrize("petsc", [{}, {"pc_type": "gamg"}])
@pytest.mark.parametrize(("shape", "cells"), [("square", 2), ("square", 10), ("cube", 4)])
def test_against_a_dense_solver(shape, cells, petsc):
    functional = implementation_of(lmm.Problem(lmm.Shape(shape, cells=cells), f="u^3")).functional()
    functional.use_options(petsc)
    bump = functional.dofs.vector(np.prod(np.cos(np.pi / 2 * functional.dofs.coordinates), axis=0))
    # f′ is quadratic in the amplitude, so one dense solve serves for all amplitudes.
    compact = 1 - dense_eigenvalues(functional, bump)
    generator = np.random.default_rng(0)
    just_beside = [(1 + gap) / compact[k] for k in (1, 4) for gap in (1e-5, -1e-5, 3e-3, -3e-3)]
    for square in [0.0, *generator.uniform(0, 60, 12), *just_beside]:
        exact = 1 - square * compact
        index, nearest, *_ = spectrum(functional, bump * float(square**0.5), generator.integers(4))
        assert index == (exact < 0).sum()
        assert abs(nearest) == pytest.approx(np.abs(exact).min(), rel=0.02)


@pytest.fixture(scope="module")
def near_zero():
    """An energy, a point at which its second eigenvalue is -1e-5, and all eigenvalues there."""
    functional = implementation_of(lmm.Problem(lmm.Shape("square", cells=6), f="u^3")).functional()
    bump = functional.dofs.vector(np.prod(np.cos(np.pi / 2 * functional.dofs.coordinates), axis=0))
    compact = 1 - dense_eigenvalues(functional, bump)
    square = (1 + 1e-5) / compact[1]
    return functional, bump * float(square**0.5), 1 - square * compact


def test_lobpcg_converges_from_noise(near_zero):
    functional, u, exact = near_zero
    start, hessian = list(islice(functional.dofs.noise(), 4)), functional.hessian(u)

    def improved(vectors):
        return lobpcg(functional, hessian, vectors, lambda x: 0 * x + 1e-5, lambda: None)

    assert [value for value, _ in improved(start)] == pytest.approx(exact[:4], abs=1e-8)
    assert improved([start[0], 2 * start[0]]) == improved([start[0] * np.nan]) == []


def test_the_krylov_method_alone_reaches_the_precision_if_lobpcg_fails(near_zero, monkeypatch):
    functional, u, exact = near_zero
    monkeypatch.setattr("nwplmm_fenicsx.spectra.lobpcg.MAX_STEPS", 0)
    found = spectrum(functional, u, 0)
    assert found.morse_index == (exact < 0).sum()
    assert found.nearest == pytest.approx(-1e-5, rel=0.01)


def test_a_coarser_level_that_fails_is_done_without(near_zero, monkeypatch):
    def fail(*_):
        raise SolverError("the coarse level is singular")

    functional, u, exact = near_zero
    coarse = SimpleNamespace(dofs=functional.dofs, riesz=fail)
    level = SimpleNamespace(functional=coarse, restrict=lambda dual: dual)
    monkeypatch.setattr(functional, "coarse_levels", lambda: [level])
    assert spectrum(functional, u, 0).morse_index == (exact < 0).sum()


@pytest.mark.parametrize(
    ("limits", "cause"),
    [({"max_eigenvalues": 1}, "more than 1 eigenvalues"), ({"max_restarts": 1}, "1 restarts")],
)
def test_the_krylov_method_is_bounded(near_zero, monkeypatch, limits, cause):
    functional, u, _ = near_zero
    monkeypatch.setattr(krylov, "THRESHOLDS", replace(krylov.THRESHOLDS, **limits))
    solver = krylov.KrylovEigensolver(functional, functional.hessian(u), 0.1, lambda: None)
    with pytest.raises(SolverError, match=cause):
        solver.lowest([], 0, 1e-12, 1e-12)


def test_a_hessian_or_an_inner_product_without_a_spectrum_is_reported(monkeypatch):
    functional = implementation_of(lmm.Problem(lmm.Shape("square", cells=2), f="u^3")).functional()
    noise = next(functional.dofs.noise())
    with pytest.raises(SolverError, match="second derivative of the energy is undefined"):
        spectrum(functional, noise * np.nan, 0, zero=1e-8)
    monkeypatch.setattr(functional, "dual", lambda x: 0 * x)
    with pytest.raises(SolverError, match="inner product is singular"):
        spectrum(functional, noise, 0, zero=1e-8)
