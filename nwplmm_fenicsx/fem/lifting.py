"""Dirichlet values: a vector w stands for the function w + `lift`, which has them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from nwplmm_fenicsx.fem.assembly import action_of, assembled
from nwplmm_fenicsx.fem.dofs import Dofs
from nwplmm_fenicsx.fem.linear_solvers import RieszSolver, SolverChoice
from nwplmm_fenicsx.minimax.protocol import Array

LIFT_ACCURACY = 1e-11  # so that it has the problem's symmetries as exactly as the matrix does


class LiftedSpace(ABC):
    """Every method is collective."""

    varying: fem.Constant | None = None
    """The parameter that a trace varies."""

    def __init__(
        self, dofs: Dofs, product: ufl.Form, bcs: Sequence[fem.DirichletBC], given: Array | None
    ) -> None:
        self.dofs, self.comm, self.bcs, self._product = dofs, dofs.comm, list(bcs), product
        self._give(given)
        self.lifter: LiftedSpace | None = None
        """Another on the same space, whose norm is to define the `lift`. Set it before any use."""

    @abstractmethod
    def riesz(self, functional: PETSc.Vec, accuracy: float) -> PETSc.Vec: ...

    def _give(self, given: Array | None) -> None:
        self.given = given if given is not None and self.comm.allreduce(int(given.any())) else None

    @abstractmethod
    def _given_values(self) -> Array | None: ...

    def _read_the_values_again(self) -> None:
        before = self.given
        self._give(self._given_values())
        if not self.comm.allreduce(np.array_equal(before, self.given), MPI.LAND):  # type: ignore[arg-type]
            for stale in ("lift", "offset", "has_jumps"):
                vars(self).pop(stale, None)

    @cached_property
    def lift(self) -> Array | None:
        """The local array of least norm that has the Dirichlet values; None if those are 0."""
        if self.given is None:
            return None
        return (self.lifter or self).least_with(self.given)

    def least_with(self, given: Array) -> Array:
        dofs, constant = self.dofs, self.dofs.zeros()
        if self.varying is not None:  # a constant that is added to u must not change a diagram
            for component, value in zip(dofs.components, self.constants_in(given), strict=True):
                constant[component.positions] = value
            given = given + dofs.local(dofs.vector(constant))
        load = dofs.summed(self._times_product(given - constant))
        return given - dofs.local(self.riesz(load, LIFT_ACCURACY))

    def constants_in(self, values: Array) -> tuple[float, ...]:
        """Each component's mean on its Dirichlet boundary, or without one, over all its nodes."""
        dofs, sums = self.dofs, []
        for component in dofs.components:
            own = np.arange(len(values))[component.positions]
            own = own[own < dofs.owned]
            for nodes in (np.intersect1d(own, dofs.held), own):
                sums.append([values[nodes].sum(), len(nodes)])
        held, everywhere = self.comm.allreduce(np.array(sums)).reshape(-1, 2, 2).swapaxes(0, 1)
        return tuple(np.divide(*np.where(held[:, 1:], held, everywhere).T).tolist())

    @cached_property
    def _times_product(self) -> Callable[[Array], Array]:
        return action_of(self._product, self.dofs)

    def harmonic(self) -> PETSc.Vec:
        """The function of least gradient that has the Dirichlet values, which must not all be 0."""
        assert self.given is not None
        trial, test = ufl.TrialFunction(self.dofs.space), ufl.TestFunction(self.dofs.space)
        # The mass is for components that have no Dirichlet values.
        mass = fem.Constant(self.dofs.space.mesh, 1e-3 / self.dofs.diameter**2)
        form = (ufl.inner(ufl.grad(trial), ufl.grad(test)) + mass * ufl.inner(trial, test)) * ufl.dx
        solver = RieszSolver(
            assembled(form, self.dofs, self.bcs), self.dofs, SolverChoice({}), lambda: None
        )
        inside = solver.solve(self.dofs.summed(action_of(form, self.dofs)(self.given)), 1e-4)
        return self.vector(self.given - self.dofs.local(inside))

    @cached_property
    def offset(self) -> float:
        """The norm of a plain bump of the lift's height. The lift's own is 0 if it is constant."""
        if self.given is None:
            return 0.0
        source = self.dofs.weighted(self.dofs.vector(self.dofs.zeros() + 1))
        bump, height = self.riesz(source, 1e-3), np.abs(self.given).max(initial=0)
        size = np.sqrt(bump.dot(source)) / bump.norm(PETSc.NormType.INFINITY)
        return float(size * self.comm.allreduce(height, MPI.MAX))

    def values(self, u: PETSc.Vec) -> Array:
        """The local array of the function that a vector stands for. The next call may reuse it."""
        return self.dofs.local(u) if (lift := self.lift) is None else lift + self.dofs.local(u)

    def function(self, u: PETSc.Vec, name: str = "u") -> fem.Function:
        function = fem.Function(self.dofs.space, name=name)
        function.x.array[:] = self.values(u)
        return function

    def vector(self, values: Array) -> PETSc.Vec:
        """The converse of `values`."""
        return self.dofs.vector(values if self.lift is None else values - self.lift)

    def has_its_values(self, u: fem.Function) -> bool:
        """Whether a function on the space has the Dirichlet values."""
        given, held = self.dofs.zeros() if self.given is None else self.given, self.dofs.held
        ends = np.array([abs(each[held]).max(initial=0) for each in (u.x.array - given, given)])
        self.comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
        return bool(ends[0] <= 1e-9 * ends[1])

    def bounds(self, u: PETSc.Vec) -> tuple[float, float]:
        """The least and the largest of those values."""
        values = self.values(u)
        ends = np.array([-values.min(initial=np.inf), values.max(initial=-np.inf)])
        self.comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
        return float(0 - ends[0]), float(ends[1])

    def origin(self, u: PETSc.Vec) -> float:
        """The function's value nearest to 0: the constant that a user has added to it, if any."""
        return float(np.clip(0.0, *self.bounds(u)))

    def dirichlet_values(self, dofs: Dofs) -> Array | None:
        """Those in a richer space on the mesh, as a local array, if they are known any better."""
        return None

    @cached_property
    def has_jumps(self) -> bool:
        """Whether the Dirichlet values do, so that the continuous problem has no finite energy."""
        return False
