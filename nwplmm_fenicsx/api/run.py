"""What `solve`, `explore` and `trace` have in common: the mesh, the folder and the console."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from dolfinx import fem
from petsc4py import PETSc

from nwplmm_fenicsx.assessing.adaptive_refinement import Callbacks, require_refinable
from nwplmm_fenicsx.assessing.assessor import Assessor
from nwplmm_fenicsx.display.console import Console
from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.energies.models import Model
from nwplmm_fenicsx.errors import InputError, SolverError, StorageError
from nwplmm_fenicsx.levels.hierarchy import Level
from nwplmm_fenicsx.minimax.record import Iteration
from nwplmm_fenicsx.notices import Kind, Notice
from nwplmm_fenicsx.parallel import all_or_none
from nwplmm_fenicsx.problem.settings import SolverSettings
from nwplmm_fenicsx.searching.searcher import Searcher
from nwplmm_fenicsx.searching.seeds import vector_from
from nwplmm_fenicsx.searching.solution import Solution, is_critical
from nwplmm_fenicsx.searching.solver_state import Observer
from nwplmm_fenicsx.searching.verification import rounding
from nwplmm_fenicsx.storage.folder import RunFolder
from nwplmm_fenicsx.timing import Clock, phase

type Callback = Callable[[str, Iteration, fem.Function], object]
type Folder = str | os.PathLike[str] | None


@dataclass(frozen=True)
class ResumeThresholds:
    """The thresholds of the test that a stored solution belongs to the problem being resumed."""

    same_problem: float = 1e-8
    """A relative change of the energy or the gradient that other ranks or libraries may cause."""
    gradient_growth: float = 2
    """The factor by which the gradient's norm may exceed the stored norm, which is approximate."""
    riesz_tolerance: float = 1e-3
    """The relative tolerance of the inexact linear solve that gives the gradient's norm."""


THRESHOLDS = ResumeThresholds()


class Run:
    """The state of one call of `solve`, `explore` or `trace`. All methods are collective.

    `open` builds the first `level` with its `searcher` and `assessor`, and opens the output folder.
    """

    def __init__(
        self,
        model: Model,
        *,
        verbose: bool,
        callback: Callback | None = None,
        morse: bool = True,
        error: bool = True,
    ) -> None:
        self.model, self.comm = model, model.comm
        self._callback, self._morse, self._error = callback, morse, error
        self.console = Console(self.comm, quiet=not verbose)
        self.solutions: dict[str, Solution] = {}
        """The run's solutions by name. A resumed run begins with the stored solutions."""
        self.folder: RunFolder | None = None
        self.tables: dict[str, Any] = {}
        """Further tables for the run's stored description, besides the problem and the solver."""
        self.clock = Clock("mesh", "solve", "morse", "error")

    @contextmanager
    def open(
        self, kind: str, settings: SolverSettings, out: Folder, *, resume: bool, plots: bool
    ) -> Iterator[None]:
        """Prepare a run of the `kind` "solve", "explore" or "trace". Afterwards, export it."""
        if resume and out is None:
            raise InputError("resume needs the folder to resume: give out")
        with ExitStack() as stack:
            stack.enter_context(all_or_none(self.comm))
            stack.callback(self.console.close)
            if "OMP_NUM_THREADS" not in os.environ:
                from threadpoolctl import threadpool_limits

                stack.enter_context(threadpool_limits(1))  # else each rank uses every core
            if out is not None:
                folder = RunFolder(out, self.comm, resume=resume, notify=self.console.notice)
                self.folder = stack.enter_context(folder)
            self._prepare(kind, settings)
            try:
                yield
            except (InputError, SolverError):
                self._export(plots=False)
                raise
            self._export(plots=plots)

    def observer(self, name: str, functional: FiniteElementFunctional) -> Observer:
        """A function that shows each iterate of a search, and calls the user's callback."""

        def observe(record: Iteration, u: Callable[[], PETSc.Vec]) -> None:
            self.console.iteration(name, record)
            if self._callback:
                self._callback(name, record, functional.function(u(), name))

        return observe

    def is_refined(self, solution: Solution) -> bool:
        """Whether the solution was refined, and so lies in another space than the problem's."""
        return solution.dofs not in (None, self.level.functional.dofs.size)

    def callbacks(self, name: str) -> Callbacks:
        """The callbacks by which the assessment of this solution shows and saves its refinement."""
        before = self.solutions.get(name)
        stored_dofs = (before.dofs or 0) if before and is_critical(before) else 0

        def on_refining(solution: Solution) -> None:
            if (solution.dofs or 0) > stored_dofs:  # a resumed run must not lose a finer solution
                self.save(solution)
            self.console.refining(solution)

        return Callbacks(partial(self.observer, name), on_refining)

    def save(self, solution: Solution) -> Solution:
        """Add the mesh file's notices to a solution, store the solution, and return it."""
        own = [each for each in solution.notices if each not in self._mesh_notices]
        notices = dict.fromkeys((*own, *self._mesh_notices))
        solution = self.solutions[solution.name] = replace(solution, notices=tuple(notices))
        if self.folder:
            with phase("files"), self.clock(None):
                check_energy = None
                if self.is_refined(solution):
                    functional = self._functional_for(solution)
                    check_energy = float(functional.energy(vector_from(functional, solution.u)))
                self.folder.save(solution, check_energy)
        return solution

    def cannot_resume(self, reason: str) -> StorageError:
        """The error for a folder that cannot be resumed. `reason` is a clause about the folder."""
        assert self.folder is not None
        return StorageError(f"cannot resume {self.folder.path}, {reason}")

    def _prepare(self, kind: str, settings: SolverSettings) -> None:
        """Build the mesh, the searcher and the assessor, and read the solutions to resume."""
        model, folder = self.model, self.folder
        solver = dict(vars(settings))
        if not isinstance(settings.method, str):
            solver["method"] = "custom"
        self.description = {"kind": kind, **model.describe(), **self.tables, "solver": solver}
        with self.clock("mesh"):
            domain = model.domain(
                lambda: folder.stored_domain(self.description) if folder else None
            )
        self._mesh_notices = [Notice(Kind.MESH_FILE, detail=each) for each in domain.notices]
        for notice in domain.notices:
            self.console.notice(notice)
        with self.clock("solve"):
            self.level = Level(model)
            self.searcher = Searcher(self.level.functional, settings)
        require_refinable(self.level)
        self.assessor = Assessor(
            self.level, self.searcher, settings, self.clock, morse=self._morse, error=self._error
        )
        dofs, topology = self.searcher.functional.dofs, domain.mesh.topology
        self._cell_count = topology.index_map(topology.dim).size_global
        self.console.message(
            f"{self._cell_count:,} cells, {dofs.size:,} unknowns, "
            f"{self.comm.size} rank{'s' * (self.comm.size > 1)}, method {solver['method']}"
        )
        if self.folder:
            with phase("files"):
                stored = self.folder.begin(self.description, domain, dofs.space)
            for each in filter(is_critical, stored):
                check_energy = self.folder.store.check_energies.get(each.name)
                if not self._is_of_this_problem(each, check_energy):
                    raise self.cannot_resume(
                        "which holds another problem: its solution "
                        f"{each.name!r} does not solve this one. Choose another output folder."
                    )
            self.solutions = {solution.name: solution for solution in stored}

    def _functional_for(self, solution: Solution) -> FiniteElementFunctional:
        functional = self.level.functional
        return functional if solution.parameter is None else functional.at(solution.parameter)

    def _is_of_this_problem(self, solution: Solution, check_energy: float | None) -> bool:
        """Whether a stored solution solves this run's problem.

        Comparing the descriptions is not enough: they do not show every change to a UFL problem's
        data, or to the names in a mesh file. Only a refined solution has a stored `check_energy`.
        """
        functional = self._functional_for(solution)
        u = vector_from(functional, solution.u)
        change = THRESHOLDS.same_problem * functional.size(u)
        if check_energy is not None:
            return bool(abs(functional.energy(u) - check_energy) <= change * functional.size(u))
        if not functional.has_boundary_values(solution.u):
            return False
        derivative = functional.derivative(u)
        square = derivative.dot(functional.riesz(derivative, THRESHOLDS.riesz_tolerance))
        allowed = THRESHOLDS.gradient_growth * (solution.gradient_norm or 0)
        allowed += rounding(functional, u, stored=True)
        return bool(square <= allowed**2 + change**2)

    def _export(self, *, plots: bool) -> None:
        """Write the files that are derived from the stored solutions."""
        if not (folder := self.folder):
            return
        from nwplmm_fenicsx.display.exports import write_exports

        # The run is marked as finished at once, and again with the time that the exports took.
        with phase("files"):
            folder.finish(self.clock.read())
            solutions = list(self.solutions.values())
            write_exports(folder.path, solutions, self.comm, self.is_refined)
        if plots:
            from nwplmm_fenicsx.display.pictures.updating import write_pictures

            with phase("pictures"):
                size = max(self._cell_count, self.level.functional.dofs.size)
                size += sum(each.dofs or 0 for each in filter(self.is_refined, solutions))
                write_pictures(
                    folder.path, self.console.notice, self.comm, count=len(solutions), size=size
                )
        folder.finish(self.clock.read())
