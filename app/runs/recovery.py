"""What `resume` does about a folder that has lost some of its files."""

import os
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from fracrd.errors import InputError, worded
from fracrd.output import vtk
from fracrd.output.recorder import FileRecorder
from fracrd.parallel import on_root, warn
from fracrd.runs.loop import TimeLoop
from fracrd.simulation.integration import Integration, State


def check_restart(folder: Path, info: dict[str, Any]) -> None:
    """Only a run that never came to a checkpoint may start again, which removes its saved states."""
    had_one = "checkpoint_time" in info or any(
        not path.suffix for path in (folder / "checkpoints").glob("step-*")
    )
    if info:
        had_one |= info["status"] == "finished" or (info["status"] == "stopped" and info["steps"] > 0)
    else:  # nothing says how far it came
        had_one |= any((folder / "fields").glob("*"))
    if had_one:
        case = str(folder / "case.toml")
        again = worded(f"`fracrd run {shlex.quote(case)} --out NEW`", f"fracrd.run({case!r}, NEW)")
        raise InputError(
            f"{folder}: its checkpoints are missing or damaged, so the run cannot go on. Its saved states "
            f"are untouched; {again} repeats it from t = 0"
        )


def mend_fields(
    folder: Path, recorder: FileRecorder, resumed: Integration, signals: Sequence[int], quiet: bool
) -> None:
    """Check the field files that a checkpoint counts on.

    A file that is gone was most likely deleted to make room, and leaves the series. One that is cut short,
    as by a power cut, is computed again.
    """
    comm = resumed.space.comm
    files = {number: folder / recorder.file(number, ranks) for number, ranks in recorder.saved.items()}
    faults = on_root(comm, lambda: {number: _fault(path) for number, path in files.items()})
    missing, damaged = ([n for n in files if faults[n] == kind] for kind in ("missing", "damaged"))

    def some(numbers: list[int]) -> str:
        more = f" and {len(numbers) - 1:,} later field file(s)" if len(numbers) > 1 else ""
        return f"{files[numbers[0]]}{more}"

    if missing:
        warn(comm, f"{some(missing)}: missing, and left out of fields.pvd; the tables keep every state")
        for number in missing:
            del recorder.saved[number]
    if damaged:
        times = [recorder.time(number) for number in damaged]
        warn(
            comm, f"{some(damaged)}: damaged, so the steps up to t = {times[-1]:g} are taken again to mend it"
        )
        loop = TimeLoop(Integration(resumed.case, resumed.space), signals, shown=not quiet)
        loop.run(times, [_Rewriter(recorder, dict(zip(times, damaged, strict=True)))])


class _Rewriter:
    def __init__(self, recorder: FileRecorder, numbers: dict[float, int]) -> None:
        self._recorder, self._numbers = recorder, numbers

    def observe(self, state: State) -> None:
        self._recorder.write_fields(self._numbers[state.time], state)


def _fault(path: Path) -> str | None:
    """A write that never reached the disk leaves a file empty, short, or ending in zeros."""
    try:
        with path.open("rb") as file:
            file.seek(max(file.seek(0, os.SEEK_END) - len(vtk.END), 0))
            if file.read() != vtk.END:
                return "damaged"
        if path.suffix == ".pvtu":
            pieces = [
                path.with_name(piece.attrib["Source"]) for piece in ElementTree.parse(path).iter("Piece")
            ]
            return "damaged" if any(map(_fault, pieces)) else None
    except FileNotFoundError:
        return "missing"
    except ElementTree.ParseError:
        return "damaged"
    return None
