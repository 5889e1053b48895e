"""Many unstable solutions of nonlinear elliptic PDEs, by the local minimax method.

The names in `__all__` are the public interface. All modules below this one are internal.
"""

from nwplmm_fenicsx import environment as _environment  # noqa: F401
from nwplmm_fenicsx.api.domains import MeshFile, Shape
from nwplmm_fenicsx.api.explore import explore
from nwplmm_fenicsx.api.problems import Problem, VariationalProblem
from nwplmm_fenicsx.api.program import main
from nwplmm_fenicsx.api.solve import solve
from nwplmm_fenicsx.api.taylor import taylor_check
from nwplmm_fenicsx.api.trace import trace
from nwplmm_fenicsx.branches.diagram import Diagram
from nwplmm_fenicsx.display import notebook as _notebook  # noqa: F401
from nwplmm_fenicsx.display import notices as _notices  # noqa: F401
from nwplmm_fenicsx.errors import Error, InputError, SolverError, StorageError
from nwplmm_fenicsx.minimax.directions import LBFGS, ConjugateGradient, SteepestDescent
from nwplmm_fenicsx.minimax.methods import Method
from nwplmm_fenicsx.minimax.record import Iteration, Status
from nwplmm_fenicsx.minimax.step_rules import (
    Armijo,
    BarzilaiBorwein,
    Exact,
    Goldstein,
    StrongWolfe,
    Wolfe,
)
from nwplmm_fenicsx.problem.search import Search
from nwplmm_fenicsx.searching.solution import Results, Solution
from nwplmm_fenicsx.storage.loading import load

__all__ = [
    "LBFGS",
    "Armijo",
    "BarzilaiBorwein",
    "ConjugateGradient",
    "Diagram",
    "Error",
    "Exact",
    "Goldstein",
    "InputError",
    "Iteration",
    "MeshFile",
    "Method",
    "Problem",
    "Results",
    "Search",
    "Shape",
    "Solution",
    "SolverError",
    "Status",
    "SteepestDescent",
    "StorageError",
    "StrongWolfe",
    "VariationalProblem",
    "Wolfe",
    "explore",
    "load",
    "main",
    "solve",
    "taylor_check",
    "trace",
]
