"""VTK's XML formats, with binary arrays. DOLFINx's own writers are text, or cannot be continued."""

import zlib
from collections.abc import Iterable, Sequence
from xml.sax.saxutils import quoteattr

import numpy as np

_BLOCK = 2**22
_TYPES = {"f8": "Float64", "i4": "Int32", "u1": "UInt8"}


def _file(kind: str, extra: str = "") -> str:
    # Version 2.2 fixes the order of a Lagrange hexahedron's nodes.
    return f'<?xml version="1.0"?>\n<VTKFile type="{kind}" version="2.2" byte_order="LittleEndian"{extra}>\n'


def _encode(array: np.ndarray, level: int) -> bytes:
    data = np.ascontiguousarray(array).data.cast("B")
    blocks = [zlib.compress(data[start : start + _BLOCK], level) for start in range(0, len(data), _BLOCK)]
    sizes = [len(blocks), min(_BLOCK, len(data)), len(data) % min(_BLOCK, len(data)), *map(len, blocks)]
    return b"".join([np.array(sizes, "<u8").tobytes(), *blocks])


class Piece:
    """One rank's cells. Every file must repeat them, so they are compressed, once; the fields are not."""

    def __init__(self, points: np.ndarray, cells: np.ndarray, cell_type: int) -> None:
        count, nodes = cells.shape
        self._sizes = f'NumberOfPoints="{len(points)}" NumberOfCells="{count}"'
        arrays = {
            "Points": points,
            "connectivity": cells.astype(np.int32),
            "offsets": np.arange(1, count + 1, dtype=np.int32) * np.int32(nodes),
            "types": np.full(count, cell_type, np.uint8),
        }
        self._geometry, tags = b"", []
        for name, array in arrays.items():
            tags.append(_tag(name, array, len(self._geometry)))
            self._geometry += _encode(array, 3)
        self._tags = f"<Points>\n{tags[0]}</Points>\n<Cells>\n{''.join(tags[1:])}</Cells>\n"

    def chunks(self, names: Sequence[str], fields: np.ndarray) -> list[bytes]:
        """The bytes of a `.vtu` file."""
        data, tags = [self._geometry], ""
        for name, values in zip(names, fields, strict=True):
            tags += _tag(name, values, sum(map(len, data)))
            data.append(_encode(values, 0))
        head = (
            _file("UnstructuredGrid", ' header_type="UInt64" compressor="vtkZLibDataCompressor"')
            + f"<UnstructuredGrid>\n<Piece {self._sizes}>\n{self._tags}"
            + f"<PointData Scalars={quoteattr(names[0])}>\n{tags}</PointData>\n"
            + '</Piece>\n</UnstructuredGrid>\n<AppendedData encoding="raw">\n_'
        )
        return [head.encode(), *data, b"\n</AppendedData>\n</VTKFile>\n"]


def _tag(name: str, array: np.ndarray, offset: int) -> str:
    components = ' NumberOfComponents="3"' if name == "Points" and array.ndim == 2 else ""
    kind = _TYPES[array.dtype.str[1:]]
    return (
        f'<DataArray type="{kind}" Name={quoteattr(name)}{components} format="appended" offset="{offset}"/>\n'
    )


def pieces_index(names: Sequence[str], pieces: Iterable[str]) -> str:
    """The text of a `.pvtu` file."""
    arrays = "".join(f'<PDataArray type="Float64" Name={quoteattr(name)}/>\n' for name in names)
    return (
        _file("PUnstructuredGrid")
        + '<PUnstructuredGrid GhostLevel="0">\n'
        + '<PPoints><PDataArray type="Float64" NumberOfComponents="3"/></PPoints>\n'
        + f"<PPointData Scalars={quoteattr(names[0])}>\n{arrays}</PPointData>\n"
        + "".join(f"<Piece Source={quoteattr(piece)}/>\n" for piece in pieces)
        + "</PUnstructuredGrid>\n</VTKFile>\n"
    )


def collection(states: Iterable[tuple[float, str]]) -> str:
    """The text of a `.pvd` file."""
    entries = "".join(f'<DataSet timestep="{t!r}" part="0" file="{file}"/>\n' for t, file in states)
    return _file("Collection") + f"<Collection>\n{entries}</Collection>\n</VTKFile>\n"
