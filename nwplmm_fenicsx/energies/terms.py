"""The terms of an energy beside its quadratic one: E(u) = u·Qu / 2 less their sum."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, Self

import numpy as np
import ufl
from dolfinx import fem

from nwplmm_fenicsx.energies.splitting import derivative_of
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.compilation import compile_form
from nwplmm_fenicsx.timing import phase

type Action = Callable[[Array, Array], None]
"""Adds to some shares what an operator makes of a local array."""


class Term(Protocol):
    """This rank's share of a term. Arguments are local arrays, and nothing communicates."""

    def sample(self, values: Array) -> Any:
        """Whatever `expand` wants to have kept for a basis vector."""

    def expand(self, samples: Sequence[Any], coefficients: Array) -> Array:
        """The value, gradient and Hessian on a subspace, in an array that may be reused."""

    def add_load(self, shares: Array, u: Array) -> None:
        """Add the derivative at u."""

    def linearized(self, u: Array) -> Action:
        """The second derivative at u. It may keep the array."""

    def refresh(self) -> None:
        """Read the constants in its data again."""


class LinearTerm:
    """A constant, plus the dot product of u's local array with some shares."""

    def __init__(self, parts: Callable[[], tuple[float, Array]]) -> None:
        self._parts = parts
        self.refresh()

    @classmethod
    def of(cls, form: ufl.Form, u: fem.Function) -> Self:
        """The negative of a UFL form's value and derivative at u = 0. Collective."""
        space, zero = u.function_space, fem.Function(u.function_space)
        form = ufl.replace(-form, {u: zero})
        value = compile_form(form, space.mesh.comm)
        slope = _compiled(derivative_of(form, zero, ufl.TestFunction(space)), u)

        def parts() -> tuple[float, Array]:
            shares = np.zeros_like(zero.x.array)
            if slope:
                fem.assemble_vector(shares, slope)
            return fem.assemble_scalar(value), shares

        return cls(parts)

    def refresh(self) -> None:
        self._constant, self._shares = self._parts()

    def sample(self, values: Array) -> float:
        return float(self._shares @ values)

    def expand(self, samples: Sequence[float], coefficients: Array) -> Array:
        value = self._constant + coefficients @ samples
        return np.concatenate([[value], samples, np.zeros(len(samples) ** 2)])

    def add_load(self, shares: Array, u: Array) -> None:
        shares += self._shares

    def linearized(self, u: Array) -> Action:
        return lambda shares, along: None


class LiftedTerm:
    """A term at u plus a fixed function."""

    def __init__(self, term: Term, lift: Array) -> None:
        self._term, self._lift, self._sample = term, lift, term.sample(lift)

    def sample(self, values: Array) -> Any:
        return self._term.sample(values)

    def expand(self, samples: Sequence[Any], coefficients: Array) -> Array:
        count = len(samples)
        sums = self._term.expand([*samples, self._sample], np.append(coefficients, 1.0))
        return np.append(sums[: 1 + count], sums[2 + count :].reshape(count + 1, -1)[:-1, :-1])

    def add_load(self, shares: Array, u: Array) -> None:
        self._term.add_load(shares, u + self._lift)

    def linearized(self, u: Array) -> Action:
        return self._term.linearized(u + self._lift)

    def refresh(self) -> None:
        self._term.refresh()


class AssembledTerm:
    """The negative of any UFL form, by assembling vectors. Making it is collective."""

    def __init__(self, form: ufl.Form, u: fem.Function) -> None:
        self._u, self._along = u, fem.Function(u.function_space)
        first = derivative_of(-form, u, ufl.TestFunction(u.function_space))
        self._value, self._first, self._second = (
            _compiled(each, u) for each in (-form, first, derivative_of(first, u, self._along))
        )

    def refresh(self) -> None:
        """Each assembly does."""

    def sample(self, values: Array) -> Array:
        return values.copy()

    def expand(self, samples: Sequence[Array], coefficients: Array) -> Array:
        basis = np.array(samples)
        u, loads = coefficients @ basis, np.zeros((1 + len(basis), basis.shape[1]))
        for shares, along in zip(loads, (None, *basis), strict=True):
            self.add_load(shares, u, along)
        self._u.x.array[:] = u
        return np.append(fem.assemble_scalar(self._value), loads @ basis.T)

    def add_load(self, shares: Array, u: Array, along: Array | None = None) -> None:
        self._u.x.array[:] = u
        if along is not None:
            # UFL's derivative of |u|^p is 0/0 at u = 0 exactly, and right at any other number.
            self._u.x.array[u == 0] = 1e-40 * (np.abs(u).max(initial=0) or 1.0)
            self._along.x.array[:] = along
        if form := self._first if along is None else self._second:
            with phase("assembly"):
                fem.assemble_vector(shares, form)

    def linearized(self, u: Array) -> Action:
        return lambda shares, along: self.add_load(shares, u, along)


def _compiled(form: ufl.Form, u: fem.Function) -> fem.Form | None:
    with phase("compilation"):
        return compile_form(form, u.function_space.mesh.comm) if form.integrals() else None
