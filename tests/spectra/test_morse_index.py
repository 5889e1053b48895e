"""SLEPc's answer against a dense eigensolver, on Hessians with many multiple eigenvalues."""

import numpy as np
import pytest
import scipy.linalg

import nwplmm_fenicsx as lmm
from nwplmm_fenicsx.facade import implementation_of
from nwplmm_fenicsx.spectra.spectrum import spectrum


def dense_eigenvalues(functional, u):
    free = np.setdiff1d(np.arange(functional.dofs.size), functional.dofs.fixed)
    units = [functional.dofs.vector(row) for row in np.eye(functional.dofs.size)[free]]
    hessian = functional.hessian(u)
    matrices = (
        np.array([(matrix @ unit).array[free] for unit in units])
        for matrix in (hessian, functional.matrix)
    )
    return scipy.linalg.eigvalsh(*matrices)


@pytest.mark.parametrize("petsc", [{}, {"pc_type": "gamg"}])
@pytest.mark.parametrize(("shape", "cells"), [("square", 2), ("square", 10), ("cube", 4)])
def test_against_a_dense_solver(shape, cells, petsc):
    functional = implementation_of(lmm.Problem(lmm.Shape(shape, cells=cells), f="u^3")).functional()
    functional.use_options(petsc)
    bump = functional.dofs.vector(np.prod(np.cos(np.pi / 2 * functional.dofs.coordinates), axis=0))
    # f′ is quadratic in the height, so one dense solve serves for all heights.
    compact = 1 - dense_eigenvalues(functional, bump)
    generator = np.random.default_rng(0)
    just_beside = [(1 + gap) / compact[k] for k in (1, 4) for gap in (1e-5, -1e-5, 3e-3, -3e-3)]
    for square in [0.0, *generator.uniform(0, 60, 12), *just_beside]:
        exact = 1 - square * compact
        index, nearest, *_ = spectrum(functional, bump * float(square**0.5), generator.integers(4))
        assert index == (exact < 0).sum()
        assert abs(nearest) == pytest.approx(np.abs(exact).min(), rel=0.02)
