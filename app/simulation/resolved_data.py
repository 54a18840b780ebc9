"""Refining a first mesh until it shows a case's data, which runs of two degrees could both miss.

Samples in each cell show what its polynomials cannot follow, and interval arithmetic what lies between the
samples.
"""

from collections.abc import Iterator
from typing import NamedTuple

import basix
import numpy as np
from mpi4py import MPI

from fracrd.expressions.enclosures.boxes import bounds_in_boxes
from fracrd.expressions.formula import Formula
from fracrd.expressions.program import AXES, Program
from fracrd.expressions.tree import STEP_FUNCTIONS, Node, fingerprint, largest_parts, symbols, walk
from fracrd.fem.cut_cells.gauss import batches
from fracrd.fem.cut_cells.jumps import has_jumps, smooth_parts
from fracrd.meshes.domain import coordinate_element
from fracrd.meshes.refinement import Refinement
from fracrd.model.species import Species
from fracrd.simulation.integration import Integration

_UNSEEN = 30  # an enclosure this many times as wide as the samples' range may hide a peak between them
_INSET = 1e-6  # of a cell, so that a jump along its side lies outside it
_UNIFORM = 1e-2  # of a function's size: the least that its range counts for
_FINEST = 1e-8  # of the mesh's extent
# Of the amount within a jump, by dimension: what may lie in the cells that it cuts. Along a curve or a
# surface, a jump need only be seen, since the runs then refine as much of it as matters.
_SEEN = {2: 0.4, 3: 1.5}
_TIMES = (0, 0.013, 0.11, 0.29, 0.47, 0.71, 1)  # of the run, for data that change; the runs see the rest


class _Datum(NamedTuple):
    """A function of the place at the time `t`, on one `side` or in some `roots` and their parts."""

    tree: Node
    t: float
    side: str | None
    jumps: bool
    roots: bytes  # a flag for each of the first mesh's cells


def with_resolved_data(start: Integration, mesh: Refinement, allowed: float, most: float) -> Refinement:
    """Until the elements of a run on the first mesh follow the data to the `allowed` error, or `most` nodes.

    An enclosure may be far too wide. So the mesh is refined once to look into all that might hide something,
    and once more, only towards the places where samples then showed something.
    """
    data = list({(fingerprint(one.tree), *one[1:]): one for one in _data(start, mesh)}.values())
    degree = start.space.degree
    searched, found = _refined(mesh, data, degree, allowed, most)
    return mesh if searched is mesh else _refined(mesh, data, degree, allowed, most, found)[0]


def _refined(
    mesh: Refinement,
    data: list[_Datum],
    degree: int,
    allowed: float,
    most: float,
    known: np.ndarray | None = None,
) -> tuple[Refinement, np.ndarray]:
    """And the centre and size of each cell whose samples were off. Once `known`, nothing else is hidden."""
    extent = np.ptp(mesh.first.nodes, axis=(0, 1)).max()
    found = [np.empty((0, mesh.corners.shape[2] + 1))]
    while data:
        cells = np.column_stack([mesh.corners.mean(axis=1), mesh.sizes])
        suspect = np.full(len(mesh), True) if known is None else _holding(mesh, known)
        with np.errstate(all="ignore"):
            outcomes = [_coarse_cells(mesh, datum, degree, allowed, suspect) for datum in data]
        found += [cells[seen] for _, seen in outcomes]
        marks = [coarse & (mesh.sizes > _FINEST * extent) for coarse, _ in outcomes]
        data = [datum for datum, own in zip(data, marks, strict=True) if own.any()]
        if not data or (finer := mesh.refined(np.any(marks, axis=0))).nodes(degree) > most:
            break
        mesh = finer
    return mesh, np.vstack(found)


def _data(start: Integration, mesh: Refinement) -> Iterator[_Datum]:
    ancestry = start.space.domain.ancestry
    assert ancestry
    for species in start.model.species:
        compartment = start.layout.home(species.name)
        roots = np.zeros(len(mesh), bool)
        roots[ancestry.numbers[compartment.parent_cells]] = True
        start.space.comm.Allreduce(MPI.IN_PLACE, roots, MPI.LOR)
        if species.name in start.case.species and roots.any():
            yield from _data_of(species, start, mesh, roots.tobytes())


def _data_of(species: Species, start: Integration, mesh: Refinement, roots: bytes) -> Iterator[_Datum]:
    surface = next((name for name in species.domain if name in mesh.first.faces), None)

    def smooth(formula: object, times: list[float], side: str | None = surface) -> Iterator[_Datum]:
        for part in smooth_parts([formula.tree]) if isinstance(formula, Formula) else ():
            for t in times if "t" in symbols(part) else [0.0]:
                yield _Datum(part, t, side, False, roots)

    during = [share * start.case.time.end for share in _TIMES]
    for event in start.model.events:
        for changes in (event.add, event.scale):
            yield from smooth(changes.get(species.name), [event.time])
    coefficients = [*species.transport.formulas, *species.memory_formulas]
    initial = start.case.species[species.name].initial
    yield from smooth(initial, [0.0])
    for formula in (species.initial_rate, species.reaction, *coefficients):
        yield from smooth(formula, during)
    for name, side in species.boundary.items():
        if mesh.dimension > 1 and name in mesh.first.faces:
            yield from smooth(side.value or side.flux, during, name)
    # A thin layer may be one condition among others, or lie between two.
    parts = largest_parts([formula.tree for formula in coefficients], AXES)
    steps = [node for node in walk(parts) if node.op in STEP_FUNCTIONS and node.op not in ("==", "!=")]
    # Any mesh keeps the amounts of these, so it only saves runs to refine at their jumps now.
    amounts = [one.tree for one in (initial, species.reaction) if isinstance(one, Formula)]
    parts += largest_parts(amounts, AXES)
    yield from (_Datum(part, 0.0, surface, True, roots) for part in (*parts, *steps) if has_jumps(part))


def _coarse_cells(
    mesh: Refinement, datum: _Datum, degree: int, allowed: float, suspect: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Flags for the cells to refine, and the numbers of those whose samples are off."""
    within = np.frombuffer(datum.roots, bool)[mesh.leaves.roots]
    cells = np.flatnonzero(within & mesh.faces(datum.side).any(axis=1) if datum.side else within)
    if not len(cells):
        return np.zeros(len(mesh), bool), cells
    seen, hidden, means, lows, highs = _survey(mesh, cells, datum, degree)
    errors = np.maximum(seen, hidden * suspect[cells])
    low = lows.min()
    high = highs.max()
    limit = allowed * max(high - low, _UNIFORM * max(high, -low))
    coarse = errors > limit
    # Refining ends once the doubtful amount is small beside that above or below the background.
    volumes = mesh.sizes[cells] ** mesh.dimension
    amount = min((means - low) @ volumes, (high - means) @ volumes)
    share = _SEEN[mesh.dimension] if datum.jumps and mesh.dimension > 1 else allowed / 10
    marks = np.zeros(len(mesh), bool)
    marks[cells] = coarse & (errors[coarse] @ volumes[coarse] > share * amount)
    return marks, cells[seen > limit]


def _holding(mesh: Refinement, others: np.ndarray) -> np.ndarray:
    """Flags for the cells that may hold a smaller one of the `others`. Each has its centre and its size."""
    from scipy.spatial import KDTree  # slow to import

    # With the size as one more coordinate, a cell that is no smaller lies too far away.
    centres = np.column_stack([mesh.corners.mean(axis=1), np.zeros(len(mesh))])
    return KDTree(others).query(centres)[0] < mesh.sizes


def _survey(mesh: Refinement, cells: np.ndarray, datum: _Datum, degree: int) -> np.ndarray:
    """Each cell's error of interpolation, what it may hide, and its samples' mean, least and greatest."""
    element = coordinate_element(mesh.first.cell, degree)
    between = basix.make_quadrature(mesh.first.cell, 2 * degree + 2)[0]
    basis = element.tabulate(0, between)[0, :, :, 0]
    reference = np.vstack([element.points, between])
    reference += datum.jumps * _INSET * (reference.mean(axis=0) - reference)
    program = Program([datum.tree], [])
    found = np.empty((5, len(cells)))
    for batch in batches(len(cells), len(reference)):
        own = mesh.points(reference, cells[batch])
        points = np.zeros((3, *own.shape[:2]))
        points[: own.shape[2]] = own.transpose(2, 0, 1)
        values = program(points.reshape(3, -1), np.empty((0, points[0].size)), datum.t)
        values = np.nan_to_num(values, nan=0, posinf=0, neginf=0).reshape(own.shape[:2])
        errors = abs(values[:, : element.dim] @ basis.T - values[:, element.dim :]).max(axis=1)
        boxes = {axis: np.array([x.min(axis=1), x.max(axis=1)]) for axis, x in zip(AXES, points, strict=True)}
        low, high = bounds_in_boxes([datum.tree], boxes | {"t": np.full((2, len(own)), datum.t)})[:, 0]
        width = np.nan_to_num(high - low, posinf=0)  # samples do show a pole
        hidden = np.where(width > _UNSEEN * np.ptp(values, axis=1), width, 0)
        found[:, batch] = errors, hidden, values.mean(axis=1), values.min(axis=1), values.max(axis=1)
    return found
