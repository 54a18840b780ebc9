"""Kill runs at random moments, resume each on random ranks, and compare it with an unbroken run.

usage: python tests/runs/kills.py [KILLS [SEED]]

The runs take turns among the stabilized scheme, the newton scheme, steps from a tolerance, and several
compartments. Checkpoints are written so often that many kills meet one. SIGKILL goes to every process
at once.

Loading the libraries takes longer than a run, so most legs are forks of this process. The others are the
command itself, mostly on two ranks, and sometimes with an empty cache of forms so as to kill the compiler.
"""

import json
import logging
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
import traceback
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np

import fracrd

CASE = "brusselator-2d"
COMMON = {
    "mesh.cells": 10,
    "time.end": 6,
    "output.every": 0.1,
    "output.pictures": False,
    "output.checkpoint_seconds": 0.01,
}
DOSES = {"events": [{"time": [2, 4.25], "add": {"u": 0.1}}], "species.u.boundary.left.flux": "0.1*(t < 3)"}
COMPARTMENTS = {
    "species.m": {"domain": "top", "alpha": 0.7, "initial": 0},
    "species.P": {"volume": 100, "initial": 1},
    "reactions": [
        {"equation": "P <-> m", "forward": 0.5, "backward": 0.1},
        {"equation": "m -> u", "forward": 0.1},
    ],
}
# Overrides, and the difference allowed. A resumed run factorises anew, so Newton's method stops elsewhere.
KINDS = {
    "stabilized": ({"time.step": 0.005}, 1e-8),
    "tolerance": ({"time.tolerance": 1e-6}, 1e-5),
    "newton": ({"time.step": 0.025, "time.scheme": "newton"}, 1e-6),
    "events": ({"time.tolerance": 1e-6, "output.fields": 7, "output.fluxes": ["left"]} | DOSES, 1e-5),
    "compartments": ({"time.tolerance": 1e-6} | COMPARTMENTS, 1e-5),
}
COMMANDS = 0.15  # the share of legs that are not forks
KILLS_PER_RUN = 10  # or so


def fork(folder, overrides):
    with warnings.catch_warnings(action="ignore"):  # of MPI's idle thread, which one rank never needs
        if pid := os.fork():
            return pid
    try:
        if (folder / "case.toml").exists():
            fracrd.resume(folder, quiet=True)
        else:
            fracrd.run(CASE, folder, overrides=overrides, quiet=True)
    except BaseException:
        traceback.print_exc()
        os._exit(1)
    os._exit(0)


def toml(value):
    return json.dumps(value, separators=(", ", " = "))


def command(folder, overrides, ranks, cache):
    settings = (f"--set={key}={toml(value)}" for key, value in overrides.items())
    words = (
        ["resume", folder] if (folder / "case.toml").exists() else ["run", CASE, "--out", folder, *settings]
    )
    environment = os.environ | {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"} | cache
    words = [*["mpirun", "-n", str(ranks)] * (ranks > 1), "fracrd", *words, "--quiet"]
    with (folder.parent / "messages").open("w") as log:
        return subprocess.Popen(words, env=environment, stdin=subprocess.DEVNULL, stderr=log)


def family(pid):
    """mpirun puts each rank into a process group of its own."""
    children = []
    for path in Path(f"/proc/{pid}/task").glob("*/children"):
        with suppress(OSError):
            children += path.read_text().split()
    return [pid, *(member for child in children for member in family(int(child)))]


def alive(pid):
    with suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    return False


def killed(pid, folder, seconds):
    """Kill a leg some seconds after it has locked its folder, unless it ends first."""
    while alive(pid) and not (folder / ".lock").exists():
        time.sleep(0.002)
    deadline = time.monotonic() + seconds
    while alive(pid) and time.monotonic() < deadline:
        time.sleep(0.001)
    if not alive(pid):
        return False
    members = family(pid)
    for member in members:
        with suppress(ProcessLookupError):
            os.kill(member, signal.SIGKILL)
    while any(map(alive, members)):
        time.sleep(0.002)
    return True


def leg(folder, overrides, chance, seconds):
    """Returns whether it was killed. `seconds` is how long a fork may work."""
    if chance.random() > COMMANDS:
        pid = fork(folder, overrides)
        cut = killed(pid, folder, seconds)
        status = os.waitpid(pid, 0)[1]
        assert cut or not status, "the leg failed"
    else:
        cache = {"XDG_CACHE_HOME": f"{folder}-cache"} if chance.random() < 0.2 else {}
        process = command(folder, overrides, chance.choice([1, 2, 2, 2]), cache)
        cut = killed(process.pid, folder, seconds + chance.uniform(0, 1.2))  # its set-up takes longer
        assert process.wait() == 0 or cut, (folder.parent / "messages").read_text()
    return cut


def difference(folder, whole):
    results = fracrd.load(folder)
    assert results.info["status"] == "finished"
    assert np.array_equal(results.times, whole.times), "a gap or a repeat in the series"
    for name in ("probes.csv", "summary.csv"):
        times = np.loadtxt(folder / name, delimiter=",", skiprows=1, ndmin=2)[:, 0]
        assert np.array_equal(times, whole.summary["t"]), name
    if results.steps:
        assert len(results.steps["t"]) == results.info["steps"]
        np.testing.assert_allclose(np.cumsum(results.steps["step"]), results.steps["t"], rtol=1e-9)
    assert not any("damaged" in text or "missing" in text for text in results.info["warnings"])
    pairs = [(results.fields[name], whole.fields[name]) for name in whole.species]
    pairs += [(results.summary[name], column) for name, column in whole.summary.items()]
    return max(np.nanmax(abs(own - other)) / max(1, np.nanmax(abs(other))) for own, other in pairs)


def unbroken(folder, overrides):
    """The results, and the seconds that a leg needs to set itself up and take its share of the steps."""
    whole = fracrd.run(CASE, folder, overrides=overrides, quiet=True)
    began = time.monotonic()
    fracrd.resume(folder, quiet=True)
    return whole, time.monotonic() - began + sum(whole.info["seconds"].values()) / KILLS_PER_RUN


def main(kills=300, seed=0):
    logging.getLogger("fracrd").setLevel(logging.ERROR)
    chance, done, runs, torn, wholes = random.Random(seed), 0, 0, 0, {}
    with tempfile.TemporaryDirectory() as scratch:
        while done < kills:
            kind = list(KINDS)[runs % len(KINDS)]
            overrides, runs = COMMON | KINDS[kind][0], runs + 1
            if kind not in wholes:
                wholes[kind] = unbroken(Path(scratch, kind), overrides)
            folder, (whole, seconds) = Path(scratch, f"run-{runs}"), wholes[kind]
            while leg(folder, overrides, chance, chance.uniform(0, 2) * seconds):
                done, torn = done + 1, torn + any(folder.rglob("*.partial"))
                seconds *= 1.1  # so that the run ends, however busy the machine gets
                (folder / ".lock").unlink(missing_ok=True)
            gap = difference(folder, whole)
            print(f"{done} kills in {runs} runs, {torn} during a write; {kind}: off by {gap:.1e}", flush=True)
            assert gap < KINDS[kind][1]


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
