"""The matrix of degree 1, which is stored without its zeros."""

from mpi4py import MPI

import numpy as np
import pytest
from petsc4py import PETSc

from nwplmm_fenicsx.errors import SolverError
from nwplmm_fenicsx.linear_algebra import assembly

from support import run_python

ASYMMETRIC = """
    from nwplmm_fenicsx import Problem, Shape
    from nwplmm_fenicsx.linear_algebra.assembly import has_symmetric_pattern
    from nwplmm_fenicsx.facade import implementation_of

    def functional(potential):
        equation = {"f": "u^3", "diffusion": "exp(5 * x)", "potential": potential}
        problem = Problem(Shape("square", cells=40), degree=1, **equation)
        return implementation_of(problem).functional()

    # Across the diagonals, this potential is lost in rounding where x > 0.
    plain, faint = functional(0), functional(2e-11)
    # The five-point star on the inner nodes, and the identity on the others
    assert plain.gram.getInfo()["nz_used"] == 39**2 + 4 * 38 * 39 + 160
    assert not has_symmetric_pattern(faint.gram, faint.comm)
    noise = next(plain.dofs.noise())
    assert (faint.riesz(plain.dual(noise), 0.1) - noise).norm() < 1e-8
    assert has_symmetric_pattern(faint.gram, faint.comm)
"""


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_an_asymmetric_pattern_is_symmetrized_before_it_is_factorized(ranks):
    run_python(ranks, ASYMMETRIC, timeout=60)


def test_a_pattern_is_symmetrized_or_else_refused(monkeypatch):
    rows = np.array([0, 2, 3], PETSc.IntType), np.array([0, 1, 1], PETSc.IntType), [2, 1e-20, 3]
    matrix = PETSc.Mat().createAIJ(2, csr=rows, comm=PETSc.COMM_SELF)
    assembly.symmetrize_pattern(matrix, MPI.COMM_SELF)
    assert matrix.getValuesCSR()[2].tolist() == [2, 5e-21, 5e-21, 3]
    monkeypatch.setattr(assembly, "has_symmetric_pattern", lambda *_: False)
    with pytest.raises(SolverError, match="symmetric pattern"):
        assembly.symmetrize_pattern(matrix, MPI.COMM_SELF)
