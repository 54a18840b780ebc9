"""The loop of a run: steps in batches, and between them states, checkpoints and signals."""

import platform
import resource
import shlex
import signal
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from mpi4py import MPI

import fracrd
from fracrd.case.schema import Case
from fracrd.checkpoint import CheckpointWriter
from fracrd.errors import RunError, RunStopped
from fracrd.output.recorder import Recorder
from fracrd.output.schedule import Schedule
from fracrd.parallel import on_root, warn
from fracrd.runs.disk import check_disk
from fracrd.runs.folder import RunFolder
from fracrd.runs.pacing import Pacer
from fracrd.runs.progress import duration, progress
from fracrd.simulation.integration import Integration

_REPORT_SECONDS = 0.5  # how far run.json and fields.pvd may lag


def opening_info(case: Case, comm: MPI.Comm) -> dict[str, Any]:
    """`run.json` as it stands before the mesh is built."""
    names = ("dolfinx", "basix", "petsc4py", "mpi4py", "numpy", "numba", "h5py")
    versions = {"fracrd": fracrd.__version__, "python": platform.python_version()}
    versions |= {name: sys.modules[name].__version__ for name in names}
    versions["mpi"] = " ".join(MPI.Get_library_version().split("\n")[0].strip("\0").split())
    unknown = dict.fromkeys(("dofs", "history_vectors", "seconds_per_step"))
    return {
        "status": "running",
        "steps": 0,
        "ranks": comm.size,
        "seed": case.model.seed,
        **unknown,
        "versions": versions,
    }


class Loop:
    def __init__(self, integration: Integration, folder: RunFolder, quiet: bool) -> None:
        self.integration, self.case, self.space = integration, integration.case, integration.space
        stepper = self.stepper = integration.stepper
        self.folder, self.comm = folder, self.space.comm
        check_disk(self.case, self.space, folder.path)
        self.recorder, self.schedule = Recorder(self.case, self.space, folder.path), Schedule(self.case)
        self._speaks = self.comm.rank == 0 and not quiet
        self._info = opening_info(self.case, self.comm)
        self._seconds = dict.fromkeys(("stepping", "output", "checkpoints"), 0.0)
        self._first = stepper.steps

    def carry_on(self, document: dict[str, Any], signals: list[int]) -> None:
        """Step to the end. `document` is the folder's case, which each checkpoint keeps."""
        description = {"case": document, "species": list(self.case.species), "degree": self.case.mesh.degree}
        self._checkpoints = CheckpointWriter(self.folder.path, self.space, description)
        late = [t for t in self.case.output.times or () if t > self.case.time.end + self.case.time.step / 2]
        if late:
            warn(self.comm, f"output.times from {min(late):g} on lie beyond time.end, and are not saved")
        try:
            with np.errstate(all="ignore"), progress(self.case.time, self._first, self._speaks) as show:
                stop = self._step_to_end(signals, show)
            self._checkpoint()
            self._report("stopped" if stop else "finished")
        except (RunError, OSError) as error:
            with suppress(OSError):
                self._report("failed", error=str(error))
            raise
        if stop:
            raise stopped(stop, self.folder, f"at t = {self.stepper.time:g}, with a checkpoint")

    def summarise(self) -> None:
        if not self._speaks:
            return
        stepper, info = self.stepper, self._info
        pace = f", {duration(info['seconds_per_step'])} each" if info["seconds_per_step"] else ""
        lines = [
            f"Finished at t = {stepper.time:g}: {stepper.steps:,} steps{pace}, on {self.comm.size} rank(s)",
            f"  {info['dofs']:,} unknowns and {info['history_vectors']} history vectors per species",
        ]
        extremes = np.reshape(self.recorder.rows["summary"][-1][1 : 1 + 3 * len(self.case.species)], (-1, 3))
        for name, (low, mean, high) in zip(self.case.species, extremes, strict=True):
            lines.append(f"  {name}: from {low:.6g} to {high:.6g}, mean {mean:.6g}")
        print(*lines, f"  for ParaView: {self.folder.path / 'fields.pvd'}", sep="\n", file=sys.stderr)

    def _step_to_end(self, signals: list[int], show: Callable[[int], None]) -> int:
        """Returns the signal that cut the run short, or 0."""
        stepper, schedule, interval = self.stepper, self.schedule, self.case.output.checkpoint_seconds
        saved = self.recorder.saved
        if not saved or (stepper.steps == schedule.last and saved[-1][0] != schedule.last):
            self._save()
        self._report("running")
        checkpointed = reported = time.perf_counter()
        pacer = Pacer(self.integration, signals, interval)
        while stepper.steps < schedule.last:
            if pacer.stop:
                return pacer.stop
            waits = time.perf_counter() - np.array([checkpointed, reported])
            self.comm.Allreduce(MPI.IN_PLACE, waits, MPI.MAX)
            if waits[0] >= interval and stepper.steps > self._first:
                self._checkpoint()
                checkpointed = time.perf_counter()
            if waits[1] >= _REPORT_SECONDS:
                self._report("running")
                reported = time.perf_counter()
            due = schedule.after(stepper.steps)
            pacer.advance(self.case.time.at(due))
            self._seconds["stepping"] = pacer.seconds
            if stepper.steps == due:
                self._save()
            show(stepper.steps)
        return 0

    def _save(self) -> None:
        began = time.perf_counter()
        self.recorder.save(self.stepper.steps, self.stepper.values)
        self._seconds["output"] += time.perf_counter() - began

    def _checkpoint(self) -> None:
        began = time.perf_counter()
        self._checkpoints.write(self.stepper.steps, self.stepper.state() | self.recorder.state())
        self._seconds["checkpoints"] += time.perf_counter() - began

    def _report(self, status: str, **extra: str) -> None:
        stepper, taken = self.stepper, self.stepper.steps - self._first
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        self._info |= (
            self.integration.report()
            | extra
            | {"status": status, "steps": stepper.steps, "time": stepper.time}
        )
        self._info |= {"seconds": self._seconds, "peak_bytes_per_rank": self.comm.allreduce(peak, MPI.MAX)}
        if taken:
            self._info["seconds_per_step"] = self._seconds["stepping"] / taken

        def write() -> None:
            self.recorder.publish()
            self.folder.write_info(self._info)

        on_root(self.comm, write)


def stopped(number: int, folder: RunFolder, when: str) -> RunStopped:
    resume = f"fracrd resume {shlex.quote(str(folder.path))}"
    return RunStopped(f"stopped by {signal.Signals(number).name} {when}; `{resume}` goes on", number)
