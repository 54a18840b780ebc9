"""Reading Gmsh's .msh formats 2.2 and 4.1, text and binary.

Gmsh itself never sees the file. It would run one that it does not recognise as a script, and a FILE.opt
beside it too, and it trusts the counts in a damaged file.
"""

import re
from collections import defaultdict
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from basix import CellType

from . import MeshError
from .domain import coordinate_element
from .elements import Block, from_gmsh_order, unsupported
from .groups import Group

# Gmsh's numbers for the elements of degree 1, 2, 3, …
_NUMBERS = {
    CellType.interval: (1, 8, 26, 27, 28),
    CellType.triangle: (2, 9, 21, 23, 25),
    CellType.quadrilateral: (3, 10, 36, 37, 38),
    CellType.tetrahedron: (4, 11, 29, 30, 31),
    CellType.hexahedron: (5, 12, 92, 93, 94),
}
_KINDS = {number: (cell, k + 1) for cell, numbers in _NUMBERS.items() for k, number in enumerate(numbers)}
_POINT, _QUADRILATERAL_8 = 15, 16
_REFUSED = {6: "prisms", 13: "prisms", 18: "prisms", 7: "pyramids", 14: "pyramids", 19: "pyramids"}
_SECTION = re.compile(rb"\s*\$(\w+)[ \t\r]*\n")

# Gmsh's element number, the physical tags, and the rows of node tags.
_Elements = list[tuple[int, tuple[int, ...], np.ndarray]]


def read_msh(path: Path) -> tuple[np.ndarray, list[Block]]:
    """The (n, 3) nodes and the elements. Raises ValueError or LookupError on a damaged file."""
    data = path.read_bytes().removeprefix(b"\xef\xbb\xbf")
    if not re.match(rb"\s*\$(MeshFormat|Comments)", data):
        raise MeshError("it is not a Gmsh mesh, which starts with $MeshFormat")
    sections = _split_sections(data)
    header = sections["MeshFormat"].split(b"\n", 1)
    version, binary, size = header[0].decode("ascii").split()
    if version not in ("2", "2.0", "2.1", "2.2", "4.1"):
        raise MeshError(f"it has Gmsh format {version[:8]}; save it as version 4.1 or 2.2")
    for name in ("Nodes", "Elements"):
        if name not in sections and f"Parametric{name}" not in sections:
            raise MeshError(f"it has no ${name} section, so it is cut short or was saved before meshing")
    endian = None if binary == "0" else "<" if header[1].startswith(b"\x01") else ">"

    if version == "4.1":
        streams = {
            name: _Stream(sections[name], endian, int(size))
            for name in ("Entities", "PartitionedEntities", "Nodes", "Elements")
            if name in sections
        }
        tags, points = _nodes_41(streams["Nodes"])
        elements = _elements_41(streams)
    elif "Nodes" in sections:
        tags, points = _nodes_22(sections["Nodes"], endian)
        elements = _elements_22(sections["Elements"], endian)
    else:
        raise MeshError("it has parametric nodes; save it as version 4.1, or with Mesh.SaveParametric = 0")
    return points, _blocks(tags, elements, _physical_names(sections.get("PhysicalNames", b"")))


def _split_sections(data: bytes) -> dict[str, bytes]:
    sections: dict[str, bytes] = {}
    position = 0
    while opening := _SECTION.match(data, position):
        name, closing = opening[1].decode(), b"$End" + opening[1]
        end = data.find(closing, opening.end())
        if end < 0:
            raise MeshError(f"it is cut short in its ${name} section")
        if name in sections and name in ("Nodes", "Elements"):
            raise MeshError("it holds more than one mesh")
        sections[name] = data[opening.end() : end]
        position = end + len(closing)
    if data[position:].strip():
        raise MeshError(f"it is cut short or damaged at byte {position}")
    return sections


class _Stream:
    """A section's numbers, from text or binary. Kinds are "i" (int), "u" (size_t) and "f" (double)."""

    def __init__(self, body: bytes, endian: str | None, size: int = 8) -> None:
        self._body, self._position = body, 0
        self._text = None if endian else np.fromstring(body, sep=" ")
        self._types = {"i": f"{endian}i4", "u": f"{endian}i{size}", "f": f"{endian}f8"}
        if size not in (4, 8):
            raise ValueError("unknown size of integers")

    def take(self, kind: str, count: int) -> np.ndarray:
        if not 0 <= count <= len(self._body):
            raise ValueError("a count exceeds the section")
        if self._text is None:
            values = np.frombuffer(self._body, self._types[kind], count, self._position)
            self._position += values.nbytes
        else:
            values = self._text[self._position : self._position + count].reshape(count)
            self._position += count
        return values.astype(float) if kind == "f" else _integers(values)

    def scalars(self, kinds: str) -> list[int]:
        return [int(self.take(kind, 1)[0]) for kind in kinds]

    def counted(self) -> list[int]:
        return self.take("i", *self.scalars("u")).tolist()

    def finish(self) -> None:
        rest = self._body[self._position :].strip() if self._text is None else self._text[self._position :]
        if len(rest):
            raise ValueError("a section is longer than it declares")


def _integers(values: np.ndarray) -> np.ndarray:
    whole = values.astype(np.int64)
    if (whole != values).any():
        raise ValueError("a tag is not a whole number")
    return whole


@cache
def _kind(number: int) -> tuple[CellType, int, int]:
    """The cell, degree and node count of one of Gmsh's elements."""
    if number == _POINT:
        return CellType.point, 1, 1
    if number == _QUADRILATERAL_8:
        return CellType.quadrilateral, 2, 8
    if number not in _KINDS:
        raise unsupported(_REFUSED.get(number, f"elements of Gmsh's type {number}"))
    return *_KINDS[number], coordinate_element(*_KINDS[number]).dim


def _nodes_41(stream: _Stream) -> tuple[np.ndarray, np.ndarray]:
    tags, points = [np.empty(0, np.int64)], [np.empty((0, 3))]
    for _ in range(stream.scalars("uuuu")[0]):
        dimension, _, parametric, count = stream.scalars("iiiu")
        width = 3 + (dimension if parametric else 0)
        tags.append(stream.take("u", count))
        points.append(stream.take("f", count * width).reshape(count, width)[:, :3])
    stream.finish()
    return np.concatenate(tags), np.concatenate(points)


def _elements_41(streams: dict[str, _Stream]) -> _Elements:
    physicals: dict[tuple[int, int], tuple[int, ...]] = {}
    for name in ("Entities", "PartitionedEntities"):
        if name in streams:
            physicals |= _entities(streams[name], partitioned=name != "Entities")
    stream, elements, top = streams["Elements"], [], 0
    for _ in range(stream.scalars("uuuu")[0]):
        dimension, entity, number, count = stream.scalars("iiiu")
        width = 1 + _kind(number)[2]
        rows = stream.take("u", count * width).reshape(count, width)
        elements.append((number, physicals.get((dimension, entity), ()), rows[:, 1:]))
        top = max(top, dimension)
    stream.finish()

    # Once there is a physical group, Gmsh saves only the elements that are in one.
    if top == 1 and any(dimension == 2 for dimension, _ in physicals):
        raise MeshError("it has the outline of a surface but no cells; add a Physical Surface and mesh in 2D")
    return elements


def _entities(stream: _Stream, partitioned: bool) -> dict[tuple[int, int], tuple[int, ...]]:
    """The physical tags of each (dimension, entity)."""
    if partitioned:
        stream.take("i", 2 * stream.scalars("uu")[1])  # ghost entities
    physicals = {}
    for dimension, count in enumerate(stream.scalars("uuuu")):
        for _ in range(count):
            (entity,) = stream.scalars("i")
            parent_dimension = dimension
            if partitioned:
                parent_dimension, _ = stream.scalars("ii")
                stream.counted()  # partitions
            stream.take("f", 6 if dimension else 3)  # bounding box
            tags = tuple(stream.counted())
            physicals[dimension, entity] = tags if parent_dimension == dimension else ()
            if dimension:
                stream.counted()  # bounding entities
    return physicals


def _nodes_22(body: bytes, endian: str | None) -> tuple[np.ndarray, np.ndarray]:
    count, body = body.lstrip().split(b"\n", 1)
    if endian:
        records = np.frombuffer(body, [("tag", f"{endian}i4"), ("x", f"{endian}f8", 3)], len(body) // 28)
        return records["tag"].astype(np.int64).reshape(int(count)), records["x"].astype(float)
    rows = np.fromstring(body, sep=" ").reshape(int(count), 4)
    return _integers(rows[:, 0]), rows[:, 1:]


def _elements_22(body: bytes, endian: str | None) -> _Elements:
    """Text has a record (id, type, tag count, tags, nodes) for each element.

    Binary has (type, count, tag count) and then that many (id, tags, nodes). The first tag is physical.
    """
    declared, body = body.lstrip().split(b"\n", 1)
    if endian:
        words = np.frombuffer(body, f"{endian}i4", len(body) // 4).astype(np.int64)
    else:
        words = _integers(np.fromstring(body, sep=" "))
    starts: dict[tuple[int, int], list[int]] = defaultdict(list)
    view, position = words.data, 0
    while position < len(words):
        first, second, tag_count = view[position : position + 3]
        number, count, skip = (first, second, 1) if endian else (second, 1, 0)
        width = skip + tag_count + _kind(number)[2]
        end = position + 3 + count * width
        if min(count, tag_count) < 0 or end > len(words):
            raise ValueError("a count exceeds the section")
        starts[number, tag_count].extend(range(position + 3 + skip, end, width))
        position = end
    if sum(map(len, starts.values())) != int(declared):
        raise ValueError("the count of elements is wrong")

    elements: _Elements = []
    for (number, tag_count), firsts in starts.items():
        rows = words[np.array(firsts, np.int64)[:, None] + np.arange(tag_count + _kind(number)[2])]
        physical = rows[:, 0] if tag_count else np.zeros(len(rows), np.int64)
        for tag in np.unique(physical).tolist():
            elements.append((number, (tag,) if tag else (), rows[physical == tag, tag_count:]))
    return elements


def _physical_names(body: bytes) -> dict[tuple[int, int], str]:
    try:
        text = body.decode()
    except UnicodeDecodeError:
        text = body.decode("latin-1")
    entries = re.findall(r'^\s*(\d+)\s+(\d+)\s+"(.+)"', text, re.MULTILINE)
    return {(int(dimension), int(tag)): name for dimension, tag, name in entries}


def _blocks(tags: np.ndarray, elements: _Elements, names: dict[tuple[int, int], str]) -> list[Block]:
    order = np.argsort(tags, kind="stable")
    tags = tags[order]
    blocks = []
    for number, physicals, rows in elements:
        cell, degree, _ = _kind(number)
        positions = np.searchsorted(tags, rows)
        if (positions == len(tags)).any() or (tags[positions] != rows).any():
            raise MeshError("an element uses a node that the file does not list")
        block = Block(cell, degree, from_gmsh_order(cell, degree, order[positions]))
        # A negative tag only reverses an entity's direction in its group.
        groups = (Group(abs(tag), names.get((block.dimension, abs(tag)), "")) for tag in physicals)
        blocks.append(replace(block, groups=tuple(groups)))
    return blocks
