"""Progress on standard error: a bar on a terminal, plain lines in a log."""

import math
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from fracrd.case.tables.time import TimeTable
from fracrd.output.schedule import slack


def duration(seconds: float) -> str:
    for unit, size in (("h", 3600), ("min", 60), ("s", 1), ("ms", 1e-3)):
        if seconds >= size * (1.5 if size > 1 else 1):
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e6:.3g} µs"


def logarithmic_from(times: Sequence[float] | np.ndarray) -> float | None:
    """The first positive time, if half of the times lie in the first tenth of the run.

    Such a run spends about as many steps on each decade, so its progress is measured in decades.
    """
    later = [float(t) for t in times if t > 0]
    return later[0] if later and later[len(later) // 2] <= later[-1] / 10 else None


@contextmanager
def progress(
    clock: TimeTable, start: float, shown: bool, first: float | None = None
) -> Iterator[Callable[[float], None]]:
    """Gives the function to call with each time reached. From the time `first`, the scale is logarithmic."""
    if not shown:
        yield lambda _: None
        return

    def share(t: float) -> float:
        if t >= clock.end - slack(clock):
            return 1.0
        return math.log1p(t / first) / math.log1p(clock.end / first) if first else t / clock.end

    began = last_time = time.perf_counter()
    last_share = share(start)

    def describe(t: float) -> str:
        gained = share(t) - share(start)
        # The first steps from a tolerance are too short to say anything of the rest.
        telling = gained > (0 if clock.step else 0.01)
        left = (time.perf_counter() - began) * (1 - share(t)) / gained if telling else 0
        return f"t = {t:g} of {clock.end:g}" + (f", {duration(left)} left" if left else "")

    def write_line(t: float) -> None:
        nonlocal last_time, last_share
        waited = time.perf_counter() - last_time
        if waited > 60 or share(t) == 1 or (waited > 1 and share(t) - last_share >= 0.1):
            last_time = time.perf_counter()
            last_share = share(t)
            print(f"{share(t):4.0%}  {describe(t)}", file=sys.stderr, flush=True)

    if not sys.stderr.isatty():
        yield write_line
        return

    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn

    columns = BarColumn(), TaskProgressColumn(), "{task.description}"
    with Progress(*columns, console=Console(stderr=True), auto_refresh=False, redirect_stdout=False) as bar:
        task = bar.add_task("", total=1)

        def draw(t: float) -> None:
            nonlocal last_time
            if time.perf_counter() - last_time > 0.1 or share(t) == 1:
                last_time = time.perf_counter()
                bar.update(task, completed=share(t), description=describe(t), refresh=True)

        yield draw
