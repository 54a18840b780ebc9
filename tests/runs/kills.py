"""Kill runs at random moments, resume each on random ranks, and compare it with an unbroken run.

usage: python tests/runs/kills.py [KILLS [SEED]]

SIGKILL goes to every process at once. A third of the launches have an empty cache of forms, so that kills
also meet the compiler. Checkpoints are written so often that many kills meet one.
"""

import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np

import fracrd

SETTINGS = "mesh.cells=36", "time.end=300", "output.every=2", "output.pictures=false"
OFTEN = "--set=output.checkpoint_seconds=0.02"


def launch(folder, ranks, cache):
    if (folder / "case.toml").exists():
        words = ["resume", folder]
    else:
        words = ["run", "brusselator-2d", "--out", folder, *(f"--set={one}" for one in SETTINGS), OFTEN]
    environment = os.environ | ({"XDG_CACHE_HOME": str(cache)} if cache else {})
    command = [*["mpirun", "-n", str(ranks)] * (ranks > 1), "fracrd", *words, "--quiet"]
    return subprocess.Popen(
        command, env=environment, stdin=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    )


def family(pid):
    """mpirun puts each rank into a process group of its own."""
    children = [
        child for path in Path(f"/proc/{pid}/task").glob("*/children") for child in path.read_text().split()
    ]
    return [pid, *(member for child in children for member in family(int(child)))]


def difference(folder, whole):
    results = fracrd.load(folder)
    assert results.info["status"] == "finished"
    assert np.array_equal(results.times, whole.times), "a gap or a repeat in the series"
    for name in ("probes.csv", "summary.csv"):
        assert np.array_equal(np.loadtxt(folder / name, delimiter=",", skiprows=1)[:, 0], whole.times), name
    return max(abs(results.fields[name] - whole.fields[name]).max() for name in whole.species)


def main(kills=50, seed=0):
    chance, done, runs, torn, worst = random.Random(seed), 0, 0, 0, 0.0
    with tempfile.TemporaryDirectory() as scratch:
        assert launch(Path(scratch, "whole"), 1, None).wait() == 0
        whole = fracrd.load(Path(scratch, "whole"))
        while done < kills:
            runs += 1
            folder, cache = Path(scratch, f"run-{runs}"), Path(scratch, f"cache-{runs}")
            while True:
                process = launch(folder, chance.choice([1, 2]), cache if chance.random() < 1 / 3 else None)
                try:
                    errors = process.communicate(timeout=chance.uniform(0.5, 3.5) if done < kills else None)[
                        1
                    ]
                except subprocess.TimeoutExpired:
                    with suppress(OSError):
                        for pid in family(process.pid)[::-1]:
                            with suppress(ProcessLookupError):
                                os.kill(pid, signal.SIGKILL)
                    process.communicate()
                    time.sleep(0.1)
                    done, torn = done + 1, torn + any(folder.rglob("*.partial"))
                else:
                    assert process.returncode == 0, errors
                    break
            worst = max(worst, difference(folder, whole))
            print(f"{done} kills in {runs} runs, {torn} during a write; largest difference {worst:.1e}")
    assert worst < 1e-8


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
