"""A point of a branch as a `Solution`, with all that `solve` would tell of it."""

from dataclasses import replace

from nwplmm_fenicsx.assessing.adaptive_refinement import AdaptiveRefinement
from nwplmm_fenicsx.assessing.index_range import IndexRanges
from nwplmm_fenicsx.branches.equivalence import SymmetryEquivalence
from nwplmm_fenicsx.branches.parametrized_problem import ParametrizedProblem, Point
from nwplmm_fenicsx.problem.search import Search
from nwplmm_fenicsx.searching import diagnosis
from nwplmm_fenicsx.searching.solution import Solution, is_credible


def listed(
    family: ParametrizedProblem,
    kinship: SymmetryEquivalence,
    name: str,
    place: Point,
    branch: str,
    *,
    error: bool,
) -> Solution:
    """With an `accuracy`, it is refined. Collective."""
    value = place.parameter
    family.fit(place)
    searcher = family.searcher_at(value)
    solution = searcher.follow(name, family.function(place), lambda *_: None)
    solution = replace(solution, method="auto", parameter=value, branch=branch)
    if not solution.converged:
        return solution
    solution, level = kinship.classified(solution, place), family.level_at(value)
    accepts = None
    if level.model.discretization.accuracy:
        resolver = AdaptiveRefinement(level, searcher, family.settings)
        *_, stage = resolver.stages(solution, Search(name), {}, lambda _: lambda *_: None)
        solution, level, accepts = stage.solution, stage.level, resolver.accepts
    elif not error:  # else the bar's estimate judges the mesh
        solution = diagnosis.with_estimated_resolution(solution, level)
    if is_credible(solution):
        solution = diagnosis.with_morse_index(solution, level.functional)
    if error and solution.converged and solution.energy_error is None:
        solution = diagnosis.with_error_bar(solution, level)[0]
    return IndexRanges(level, family.settings).with_range(solution, error=error, accepts=accepts)
