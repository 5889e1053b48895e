"""The matrix of degree 1, which is stored without its zeros."""

import pytest

from support import run_python

LOPSIDED = """
    from nwplmm_fenicsx import Problem, Shape
    from nwplmm_fenicsx.linear_algebra.assembly import has_symmetric_pattern
    from nwplmm_fenicsx.facade import behind

    def functional(potential):
        equation = {"f": "u^3", "diffusion": "exp(5 * x)", "potential": potential}
        return behind(Problem(Shape("square", cells=40), degree=1, **equation)).functional()

    # Across the diagonals, this potential is lost in rounding where x > 0.
    plain, faint = functional(0), functional(2e-11)
    # The five-point star on the inner nodes, and the identity on the others
    assert plain.matrix.getInfo()["nz_used"] == 39**2 + 4 * 38 * 39 + 160
    assert not has_symmetric_pattern(faint.matrix, faint.comm)
    noise = next(plain.dofs.noise())
    assert (faint.riesz(plain.dual(noise), 0.1) - noise).norm() < 1e-8
    assert has_symmetric_pattern(faint.matrix, faint.comm)
"""


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_a_lopsided_pattern_is_mended_before_it_is_factorized(ranks):
    run_python(ranks, LOPSIDED, timeout=60)
