"""Turns a point of a branch into a `Solution`, with all that `solve` would tell of it."""

from dataclasses import replace

from nwplmm_fenicsx.assessing.assessor import Assessor
from nwplmm_fenicsx.branches.equivalence import SymmetryEquivalence
from nwplmm_fenicsx.branches.parametrized_problem import ParametrizedProblem, Point
from nwplmm_fenicsx.searching.solution import Solution


def listed(
    problem: ParametrizedProblem,
    equivalence: SymmetryEquivalence,
    name: str,
    point: Point,
    branch: str,
    *,
    error: bool,
) -> Solution:
    """Solve at the point's parameter to the user's tolerance, and assess the result. Collective."""
    value = point.parameter
    problem.fit(point)
    searcher = problem.searcher_at(value)
    solution = searcher.follow(name, problem.function(point), lambda *_: None)
    solution = replace(solution, method="auto", parameter=value, branch=branch)
    if not solution.converged:
        return solution
    solution = equivalence.classified(solution, point)
    assessor = Assessor(problem.level_at(value), searcher, problem.settings, error=error)
    return assessor.assess(solution)
