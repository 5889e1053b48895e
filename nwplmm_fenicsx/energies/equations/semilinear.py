"""The energy of the semilinear equation -div(diffusion grad u) + potential u = f(x, u).

The energy is written as E(u) = (u, u) / 2 - ∫ F(x, u), with the inner product as its quadratic
part. On a subspace the first term is then a Gram matrix, and the second is one pass of a compiled
kernel. A flux on the boundary adds another such kernel.
"""

import math
from dataclasses import replace
from functools import cached_property

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import meshtags
from numpy.typing import NDArray
from petsc4py import PETSc
from ufl.core.expr import Expr

from nwplmm_fenicsx.domains.domain import Domain
from nwplmm_fenicsx.energies import invariance
from nwplmm_fenicsx.energies.baseline import NO_BASELINE, Baseline, dirichlet_range, find_baseline
from nwplmm_fenicsx.energies.coefficients import COORDINATES, Coefficients, parameters_on
from nwplmm_fenicsx.energies.compiled_forms import BilinearForm
from nwplmm_fenicsx.energies.equations.boundary_parts import BoundaryParts
from nwplmm_fenicsx.energies.equations.formula_data import FormulaData
from nwplmm_fenicsx.energies.equations.lower_order import LowerOrderData, LowerOrderTerm, Symbols
from nwplmm_fenicsx.energies.equations.nonlinearity import Nonlinearity, translated
from nwplmm_fenicsx.energies.functional import FiniteElementFunctional, Forms
from nwplmm_fenicsx.energies.inner_product import InnerProduct
from nwplmm_fenicsx.energies.kernel import Kernel
from nwplmm_fenicsx.energies.lifting import Lifting, nonzero_or_none
from nwplmm_fenicsx.energies.mesh_data import MeshData
from nwplmm_fenicsx.energies.shift_fitting import ShiftFitter
from nwplmm_fenicsx.energies.thresholds import THRESHOLDS
from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.expressions.calculus import substitute
from nwplmm_fenicsx.expressions.to_ufl import to_ufl
from nwplmm_fenicsx.expressions.tree import ONE, ZERO, number
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.problem.settings import Equation
from nwplmm_fenicsx.spaces.cells import exterior_facets
from nwplmm_fenicsx.spaces.dofs import Dofs, lagrange_space
from nwplmm_fenicsx.spaces.isometry import Isometry
from nwplmm_fenicsx.spaces.periodic import periodic_constraints_for
from nwplmm_fenicsx.spaces.quadrature import rules_on
from nwplmm_fenicsx.timing import phase


class SemilinearFunctional(FiniteElementFunctional):
    """The energy of an equation on a Lagrange space. All methods are collective."""

    terms: list[Kernel]

    def __init__(
        self,
        domain: Domain,
        equation: Equation,
        degree: int,
        quadrature: int,
        varying: str | None,
        baseline: Baseline | None = None,
        centre: float = 0.0,
    ) -> None:
        """Build the space, the inner product and the kernels.

        `varying` names the parameter of a trace. If no `baseline` is given, one is looked for. The
        inner product resembles the Hessian at the constant u = baseline + `centre`.
        """
        mesh, self._rule_degree, self._varying = domain.mesh, quadrature, varying
        self.parameters = parameters = parameters_on(domain, equation.parameters)
        self._coefficients = coefficients = Coefficients(mesh, parameters)
        with phase("function space"):
            space = lagrange_space(mesh, degree)
            self._boundary = BoundaryParts(domain, equation.boundary, coefficients)
            bcs = self._boundary.conditions(space)
            self.dofs = dofs = Dofs(space, bcs, periodic_constraints_for(space, domain))
        self._diffusion = coefficients.parse(equation.diffusion, "equation.diffusion")
        self._stiffness_dx = ufl.dx(domain=mesh, degree=self._stiffness_degree())
        measures = {
            name: coefficients.parse(source, f"measures.{name}", unknown=True)
            for name, source in equation.measures.items()
        }
        with phase("coefficients"):
            data = self._lower_order_data(equation)
            boundary_values = nonzero_or_none(dofs, self._boundary.values(dofs))
            baseline = baseline or self._find_baseline(data, boundary_values)
            # The first of these terms is on the cells, and the others are the fluxes.
            self._lower = [LowerOrderTerm(x, varying, baseline.value, centre) for x in data]
            self._choose_shift()
            kernels = [kernel for term in self._lower for kernel in term.kernels()]

        self._product_form = self._bilinear_form(None)
        product = InnerProduct(self._product_form, dofs, bcs)
        constant, quadratic = None, product.form
        if varying:
            constant = fem.Constant(mesh, np.float64(parameters[varying]))
            quadratic = BilinearForm(self._bilinear_form(constant), constant, dofs, bcs)
        lifting = Lifting(product, boundary_values, baseline, keeps_constants=bool(varying))
        super().__init__(lifting, quadratic, constant)

        self.terms, self._has_measures = kernels, bool(measures)
        self._measures = {k: translated(x, baseline.value, parameters) for k, x in measures.items()}
        self.positive_only = any(term.positive_only for term in self._lower)
        self._closed_form = all(kernel.closed_form for kernel in kernels)
        if not self._closed_form:
            self.resolution = THRESHOLDS.numerical_resolution
        self._baseline_error = 0.0
        if baseline.value:
            self._boundary.subtract_baseline(baseline.value)
            sums = np.sum([each.constant_energy(baseline.value) for each in data], axis=0)
            self.baseline_energy, self._baseline_error = _if_defined(*sums), float(sums[1])
        if any(term.shift for term in self._lower) and not varying:
            self.shift_fitter = ShiftFitter(
                lambda centre: SemilinearFunctional(
                    domain, equation, degree, quadrature, None, baseline, *centre
                )
            )

    def _lower_order_data(self, equation: Equation) -> list[LowerOrderData]:
        """Return the formulas on the cells, and then those of each boundary flux."""
        mesh, degree, shared = self.dofs.space.mesh, self._rule_degree, self._coefficients
        f, dx = Nonlinearity.of(equation, shared), ufl.dx(domain=mesh, degree=degree)
        potential = shared.parse(equation.potential, "equation.potential")
        rules = [self.dofs.quadrature(degree)]
        data = [LowerOrderData("f", f, potential, rules, dx, shared, self.dofs)]
        if fluxes := self._boundary.fluxes():
            facets = np.concatenate([part.facets for part in fluxes])
            counts, order = [len(part.facets) for part in fluxes], np.argsort(facets)
            numbers = np.arange(len(fluxes), dtype=np.int32).repeat(counts)
            tags = meshtags(mesh, mesh.topology.dim - 1, facets[order], numbers[order])
        for tag, part in enumerate(fluxes):
            ds = ufl.ds(tag, domain=mesh, subdomain_data=tags, degree=degree)
            flux, rules = Nonlinearity.from_f(part.formula), rules_on(mesh, part.facets, degree)
            data.append(LowerOrderData(part.key, flux, ZERO, rules, ds, shared, self.dofs))
        return data

    def _find_baseline(self, data: list[LowerOrderData], boundary_values: Array | None) -> Baseline:
        dofs, cells = self.dofs, data[0]
        if (dirichlet := dirichlet_range(dofs, boundary_values, dofs.components[0])) == (0, 0):
            return NO_BASELINE
        volume = cells.integral(ONE)

        def force(value: float) -> float:
            return sum(x.integral(substitute(x.force, "u", number(value))) / volume for x in data)

        def stiffness(_: float) -> float:
            return cells.integral(self._diffusion) / volume * (np.pi / dofs.diameter) ** 2

        zeros = {zero for each in data for zero in each.zeros()}
        with np.errstate(all="ignore"):
            return find_baseline(zeros, dirichlet, force, stiffness)

    def _choose_shift(self) -> None:
        """Shift the inner product so that constants have a norm, or to match a large f′(0)."""
        cells, dofs = self._lower[0], self.dofs
        if not (diffusion := cells.data.range(self._diffusion)) or diffusion[0] <= 0:
            raise InputError("equation.diffusion must be finite and positive on the whole mesh")
        if not (potential := cells.data.range(cells.data.potential)):
            raise InputError("equation.potential is infinite or undefined somewhere on the mesh")
        growth, has_dirichlet = cells.growth(), dofs.comm.allreduce(len(dofs.dirichlet))
        lowest_eigenvalue = diffusion[0] * (np.pi / dofs.diameter) ** 2
        if not has_dirichlet and self._varying:
            # On a branch, whatever else gives the constants a norm may pass through zero.
            cells.shift = max(cells.shift, growth, lowest_eigenvalue)
        elif not (has_dirichlet or any(term.shift for term in self._lower)) and potential[1] <= 0:
            cells.shift = max(growth, lowest_eigenvalue)
        elif growth and growth > THRESHOLDS.strong_growth * diffusion[1] * _polya_bound(dofs):
            cells.shift += growth

    def _take_parameter(self, parameter: float) -> None:
        assert self._varying is not None
        self._coefficients = self._coefficients.updated({self._varying: parameter})
        self.parameters = self._coefficients.parameters
        if boundary := self._boundary.at(self._coefficients, self._varying):
            self._boundary = boundary
            values = nonzero_or_none(self.dofs, self._boundary.values(self.dofs))
            self.lifting = replace(self.lifting, boundary_values=values)

    def energy(self, u: PETSc.Vec) -> float:
        if self._closed_form:
            return super().energy(u)
        rest = self._copy()
        rest.terms = [kernel.without_numerical_primitive() for kernel in self.terms]
        return FiniteElementFunctional.energy(rest, u) - _if_defined(*self._numerical_primitive(u))

    def primitive_error(self, u: PETSc.Vec) -> float:
        own = 0.0 if self._closed_form else float(self._numerical_primitive(u)[1])
        return own + self._baseline_error

    def _numerical_primitive(self, u: PETSc.Vec) -> Array:
        values = self.values(u)
        return np.sum([x.numerical_primitive(values, self._coefficients) for x in self._lower], 0)

    def energy_form(self, u: fem.Function) -> ufl.Form:
        """Return the UFL form that defines the energy, and that the kernel is tested against."""
        return self._energy_form(u - self.baseline.value, self._symbols(None))

    def _forms_with(self, constant: fem.Constant | None) -> Forms:
        u, test = fem.Function(self.dofs.space), ufl.TestFunction(self.dofs.space)
        symbols, dx = self._symbols(constant), self._lower[0].data.measure
        parts = (term.derivative(u, test, symbols) for term in self._lower)
        derivative = sum(parts, self._stiffness(u, test, symbols))
        measures = {name: to_ufl(x, {**symbols, "u": u}) * dx for name, x in self._measures.items()}
        return Forms(u, self._energy_form(u, symbols), derivative, self._product_form, measures)

    def _symbols(self, constant: fem.Constant | None) -> Symbols:
        """Return the UFL symbols of the formulas, with this constant, if any, for the parameter."""
        symbols = self._coefficients.ufl_symbols()
        return symbols if constant is None else symbols | {str(self._varying): constant}

    def _energy_form(self, u: Expr, symbols: Symbols) -> ufl.Form:
        parts = (term.energy(u, symbols) for term in self._lower)
        return sum(parts, 0.5 * self._stiffness(u, u, symbols))

    def _bilinear_form(self, constant: fem.Constant | None) -> ufl.Form:
        trial, test = ufl.TrialFunction(self.dofs.space), ufl.TestFunction(self.dofs.space)
        parts = [term.inner_product(trial, test) for term in self._lower]
        return sum(parts, self._stiffness(trial, test, self._symbols(constant)))

    def _stiffness(self, u: Expr, v: Expr, symbols: Symbols) -> ufl.Form:
        flux = to_ufl(self._diffusion, symbols) * ufl.grad(u)
        return ufl.inner(flux, ufl.grad(v)) * self._stiffness_dx

    def _stiffness_degree(self) -> int:
        """Choose the stiffness's quadrature degree. If it is too low, the matrix is singular."""
        dofs, cell = self.dofs, self.dofs.space.mesh.basix_cell()
        tensor = cell in (basix.CellType.quadrilateral, basix.CellType.hexahedron)
        least = 2 * dofs.degree - (0 if tensor else 2)
        is_affine = dofs.quadrature(self._rule_degree).affine
        exact = is_affine and not self._diffusion.names & COORDINATES
        return least if exact else max(least, self._rule_degree)

    def dirichlet_facets(self) -> list[NDArray[np.int32]]:
        return [self._boundary.dirichlet_facets]

    def dirichlet_values(self, dofs: Dofs) -> Array | None:
        return self._boundary.values(dofs)

    @property
    def has_jumps(self) -> bool:
        return self._boundary.has_jumps(self.dofs)

    def is_invariant_under(self, isometry: Isometry, sign: int) -> bool | None:
        same = np.abs(self._data.changes(isometry, sign)).max() <= invariance.THRESHOLDS.data_change
        if not self.comm.allreduce(bool(same), MPI.LAND):
            return False
        return True if self._regions.is_invariant_under(isometry) else None

    def data_changes(self, isometry: Isometry) -> Array:
        return self._data.changes(isometry, 1)

    @cached_property
    def _regions(self) -> MeshData:
        return MeshData(self.dofs, list(self._coefficients.regional.values()))

    @cached_property
    def _data(self) -> FormulaData:
        formulas = self._diffusion, self._lower[0].data.potential, self._lower[0].nonlinearity.f
        # Along noise, the energy has its peak at a greater amplitude than along a smooth function.
        amplitude = self._probes[0][0].norm(PETSc.NormType.INFINITY)
        return FormulaData(
            self.dofs, self._coefficients, formulas, self._boundary, amplitude, self._rule_degree
        )


def _if_defined(value: float, error: float, size: float) -> float:
    """Return an integral of F, or NaN if F overflows or f has a pole between 0 and u."""
    defined = math.isfinite(value) and error <= THRESHOLDS.divergent * size
    return float(value) if defined else math.nan


def _polya_bound(dofs: Dofs) -> float:
    """Return (π perimeter / 2 area)², Pólya's bound on the first eigenvalue of a convex domain."""
    mesh = dofs.space.mesh
    boundary, volume = (
        dofs.comm.allreduce(sum((rule.jacobians * rule.weights).sum() for rule in rules))
        for rules in (rules_on(mesh, exterior_facets(mesh), 1), [dofs.quadrature(1)])
    )
    return float(np.pi / 2 * boundary / volume) ** 2
