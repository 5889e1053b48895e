"""What all finite element energies share: the space, its inner product and the solvers."""

import itertools
import math
import weakref
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from nwplmm_fenicsx.energies.coefficients import Parameters
from nwplmm_fenicsx.energies.lifting import LiftedSpace
from nwplmm_fenicsx.energies.principal_part import PrincipalPart
from nwplmm_fenicsx.energies.terms import Action, LiftedTerm, LinearTerm, Term
from nwplmm_fenicsx.errors import Error, InputError
from nwplmm_fenicsx.linear_algebra.assembly import action_of, assembled, assembler
from nwplmm_fenicsx.linear_algebra.linear_solvers import CoarseSolver, RieszSolver, SolverChoice
from nwplmm_fenicsx.minimax.iterate import Evaluator
from nwplmm_fenicsx.minimax.protocol import Array, Basis, Expansion
from nwplmm_fenicsx.minimax.rays import ray_maximum
from nwplmm_fenicsx.minimax.subspace import Subspace, dots, norm
from nwplmm_fenicsx.petsc_support import Operator
from nwplmm_fenicsx.spaces.compilation import compile_form
from nwplmm_fenicsx.spaces.components import Component
from nwplmm_fenicsx.spaces.dofs import Dofs
from nwplmm_fenicsx.spaces.isometry import Isometry
from nwplmm_fenicsx.timing import phase

# The relative change of an equation's data under a symmetry, through rounding alone.
UNCHANGED = 5e-8
# An inner product does not fit a Hessian that is below this share of it on all smooth waves.
# Another one is taken if it raises that share by the second factor.
MISFIT, BETTER = 0.05, 4.0

type Centre = tuple[float, ...]
"""A constant for each component, at which the inner product resembles the Hessian; () is 0."""


class Forms(NamedTuple):
    """An energy in UFL, for work on other spaces."""

    u: fem.Function
    """The function that the forms are written in. Whoever assembles them sets it first."""
    energy: ufl.Form
    derivative: ufl.Form
    inner_product: ufl.Form
    measures: Mapping[str, ufl.Form]


class CoarseLevel(NamedTuple):
    """The same energy on a space with a fraction of the unknowns."""

    functional: "FiniteElementFunctional"
    prolongation: PETSc.Mat

    def up(self, u: PETSc.Vec) -> PETSc.Vec:
        """A coarse function in the finer space."""
        result = self.prolongation.createVecLeft()
        self.prolongation.mult(u, result)
        return result

    def down(self, dual: PETSc.Vec) -> PETSc.Vec:
        """A functional of the finer space, restricted to the coarse one."""
        result = self.prolongation.createVecRight()
        self.prolongation.multTranspose(dual, result)
        return result


class FiniteElementFunctional(LiftedSpace):
    """The method's `Functional` on a DOLFINx space. Every method is collective."""

    resolution = 1e-12
    parameters: Parameters = MappingProxyType({})
    """The named numbers that seeds may use."""
    positive_only = False
    """Whether the energy is undefined for u < 0, and has been continued there."""
    coarser: CoarseLevel | None = None
    principal: PrincipalPart | None = None
    """Set unless the inner product is known to have the Hessian's own terms in the gradient."""
    centred_at: "Callable[[Centre], FiniteElementFunctional] | None" = None
    """Makes the same energy with another inner product, if its own may have a large shift."""
    baseline_energy = 0.0
    """The constant term of the `energy` that `expand` leaves out, lest it swamp all changes."""

    def __init__(
        self,
        dofs: Dofs,
        inner_product: ufl.Form,
        bcs: Sequence[fem.DirichletBC],
        given: Array | None,
    ) -> None:
        """`given` is a local array of the Dirichlet values, unless those are 0."""
        if dofs.free == 0:
            raise InputError(
                "the mesh has no node off the Dirichlet boundary, so 0 is the only function "
                "on it. Refine the mesh or raise the degree."
            )
        super().__init__(dofs, inner_product, bcs, given)
        self.matrix = assembled(inner_product, dofs, self.bcs)
        self.quadratic, self.quadratic_form = self.matrix, inner_product
        """Q, with which E(u) is u·Qu / 2 less the `terms`."""
        self.terms: list[Term] = []
        self._shares = dofs.zeros()
        self._grams: WeakKeyDictionary[Basis, Array] = WeakKeyDictionary()
        if not np.isfinite(self.matrix.norm(PETSc.NormType.INFINITY)):
            raise InputError("the inner product is infinite or undefined somewhere on the mesh")
        self.matrix.setOption(PETSc.Mat.Option.SPD, True)
        self.solver_choice = SolverChoice({})
        self._solver: RieszSolver | None = None
        self._tuned: float | None = None
        self._fitted: tuple[Centre, FiniteElementFunctional | None] = (), None

    def set_parameter(self, value: float) -> None:
        """Set the `varying` parameter. The inner product stays, and nothing is compiled."""
        assert self.varying is not None
        if self.coarser:
            self.coarser.functional.set_parameter(value)
        if self._tuned == value:
            self.varying.value = value  # other functionals may share it
            return
        self.varying.value = self._tuned = value
        if self._reassemble:
            self.quadratic = self._reassemble()
        self._refresh()
        self._read_the_values_again()
        for stale in ("lifted_terms", "witnesses"):
            vars(self).pop(stale, None)

    @cached_property
    def _reassemble(self) -> Callable[[], PETSc.Mat] | None:
        form = self.quadratic_form
        return assembler(form, self.dofs, self.bcs) if self.varying in form.constants() else None

    def _refresh(self) -> None:
        for term in self.terms:
            term.refresh()

    def use_options(self, options: Mapping[str, Any], *, rough: bool = False) -> RieszSolver:
        """Set up the linear solver, unless it is so already. `rough` says that most solves are."""
        for each in (self, *(step.functional for step in self.coarse_levels())):
            each.solver_choice = SolverChoice(dict(options), rough and each.coarser is not None)
        return self.solver

    @property
    def solver(self) -> RieszSolver:
        if self._solver is None or self._solver.choice != self.solver_choice:
            self._solver = RieszSolver(self.matrix, self.dofs, self.solver_choice, self._below)
        return self._solver

    def _below(self) -> CoarseSolver | None:
        try:
            return self.coarser and CoarseSolver(
                self.coarser.functional.solver, self.coarser.prolongation
            )
        except InputError:  # the coarse mesh misses what makes the inner product definite
            return None

    def coarse_levels(self) -> list[CoarseLevel]:
        """To each coarser level in turn."""
        return [self.coarser, *self.coarser.functional.coarse_levels()] if self.coarser else []

    @cached_property
    def _times_quadratic(self) -> Callable[[Array], Array]:
        return action_of(self.quadratic_form, self.dofs)

    @cached_property
    def lifted_terms(self) -> list[Term]:
        if (lift := self.lift) is None:
            return self.terms
        shares = self._times_quadratic(lift)
        lifted = [LiftedTerm(term, lift) for term in self.terms]
        return [*lifted, LinearTerm(lambda: (-float(shares @ lift) / 2, -shares))]

    def size(self, u: PETSc.Vec) -> float:
        """What tolerances are relative to: the vector's norm, with that of the lift."""
        return math.hypot(norm(self, u), self.offset)

    def variation(self, u: PETSc.Vec) -> PETSc.Vec:
        """The function that u stands for, less the constant in it, at the free unknowns."""
        return self.dofs.vector(self.values(u) - self.origin(u))

    def measures(self, u: PETSc.Vec) -> dict[str, float]:
        if not self.has_measures:
            return {}
        function, forms = self._measures
        function.x.array[:] = self.values(u)
        sums = {name: fem.assemble_scalar(form) if form else 0.0 for name, form in forms.items()}
        return {name: float(self.comm.allreduce(each)) for name, each in sums.items()}

    @cached_property
    def _measures(self) -> tuple[fem.Function, dict[str, fem.Form | None]]:
        forms = self.forms()
        with phase("compilation"):
            return forms.u, {
                name: compile_form(form, self.comm) if form.integrals() else None
                for name, form in forms.measures.items()
            }

    def dual(self, u: PETSc.Vec) -> PETSc.Vec:
        result = u.duplicate()
        self.matrix.mult(u, result)
        return result

    def riesz(self, functional: PETSc.Vec, accuracy: float) -> PETSc.Vec:
        return self.solver.solve(functional, accuracy)

    def residual(self, derivative: PETSc.Vec) -> float:
        pointwise = np.abs(derivative.array_r) / self.dofs.lumped_mass
        return float(self.comm.allreduce(pointwise.max(initial=0.0), op=MPI.MAX))

    def sample(self, u: PETSc.Vec) -> tuple[Any, ...]:
        """That of each term, and then Qu unless it is the dual."""
        terms = self.lifted_terms
        local = self.dofs.local(u)
        times_q = None if self.quadratic is self.matrix else self.quadratic @ u
        return (*(term.sample(local) for term in terms), times_q)

    def expand(self, basis: Basis, coefficients: Array) -> Expansion:
        count, gram = len(coefficients), self._gram(basis)
        sums = np.zeros(1 + count + count**2)
        for term, samples in zip(self.lifted_terms, zip(*basis.samples, strict=True), strict=False):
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

    def _gram(self, basis: Basis) -> Array:
        """Q on a subspace."""
        if self.quadratic is self.matrix:
            return basis.gram
        if basis not in self._grams:
            self._grams[basis] = np.array([dots(each[-1], basis.vectors) for each in basis.samples])
        return self._grams[basis]

    def derivative(self, u: PETSc.Vec) -> PETSc.Vec:
        self.less_loads([term.add_load for term in self.lifted_terms], u, result := u.duplicate())
        return result

    def hessian(self, u: PETSc.Vec) -> PETSc.Mat:
        """E″(u), with the identity on fixed unknowns."""
        terms, at = self.lifted_terms, self.dofs.local(u).copy()
        # PETSc loses track of objects that are dropped while it frees this matrix, so the
        # matrix must not be what keeps any alive.
        loads, me = [term.linearized(at) for term in terms], weakref.proxy(self)
        action = Operator(lambda x, result: me.less_loads(loads, x, result))
        matrix = PETSc.Mat().createPython(self.matrix.getSizes(), action, self.comm)
        matrix.setUp()
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return matrix

    def less_loads(self, loads: Sequence[Action], x: PETSc.Vec, result: PETSc.Vec) -> None:
        """Set the result to Q x, less what the loads make of x."""
        self.quadratic.mult(x, result)
        local, shares = self.dofs.local(x), self._shares
        shares.fill(0.0)
        for add_load in loads:
            add_load(shares, local)
        self.dofs.subtract(shares, result)

    def energy(self, u: PETSc.Vec) -> float:
        """E(u) as it is reported."""
        return Subspace(self).extended(u).expand(np.ones(1)).energy + self.baseline_energy

    def primitive_error(self, u: PETSc.Vec) -> float:
        """A bound on the distance of `energy` from the one with the exact primitive of f."""
        return 0.0

    def commutes_with(self, image: Callable[[PETSc.Vec], PETSc.Vec]) -> bool:
        """Whether a signed permutation of the unknowns is a symmetry of the energy."""
        if self.lift is not None:
            inside = self.dofs.vector(self.lift)
            if (image(inside) - inside).norm() > 1e-8 * inside.norm():
                return False
        return not any(
            (self.derivative(image(u)) - image(derivative)).norm() > 1e-8 * derivative.norm()
            for u, derivative in self.witnesses
        )

    @cached_property
    def witnesses(self) -> list[tuple[PETSc.Vec, PETSc.Vec]]:
        """Noise and its derivative, at sizes where the linear and the nonlinear terms both show."""
        noise = next(self.dofs.noise())
        size = ray_maximum(Evaluator(self, 0), noise) or 30.0
        return [(u, self.derivative(u)) for u in (noise * size, noise * (size / 30))]

    @abstractmethod
    def is_invariant_under(self, move: Isometry, sign: int) -> bool | None:
        """Whether the problem's data are unchanged by u ↦ sign u ∘ move⁻¹; None if it cannot tell.

        The move has to map the domain onto itself.
        """

    @abstractmethod
    def data_changes(self, move: Isometry) -> Array:
        """This rank's samples of how the data change, relatively, under such a map.

        They are smooth in the map where the data are.
        """

    @property
    @abstractmethod
    def has_measures(self) -> bool: ...

    @abstractmethod
    def forms(self) -> Forms: ...

    @abstractmethod
    def dirichlet_facets(self) -> list[NDArray[np.int32]] | None:
        """For each component, this rank's facets on which it is given; None if there are more."""

    def normed_at(self, u: PETSc.Vec) -> "FiniteElementFunctional":
        """The same energy, with an inner product that is like E″(u) on short waves."""
        return self.fitted_to(u)

    def fitted_to(self, u: PETSc.Vec) -> "FiniteElementFunctional":
        """The same energy with a smaller shift in its inner product, if that is far too large at u.

        The shift suits E″(0), which says nothing about a function that stays away from 0.
        """
        if self.centred_at is None or self.varying is not None:
            return self
        parts = self._away_from_zero(u)
        if not parts or not (share := _share_of_the_hessian(self, u, parts)) < MISFIT:
            return self
        if (centre := self.constants_in(self.values(u))) != self._fitted[0]:
            try:
                other = self.centred_at(centre)
                # With a cycle of references, the ranks would free it at different times.
                other.lifter, other.centred_at = self.lifter or weakref.proxy(self), None
                other.use_options(self.solver_choice.options)
                fits = _share_of_the_hessian(other, u, parts) > BETTER * share
            except Error:  # E″ is undefined at that constant
                fits = False
            self._fitted = centre, other if fits else None
        return self._fitted[1] or self

    def _away_from_zero(self, u: PETSc.Vec) -> list[Component]:
        """The components that have one sign throughout."""
        values = self.values(u)
        parts = [values[each.positions] for each in self.dofs.components]
        signs = np.array([[(x > 0).all(), (x < 0).all()] for x in parts], int)
        self.comm.Allreduce(MPI.IN_PLACE, signs, MPI.MIN)
        return [each for each, row in zip(self.dofs.components, signs, strict=True) if row.any()]


def _share_of_the_hessian(
    functional: FiniteElementFunctional, u: PETSc.Vec, components: Sequence[Component]
) -> float:
    """The ratio of E″(u) to the inner product on smooth waves, in the component that has least."""
    dofs, hessian, shares = functional.dofs, functional.hessian(u), []
    for component in components:
        (inside := dofs.zeros())[component.positions] = 1.0
        mask, sources = dofs.vector(inside), itertools.islice(dofs.waves(), 3)
        waves = (mask * functional.solver.precondition(mask * each) for each in sources)
        shares.append(
            max(abs(x.dot(hessian @ x)) / (x.dot(functional.dual(x)) or 1) for x in waves)
        )
    return float(min(shares))
