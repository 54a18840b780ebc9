"""Reading XDMF meshes as DOLFINx and meshio write them."""

import math
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import dolfinx
import numpy as np
from basix import CellType

from . import MeshError
from .domain import coordinate_element
from .elements import Block, unsupported
from .groups import Group

_CELLS = {
    "polyvertex": (CellType.point, 1),
    "polyline": (CellType.interval, 2),
    "edge": (CellType.interval, 2),
    "triangle": (CellType.triangle, 3),
    "quadrilateral": (CellType.quadrilateral, 4),
    "tetrahedron": (CellType.tetrahedron, 4),
    "hexahedron": (CellType.hexahedron, 8),
}
_SHORT_NAMES = {"tri": "triangle", "quad": "quadrilateral", "tet": "tetrahedron", "hex": "hexahedron"}
# The numbers that start each element of a mixed topology.
_MIXED = {
    1: ("polyvertex", 1),
    2: ("polyline", 2),
    4: ("triangle", 3),
    5: ("quadrilateral", 4),
    6: ("tetrahedron", 4),
    9: ("hexahedron", 8),
    34: ("edge", 3),
    35: ("quadrilateral", 9),
    36: ("triangle", 6),
    37: ("quadrilateral", 8),
    38: ("tetrahedron", 10),
    50: ("hexahedron", 27),
}


def parse_xdmf(path: Path) -> Element:
    try:
        root = ElementTree.parse(path).getroot()
    except ElementTree.ParseError as error:
        raise MeshError(f"it is cut short or is not XDMF ({error})") from None
    if root.tag != "Xdmf":
        raise MeshError("it is XML but not XDMF")
    return root


def data_file(item: Element) -> tuple[str, str]:
    """The file that a DataItem points to ("" for none), and the rest of its text."""
    text = (item.text or "").strip()
    match item.get("Format", "XML").upper():
        case "HDF":
            name, colon, dataset = text.rpartition(":/") if ":/" in text else text.rpartition(":")
            return name, colon + dataset
        case "BINARY":
            return text, ""
    return "", text


def read_xdmf(path: Path) -> tuple[np.ndarray, list[Block]]:
    """The (n, 3) nodes and the elements. Raises ValueError or LookupError on a damaged file."""
    root = parse_xdmf(path)
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology/DataItem") is not None]
    geometries = [item for grid in grids for item in grid.findall("Geometry")]
    if not geometries:
        raise MeshError("it holds no mesh, which is a Grid with a Topology and a Geometry")
    layout = geometries[0].get("GeometryType", geometries[0].get("Type", "XYZ")).upper()
    if layout not in ("X", "XY", "XYZ"):
        raise MeshError(f"its GeometryType is {layout}; save it with XY or XYZ")
    source = geometries[0].findall("DataItem")[0]
    x = _read_item(path, source).astype(float).reshape(-1, len(layout))

    blocks: list[Block] = []
    # Tags refer to the first mesh's nodes. A grid with other nodes is another mesh.
    for grid in grids:
        own = grid.find("Geometry/DataItem")
        if own is None or data_file(own) == data_file(source):
            blocks += _grid_blocks(path, grid)
    if any(((block.nodes < 0) | (block.nodes >= len(x))).any() for block in blocks):
        raise MeshError("an element uses a node that the file does not list")
    return np.pad(x, ((0, 0), (0, 3 - x.shape[1]))), blocks


def _read_item(path: Path, item: Element) -> np.ndarray:
    name, text = data_file(item)
    shape = [int(size) for size in item.get("Dimensions", "-1").split()]
    kind = item.get("DataType", item.get("NumberType", "Float")).lower()
    if not name:
        return np.fromstring(text, np.float64 if kind == "float" else np.int64, sep=" ").reshape(shape)
    source = path.parent / name
    if not source.is_file():
        raise MeshError(f"its data file {name} is missing")
    if not text:
        endian = ">" if item.get("Endian") == "Big" else "<"
        code = {"float": "f", "int": "i", "uint": "u"}[kind] + item.get("Precision", "4")
        return np.fromfile(source, endian + code, offset=int(item.get("Seek", 0))).reshape(shape)

    import h5py

    try:
        with h5py.File(source, "r", locking=False) as file:
            dataset = file[text[1:]]
            if -1 not in shape and dataset.size != math.prod(shape):
                raise MeshError(f"{text[1:]} in its data file {name} has the wrong size")
            return dataset[...].reshape(shape)
    except (OSError, KeyError, RuntimeError, AttributeError):
        raise MeshError(f"its data file {name} is damaged or lacks {text[1:]}") from None


def _grid_blocks(path: Path, grid: Element) -> Iterator[Block]:
    attributes = [item for item in grid.findall("Attribute") if item.get("Center") == "Cell"]
    attributes = [item for item in attributes if item.get("Name") != "gmsh:geometrical"]
    physical = [item for item in attributes if item.get("Name") == "gmsh:physical"]
    tags, source = None, grid.get("Name", "")
    for attribute in physical or attributes:
        values = _read_item(path, attribute.findall("DataItem")[0])
        if values.size == len(values) and (values == np.rint(values)).all():
            tags = values.astype(np.int64).ravel()
            break

    for block, numbers in _topology(path, grid.findall("Topology")[0]):
        if tags is None:
            yield block
            continue
        for tag in np.unique(tags[numbers]).tolist():
            yield Block(
                block.cell, block.degree, block.nodes[tags[numbers] == tag], (Group(tag, "", source),)
            )


def _topology(path: Path, topology: Element) -> Iterator[tuple[Block, np.ndarray]]:
    """The elements of each kind, and their numbers in the grid."""
    kind = topology.get("TopologyType", topology.get("Type", "")).lower()
    words = _read_item(path, topology.findall("DataItem")[0]).astype(np.int64)
    if kind != "mixed":
        name, _, count = kind.partition("_")
        name = _SHORT_NAMES.get(name, name)
        if name not in _CELLS:
            raise unsupported(f"{kind or 'unnamed'} cells")
        width = words.shape[1] if words.ndim == 2 else int(count or _CELLS[name][1])
        rows = words.reshape(-1, width)
        yield _block(name, rows), np.arange(len(rows))
        return

    words = words.ravel()
    found = defaultdict(list)
    position = number = 0
    while position < len(words):
        code = int(words[position])
        if code not in _MIXED:
            raise unsupported(f"cells of XDMF's type {code}")
        position += 2 if code <= 2 else 1  # Vertices and lines also state their node count.
        found[code].append((number, position))
        position += _MIXED[code][1]
        number += 1
    for code, entries in found.items():
        name, width = _MIXED[code]
        numbers, starts = np.array(entries).T
        yield _block(name, words[starts[:, None] + np.arange(width)]), numbers


def _block(name: str, rows: np.ndarray) -> Block:
    """From rows of nodes in VTK's order."""
    cell, width = _CELLS[name][0], rows.shape[1]
    if cell == CellType.point:
        return Block(cell, 1, rows.reshape(-1, 1))
    complete = 9 if (cell, width) == (CellType.quadrilateral, 8) else width
    for degree in range(1, 6):
        if coordinate_element(cell, degree).dim == complete:
            order = dolfinx.cpp.io.perm_vtk(dolfinx.mesh.CellType[cell.name], complete)
            return Block(cell, degree, rows[:, order[:width]])
    raise unsupported(f"{name} cells with {width} nodes")
