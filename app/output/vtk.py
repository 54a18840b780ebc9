"""VTK's XML formats, with binary arrays. DOLFINx's own writers are text, or cannot be continued.

The arrays are inline: appended ones are smaller, but ParaView 5.11 on Expat 2.6 or later cannot read them.
"""

import zlib
from base64 import b64encode
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple
from xml.sax.saxutils import quoteattr

import numpy as np

_BLOCK = 2**22
_TYPES = {"f8": "Float64", "i8": "Int64", "i4": "Int32", "u1": "UInt8"}
VERTEX = 1  # VTK's number for the cell that is one point
NUMBERS = "node number"  # the point data that tells a membrane's two sides apart; no species has this name
END = b"</VTKFile>\n"
# VTK's numbers for the straight cell and for the Lagrange cell of any degree.
CELL_TYPES = {
    "interval": (3, 68),
    "triangle": (5, 69),
    "quadrilateral": (9, 70),
    "tetrahedron": (10, 71),
    "hexahedron": (12, 72),
}


class Grid(NamedTuple):
    """`cells` has a row of indices into `points` for each cell, in VTK's order."""

    points: np.ndarray
    cells: np.ndarray
    cell_type: int
    cell_data: dict[str, np.ndarray]


class Piece(NamedTuple):
    """A grid, each of its species at its points, and the points' `NUMBERS` if a place can have several."""

    grid: Grid
    fields: Sequence[np.ndarray]
    numbers: np.ndarray | None


def _file(kind: str, cell_type: int = 0, extra: str = "") -> str:
    # Version 2.2 fixes the order of a Lagrange hexahedron's nodes, but meshio reads no version above 1.0.
    version = "2.2" if cell_type == CELL_TYPES["hexahedron"][1] else "1.0"
    tag = f'<VTKFile type="{kind}" version="{version}" byte_order="LittleEndian"{extra}>'
    return f'<?xml version="1.0"?>\n{tag}\n'


def _element(name: str, array: np.ndarray, level: int) -> list[bytes]:
    """A DataArray in zlib's blocks. Its table of sizes and its data are each in base64."""
    data = np.ascontiguousarray(array).data.cast("B")
    blocks = [zlib.compress(data[start : start + _BLOCK], level) for start in range(0, len(data), _BLOCK)]
    sizes = [len(blocks), min(_BLOCK, len(data)), len(data) % min(_BLOCK, len(data)), *map(len, blocks)]
    components = ' NumberOfComponents="3"' if array.ndim == 2 else ""
    tag = (
        f'<DataArray type="{_TYPES[array.dtype.str[1:]]}" Name={quoteattr(name)}{components} format="binary">'
    )
    encoded = map(b64encode, (np.array(sizes, "<u8").tobytes(), b"".join(blocks)))
    return [tag.encode(), *encoded, b"</DataArray>\n"]


class EncodedGrid:
    """One rank's cells. Every file must repeat them, so they are compressed, once; the fields are not."""

    def __init__(self, grid: Grid, numbers: np.ndarray | None) -> None:
        self._numbers = [] if numbers is None else _element(NUMBERS, numbers, 3)
        points, cells, cell_type, cell_data = grid
        count, nodes = cells.shape
        head = _file(
            "UnstructuredGrid", cell_type, ' header_type="UInt64" compressor="vtkZLibDataCompressor"'
        )
        head += f'<UnstructuredGrid>\n<Piece NumberOfPoints="{len(points)}" NumberOfCells="{count}">\n'
        self._geometry = [
            f"{head}<Points>\n".encode(),
            *_element("Points", points, 3),
            b"</Points>\n<Cells>\n",
            *_element("connectivity", cells.astype(np.int32).ravel(), 3),
            *_element("offsets", np.arange(1, count + 1, dtype=np.int32) * np.int32(nodes), 3),
            *_element("types", np.full(count, cell_type, np.uint8), 3),
            b"</Cells>\n",
        ]
        if cell_data:
            arrays = (chunk for name, array in cell_data.items() for chunk in _element(name, array, 3))
            self._geometry += [b"<CellData>\n", *arrays, b"</CellData>\n"]

    def chunks(self, names: Sequence[str], fields: np.ndarray) -> Iterator[bytes]:
        """The bytes of a `.vtu` file."""
        yield from self._geometry
        yield f"<PointData Scalars={quoteattr(names[0])}>\n".encode()
        for name, values in zip(names, fields, strict=True):
            yield from _element(name, values, 0)
        yield from self._numbers
        yield b"</PointData>\n</Piece>\n</UnstructuredGrid>\n</VTKFile>\n"


def pieces_index(grid: Grid, names: Sequence[str], numbered: bool, pieces: Iterable[str]) -> str:
    """The text of a `.pvtu` file."""
    arrays = "".join(f'<PDataArray type="Float64" Name={quoteattr(name)}/>\n' for name in names)
    arrays += f'<PDataArray type="Int64" Name="{NUMBERS}"/>\n' * numbered
    groups = "".join(
        f'<PDataArray type="{_TYPES[array.dtype.str[1:]]}" Name={quoteattr(name)}/>\n'
        for name, array in grid.cell_data.items()
    )
    return (
        _file("PUnstructuredGrid", grid.cell_type)
        + '<PUnstructuredGrid GhostLevel="0">\n'
        + '<PPoints><PDataArray type="Float64" NumberOfComponents="3"/></PPoints>\n'
        + f"<PPointData Scalars={quoteattr(names[0])}>\n{arrays}</PPointData>\n"
        + (f"<PCellData>\n{groups}</PCellData>\n" if groups else "")
        + "".join(f"<Piece Source={quoteattr(piece)}/>\n" for piece in pieces)
        + "</PUnstructuredGrid>\n</VTKFile>\n"
    )


def collection(states: Iterable[tuple[float, Sequence[str]]], names: Sequence[str]) -> str:
    """The text of a `.pvd` file. A state has a file for each mesh, which are named if there are several."""
    labels = [f" name={quoteattr(name)}" * (len(names) > 1) for name in names]
    entries = "".join(
        f'<DataSet timestep="{t!r}" part="{part}"{labels[part]} file="{file}"/>\n'
        for t, files in states
        for part, file in enumerate(files)
    )
    return _file("Collection") + f"<Collection>\n{entries}</Collection>\n</VTKFile>\n"
