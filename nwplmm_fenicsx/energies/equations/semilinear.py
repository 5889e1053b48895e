"""An equation: E(u) = (u, u) / 2 - ∫ F(x, u), for -div(diffusion grad u) + potential u = f.

On a subspace the first term is a Gram matrix, and the second is one pass of a compiled kernel.
A flux on the boundary is another such term.
"""

import math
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
from nwplmm_fenicsx.energies.baseline import Balance, baseline_of, held_range, translated
from nwplmm_fenicsx.energies.coefficients import COORDINATES, Coefficients, parameters_on
from nwplmm_fenicsx.energies.equations.boundary_parts import BoundaryParts
from nwplmm_fenicsx.energies.equations.equation_data import EquationData
from nwplmm_fenicsx.energies.equations.loads import Load, Source, Symbols
from nwplmm_fenicsx.energies.forms.form_data import FormData
from nwplmm_fenicsx.energies.functional import UNCHANGED, FiniteElementFunctional, Forms
from nwplmm_fenicsx.energies.lifting import NO_BASELINE, Baseline
from nwplmm_fenicsx.energies.nonlinearity import Nonlinearity
from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.expressions.calculus import substitute
from nwplmm_fenicsx.expressions.to_ufl import to_ufl
from nwplmm_fenicsx.expressions.tree import ONE, ZERO, Node, number
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.problem.settings import Equation
from nwplmm_fenicsx.spaces.cells import exterior_facets
from nwplmm_fenicsx.spaces.dofs import Dofs, lagrange_space
from nwplmm_fenicsx.spaces.isometry import Isometry
from nwplmm_fenicsx.spaces.periodic import periodic_constraints_for
from nwplmm_fenicsx.spaces.quadrature import rules_on
from nwplmm_fenicsx.timing import phase

# Where F is integrated numerically, a search tolerates a rough rule; the result gets a fine one.
ROUGH_RESOLUTION = 1e-6
# With an error above this share of ∫ |f|, f has a pole between 0 and u, and F is undefined.
DIVERGENT = 1e-3


class SemilinearFunctional(FiniteElementFunctional):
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
        """The inner product resembles the Hessian at the constant `centre` above the baseline.

        A `baseline` that is not given is looked for.
        """
        mesh, self._quadrature = domain.mesh, quadrature
        self.parameters = frozen = parameters_on(domain, equation.parameters)
        if varying:
            self.varying = fem.Constant(mesh, np.float64(frozen[varying]))
            self.parameters = {**frozen, varying: self.varying}
        self._coefficients = coefficients = Coefficients(mesh, self.parameters)
        with phase("function space"):
            space = lagrange_space(mesh, degree)
            self._boundary = BoundaryParts(domain, equation.boundary, coefficients)
            bcs = self._boundary.conditions(space)
            dofs = Dofs(space, bcs, periodic_constraints_for(space, domain))
        self._diffusion = coefficients.parse(equation.diffusion, "equation.diffusion")
        self._stiffness_dx = ufl.dx(domain=mesh, degree=self._stiffness_degree(dofs, quadrature))
        integrands = {
            name: coefficients.parse(source, f"measures.{name}", unknown=True)
            for name, source in equation.measures.items()
        }
        with phase("coefficients"):
            sources, given = self._sources(equation, dofs, quadrature), self._boundary.values(dofs)
            baseline = baseline or self._found_baseline(sources, dofs, given)
            self._loads = [Load(x, dofs, self.parameters, baseline.value, centre) for x in sources]
            self._shift_the_inner_product(dofs)
            self._kernels = [kernel for load in self._loads for kernel in load.kernels()]
        self.positive_only = any(load.positive_only for load in self._loads)
        self._closed_form = all(kernel.closed_form for kernel in self._kernels)
        if not self._closed_form:
            self.resolution = ROUGH_RESOLUTION

        trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
        products = [load.inner_product(trial, test) for load in self._loads]
        self._inner_product, quadratic = (
            sum(products, self._stiffness(trial, test, each.ufl_symbols()))
            for each in (Coefficients(mesh, frozen), coefficients)
        )
        super().__init__(dofs, self._inner_product, bcs, given)
        self.quadratic_form = quadratic
        self.terms = [*self._kernels]
        self._integrands = {k: translated(x, baseline.value, frozen) for k, x in integrands.items()}
        self.baseline, self._baseline_error = baseline, 0.0
        if baseline.value:
            self._boundary.leave_out(baseline.value, frozen)
            sums = self.comm.allreduce(sum(load.at_the_baseline() for load in self._loads))
            self.baseline_energy, self._baseline_error = _if_defined(*sums), float(sums[1])
        if any(load.shift for load in self._loads):
            self.centred_at = lambda centre: SemilinearFunctional(
                domain, equation, degree, quadrature, None, baseline, *centre
            )

    def _found_baseline(self, sources: list[Source], dofs: Dofs, given: Array | None) -> Baseline:
        comm, coefficients, inside = dofs.comm, self._coefficients, sources[0]
        if (held := held_range(dofs, given, dofs.components[0])) == (0, 0):
            return NO_BASELINE

        def mean(node: Node, source: Source = inside) -> float:
            parts = [source.integral(node, coefficients), inside.integral(ONE, coefficients)]
            return float(np.divide(*comm.allreduce(np.array(parts))))

        def force(value: float) -> float:
            return sum(mean(substitute(x.force, "u", number(value)), x) for x in sources)

        landmarks = {each for source in sources for each in source.landmarks(coefficients, comm)}
        balance = Balance(force, lambda _: mean(self._diffusion) * (np.pi / dofs.diameter) ** 2)
        with np.errstate(all="ignore"):
            return baseline_of(landmarks, held, balance)

    def _refresh(self) -> None:
        for load in self._loads:
            load.refresh()
        self.positive_only = any(load.positive_only for load in self._loads)

    def _given_values(self) -> Array | None:
        return self._boundary.values(self.dofs)

    def energy_form(self, u: fem.Function) -> ufl.Form:
        """The UFL form that defines the energy, and that the kernel is tested against."""
        return self._energy_above_the_baseline(u - self.baseline.value)

    def _energy_above_the_baseline(self, u: Expr) -> ufl.Form:
        symbols = self._coefficients.ufl_symbols()
        loads = (load.energy(u, symbols) for load in self._loads)
        return sum(loads, 0.5 * self._stiffness(u, u, symbols))

    def forms(self) -> Forms:
        u, test = fem.Function(self.dofs.space), ufl.TestFunction(self.dofs.space)
        symbols = self._coefficients.ufl_symbols()
        loads = (load.derivative(u, test, symbols) for load in self._loads)
        derivative = sum(loads, self._stiffness(u, test, symbols))
        measures = {
            name: to_ufl(node, {**symbols, "u": u}) * self._loads[0].measure
            for name, node in self._integrands.items()
        }
        return Forms(
            u, self._energy_above_the_baseline(u), derivative, self._inner_product, measures
        )

    @property
    def has_measures(self) -> bool:
        return bool(self._integrands)

    def dirichlet_facets(self) -> list[NDArray[np.int32]]:
        return [self._boundary.dirichlet_facets]

    def dirichlet_values(self, dofs: Dofs) -> Array | None:
        return self._boundary.values(dofs)

    @cached_property
    def has_jumps(self) -> bool:
        return self._boundary.jumps(self.dofs)

    def energy(self, u: PETSc.Vec) -> float:
        if self._closed_form:
            return super().energy(u)
        self._use_panels(0)  # so that the kernels leave out each F that has no closed form
        rest = super().energy(u)
        self._use_panels(1)
        return rest - _if_defined(*self._numerical_primitives(u))

    def primitive_error(self, u: PETSc.Vec) -> float:
        own = 0.0 if self._closed_form else self._numerical_primitives(u)[1]
        return own + self._baseline_error

    def _numerical_primitives(self, u: PETSc.Vec) -> list[float]:
        values = self.values(u)
        sums = sum(load.numerical_primitive(values) for load in self._loads)
        return list(self.comm.allreduce(sums).tolist())

    def is_invariant_under(self, move: Isometry, sign: int) -> bool | None:
        same = np.abs(self._data.changes(move, sign)).max() <= UNCHANGED
        if not self.comm.allreduce(bool(same), MPI.LAND):
            return False
        return True if self._regions.are_kept(move) else None

    def data_changes(self, move: Isometry) -> Array:
        return self._data.changes(move, 1)

    @cached_property
    def _regions(self) -> FormData:
        return FormData(self.dofs, list(self._coefficients.regional.values()), [])

    @cached_property
    def _data(self) -> EquationData:
        formulas = self._diffusion, self._loads[0].potential, self._loads[0].nonlinearity.value
        # Noise has its peak at a greater height than any smooth function.
        height = self.witnesses[0][0].norm(PETSc.NormType.INFINITY)
        return EquationData(
            self.dofs, self._coefficients, formulas, self._boundary, height, self._quadrature
        )

    def _sources(self, equation: Equation, dofs: Dofs, degree: int) -> list[Source]:
        """That of the cells, and then one for each flux."""
        mesh = dofs.space.mesh
        f = Nonlinearity.of(equation, self._coefficients)
        potential = self._coefficients.parse(equation.potential, "equation.potential")
        dx = ufl.dx(domain=mesh, degree=degree)
        sources = [Source("f", f, potential, [dofs.quadrature(degree)], dx)]
        if fluxes := self._boundary.fluxes():
            facets = np.concatenate([part.facets for part in fluxes])
            numbers = np.repeat(np.arange(len(fluxes)), [len(part.facets) for part in fluxes])
            order = np.argsort(facets)
            tags = meshtags(
                mesh, mesh.topology.dim - 1, facets[order], numbers[order].astype(np.int32)
            )
        for tag, part in enumerate(fluxes):
            ds = ufl.ds(tag, domain=mesh, subdomain_data=tags, degree=degree)
            flux, rules = Nonlinearity.with_value(part.formula), rules_on(mesh, part.facets, degree)
            sources.append(Source(part.key, flux, ZERO, rules, ds))
        return sources

    def _shift_the_inner_product(self, dofs: Dofs) -> None:
        """So that the constants have a norm, and that it stays near a strong well's Hessian."""
        inside = self._loads[0]
        if not (diffusion := inside.range(self._diffusion)) or diffusion[0] <= 0:
            raise InputError("equation.diffusion must be finite and positive on the whole mesh")
        if not (potential := inside.range(inside.potential)):
            raise InputError("equation.potential is infinite or undefined somewhere on the mesh")
        growth = inside.growth()
        held = dofs.comm.allreduce(len(dofs.held))
        lowest_wave = diffusion[0] * (np.pi / dofs.diameter) ** 2
        if not held and self.varying is not None:
            # On a branch, whatever else gives the constants a norm may pass through zero.
            inside.shift = max(inside.shift, growth, lowest_wave)
        elif not (held or any(load.shift for load in self._loads)) and potential[1] <= 0:
            inside.shift = max(growth, lowest_wave)
        elif growth and growth > 2 * diffusion[1] * _polya_bound(dofs):
            inside.shift += growth

    def _use_panels(self, panels: int) -> None:
        for kernel in self._kernels:
            kernel.use_panels(panels)

    def _stiffness(self, u: Expr, v: Expr, symbols: Symbols) -> ufl.Form:
        flux = to_ufl(self._diffusion, symbols) * ufl.grad(u)
        return ufl.inner(flux, ufl.grad(v)) * self._stiffness_dx

    def _stiffness_degree(self, dofs: Dofs, chosen: int) -> int:
        """Too low a degree would leave the matrix singular, and too high a one wastes time."""
        cell = dofs.space.mesh.basix_cell()
        tensor = cell in (basix.CellType.quadrilateral, basix.CellType.hexahedron)
        least = 2 * dofs.degree - (0 if tensor else 2)
        exact = dofs.quadrature(chosen).affine and not self._diffusion.names & COORDINATES
        return least if exact else max(least, chosen)


def _if_defined(value: float, error: float, size: float) -> float:
    """An integral of F, or NaN if F overflows or f has a pole on the way from 0."""
    return float(value) if math.isfinite(value) and error <= DIVERGENT * size else math.nan


def _polya_bound(dofs: Dofs) -> float:
    """(π perimeter / 2 area)², above the Laplacian's first eigenvalue on a convex domain."""
    mesh = dofs.space.mesh
    boundary, volume = (
        dofs.comm.allreduce(sum((rule.jacobians * rule.weights).sum() for rule in rules))
        for rules in (rules_on(mesh, exterior_facets(mesh), 1), [dofs.quadrature(1)])
    )
    return float(np.pi / 2 * boundary / volume) ** 2
