"""The terms of an energy other than its quadratic part: E(u) = u·Qu / 2 - Σ terms.

A term plays the role of ∫ F(x, u) in a semilinear equation. This file has the interface of a term
and the simple kinds. The fast kind for nonlinear terms is in `kernel.py`.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np
import ufl
from dolfinx import fem

from nwplmm_fenicsx.energies.compiled_forms import CompiledForm
from nwplmm_fenicsx.energies.splitting import derivative_of
from nwplmm_fenicsx.minimax.protocol import Array

# UFL's second derivative of |u|^p is 0/0 at u = 0 exactly, and right at any other number. So a zero
# is replaced by this fraction of max |u|, which no sum can notice.
NEARLY_ZERO = 1e-40

type Action = Callable[[Array, Array], None]
"""`action(out, x)` adds an operator's result for the local array x to the local array `out`."""


class Term(Protocol):
    """This rank's contribution to a term. Arguments are local arrays, and nothing communicates."""

    def sample(self, values: Array) -> Any:
        """Return whatever `expand` needs to know of a basis vector."""

    def expand(self, samples: Sequence[Any], coefficients: Array) -> Array:
        """Return the value, gradient and Hessian on a subspace, in an array that may be reused."""

    def add_derivative(self, out: Array, u: Array) -> None:
        """Add the term's derivative at u to `out`."""

    def linearized(self, u: Array) -> Action:
        """Return the action of the term's second derivative at u. The action may keep the array."""

    def at(self, parameter: float) -> Self:
        """Return the term for another value of a trace's parameter. This term stays unchanged."""


@dataclass(frozen=True, eq=False)
class LinearTerm:
    """The `Term` constant + load · u."""

    constant: float
    load: Array
    assemble: Callable[[float], tuple[float, Array]] | None = None
    """Gives the constant and the load for a value of the parameter, if they depend on it."""

    @classmethod
    def of(
        cls, form: ufl.Form, u: fem.Function, constant: fem.Constant | None, parameter: float | None
    ) -> Self:
        """Make the term that is minus a UFL form's linearization at u = 0. Collective."""
        value = CompiledForm(-form, constant, u)
        derivative = derivative_of(-form, u, ufl.TestFunction(u.function_space))
        load = CompiledForm(derivative, constant, u)

        def assemble(parameter: float | None) -> tuple[float, Array]:
            zeros = np.zeros_like(u.x.array)
            return value.scalar(parameter, 0.0), load.add_vector(zeros, parameter, 0.0)

        return cls(*assemble(parameter), assemble if value.has_parameter else None)

    def at(self, parameter: float) -> Self:
        return type(self)(*self.assemble(parameter), self.assemble) if self.assemble else self

    def sample(self, values: Array) -> float:
        return float(self.load @ values)

    def expand(self, samples: Sequence[float], coefficients: Array) -> Array:
        value = self.constant + coefficients @ samples
        return np.concatenate([[value], samples, np.zeros(len(samples) ** 2)])

    def add_derivative(self, out: Array, u: Array) -> None:
        out += self.load

    def linearized(self, u: Array) -> Action:
        return lambda out, direction: None


class LiftedTerm:
    """Evaluates a `Term` at u + lift. Each value of the parameter has its own lift."""

    def __init__(self, term: Term, lift: Array) -> None:
        self._term, self._lift, self._sample = term, lift, term.sample(lift)

    def sample(self, values: Array) -> Any:
        return self._term.sample(values)

    def expand(self, samples: Sequence[Any], coefficients: Array) -> Array:
        # The lift is one more basis vector, whose row and column are then dropped.
        count = len(samples)
        sums = self._term.expand([*samples, self._sample], np.append(coefficients, 1.0))
        return np.append(sums[: 1 + count], sums[2 + count :].reshape(count + 1, -1)[:-1, :-1])

    def add_derivative(self, out: Array, u: Array) -> None:
        self._term.add_derivative(out, u + self._lift)

    def linearized(self, u: Array) -> Action:
        return self._term.linearized(u + self._lift)


class AssembledTerm:
    """The `Term` that DOLFINx assembles anew at each call. It is slow, but takes any UFL form."""

    def __init__(
        self, form: ufl.Form, u: fem.Function, constant: fem.Constant | None, value: float | None
    ) -> None:
        """Make the term that is minus the form, where `constant` has the `value`. Collective."""
        self.parameter, direction = value, fem.Function(u.function_space)
        first = derivative_of(-form, u, ufl.TestFunction(u.function_space))
        self.value, self.first = CompiledForm(-form, constant, u), CompiledForm(first, constant, u)
        self.second = CompiledForm(derivative_of(first, u, direction), constant, u, direction)

    def at(self, parameter: float) -> Self:
        other: Self = copy.copy(self)
        other.parameter = parameter
        return other

    def sample(self, values: Array) -> Array:
        return values.copy()

    def expand(self, samples: Sequence[Array], coefficients: Array) -> Array:
        basis = np.array(samples)
        u, rows = coefficients @ basis, np.zeros((1 + len(basis), basis.shape[1]))
        self.add_derivative(rows[0], u)
        add_second = self.linearized(u)
        for row, direction in zip(rows[1:], basis, strict=True):
            add_second(row, direction)
        return np.append(self.value.scalar(self.parameter, u), rows @ basis.T)

    def add_derivative(self, out: Array, u: Array) -> None:
        self.first.add_vector(out, self.parameter, u)

    def linearized(self, u: Array) -> Action:
        nonzero = np.where(u == 0, NEARLY_ZERO * (np.abs(u).max(initial=0) or 1.0), u)

        def add_second(out: Array, direction: Array) -> None:
            self.second.add_vector(out, self.parameter, nonzero, direction)

        return add_second
