"""A process that runs variants one after another, so that a crash costs only the variant in hand.

It takes a job as a line of JSON and answers with another. When its input closes, even because the sweep
was killed, it stops its run at a checkpoint and ends.

`concurrent.futures` does not do that. One crash fails every job in its pool, and its workers outlive a killed
parent. They also start by forking a process that holds MPI, or by running the user's script a second time.
"""

import json
import logging
import os
import queue
import select
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import fracrd
from fracrd.case.source import Source
from fracrd.errors import InputError, RunError, RunStopped
from fracrd.parallel import outside_mpi
from fracrd.studies.reports import attempted

_JOBS_PER_PROCESS = 50  # which bounds what the libraries leak


@dataclass(frozen=True)
class Job:
    out: str
    action: str  # "run", "resume", or "keep" for a finished run, whose pattern alone is measured
    document: dict[str, Any]
    home: str  # of the case's paths


@dataclass(frozen=True)
class Outcome:
    status: str
    message: str = ""
    warnings: list[str] = field(default_factory=list)
    pattern: dict[str, float] = field(default_factory=dict)


class Worker:
    """The sweep's side. The process starts with the first job."""

    def __init__(self) -> None:
        self.number: int | None = None  # of the job in hand
        self._process: subprocess.Popen[bytes] | None = None
        self._served = 0

    def begin(self, number: int, job: Job) -> None:
        if self._served >= _JOBS_PER_PROCESS or (self._process and self._process.poll() is not None):
            self.close()
        if not self._process:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=outside_mpi(),
            )
        assert self._process.stdin
        self.number, self._served = number, self._served + 1
        with suppress(BrokenPipeError):  # `outcome` reports the death
            self._process.stdin.write(json.dumps(asdict(job)).encode() + b"\n")
            self._process.stdin.flush()

    def outcome(self) -> Outcome | None:
        """Of the job in hand, once it has ended."""
        assert self._process
        assert self._process.stdout
        if not select.select([self._process.stdout], [], [], 0)[0]:
            return None
        line, self.number = self._process.stdout.readline(), None
        if line.endswith(b"\n"):
            return Outcome(**json.loads(line))
        status = self._process.wait()
        if -status in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGUSR1):
            return Outcome("stopped")
        cause = f"{signal.strsignal(-status)} (signal {-status})" if status < 0 else f"exit status {status}"
        return Outcome("failed", f"the process died: {cause}")

    def stop(self) -> None:
        if self._process and self._process.stdin:
            with suppress(BrokenPipeError):
                self._process.stdin.close()

    def close(self) -> None:
        self.stop()
        if self._process:
            with self._process:  # waits for it
                self._process, self._served = None, 0


class _WarningCollector(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())


def _perform(job: Job) -> tuple[str, str]:
    try:
        if job.action == "resume":
            fracrd.resume(job.out, quiet=True)
        elif job.action == "run":
            fracrd.run(Source(job.document, "case", Path(job.home)), job.out, overwrite=True, quiet=True)
    except RunStopped:
        return "stopped", ""
    except (InputError, RunError) as error:
        return "failed", str(error)
    except Exception as error:
        return "failed", f"{type(error).__name__}: {error}"
    return "finished", ""


def _serve() -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # PETSc's monitors print there
    jobs: queue.SimpleQueue[str | None] = queue.SimpleQueue()
    busy, warnings = threading.Event(), _WarningCollector()
    logging.getLogger("fracrd").addHandler(warnings)

    def listen() -> None:
        for line in sys.stdin:
            busy.set()
            jobs.put(line)
        jobs.put(None)
        if busy.is_set():
            os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=listen, daemon=True).start()
    while line := jobs.get():
        warnings.messages = []
        job = Job(**json.loads(line))
        outcome = Outcome(*_perform(job), warnings.messages)
        if outcome.status == "finished":
            with attempted("the amplitudes and wavelengths"):
                from fracrd.studies.sweep.pattern import pattern_columns

                outcome.pattern.update(pattern_columns(Path(job.out)))
        busy.clear()
        print(json.dumps(asdict(outcome)), file=answers, flush=True)


if __name__ == "__main__":
    _serve()
