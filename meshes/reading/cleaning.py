"""From the elements of a file to one checked array of cells, with its groups of cells and of faces."""

from collections import defaultdict
from dataclasses import dataclass

import basix
import numpy as np
from basix import CellType
from scipy.sparse import csr_array

from fracrd.meshes import MeshError
from fracrd.meshes.domain import coordinate_element
from fracrd.meshes.formats.elements import Block, RawMesh, add_centres, split_quadrilaterals
from fracrd.meshes.formats.groups import MeshGroup, name_groups
from fracrd.meshes.location.locate import describe_point
from fracrd.meshes.rows import distinct

_BATCH = 2**15  # cells at a time


@dataclass(frozen=True)
class CleanMesh:
    """Every node is used. Face n·c + i is facet i of the n of cell c.

    `groups` has each group's faces on the boundary, and `interfaces` those inside, from both of their cells.
    """

    cell: CellType
    degree: int
    cells: np.ndarray
    nodes: np.ndarray
    groups: dict[str, np.ndarray]
    interfaces: dict[str, np.ndarray]
    regions: dict[str, np.ndarray]
    refusals: dict[str, dict[str, str]]
    warnings: list[str]


def clean_mesh(raw: RawMesh) -> CleanMesh:
    """The elements of the highest dimension are the cells, and those one lower mark boundaries."""
    points = raw.points
    tdim = raw.dimension
    blocks = [block for block in raw.blocks if len(block.nodes)]
    if tdim == 0:
        raise MeshError("it has no cells")
    points, body, members = _join(points, [block for block in blocks if block.dimension == tdim])
    used, cells = np.unique(body.nodes, return_inverse=True)
    nodes = points[used]
    if not np.isfinite(nodes).all():
        raise MeshError("a node's coordinates are not finite")
    nodes = _flatten(nodes, tdim)
    _check_cells(body, cells, nodes)
    marked = [block for block in blocks if block.dimension == tdim - 1 and block.groups]
    regions, cell_refusals = _by_name(members)
    found, outer = _group_faces(body, marked, points, tdim == nodes.shape[1])
    faces, face_refusals = _by_name(found)
    groups = {name: own[outer[own]] for name, own in faces.items()}
    interfaces = {name: own[~outer[own]] for name, own in faces.items() if not outer[own].all()}
    for name in [name for name in faces if not len(faces[name])]:
        face_refusals[name] = "has no facet on the boundary or inside the mesh: it lies apart from the cells"
    refusals = {"boundary": face_refusals, "cell group": cell_refusals}
    refusals = {role: raw.refusals.get(role, {}) | refusals[role] for role in refusals}
    return CleanMesh(
        body.cell, body.degree, cells, nodes, groups, interfaces, regions, refusals, raw.warnings
    )


def _by_name(members: dict[MeshGroup, list[np.ndarray]]) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    names, refusals = name_groups(members)
    parts = {name: [part for group in groups for part in members[group]] for name, groups in names.items()}
    return {name: np.unique(np.concatenate(parts[name])) for name in names}, refusals


def _join(
    points: np.ndarray, blocks: list[Block]
) -> tuple[np.ndarray, Block, dict[MeshGroup, list[np.ndarray]]]:
    """One block with each cell once, and each group's cells. A cell may be listed for each of its groups."""
    if len({block.degree for block in blocks}) > 1:
        raise MeshError("it mixes cells of different orders; mesh it with one order")
    mixed = len({block.cell for block in blocks}) > 1
    if mixed and blocks[0].dimension == 3:
        raise MeshError("it mixes tetrahedra and hexahedra; mesh it with one kind")
    kinds: list[Block] = []
    members = defaultdict(list)
    for cell, width in dict.fromkeys((block.cell, block.nodes.shape[1]) for block in blocks):
        alike = [block for block in blocks if (block.cell, block.nodes.shape[1]) == (cell, width)]
        nodes = np.concatenate([block.nodes for block in alike])
        firsts, labels = distinct(np.sort(nodes))
        kept = np.sort(firsts)
        points, joined = add_centres(points, Block(cell, blocks[0].degree, nodes[kept]))
        joined = split_quadrilaterals(points, joined) if mixed else joined
        # The second halves of split cells follow all the first halves.
        starts = sum(len(kind.nodes) for kind in kinds) + np.arange(0, len(joined.nodes), len(kept))
        numbers = np.searchsorted(kept, firsts)[labels][:, None] + starts
        for block, part in zip(alike, _split_like(numbers, alike), strict=True):
            for group in block.groups:
                members[group].append(part.ravel())
        kinds.append(joined)
    body = Block(kinds[0].cell, kinds[0].degree, np.concatenate([block.nodes for block in kinds]))
    return points, body, members


def _split_like(rows: np.ndarray, blocks: list[Block]) -> list[np.ndarray]:
    return np.split(rows, np.cumsum([len(block.nodes) for block in blocks]))[:-1]


def _labels(rows: np.ndarray) -> np.ndarray:
    """Numbers from 0, equal for rows that hold the same nodes in any order."""
    return distinct(np.sort(rows))[1]


def _flatten(nodes: np.ndarray, tdim: int) -> np.ndarray:
    """Drop z, and then y, if the mesh does not extend that way."""
    extent = np.ptp(nodes, axis=0)
    flat = extent <= 1e-10 * extent.max() + 1e-14 * np.abs(nodes).max(axis=0)
    gdim = 3
    while gdim > tdim and flat[gdim - 1]:
        gdim -= 1
    return np.ascontiguousarray(nodes[:, :gdim])


def _check_cells(body: Block, cells: np.ndarray, nodes: np.ndarray) -> None:
    """Refuse a cell whose Jacobian vanishes or turns over at a quadrature point, or that repeats a node."""
    samples = basix.make_quadrature(body.cell, 2 * body.degree)[0]
    gradients = coordinate_element(body.cell, body.degree).tabulate(1, samples)[1:, None, :, :, 0]
    for batch in np.split(cells, range(_BATCH, len(cells), _BATCH)):
        x = np.pad(nodes[batch], ((0, 0), (0, 0), (0, 3 - nodes.shape[1])))
        size = np.ptp(x, axis=1).max(axis=1)
        tangents = gradients @ ((x - x[:, :1]) / np.where(size > 0, size, 1)[:, None, None])
        # The signed length, area or volume, as a vector so that curves and surfaces count too.
        measure = tangents[0] if body.dimension == 1 else np.cross(tangents[0], tangents[1])
        if body.dimension == 3:
            measure = np.vecdot(measure, tangents[2])[..., None]
        agreement = np.vecdot(measure, measure.mean(axis=1, keepdims=True)).min(axis=1)
        bad = ~(agreement > 1e-24) | (np.diff(np.sort(batch, axis=1), axis=1) == 0).any(axis=1)
        if bad.any():
            where = describe_point(x[bad.argmax()].mean(axis=0), nodes.shape[1])
            advice = "; refine there, or set Gmsh's Mesh.HighOrderOptimize = 2" if body.degree > 1 else ""
            raise MeshError(f"the cell at {where} is degenerate: it has no size or is folded over{advice}")


def _group_faces(
    body: Block, marked: list[Block], points: np.ndarray, solid: bool
) -> tuple[dict[MeshGroup, list[np.ndarray]], np.ndarray]:
    """Each group's faces, and which faces are on the boundary. Refuses cells that do not fit together."""
    corners = np.array(basix.topology(body.cell)[body.dimension - 1])
    faces = body.nodes[:, corners].reshape(-1, corners.shape[1])
    marked = [block for block in marked if block.vertices.shape[1] == faces.shape[1]]
    rows = np.concatenate([faces, *(block.vertices for block in marked)])
    labels, marks = np.split(_labels(rows), [len(faces)])
    neighbours = np.bincount(labels)[labels]
    if solid and neighbours.max() > 2:
        where = describe_point(points[faces[neighbours.argmax()]].mean(axis=0), body.dimension)
        raise MeshError(f"its cells overlap at {where}")
    _check_curved_nodes(body)

    touched = np.flatnonzero(np.isin(labels, marks))
    faces_of = csr_array((np.ones(len(touched), bool), (labels[touched], touched)), (len(rows), len(faces)))
    members = defaultdict(list)
    for block, own in zip(marked, _split_like(marks, marked), strict=True):
        for group in block.groups:
            members[group].append(faces_of[own].indices.astype(np.int64))
    return members, neighbours == 1


def _check_curved_nodes(body: Block) -> None:
    """DOLFINx needs each vertex, edge and face to have its own nodes, the same from every cell around it."""
    if body.degree == 1:
        return
    element = coordinate_element(body.cell, body.degree)
    owners = np.full(body.nodes.max() + 1, -1)
    expected = 0
    for entities, own_nodes in zip(basix.topology(body.cell), element.entity_dofs, strict=True):
        if not own_nodes[0]:
            continue
        labels = _labels(body.nodes[:, entities].reshape(-1, len(entities[0])))
        nodes = body.nodes[:, own_nodes].reshape(len(labels), -1)
        owners[nodes] = expected + labels[:, None]
        if (owners[nodes] != expected + labels[:, None]).any():
            break
        expected += (labels.max() + 1) * nodes.shape[1]
        if expected != np.count_nonzero(owners >= 0):
            break
    else:
        return
    raise MeshError("its curved cells do not share the nodes on their common edges")
