"""Energies whose f jumps in u, or has a narrow feature far from u = 0."""

import numpy as np
import pytest

import nwplmm_fenicsx as lmm
from nwplmm_fenicsx.facade import implementation_of

LINE = lmm.Shape("interval", cells=10)
LOW = lmm.Search(goal="minimum", seed="1")


@pytest.mark.parametrize(
    ("f", "energy", "closed"),
    [
        ("1 + 2 * (u > 0.7) - u", -6.2, True),
        ("1 + 2 * (u^2 > 0.5) - u", -9 + 4 * np.sqrt(0.5), False),
    ],
)
def test_a_jump_in_u(f, energy, closed):
    problem = lmm.Problem(LINE, f=f, boundary="neumann")
    (solution,) = lmm.solve(problem, LOW, error=False)
    assert (solution.min, solution.max) == pytest.approx((3, 3))
    assert solution.energy == pytest.approx(energy, abs=1e-12)
    functional = implementation_of(problem).functional()
    error = functional.primitive_error(functional.dofs.vector(solution.u.x.array))
    assert error == 0 if closed else 0 < error < 1e-11


@pytest.mark.parametrize(
    ("equation", "integral"),
    [
        ({"f": "(u > 2 + x) + (u > a)"}, 2 * 998 + 2 * 995),
        ({"f": "(1 + x) * exp(-(u - 500)^2) + x^2"}, 2 * np.sqrt(np.pi) + 2000 / 3),
        ({"f": "exp(-(u - 500 - 9 * x)^2)"}, 2 * np.sqrt(np.pi)),
        ({"f": "0", "boundary": {"flux": "(u > a + x) + (u^2 < a)"}}, 2 * 995 + 2 * np.sqrt(5)),
    ],
)
def test_the_energy_of_a_constant(equation, integral):
    problem = lmm.Problem(LINE, parameters={"a": 5}, **{"boundary": "neumann", **equation})
    functional = implementation_of(problem).functional()
    u = functional.dofs.vector(functional.dofs.zeros() + 1000)
    # The rest of the slack is for the rounding of ∫ |grad u|².
    assert abs(functional.energy(u) + integral) <= functional.primitive_error(u) + 1e-6
    assert functional.primitive_error(u) < 1e-8
