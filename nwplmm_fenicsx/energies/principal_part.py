"""The norm that a UFL energy has of its own near a function: its Hessian's part in the gradients.

A user's inner product need only be good enough to search with. An error bar or a spectrum that
rested on it would be off by as much as it is, which for the p-Laplacian varies from place to place.
"""

from functools import cached_property

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.core.expr import Expr
from ufl.corealg.multifunction import MultiFunction

from nwplmm_fenicsx.linear_algebra.assembly import action_of
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.dofs import Dofs

# The share of the inner product that keeps it definite where the equation degenerates.
FLOOR = 1e-3
# Where a gradient is 0, UFL's second derivative of its norm is 0/0. This ripple avoids that.
RIPPLE = 1e-10


class _GradientsOnly(MultiFunction):
    expr = MultiFunction.reuse_if_untouched

    def grad(self, node: Expr) -> Expr:
        return node

    def argument(self, node: Expr) -> Expr:
        return ufl.zero(node.ufl_shape)


class PrincipalPart:
    def __init__(self, hessian: ufl.Form, u: fem.Function, product: ufl.Form, dofs: Dofs) -> None:
        part = map_integrand_dags(_GradientsOnly(), expand_derivatives(hessian))
        self.varies = u in part.coefficients()
        """Whether it depends on u, so that the equation is quasilinear."""
        self._at, self._floor = (
            fem.Function(dofs.space),
            fem.Constant(dofs.space.mesh, np.float64(1)),
        )
        self._part, self._product, self._dofs = ufl.replace(part, {u: self._at}), product, dofs
        self.form = self._part + self._floor * product
        self._weights = [fem.Constant(dofs.space.mesh, np.float64(0)) for _ in dofs.components]

    @cached_property
    def _laplacians(self) -> list[ufl.Form]:
        """That of each component, if there are as many as a displacement has."""
        space, dimension = self._dofs.space, self._dofs.space.mesh.geometry.dim
        trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
        if trial.ufl_shape != (dimension,) or len(self._weights) != dimension:
            return []
        return [
            ufl.inner(ufl.grad(a), ufl.grad(b)) * ufl.dx for a, b in zip(trial, test, strict=True)
        ]

    def inner_product_at(self, values: Array) -> ufl.Form:
        """`form` at a local array, with a floor that a rotation does not change. Collective.

        A slender body bends at almost no cost in its own elastic energy. Without that floor, the
        eigenvalues of a bent one would all be relative to nearly nothing.
        """
        self.move_to(values)
        dofs, form = self._dofs, self.form
        noise = dofs.local(next(dofs.noise())).copy()
        for weight, laplacian, component in zip(
            self._weights, self._laplacians, dofs.components, strict=False
        ):
            (wave := dofs.zeros())[component.positions] = noise[component.positions]
            own, plain = (
                dofs.comm.allreduce(action_of(each, dofs)(wave) @ wave)
                for each in (self._part, laplacian)
            )
            weight.value = FLOOR * max(own, 0.0) / (plain or 1.0)
            form += weight * laplacian
        return form

    def move_to(self, values: Array) -> float:
        """Take `form` at a local array; gives its mean ratio to the inner product. Collective."""
        dofs = self._dofs
        noise = dofs.spread(np.random.default_rng(dofs.comm.rank).uniform(-1, 1, dofs.owned)).copy()
        height = dofs.comm.allreduce(np.abs(values).max(initial=0), MPI.MAX)
        self._at.x.array[:] = values + RIPPLE * (height or 1e-30) * noise
        own, given = (
            dofs.comm.allreduce(action_of(form, dofs)(noise) @ noise)
            for form in (self._part, self._product)
        )
        self._floor.value = FLOOR * own / given if own > 0 else 1.0
        return float(own / given) if own > 0 else 1.0
