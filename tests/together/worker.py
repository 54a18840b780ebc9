"""Runs one job, on any ranks. As a script it reads the job from a JSON file, and writes the outcome to it."""

import itertools
import json
import logging
import signal
import sys
import time
import traceback
import warnings
from pathlib import Path
from unittest import mock

from mpi4py import MPI

import fracrd
from fracrd.simulation.integration import Integration


def outcome(job):
    """The run's tables and `run.json`, or else its "failure"."""
    began = time.process_time()
    with (
        warnings.catch_warnings(record=True) as stray,
        mock.patch.object(logging.getLogger("fracrd"), "handle"),
    ):
        warnings.simplefilter("always")
        try:
            results = _results(job)
        except fracrd.RunStopped:
            return {}
        except (fracrd.InputError, fracrd.RunError) as error:
            return {"failure": f"{type(error).__name__}: {error}"}
        except Exception as error:
            if MPI.COMM_WORLD.size > 1:
                raise
            frames = traceback.extract_tb(error.__traceback__)[-4:]
            places = " > ".join(f"{Path(frame.filename).name}:{frame.lineno}" for frame in frames)
            return {"failure": f"traceback: {error!r} in {places}"}
    return {
        "columns": {name: values.tolist() for name, values in (results.probes | results.summary).items()},
        "info": results.info,
        "warnings": [
            *results.info["warnings"],
            *(f"{one.category.__name__}: {one.message}" for one in stray),
        ],
        "seconds": time.process_time() - began,
    }


def _results(job):
    if "case" not in job:
        return fracrd.resume(job["folder"], overrides=job.get("overrides"), quiet=True)
    if "folder" not in job:
        return fracrd.solve(job["case"])
    states = itertools.count()
    state_at = Integration.at

    def signalling(integration, due):
        """A signal at a saved state, so that a seed always stops at the same place."""
        if next(states) == job.get("stop"):
            signal.raise_signal(signal.SIGUSR1)
        return state_at(integration, due)

    with mock.patch.object(Integration, "at", signalling):
        return fracrd.run(job["case"], job["folder"], quiet=True)


if __name__ == "__main__":
    path = Path(sys.argv[1])
    found = outcome(json.loads(path.read_text()))
    if MPI.COMM_WORLD.rank == 0:
        path.with_suffix(".out").write_text(json.dumps(found))
