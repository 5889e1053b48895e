"""The principal part of a UFL energy's Hessian: its terms in the gradients of both arguments.

A user's inner product need only be good enough to search with. An error bar or a spectrum that
relied on it would be wrong by the factor between it and the Hessian, and for the p-Laplacian that
factor varies over the domain. So they use the principal part at the solution as their norm.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.core.expr import Expr
from ufl.corealg.multifunction import MultiFunction

from nwplmm_fenicsx.energies.thresholds import THRESHOLDS
from nwplmm_fenicsx.linear_algebra.assembly import action_of
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.dofs import Dofs


class _GradientsOnly(MultiFunction):
    """Replaces a test or trial function by zero, unless it stands inside a gradient."""

    expr = MultiFunction.reuse_if_untouched

    def grad(self, node: Expr) -> Expr:
        return node

    def argument(self, node: Expr) -> Expr:
        return ufl.zero(node.ufl_shape)


@dataclass(frozen=True, eq=False)
class PrincipalPart:
    """The principal part as a UFL form, for the u that `set_u` was last given."""

    symbolic: ufl.Form
    """The principal part in the functional's work function `u` and its work constant."""
    u: fem.Function
    inner_product: ufl.Form
    dofs: Dofs
    constants: Mapping[fem.Constant, float] = field(default_factory=dict)
    """The value that the work constant stands for, in a trace."""

    @classmethod
    def of(cls, hessian: ufl.Form, u: fem.Function, inner_product: ufl.Form, dofs: Dofs) -> Self:
        part = map_integrand_dags(_GradientsOnly(), expand_derivatives(hessian))
        return cls(part, u, inner_product, dofs)

    @property
    def varies(self) -> bool:
        """Whether the principal part depends on u, so that the equation is quasilinear."""
        return self.u in self.symbolic.coefficients()

    @cached_property
    def form(self) -> ufl.Form:
        """The principal part, plus a small multiple of the inner product to keep it definite."""
        return self._part + self._floor * self.inner_product

    @cached_property
    def _function(self) -> fem.Function:
        return fem.Function(self.dofs.space)

    @cached_property
    def _floor(self) -> fem.Constant:
        return self._constant(1.0)

    @cached_property
    def _part(self) -> ufl.Form:
        frozen = {symbol: self._constant(value) for symbol, value in self.constants.items()}
        return ufl.replace(self.symbolic, {self.u: self._function, **frozen})

    def set_u(self, values: Array) -> float:
        """Set u in `form`, and return its ratio to the inner product on noise. Collective."""
        dofs = self.dofs
        noise = dofs.spread(np.random.default_rng(dofs.comm.rank).uniform(-1, 1, dofs.owned)).copy()
        amplitude = dofs.max_abs(values) or 1e-30  # for u = 0, any tiny noise will do
        self._function.x.array[:] = values + THRESHOLDS.principal_noise * amplitude * noise
        own, given = (self._square(form, noise) for form in (self._part, self.inner_product))
        self._floor.value = THRESHOLDS.principal_floor * own / given if own > 0 else 1.0
        return own / given if own > 0 else 1.0

    def inner_product_at(self, values: Array) -> ufl.Form:
        """Return a copy of `form` at a local array, to serve as an inner product. Collective.

        If u is a displacement, a small Laplacian of each component is added. A slender body bends
        at almost no cost in elastic energy, so its eigenvalues would be relative to nearly nothing.
        """
        frozen: PrincipalPart = replace(self)
        frozen.set_u(values)
        dofs, form, dimension = self.dofs, frozen.form, self.dofs.space.mesh.geometry.dim
        trial, test = ufl.TrialFunction(dofs.space), ufl.TestFunction(dofs.space)
        if trial.ufl_shape != (dimension,) or len(dofs.components) != dimension:
            return form
        noise = dofs.local(next(dofs.noise())).copy()
        for a, b, component in zip(trial, test, dofs.components, strict=True):
            (wave := dofs.zeros())[component.positions] = noise[component.positions]
            laplacian = ufl.inner(ufl.grad(a), ufl.grad(b)) * ufl.dx
            own, plain = (self._square(each, wave) for each in (frozen._part, laplacian))
            weight = THRESHOLDS.principal_floor * max(own, 0.0) / (plain or 1.0)
            form += self._constant(weight) * laplacian
        return form

    def _constant(self, value: float) -> fem.Constant:
        return fem.Constant(self.dofs.space.mesh, np.float64(value))

    def _square(self, form: ufl.Form, values: Array) -> float:
        return float(self.dofs.comm.allreduce(action_of(form, self.dofs)(values) @ values))
