"""Inhomogeneous Dirichlet conditions, imposed by a lifting.

The lift is a fixed function that has the Dirichlet values. A vector u is zero on the Dirichlet
boundary, and stands for the function baseline + lift + u. The baseline is a large constant in all
solutions, if there is one (see `baseline.py`). Vectors, local arrays and forms all leave the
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
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.dofs import Dofs, Range


@dataclass(frozen=True)
class LiftingThresholds:
    """The accuracies with which Dirichlet values are compared and extended into the domain."""

    lift_accuracy: float = 1e-11
    """The solve for the lift is nearly exact, so that the lift has the symmetries of the matrix."""
    harmonic_accuracy: float = 1e-4
    """The solve for the harmonic extension is inexact, since it only gives a starting point."""
    harmonic_mass: float = 1e-3
    """With this multiple of u / diameter², the Laplacian is definite without Dirichlet values."""
    offset_accuracy: float = 1e-3
    """The solve for the offset is inexact, since the offset only scales tolerances."""
    rounding_units: float = 8.0
    """A Dirichlet value equals the baseline if it differs by at most so many units of rounding."""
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
        return dofs.constant_function(self.baseline.values) if self.baseline.value else 0.0

    @cached_property
    def excess(self) -> Array | None:
        """The boundary values minus the baseline, or None if that difference is 0."""
        if self.boundary_values is None or not self.baseline.value:
            return self.boundary_values
        dofs, constant = self.inner_product.dofs, self.baseline_values
        is_fixed = dofs.local(dofs.ones()) == 0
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
            constant = dofs.constant_function(dofs.constants_in(values))
            values = values + dofs.local(dofs.vector(constant))
        right = dofs.summed(product.form.apply(values - constant))
        return values - dofs.local(product.solver.solve(right, THRESHOLDS.lift_accuracy))

    @cached_property
    def amplitude(self) -> float:
        """The amplitude that the Dirichlet values and the baseline give to any solution."""
        of_values = 0.0 if self.excess is None else self.inner_product.dofs.max_abs(self.excess)
        return max(of_values, self.baseline.amplitude)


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
        """The lift as a local array, or None if it is 0."""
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
        values = values - self.lifting.baseline_values
        return self.dofs.vector(values if self.lift is None else values - self.lift)

    def baseline_vector(self) -> PETSc.Vec:
        """Return the vector that has the baseline's value at every free unknown."""
        return self.dofs.vector(self.dofs.zeros() + self.lifting.baseline_values)

    def harmonic_extension(self) -> PETSc.Vec:
        """Return the vector of the harmonic function with the Dirichlet values. Needs a `lift`."""
        dofs, excess, lift = self.dofs, self.lifting.excess, self.lift
        assert excess is not None and lift is not None
        trial, test = ufl.TrialFunction(dofs.space), ufl.TestFunction(dofs.space)
        mass = fem.Constant(dofs.space.mesh, THRESHOLDS.harmonic_mass / dofs.diameter**2)
        form = (ufl.inner(ufl.grad(trial), ufl.grad(test)) + mass * ufl.inner(trial, test)) * ufl.dx
        laplacian = InnerProduct(form, dofs, self.inner_product.bcs)
        right = dofs.summed(laplacian.form.apply(excess))
        inside = laplacian.solver.solve(right, THRESHOLDS.harmonic_accuracy)
        return dofs.vector(excess - dofs.local(inside) - lift)

    def has_boundary_values(self, u: fem.Function) -> bool:
        """Tell whether a function on this space satisfies the Dirichlet conditions."""
        wanted = self.dofs.zeros() if self.boundary_values is None else self.boundary_values
        error = self.dofs.max_abs((u.x.array - wanted)[self.dofs.dirichlet])
        return error <= THRESHOLDS.same_values * self.dofs.max_abs(wanted[self.dofs.dirichlet])

    @cached_property
    def offset(self) -> float:
        """The norm that the Dirichlet values and the baseline add to the size of every vector.

        The lift's own norm would not do, since it is 0 for a constant. So this is the norm of a
        smooth bump that has the amplitude of the lifting.
        """
        if not self.lifting.amplitude:
            return 0.0
        source = self.dofs.weighted(self.dofs.ones())
        bump = self.inner_product.solver.solve(source, THRESHOLDS.offset_accuracy)
        size = np.sqrt(bump.dot(source)) / bump.norm(PETSc.NormType.INFINITY)
        return float(size * self.lifting.amplitude)

    def bounds(self, u: PETSc.Vec, *, with_baseline: bool = False) -> Range:
        """Return the least and the largest nodal value of lift + u, perhaps plus the baseline."""
        values = self.values(u) + self.lifting.baseline_values if with_baseline else self.values(u)
        return self.dofs.range(values)

    def variation(self, u: PETSc.Vec) -> PETSc.Vec:
        """Return lift + u minus its value nearest to 0, which removes any added constant."""
        return self.dofs.vector(self.values(u) - np.clip(0.0, *self.bounds(u)))

    def relative_variation(self, u: PETSc.Vec) -> float:
        """Return the largest max - min of a component over the amplitude of u, but at most 1."""
        values = self.values(u)
        parts = [values[each.positions] for each in self.dofs.components] or [values]
        ranges = np.array([self.dofs.range(part) for part in parts])
        amplitude = max(np.abs(ranges).max(), self.lifting.amplitude)
        return min(float(np.diff(ranges).max() / amplitude), 1.0) if amplitude > 0 else 1.0


def nonzero_or_none(dofs: Dofs, values: Array | None) -> Array | None:
    """Return the local array, or None if it is zero on all ranks. Collective."""
    return values if values is not None and dofs.comm.allreduce(int(values.any())) else None
