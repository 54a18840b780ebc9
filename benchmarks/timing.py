"""Running fracrd and the plain script as a user does, each in a process of its own."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import fracrd

HERE = Path(__file__).parent
CELL = 100 / 128  # the plane's cell size, kept as the unknowns grow


def launcher(ranks: int) -> list[str]:
    return ["mpirun", "-n", str(ranks)] if ranks > 1 else []


def finish(words: Sequence[object]) -> tuple[str, float, int]:
    """A command's output, its seconds from start to exit, and its peak memory in bytes."""
    began = time.perf_counter()
    with subprocess.Popen(list(map(str, words)), stdout=subprocess.PIPE, text=True) as process:
        output = process.stdout.read() if process.stdout else ""
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"failed: {words}")
    return output, time.perf_counter() - began, usage.ru_maxrss * 1024


def plain(dimension: int, cells: int, degree: int, steps: int) -> dict[str, float]:
    output, wall, peak = finish([sys.executable, HERE / "plain_dolfinx.py", dimension, cells, degree, steps])
    return {"seconds_per_step": float(output.split()[0]), "wall": wall, "peak": peak}


def run(case: str, settings: Mapping[str, object], ranks: int = 1, keep: bool = False) -> dict[str, Any]:
    """The run's `run.json`, with its wall time, its peak memory and, to `keep`, its last u."""
    with tempfile.TemporaryDirectory() as folder:
        options = [f"--set={key}={value}" for key, value in settings.items()]
        _, wall, peak = finish(
            [*launcher(ranks), "fracrd", "run", case, "--quiet", "--out", folder, *options]
        )
        results = fracrd.load(folder)
        return results.info | {"wall": wall, "peak": peak} | ({"last": results.state()["u"]} if keep else {})


def ours(
    dimension: int,
    cells: int,
    degree: int,
    steps: int,
    ranks: int = 1,
    changes: Mapping[str, object] | None = None,
    keep: bool = False,
) -> dict[str, Any]:
    """The plain script's problem with default settings, and modes fitted for 50,000 steps."""
    settings = {
        "mesh.shape": ("interval", "rectangle", "box")[dimension - 1],
        "mesh.size": 100 if dimension == 1 else cells * CELL,
        "mesh.cells": cells,
        "mesh.degree": degree,
        "parameters.q": 0.5,
        "time.end": steps / 100,
        "memory.horizon": max(500, steps / 100),
        "output.every": steps / 100,
        "output.probes": [],
        "output.pictures": "false",
    }
    return run("brusselator-1d", settings | dict(changes or {}), ranks, keep)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Markdown, printed as each row is measured."""
    print("", "| " + " | ".join(header) + " |", "|" + "---|" * len(header), sep="\n", flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
