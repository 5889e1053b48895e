"""A message names the true cause, and PETSc's options mean what they say."""

import pytest

import nwplmm_fenicsx as lmm

UNIT_SQUARE = lmm.Shape("square", side=1, center=[0.5, 0.5], cells=12)
SINE = lmm.Search(seed="sin(pi*x) * sin(pi*y)")


def bratu(strength):
    return lmm.Problem(UNIT_SQUARE, f="c * exp(u)", parameters={"c": strength})


@pytest.mark.parametrize("strength", [6.3, 6.5, 6.7, 6.8])
def test_bratu_is_solved_close_to_its_fold(strength):
    (solution,) = lmm.solve(bratu(strength), SINE)
    # At the fold, 6.808, max(u) is 1.3917, and the upper solutions lie above that.
    assert (solution.status, solution.morse_index) == ("converged", 1)
    assert 1.3917 < solution.max < 1.3917 + 1.0 * (6.8081 - strength) ** 0.5


@pytest.mark.parametrize("search", [SINE, lmm.Search()])
@pytest.mark.parametrize("strength", [6.82, 6.85, 7, 30])
def test_beyond_the_fold_no_false_cause_is_blamed(strength, search):
    try:
        (solution,) = lmm.solve(bratu(strength), search)
        assert not solution.converged
        said = " ".join(solution.notices)
    except lmm.InputError as error:
        said = str(error)
    assert "No solution was found, and there may be none" in said
    assert "positive definite" not in said


@pytest.mark.parametrize(
    ("f", "cause"),
    [
        ("-u^3", "never stops rising"),
        ("-sinh(u)", "never stops rising"),
        ("u^2 * sqrt(0.01 - u^2)", "rises until it becomes undefined"),
        ("20 * u", "u = 0 may be the only solution"),
    ],
)
def test_why_there_is_no_peak(f, cause):
    with pytest.raises(lmm.InputError, match=cause):
        lmm.solve(lmm.Problem(lmm.Shape("interval"), f=f))


def test_a_factorization_that_runs_out_of_memory():
    problem = lmm.Problem(lmm.Shape("square", cells=130), f="u^3")
    with pytest.raises(lmm.SolverError, match="ran out of memory"):
        lmm.solve(problem, petsc={"pc_type": "cholesky", "mat_mumps_icntl_23": 1})


def test_true_and_false_switch_a_monitor(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    runs = []
    for value in (True, False, "TRUE", "false"):
        petsc = {"pc_type": "gamg", "ksp_monitor": value, "eps_converged_reason": value}
        lmm.solve(lmm.Problem(lmm.Shape("interval"), f="u^3"), petsc=petsc, error=False)
        runs.append(capfd.readouterr().out)
    for words in ("KSP Residual norm", "eigensolve converged"):
        assert [words in each for each in runs] == [True, False, True, False]
    assert not list(tmp_path.iterdir())
