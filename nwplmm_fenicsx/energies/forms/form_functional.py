"""The energy of any UFL form.

The form's quadratic part becomes a matrix. Its other integrals become compiled kernels where that
is possible, and are assembled by DOLFINx otherwise. The result is checked against the form itself.
"""

import itertools
from dataclasses import replace
from functools import cache, cached_property, partial

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives

from nwplmm_fenicsx.energies import invariance
from nwplmm_fenicsx.energies.baseline import Baseline
from nwplmm_fenicsx.energies.compiled_forms import BilinearForm, CompiledForm
from nwplmm_fenicsx.energies.forms.form_definition import FormDefinition
from nwplmm_fenicsx.energies.forms.pointwise import kernels_for
from nwplmm_fenicsx.energies.functional import FiniteElementFunctional, Forms
from nwplmm_fenicsx.energies.inner_product import InnerProduct
from nwplmm_fenicsx.energies.lifting import Lifting, nonzero_or_none
from nwplmm_fenicsx.energies.mesh_data import MeshData
from nwplmm_fenicsx.energies.principal_part import PrincipalPart
from nwplmm_fenicsx.energies.splitting import derivative_of, split
from nwplmm_fenicsx.energies.terms import AssembledTerm, LinearTerm, Term
from nwplmm_fenicsx.energies.thresholds import THRESHOLDS
from nwplmm_fenicsx.errors import Error, InputError
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.boundary_conditions import dirichlet_facets, dirichlet_values
from nwplmm_fenicsx.spaces.cells import moved
from nwplmm_fenicsx.spaces.dofs import Dofs
from nwplmm_fenicsx.spaces.isometry import Isometry
from nwplmm_fenicsx.spaces.periodic import periodic_constraints_for


class FormFunctional(FiniteElementFunctional):
    """The energy of a UFL form, in the user's u minus the baseline. All methods are collective.

    The default inner product is E″ at the model's `centre`, plus its `shift` times ∫ u v.
    """

    def __init__(self, model: FormDefinition, baseline: Baseline) -> None:
        # The forms are rewritten in a private function and constant, so the user's are left alone.
        if model.varying is not None:
            model = model.with_own_constant(float(model.varying.value))
        self._model, constant, space = model, model.varying, model.u.function_space
        self._u = u = with_baseline = fem.Function(space)
        if baseline.value:
            with_baseline = u + fem.Constant(space.mesh, np.reshape(baseline.values, u.ufl_shape))
        energy = ufl.replace(model.energy, new := {model.u: with_baseline})
        measures = {name: ufl.replace(form, new) for name, form in model.measures.items()}
        derivative = ufl.derivative(energy, u, ufl.TestFunction(space))
        hessian = ufl.derivative(derivative, u, ufl.TrialFunction(space))
        self.dofs = dofs = Dofs(space, model.bcs, periodic_constraints_for(space, model.where))
        self._ufl = Forms(u, energy, derivative, self._inner_product_form(hessian), measures)
        values = self._read_boundary_values()
        lifting = Lifting(self._checked_inner_product(), values, baseline, constant is not None)
        super().__init__(lifting, lifting.inner_product.form, constant)

        self._has_measures = bool(measures)
        self._energy = cache(partial(CompiledForm, energy, constant, u))
        self._derivative = cache(partial(CompiledForm, derivative, constant, u))
        self._isotropic = _is_isotropic(energy, u)
        marked = [each for each in energy.integrals() if each.subdomain_id() != "everywhere"]
        self._data = MeshData(dofs, [x for x in energy.coefficients() if x is not u], marked)
        self._split(energy)
        principal = PrincipalPart.of(hessian, u, self._ufl.inner_product, dofs)
        self._follows_principal_part = principal.varies
        if principal.varies or model.inner_product is not None:
            self.principal = principal
            self._freeze_principal_part()

    def _inner_product_form(self, hessian: ufl.Form) -> ufl.Form:
        """Return the inner product, in which neither u nor the parameter changes any more."""
        model, space = self._model, self.dofs.space
        frozen = {self._u: fem.Function(space)}
        if model.centre:
            frozen[self._u].x.array[:] = self.dofs.constant_function(model.centre)
        if model.varying is not None:
            frozen[model.varying] = fem.Constant(space.mesh, model.varying.value.copy())
        form = hessian if model.inner_product is None else model.inner_product
        form = ufl.replace(expand_derivatives(form), frozen)
        if model.shift:
            mass = ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space))
            form += fem.Constant(space.mesh, np.float64(model.shift)) * mass * ufl.dx
        return form

    def _checked_inner_product(self) -> InnerProduct:
        try:
            product = InnerProduct(self._ufl.inner_product, self.dofs, self._model.bcs)
            a, b = itertools.islice(self.dofs.noise(), 2)
            of_a, of_b = product.matrix @ a, product.matrix @ b
            if abs(b.dot(of_a) - a.dot(of_b)) > THRESHOLDS.asymmetry * a.norm() * of_b.norm():
                raise InputError("the inner product is not symmetric")
        except InputError as error:
            if self._model.inner_product is not None or self.dofs.free == 0:
                raise
            raise InputError(f"{error}. It defaults to E″(0): pass inner_product.") from error
        return product

    def _read_boundary_values(self) -> Array | None:
        return nonzero_or_none(self.dofs, dirichlet_values(self.dofs, self._model.bcs))

    def _split(self, energy: ufl.Form) -> None:
        """Divide the energy into the matrix Q and the terms."""
        u, parts, terms = self._u, split(energy, self._u), list[Term]()
        arguments, assembled = (u, self._constant, self.parameter), []
        self._take_quadratic_part(parts.polynomial)
        if not parts.homogeneous:
            terms.append(LinearTerm.of(ufl.Form(parts.polynomial), *arguments))
        for integral in parts.rest:
            kernels = kernels_for(integral, u, self.dofs, self._constant)
            terms += kernels or []
            assembled += [integral] if kernels is None else []
        if assembled:
            terms.append(AssembledTerm(ufl.Form(assembled), *arguments))
        self.terms = terms
        # Users write forms that no test foresaw, and UFL has the last word on what they mean.
        if not self._agrees_with_form():
            self._take_quadratic_part([])
            self.terms = [AssembledTerm(energy, *arguments)]

    def _take_quadratic_part(self, polynomial: list[ufl.Integral]) -> None:
        form = ufl.Form(polynomial)
        for argument in (ufl.TestFunction, ufl.TrialFunction):
            form = derivative_of(form, self._u, argument(self.dofs.space))
        self._quadratic_form = BilinearForm(form, self._constant, self.dofs, self.bcs)
        self.quadratic = self._quadratic_form.matrix(self.parameter)

    def _agrees_with_form(self) -> bool:
        """Tell whether Q and the terms give the form's own derivative at a random vector."""
        noise = next(self.dofs.noise())
        exact = self._assembled_derivative(self.dofs.local(noise)).array
        linear, ours = (self.quadratic @ noise).array, noise.duplicate()
        self.apply_operator([term.add_derivative for term in self.terms], noise, ours)
        error, of_rest, of_q = (
            self.dofs.max_abs(np.nan_to_num(each[np.isfinite(exact)], nan=np.inf))
            for each in (ours.array - exact, exact - linear, linear)
        )
        return error <= THRESHOLDS.nonlinear_rounding * of_rest + THRESHOLDS.linear_rounding * of_q

    def _take_parameter(self, parameter: float) -> None:
        self._freeze_principal_part()
        if self._model.has_parameter_in_bcs:
            assert self._constant is not None
            self._constant.value = parameter
            self.lifting = replace(self.lifting, boundary_values=self._read_boundary_values())

    def _freeze_principal_part(self) -> None:
        if self.principal and self.parameter is not None:
            self.principal = replace(self.principal, constants={self._constant: self.parameter})

    def with_norm_at(self, u: PETSc.Vec) -> FiniteElementFunctional:
        if not (self._follows_principal_part and self.principal):
            return self.with_fitted_shift(u)
        product = self.principal.inner_product_at(self.values(u).copy())
        model = self._model if self.parameter is None else self._model.at(self.parameter)
        try:
            model = replace(model, inner_product=product, shift=0.0, centre=())
            other = FormFunctional(model, self.baseline)
            other.use_options(self.inner_product.choice.options)
        except Error:  # the equation is not elliptic at u
            return self
        other._follows_principal_part = False
        other.adopt_lifting(self)
        return other

    def energy(self, u: PETSc.Vec) -> float:
        return float(self.comm.allreduce(self._energy().scalar(self.parameter, self.values(u))))

    def _assembled_derivative(self, values: Array) -> PETSc.Vec:
        local = self._derivative().add_vector(self.dofs.zeros(), self.parameter, values)
        return self.dofs.summed(local)

    def _forms_with(self, constant: fem.Constant | None) -> Forms:
        if constant is self._constant:
            return self._ufl
        new, (u, energy, _, product, measures) = {self._constant: constant}, self._ufl
        energy = ufl.replace(energy, new)
        derivative = ufl.derivative(energy, u, ufl.TestFunction(self.dofs.space))
        measures = {name: ufl.replace(form, new) for name, form in measures.items()}
        return Forms(u, energy, derivative, product, measures)

    def dirichlet_facets(self) -> list[NDArray[np.int32]] | None:
        return dirichlet_facets(self.dofs)

    def is_invariant_under(self, isometry: Isometry, sign: int) -> bool | None:
        if not self._isotropic:
            if not self._data.is_invariant_under(isometry):
                return None
            change = np.abs(self.data_changes(isometry)).max(initial=0)
            if not self.comm.allreduce(bool(change <= invariance.THRESHOLDS.data_change), MPI.LAND):
                return None
        if self.boundary_values is not None:
            return True if sign > 0 and self._lift_data.is_invariant_under(isometry) else None
        return sign > 0 or self._is_even

    def data_changes(self, isometry: Isometry) -> Array:
        """Move the mesh with u on it, and return the relative changes of the derivative."""
        probes, mesh = self._probes, self.dofs.space.mesh
        with moved(mesh, isometry.images(mesh.geometry.x)):
            after = [self._assembled_derivative(self.values(u)) for u, _ in probes]
        return np.concatenate([
            np.nan_to_num((there - here).array / here.norm(PETSc.NormType.INFINITY), nan=1.0)
            for there, (_, here) in zip(after, probes, strict=True)
        ])  # fmt: skip

    @cached_property
    def _lift_data(self) -> MeshData:
        """The components of the lift, as data that a symmetry has to leave unchanged."""
        lift = self.function(self.dofs.vector(self.dofs.zeros()))
        parts = [fem.Function(component.space) for component in self.dofs.components]
        for part, component in zip(parts, self.dofs.components, strict=True):
            part.x.array[:] = lift.x.array[component.positions]
        return MeshData(self.dofs, parts or [lift])

    @cached_property
    def _is_even(self) -> bool:
        return self.commutes_with(lambda u: -u)


def _is_isotropic(energy: ufl.Form, u: fem.Function) -> bool:
    """Tell whether nothing in the form depends on the position or on a direction."""
    for integral in energy.integrals():
        for node in ufl.corealg.traversal.unique_pre_traversal(integral.integrand()):
            data = isinstance(node, ufl.Coefficient) and node is not u
            data = data or (isinstance(node, ufl.Constant) and node.ufl_shape != ())
            place = isinstance(node, ufl.classes.GeometricQuantity | ufl.classes.ListTensor)
            picks = isinstance(node, ufl.classes.Indexed) and node.ufl_operands[0] is not u
            if data or place or picks or isinstance(node, ufl.classes.Div | ufl.classes.Curl):
                return False
    return all(integral.subdomain_id() == "everywhere" for integral in energy.integrals())
