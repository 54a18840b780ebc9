"""What an earlier sweep left in a variant's folder, and whether it is of the same case."""

import hashlib
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fracrd.case.schema import Case, EarlierRun
from fracrd.case.source import open_case
from fracrd.errors import InputError
from fracrd.meshes import MeshError
from fracrd.output.results import read_info
from fracrd.runs.folder import RunFolder

_HARMLESS = {"output": {"checkpoint_seconds", "pictures"}}  # they change no result


def next_action(case: Case, folder: Path) -> str:
    """One of "run", "resume" and "keep". Refuses results of another case, unless they are of a failed run."""
    status = read_info(folder).get("status")
    if not status or not RunFolder(folder).has_case():
        return "run"
    changed = _first_change(_settings(open_case(folder / "case.toml").validated()), _settings(case))
    if not changed:
        return "keep" if status == "finished" else "resume"
    if status == "failed":
        return "run"
    raise InputError(f"{changed}: is not what it was when {folder} was run; use --overwrite or another --out")


def _settings(case: Case) -> dict[str, Any]:
    """With input files by their contents, since a run's folder has copies of them."""
    tables = case.model_dump(exclude=_HARMLESS)
    tables["time"]["scheme"] = case.scheme
    tables["mesh"]["file"] = case.mesh.file and _contents(case.mesh.file, "mesh")
    for name, species in case.species.items():
        if isinstance(species.initial, EarlierRun):
            tables["species"][name]["initial"] = _contents(species.initial.run, "run")
        tables["species"][name]["boundary"] = list(
            tables["species"][name]["boundary"].items()
        )  # the last wins
    return tables


def _first_change(old: Any, new: Any, key: str = "") -> str | None:
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return key if old != new else None
    changes = (_first_change(old.get(name), new.get(name), f"{key}.{name}".lstrip(".")) for name in old | new)
    return next(filter(None, changes), key if key == "species" and list(old) != list(new) else None)


@cache
def _contents(path: Path, kind: str) -> list[bytes]:
    from fracrd.meshes.files import copy_mesh
    from fracrd.runs.initial import last_state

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
