"""The domain of a part of a mesh: of some of its cells, or of some of its facets."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import basix
import dolfinx
import numpy as np
from dolfinx.mesh import Mesh

from fracrd.fem.compartments.zones import NO_ZONE, Zones, inherit_zones, zones_of
from fracrd.meshes.domain import (
    INNER,
    Ancestry,
    Domain,
    bounding_box,
    cell_facets,
    exterior_facets,
    flat_sides,
)
from fracrd.meshes.names import SIDES
from fracrd.meshes.segments import unit_segments
from fracrd.meshes.symmetry import axis_facets
from fracrd.model.geometry import OUTSIDE, Place

_NOTHING = np.empty(0, np.int32)


class Submesh(NamedTuple):
    """Each local cell is or bounds one of the `parent_cells`. `corners` are its vertices' numbers in that.

    A surface's cells are these `facets` of the whole mesh.
    """

    domain: Domain
    parent_cells: np.ndarray
    corners: np.ndarray
    facets: np.ndarray = _NOTHING


def cell_submesh(whole: Domain, place: Place) -> Submesh:
    """Its boundaries are the boundaries and interfaces that bound it. Collective."""
    zones = zones_of(whole)
    geometry = zones.geometry
    cells = np.flatnonzero(np.isin(zones.cells, list(place.zones)))
    mesh, cells, corners = _extracted(whole.mesh, whole.mesh.topology.dim, cells, cells)
    facet_map = mesh.topology.index_map(mesh.topology.dim - 1)
    facet_zones = np.empty(facet_map.size_local + facet_map.num_ghosts, np.intp)
    facet_zones[cell_facets(mesh)] = zones.facets[cell_facets(whole.mesh)[cells]]

    outer, inner = (geometry.beside(range(len(geometry.sides)), place.zones, count) for count in (1, 2))
    borders = frozenset(zone for zone in outer if OUTSIDE not in geometry.sides[zone])
    groups = {**geometry.facet_groups, "all": geometry.facet_groups.get("all", frozenset()) | borders}
    facets = _by_zone(facet_zones, np.arange(len(facet_zones)))
    boundaries, interfaces = (
        {name: _union(facets, own & kind) for name, own in groups.items() if own & kind}
        for kind in (outer, inner)
    )
    members = _by_zone(zones.cells[cells], np.arange(len(cells)))
    domain = _subdomain(whole, place, Submesh(Domain(mesh, boundaries), cells, corners), members)
    refusals = domain.refusals | {"boundary": domain.refusals["boundary"] | dict.fromkeys(interfaces, INNER)}
    domain = replace(domain, interfaces=interfaces, refusals=refusals)
    inherit_zones(domain, Zones(geometry, zones.cells[cells], facet_zones))
    return Submesh(domain, cells, corners)


def facet_submesh(whole: Domain, place: Place) -> Submesh:
    """A facet is in its own groups, and in the cell groups of both of its sides. Collective.

    The rim is not named yet.
    """
    zones = zones_of(whole)
    parent = whole.mesh
    dimension = parent.topology.dim - 1
    facets = zones.facets_in(place.zones)
    facets = facets[facets < parent.topology.index_map(dimension).size_local]
    if whole.periods:
        ends = flat_sides(parent)
        facets = np.setdiff1d(facets, np.concatenate([ends[SIDES[axis][1]] for axis in whole.periods]))
    cells, sides = np.nonzero(np.isin(cell_facets(parent), facets))
    firsts = np.unique(cell_facets(parent)[cells, sides], return_index=True)[1]
    cells = cells[firsts]
    if dimension:
        mesh, cells, corners = _extracted(parent, dimension, facets, cells)
    else:
        corners = np.repeat(sides[firsts, None], 2, axis=1)
        mesh = unit_segments(parent.comm, parent.geometry.x[parent.geometry.dofmaps[0][cells, sides[firsts]]])
    beside = np.array(zones.geometry.sides)[zones.facets[facets]]
    members = _by_zone(beside.ravel(), np.arange(len(facets)).repeat(2))
    domain = _subdomain(whole, place, Submesh(Domain(mesh, {}), cells, corners), members)
    own = _by_zone(zones.facets[facets], np.arange(len(facets)))
    groups = {name: _union(own, group) for name, group in zones.geometry.facet_groups.items()}
    domain = replace(domain, regions=groups | dict(domain.regions))
    return Submesh(domain, cells, corners, facets)


def with_rim(surface: Domain, whole: Domain, place: Place, own: np.ndarray, parents: np.ndarray) -> Domain:
    """The surface with `all` for its rim, whose parts are named after the groups that they lie on.

    For each cell and facet of the surface and of the whole mesh, `own` and `parents` have the numbers in
    the whole mesh of the nodes on that facet. Collective.
    """
    mesh = surface.mesh
    zones = zones_of(whole)
    rim = exterior_facets(mesh)
    for axis in surface.periods:
        rim = np.setdiff1d(rim, np.concatenate([flat_sides(mesh)[name] for name in SIDES[axis]]))
    if surface.symmetry:
        rim = np.setdiff1d(rim, axis_facets(surface))
    on_rim = np.isin(cell_facets(mesh), rim)
    labels = zones.facets[cell_facets(whole.mesh)]
    others = ~np.isin(labels, [NO_ZONE, *place.zones])
    wanted = np.isin(parents[others], np.concatenate(mesh.comm.allgather(own[on_rim].ravel())))
    pairs = np.column_stack([parents[others][wanted], labels[others][np.nonzero(wanted)[0]]])
    around = defaultdict(set)
    for node, zone in np.concatenate(mesh.comm.allgather(pairs)).tolist():
        around[node].add(zone)
    facets = defaultdict(list)
    for facet, nodes in zip(cell_facets(mesh)[on_rim], own[on_rim].tolist(), strict=True):
        for zone in set.intersection(*(around[node] for node in nodes)):
            facets[zone].append(facet)
    met = set().union(*mesh.comm.allgather(set(facets)))
    groups = zones.geometry.facet_groups
    boundaries = {name: _union(facets, group & met) for name, group in groups.items() if group & met}
    boundaries.pop("all", None)
    if mesh.comm.allreduce(len(rim)):
        boundaries["all"] = rim
    return replace(surface, boundaries=boundaries)


def _extracted(
    parent: Mesh, dimension: int, entities: np.ndarray, cells: np.ndarray
) -> tuple[Mesh, np.ndarray, np.ndarray]:
    """The mesh of some sorted, owned entities, each in one of the `cells`; and the rest of a `Submesh`."""
    mesh, _, _, nodes = dolfinx.mesh.create_submesh(parent, dimension, entities.astype(np.int32))
    mesh.topology.create_connectivity(dimension - 1, dimension)
    mesh.topology.create_connectivity(dimension, dimension - 1)
    own, parents = (
        one.geometry.dofmaps[0][:, : len(basix.geometry(one.basix_cell()))] for one in (mesh, parent)
    )
    corners = (np.asarray(nodes)[own][:, :, None] == parents[cells][:, None]).argmax(axis=2)
    return mesh, cells, corners


def _subdomain(whole: Domain, place: Place, part: Submesh, members: Mapping[int, np.ndarray]) -> Domain:
    """With what it inherits. `members` are its cells in each of the whole mesh's zones of cells."""
    geometry = zones_of(whole).geometry
    mesh = part.domain.mesh
    cells = part.parent_cells
    ancestry = whole.ancestry
    if ancestry:
        weights = ancestry.weights[cells[:, None], part.corners]
        ancestry = Ancestry(ancestry.numbers[cells], ancestry.corners[cells], weights)
    extent = np.ptp(bounding_box(mesh), axis=0)
    apart = f"does not bound {geometry.describe(place)}, where the species lives"
    boundary_refusals = dict.fromkeys(geometry.facet_groups, apart) | whole.refusals.get("boundary", {})
    return replace(
        whole,
        mesh=mesh,
        boundaries=part.domain.boundaries,
        interfaces={},
        periods={
            axis: size for axis, size in whole.periods.items() if np.isclose(extent[axis], size, 1e-9, 0)
        },
        regions={name: _union(members, zones) for name, zones in geometry.cell_groups.items()},
        refusals=whole.refusals | {"boundary": boundary_refusals},
        warnings=(),
        ancestry=ancestry,
    )


def _by_zone(zones: np.ndarray, items: np.ndarray) -> dict[int, np.ndarray]:
    order = np.argsort(zones, kind="stable")
    used, starts = np.unique(zones[order], return_index=True)
    return dict(zip(used.tolist(), np.split(items[order], starts)[1:], strict=True))


def _union(items: Mapping[int, Collection[int]], zones: Iterable[int]) -> np.ndarray:
    parts = (np.asarray(items[zone], np.int32) for zone in zones if zone in items)
    return np.unique(np.concatenate([_NOTHING, *parts]))
