"""`fracrd sweep`: a grid of variants, each an ordinary run in a folder of its own."""

import signal
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fracrd.case.source import open_case
from fracrd.errors import InputError, RunError, RunStopped
from fracrd.parallel import abort_on_surprise, log, on_root
from fracrd.runs.folder import RunFolder
from fracrd.runs.signals import caught_signals
from fracrd.studies.sweep.dispatch import dispatch, usable_cores
from fracrd.studies.sweep.reuse import next_action
from fracrd.studies.sweep.table import SHEET, TABLE, SweepTable
from fracrd.studies.sweep.variants import Axes, SweepVariant, read_axes, span_grid
from fracrd.studies.sweep.worker import Job, Outcome


def sweep(
    case: str,
    overrides: Mapping[str, Any],
    vary: Sequence[str],
    out: Path | None,
    *,
    jobs: int | None = None,
    overwrite: bool = False,
    quiet: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> None:
    axes, source = read_axes(vary, overrides), on_root(comm, lambda: open_case(case))
    folder = out or Path("results", f"{source.name}-sweep")
    variants = span_grid(source, overrides, axes)
    coordinator = _Coordinator(variants, axes, folder, quiet)
    at_once = jobs or (comm.size if comm.size > 1 else usable_cores())
    with ExitStack() as held, abort_on_surprise(comm), caught_signals() as signals:
        try:
            on_root(comm, lambda: held.enter_context(RunFolder(folder).locked()))
            pending = on_root(comm, lambda: coordinator.open(overwrite))
            stop = dispatch(
                pending,
                at_once,
                comm,
                signals,
                lambda *news: on_root(comm, lambda: coordinator.record(*news)),
            )
            on_root(comm, lambda: coordinator.close(stop, signals))
        except OSError as error:
            raise RunError(f"{error.filename or folder}: {error.strerror}; {_AGAIN}") from None


_AGAIN = "the same command goes on from here"


class _Coordinator:
    """The first rank's account of the sweep."""

    def __init__(self, variants: list[SweepVariant], axes: Axes, folder: Path, quiet: bool) -> None:
        self._variants, self._folder, self._quiet = variants, folder, quiet
        self._table, self._written = SweepTable(variants, axes, folder), 0.0
        self._warned: set[str] = set()

    def open(self, overwrite: bool) -> dict[int, Job]:
        """The work that is left. Nothing is changed until every folder has been looked at."""
        homes = {number: self._folder / one.folder for number, one in enumerate(self._variants) if one.case}
        actions = {
            number: "run" if overwrite else next_action(variant.case, homes[number])
            for number, variant in enumerate(self._variants)
            if variant.case
        }
        stale = [RunFolder(home) for home in homes.values() if overwrite and RunFolder(home).holds_results()]
        for run in stale:
            with run.locked():
                run.clear()
        jobs = {}
        for number, action in actions.items():
            if action == "keep" and self._kept(number):
                continue
            source = self._variants[number].source
            # The contact sheet stands in for each run's own picture, unless the case asks for that by name.
            document = source.document | {"output": {"pictures": False} | source.document.get("output", {})}
            jobs[number] = Job(str(homes[number].absolute()), action != "run", document, str(source.folder))
        for variant in self._variants:
            if variant.fault:
                log.warning(f"{variant.label}: failed: {variant.fault}")
        (self._folder / SHEET).unlink(missing_ok=True)
        self._table.write()
        kept = len(actions) - len(jobs)
        self._say(
            f"{len(self._variants)} variants: {len(jobs)} to run" + f", {kept} already finished" * (kept > 0)
        )
        return jobs

    def record(self, number: int, outcome: Outcome) -> None:
        label = self._variants[number].label
        try:
            self._table.record(number, outcome)
        except InputError as error:
            self._table.record(number, outcome := Outcome("failed", str(error)))
        for warning in (warning for warning in outcome.warnings if warning not in self._warned):
            self._warned.add(warning)
            log.warning(f"{label}: {warning}")
        if outcome.status == "failed":
            log.warning(f"{label}: failed: {outcome.message}")
        else:
            done = len(self._variants) - self._count("waiting")
            self._say(f"[{done}/{len(self._variants)}] {label}: {outcome.status}")
        if time.monotonic() - self._written > len(self._variants) / 500:
            self._table.write()
            self._written = time.monotonic()

    def close(self, stop: int, signals: list[int]) -> None:
        self._table.write()
        finished, total = self._count("finished"), len(self._variants)
        if finished and not stop:
            self._table.draw()
        if stop := stop or max(signals, default=0):
            name = signal.Signals(stop).name
            raise RunStopped(
                f"stopped by {name} with {finished} of {total} variants finished; {_AGAIN}", stop
            )
        for title, name in (("table", TABLE), ("contact sheet", SHEET)):
            if (self._folder / name).exists():
                self._say(f"  {title}: {self._folder / name}")
        if finished < total:
            raise RunError(
                f"{total - finished} of {total} variants did not finish; {self._folder / TABLE} says why"
            )

    def _kept(self, number: int) -> bool:
        try:
            self._table.record(number, Outcome("finished"))
        except InputError:  # resuming rebuilds a lost table
            return False
        return True

    def _count(self, status: str) -> int:
        return sum(outcome.status == status for outcome in self._table.outcomes)

    def _say(self, line: str) -> None:
        if not self._quiet:
            print(line, file=sys.stderr, flush=True)
