"""Progress on standard error: a bar on a terminal, plain lines in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from fracrd.case.tables.time import TimeTable


def duration(seconds: float) -> str:
    for unit, size in (("h", 3600), ("min", 60), ("s", 1), ("ms", 1e-3)):
        if seconds >= size * (1.5 if size > 1 else 1):
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e6:.3g} µs"


@contextmanager
def progress(clock: TimeTable, first: int, shown: bool) -> Iterator[Callable[[int], None]]:
    """Gives the function to call with each step reached."""
    began = last_time = time.perf_counter()
    last_step = first

    def describe(step: int) -> str:
        left = (time.perf_counter() - began) * (clock.steps - step) / max(step - first, 1)
        return f"t = {clock.at(step):g} of {clock.end:g}" + (f", {duration(left)} left" if left else "")

    def write_line(step: int) -> None:
        nonlocal last_time, last_step
        waited = time.perf_counter() - last_time
        if shown and (
            waited > 60 or step == clock.steps or (waited > 1 and step - last_step >= clock.steps / 10)
        ):
            last_time, last_step = time.perf_counter(), step
            print(f"{step / clock.steps:4.0%}  {describe(step)}", file=sys.stderr, flush=True)

    if not (shown and sys.stderr.isatty()):
        yield write_line
        return

    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn

    columns = BarColumn(), TaskProgressColumn(), "{task.description}"
    with Progress(*columns, console=Console(stderr=True), auto_refresh=False, redirect_stdout=False) as bar:
        task = bar.add_task("", total=clock.steps, completed=first)

        def draw(step: int) -> None:
            nonlocal last_time
            if time.perf_counter() - last_time > 0.1 or step == clock.steps:
                last_time = time.perf_counter()
                bar.update(task, completed=step, description=describe(step), refresh=True)

        yield draw
