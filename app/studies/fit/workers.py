"""Sharing a fit's runs among the ranks, or among the cores of one machine.

A worker is a plain child process, because `multiprocessing` would run the user's script again in each.
"""

import os
import pickle
import select
import signal
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from mpi4py import MPI

from fracrd.case.schema import Case
from fracrd.case.source import Source
from fracrd.errors import RunError, RunStopped
from fracrd.parallel import outside_mpi
from fracrd.studies.fit.measurements import Sites
from fracrd.studies.fit.trials import Runner, Trial, TrialRun
from fracrd.studies.sweep.dispatch import usable_cores

_NODES_PER_RANK = 20_000  # from here on, ranks gain more by sharing each mesh than by taking a run each
_WORTH_WORKERS = 1.0  # seconds of runs; a quicker fit would end before a new process had loaded DOLFINx
_POLL = 0.05  # seconds between looks at the signals


class Pool:
    """Collective. It counts the `runs`, their `seconds`, and the `setup_seconds` among those."""

    def __init__(self, case: Case, comm: MPI.Comm, jobs: int | None, signals: Sequence[int]) -> None:
        self.comm, self._jobs, self._signals = comm, jobs, signals
        self.runner = Runner(comm, signals)
        if comm.size > 1 and self.runner.space(case).dofs < _NODES_PER_RANK * comm.size:
            self._unused, self.runner = self.runner, Runner(MPI.COMM_SELF, signals)
        self._workers: list[_Worker] = []
        self.runs, self.seconds, self.setup_seconds = 0, 0.0, 0.0

    def columns(self, source: Source) -> list[str]:
        """Those of a case's runs. It takes no step, so a slip in `model` shows before the first run."""
        start = self.runner(Trial(source, [Sites(np.zeros(1), None)]))
        if start.failure:
            raise start.failure
        self.seconds += start.seconds
        self.setup_seconds += start.setup_seconds
        return list(start.samples[0])

    def run(self, trials: Sequence[Trial]) -> list[TrialRun]:
        """Raises `RunStopped` once a signal has come."""
        if self.comm.size == 1:
            done = self._on_cores(trials)
        elif self.runner.comm.size > 1:
            done = [self.runner(trial) for trial in trials]
        else:
            size = self.comm.size
            shares = self.comm.allgather([self.runner(trial) for trial in trials[self.comm.rank :: size]])
            done = [shares[k % size][k // size] for k in range(len(trials))]
        if number := self.comm.allreduce(max(self._signals, default=0), MPI.MAX):
            raise RunStopped(f"stopped by {signal.Signals(number).name}", number)
        self.runs += len(done)
        self.seconds += sum(run.seconds for run in done)
        self.setup_seconds += sum(run.setup_seconds for run in done)
        return done

    def close(self) -> None:
        for worker in self._workers:
            worker.close()

    def _on_cores(self, trials: Sequence[Trial]) -> list[TrialRun]:
        """This process takes a share too. Unless `jobs` was given, it does not wait for workers to start."""
        if (
            trials
            and trials[0].source.portable
            and (self._jobs or self.seconds - self.setup_seconds > _WORTH_WORKERS)
        ):
            while len(self._workers) + 1 < min(self._jobs or usable_cores(), len(trials)):
                self._workers.append(_Worker(self._signals))
        ready = [worker for worker in self._workers if worker.ready(wait=bool(self._jobs))]
        done: list[TrialRun] = []
        while len(done) < len(trials) and not self._signals:
            own, *others = trials[len(done) :]
            busy = [worker for worker in ready if worker.ready(wait=False)][: len(others)]
            for worker, trial in zip(busy, others, strict=False):
                worker.send(trial)
            done += [self.runner(own), *(worker.receive() for worker in busy)]
        return done


class _Worker:
    def __init__(self, signals: Sequence[int]) -> None:
        self._signals, self._started = signals, False
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=outside_mpi(),
            start_new_session=True,  # Ctrl-C is for the fit to handle
        )

    def ready(self, wait: bool) -> bool:
        if not self._started and (wait or select.select([self._process.stdout], [], [], 0)[0]):
            self._started = not self.receive().failure
        return self._started and self._process.poll() is None

    def send(self, trial: Trial) -> None:
        assert self._process.stdin
        with suppress(BrokenPipeError):  # `receive` reports the death
            pickle.dump(trial, self._process.stdin)
            self._process.stdin.flush()

    def receive(self) -> TrialRun:
        assert self._process.stdout
        while not self._signals:
            if select.select([self._process.stdout], [], [], _POLL)[0]:
                with suppress(EOFError, pickle.UnpicklingError):
                    return pickle.load(self._process.stdout)
                self._process.wait()
                break
        return TrialRun(failure=RunError("the process that ran it ended"))

    def close(self) -> None:
        self._process.kill()
        with suppress(BrokenPipeError), self._process:  # closes its pipes, and waits for it
            pass


def serve() -> None:
    """A worker says that it is ready, and then answers each trial until its input closes."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # PETSc's monitors print there
    runner, answer = Runner(MPI.COMM_SELF), TrialRun()
    with suppress(EOFError, BrokenPipeError):
        while True:
            pickle.dump(answer, answers)
            answers.flush()
            answer = runner(pickle.load(sys.stdin.buffer))
