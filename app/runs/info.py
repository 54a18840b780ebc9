"""What `run.json` and `Results.info` say of a run."""

import platform
import resource
import sys
from importlib import import_module
from typing import Any

from mpi4py import MPI

import fracrd
from fracrd.case.schema import Case
from fracrd.meshes.summary import describe
from fracrd.output.stored import FORMAT
from fracrd.simulation.integration import Integration

_POOR = 0.01  # the error in space from which the last line names the cure


def opening_info(case: Case, comm: MPI.Comm) -> dict[str, Any]:
    """What is known before the mesh is built."""
    names = ("dolfinx", "basix", "petsc4py", "mpi4py", "numpy", "numba", "h5py")
    versions = {"fracrd": fracrd.__version__, "python": platform.python_version()}
    versions |= {name: import_module(name).__version__ for name in names}
    versions["mpi"] = " ".join(MPI.Get_library_version().split("\n")[0].strip("\0").split())
    return {
        "format": FORMAT,
        "status": "running",
        "steps": 0,
        "ranks": comm.size,
        "seed": case.model.seed,
        **dict.fromkeys(("dofs", "history_vectors", "seconds_per_step")),
        "warnings": [],
        "versions": versions,
    }


def mesh_info(integration: Integration, shown: bool) -> dict[str, str]:
    """Collective. The one line that says what mesh a run got."""
    line = (
        "none, as all the species are pools"
        if integration.case.only_pools
        else describe(integration.space.domain)
    )
    if shown and integration.space.comm.rank == 0:
        print(f"Mesh: {line}", file=sys.stderr, flush=True)
    return {"mesh": line}


def reached_info(integration: Integration, seconds: dict[str, float], first_step: int = 0) -> dict[str, Any]:
    """Collective. `seconds` were spent since the step `first_step`."""
    stepper = integration.stepper
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    info = integration.report() | {"steps": stepper.steps, "time": stepper.time, "seconds": seconds}
    info["peak_bytes_per_rank"] = integration.space.comm.allreduce(peak, MPI.MAX)
    if stepper.steps > first_step:
        info["seconds_per_step"] = seconds["stepping"] / (stepper.steps - first_step)
    return info


def errors_in_words(info: dict[str, Any], case: Case) -> str:
    """A run's last line."""
    if case.only_pools:
        if "time_error" in info:
            return f"Estimated error in time (time_error): {info['time_error']:.2g}"
        return f"The steps' tolerance: {case.time.tolerance:g}"
    space = f"Estimated error in space (mesh_error): {info['mesh_error']:.2g}"
    if not case.mesh.tolerance and info["mesh_error"] > _POOR:
        space += ", which mesh.tolerance would lower"
    if "time_error" in info:
        return f"{space}; in time (time_error): {info['time_error']:.2g}"
    return f"{space}; the steps' tolerance: {case.time.tolerance:g}"
