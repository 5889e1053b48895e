"""Finds the baseline of each component of a UFL energy. `baseline.py` explains the term."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from nwplmm_fenicsx.energies import baseline
from nwplmm_fenicsx.energies.baseline import NO_BASELINE, Baseline
from nwplmm_fenicsx.energies.compiled_forms import CompiledForm
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.boundary_conditions import dirichlet_values
from nwplmm_fenicsx.spaces.dofs import Dofs


def baseline_of_form(energy: ufl.Form, u: fem.Function, bcs: Sequence[fem.DirichletBC]) -> Baseline:
    """Return the constants to subtract from u, or `NO_BASELINE`. Collective."""
    dofs = Dofs(u.function_space, bcs)
    if not dofs.continuous or len(u.ufl_shape) > 1:
        return NO_BASELINE
    values, count = dirichlet_values(dofs, bcs), len(dofs.components)
    dirichlet = [baseline.dirichlet_range(dofs, values, each) for each in dofs.components]
    constants = [baseline.roundest(x) if x and baseline.is_narrow(x) else 0.0 for x in dirichlet]
    means, found = _MeanEquations(energy, u, dofs, constants), [NO_BASELINE] * count
    # A component may be coupled to another one's constant, which a second round shows.
    for k in [*range(count)] * min(count, 2):
        if found[k].value:
            continue
        unknown = u[k] if u.ufl_shape else u
        zeros = {zero for each in energy.integrals() for zero in _zeros(each.integrand(), unknown)}
        ranges = [(x, x) for x in zeros | {each.value for each in found if each.value}]
        force, stiffness = partial(means.force, k), partial(means.stiffness, k)
        with np.errstate(all="ignore"):
            found[k] = baseline.find_baseline(ranges, dirichlet[k], force, stiffness)
        means.constants[k] = found[k].value or means.constants[k]
    result = Baseline(tuple(each.value for each in found), max(each.amplitude for each in found))
    return result if result.value else NO_BASELINE


class _MeanEquations:
    """Gives `find_baseline` the force and stiffness of component k. The others are `constants`."""

    def __init__(self, energy: ufl.Form, u: fem.Function, dofs: Dofs, constants: list[float]):
        self._energy, self._u, self._dofs, self.constants = energy, u, dofs, constants

    def force(self, k: int, value: float) -> float:
        return -self._mean_derivative(k, value, 1.0)

    def stiffness(self, k: int, value: float) -> float:
        (low, high), small = self._dofs.extent, baseline.THRESHOLDS.wave_amplitude * abs(value)
        axis = int((high - low).argmax())
        positions = (self._dofs.components[k].points[axis] - low[axis]) / (high - low)[axis]
        wave, derivative = np.cos(np.pi * positions), partial(self._mean_derivative, k)
        # The terms without a gradient give the same in both differences.
        change = derivative(value + small * wave, wave) - derivative(value, wave)
        others = derivative(value + small * wave**2, 1.0) - derivative(value, 1.0)
        return float(np.nan_to_num(2 * abs(change - others) / small))

    def _mean_derivative(self, k: int, values: Array | float, along: Array | float) -> float:
        """Return ⟨E′(u), along⟩ / volume, where component k of u has these values."""
        dofs, positions = self._dofs, self._dofs.components[k].positions
        (u := dofs.constant_function(self.constants))[positions] = values
        local = self._derivative.add_vector(dofs.zeros(), None, u)[positions]
        return float(dofs.comm.allreduce((local * along).sum())) / self._volume

    @cached_property
    def _derivative(self) -> CompiledForm:
        function, test = fem.Function(self._dofs.space), ufl.TestFunction(self._dofs.space)
        form = ufl.derivative(ufl.replace(self._energy, {self._u: function}), function, test)
        return CompiledForm(form, None, function)

    @cached_property
    def _volume(self) -> float:
        rule = self._dofs.quadrature(1)
        return float(self._dofs.comm.allreduce((rule.jacobians * rule.weights).sum()))


def _zeros(integrand: Expr, u: Expr) -> Iterator[float]:
    """Yield the value of u at which each sum k u + c vanishes, where k and c are constants."""
    lines: dict[Expr, tuple[float, float]] = {u: (1.0, 0.0)}
    for node in unique_post_traversal(integrand):
        if isinstance(node, ufl.classes.RealValue):
            lines[node] = 0.0, float(node)
        elif isinstance(node, fem.Constant) and not node.ufl_shape:
            lines[node] = 0.0, float(node.value)
        elif len(node.ufl_operands) == 2 and all(each in lines for each in node.ufl_operands):
            (k, c), (m, d) = (lines[each] for each in node.ufl_operands)
            if isinstance(node, ufl.classes.Product) and not k * m:
                lines[node] = k * d + c * m, c * d
            elif isinstance(node, ufl.classes.Division) and d and not m:
                lines[node] = k / d, c / d
            elif isinstance(node, ufl.classes.Sum):
                lines[node] = k + m, c + d
                yield from [-(c + d) / (k + m)] if k + m else []
