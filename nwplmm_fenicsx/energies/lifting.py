"""Dirichlet values: a vector w stands for the function w + `lift`, which has them.

Where u holds a large constant, all vectors, local arrays and forms leave out that `baseline`.
Only a `fem.Function` of a solution, and the `given` Dirichlet values, include it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from nwplmm_fenicsx.linear_algebra.assembly import action_of, assembled
from nwplmm_fenicsx.linear_algebra.linear_solvers import RieszSolver, SolverChoice
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.dofs import Dofs

LIFT_ACCURACY = 1e-11  # so that it has the problem's symmetries as exactly as the matrix does


class Baseline(NamedTuple):
    """A constant that has been taken out of u."""

    values: tuple[float, ...]
    """One for each component."""
    height: float
    """A typical change of u about it."""

    @property
    def value(self) -> float:
        """That of a single unknown, or the largest one of a system; 0 if there is none."""
        return max(self.values, key=abs, default=0.0)


NO_BASELINE = Baseline((), 0.0)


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
        self._baseline = NO_BASELINE

    @property
    def baseline(self) -> Baseline:
        """Set it before any use, if the energy is written in u less a constant."""
        return self.lifter.baseline if self.lifter else self._baseline

    @baseline.setter
    def baseline(self, baseline: Baseline) -> None:
        self._baseline = baseline

    @abstractmethod
    def riesz(self, functional: PETSc.Vec, accuracy: float) -> PETSc.Vec: ...

    def _give(self, given: Array | None) -> None:
        self.boundary_values = (
            given if given is not None and self.comm.allreduce(int(given.any())) else None
        )

    @abstractmethod
    def _given_values(self) -> Array | None: ...

    def _read_the_values_again(self) -> None:
        before = self.boundary_values
        self._give(self._given_values())
        if not self.comm.allreduce(np.array_equal(before, self.boundary_values), MPI.LAND):  # type: ignore[arg-type]
            for stale in ("excess", "lift", "offset", "has_jumps"):
                vars(self).pop(stale, None)

    @cached_property
    def _baseline_values(self) -> Array | float:
        if not self.baseline.value:
            return 0.0
        values = self.dofs.zeros()
        for component, value in zip(self.dofs.components, self.baseline.values, strict=True):
            values[component.positions] = value
        return values

    def baseline_vector(self) -> PETSc.Vec:
        """The baseline at the free unknowns."""
        return self.dofs.vector(self.dofs.zeros() + self._baseline_values)

    @cached_property
    def excess(self) -> Array | None:
        """The local array of the Dirichlet values less the baseline; None if that is 0."""
        if self.boundary_values is None or not self.baseline.value:
            return self.boundary_values
        constant = self._baseline_values
        is_held = self.dofs.local(self.dofs.vector(self.dofs.zeros() + 1)) == 0
        excess = np.where(is_held, self.boundary_values - constant, 0.0)
        excess[np.abs(excess) <= 8 * np.spacing(np.abs(constant))] = 0.0  # a node's mean is rounded
        return excess if self.comm.allreduce(int(excess.any())) else None

    @cached_property
    def lift(self) -> Array | None:
        """The local array of least norm that has the Dirichlet values; None if those are 0."""
        if self.excess is None:
            return None
        return (self.lifter or self).least_with(self.excess)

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

    def harmonic_extension(self) -> PETSc.Vec:
        """The function of least gradient that has the Dirichlet values, which must not all be 0."""
        assert self.excess is not None
        trial, test = ufl.TrialFunction(self.dofs.space), ufl.TestFunction(self.dofs.space)
        # The mass is for components that have no Dirichlet values.
        mass = fem.Constant(self.dofs.space.mesh, 1e-3 / self.dofs.diameter**2)
        form = (ufl.inner(ufl.grad(trial), ufl.grad(test)) + mass * ufl.inner(trial, test)) * ufl.dx
        solver = RieszSolver(
            assembled(form, self.dofs, self.bcs), self.dofs, SolverChoice({}), lambda: None
        )
        inside = solver.solve(self.dofs.summed(action_of(form, self.dofs)(self.excess)), 1e-4)
        return self._without_the_lift(self.excess - self.dofs.local(inside))

    @cached_property
    def offset(self) -> float:
        """The norm of a plain bump of the lift's height, or of the one about the baseline.

        The lift's own norm is 0 if it is constant.
        """
        if not self._least_height:
            return 0.0
        source = self.dofs.weighted(self.dofs.vector(self.dofs.zeros() + 1))
        bump = self.riesz(source, 1e-3)
        size = np.sqrt(bump.dot(source)) / bump.norm(PETSc.NormType.INFINITY)
        return float(size * self._least_height)

    @property
    def _least_height(self) -> float:
        if self.excess is None:
            return self.baseline.height
        own = max(np.abs(self.excess).max(initial=0), self.baseline.height)
        return float(self.comm.allreduce(own, MPI.MAX))

    def relative_variation(self, u: PETSc.Vec) -> float:
        """How much the components change over the domain, as a share of the height in `size`."""
        values = self.values(u)
        parts = [values[each.positions] for each in self.dofs.components] or [values]
        ends = np.array([[-x.min(initial=np.inf), x.max(initial=-np.inf)] for x in parts])
        self.comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
        height = max(ends.max(), self._least_height)
        return min(float(ends.sum(axis=1).max() / height), 1.0) if height > 0 else 1.0

    def values(self, u: PETSc.Vec) -> Array:
        """The local array of the function that a vector stands for. The next call may reuse it."""
        return self.dofs.local(u) if (lift := self.lift) is None else lift + self.dofs.local(u)

    def function(self, u: PETSc.Vec, name: str = "u") -> fem.Function:
        function = fem.Function(self.dofs.space, name=name)
        function.x.array[:] = self.values(u) + self._baseline_values
        return function

    def vector(self, values: Array) -> PETSc.Vec:
        """The converse of `function`, from its local array."""
        return self._without_the_lift(values - self._baseline_values)

    def _without_the_lift(self, values: Array) -> PETSc.Vec:
        return self.dofs.vector(values if self.lift is None else values - self.lift)

    def has_boundary_values(self, u: fem.Function) -> bool:
        """Whether a function on the space has the Dirichlet values."""
        given, held = (
            self.dofs.zeros() if self.boundary_values is None else self.boundary_values,
            self.dofs.held,
        )
        ends = np.array([abs(each[held]).max(initial=0) for each in (u.x.array - given, given)])
        self.comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
        return bool(ends[0] <= 1e-9 * ends[1])

    def bounds(self, u: PETSc.Vec, *, with_baseline: bool = False) -> tuple[float, float]:
        """The least and the largest of the `values`."""
        values = self.values(u) + self._baseline_values if with_baseline else self.values(u)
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
