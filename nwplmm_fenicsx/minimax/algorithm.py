"""The normalized Wolfe-Powell-type local minimax method: Algorithm 3.1 of Liu, Xie and Yi.

Like the local minimax method of Li and Zhou, it minimizes E(p(v)) over unit vectors v, where the
peak selection p(v) is a local maximum of E on the half space [L, v], and the support space L is
spanned by known solutions.
"""

from collections.abc import Callable

from nwplmm_fenicsx.minimax.curve import Curve
from nwplmm_fenicsx.minimax.directions import Memory, Point
from nwplmm_fenicsx.minimax.iterate import Iterate
from nwplmm_fenicsx.minimax.methods import Method
from nwplmm_fenicsx.minimax.record import Status
from nwplmm_fenicsx.minimax.step_rules import Line


def local_minimax(
    point: Iterate, method: Method, stop: Callable[[Iterate], Status | None]
) -> tuple[Iterate, Status]:
    """Descend until `stop` gives a status, and return the last iterate with it. Collective.

    `point` is the first iterate w_0 = p(v_0), the result of Step 1. The stopping test `stop` sees
    each later iterate once, and bounds their number.
    """
    direction_memory: Memory = {}
    step_memory: Memory = {}
    while True:
        # Step 2: a descent direction, orthogonal to [L, v].
        direction = point.half_space.project_off(method.direction(Point(point), direction_memory))
        # Step 4: a step along v(α) = (v + α d) / ‖v + α d‖.
        curve = Curve(point, direction)
        step = method.step_rule(Line(curve), step_memory) if curve.slope(0.0) < 0 else None
        # Step 5: the next iterate p(v(α)).
        if step is None or not step > 0 or (moved := curve.advance(step)) is None:
            return point, Status.LINE_SEARCH_FAILED
        point = moved
        # Step 3: the stopping tests.
        if status := stop(point):
            return point, status
