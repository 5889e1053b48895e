"""The public function `explore`: it finds solutions from the equation and the domain alone."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

from mpi4py import MPI

import tomli_w

from nwplmm_fenicsx.api.problems import AnyProblem, admitted, model_of
from nwplmm_fenicsx.api.run import Folder, Run
from nwplmm_fenicsx.assessing.assessor import Assessor
from nwplmm_fenicsx.assessing.enrichment import continued
from nwplmm_fenicsx.assessing.morse_index import with_expected_index
from nwplmm_fenicsx.display.messages import (
    ARTEFACTS_LEFT_OUT,
    LIST_MAY_BE_INCOMPLETE,
    index_sum_text,
)
from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.levels.hierarchy import Level
from nwplmm_fenicsx.minimax.methods import Method
from nwplmm_fenicsx.minimax.record import Status
from nwplmm_fenicsx.notices import Kind, has_notice
from nwplmm_fenicsx.parallel import on_root
from nwplmm_fenicsx.problem.search import Search
from nwplmm_fenicsx.problem.settings import SolverSettings
from nwplmm_fenicsx.searching.searcher import Searcher
from nwplmm_fenicsx.searching.solution import Results, Solution, without_notices
from nwplmm_fenicsx.storage import safe_io

if TYPE_CHECKING:
    from nwplmm_fenicsx.exploring.replica import Replica

DEFAULT_SECONDS = 60
# Up to this many unknowns, it is faster if each rank runs its own searches on a copy of the mesh.
LARGEST_REPLICA = 100_000
# These methods need so few iterations that an exploration gives their searches a lower limit.
FAST_METHODS = ("auto", "lbfgs")


def explore(
    problem: AnyProblem,
    *,
    seconds: float | None = None,
    count: int | None = None,
    max_energy: float | None = None,
    max_index: int | None = None,
    method: str | Method = "auto",
    tolerance: float | None = None,
    residual_tolerance: float | None = None,
    max_iterations: int = 1000,
    symmetry: bool = True,
    petsc: Mapping[str, str | float | bool] | None = None,
    confirm: bool = True,
    error: bool = True,
    out: Folder = None,
    resume: bool = False,
    plots: bool = True,
    verbose: bool = False,
) -> Results:
    """Find one solution of each class, and return them sorted by energy. Collective.

    A class is a set of solutions that the problem's symmetries map to each other. The exploration
    stops after `seconds`, or when it has `count` classes. Without any limit, it stops within a
    minute. `max_energy` and `max_index` leave out higher solutions, and the exploration then stops
    when new solutions have become rare. `confirm` checks each class in an enriched space, and drops
    artefacts of the mesh. The other arguments are those of `solve`. The list is never known to be
    complete.
    """
    # Imported here, so that `solve` starts without them.
    from nwplmm_fenicsx.exploring.examiner import Examiner
    from nwplmm_fenicsx.exploring.exploration import THRESHOLDS as EXPLORATION
    from nwplmm_fenicsx.exploring.exploration import Exploration, Limits

    limits = Limits(seconds, count, max_energy, max_index)
    has_limits = limits != Limits()
    limits = limits if has_limits else Limits(seconds=DEFAULT_SECONDS)
    settings = SolverSettings(
        method, tolerance, residual_tolerance, max_iterations, symmetry, petsc or {}
    )
    if settings.method in FAST_METHODS and max_iterations == SolverSettings.max_iterations:
        settings = replace(settings, max_iterations=EXPLORATION.max_iterations)
    run = Run(admitted(model_of(problem)), verbose=verbose, error=error)
    with run.open("explore", settings, out, resume=resume, plots=plots), run.clock("solve"):
        _check_start(run)
        assessor, replica = _where_to_search(run, error=error)
        examiner = Examiner(assessor, confirm=confirm)
        deadline = run.clock.started + (limits.seconds or math.inf)

        def has_time() -> bool:
            return bool(run.comm.allreduce(time.perf_counter() < deadline, MPI.LAND))

        def keep(solution: Solution) -> Solution:
            """Finish the assessment of a class on all ranks together, and save the class."""
            shared = replace(solution, u=replica.distributed(solution.u)) if replica else solution
            return run.save(_assessed(run, shared, has_time))

        known = []  # the stored classes of a resumed run, on the level that is searched
        for stored in list(run.solutions.values()):
            first = _on_first_mesh(run, stored)
            first = replace(first, u=replica.gathered(first.u)) if replica else first
            is_refined = run.is_refined(stored)
            known.append(first if is_refined else examiner.completed(first))
            # The earlier run may have run out of time before it could narrow the index's range.
            is_uncertain = stored.morse_index_range != (stored.morse_index, stored.morse_index)
            is_outdated = known[-1] is not first or (is_uncertain and not is_refined)
            if run.assessor.misses_accuracy(stored) or is_outdated:
                keep(known[-1])
        state = (run.folder.read_exploration() if run.folder else None) or {"tries": {}}
        team = run.comm if replica else MPI.COMM_SELF  # the ranks that divide the searches
        exploration = Exploration(examiner, team, known, state["tries"])
        started, observe = run.clock.started, run.console.iteration
        for solution in exploration.run(limits, started, observe, thorough=has_limits):
            run.console.solution(keep(solution))
            _save_progress(run, exploration.proposer.tries)
        _save_progress(run, exploration.proposer.tries)
        run.solutions = dict(sorted(run.solutions.items(), key=lambda item: item[1].energy or 0))
        searches = exploration.proposer.tries.total()
        run.console.message(
            f"Stopped after {searches} searches: {exploration.reason}. {LIST_MAY_BE_INCOMPLETE}"
        )
        if run.comm.allreduce(exploration.catalogue.has_rejected, MPI.LOR):
            run.console.message(ARTEFACTS_LEFT_OUT)
        if (total := exploration.index_sum) is not None:
            run.console.message(index_sum_text(total))
            if run.folder:
                run.folder.save_index_sum(total)
        _write_repeat_file(run)
    return Results([*filter(limits.admit, run.solutions.values())], run.clock.read(), total)


def _check_start(run: Run) -> None:
    """Refuse a problem that cannot be explored, or a stored run that cannot be continued."""
    if not run.level.functional.dofs.components:
        raise InputError("explore needs Lagrange elements")
    for name, solution in run.solutions.items():
        if not run.searcher.accepts(solution):
            raise run.cannot_resume(
                f"whose {name} misses the tolerance now asked for. "
                "Solve its repeat.toml with that tolerance, or choose another folder."
            )


def _where_to_search(run: Run, *, error: bool) -> tuple[Assessor, "Replica | None"]:
    """The assessor of the level to search on, and a `Replica` if each rank has its own copy."""
    from nwplmm_fenicsx.exploring.replica import Replica

    dofs, settings = run.level.functional.dofs, run.assessor.settings
    is_small = run.comm.size > 1 and dofs.size <= LARGEST_REPLICA
    if is_small and (copy := run.model.on(MPI.COMM_SELF)):
        level = Level(copy)
        if replica := Replica.match(dofs, level.functional.dofs):
            searcher = Searcher(level.functional, settings)
            return Assessor(level, searcher, settings, run.clock, error=error), replica
    return run.assessor, None


def _on_first_mesh(run: Run, stored: Solution) -> Solution:
    """A stored class as the exploration found it, before any refinement."""
    stored = replace(without_notices(stored, Kind.UNRESOLVED), status=Status.CONVERGED)
    if not run.is_refined(stored):
        return stored
    found = run.searcher.follow(stored.name, stored.u, lambda *_: None)
    if not found.converged:
        raise run.cannot_resume(f"whose {stored.name} has no counterpart on the first mesh.")
    return continued(stored, found)


def _assessed(run: Run, found: Solution, has_time: Callable[[], bool]) -> Solution:
    """A listed class with the rest of its assessment: the accuracy and the range of its index."""
    callbacks = replace(run.callbacks(found.name), has_time=has_time)
    if has_notice(found.notices, Kind.UNCONFIRMED) and not run.assessor.refines:
        # The confirmation did not reach an enriched space, so a second try would not either.
        callbacks = replace(callbacks, has_time=lambda: False)
    keys = {key: found.search[key] for key in ("support", "base") if key in found.search}
    solution = run.assessor.assess(found, Search(found.name, **keys), run.solutions, callbacks)
    return with_expected_index(solution, found) if run.is_refined(solution) else solution


def _save_progress(run: Run, tries: Mapping[str, int]) -> None:
    """Store how often each kind of search was tried, so that a resumed run tries new ones."""
    if run.folder:
        run.folder.save_exploration({"tries": dict(tries)})


def _write_repeat_file(run: Run) -> None:
    """Write repeat.toml: a problem file with the search that found each class, in that order."""
    if not (run.folder and run.description.get("domain")):
        return
    tables = {
        name: {key: value for key, value in table.items() if value is not None and key != "sha256"}
        for name, table in run.description.items()
        if name != "kind"
    }
    if tables["solver"]["method"] == "custom":
        del tables["solver"]["method"]  # a file cannot name a custom method
    found = sorted(run.solutions.values(), key=lambda solution: int(solution.name[1:]))
    text = "\n".join([
        "# The searches of an exploration. Repeat them with: nwplmm solve repeat.toml\n",
        tomli_w.dumps(tables),
        *(f"[[search]]\n{tomli_w.dumps(dict(solution.search))}" for solution in found),
    ])  # fmt: skip
    path = run.folder.path / "repeat.toml"
    on_root(run.comm, lambda: safe_io.write_text(path, text))
