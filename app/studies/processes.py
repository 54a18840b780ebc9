"""Child processes that take requests on one pipe and answer on another.

`multiprocessing` and `concurrent.futures` would fork a process that holds MPI, or run the user's script a
second time. One crash also fails every job in their pools, and their workers outlive a killed parent.
"""

import os
import select
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import IO

from fracrd.parallel import outside_mpi


class ChildProcess:
    """Runs `serve`, a module's function, outside any MPI job. Ctrl-C does not reach a `detached` one."""

    def __init__(self, serve: Callable[[], None], detached: bool = False) -> None:
        self._process = subprocess.Popen(
            [
                sys.executable,
                "-P",
                "-c",
                f"from {serve.__module__} import {serve.__name__} as serve; serve()",
            ],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=outside_mpi(),
            start_new_session=detached,
        )
        assert self._process.stdin
        assert self._process.stdout
        self._requests, self.answers = self._process.stdin, self._process.stdout

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def send(self, request: bytes) -> None:
        with suppress(BrokenPipeError):  # the death shows when the answer is read
            self._requests.write(request)
            self._requests.flush()

    def readable(self, timeout: float = 0) -> bool:
        """Whether it has answered or ended within so many seconds."""
        return bool(select.select([self.answers], [], [], timeout)[0])

    def close_input(self) -> None:
        with suppress(BrokenPipeError):
            self._requests.close()

    def kill(self) -> None:
        self._process.kill()

    def wait(self) -> int:
        """Close both pipes, and give its exit status once it has ended."""
        self.close_input()
        self.answers.close()
        return self._process.wait()


def answer_pipe() -> IO[bytes]:
    """The child's end. What else is printed from now on, as by PETSc's monitors, is kept out of it."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    return answers
