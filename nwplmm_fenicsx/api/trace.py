"""The public function `trace`, which follows branches of solutions as a parameter varies."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace

from dolfinx import fem

from nwplmm_fenicsx.api.problems import AnyProblem, admitted, model_of
from nwplmm_fenicsx.api.run import Folder, Run
from nwplmm_fenicsx.api.solve import checked
from nwplmm_fenicsx.branches.diagram import Diagram
from nwplmm_fenicsx.branches.plan import DEFAULT_DEPTH, Plan
from nwplmm_fenicsx.energies.models import FormModel, Model
from nwplmm_fenicsx.errors import InputError, unknown
from nwplmm_fenicsx.expressions.parser import parse
from nwplmm_fenicsx.expressions.tokens import VARIABLES
from nwplmm_fenicsx.minimax.methods import Method
from nwplmm_fenicsx.problem import values
from nwplmm_fenicsx.problem.search import Search
from nwplmm_fenicsx.problem.settings import Equation, SolverSettings


def trace(
    problem: AnyProblem,
    searches: Search | Sequence[Search] = (),
    *,
    parameter: str | fem.Constant,
    range: Sequence[float],
    max_height: float | None = None,
    depth: int = DEFAULT_DEPTH,
    explore: bool = False,
    at: float | Sequence[float] = (),
    where: Mapping[str, float | Sequence[float]] | None = None,
    seconds: float | None = None,
    method: str | Method = "auto",
    tolerance: float | None = None,
    residual_tolerance: float | None = None,
    max_iterations: int = 1000,
    symmetry: bool = True,
    petsc: Mapping[str, str | float | bool] | None = None,
    error: bool = True,
    out: Folder = None,
    resume: bool = False,
    plots: bool = True,
    verbose: bool = False,
) -> Diagram:
    """Follow the searches' solutions, and u = 0, as a parameter goes through a range. Collective.

    `parameter` is a name, or a UFL energy's `Constant`. A branch ends where max |u| reaches
    `max_height`. Branch switching is done `depth` times over: at the branch points of the first
    branches, then at those of the new ones, and so on. With `explore`, branches that touch no known
    one are sought too. The diagram lists one solution of each class `at` these values of the
    parameter, and `where` a measure has a given value; with neither, it lists one of each branch.
    The trace stops after `seconds`. The other arguments are those of `solve`.
    """
    from nwplmm_fenicsx.api.tracing import Tracing  # it loads SciPy, which `solve` can do without

    plan = Plan(
        tuple(values.as_tuple(range)), max_height, depth, explore, values.as_tuple(at), where or {}
    )
    seconds = math.inf if seconds is None else values.positive(seconds, "seconds")
    settings = SolverSettings(
        method, tolerance, residual_tolerance, max_iterations, symmetry, petsc or {}
    )
    searches = checked(searches)
    with _varying(model_of(problem), parameter, plan) as (model, given, value):
        run = Run(admitted(model), verbose=verbose)
        name = parameter if isinstance(parameter, str) else "parameter"
        run.tables = {"trace": {"parameter": name, **plan.describe()}}
        if given != value:
            run.console.notice(f"{name} = {given:g} is outside the range; starting at {value:g}")
        with run.open("trace", settings, out, resume=resume, plots=plots), run.clock("solve"):
            progress = Tracing(run, plan, value, seconds, error=error).follow(searches)
    return progress.diagram(list(run.solutions.values()), run.clock.read(), name, plan.range)


@contextmanager
def _varying(
    model: Model, parameter: str | fem.Constant, plan: Plan
) -> Iterator[tuple[Model, float, float]]:
    """Yield the model at the start, the parameter's given value, and the nearest one in the range.

    A UFL `Constant` gets its given value back afterwards.
    """
    measures = model.measures if isinstance(model, FormModel) else model.equation.measures
    for name in plan.where:
        if name not in measures:
            raise unknown("measure", name, measures)
    low, high = plan.range
    if not isinstance(model, FormModel):
        value = min(max(given := _named(model.equation, parameter), low), high)
        yield model.at(value, varying=str(parameter)), given, value
        return
    value = min(max(given := _constant(model, parameter), low), high)
    # The run is described by the user's own forms, so their constant holds the start value.
    assert not isinstance(parameter, str)
    try:
        parameter.value = value
        yield replace(model, varying=parameter), given, value
    finally:
        parameter.value = given


def _named(equation: Equation, name: object) -> float:
    """The value of an equation's parameter. Raises `InputError` if it cannot be traced."""
    if not isinstance(name, str) or name not in equation.parameters:
        raise unknown("parameter", str(name), equation.parameters)
    if isinstance(value := equation.parameters[name], Mapping):
        raise InputError(f"{name} is given by regions. Trace a factor in front of it instead.")
    conditions = equation.boundary.values() if isinstance(equation.boundary, Mapping) else ()
    sources = [equation.f, equation.F, equation.diffusion, equation.potential]
    sources += [x for table in conditions if isinstance(table, Mapping) for x in table.values()]
    names = [*VARIABLES, *equation.parameters]
    if not any(name in parse(x, names, key="equation").names for x in sources if x is not None):
        raise InputError(f"the equation does not depend on {name}, so there is nothing to trace")
    return value


def _constant(model: FormModel, constant: object) -> float:
    """The value of a UFL energy's `Constant`. Raises `InputError` if it cannot be traced."""
    if not isinstance(constant, fem.Constant) or constant.ufl_shape != ():
        raise InputError("for a UFL energy, the parameter must be a scalar dolfinx.fem.Constant")
    is_dirichlet_value = any(bc.g is constant._cpp_object for bc in model.bcs)
    if not is_dirichlet_value and constant not in model.energy.constants():
        raise InputError(
            "the energy does not depend on that constant, so there is nothing to trace"
        )
    return float(constant.value)
