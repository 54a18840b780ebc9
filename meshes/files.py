"""Meshes from files."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from mpi4py import MPI

from . import MeshError
from .cleaning import CleanMesh, clean_mesh
from .domain import Domain, distribute_mesh, local_cells, name_boundaries
from .msh import read_msh
from .xdmf import data_file, parse_xdmf, read_xdmf

_READERS = {".msh": read_msh, ".msh2": read_msh, ".msh4": read_msh, ".xdmf": read_xdmf, ".xmf": read_xdmf}


def read_mesh(comm: MPI.Comm, path: Path) -> Domain:
    """Read a Gmsh or XDMF mesh on rank 0 and share it out. Collective."""
    outline: CleanMesh | MeshError | None = None
    if comm.rank == 0:
        try:
            whole = load_mesh(Path(path))
            outline = replace(whole, cells=whole.cells[:0], nodes=whole.nodes[:0])
        except MeshError as error:
            outline = error
    outline = comm.bcast(outline)
    if isinstance(outline, MeshError):
        raise outline
    mine = whole if comm.rank == 0 else outline
    mesh = distribute_mesh(comm, mine.cell, mine.degree, mine.cells, mine.nodes)
    domain = name_boundaries(mesh, groups=mine.groups)
    return replace(domain, regions=local_cells(mesh, mine.regions), refusals=mine.refusals)


def load_mesh(path: Path) -> CleanMesh:
    """A file's checked cells, nodes and groups, as arrays. Serial."""
    with _blaming(path):
        _check_file(path)
        return clean_mesh(*_READERS[path.suffix.lower()](path))


def companions(path: Path) -> list[Path]:
    """The other files that a mesh file needs, such as an XDMF file's .h5."""
    path = Path(path)
    with _blaming(path):
        _check_file(path)
        if _READERS[path.suffix.lower()] is not read_xdmf:
            return []
        names = dict.fromkeys(data_file(item)[0] for item in parse_xdmf(path).iter("DataItem"))
        return [path.parent / name for name in names if (path.parent / name).is_file()]


def copy_mesh(path: Path, folder: Path) -> Path:
    """Copy a mesh file and its companions into a folder, and return the copy. Serial.

    A companion keeps its relative place. One that lies outside the mesh file's own folder goes beside the
    copy, which is rewritten to point there.
    """
    path, folder = Path(path), Path(folder)
    places: dict[Path, Path] = {}
    strays = []
    for source in companions(path):
        if source.is_relative_to(path.parent) and ".." not in source.relative_to(path.parent).parts:
            places[source] = source.relative_to(path.parent)
        else:
            strays.append(source)
    for source in strays:
        name = source.name
        while name == path.name or any(place.parts[0] == name for place in places.values()):
            name = f"_{name}"
        places[source] = Path(name)

    copy = folder / path.name
    if copy.exists() and copy.samefile(path):
        return copy
    for source, place in [(path, Path(path.name)), *places.items()]:
        target = folder / place
        target.parent.mkdir(parents=True, exist_ok=True)
        if not (target.exists() and target.samefile(source)):
            shutil.copyfile(source, target)
    if places:
        _repoint(copy, path.parent, places)
    return copy


def _repoint(copy: Path, origin: Path, places: dict[Path, Path]) -> None:
    root = parse_xdmf(copy)
    changed = False
    for item in root.iter("DataItem"):
        name, rest = data_file(item)
        if places.get(origin / name, Path(name)) != Path(name):
            item.text, changed = places[origin / name].as_posix() + rest, True
    if changed:
        ElementTree.ElementTree(root).write(copy, encoding="utf-8", xml_declaration=True)


def _check_file(path: Path) -> None:
    suffix = path.suffix.lower()
    if suffix in (".geo", ".geo_unrolled"):
        raise MeshError(
            f"a .geo file is a script; run `fracrd mesh {path.name}` and name the .msh that it writes"
        )
    if not path.exists():
        raise MeshError("there is no such file")
    if not path.is_file():
        raise MeshError("it is a directory" if path.is_dir() else "it is not an ordinary file")
    if suffix not in _READERS:
        raise MeshError("its name must end in .msh (Gmsh) or .xdmf")
    if not path.stat().st_size:
        raise MeshError("it is empty")


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """Turn whatever a damaged file makes the readers raise into one line that names the file."""
    try:
        with np.errstate(all="ignore"):
            yield
    except MeshError as error:
        raise MeshError(f"mesh file {path}: {error}") from None
    except OSError as error:
        raise MeshError(f"mesh file {path}: {error.strerror or error}") from None
    except MemoryError:
        raise MeshError(f"mesh file {path}: it is too large for this machine's memory") from None
    except (ValueError, LookupError, TypeError, OverflowError, RuntimeError) as error:
        raise MeshError(f"mesh file {path}: it is damaged, as its numbers do not fit its format") from error
