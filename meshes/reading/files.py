"""Meshes from files."""

import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from mpi4py import MPI

from fracrd.meshes import MeshError
from fracrd.meshes.domain import Domain, distribute_mesh, facets_of_faces, local_cells, name_boundaries
from fracrd.meshes.formats.abaqus.cards import included
from fracrd.meshes.formats.abaqus.reader import read_abaqus
from fracrd.meshes.formats.dolfin import marker_files, read_dolfin, read_markers
from fracrd.meshes.formats.elements import RawMesh, check_nodes
from fracrd.meshes.formats.foreign import read_medit, read_obj, read_off, read_ply, read_stl
from fracrd.meshes.formats.msh import read_msh
from fracrd.meshes.formats.vtk import read_vtk
from fracrd.meshes.formats.welding import match_nodes, weld
from fracrd.meshes.formats.xdmf import read_xdmf
from fracrd.meshes.formats.xdmf_data import data_file, find_data, parse_xdmf
from fracrd.meshes.location.locate import describe_point
from fracrd.meshes.reading.cleaning import CleanMesh, clean_mesh
from fracrd.meshes.reading.seams import seam_warnings

_READERS: dict[str, Callable[[Path], RawMesh]] = {
    **dict.fromkeys([".msh", ".msh2", ".msh4"], read_msh),
    **dict.fromkeys([".xdmf", ".xmf"], read_xdmf),
    **dict.fromkeys([".vtu", ".vtk", ".vtp"], read_vtk),
    ".stl": read_stl,
    ".ply": read_ply,
    ".obj": read_obj,
    ".off": read_off,
    ".inp": read_abaqus,
    ".mesh": read_medit,
    ".xml": read_dolfin,
}
# Formats made for drawing repeat a node wherever a colour, a normal or a piece changes.
_WELDED = (read_vtk, read_stl, read_ply, read_obj, read_off)


class BoundaryFileError(MeshError):
    """A fault of the second file, which holds the groups of facets."""


def read_mesh(comm: MPI.Comm, path: Path, boundary_path: Path | None = None) -> Domain:
    """Read a mesh on rank 0 and share it out. `boundary_path` holds its groups of facets. Collective."""
    return share_mesh(comm, path, lambda: load_mesh(Path(path), boundary_path))


def share_mesh(comm: MPI.Comm, path: Path, load: Callable[[], CleanMesh]) -> Domain:
    """The mesh that rank 0 makes of a file, on all ranks. Collective."""
    outline: CleanMesh | MeshError | None = None
    if comm.rank == 0:
        try:
            whole = load()
            outline = replace(whole, cells=whole.cells[:0], nodes=whole.nodes[:0])
        except MeshError as error:
            outline = error
    outline = comm.bcast(outline)
    if isinstance(outline, MeshError):
        raise outline
    mine = whole if comm.rank == 0 else outline
    mesh = distribute_mesh(comm, mine.cell, mine.degree, mine.cells, mine.nodes)
    return replace(
        name_boundaries(mesh, groups=mine.groups),
        regions=local_cells(mesh, mine.regions),
        interfaces=facets_of_faces(mesh, mine.interfaces),
        refusals=mine.refusals,
        warnings=tuple(f"mesh file {path}: {warning}" for warning in mine.warnings + seam_warnings(mesh)),
    )


def load_mesh(path: Path, boundary_path: Path | None = None) -> CleanMesh:
    """A file's checked cells, nodes and groups, as arrays. Serial."""
    with _blaming(path):
        raw = _read(path)
        if boundary_path is None or not raw.dimension:
            return clean_mesh(raw)
    with _blaming(boundary_path, BoundaryFileError):
        raw = _with_facets(raw, _reader(path), Path(boundary_path))
    with _blaming(path):
        return clean_mesh(raw)


def _read(path: Path) -> RawMesh:
    reader = _reader(path)
    raw = reader(path)
    for block in raw.blocks:
        check_nodes(block.nodes, len(raw.points))
    if reader in _WELDED:
        raw, saved = weld(raw)
        # Only VTK's formats can mean a cut by it, and only they do not repeat nodes as a matter of course.
        if saved and reader is read_vtk:
            raw.warnings.append(
                f"{saved:,} of its nodes repeat others, and the cells around them were joined"
            )
    return raw


def _with_facets(raw: RawMesh, reader: Callable[[Path], RawMesh], path: Path) -> RawMesh:
    """The mesh with another file's groups of facets in place of its own. Nodes are matched by position."""
    if _reader(path) is read_dolfin:
        if reader is not read_dolfin:
            raise MeshError("DOLFIN's markers need the .xml mesh that they were made for")
        other = RawMesh(raw.points, read_markers(path, raw))
    else:
        other = read_xdmf(path, raw.points) if _reader(path) is read_xdmf else _read(path)
    dimension = raw.dimension - 1
    facets = [block for block in other.blocks if block.dimension == dimension and block.groups]
    if not facets:
        raise MeshError(
            f"it has no tagged {('points', 'lines', 'faces')[dimension]}, which bound this mesh's cells"
        )
    if not np.array_equal(other.points, raw.points):
        numbers = match_nodes(raw, other.points)
        for block in facets:
            if len(strays := block.vertices[numbers[block.vertices] < 0]):
                where = describe_point(other.points[strays[0]], raw.dimension)
                raise MeshError(f"its node at {where} is no node of the mesh, so the two files do not match")
        facets = [replace(block, degree=1, nodes=numbers[block.vertices]) for block in facets]
    others = [block for block in raw.blocks if block.dimension != dimension]
    return replace(raw, blocks=others + facets, refusals=raw.refusals | {"boundary": {}})


def companions(path: Path) -> list[Path]:
    """The other files that a mesh file needs, such as an XDMF file's .h5."""
    path = Path(path)
    with _blaming(path):
        check_file(path)
        reader = _READERS.get(path.suffix.lower())
        if reader is read_xdmf:
            names = (data_file(item)[0] for item in parse_xdmf(path).iter("DataItem"))
            return list(dict.fromkeys(filter(None, (find_data(path, name) for name in names))))
        return (
            included(path) if reader is read_abaqus else marker_files(path) if reader is read_dolfin else []
        )


def copy_mesh(path: Path, folder: Path) -> Path:
    """Copy a mesh file and its companions into a folder, and return the copy. Serial.

    A companion keeps its relative place. One that lies outside the mesh file's own folder goes beside the
    copy, which is rewritten to point there.
    """
    path = Path(path)
    folder = Path(folder)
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
    if places and _reader(path) is read_xdmf:
        _repoint(copy, path, places)
    return copy


def _repoint(copy: Path, original: Path, places: dict[Path, Path]) -> None:
    root = parse_xdmf(copy)
    changed = False
    for item in root.iter("DataItem"):
        name, rest = data_file(item)
        source = find_data(original, name)
        if source in places and places[source] != Path(name):
            item.text = places[source].as_posix() + rest
            changed = True
    if changed:
        ElementTree.ElementTree(root).write(copy, encoding="utf-8", xml_declaration=True)


def _reader(path: Path) -> Callable[[Path], RawMesh]:
    check_file(path)
    if path.suffix.lower() not in _READERS:
        raise MeshError(f"its name must end in one of {', '.join(_READERS)}, unless it is an image")
    return _READERS[path.suffix.lower()]


def check_file(path: Path) -> None:
    if path.suffix.lower() in (".geo", ".geo_unrolled"):
        raise MeshError(
            f"a .geo file is a script; run `fracrd mesh {path.name}` and name the .msh that it writes"
        )
    if not path.exists():
        raise MeshError("there is no such file")
    if not path.is_file():
        raise MeshError("it is a directory" if path.is_dir() else "it is not an ordinary file")
    if not path.stat().st_size:
        raise MeshError("it is empty")


@contextmanager
def _blaming(path: Path, fault: type[MeshError] = MeshError) -> Iterator[None]:
    """Turn whatever a damaged file makes the readers raise into one line that names the file."""
    try:
        with np.errstate(all="ignore"):
            yield
    except MeshError as error:
        raise fault(f"mesh file {path}: {error}") from None
    except OSError as error:
        raise fault(f"mesh file {path}: {error.strerror or error}") from None
    except MemoryError:
        raise fault(f"mesh file {path}: it is too large for this machine's memory") from None
    except (ValueError, LookupError, TypeError, OverflowError, RuntimeError) as error:
        raise fault(f"mesh file {path}: it is damaged, as its numbers do not fit its format") from error
