"""The test of whether two functions are the same solution, on functions that are known."""

from mpi4py import MPI

import numpy as np
import pytest
from symmetry.cases import functional_of

import nwplmm_fenicsx as lmm
from nwplmm_fenicsx.searching.seeds import vector_from
from nwplmm_fenicsx.symmetry.classes import Classifier
from nwplmm_fenicsx.symmetry.distance import THRESHOLDS, distance, is_same_solution

from support import ROOT, run_python

WAVE, OTHER = "cos(pi * x)", "cos(2 * pi * x)"


def functional_on_the_interval(**equation):
    line = lmm.Shape("interval", cells=32)
    return functional_of(line, **{"potential": 1, "boundary": "neumann", **equation})


@pytest.fixture(scope="module")
def functional():
    return functional_on_the_interval()


def verdicts(functional, unit, offset):
    """Whether a wave is the same solution as its changes by 0.001 % and 20 %, in both orders."""
    classifier = Classifier(functional)
    u, *others = (
        vector_from(functional, f"{unit} * ({offset} + {WAVE} + {change} * {OTHER})")
        for change in (0, 1e-5, 0.2)
    )
    pairs = [pair for other in others for pair in ((u, other), (other, u))]
    of_vectors = [is_same_solution(functional, *pair, gradient_norm=0.0) for pair in pairs]
    fingerprints = ([classifier.fingerprinter.of_solution(x, 0.0) for x in pair] for pair in pairs)
    return of_vectors, [classifier.same_class(*pair) for pair in fingerprints]


@pytest.mark.parametrize("offset", [0, 3, -2000])
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_the_answer_depends_on_no_unit_no_constant_and_no_order(functional, unit, offset):
    assert verdicts(functional, unit, offset) == ([True, True, False, False],) * 2


def test_the_distance_is_that_of_the_energy_norm(functional):
    u, v = (vector_from(functional, each) for each in (WAVE, f"-{WAVE} + 2"))
    length = functional.dofs.diameter
    exact = np.sqrt(length * (4 * (np.pi**2 + 1) / 2 + 4))
    assert distance(functional, u, v) == distance(functional, v, u) == pytest.approx(exact, 1e-4)
    assert distance(functional, u, v, up_to_sign=True) == pytest.approx(2 * np.sqrt(length), 1e-4)


def test_dirichlet_values_fix_the_sign(functional):
    for each, has_free_sign in (
        (functional, True),
        (functional_on_the_interval(boundary={"value": 1}), False),
    ):
        u = vector_from(each, "1 + 3 * sin(pi * x)")
        assert is_same_solution(each, u, -u, up_to_sign=True) == has_free_sign
        assert not is_same_solution(each, u, -u)


def test_constants_are_compared_with_their_uncertainty(functional):
    u, v, w = (vector_from(functional, each) for each in ("1", f"1 + 1e-4 * {WAVE}", "3"))
    assert not is_same_solution(functional, u, v, gradient_norm=0.0)
    assert is_same_solution(functional, u, v, gradient_norm=1e-6)
    assert not is_same_solution(functional, u, w, THRESHOLDS.coarse)
    classifier = Classifier(functional)
    a, b, c = (classifier.fingerprinter.of_solution(each, 0.0, 1e-9) for each in (u, v, w))
    assert (classifier.same_class(a, b), classifier.same_class(a, c)) == (True, False)


def check_on_these_ranks():
    found = verdicts(functional_on_the_interval(), 1e-3, 100)
    assert MPI.COMM_WORLD.allgather(found) == [([True, True, False, False],) * 2] * 2


@pytest.mark.slow
def test_two_ranks_give_the_same_answers():
    code = "from symmetry.test_distance import check_on_these_ranks; check_on_these_ranks()"
    run_python(2, code, cwd=ROOT / "tests")
