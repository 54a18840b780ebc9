"""Interpreters that stay up between tests, on one rank or several, so that a job pays for no imports.

`Standby` is the test's side. As a script, this file is the interpreters' side.
"""

import contextvars
import logging
import os
import runpy
import socket
import subprocess
import sys
import tempfile
import traceback
from contextlib import chdir, suppress
from multiprocessing.connection import Connection, wait
from pathlib import Path

from fracrd.processes import lasting_imports

_START_SECONDS = 300  # the first import compiles, and may wait for another process that does
_STREAMS = ("stdout", "stderr")


class Standby:
    def __init__(self, launcher, ranks):
        self._temporary = tempfile.TemporaryDirectory(prefix="standby-")
        folder = Path(self._temporary.name)
        self._outputs = [folder / name for name in _STREAMS]
        with socket.socket(socket.AF_UNIX) as listener:
            listener.bind(str(folder / "socket"))
            listener.listen()
            listener.settimeout(_START_SECONDS)
            words = [*launcher, sys.executable, __file__, folder]
            self._process = subprocess.Popen(words, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL)
            self._ranks = [Connection(listener.accept()[0].detach()) for _ in range(ranks)]

    @property
    def alive(self):
        return self._process.poll() is None

    def run(self, words, cwd, timeout):
        """As `subprocess.run` of Python with these words."""
        for path in self._outputs:
            path.write_bytes(b"")
        try:
            for rank in self._ranks:
                rank.send((words, cwd))
            status = max(self._status(rank, words, timeout) for rank in self._ranks)
        except (EOFError, ConnectionError):
            status = self._process.wait(timeout)
        except BaseException:
            self.close()
            raise
        outputs = [path.read_text(errors="replace") for path in self._outputs]
        return subprocess.CompletedProcess(words, status, *outputs)

    @staticmethod
    def _status(rank, words, timeout):
        if not wait([rank], timeout):
            raise subprocess.TimeoutExpired(words, timeout)
        return rank.recv()

    def close(self):
        """Idle ranks leave when their sockets close. Busy ones are stopped."""
        for rank in self._ranks:
            rank.close()
        for stop in (self._process.terminate, self._process.kill):
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(5)
            stop()
        self._temporary.cleanup()


def _run(words):
    """The exit status of `python WORDS`, which are a script, `-c CODE` or `-m MODULE`, and its arguments."""
    try:
        match words:
            case ["-c", code, *arguments]:
                sys.argv = ["-c", *arguments]
                exec(code, {"__name__": "__main__"})
            case ["-m", module, *arguments]:
                sys.argv = [module, *arguments]
                runpy.run_module(module, run_name="__main__")
            case _:
                sys.argv = words
                runpy.run_path(words[0], run_name="__main__")
    except SystemExit as stop:
        return int(stop.code or 0)
    return 0


def _serve(folder):
    with socket.socket(socket.AF_UNIX) as end:
        end.connect(str(folder / "socket"))
        tests = Connection(end.detach())
    for name in _STREAMS:
        stream = getattr(sys, name)
        stream.reconfigure(line_buffering=True, write_through=False)  # so that the ranks' lines stay whole
        os.dup2(os.open(folder / name, os.O_WRONLY | os.O_APPEND | os.O_CREAT), stream.fileno())

    with lasting_imports():
        import compile_once  # noqa: F401
        from mpi4py import MPI

        from fracrd import run  # noqa: F401

    logger = logging.getLogger("fracrd")
    with suppress(EOFError):
        while True:
            words, cwd = tests.recv()
            try:
                with chdir(cwd):
                    status = contextvars.copy_context().run(_run, words)
            except BaseException:
                traceback.print_exc()
                MPI.COMM_WORLD.Abort(1)
            logger.handlers.clear()
            logger.propagate = True
            sys.stdout.flush()
            sys.stderr.flush()
            tests.send(status)


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
