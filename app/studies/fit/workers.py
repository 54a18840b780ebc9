"""Sharing a fit's runs among the ranks, or among the cores of one machine."""

import pickle
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from mpi4py import MPI

from fracrd.case.schema import Case
from fracrd.case.source import Source
from fracrd.errors import RunError, RunStopped
from fracrd.parallel import together
from fracrd.studies.fit.measurements import Sites
from fracrd.studies.fit.trials import Runner, Trial, TrialRun
from fracrd.studies.processes import ChildProcess, answer_pipe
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
        with together(self.comm):  # each rank may have made a run of its own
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
            with together(self.comm):
                share = [self.runner(trial) for trial in trials[self.comm.rank :: size]]
            shares = self.comm.allgather(share)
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
        self._process = ChildProcess(serve, detached=True)  # Ctrl-C is for the fit to handle

    def ready(self, wait: bool) -> bool:
        if not self._started and self._process.alive and (wait or self._process.readable()):
            self._started = not self.receive().failure
        return self._started and self._process.alive

    def send(self, trial: Trial) -> None:
        self._process.send(pickle.dumps(trial))

    def receive(self) -> TrialRun:
        while not self._signals:
            if self._process.readable(_POLL):
                with suppress(EOFError, pickle.UnpicklingError):
                    return pickle.load(self._process.answers)
                self.close()
                break
        return TrialRun(failure=RunError("the process that ran it ended"))

    def close(self) -> None:
        self._process.kill()
        self._process.wait()


def serve() -> None:
    """A worker says that it is ready, and then answers each trial until its input closes."""
    answers = answer_pipe()
    runner, answer = Runner(MPI.COMM_SELF), TrialRun()
    with suppress(EOFError, BrokenPipeError):
        while True:
            pickle.dump(answer, answers)
            answers.flush()
            answer = runner(pickle.load(sys.stdin.buffer))
