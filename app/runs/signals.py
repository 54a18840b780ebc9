"""What happens to a process from outside: signals that ask it to stop, and a terminal or pipe that closes."""

import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, suppress
from typing import TYPE_CHECKING, Any, TextIO

from fracrd.errors import RunStopped

if TYPE_CHECKING:
    from mpi4py import MPI

_STOPPING = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGHUP)


@contextmanager
def caught_signals(interruptible: bool = False) -> Iterator[list[int]]:
    """The signals that have arrived, for the loop to read between steps.

    A second one changes nothing: launchers often deliver two. If the work is `interruptible`, Ctrl-C is left
    to Python.
    """
    arrived: list[int] = []
    handlers = {}
    if threading.current_thread() is threading.main_thread():
        for kind in _STOPPING:
            if kind == signal.SIGINT and interruptible:
                continue
            if kind != signal.SIGHUP or signal.getsignal(kind) != signal.SIG_IGN:  # nohup has its way
                handlers[kind] = signal.signal(kind, lambda number, _: arrived.append(number))
            else:
                signal.signal(kind, signal.SIG_IGN)  # PETSc may have taken it since
    try:
        yield arrived
    finally:
        for kind, handler in handlers.items():
            signal.signal(kind, signal.SIG_DFL if handler is None else handler)


def stop_if_signalled(arrived: Sequence[int], comm: "MPI.Comm") -> None:
    """Collective. Raise `RunStopped` on every rank if any has had a signal."""
    number = max(arrived, default=0)
    if number := max(comm.allgather(number)) if comm.size > 1 else number:
        raise RunStopped(f"stopped by {signal.Signals(number).name}", number) from None


@contextmanager
def ordinary_interrupt(comm: "MPI.Comm") -> Iterator[list[int]]:
    """As `caught_signals`, for work that keeps nothing: Ctrl-C raises KeyboardInterrupt on every rank.

    One rank may stop anywhere. Several must agree on where, which is at the end if not before.
    """
    try:
        with caught_signals(comm.size == 1) as arrived:
            yield arrived
        stop_if_signalled(arrived, comm)
    except RunStopped as stop:
        if stop.signal == signal.SIGINT:
            raise KeyboardInterrupt from None
        raise


@contextmanager
def expendable_stderr() -> Iterator[None]:
    """Inside, a message that cannot be delivered is dropped, and the work goes on."""
    with open(os.devnull, "w") as nowhere:  # noqa: PTH123
        stream: Any = _Expendable(sys.stderr or nowhere, nowhere)
        with redirect_stderr(stream):
            yield


class _Expendable:
    def __init__(self, stream: TextIO, nowhere: TextIO) -> None:
        self._stream = stream
        self._nowhere = nowhere

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with self._forgiven():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._forgiven():
            self._stream.flush()

    @contextmanager
    def _forgiven(self) -> Iterator[None]:
        # Python ignores SIGPIPE, but PETSc takes it over whenever it starts, and aborts on it.
        with suppress(ValueError):  # which another thread than the main one gets
            signal.signal(signal.SIGPIPE, signal.SIG_IGN)
        try:
            yield
        except BlockingIOError:
            pass
        except OSError:
            # What is left in the buffer would fail again as Python exits, and change the exit status.
            with suppress(OSError, ValueError):
                os.dup2(self._nowhere.fileno(), self._stream.fileno())
