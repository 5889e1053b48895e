"""The solvers for Hessians against dense ones, the choice of a solver, and PETSc's errors."""

from types import SimpleNamespace

import numpy as np
import pytest
from petsc4py import PETSc

import nwplmm_fenicsx as lmm
from nwplmm_fenicsx.errors import SolverError
from nwplmm_fenicsx.facade import implementation_of
from nwplmm_fenicsx.linear_algebra import linear_solvers, preconditioners
from nwplmm_fenicsx.petsc_support import Operator, petsc_errors


@pytest.fixture(scope="module")
def functional():
    return implementation_of(lmm.Problem(lmm.Shape("square", cells=4), f="u^3")).functional()


def test_minres_and_gmres_invert_an_indefinite_hessian(functional):
    noise, solver = functional.dofs.noise(), functional.solver
    exact, column, row = next(noise), next(noise), next(noise)
    hessian = functional.hessian(functional.dofs.vector(functional.dofs.zeros() + 3))
    assert (solver.solve_symmetric(hessian, hessian @ exact, 1e-12) - exact).norm() < 1e-8
    right = hessian @ exact + column * row.dot(exact)
    for unit in (1e-100, 1.0, 1e100):
        found = solver.solve_updated(hessian, [(column, row)], right * unit, 1e-12)
        assert (found / unit - exact).norm() < 1e-8
    assert solver.solve_updated(hessian, [], 0 * right, 0.1).norm() == 0
    assert solver.solve_updated(hessian, [], right * np.nan, 0.1) is None


def test_algebraic_multigrid_has_the_recommended_strength_threshold(functional):
    options = preconditioners.default_options("hypre", functional.dofs)
    assert (options["ksp_type"], options["pc_hypre_boomeramg_strong_threshold"]) == ("cg", 0.25)


@pytest.mark.parametrize(("code", "cause"), [(-9, "ran out of memory"), (-3, "failed")])
def test_a_failure_of_mumps_names_its_cause(functional, code, cause):
    factorization = SimpleNamespace(
        getType=lambda: "cholesky",
        getFactorSolverType=lambda: "mumps",
        getFailedReason=lambda: PETSc.PC.FailedReason.FACTOR_OTHER,
        getFactorMatrix=lambda: SimpleNamespace(getMumpsInfog=lambda _: code),
    )
    solver = linear_solvers.RieszSolver(
        functional.gram, functional.dofs, linear_solvers.SolverChoice({}), lambda: None
    )
    solver.ksp = SimpleNamespace(getPC=lambda: factorization)
    with pytest.raises(SolverError, match=rf"{cause} \(mumps, error {code}\)"):
        solver._check_factorization()  # noqa: SLF001


def test_an_error_of_python_passes_through_petsc_unchanged(functional):
    def fail(x, result):
        raise KeyError("mine")

    matrix = PETSc.Mat().createPython(functional.gram.getSizes(), Operator(fail))
    matrix.setUp()
    with pytest.raises(KeyError, match="mine"), petsc_errors("a product"):
        matrix @ next(functional.dofs.noise())
