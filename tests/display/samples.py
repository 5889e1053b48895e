"""Solutions and diagrams that are made up for the tests of display/, without solving."""

from mpi4py import MPI

from dolfinx import fem

from nwplmm_fenicsx.branches.diagram import Branch, ComputedPoint, Diagram, Event
from nwplmm_fenicsx.minimax.record import Iteration, Status
from nwplmm_fenicsx.searching.solution import Solution

SELF = MPI.COMM_SELF
HISTORY = tuple(
    Iteration(k, "newton" if k > 2 else "minimax", 5.0, norm, None, None, k, k, 0.0)
    for k, norm in enumerate([1.0, 0.1, 0.01, 1e-6, 0.0])
)


def solutions_on(domain, *formulas, element=("P", 2)):
    space, solutions = fem.functionspace(domain, element), []
    for row, formula in enumerate(formulas, 1):
        u = fem.Function(space)
        u.interpolate(formula)
        numbers = {"energy": 14.7889 * row, "morse_index": row, "history": HISTORY}
        solutions.append(Solution(name=f"u{row}", status=Status.CONVERGED, u=u, **numbers))
    return solutions


def fold_diagram(fold=2.0, bounds=(0.0, 3.0), failed_checks=(), notices=(), top=2.0):
    """Make one branch that is stable up to a fold, where max |u| = 1, and then has index 1."""

    def numbers(parameter, size):
        extrema = {"max": size, "min": 0.0}
        return {"parameter": parameter, "energy": -size, "measures": {"mass": size**2}, **extrema}

    path = [(fold / 2, 0.5, 0), (fold, 1.0, 0), (fold / 2, top, 1)]
    points = [ComputedPoint(morse_index=index, **numbers(*where)) for *where, index in path]
    branch = Branch(name="b1", parent=None, begin="range", end="stalled", points=points)
    found = {"parameter_error": 1.23e-4 * abs(fold), "multiplicity": 1, "notices": notices}
    event = Event(kind="fold", branch="b1", **found, **numbers(fold, 1.0))
    return Diagram([], {}, "p", [branch], [event], failed_checks, bounds)
