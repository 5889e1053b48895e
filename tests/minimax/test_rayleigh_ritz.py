"""The Rayleigh-Ritz procedure, against SciPy's generalized eigensolver."""

import numpy as np
import pytest
import scipy.linalg

from nwplmm_fenicsx.minimax.rayleigh_ritz import rayleigh_ritz

GENERATOR = np.random.default_rng(0)
MATRIX = np.diag(np.linspace(-2, 3, 20))
BASIS = GENERATOR.normal(size=(20, 5))
EXACT = scipy.linalg.eigvalsh(BASIS.T @ MATRIX @ BASIS, BASIS.T @ BASIS)


@pytest.mark.parametrize(
    "basis",
    [
        BASIS,
        BASIS * [1e-100, 1, 1e100, 1e-8, 3],
        np.column_stack([BASIS, np.zeros(20), BASIS[:, 0] - BASIS[:, 3]]),
    ],
    ids=["plain", "badly scaled", "dependent"],
)
def test_the_ritz_pairs_depend_only_on_the_span(basis):
    values, columns = rayleigh_ritz(basis.T @ MATRIX @ basis, basis.T @ basis)
    vectors = basis @ columns
    assert values == pytest.approx(EXACT, abs=1e-12)
    assert vectors.T @ vectors == pytest.approx(np.eye(5), abs=1e-12)
    assert vectors.T @ MATRIX @ vectors == pytest.approx(np.diag(EXACT), abs=1e-12)


def test_a_nearly_dependent_direction_is_kept_on_request():
    basis = np.array([[1, 1], [0, 1e-6]])
    pencil = basis.T @ np.diag([1, -1]) @ basis, basis.T @ basis
    assert rayleigh_ritz(*pencil)[0] == pytest.approx([1])
    assert rayleigh_ritz(*pencil, dependent=0.0)[0] == pytest.approx([-1, 1], rel=1e-3)
