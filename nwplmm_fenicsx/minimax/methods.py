"""The class `Method`, which joins a direction and a step rule, and the methods that have names."""

from dataclasses import dataclass

from nwplmm_fenicsx.minimax import step_rules as rules
from nwplmm_fenicsx.minimax.directions import LBFGS, ConjugateGradient, Direction, SteepestDescent


@dataclass(frozen=True)
class Method:
    """A local minimax method: a `direction(point, memory)` and a `step_rule(line, memory)`."""

    direction: Direction
    step_rule: rules.StepRule
    newton: bool = False
    """Whether Newton's method takes over where the descent stalls near a critical point."""
    accuracy: float = 1e-6
    """The relative accuracy of the gradient, where an iterative solver computes it."""

    def __post_init__(self) -> None:
        for part in (self.direction, self.step_rule):
            if isinstance(part, type) or not callable(part):
                raise TypeError(f"a Method takes functions or objects such as Armijo(), not {part}")
        if not 0 < self.accuracy <= 0.5:
            raise ValueError(f"accuracy must be in (0, 0.5], not {self.accuracy}")


METHODS = {
    "auto": Method(LBFGS(), rules.StrongWolfe(sigma2=0.2), newton=True, accuracy=0.25),
    "sd-armijo": Method(SteepestDescent(), rules.Armijo()),
    "sd-goldstein": Method(SteepestDescent(), rules.Goldstein()),
    "sd-wolfe": Method(SteepestDescent(), rules.Wolfe()),
    "sd-strong-wolfe": Method(SteepestDescent(), rules.StrongWolfe()),
    "sd-exact": Method(SteepestDescent(), rules.Exact()),
    "cg-strong-wolfe": Method(ConjugateGradient(), rules.StrongWolfe()),
    "lbfgs": Method(LBFGS(), rules.StrongWolfe(sigma2=0.9)),
    "bb": Method(SteepestDescent(), rules.BarzilaiBorwein()),
}
