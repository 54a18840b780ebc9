"""A process that runs variants one after another, so that a crash costs only the variant in hand.

It takes a job as a line of JSON and answers with another. When its input closes, even because the sweep
was killed, it stops its run at a checkpoint and ends.
"""

import json
import logging
import os
import queue
import signal
import sys
import threading
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import fracrd
from fracrd.case.source import Source
from fracrd.errors import InputError, RunError, RunStopped
from fracrd.studies.processes import ChildProcess, answer_pipe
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
        self._process: ChildProcess | None = None
        self._served = 0

    def begin(self, number: int, job: Job) -> None:
        if self._served >= _JOBS_PER_PROCESS or (self._process and not self._process.alive):
            self.close()
        self._process = self._process or ChildProcess(serve)
        self.number, self._served = number, self._served + 1
        self._process.send(json.dumps(asdict(job)).encode() + b"\n")

    def outcome(self) -> Outcome | None:
        """Of the job in hand, once it has ended."""
        assert self._process
        if not self._process.readable():
            return None
        line, self.number = self._process.answers.readline(), None
        if line.endswith(b"\n"):
            return Outcome(**json.loads(line))
        status = self._process.wait()
        if -status in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGUSR1):
            return Outcome("stopped")
        cause = f"{signal.strsignal(-status)} (signal {-status})" if status < 0 else f"exit status {status}"
        return Outcome("failed", f"the process died: {cause}")

    def stop(self) -> None:
        if self._process:
            self._process.close_input()

    def close(self) -> None:
        if self._process:
            self._process.wait()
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


def serve() -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    answers = answer_pipe()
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
        answers.write(json.dumps(asdict(outcome)).encode() + b"\n")
        answers.flush()
