"""Problem files as users bring them, each with its right outcome.

As a script, this file solves them all in one start of the ranks, and stores the outcomes.
"""

import contextlib
import gc
import io
import json
import signal
import sys
from pathlib import Path

from mpi4py import MPI

INTERVAL = 'shape = "interval"'
SQUARE = 'shape = "square"\ncells = 8'
CUBIC = 'f = "u^3"'
E = 1.9695075045  # the ground state's energy on the interval
ODD = '[[search]]\npositive = "x > 0"\nnegative = "x < 0"'
FIRST = '[[search]]\nname = "u1"\n'


def toml(equation=CUBIC, rest="", domain=INTERVAL):
    return f"[domain]\n{domain}\n[equation]\n{equation}\n{rest}\n"


UNTIDY = toml('f = "omega * u^3" # Hénon', '[parameters]\nomega = "8"', 'Shape = "Interval"')

# Each name has the file, and either the energies or the exit status with words of the message.
SOLVED = {
    "byte-order mark": (UNTIDY.encode("utf-8-sig"), [E / 8]),
    "UTF-16": (UNTIDY.encode("utf-16"), [E / 8]),
    "Windows": (UNTIDY.replace("\n", "\r\n").encode("cp1252"), [E / 8]),
    "superscript": (toml('f = "u³"'), [E]),
    "typographic minus": (toml('f = "2 * u^3 − u^3"'), [E]),
    "tower": (toml('f = "2^3^2 * u^3"'), [E / 512]),
    "minus a square": (toml('f = "-u^2 + u^3 + u*u"'), [E]),
    "primitive": (toml('F = "u^4 / 4"'), [E]),
    "half a seed": (
        toml('f = "abs(u)^0.5 * u"', '[[search]]\nseed = "max(x, 0) * (1 - x)"'),
        [None],
    ),
    "half a seed for F": (toml('F = "abs(u)^2.5 / 2.5"', '[[search]]\nseed = "max(x, 0)"'), [None]),
    "one-sided f": (toml('f = "u^2.5"', domain=SQUARE), [None]),
    "negative potential": (toml('potential = -2\nf = "u^3 - 2 * u"'), [E]),
    "Neumann, damped in f": (toml('f = "u^3 - u / 4"\nboundary = "neumann"'), [1 / 32]),
    "Neumann alone": (toml(CUBIC + '\nboundary = "neumann"'), [E]),
    # These two are Jacobi's cn, with three half waves and with two.
    "indefinite": (toml(CUBIC + "\npotential = -20"), [1.61853467715]),
    "indefinite but peaked": (
        toml(CUBIC + "\npotential = -5", '[[search]]\nseed = "sin(9 * x) + 0.1"'),
        [7.79268614202],
    ),
    "mixed": (toml(CUBIC + '\nboundary = { left = "neumann" }'), [E / 16]),
    "support twice": (toml(rest=FIRST + ODD + '\nsupport = ["u1", "u1"]'), [E, 16 * E]),
    "support and its negative": (
        toml(rest=FIRST + '[[search]]\nnegative = "true"\n' + ODD + '\nsupport = ["u1", "u2"]'),
        [E, E, 16 * E],
    ),
    "one cell": (toml(domain=INTERVAL + "\ncells = 1"), [None]),
    "odd names": (
        toml(rest="\n".join(f'[[search]]\nname = "{n}"' for n in ("<b>x</b>", "=1+1", "../x"))),
        [E, E, E],
    ),
}
REFUSED = {
    "2u": (toml('f = "2u"'), 2, ["2u", "^"]),
    "decimal comma": (toml('f = "0,5 * u^3"'), 2, ["0,5"]),
    "key": (toml(CUBIC + '\npotental = "1"'), 2, ["potental", "'potential'"]),
    "method": (toml(rest='[solver]\nmethod = "sd-armjo"'), 2, ["sd-armjo", "'sd-armijo'"]),
    "parameter": (toml('f = "omga * u^3"', "[parameters]\nomega = 1"), 2, ["omga", "'omega'"]),
    "support name": (toml(rest=FIRST + '[[search]]\nsupport = ["u11"]'), 2, ["u11", "'u1'"]),
    "shape": (toml(domain='shape = "sqare"'), 2, ["sqare", "'square'"]),
    "boundary name": (toml(CUBIC + '\nboundary = { lft = "neumann" }'), 2, ["lft", "'left'"]),
    "boundary left open": (
        toml(CUBIC + '\nboundary = { left = "neumann", top = "dirichlet" }', domain=SQUARE),
        2,
        ["without a condition"],
    ),
    "attribute": (toml('f = "u.real"'), 2, ["equation.f"]),
    "import": (toml("f = \"__import__('os').getcwd()\""), 2, ["equation.f"]),
    "call": (toml('f = "eval(u)"'), 2, ["eval"]),
    "y on an interval": (toml('f = "y * u^3"'), 2, ["uses y"]),
    "undefined below zero": (toml('f = "u^2.5"', ODD), 2, ["u < 0", "abs(u)^1.5 * u"]),
    "undefined coefficient": (toml('f = "log(x) * u^3"'), 2, ["undefined"]),
    "undefined potential": (toml(CUBIC + '\npotential = "sqrt(x)"'), 2, ["potential", "undefined"]),
    "negative diffusion": (toml(CUBIC + '\ndiffusion = "x"'), 2, ["diffusion", "positive"]),
    "defocusing": (toml('f = "-u^3"'), 2, ["no peak", "faster than u"]),
    "linear": (toml('f = "u"'), 2, ["no peak", "faster than u"]),
    "zero f": (toml("f = 0"), 2, ["no peak"]),
    "zero seed": (toml(rest='[[search]]\nseed = "0"'), 2, ["seed is zero"]),
    "false region": (toml(rest='[[search]]\npositive = "false"'), 2, ["seed is zero"]),
    "undefined seed": (toml(rest='[[search]]\nseed = "log(x)"'), 2, ["seed", "undefined"]),
    "region outside": (toml(rest='[[search]]\npositive = "x > 5"'), 2, ["misses the domain"]),
    "seed in the support": (
        toml(rest=FIRST + '[[search]]\nsupport = ["u1"]\nstart = "u1"'),
        2,
        ["lies in the support"],
    ),
    "truncated mesh": (toml(domain='file = "short.msh"'), 2, ["short.msh"]),
    "missing mesh": (toml(domain='file = "none.msh"'), 2, ["none.msh", "does not exist"]),
    "missing stored run": (toml(rest='[stored]\nold = "nowhere"'), 2, ["nowhere"]),
    "unwritable folder": (toml(), 2, ["unwritable folder"]),
    "no interior node": (
        toml(rest="[discretization]\ndegree = 1", domain='shape = "square"\ncells = 1'),
        2,
        ["no node off the Dirichlet boundary"],
    ),
    "failed linear solve": (
        toml(rest='[solver.petsc]\npc_type = "jacobi"\nksp_max_it = 1'),
        1,
        ["cg", "jacobi", "DIVERGED_"],
    ),
    "unknown PETSc type": (toml(rest='[solver.petsc]\npc_type = "magic"'), 1, ["magic"]),
    "inexact preonly": (
        toml(rest='[solver.petsc]\npc_type = "jacobi"\nksp_type = "preonly"'),
        2,
        ["needs a factorization"],
    ),
    "too many cells": (toml(domain='shape = "square"\ncells = 100000000'), 2, ["10,000,000"]),
    "too deep": (toml(f'f = "{"(" * 10000}u{")" * 10000}"'), 2, ["40"]),
    "overflow": (toml('f = "9^9^9^9 * u^3"'), 2, ["equation.f"]),
    "huge file": (None, 2, ["limit"]),
}


def write(folder):
    for name, (content, *_) in (SOLVED | REFUSED).items():
        with (folder / f"{name}.toml").open("wb") as file:
            if content is None:
                file.truncate(10**9)
            else:
                file.write(content if isinstance(content, bytes) else content.encode())
    (folder / "short.msh").write_text("$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n9 100 1 1")
    (folder / "unwritable folder").write_text("a file stands here")


def nwplmm(*arguments):
    """Run the command in this process. Return its exit status, its output and its errors."""
    from nwplmm_fenicsx import cli

    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    argv, sys.argv = sys.argv, ["nwplmm", *map(str, arguments)]
    output, errors = io.StringIO(), io.StringIO()
    try:
        with contextlib.redirect_stdout(output), contextlib.redirect_stderr(errors):
            cli.main()
    except SystemExit as stop:
        return stop.code, output.getvalue(), errors.getvalue()
    finally:
        # The command expects to own its process, so its changes to the process are undone.
        sys.argv = argv
        gc.unfreeze()
        for number, handler in handlers.items():
            signal.signal(number, handler)


def solve(folder, name):
    return nwplmm("solve", folder / f"{name}.toml", "--out", folder / name, "--no-plots")


def solve_all(folder):
    outcomes = {name: MPI.COMM_WORLD.allgather(solve(folder, name)) for name in SOLVED | REFUSED}
    if MPI.COMM_WORLD.rank == 0:
        (folder / "outcomes.json").write_text(json.dumps(outcomes))


if __name__ == "__main__":
    solve_all(Path(sys.argv[1]))
