"""Any UFL energy: its quadratic part as a matrix, and the rest as kernels where it can be."""

import itertools
from collections.abc import Mapping, Sequence
from functools import cached_property

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives

from nwplmm_fenicsx.domains.domain import Domain
from nwplmm_fenicsx.energies.forms.form_data import FormData
from nwplmm_fenicsx.energies.forms.pointwise import kernels_for
from nwplmm_fenicsx.energies.functional import UNCHANGED, FiniteElementFunctional, Forms
from nwplmm_fenicsx.energies.principal_part import PrincipalPart
from nwplmm_fenicsx.energies.splitting import derivative_of, split
from nwplmm_fenicsx.energies.terms import AssembledTerm, LinearTerm
from nwplmm_fenicsx.errors import Error, InputError
from nwplmm_fenicsx.linear_algebra.assembly import assembled
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.boundary_conditions import fixed_facets, given_values
from nwplmm_fenicsx.spaces.cells import moved
from nwplmm_fenicsx.spaces.compilation import compile_form
from nwplmm_fenicsx.spaces.dofs import Dofs
from nwplmm_fenicsx.spaces.isometry import Isometry
from nwplmm_fenicsx.spaces.periodic import periodic_constraints_for
from nwplmm_fenicsx.timing import phase


class FormFunctional(FiniteElementFunctional):
    def __init__(
        self,
        energy: ufl.Form,
        u: fem.Function,
        bcs: Sequence[fem.DirichletBC],
        inner_product: ufl.Form | None,
        measures: Mapping[str, ufl.Form],
        domain: Domain,
        shift: float,
        varying: fem.Constant | None,
        centre: Sequence[float] = (),
    ) -> None:
        """The default inner product is E″ at the `centre` or at 0, plus `shift` times L²'s."""
        space = u.function_space
        trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
        # A private unknown, so that the caller's function is left alone. It starts as zero.
        self._u = fem.Function(space)
        energy = ufl.replace(energy, {u: self._u})
        derivative = ufl.derivative(energy, self._u, test)
        hessian = ufl.derivative(derivative, self._u, trial)
        product = hessian if inner_product is None else inner_product
        self.varying, frozen = varying, {self._u: fem.Function(space)}
        dofs = Dofs(space, bcs, periodic_constraints_for(space, domain))
        for value, component in zip(centre, dofs.components, strict=True) if centre else ():
            frozen[self._u].x.array[component.positions] = value
        if varying is not None:
            frozen[varying] = fem.Constant(space.mesh, varying.value.copy())
        product = ufl.replace(expand_derivatives(product), frozen)
        if shift:
            product += fem.Constant(space.mesh, np.float64(shift)) * ufl.inner(trial, test) * ufl.dx
        measures = {name: ufl.replace(form, {u: self._u}) for name, form in measures.items()}
        self._ufl = Forms(self._u, energy, derivative, product, measures)
        self._isotropic = _is_isotropic(energy, self._u)
        self._data = FormData(
            dofs,
            [each for each in energy.coefficients() if each is not self._u],
            [each for each in energy.integrals() if each.subdomain_id() != "everywhere"],
        )
        given = given_values(dofs, bcs)
        try:
            super().__init__(dofs, product, bcs, given)
            self._require_symmetry()
        except InputError as error:
            if inner_product is not None or dofs.free == 0:
                raise
            raise InputError(f"{error}. It defaults to E″(0): pass inner_product.") from error
        self._take_apart(energy)
        principal = PrincipalPart(hessian, self._u, product, dofs)
        self._domain, self._quasilinear = domain, principal.varies
        self.principal = principal if principal.varies or inner_product is not None else None

    def normed_at(self, u: PETSc.Vec) -> FiniteElementFunctional:
        if not (self._quasilinear and self.principal):
            return self.fitted_to(u)
        product = self.principal.inner_product_at(self.values(u).copy())
        try:
            other = FormFunctional(
                self._ufl.energy,
                self._u,
                self.bcs,
                product,
                self._ufl.measures,
                self._domain,
                0.0,
                self.varying,
            )
            other.use_options(self.solver_choice.options)
        except Error:  # it is not elliptic there
            return self
        other._quasilinear, other.lifter = False, self.lifter or self
        return other

    def _take_apart(self, energy: ufl.Form) -> None:
        u, parts = self._u, split(energy, self._u)
        self._take_for_quadratic(parts.polynomial)
        if not parts.homogeneous:
            self.terms.append(LinearTerm.of(ufl.Form(parts.polynomial), u))
        others = []
        for integral in parts.rest:
            kernels = kernels_for(integral, u, self.dofs)
            self.terms += kernels or []
            others += [integral] if kernels is None else []
        if others:
            self.terms.append(AssembledTerm(ufl.Form(others), u))
        # Users write forms that no test foresaw, and UFL has the last word on what they mean.
        if not self._agrees_with_the_form():
            self._take_for_quadratic([])
            self.terms = [AssembledTerm(energy, u)]

    def _take_for_quadratic(self, polynomial: list[ufl.Integral]) -> None:
        form = ufl.Form(polynomial)
        for argument in (ufl.TestFunction, ufl.TrialFunction):
            form = derivative_of(form, self._u, argument(self.dofs.space))
        self.quadratic, self.quadratic_form = assembled(form, self.dofs, self.bcs), form

    def _agrees_with_the_form(self) -> bool:
        noise = next(self.dofs.noise())
        exact = self._assembled_derivative(self.dofs.local(noise)).array
        linear = (self.quadratic @ noise).array
        self.less_loads([term.add_load for term in self.terms], noise, ours := noise.duplicate())
        finite = np.isfinite(exact)
        gap, rest, whole = (
            self.comm.allreduce(
                np.abs(np.nan_to_num(each[finite], nan=np.inf)).max(initial=0), MPI.MAX
            )
            for each in (ours.array - exact, exact - linear, linear)
        )
        return bool(gap <= 1e-9 * rest + 1e-12 * whole)

    def energy(self, u: PETSc.Vec) -> float:
        self._u.x.array[:] = self.values(u)
        return float(self.comm.allreduce(fem.assemble_scalar(self._energy)))

    def _assembled_derivative(self, values: Array) -> PETSc.Vec:
        self._u.x.array[:] = values
        with phase("assembly"):
            return self.dofs.summed(fem.assemble_vector(self._derivative).array)

    @cached_property
    def _energy(self) -> fem.Form:
        with phase("compilation"):
            return compile_form(self._ufl.energy, self.comm)

    @cached_property
    def _derivative(self) -> fem.Form:
        with phase("compilation"):
            return compile_form(self._ufl.derivative, self.comm)

    @property
    def has_measures(self) -> bool:
        return bool(self._ufl.measures)

    def is_invariant_under(self, move: Isometry, sign: int) -> bool | None:
        if not self._isotropic:
            if not self._data.are_kept(move):
                return None
            same = np.abs(self.data_changes(move)).max(initial=0) <= UNCHANGED
            if not self.comm.allreduce(bool(same), MPI.LAND):
                return None
        if self.boundary_values is not None:
            return True if sign > 0 and self._lift_data.are_kept(move) else None
        return sign > 0 or self._even

    @cached_property
    def _lift_data(self) -> FormData:
        lift = self.function(self.dofs.vector(self.dofs.zeros()))
        parts = [fem.Function(component.space) for component in self.dofs.components]
        for part, component in zip(parts, self.dofs.components, strict=True):
            part.x.array[:] = lift.x.array[component.positions]
        return FormData(self.dofs, parts or [lift], [])

    def data_changes(self, move: Isometry) -> Array:
        """Move the mesh with u on it, and see whether the derivative notices."""
        witnesses, mesh = self.witnesses, self.dofs.space.mesh
        with moved(mesh, move.images(mesh.geometry.x)):
            turned = [self._assembled_derivative(self.values(u)) for u, _ in witnesses]
        return np.concatenate([
            np.nan_to_num((there - here).array / here.norm(PETSc.NormType.INFINITY), nan=1.0)
            for there, (_, here) in zip(turned, witnesses, strict=True)
        ])  # fmt: skip

    @cached_property
    def _even(self) -> bool:
        return self.commutes_with(lambda u: -u)

    def forms(self) -> Forms:
        return self._ufl

    def _given_values(self) -> Array | None:
        return given_values(self.dofs, self.bcs)

    def dirichlet_facets(self) -> list[NDArray[np.int32]] | None:
        return fixed_facets(self.dofs)

    def _require_symmetry(self) -> None:
        a, b = itertools.islice(self.dofs.noise(), 2)
        of_a, of_b = self.dual(a), self.dual(b)
        if abs(b.dot(of_a) - a.dot(of_b)) > 1e-11 * a.norm() * of_b.norm():
            raise InputError("the inner product is not symmetric")


def _is_isotropic(energy: ufl.Form, u: fem.Function) -> bool:
    """Whether nothing in the form can tell one place or one direction from another."""
    for integral in energy.integrals():
        for node in ufl.corealg.traversal.unique_pre_traversal(integral.integrand()):
            data = isinstance(node, ufl.Coefficient) and node is not u
            data = data or (isinstance(node, ufl.Constant) and node.ufl_shape != ())
            place = isinstance(node, ufl.classes.GeometricQuantity | ufl.classes.ListTensor)
            picks = isinstance(node, ufl.classes.Indexed) and node.ufl_operands[0] is not u
            if data or place or picks or isinstance(node, ufl.classes.Div | ufl.classes.Curl):
                return False
    return all(integral.subdomain_id() == "everywhere" for integral in energy.integrals())
