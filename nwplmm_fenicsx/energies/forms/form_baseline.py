"""Finds a large constant in the unknown of a UFL energy, for each of its components."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from nwplmm_fenicsx.energies.baseline import Balance, baseline_of, held_range, is_narrow, roundest
from nwplmm_fenicsx.energies.lifting import NO_BASELINE, Baseline
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.boundary_conditions import given_values
from nwplmm_fenicsx.spaces.compilation import compile_form
from nwplmm_fenicsx.spaces.dofs import Dofs

WAVE_HEIGHT = 1e-5  # as a share of the constant


def baseline_of_form(energy: ufl.Form, u: fem.Function, bcs: Sequence[fem.DirichletBC]) -> Baseline:
    """The constants to take out of u, if any. Collective."""
    dofs = Dofs(u.function_space, bcs)
    if not dofs.continuous or len(u.ufl_shape) > 1:
        return NO_BASELINE
    given, count = given_values(dofs, bcs), len(dofs.components)
    held = [held_range(dofs, given, component) for component in dofs.components]
    probe = _Probe(energy, u, dofs, [roundest(x) if x and is_narrow(x) else 0.0 for x in held])
    found = [NO_BASELINE] * count
    # A component may be held near another one's constant, which a second round shows.
    for k in [*range(count)] * min(count, 2):
        if found[k].value:
            continue
        unknown = u[k] if u.ufl_shape else u
        zeros = {zero for each in energy.integrals() for zero in _zeros(each.integrand(), unknown)}
        zeros |= {each.value for each in found if each.value}
        balance = Balance(partial(probe.force, k), partial(probe.stiffness, k))
        with np.errstate(all="ignore"):
            found[k] = baseline_of([(each, each) for each in zeros], held[k], balance)
        probe.constants[k] = found[k].value or probe.constants[k]
    values, height = tuple(each.value for each in found), max(each.height for each in found)
    return Baseline(values, height) if any(values) else NO_BASELINE


class _Probe:
    """Evaluates E′ where one component is varied and the others are `constants`. Collective."""

    def __init__(
        self, energy: ufl.Form, u: fem.Function, dofs: Dofs, constants: list[float]
    ) -> None:
        self._energy, self._u, self._dofs, self.constants = energy, u, dofs, constants

    def force(self, k: int, value: float) -> float:
        return -self._mean_slope(k, value, 1.0)

    def stiffness(self, k: int, value: float) -> float:
        (low, high), small = self._dofs.extent, WAVE_HEIGHT * abs(value)
        axis = int((high - low).argmax())
        places = (self._dofs.components[k].points[axis] - low[axis]) / (high - low)[axis]
        wave, slope = np.cos(np.pi * places), partial(self._mean_slope, k)
        # The terms without a gradient give the same in both differences.
        change = slope(value + small * wave, wave) - slope(value, wave)
        others = slope(value + small * wave**2, 1.0) - slope(value, 1.0)
        return float(np.nan_to_num(2 * abs(change - others) / small))

    def _mean_slope(self, k: int, values: Array | float, along: Array | float) -> float:
        (function, form), components = self._derivative, self._dofs.components
        for component, constant in zip(components, self.constants, strict=True):
            function.x.array[component.positions] = constant
        function.x.array[components[k].positions] = values
        shares = fem.assemble_vector(form).array[components[k].positions]
        return float(self._dofs.comm.allreduce((shares * along).sum())) / self._volume

    @cached_property
    def _derivative(self) -> tuple[fem.Function, fem.Form]:
        function, test = fem.Function(self._dofs.space), ufl.TestFunction(self._dofs.space)
        form = ufl.derivative(ufl.replace(self._energy, {self._u: function}), function, test)
        return function, compile_form(form, self._dofs.comm)

    @cached_property
    def _volume(self) -> float:
        rule = self._dofs.quadrature(1)
        return float(self._dofs.comm.allreduce((rule.jacobians * rule.weights).sum()))


def _zeros(integrand: Expr, u: Expr) -> Iterator[float]:
    """The value of u at which each sum k u + c of numbers and constants vanishes."""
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
