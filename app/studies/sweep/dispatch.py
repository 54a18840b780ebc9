"""Handing jobs to the workers of all ranks as they fall idle."""

import math
import os
import time
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from fracrd.studies.sweep.worker import Job, Outcome, Worker

_TICK = 0.05


def usable_cores() -> int:
    """Those that this process may run on, within a container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        cores = min(cores, math.ceil(quota / period))
    return cores


def dispatch(
    jobs: Mapping[int, Job],
    at_once: int,
    comm: MPI.Comm,
    signals: list[int],
    tell: Callable[[int, Outcome], None],
) -> int:
    """Collective, and so are the calls of `tell`. Returns the signal that cut the work short, or 0.

    At each tick the ranks share their news, and all draw the same conclusion: none is set aside to lead.
    """
    workers = [Worker() for _ in range(comm.rank, min(at_once, len(jobs)), comm.size)]
    waiting, running = deque(jobs), set[int]()
    try:
        while True:
            held = [(worker.number, worker.outcome()) for worker in workers if worker.number is not None]
            idle = [worker for worker in workers if worker.number is None]
            news = comm.allgather(([pair for pair in held if pair[1]], len(idle), max(signals, default=0)))
            stop = max(signal for _, _, signal in news)
            for rank, (_, free, _) in enumerate(news):
                for slot in range(0 if stop else min(free, len(waiting))):
                    running.add(number := waiting.popleft())
                    if rank == comm.rank:
                        idle[slot].begin(number, jobs[number])
            for worker in workers:
                if stop or (worker.number is None and not waiting):
                    worker.stop()
            for number, outcome in (pair for ended, _, _ in news for pair in ended):
                running.remove(number)
                tell(number, outcome)
            if not running:
                return stop
            time.sleep(_TICK)
    finally:
        for worker in workers:
            worker.stop()
        for worker in workers:
            worker.close()
