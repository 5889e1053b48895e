"""The tables [equation], [discretization] and [solver] of a problem file, as dataclasses.

Each field is a key. To add a key, add a field with its default, its `checked_by` and its docstring.
The problem file, `--set` and the hints for misspelt keys all follow from the fields. The Python
function that takes the table's keys then needs an argument of the same name.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.expressions.functions import FUNCTIONS
from nwplmm_fenicsx.expressions.parser import parse
from nwplmm_fenicsx.expressions.tokens import COORDINATES, KEYWORDS, NAME, VARIABLES
from nwplmm_fenicsx.problem import values
from nwplmm_fenicsx.problem.values import checked_by

METHOD_NAMES = (
    *("auto", "sd-armijo", "sd-goldstein", "sd-wolfe", "sd-strong-wolfe", "sd-exact"),
    *("cg-strong-wolfe", "lbfgs", "bb"),
)
BOUNDARY_KINDS = ("dirichlet", "neumann")
CONDITION_KEYS = ("value", "flux")
HIGHEST_DEGREE = 4
FINEST_ACCURACY = 1e-12  # rounding errors of the energy allow no finer one

type Condition = str | Mapping[str, str | float]
"""A boundary condition: one of the `BOUNDARY_KINDS`, or a table with a value or a flux."""
type Parameter = float | Mapping[str, float]
"""The value of a parameter: a number, or a number for each named region of the mesh."""


@dataclass(frozen=True)
class Equation:
    """The equation -div(diffusion grad u) + potential u = f, with its boundary conditions.

    It holds the tables [equation], [parameters] and [measures], and checks them when it is made.
    """

    f: str | float | None = None
    """The nonlinearity, in u, the coordinates and the parameters."""
    F: str | float | None = None
    """The primitive of f in u, which may be given instead of f."""
    diffusion: str | float = "1"
    potential: str | float = "0"
    boundary: Condition | Mapping[str, Condition] = "dirichlet"
    """One boundary condition, or one for each named part of the boundary.

    The rest of the boundary takes the one under the name "default". Without that, it is "neumann"
    if only Dirichlet conditions are listed, and "dirichlet" if none is.
    """
    parameters: Mapping[str, Parameter] = field(default_factory=dict)
    measures: Mapping[str, str | float] = field(default_factory=dict)
    """Integrands to report for each solution, which may use the same names as f."""

    def __post_init__(self) -> None:
        if self.f is None and self.F is None:
            raise InputError('the equation needs f, as in f = "u^3", or its primitive F')
        if self.f is not None and self.F is not None:
            raise InputError("the equation has both f and F; keep one, and the other is derived")
        parameters = {
            _parameter_name(name): _parameter(value, f"parameters.{name}")
            for name, value in values.table(self.parameters, "parameters").items()
        }
        measures = {
            values.label(name, "a measure's name"): source
            for name, source in values.table(self.measures, "measures").items()
        }
        boundary = _boundary(self.boundary, list(parameters))
        values.assign(self, parameters=parameters, measures=measures, boundary=boundary)
        for name, source in measures.items():
            parse(source, [*VARIABLES, *parameters], key=f"measures.{name}")
        given = "F" if self.f is None else "f"
        parse(getattr(self, given), [*VARIABLES, *parameters], key=f"equation.{given}")
        for key in ("diffusion", "potential"):
            parse(getattr(self, key), [*COORDINATES, *parameters], key=f"equation.{key}")


def _accuracy(value: Any, key: str) -> float:
    accuracy = values.positive(value, key)
    if not FINEST_ACCURACY <= accuracy < 1:
        raise values.wrong(key, f"a relative error, from {FINEST_ACCURACY:g} to below 1", accuracy)
    return accuracy


@dataclass(frozen=True)
class Discretization:
    """The keys of a problem file's table [discretization]."""

    degree: int = field(default=2, metadata=checked_by(values.whole, 1, HIGHEST_DEGREE))
    """The polynomial degree of the Lagrange elements."""
    quadrature_degree: int | None = field(default=None, metadata=checked_by(values.whole, 1, 30))
    """The degree of the quadrature rule as the user gave it. Code reads `quadrature` instead."""
    accuracy: float | None = field(default=None, metadata=checked_by(_accuracy))
    """Refine until the error bar is below this fraction of the energy. None refines nothing."""
    max_dofs: int = field(default=1_000_000, metadata=checked_by(values.whole, 1, 10**12))
    """The largest number of unknowns that `accuracy` may refine to."""

    def __post_init__(self) -> None:
        values.check_fields(self, "discretization")

    @property
    def quadrature(self) -> int:
        """The degree of the quadrature rule: the given one, or else the usual one."""
        return self.quadrature_degree or usual_quadrature(self.degree)

    def adaptivity(self) -> dict[str, float]:
        """Return the keys that ask for adaptive refinement, or {} if `accuracy` is not set."""
        return {"accuracy": self.accuracy, "max_dofs": self.max_dofs} if self.accuracy else {}


def usual_quadrature(degree: int) -> int:
    """Return the default quadrature degree for elements of a degree.

    Four times the degree integrates the energy of f = u^3 exactly. The cap limits the cost.
    """
    return min(4 * degree, 14)


def _method(value: Any, key: str) -> Any:
    return values.keyword(value, key, METHOD_NAMES) if isinstance(value, str) else value


def _petsc_options(given: Any, key: str) -> dict[str, str | float | bool]:
    """Check the PETSc options, and return them by their names without the dash."""
    options: dict[str, str | float | bool] = {}
    for name, value in values.table(given, key).items():
        option = str(name).strip().lstrip("-").lower()
        if not (option.isidentifier() and option.isascii()):
            raise values.wrong("a key of solver.petsc", "an option such as ksp_max_it", name)
        if not isinstance(value, str | int | float):
            raise values.wrong(f"solver.petsc.{option}", "text, a number, true or false", value)
        if isinstance(value, str):
            value = {"true": True, "false": False}.get(value.strip().lower(), value.strip())
        options[option] = value
    return options


@dataclass(frozen=True)
class SolverSettings:
    """The keys of a problem file's table [solver]."""

    method: Any = field(default="auto", metadata=checked_by(_method))
    """One of the `METHOD_NAMES`, or a `Method` that the user has put together."""
    tolerance: float | None = field(default=None, metadata=checked_by(values.positive))
    """The bound on the gradient's norm. None stands for 1e-8 times the solution's norm."""
    residual_tolerance: float | None = field(default=None, metadata=checked_by(values.positive))
    """The bound on the largest pointwise residual, as a second test. None turns it off."""
    max_iterations: int = field(default=1000, metadata=checked_by(values.whole, 1, 10**9))
    """The largest number of iterations of each search."""
    symmetry: bool = field(default=True, metadata=checked_by(values.flag))
    """Whether a search keeps the symmetries of its initial data."""
    petsc: Mapping[str, str | float | bool] = field(
        default_factory=dict, metadata=checked_by(_petsc_options)
    )
    """PETSc options for the linear solvers, such as {"ksp_max_it": 500}."""

    def __post_init__(self) -> None:
        values.check_fields(self, "solver")


def _parameter_name(name: Any) -> str:
    """Check that a parameter's name can be used in expressions."""
    if not (isinstance(name, str) and name.isidentifier() and NAME.fullmatch(name)):
        raise values.wrong("a parameter's name", "a letter and then letters, digits or _", name)
    if name in (*VARIABLES, *FUNCTIONS, "pi", "π") or name.lower() in KEYWORDS:
        raise InputError(f"{name!r} already has a meaning in expressions; rename that parameter")
    return name


def _parameter(value: Any, key: str) -> Parameter:
    """Check a parameter's value, or its table of values by region."""
    if not isinstance(value, Mapping):
        return values.real(value, key)
    if not value:
        raise InputError(f"{key} is empty; name a region, as in {{ core = 10, default = 1 }}")
    return {str(region): values.real(each, f"{key}.{region}") for region, each in value.items()}


def _boundary(boundary: Any, parameters: list[str]) -> str | dict[str, Condition]:
    """Check the key `boundary`, and return one word or a table of conditions by part."""
    if not isinstance(boundary, Mapping):
        return values.keyword(boundary, "equation.boundary", BOUNDARY_KINDS)
    if not boundary:
        raise InputError('equation.boundary is empty; name a part, as in { left = "dirichlet" }')
    parts: dict[str, Any] = {}
    for name, given in boundary.items():
        # A part of a mesh may be called "flux", too.
        is_part = isinstance(given, Mapping) or str(given).strip().lower() in BOUNDARY_KINDS
        if name in CONDITION_KEYS and not is_part:
            name, given = "default", {name: given}
        if str(name) in parts:
            raise InputError(f"equation.boundary has two conditions for {name!r}; keep one")
        parts[str(name)] = _condition(given, f"equation.boundary.{name}", parameters)
    return parts


def _condition(given: Any, key: str, parameters: list[str]) -> Condition:
    if not isinstance(given, Mapping):
        try:
            return values.keyword(given, key, BOUNDARY_KINDS)
        except InputError as error:
            raise InputError(f'{error}; or write {{ value = "x" }} or {{ flux = "-u" }}') from None
    if len(given) != 1:
        raise values.wrong(key, "a table with either a value or a flux", given)
    ((written, source),) = given.items()
    kind = values.keyword(written, f"key of {key}", CONDITION_KEYS)
    names = VARIABLES if kind == "flux" else COORDINATES
    parse(source, [*names, *parameters], key=f"{key}.{kind}")
    return {kind: source}
