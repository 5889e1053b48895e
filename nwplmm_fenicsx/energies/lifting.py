"""Inhomogeneous Dirichlet conditions, imposed by a lifting.

The lift is a fixed function that has the Dirichlet values. The unknown vector w is zero on the
Dirichlet boundary, and stands for the function u = baseline + lift + w. The baseline is a large
constant in u, if there is one (see `baseline.py`). Vectors, local arrays and forms all leave the
baseline out. Only a `fem.Function` of a solution and the `boundary_values` include it.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from nwplmm_fenicsx.energies.baseline import Baseline
from nwplmm_fenicsx.energies.inner_product import InnerProduct
from nwplmm_fenicsx.energies.ranges import Range, global_range, max_abs
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.dofs import Dofs


@dataclass(frozen=True)
class LiftingThresholds:
    """The accuracies with which Dirichlet values are compared and extended into the domain."""

    lift_accuracy: float = 1e-11
    """The solve for the lift is nearly exact, so that the lift has the symmetries of the matrix."""
    harmonic_accuracy: float = 1e-4
    """The solve for the harmonic extension is rough, since it only gives a starting point."""
    harmonic_mass: float = 1e-3
    """This multiple of u / diameter² makes the Laplacian definite without Dirichlet values."""
    offset_accuracy: float = 1e-3
    """The solve for the offset is rough, since the offset only scales tolerances."""
    rounding_units: float = 8.0
    """A Dirichlet value this many roundings from the baseline equals it. Nodal means round."""
    same_values: float = 1e-9
    """Dirichlet values that differ by this fraction of the largest one are the same."""


THRESHOLDS = LiftingThresholds()


@dataclass(frozen=True, eq=False)
class Lifting:
    """Dirichlet values, and their extension of least norm into the domain. Collective."""

    inner_product: InnerProduct
    boundary_values: Array | None
    """A local array that has the Dirichlet values and is 0 elsewhere, or None if all are 0."""
    baseline: Baseline
    keeps_constants: bool
    """Whether constant Dirichlet values get a constant lift.

    A trace needs this, so that adding a constant to u does not change the diagram.
    """

    @cached_property
    def baseline_values(self) -> Array | float:
        """The baseline as a local array, or 0."""
        dofs = self.inner_product.dofs
        return constant_function(dofs, self.baseline.values) if self.baseline.value else 0.0

    @cached_property
    def excess(self) -> Array | None:
        """The boundary values minus the baseline, or None if that difference is 0."""
        if self.boundary_values is None or not self.baseline.value:
            return self.boundary_values
        dofs, constant = self.inner_product.dofs, self.baseline_values
        is_fixed = dofs.local(dofs.vector(dofs.zeros() + 1)) == 0
        excess = np.where(is_fixed, self.boundary_values - constant, 0.0)
        excess[np.abs(excess) <= THRESHOLDS.rounding_units * np.spacing(np.abs(constant))] = 0.0
        return nonzero_or_none(dofs, excess)

    @cached_property
    def lift(self) -> Array | None:
        """The local array of least norm that equals the `excess` on the Dirichlet boundary."""
        if (values := self.excess) is None:
            return None
        product, dofs = self.inner_product, self.inner_product.dofs
        constant = dofs.zeros()
        if self.keeps_constants:
            constant = constant_function(dofs, boundary_means(dofs, values))
            values = values + dofs.local(dofs.vector(constant))
        right = dofs.summed(product.form.apply(values - constant))
        return values - dofs.local(product.solver.solve(right, THRESHOLDS.lift_accuracy))

    @cached_property
    def amplitude(self) -> float:
        """The amplitude that the Dirichlet values and the baseline give to any solution."""
        if self.excess is None:
            return self.baseline.amplitude
        return max(max_abs(self.inner_product.dofs.comm, self.excess), self.baseline.amplitude)


class LiftedSpace:
    """Converts between vectors and the functions that they stand for. Methods are collective."""

    def __init__(self, lifting: Lifting) -> None:
        self.lifting, self.inner_product = lifting, lifting.inner_product
        self.dofs, self.comm = self.inner_product.dofs, self.inner_product.dofs.comm

    def adopt_lifting(self, other: "LiftedSpace") -> None:
        """Lift in the inner product of `other`, so that a vector means the same function in both.

        Both must have the same mesh and element. Call this before the first use of this object.
        """
        self.lifting = replace(self.lifting, inner_product=other.lifting.inner_product)

    @property
    def baseline(self) -> Baseline:
        """The constant that has been subtracted from u."""
        return self.lifting.baseline

    @property
    def boundary_values(self) -> Array | None:
        """The Dirichlet values as a local array, or None if all are 0."""
        return self.lifting.boundary_values

    @property
    def lift(self) -> Array | None:
        """The `values` of the zero vector, or None if they are 0."""
        return self.lifting.lift

    def values(self, u: PETSc.Vec) -> Array:
        """Return the local array of lift + u. The next call may overwrite it."""
        return self.dofs.local(u) if (lift := self.lift) is None else lift + self.dofs.local(u)

    def function(self, u: PETSc.Vec, name: str = "u") -> fem.Function:
        """Return the function that a vector stands for, which is baseline + lift + u."""
        function = fem.Function(self.dofs.space, name=name)
        function.x.array[:] = self.values(u) + self.lifting.baseline_values
        return function

    def vector(self, values: Array) -> PETSc.Vec:
        """Return the vector that stands for a function, given by its local array."""
        return self._without_lift(values - self.lifting.baseline_values)

    def _without_lift(self, values: Array) -> PETSc.Vec:
        return self.dofs.vector(values if self.lift is None else values - self.lift)

    def baseline_vector(self) -> PETSc.Vec:
        """Return the vector that has the baseline's value at every free unknown."""
        return self.dofs.vector(self.dofs.zeros() + self.lifting.baseline_values)

    def harmonic_extension(self) -> PETSc.Vec:
        """Return the vector of the harmonic function with the Dirichlet values. Needs a `lift`."""
        dofs, excess = self.dofs, self.lifting.excess
        assert excess is not None
        trial, test = ufl.TrialFunction(dofs.space), ufl.TestFunction(dofs.space)
        mass = fem.Constant(dofs.space.mesh, THRESHOLDS.harmonic_mass / dofs.diameter**2)
        form = (ufl.inner(ufl.grad(trial), ufl.grad(test)) + mass * ufl.inner(trial, test)) * ufl.dx
        laplacian = InnerProduct(form, dofs, self.inner_product.bcs)
        right = dofs.summed(laplacian.form.apply(excess))
        inside = laplacian.solver.solve(right, THRESHOLDS.harmonic_accuracy)
        return self._without_lift(excess - dofs.local(inside))

    def has_boundary_values(self, u: fem.Function) -> bool:
        """Tell whether a function on this space satisfies the Dirichlet conditions."""
        wanted = self.dofs.zeros() if self.boundary_values is None else self.boundary_values
        error, size = (max_abs(self.comm, x[self.dofs.held]) for x in (u.x.array - wanted, wanted))
        return error <= THRESHOLDS.same_values * size

    @cached_property
    def offset(self) -> float:
        """The norm that the Dirichlet values and the baseline add to the size of every vector.

        The lift's own norm would not do, since it is 0 for a constant. So this is the norm of a
        smooth bump that has the amplitude of the lifting.
        """
        if not self.lifting.amplitude:
            return 0.0
        source = self.dofs.weighted(self.dofs.vector(self.dofs.zeros() + 1))
        bump = self.inner_product.solver.solve(source, THRESHOLDS.offset_accuracy)
        size = np.sqrt(bump.dot(source)) / bump.norm(PETSc.NormType.INFINITY)
        return float(size * self.lifting.amplitude)

    def bounds(self, u: PETSc.Vec, *, with_baseline: bool = False) -> Range:
        """Return the least and the largest nodal value of lift + u, perhaps plus the baseline."""
        values = self.values(u) + self.lifting.baseline_values if with_baseline else self.values(u)
        return global_range(self.comm, values)

    def variation(self, u: PETSc.Vec) -> PETSc.Vec:
        """Return lift + u minus its value nearest to 0, which removes any added constant."""
        return self.dofs.vector(self.values(u) - np.clip(0.0, *self.bounds(u)))

    def relative_variation(self, u: PETSc.Vec) -> float:
        """Return the largest max - min of a component over the amplitude of u, but at most 1."""
        values = self.values(u)
        parts = [values[each.positions] for each in self.dofs.components] or [values]
        ranges = np.array([global_range(self.comm, part) for part in parts])
        amplitude = max(np.abs(ranges).max(), self.lifting.amplitude)
        return min(float(np.diff(ranges).max() / amplitude), 1.0) if amplitude > 0 else 1.0

    def constants_in(self, values: Array) -> tuple[float, ...]:
        """Return the constant in each component of a local array. See `boundary_means`."""
        return boundary_means(self.dofs, values)


def boundary_means(dofs: Dofs, values: Array) -> tuple[float, ...]:
    """Return each component's mean over its Dirichlet nodes, or else over all nodes. Collective."""
    sums = []
    for component in dofs.components:
        own = np.arange(len(values))[component.positions]
        own = own[own < dofs.owned]
        for nodes in (np.intersect1d(own, dofs.held), own):
            sums.append([values[nodes].sum(), len(nodes)])
    boundary, everywhere = dofs.comm.allreduce(np.array(sums)).reshape(-1, 2, 2).swapaxes(0, 1)
    return tuple(np.divide(*np.where(boundary[:, 1:], boundary, everywhere).T).tolist())


def constant_function(dofs: Dofs, constants: tuple[float, ...]) -> Array:
    """Return the local array of the function that has one constant value in each component."""
    values = dofs.zeros()
    for component, value in zip(dofs.components, constants, strict=True):
        values[component.positions] = value
    return values


def nonzero_or_none(dofs: Dofs, values: Array | None) -> Array | None:
    """Return the local array, or None if it is zero on all ranks. Collective."""
    return values if values is not None and dofs.comm.allreduce(int(values.any())) else None
