"""Runs gmsh and the file readers in a process of their own.

On damaged input they crash, exit or loop for ever, and gmsh has only one session per
process, which may be the user's.
"""

import gc
import pickle
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from nwplmm_fenicsx.errors import InputError

# The processor time for work whose size is not known beforehand, such as meshing.
MAX_SECONDS = 3600
# The package's __init__ is skipped: it would start MPI in a process that is no rank.
_CHILD = """
import pickle, sys, types
package = sys.modules["nwplmm_fenicsx"] = types.ModuleType("nwplmm_fenicsx")
package.__path__, sys.path[:] = pickle.load(sys.stdin.buffer)
from nwplmm_fenicsx.domains.files.isolation import run_in_child
run_in_child()
"""


def isolated[T](work: Callable[..., T], *arguments: Any, seconds: float = MAX_SECONDS) -> T:
    """Return `work(*arguments)` from a child process, or raise an `InputError` if it fails.

    `work` must come from a module that does not import MPI. It gets `seconds` of processor time.
    """
    with tempfile.TemporaryDirectory(prefix="nwplmm-") as folder:
        answer = Path(folder) / "answer"
        paths = ([str(Path(__file__).parents[2])], sys.path)
        child = subprocess.run(
            [sys.executable, "-P", "-c", _CHILD],
            input=pickle.dumps(paths) + pickle.dumps((work, arguments, seconds, answer)),
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            check=False,
        )
        if child.returncode != 0 or not answer.exists():
            raise InputError(_why_it_ended(child, seconds))
        with answer.open("rb") as file:
            result = pickle.load(file)
    if isinstance(result, InputError):
        raise result
    return result


def run_in_child() -> None:
    """Do the work in the child process of `isolated`, and write the result to a file."""
    work, arguments, seconds, answer = pickle.load(sys.stdin.buffer)
    gc.disable()  # it would go through a reader's millions of rows again and again
    signal.setitimer(signal.ITIMER_PROF, seconds)
    result = result_or_error(work, arguments)
    signal.setitimer(signal.ITIMER_PROF, 0)
    with answer.open("wb") as file:
        pickle.dump(result, file, protocol=5)


def result_or_error[T](work: Callable[..., T], arguments: Sequence[Any]) -> T | InputError:
    """Do the work, and return any exception as an `InputError`, which can be pickled."""
    try:
        return work(*arguments)
    except InputError as error:
        return error
    except Exception as error:
        return InputError(f"the reader failed ({type(error).__name__}: {str(error)[:300]})")


def _why_it_ended(child: subprocess.CompletedProcess[bytes], seconds: float) -> str:
    if child.returncode == -signal.SIGPROF:
        return f"the reader did not finish in its {seconds:.0f} seconds; is the input cut short?"
    if child.returncode < 0:
        return f"the reader crashed ({signal.strsignal(-child.returncode)}); is the input damaged?"
    output = " ".join(child.stdout.decode(errors="replace").split())[-300:]
    return f"the reader stopped early ({output or 'without a message'})"
