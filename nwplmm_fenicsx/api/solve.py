"""The public function `solve`: it runs searches in order, and assesses and saves each solution."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from nwplmm_fenicsx.api.problems import AnyProblem, admitted, model_of
from nwplmm_fenicsx.api.run import Callback, Folder, Run
from nwplmm_fenicsx.assessing.morse_index import with_expected_index
from nwplmm_fenicsx.errors import InputError, unknown
from nwplmm_fenicsx.minimax.methods import Method
from nwplmm_fenicsx.problem.search import Search, references, wanted_index
from nwplmm_fenicsx.problem.settings import SolverSettings
from nwplmm_fenicsx.searching.diagnosis import with_causes_of_failure
from nwplmm_fenicsx.searching.solution import Results, Solution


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
    run = Run(
        admitted(model_of(problem)), verbose=verbose, callback=callback, morse=morse, error=error
    )
    done: dict[str, Solution] = {}
    with run.open("solve", settings, out, resume=resume, plots=plots):
        stored = {each.name: _reusable(run, each, morse=morse) for each in searches}
        for search in searches:
            run.console.begin(search.name)
            done[search.name] = _solved(run, search, stored[search.name], done)
            run.console.solution(done[search.name])
    return Results(list(done.values()), run.clock.read())


def _solved(
    run: Run, search: Search, stored: Solution | None, done: Mapping[str, Solution]
) -> Solution:
    """Search unless the solution is stored, assess the solution, and save it if it has changed."""
    searcher, functional = run.searcher, run.level.functional
    with run.clock("solve"):
        found = stored or searcher.run(search, done, run.observer(search.name, functional))
    if not found.converged:
        return run.save(with_causes_of_failure(found, functional, searcher.landscape))
    given = [each for each in (*search.support, search.base) if isinstance(each, Solution)]
    earlier = {each.name: each for each in given} | dict(done)
    compared = None

    def save(solution: Solution) -> Solution:
        nonlocal compared
        if solution.u is not compared:  # the assessment saves one function several times
            with run.clock("solve"):
                solution = replace(solution, same_as=searcher.same_as(solution, earlier))
            compared = solution.u
        return run.save(solution)

    callbacks = replace(run.callbacks(search.name), save=save)
    solution = run.assessor.assess(found, search, done, callbacks, is_stored=found is stored)
    if solution is stored:
        return stored
    start = done[search.start] if isinstance(search.start, str) else search.start
    start = start if isinstance(start, Solution) else None
    return save(with_expected_index(solution, start, wanted_index(search)))


def checked(given: Search | Sequence[Search]) -> list[Search]:
    """The searches as a list. Their names must differ, and they may name only earlier searches."""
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
    """The search's solution in the resumed folder, or None if the search has to be run again."""
    name = search.name
    if (stored := run.solutions.get(name)) is None:
        return None
    if stored.converged and stored.search != run.searcher.describe(search):
        raise run.cannot_resume(
            f"which holds another search named {name!r}: "
            f"{dict(stored.search)}. Rename the new one, or choose another output folder."
        )
    # A stored refined mesh has no hierarchy, so further work on it must repeat the refinement.
    refined = run.is_refined(stored)
    if not stored.converged:
        fault = f"{name} ended as {stored.status} before"
    elif not run.searcher.accepts(stored):
        fault = f"the stored {name} misses the tolerance"
    elif refined and run.assessor.misses_accuracy(stored):
        fault = f"the stored {name} misses the accuracy"
    elif refined and morse and stored.nullity is None:
        fault = f"the stored {name} has no Morse index"
    else:
        run.console.message(f"{name} is already stored, found by {stored.method}")
        return stored
    run.console.notice(f"{fault}; searching again")
    return None
