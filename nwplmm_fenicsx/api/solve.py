"""A listed sequence of searches."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from nwplmm_fenicsx.api.problems import AnyProblem, admitted, model_of
from nwplmm_fenicsx.api.run import Callback, Folder, Run
from nwplmm_fenicsx.errors import InputError, unknown
from nwplmm_fenicsx.levels.hierarchy import Level
from nwplmm_fenicsx.minimax.methods import Method
from nwplmm_fenicsx.problem.search import Search, references, wanted_index
from nwplmm_fenicsx.problem.settings import SolverSettings
from nwplmm_fenicsx.searching import diagnosis
from nwplmm_fenicsx.searching.solution import Results, Solution, is_credible


def solve(
    problem: AnyProblem,
    searches: Search | Sequence[Search] = (),
    *,
    method: str | Method = "auto",
    tolerance: float | None = None,
    residual_tolerance: float | None = None,
    max_iterations: int = 1000,
    symmetry: bool = True,
    petsc: Mapping[str, str | float | bool] | None = None,
    morse: bool = True,
    error: bool = True,
    out: Folder = None,
    resume: bool = False,
    plots: bool = True,
    callback: Callback | None = None,
    verbose: bool = False,
) -> Results:
    """Run the searches in order; with none, one search from a positive source. Collective.

    The arguments from `method` to `petsc` are the keys of a problem file's [solver]. `morse` and
    `error` ask for the Morse index and the error bar; an `accuracy` needs the bar. With `out`,
    each solution is saved there as it is found, and `plots` adds pictures at the end.
    `callback(name, iteration, u)` is called on every rank at every iterate.

    A search that does not converge is no error: see each solution's `status`.
    """
    settings = SolverSettings(
        method, tolerance, residual_tolerance, max_iterations, symmetry, petsc or {}
    )
    searches = checked(searches) or [Search()]
    run = Run(admitted(model_of(problem)), verbose=verbose, callback=callback)
    done: dict[str, Solution] = {}
    with run.open("solve", settings, out, resume=resume, plots=plots):
        stored = {each.name: _reusable(run, each, morse=morse) for each in searches}
        for search in searches:
            run.console.begin(search.name)
            solution, level = _find(run, search, stored[search.name], done, error=error)
            start = done[search.start] if isinstance(search.start, str) else search.start
            assessed = _assessed(run, solution, level, morse=morse, error=error)
            if assessed is not solution:
                assessed = diagnosis.with_expected_index(
                    assessed, start if isinstance(start, Solution) else None, wanted_index(search)
                )
                solution = run.save(assessed)
            run.console.solution(solution)
            done[search.name] = solution
    return run.results(list(done.values()))


def _assessed(run: Run, found: Solution, level: Level, *, morse: bool, error: bool) -> Solution:
    """The solution with the index, the bar and the index's range that it lacks."""
    solution = found
    # An index that was stored without a nullity may count neutral modes.
    if morse and is_credible(solution) and solution.nullity is None:
        with run.clock("morse"):
            solution = diagnosis.with_morse_index(solution, level.functional)
    # A stored solution that was refined has no level to work on.
    if solution.dofs != level.functional.dofs.size:
        return solution
    if error and solution.converged and solution.energy_error is None:
        if solution is not found:
            solution = run.save(solution)
        with run.clock("error"):
            solution = diagnosis.with_error_bar(solution, level)[0]
    span = solution.morse_index_range
    lacking = span is None or (run.resolver is not None and span[0] < span[1])
    if solution is not found or (morse and lacking):
        solution = run.with_index_range(solution, level, error=error)
    return solution


def _find(
    run: Run, search: Search, stored: Solution | None, done: Mapping[str, Solution], *, error: bool
) -> tuple[Solution, Level]:
    """The saved solution, and its level unless that is no longer needed."""
    searcher, level, resolver = run.searcher, run.level, run.resolver
    if stored and (resolver is None or resolver.accepts(stored)):
        return stored, level
    with run.clock("solve"):
        observe = run.observer(search.name, level.functional)
        solution = stored or searcher.run(search, done, observe)
    if not solution.converged:
        landscape = searcher.attempts.landscape
        solution = diagnosis.with_causes_of_failure(solution, level.functional, landscape)
        return run.save(solution), level
    if resolver:
        solution, level = run.refine(solution, search, done)
    with run.clock("solve"):
        brought = {
            each.name: each for each in (*search.support, search.base) if isinstance(each, Solution)
        }
        solution = replace(solution, same_as=searcher.equal(solution, {**brought, **done}))
        if not (error or resolver):  # else the bar's estimate judges the mesh
            solution = diagnosis.with_estimated_resolution(solution, level)
    return run.save(solution), level


def checked(given: Search | Sequence[Search]) -> list[Search]:
    searches = [given] if isinstance(given, Search) else list(given)
    names: list[str] = []
    for search in searches:
        if not isinstance(search, Search):
            raise InputError(f"expected a Search, not {search!r}")
        if search.name in names:
            raise InputError(f"two searches are named {search.name!r}")
        for _, entry in references(search):
            if isinstance(entry, str) and entry not in names:
                raise InputError(
                    f"search {search.name!r}: {unknown('earlier search', entry, names)}"
                )
        names.append(search.name)
    return searches


def _reusable(run: Run, search: Search, *, morse: bool) -> Solution | None:
    """This search's solution in the resumed folder, if it spares the search."""
    name = search.name
    if (stored := run.solutions.get(name)) is None:
        return None
    if stored.converged and stored.search != run.searcher.describe(search):
        raise run.cannot_resume(
            f"which holds another search named {name!r}: "
            f"{dict(stored.search)}. Rename the new one, or choose another output folder."
        )
    # A refined mesh is stored for looking at. To work on it, the way there is gone again.
    refined = run.is_refined(stored)
    if not stored.converged:
        fault = f"{name} ended as {stored.status} before"
    elif not run.searcher.accepts(stored):
        fault = f"the stored {name} misses the tolerance"
    elif refined and run.resolver and not run.resolver.accepts(stored):
        fault = f"the stored {name} misses the accuracy"
    elif refined and morse and stored.nullity is None:
        fault = f"the stored {name} has no Morse index"
    else:
        run.console.message(f"{name} is already stored, found by {stored.method}")
        return stored
    run.console.notice(f"{fault}; searching again")
    return None
