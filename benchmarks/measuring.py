"""What the benchmarks share: their flags, their processes and their files."""

import argparse
import json
import os
import platform
import shlex
import subprocess
import sys
import time
from importlib.metadata import version
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

HERE = Path(__file__).parent
TIMEOUT = 4 * 3600


def parser(description: str | None) -> argparse.ArgumentParser:
    flags = argparse.ArgumentParser(description=description)
    flags.formatter_class = argparse.RawDescriptionHelpFormatter
    flags.add_argument("--out", type=Path, default=Path("out/benchmarks"), metavar="DIR")
    flags.add_argument("--repeats", type=int, default=3, help="the median of these is reported")
    return flags


def timed(*command: object) -> tuple[float, str]:
    """The seconds that a whole process takes, and what it prints."""
    started = time.perf_counter()
    done = subprocess.run(
        [*map(str, command)], stdout=subprocess.PIPE, text=True, check=True, timeout=TIMEOUT
    )
    return time.perf_counter() - started, done.stdout


def case(kind: str, name: str, cells: int, ranks: int = 1, launcher: str = "mpirun -n") -> dict:
    """One run of case.py."""
    prefix = [*shlex.split(launcher), ranks]
    printed = timed(*prefix, sys.executable, HERE / "case.py", kind, name, cells)[1]
    return json.loads(printed.splitlines()[-1])


def median(records: list[dict], key: str = "seconds") -> dict:
    """The record in the middle, so that all its numbers come from one run."""
    return sorted(records, key=lambda record: record[key])[(len(records) - 1) // 2]


def print_table(rows: list[dict[str, Any]]) -> None:
    """As Markdown, for docs/performance.md."""

    def cell(value: object) -> str:
        if isinstance(value, float):
            return f"{value:#.3g}".rstrip(".") if value < 1000 else f"{value:,.0f}"
        return f"{value:,}" if isinstance(value, int) else str(value)

    for line in (rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)):
        print("| " + " | ".join(map(cell, line)) + " |")
    print()


def save(folder: Path, name: str, measurements: Any, figure: Figure) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    models = (line.split(": ")[-1] for line in lines if line.startswith("model name"))
    machine = {
        "processor": next(models, platform.processor()),
        "cores": os.cpu_count(),
        "python": platform.python_version(),
        "nwplmm-fenicsx": version("nwplmm-fenicsx"),
    }
    text = json.dumps({"machine": machine, "measurements": measurements}, indent=1)
    (folder / f"{name}.json").write_text(text)
    figure.savefig(folder / f"{name}.png", dpi=150)
    print(f"wrote {folder / name}.json and .png")
