"""How far the search for a mesh has come, and the file that keeps this."""

import io
import json
import math
import zipfile
from dataclasses import dataclass, field, fields
from pathlib import Path

import numpy as np

from fracrd.errors import InputError
from fracrd.files import replace_file
from fracrd.meshes.bisection import Leaves

FORMAT = 1


@dataclass
class Record:
    leaves: Leaves | None = None  # of the mesh that is being tried
    reason: str = "the first mesh"
    runs: list[dict[str, object]] = field(default_factory=list)
    peaks: list[float] = field(default_factory=list)  # each species' greatest size in the last run
    indicator: float = 0.0  # the greatest, in the last run of the other degree
    worst_size: float = 1e300  # of the cell that had it
    creeping: int = 0  # trials in a row after which neither has fallen
    difference: float = math.inf  # between the two degrees, on the last mesh that had both
    stalls: int = 0  # comparisons in a row in which that has hardly fallen
    tightening: int = 1  # by which the steps' tolerance has been divided, as their error was too large
    throughout: bool = False  # whether errors have grown from elsewhere, perhaps before any saved time
    failed_at: float | None = None  # the time at which a run last failed
    delivered: bool = False  # whether any run has been an answer

    def save(self, path: Path) -> None:
        assert self.leaves
        plain = {one.name: getattr(self, one.name) for one in fields(self) if one.name != "leaves"}
        archive = io.BytesIO()
        np.savez_compressed(archive, format=FORMAT, record=json.dumps(plain), **self.leaves._asdict())
        replace_file(path, archive.getvalue(), durable=True)

    @classmethod
    def load(cls, path: Path) -> "Record | None":
        """None if the file is missing or damaged, since a new search finds the mesh again."""
        try:
            with np.load(path) as archive:
                stored = dict(archive)
        except (FileNotFoundError, EOFError, ValueError, zipfile.BadZipFile):
            return None
        if stored["format"] > FORMAT:
            raise InputError(f"{path}: has format {stored['format']}, and this fracrd reads up to {FORMAT}")
        return cls(Leaves(*(stored[name] for name in Leaves._fields)), **json.loads(str(stored["record"])))
