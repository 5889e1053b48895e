"""The inner product in which a search measures functions, and the solver for its matrix."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from nwplmm_fenicsx.energies.compiled_forms import BilinearForm
from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.linear_algebra.linear_solvers import CoarseSolver, RieszSolver, SolverChoice
from nwplmm_fenicsx.spaces.dofs import Dofs


class InnerProduct:
    """The matrix of an inner product, with its factorization or multigrid cycle.

    The inner product does not depend on the parameter of a trace, so the functionals for all values
    share one such object. All methods are collective.
    """

    def __init__(self, form: ufl.Form, dofs: Dofs, bcs: Sequence[fem.DirichletBC]) -> None:
        if dofs.free == 0:
            raise InputError(
                "the mesh has no node off the Dirichlet boundary, so 0 is the only function "
                "on it. Refine the mesh or raise the degree."
            )
        self.dofs, self.bcs = dofs, list(bcs)
        self.form = BilinearForm(form, None, dofs, self.bcs)
        self.matrix = self.form.matrix()
        if not np.isfinite(self.matrix.getRowSum().sum()):  # a maximum norm would overlook NaN
            raise InputError("the inner product is infinite or undefined somewhere on the mesh")
        self.matrix.setOption(PETSc.Mat.Option.SPD, True)
        self.choice = SolverChoice({})
        """The options with which `solver` is set up."""
        self.coarser: tuple[InnerProduct, PETSc.Mat] | None = None
        """The inner product on the next coarser level, and the prolongation from that level."""
        self._solver: RieszSolver | None = None

    def choose_solver(self, options: Mapping[str, Any], *, inexact: bool) -> None:
        """Choose PETSc's options on this level and all coarser ones."""
        self.choice = SolverChoice(dict(options), inexact and self.coarser is not None)
        if self.coarser:
            self.coarser[0].choose_solver(options, inexact=inexact)

    @property
    def solver(self) -> RieszSolver:
        """The solver for the matrix. It is set up on first use, and again for a new `choice`."""
        if self._solver is None or self._solver.choice != self.choice:
            self._solver = RieszSolver(self.matrix, self.dofs, self.choice, self._coarse_solver)
        return self._solver

    def _coarse_solver(self) -> CoarseSolver | None:
        try:
            return self.coarser and CoarseSolver(self.coarser[0].solver, self.coarser[1])
        except InputError:  # the coarse mesh misses what makes the inner product definite
            return None
