"""Chooses between a factorization and multigrid for the Riesz map, and gives PETSc's options."""

import math
from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

from nwplmm_fenicsx.spaces.dofs import Dofs

type ByDimension = tuple[float, float, float]
"""One number for each of the dimensions 1, 2 and 3."""


@dataclass(frozen=True)
class SolverThresholds:
    """The sizes at which another solver becomes faster, and the limits on iterations."""

    max_direct: ByDimension = (math.inf, 60_000, 10_000)
    """At most so many unknowns are factorized. Beyond, multigrid is faster for a typical run."""
    high_degree_factor: int = 4
    """Multigrid is weaker at degrees above 1, which raises `max_direct` by this factor."""
    max_direct_if_inexact: ByDimension = (math.inf, 12_000, 4_500)
    """This replaces `max_direct` if most solves are inexact and there are coarser levels."""
    max_native: ByDimension = (math.inf, 60_000, 4_500)
    """Up to this size, PETSc's own Cholesky beats MUMPS, even if every rank does all of it."""
    strong_coupling: ByDimension = (0.25, 0.25, 0.5)
    """BoomerAMG's strength threshold has the values that hypre recommends."""
    max_geometric_iterations: int = 60
    """Geometric multigrid needs about one iteration for each digit. After so many it is given up,
    since the coarser levels miss something: stretched cells, or a coefficient's fine structure."""
    max_cg_iterations: int = 2000
    """With any other preconditioner, conjugate gradients have failed after so many iterations."""
    max_minres_iterations: int = 500
    """After so many iterations of MINRES, the Hessian counts as singular."""
    gmres_vectors: int = 120
    """GMRES keeps so many vectors, and restarts once before the matrix counts as singular."""
    max_direct_residual: float = 1e-3
    """A factorization that leaves a larger relative residual is one of a singular matrix."""


THRESHOLDS = SolverThresholds()

FACTORIZATIONS = ("cholesky", "lu")
# PETSc's thresholds for a zero pivot and for a small residual are absolute. These values switch
# them off, so that nothing depends on the units.
NO_PIVOT, NO_RESIDUAL = 1e-200, 0.0
# A sweep forwards on the way down and one backwards on the way up make a symmetric cycle.
GEOMETRIC_MULTIGRID = {
    "mg_coarse_pc_type": "none",
    **{f"mg_levels_{way}ksp_type": "richardson" for way in ("", "up_")},
    **{f"mg_levels_{way}ksp_max_it": 1 for way in ("", "up_")},
    **{f"mg_levels_{way}pc_type": "sor" for way in ("", "up_")},
    "mg_levels_pc_sor_local_forward": True,
    "mg_levels_up_pc_sor_local_backward": True,
}


def max_direct_size(dofs: Dofs, *, inexact: bool = False) -> float:
    """Return the largest number of unknowns for which a factorization beats multigrid."""
    if inexact:
        return _for(dofs, THRESHOLDS.max_direct_if_inexact)
    factor = THRESHOLDS.high_degree_factor if dofs.degree > 1 else 1
    return factor * _for(dofs, THRESHOLDS.max_direct)


def default_preconditioner(dofs: Dofs) -> str:
    """Return PETSc's name of the fastest preconditioner that needs no coarser level."""
    if dofs.comm.size > 1 and dofs.size <= _for(dofs, THRESHOLDS.max_native):
        return "redundant"
    if dofs.size <= max_direct_size(dofs) and (dofs.comm.size == 1 or _has("mumps")):
        return "cholesky"
    return "hypre" if _has("hypre") else "gamg"


def default_options(preconditioner: str, dofs: Dofs) -> dict[str, Any]:
    """Return the PETSc options that go with a preconditioner. The user's options override them."""
    options: dict[str, Any] = {"pc_type": preconditioner}
    if preconditioner == "redundant":
        # The inertia of this factor cannot be read. The shift spoils the solution for an
        # indefinite matrix, so that the residual shows the fault.
        return options | {
            "ksp_type": "preonly",
            "redundant_pc_type": "cholesky",
            "redundant_pc_factor_mat_ordering_type": "nd",
            "redundant_pc_factor_zeropivot": NO_PIVOT,
            "redundant_pc_factor_shift_type": "positive_definite",
        }
    if preconditioner in FACTORIZATIONS:
        options["ksp_type"] = "preonly"
        if _has("mumps") and (dofs.comm.size > 1 or dofs.size > _for(dofs, THRESHOLDS.max_native)):
            # ICNTL(13) keeps the last block from ScaLAPACK, which does not count its inertia.
            return options | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_13": 1}
        return options | {"pc_factor_mat_ordering_type": "nd", "pc_factor_zeropivot": NO_PIVOT}
    options |= {
        "ksp_type": "cg",
        "ksp_max_it": THRESHOLDS.max_cg_iterations,
        "ksp_atol": NO_RESIDUAL,
    }
    if PETSc.Options().getString("ksp_type", "cg") == "cg":
        options["ksp_norm_type"] = "natural"  # this estimates the error in the norm of H
    if preconditioner == "hypre":
        options["pc_hypre_boomeramg_strong_threshold"] = _for(dofs, THRESHOLDS.strong_coupling)
    if preconditioner == "gamg":
        # With one smoothing step instead of two, the inexact solves of a search are cheapest.
        return options | {"mg_levels_ksp_max_it": 1, "mg_coarse_sub_pc_factor_zeropivot": NO_PIVOT}
    return options | {"pc_factor_zeropivot": NO_PIVOT, "sub_pc_factor_zeropivot": NO_PIVOT}


def _for(dofs: Dofs, values: ByDimension) -> float:
    return values[dofs.space.mesh.topology.dim - 1]


def _has(package: str) -> bool:
    return bool(PETSc.Sys.hasExternalPackage(package))
