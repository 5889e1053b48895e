"""The methods on energies of a few variables, where each ending can be brought about exactly."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
from petsc4py import PETSc

import nwplmm_fenicsx as lmm
from nwplmm_fenicsx.minimax import start
from nwplmm_fenicsx.minimax.curve import Curve
from nwplmm_fenicsx.minimax.descent import descend
from nwplmm_fenicsx.minimax.directions import Point
from nwplmm_fenicsx.minimax.dynamics import SaddleDynamics
from nwplmm_fenicsx.minimax.iterate import Evaluator, iterate_at
from nwplmm_fenicsx.minimax.methods import METHODS
from nwplmm_fenicsx.minimax.monitor import Monitor, Tolerances
from nwplmm_fenicsx.minimax.newton_search import BOLD, newton_search
from nwplmm_fenicsx.minimax.peak import Peak, predict_peak, select_peak
from nwplmm_fenicsx.minimax.protocol import Expansion
from nwplmm_fenicsx.minimax.shifted import Shifted


def vector(*entries):
    return PETSc.Vec().createWithArray(np.array(entries, float), comm=PETSc.COMM_SELF)


class Energy:
    """The `Functional` Σ (a x² / 2 - b x⁴ / 4), which is NaN where not `defined`."""

    resolution, baseline_energy, offset = 1e-12, 0.0, 0.0

    def __init__(self, a=(1, 1), b=(1, 0.25), defined=lambda x: True):
        self._a, self._b, self.defined, self.solver = np.array(a), np.array(b), defined, self

    def _at(self, x):
        a, b, x = self._a, self._b, x if self.defined(x) else x * np.nan
        return a @ x**2 / 2 - b @ x**4 / 4, a * x - b * x**3, np.diag(a - 3 * b * x**2)

    def dual(self, u, _=None):
        return u.copy()

    riesz = sample = dual

    def derivative(self, u):
        return vector(*self._at(u.array)[1])

    def residual(self, derivative):
        return abs(derivative.array).max()

    def expand(self, basis, coefficients):
        rows = np.array([each.array for each in basis.vectors])
        energy, gradient, hessian = self._at(coefficients @ rows)
        return Expansion(energy, rows @ gradient, rows @ hessian @ rows.T)

    def hessian(self, u):
        return PETSc.Mat().createDense(2, array=self._at(u.array)[2], comm=PETSc.COMM_SELF)

    def solve_symmetric(self, hessian, right, accuracy):
        return right / hessian.getDiagonal()


def searching(energy, **tolerances):
    evaluator = Evaluator(energy, 0.0)
    return evaluator, Monitor(evaluator, Tolerances(**tolerances), lambda *_: None)


def first_peak(evaluator, seed):
    space, _ = start.support_space(evaluator.functional, [])
    return start.first_point(evaluator, start.half_space(space, seed), seed, [])


def test_newtons_method_goes_on_for_the_pointwise_residual_alone():
    evaluator, monitor = searching(Energy(), gradient=1e-3, residual=1e-13)
    point, status = newton_search(iterate_at(evaluator, vector(1.1, 2.1)), monitor)
    assert status == "converged"
    assert point.u.array == pytest.approx([1, 2], abs=1e-13)
    assert sum(record.residual is not None for record in monitor.history) > 1


def test_newtons_method_gives_up_on_its_way_to_zero():
    evaluator, monitor = searching(Energy())
    point, status = newton_search(iterate_at(evaluator, vector(0.2, 0)), monitor, BOLD)
    assert status == "stalled"
    assert point.norm == pytest.approx(0.2 * 0.7**6)


def test_newtons_method_on_a_shifted_energy():
    evaluator, monitor = searching(Shifted(Energy(), vector(-1, 1)))
    point, status = newton_search(iterate_at(evaluator, vector(2.1, 1.1)), monitor)
    assert status == "converged"
    assert [*point.u.array, point.energy] == pytest.approx([2, 1, 1.25])


def test_a_descent_finds_the_lower_pass():
    evaluator, monitor = searching(Energy())
    first = first_peak(evaluator, vector(1, 1))
    assert Point(first).residual == pytest.approx(0.6 * 1.6**0.5)
    point, status = descend(first, METHODS["cg-strong-wolfe"], monitor)
    assert status == "converged"
    assert point.u.array == pytest.approx([1, 0], abs=1e-7)


def test_a_descent_whose_peak_lies_next_to_the_support_space_has_collapsed():
    evaluator, monitor = searching(Energy(a=(1, 1, 1), b=(1, 1e10, 2e10)))
    space, _ = start.support_space(evaluator.functional, [vector(1, 0, 0)])
    seed = vector(0, 1e-5, 0.5e-5)
    first = start.first_point(evaluator, start.half_space(space, seed), seed, [vector(1, 0, 0)])
    point, status = descend(first, METHODS["sd-armijo"], monitor)
    assert status == "collapsed"
    assert 0 < point.distance_from_support < 1e-4


def test_a_seed_in_the_support_space_has_no_half_space():
    space, dependent = start.support_space(Energy(), [vector(1, 1), vector(2, 2)])
    assert dependent == [1]
    assert start.half_space(space, vector(-3, -3)) is None


def test_the_curve_has_no_point_where_the_peak_is_lost():
    evaluator, _ = searching(Energy(defined=lambda x: x[1] < 0.5))
    curve = Curve(first_peak(evaluator, vector(1, 0)), vector(0, 1))
    assert (curve.advance(5.0), curve.change(5.0)) == (None, math.inf)
    assert math.isnan(curve.slope(5.0))
    # On the ray through (1, α), the peak has the energy (1 + α²)² / (4 + α⁴).
    assert curve.change(0.2) == pytest.approx(1.04**2 / 4.0016 - 0.25)


def test_saddle_dynamics_finds_each_morse_index():
    for index, exact in enumerate([(1, 2), (0, 2)]):
        evaluator, monitor = searching(Energy((-1, -1), (-1, -0.25)))
        dynamics = SaddleDynamics(evaluator, monitor, [vector(1, 0.1), vector(0.1, 1)][: index + 1])
        point, status = dynamics.run(iterate_at(evaluator, vector(0.4, 1.7)))
        assert status == "converged"
        assert point.u.array == pytest.approx(exact, abs=1e-7)


def test_saddle_dynamics_stalls_where_every_step_is_undefined():
    evaluator, monitor = searching(Energy())
    point = iterate_at(evaluator, vector(0.5, 0.5))
    evaluator.functional.defined = lambda x: False
    assert SaddleDynamics(evaluator, monitor, [vector(1, 1)]).run(point) == (point, "stalled")


def test_the_ascent_to_a_peak_is_bounded():
    def without_end(_):
        return Expansion(0.0, np.ones(1), np.zeros((1, 1)))

    assert select_peak(without_end, np.eye(1), np.eye(1), np.ones(1)) is None


def test_a_singular_taylor_model_predicts_nothing():
    peak, guess = Peak(np.ones(1), Expansion(0.0, np.zeros(1), np.zeros((1, 1)))), np.full(1, 1.01)
    assert predict_peak(peak, np.eye(1), np.eye(1), guess) is guess


@dataclass
class Parabola:
    """The line φ(α) = α² / 2 - α, which is lost from `end` on."""

    natural_step: float
    end: float = math.inf

    def change(self, step):
        return step**2 / 2 - step if step == 0 or step < self.end else math.inf

    def slope(self, step):
        return step - 1 if step == 0 or step < self.end else math.nan


@pytest.mark.parametrize("first", [1e-3, 1e3])
def test_goldsteins_rule_from_a_short_and_from_a_long_trial(first):
    assert 0.4 <= lmm.Goldstein()(Parabola(first), {}) <= 1.6


@pytest.mark.parametrize("name", METHODS)
def test_a_step_rule_finds_no_step_where_the_peak_is_lost_at_once(name):
    assert METHODS[name].step_rule(Parabola(1.0, end=0.0), {}) is None


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: lmm.ConjugateGradient("newton"), "unknown beta"),
        (lambda: lmm.LBFGS(pairs=0), "at least 1"),
        (lambda: lmm.Wolfe(sigma1=0.5, sigma2=0.4), "sigma1 < sigma2"),
        (lambda: lmm.Method(lmm.LBFGS(), lmm.Armijo(), accuracy=0.9), "accuracy must be"),
    ],
)
def test_bad_parameters_of_a_method_are_refused(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
