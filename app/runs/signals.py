"""Signals that ask a run to stop. They only raise a flag, which the loop reads between steps."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_STOPPING = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGHUP)


@contextmanager
def caught_signals() -> Iterator[list[int]]:
    """The signals that have arrived. A second one changes nothing: launchers often deliver two."""
    arrived: list[int] = []
    handlers = {}
    if threading.current_thread() is threading.main_thread():
        for kind in _STOPPING:
            if kind != signal.SIGHUP or signal.getsignal(kind) != signal.SIG_IGN:  # nohup has its way
                handlers[kind] = signal.signal(kind, lambda number, _: arrived.append(number))
    try:
        yield arrived
    finally:
        for kind, handler in handlers.items():
            signal.signal(kind, signal.SIG_DFL if handler is None else handler)
