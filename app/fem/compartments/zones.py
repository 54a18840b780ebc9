"""The zones of a mesh's cells and facets, and the geometry that they make up."""

import itertools
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import dolfinx
import numpy as np
from mpi4py import MPI

from fracrd.meshes.domain import Domain, cell_facets, cells_at_facets, flat_sides
from fracrd.meshes.names import SIDES
from fracrd.meshes.rows import distinct
from fracrd.model.geometry import OUTSIDE, Geometry

NO_ZONE = -1  # of a facet that lies in no group, and has the same zone of cells on both sides


@dataclass(frozen=True, eq=False)
class Zones:
    """The zone of each local cell and facet. Those of a submesh of cells are in the whole mesh's geometry."""

    geometry: Geometry
    cells: np.ndarray
    facets: np.ndarray

    def facets_in(self, zones: Collection[int]) -> np.ndarray:
        """The local facets of some zones. One between two ranks is listed on both."""
        return np.flatnonzero(np.isin(self.facets, list(zones))).astype(np.int32)


_known: WeakKeyDictionary[Domain, Zones] = WeakKeyDictionary()


def geometry_of(domain: Domain) -> Geometry:
    """Collective."""
    return zones_of(domain).geometry


def zones_of(domain: Domain) -> Zones:
    """Worked out once for each domain. Collective."""
    if domain not in _known:
        _known[domain] = _find_zones(domain)
    return _known[domain]


def inherit_zones(domain: Domain, zones: Zones) -> None:
    _known[domain] = zones


def cell_zones(domain: Domain) -> tuple[np.ndarray, list[tuple[int, ...]]]:
    """Each local cell's zone, and the numbers of the groups that each zone lies in. Collective."""
    labels, members = _memberships(len(cell_facets(domain.mesh)), domain.regions.values())
    return _numbered(domain.mesh.comm, labels, members)


def _find_zones(domain: Domain) -> Zones:
    cells, members = cell_zones(domain)
    nothing = np.empty(0, np.int32)
    named = {
        name: np.concatenate([domain.boundaries.get(name, nothing), domain.interfaces.get(name, nothing)])
        for name in domain.boundaries | domain.interfaces
    }
    sides = _sides(domain, cells)
    labels, groups = _memberships(len(sides), named.values())
    chosen = np.flatnonzero((labels > 0) | (sides[:, 0] != sides[:, 1]))
    rows = np.column_stack([sides, labels])[chosen]
    firsts, kinds = distinct(rows)
    keys = [(low, high, *groups[label]) for low, high, label in rows[firsts].tolist()]
    facets = np.full(len(sides), NO_ZONE)
    facets[chosen], keys = _numbered(domain.mesh.comm, kinds, keys)

    pairs = tuple((key[0], key[1]) for key in keys)
    names = list(domain.regions)
    between, ambiguous = _interfaces(pairs, [[names[group] for group in own] for own in members])
    facet_groups = _zones_by_name(list(named), [key[2:] for key in keys])
    facet_groups |= {name: zones for name, zones in between.items() if name not in named}
    refusals = ambiguous | domain.refusals.get("boundary", {}) | domain.refusals.get("cell group", {})
    return Zones(
        Geometry(len(members), _zones_by_name(names, members), pairs, facet_groups, refusals), cells, facets
    )


def _memberships(count: int, groups: Iterable[np.ndarray]) -> tuple[np.ndarray, list[tuple[int, ...]]]:
    """A label for each item, and the groups that each label stands for. Label 0 stands for none."""
    labels = np.zeros(count, np.intp)
    members: list[tuple[int, ...]] = [()]
    for number, items in enumerate(groups):
        former, where = np.unique(labels[items], return_inverse=True)
        labels[items] = len(members) + where
        members += [(*members[label], number) for label in former]
    return labels, members


def _numbered(
    comm: MPI.Comm, labels: np.ndarray, keys: Sequence[tuple[int, ...]]
) -> tuple[np.ndarray, list[tuple[int, ...]]]:
    """The labels as places among the sorted keys that any rank uses, and those keys."""
    used = [keys[label] for label in np.flatnonzero(np.bincount(labels)).tolist()]
    every = sorted(set().union(*comm.allgather(used)))
    places = {key: place for place, key in enumerate(every)}
    return np.array([places.get(key, 0) for key in keys], np.intp)[labels], every


def _zones_by_name(names: Sequence[str], members: Sequence[tuple[int, ...]]) -> dict[str, frozenset[int]]:
    zones: list[list[int]] = [[] for _ in names]
    for zone, groups in enumerate(members):
        for group in groups:
            zones[group].append(zone)
    return dict(zip(names, map(frozenset, zones), strict=True))


def _sides(domain: Domain, zones: np.ndarray) -> np.ndarray:
    """For each local facet, the lower and the higher zone beside it, on whichever rank."""
    mesh = domain.mesh
    facets = cell_facets(mesh)
    counts = cells_at_facets(mesh)
    sums = dolfinx.la.vector(mesh.topology.index_map(mesh.topology.dim - 1), 2, dtype=np.int64)
    moments = sums.array.reshape(-1, 2)
    for column, power in zip(moments.T, (zones, zones**2), strict=True):
        column[:] = np.bincount(facets.ravel(), np.repeat(power, facets.shape[1]), len(column))
    sums.scatter_reverse(dolfinx.la.InsertMode.add)
    sums.scatter_forward()
    # Two numbers are their mean, less and plus their standard deviation.
    mean, square = moments.T / counts
    spread = np.sqrt(np.maximum(square - mean**2, 0))
    last = mesh.comm.allreduce(zones.max(initial=0), MPI.MAX)  # where a surface branches, there are more
    sides = np.rint([mean - spread, mean + spread]).clip(0, last).astype(np.intp).T
    sides[counts == 1, 0] = OUTSIDE
    if domain.periods:
        seam, partners = periodic_partners(domain, sides[:, 1])
        sides[seam] = np.sort(np.column_stack([sides[seam, 1], partners]))
    return sides


def periodic_partners(domain: Domain, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The local facets on periodic sides, and of a value for each local facet, those that face them."""
    from scipy.spatial import KDTree  # slow to import

    mesh = domain.mesh
    sides = flat_sides(mesh)
    seam = []
    partners = []
    for axis in domain.periods:
        ends = [sides[name] for name in SIDES[axis]]
        centres = [dolfinx.mesh.compute_midpoints(mesh, mesh.topology.dim - 1, end) for end in ends]
        for own, other in ((0, 1), (1, 0)):
            places, facing = (
                np.concatenate(mesh.comm.allgather(part)) for part in (centres[other], values[ends[other]])
            )
            nearest = KDTree(np.delete(places, axis, 1)).query(np.delete(centres[own], axis, 1))[1]
            seam.append(ends[own])
            partners.append(facing[nearest])
    return np.concatenate(seam), np.concatenate(partners)


def _interfaces(
    sides: Sequence[tuple[int, int]], members: Sequence[Sequence[str]]
) -> tuple[dict[str, frozenset[int]], dict[str, str]]:
    """The zones of each `a-b`, across which a or b ends; and why a name that has two readings is refused."""
    zones = defaultdict(set)
    for zone, (low, high) in enumerate(sides):
        if low == OUTSIDE:
            continue
        shared = set(members[low]).intersection(members[high])
        for one, other in itertools.product(members[low], members[high]):
            if one not in shared or other not in shared:
                zones[one, other].add(zone)
                zones[other, one].add(zone)
    between: dict[str, frozenset[int]] = {}
    refusals = {}
    for pair, found in zones.items():
        name = "-".join(pair)
        if between.setdefault(name, frozenset(found)) != found:
            refusals[name] = "is ambiguous, as it joins the names of two cell groups in more than one way"
    return {name: found for name, found in between.items() if name not in refusals}, refusals
