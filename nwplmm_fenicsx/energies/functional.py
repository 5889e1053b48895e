"""A discrete energy E(u) = u·Qu / 2 - Σ terms on a finite element space, with its derivatives.

Q is the matrix of the quadratic part, and `terms.py` describes the terms. The subclasses in
`equations/` and `forms/` bring a problem into this shape, and choose its inner product. A vector
argument `u` is zero on the Dirichlet boundary, and stands for the function baseline + lift + u
(see `lifting.py`). In continuation, a functional belongs to one value of the parameter for as long
as it lives, and `at` gives the functional for another value.
"""

import copy
import math
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple, Self

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from nwplmm_fenicsx.energies.coefficients import Parameters
from nwplmm_fenicsx.energies.compiled_forms import BilinearForm, CompiledForm
from nwplmm_fenicsx.energies.invariance import THRESHOLDS
from nwplmm_fenicsx.energies.lifting import LiftedSpace, Lifting
from nwplmm_fenicsx.energies.principal_part import PrincipalPart
from nwplmm_fenicsx.energies.terms import Action, LiftedTerm, LinearTerm, Term
from nwplmm_fenicsx.linear_algebra.linear_solvers import RieszSolver
from nwplmm_fenicsx.minimax.iterate import Evaluator
from nwplmm_fenicsx.minimax.protocol import Array, Basis, Expansion
from nwplmm_fenicsx.minimax.rays import ray_maximum
from nwplmm_fenicsx.minimax.subspace import Subspace, dots, norm
from nwplmm_fenicsx.petsc_support import Operator
from nwplmm_fenicsx.spaces.dofs import Dofs
from nwplmm_fenicsx.spaces.isometry import Isometry
from nwplmm_fenicsx.timing import phase


class Forms(NamedTuple):
    """An energy as UFL forms, for work on other spaces."""

    u: fem.Function
    """The work function that the forms are written in. Set its values before each assembly."""
    energy: ufl.Form
    derivative: ufl.Form
    inner_product: ufl.Form
    measures: Mapping[str, ufl.Form]


class CoarseLevel(NamedTuple):
    """The same energy on a space with a fraction of the unknowns."""

    functional: "FiniteElementFunctional"
    prolongation: PETSc.Mat

    def prolong(self, u: PETSc.Vec) -> PETSc.Vec:
        """Prolong a coarse vector to the finer space."""
        self.prolongation.mult(u, result := self.prolongation.createVecLeft())
        return result

    def restrict(self, dual: PETSc.Vec) -> PETSc.Vec:
        """Restrict a dual vector, such as a residual, from the finer space to the coarse one."""
        self.prolongation.multTranspose(dual, result := self.prolongation.createVecRight())
        return result


class _Hessian(PETSc.Mat):
    """A matrix-free Hessian. This Python object keeps its functional alive.

    The PETSc object must not do so: PETSc loses track of objects that are dropped while it frees
    a matrix.
    """

    functional: "FiniteElementFunctional"


class FiniteElementFunctional(LiftedSpace, ABC):
    """The `Functional` of `minimax/protocol.py` on a DOLFINx space. All methods are collective."""

    resolution = 1e-12
    """Energies that differ by less than this fraction cannot be told apart from rounding errors."""
    parameters: Parameters = MappingProxyType({})
    """The user's named numbers, which the formulas of seeds may use too."""
    positive_only = False
    """Whether an equation's nonlinearity f is undefined for u < 0, and is taken as 0 there."""
    baseline_energy = 0.0
    """The energy of the baseline. `expand` leaves it out, since it would swamp all changes."""
    principal: PrincipalPart | None = None
    """The Hessian's second-order part, or None if the inner product has that same part."""
    shift_fitter: "Callable[..., FiniteElementFunctional] | None" = None
    """The `ShiftFitter` behind `with_fitted_shift`, if the shift may be too large."""
    generic: "FiniteElementFunctional | None" = None
    """In continuation, the functional at a value where the problem has no extra symmetry."""

    def __init__(
        self, lifting: Lifting, quadratic_form: BilinearForm, constant: fem.Constant | None
    ) -> None:
        """Start with Q equal to the inner product's matrix, and with no terms.

        `constant` is the private work constant that stands for the parameter in compiled forms.
        """
        super().__init__(lifting)
        self.parameter = None if constant is None else float(constant.value)
        """The value of the continuation parameter, or None outside continuation."""
        self.gram = self.inner_product.matrix
        """The Gram matrix of the inner product."""
        self.bcs = self.inner_product.bcs
        """The conditions `bcs` only tell which unknowns are fixed. See `boundary_values`."""
        self.quadratic, self._quadratic_form = self.gram, quadratic_form
        self.terms: Sequence[Term] = []
        self._constant, self._work = constant, self.dofs.zeros()
        self._coarser: CoarseLevel | None = None
        self._has_measures, self._compiled_measures = False, dict[str, CompiledForm]()

    def at(self, parameter: float) -> Self:
        """Return the same energy for another value of the parameter. This one stays unchanged.

        The two share the inner product, its solver and all compiled code, so this is cheap.
        """
        assert self.parameter is not None
        other: Self = self._copy()
        other.parameter = parameter = float(parameter)
        other.terms = [term.at(parameter) for term in self.terms]
        if self._quadratic_form.has_parameter:
            other.quadratic = self._quadratic_form.matrix(parameter)
        other._take_parameter(parameter)
        if coarser := self._coarser:
            other._coarser = coarser._replace(functional=coarser.functional.at(parameter))
        return other

    def _copy(self) -> Self:
        """Return a shallow copy without any cached property, so that none can be out of date."""
        other = copy.copy(self)
        for name in vars(self):
            if isinstance(getattr(type(self), name, None), cached_property):
                delattr(other, name)
        return other

    @abstractmethod
    def _take_parameter(self, parameter: float) -> None:
        """In a new copy, replace each attribute of the subclass that depends on the parameter."""

    @property
    def coarser(self) -> CoarseLevel | None:
        """The next coarser level, if there is one. Multigrid uses it too."""
        return self._coarser

    @coarser.setter
    def coarser(self, level: CoarseLevel | None) -> None:
        self._coarser = level
        self.inner_product.coarser = level and (level.functional.inner_product, level.prolongation)

    def coarse_levels(self) -> list[CoarseLevel]:
        """Return all coarser levels, the finest one first."""
        return [self.coarser, *self.coarser.functional.coarse_levels()] if self.coarser else []

    def use_options(self, options: Mapping[str, Any], *, inexact: bool = False) -> RieszSolver:
        """Set up the solver with PETSc options. With `inexact`, most solves need few digits."""
        self.inner_product.choose_solver(options, inexact=inexact)
        return self.solver

    @property
    def solver(self) -> RieszSolver:
        """The solver for the inner product's matrix."""
        return self.inner_product.solver

    def dual(self, u: PETSc.Vec) -> PETSc.Vec:
        """Return the dual vector (u, ·), which is the Gram matrix times u."""
        self.gram.mult(u, result := u.duplicate())
        return result

    def riesz(self, dual: PETSc.Vec, accuracy: float) -> PETSc.Vec:
        """Return the Riesz representative of a dual vector. This is the inverse of `dual`."""
        return self.solver.solve(dual, accuracy)

    def size(self, u: PETSc.Vec) -> float:
        """Return the size that tolerances are relative to: hypot(‖u‖, `offset`)."""
        return math.hypot(norm(self, u), self.offset)

    def residual(self, derivative: PETSc.Vec) -> float:
        """Return the maximum norm of the equation's pointwise residual, given E′(u)."""
        return self.dofs.max_abs(derivative.array_r / self.dofs.lumped_mass)

    @cached_property
    def _lifted_terms(self) -> Sequence[Term | LiftedTerm]:
        """The terms as functions of the vector alone, with the lift built into them."""
        if (lift := self.lift) is None:
            return self.terms
        load = self._quadratic_form.apply(lift, self.parameter)
        lifted = [LiftedTerm(term, lift) for term in self.terms]
        return [*lifted, LinearTerm(-float(load @ lift) / 2, -load)]

    def sample(self, u: PETSc.Vec) -> tuple[Any, ...]:
        """Precompute what `expand` needs of a basis vector: each term's data, and perhaps Qu."""
        terms = self._lifted_terms  # computing the lift would overwrite the local array
        local = self.dofs.local(u)
        times_q = None if self.quadratic is self.gram else self.quadratic @ u
        return (*(term.sample(local) for term in terms), times_q)

    def expand(self, basis: Basis, coefficients: Array) -> Expansion:
        """Return the value, gradient and Hessian of E in the coefficients of a few vectors."""
        count, gram = len(coefficients), self._projected_quadratic(basis)
        sums, by_term = np.zeros(1 + count + count**2), zip(*basis.samples, strict=True)
        for term, samples in zip(self._lifted_terms, by_term, strict=False):
            sums += term.expand(samples, coefficients)
        if self.comm.size > 1:
            with phase("reductions"):
                self.comm.Allreduce(MPI.IN_PLACE, sums)
        linear = gram @ coefficients
        return Expansion(
            float(coefficients @ linear / 2 - sums[0]),
            linear - sums[1 : 1 + count],
            gram - sums[1 + count :].reshape(count, count),
        )

    def _projected_quadratic(self, basis: Basis) -> Array:
        if self.quadratic is self.gram:
            return basis.gram
        if basis not in (known := self._projections):
            known[basis] = np.array([dots(each[-1], basis.vectors) for each in basis.samples])
        return known[basis]

    @cached_property
    def _projections(self) -> weakref.WeakKeyDictionary[Basis, Array]:
        return weakref.WeakKeyDictionary()

    def energy(self, u: PETSc.Vec) -> float:
        """Return E(u) as it is reported, which includes the energy of the baseline."""
        return Subspace(self).extended(u).expand(np.ones(1)).energy + self.baseline_energy

    def primitive_error(self, u: PETSc.Vec) -> float:
        """Bound the error of `energy` where the primitive F of f is computed numerically."""
        return 0.0

    def derivative(self, u: PETSc.Vec) -> PETSc.Vec:
        """Return E′(u) as a dual vector."""
        actions = [term.add_derivative for term in self._lifted_terms]
        self.apply_operator(actions, u, result := u.duplicate())
        return result

    def hessian(self, u: PETSc.Vec) -> PETSc.Mat:
        """Return E″(u) as a matrix-free operator, with the identity on the fixed unknowns."""
        terms, at = self._lifted_terms, self.dofs.local(u).copy()
        actions, proxy = [term.linearized(at) for term in terms], weakref.proxy(self)
        operator = Operator(lambda x, result: proxy.apply_operator(actions, x, result))
        matrix = _Hessian()
        matrix.functional = self
        matrix.createPython(self.gram.getSizes(), operator, self.comm)
        matrix.setUp()
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return matrix

    def apply_operator(self, actions: Sequence[Action], x: PETSc.Vec, result: PETSc.Vec) -> None:
        """Set `result` to Q x minus the sum of the actions on x."""
        self.quadratic.mult(x, result)
        local = self.dofs.local(x)
        self._work.fill(0.0)
        for action in actions:
            action(self._work, local)
        self.dofs.subtract(self._work, result)

    def forms(self) -> Forms:
        """Return the energy as UFL forms. Their constants keep this functional's values."""
        if self.parameter is None:
            return self._forms_with(None)
        return self._forms_with(fem.Constant(self.dofs.space.mesh, np.float64(self.parameter)))

    @abstractmethod
    def _forms_with(self, constant: fem.Constant | None) -> Forms:
        """Return the UFL forms, with this constant standing for the parameter."""

    def measures(self, u: PETSc.Vec) -> dict[str, float]:
        """Evaluate the user's quantities of interest, such as ∫ u². They are no UFL measures."""
        compiled = self._compiled_measures  # all values of the parameter share this dictionary
        if self._has_measures and not compiled:
            forms = self._forms_with(self._constant)
            for name, form in forms.measures.items():
                compiled[name] = CompiledForm(form, self._constant, forms.u)
        values = self.values(u)
        sums = {name: form.scalar(self.parameter, values) for name, form in compiled.items()}
        return {name: float(self.comm.allreduce(each)) for name, each in sums.items()}

    def commutes_with(self, image: Callable[[PETSc.Vec], PETSc.Vec]) -> bool:
        """Tell whether a signed permutation of the unknowns is a symmetry of the energy."""

        def differ(a: PETSc.Vec, b: PETSc.Vec) -> bool:
            return bool((a - b).norm() > THRESHOLDS.vector_change * b.norm())

        if self.lift is not None and differ(image(lift := self.dofs.vector(self.lift)), lift):
            return False
        return not any(differ(self.derivative(image(u)), image(at_u)) for u, at_u in self._probes)

    @cached_property
    def _probes(self) -> list[tuple[PETSc.Vec, PETSc.Vec]]:
        """A large and a small multiple of a random vector, each with E′ there.

        The large one is at the energy's peak, if there is one, where the nonlinear terms matter.
        """
        noise = next(self.dofs.noise())
        size = ray_maximum(Evaluator(self, 0), noise) or THRESHOLDS.probe_ratio
        return [(u := noise * x, self.derivative(u)) for x in (size, size / THRESHOLDS.probe_ratio)]

    @abstractmethod
    def is_invariant_under(self, isometry: Isometry, sign: int) -> bool | None:
        """Tell whether u ↦ sign u ∘ isometry⁻¹ leaves the data unchanged; None if unclear.

        The isometry must map the domain onto itself.
        """

    @abstractmethod
    def data_changes(self, isometry: Isometry) -> Array:
        """Return this rank's samples of the relative change of the data under an isometry.

        The samples depend smoothly on the isometry wherever the data are smooth.
        """

    @abstractmethod
    def dirichlet_facets(self) -> list[NDArray[np.int32]] | None:
        """Return each component's Dirichlet facets, or None if single nodes are fixed too."""

    def dirichlet_values(self, dofs: Dofs) -> Array | None:
        """Return the Dirichlet values in an enriched space, if there are formulas for them."""
        return None

    @property
    def has_jumps(self) -> bool:
        """Whether the Dirichlet values jump, so that the exact solution has infinite energy."""
        return False

    def with_fitted_shift(self, u: PETSc.Vec) -> "FiniteElementFunctional":
        """Return the same energy with a smaller shift in its inner product, if u needs that."""
        return self.shift_fitter(self, u) if self.shift_fitter else self

    def with_norm_at(self, u: PETSc.Vec) -> "FiniteElementFunctional":
        """Fit the shift to u, or give a quasilinear energy its principal part at u as its norm."""
        return self.with_fitted_shift(u)
