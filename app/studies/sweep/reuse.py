"""What an earlier sweep left in a variant's folder, and whether it is of the same case."""

import hashlib
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from mpi4py import MPI

from fracrd.case.schema import Case
from fracrd.case.source import open_case
from fracrd.errors import InputError
from fracrd.meshes import MeshError
from fracrd.output.results import read_info
from fracrd.runs.changes import differences
from fracrd.runs.folder import RunFolder

_HARMLESS = ("output.checkpoint_seconds", "output.pictures")  # they change no result


def next_action(case: Case, folder: Path) -> str:
    """One of "run", "resume" and "keep". Refuses results of another case, unless they are of a failed run."""
    status = read_info(folder).get("status")
    if not status or not RunFolder(folder).has_case():
        return "run"
    changed = next(_changes(open_case(folder / "case.toml").validated(), case), None)
    if not changed:
        return "keep" if status == "finished" else "resume"
    if status == "failed":
        return "run"
    raise InputError(f"{changed}: is not what it was when {folder} was run; use --overwrite or another --out")


def _changes(before: Case, after: Case) -> Iterator[str]:
    """Input files count by their contents, since a run's folder has copies of them."""
    inputs = {"mesh.file": ("mesh", before.mesh.file, after.mesh.file)}
    for name in before.species.keys() & after.species.keys():
        old, new = (getattr(case.species[name].initial, "run", None) for case in (before, after))
        inputs[f"species.{name}.initial"] = "run", old, new
    for key, _, _ in differences(before, after):
        kind, old, new = inputs.get(key, ("", None, None))
        if key not in _HARMLESS and not (old and new and _contents(old, kind) == _contents(new, kind)):
            yield key


@cache
def _contents(path: Path, kind: str) -> list[bytes]:
    from fracrd.meshes.files import copy_mesh
    from fracrd.simulation.initial import last_state

    with tempfile.TemporaryDirectory(prefix="fracrd-") as scratch:
        try:
            folder = (
                copy_mesh(path, Path(scratch)).parent if kind == "mesh" else last_state(path, MPI.COMM_SELF)
            )
        except (InputError, MeshError):
            return []
        return sorted(_digest(file) for file in folder.rglob("*") if file.is_file())


def _digest(path: Path) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()
