"""Internal. Checks the installation, and loads MPI before PETSc and DOLFINx, which need that.

On several ranks, it also installs an exception hook, so that an error on one rank ends them all.
"""

import re
import sys
import time
from types import TracebackType

OLDEST_DOLFINX = (0, 10)
HOW_TO_INSTALL = (
    "nwplmm-fenicsx needs DOLFINx 0.10 or newer, with real-valued PETSc and SLEPc. On Linux "
    "x86-64, install this package with its `binary` extra, in an environment of its own: "
    "pip install '.[binary]' in a checkout. Elsewhere, use: "
    "conda install -c conda-forge fenics-dolfinx slepc4py 'petsc=*=real*'"
)

try:
    from mpi4py import MPI

    import dolfinx
    import slepc4py  # noqa: F401
    from petsc4py import PETSc

    from nwplmm_fenicsx.parallel import end_all_ranks
except (ImportError, RuntimeError) as error:  # mpi4py raises RuntimeError if it finds no MPI
    raise ImportError(f"{error}. {HOW_TO_INSTALL}") from None

if PETSc.ScalarType.__name__ != "float64":
    raise ImportError(
        f"this PETSc computes in {PETSc.ScalarType.__name__}. {HOW_TO_INSTALL}. In DOLFINx's "
        "Docker image, run: source dolfinx-real-mode"
    )
if tuple(map(int, re.findall(r"\d+", dolfinx.__version__)[:2])) < OLDEST_DOLFINX:
    raise ImportError(f"found DOLFINx {dolfinx.__version__}. {HOW_TO_INSTALL}")

_print_exception = sys.excepthook


def _report_and_end(kind: type, error: BaseException, traceback: TracebackType | None) -> None:
    """The exception hook for several ranks: print the traceback, and end the whole job."""
    if MPI.COMM_WORLD.rank > 0:
        time.sleep(1)  # if rank 0 has the same error, it is printed only once
    _print_exception(kind, error, traceback)
    sys.stderr.flush()
    end_all_ranks(1)


if MPI.COMM_WORLD.size > 1:
    sys.excepthook = _report_and_end
