"""The scan of a ray for the t at which its Nehari quotient rises through 1."""

import math

import pytest

from nwplmm_fenicsx.minimax.rays import upward_crossing


@pytest.mark.parametrize("exact", [1e-60, 0.3, 7.0, 1e60])
def test_a_power_is_solved_exactly_in_any_units(exact):
    assert upward_crossing(lambda t: (t / exact) ** 2, 1.0) == pytest.approx(exact)


@pytest.mark.parametrize("value", [0.5, 2.0, math.nan])
def test_a_constant_quotient_has_no_crossing(value):
    assert upward_crossing(lambda t: value, 1.0) is None


def test_a_dip_between_two_doublings_is_found():
    """The quotient λ exp(t) / t of Bratu's problem is below 1 only near t = 1, and if λ < 1/e."""

    def bratu(parameter):
        return lambda t: parameter * math.exp(min(t, 500)) / t

    assert upward_crossing(bratu(0.999 / math.e), 0.7) == pytest.approx(1, abs=0.05)
    assert upward_crossing(bratu(1.001 / math.e), 0.7) is None
