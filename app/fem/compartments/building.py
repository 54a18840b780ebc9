"""The compartments of a model on a mesh."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import basix
import numpy as np
from dolfinx.fem import FunctionSpace

from fracrd.errors import InputError
from fracrd.fem.compartments.layout import Compartment, Layout
from fracrd.fem.compartments.submeshes import Submesh, cell_submesh, facet_submesh, with_rim
from fracrd.fem.compartments.zones import cell_zones, geometry_of, zones_of
from fracrd.fem.space.space import Space
from fracrd.meshes.domain import Domain, coordinate_element
from fracrd.meshes.rows import distinct
from fracrd.meshes.segments import point_space, unit_segments
from fracrd.meshes.spaces import global_nodes, lagrange_space
from fracrd.meshes.symmetry import axis_facets
from fracrd.model.geometry import Place, place_of
from fracrd.model.model import Model
from fracrd.parallel import blame


def build_layout(model: Model, space: Space) -> Layout:
    """Species in the same place share a compartment. These follow their first species' order. Collective."""
    if all(not one.domain and one.volume is None for one in model.species):
        return Layout(space, [replace(_whole(space), names=tuple(model.names))])
    geometry = geometry_of(space.domain)
    names = defaultdict(list)
    for species in model.species:
        names[place_of(species, geometry)].append(species.name)
    compartments = []
    for place, own in names.items():
        with blame(f"species.{own[0]}.domain"):
            compartments.append(compartment_of(place, space, own))
    return Layout(space, compartments)


def compartment_of(place: Place, space: Space, names: Sequence[str] = ()) -> Compartment:
    """A place's mesh and elements, which are built once for the whole mesh's `space`. Collective."""
    found = _whole(space)
    if place != found.place:
        found = space.cached(("compartment", place.kind, place.zones), lambda: _build(place, space))
    return replace(found, names=tuple(names))


def space_of_place(place: Place, space: Space) -> Space:
    """Collective."""
    return compartment_of(place, space).space


def _whole(space: Space) -> Compartment:
    count = space.cached("count of zones", lambda: len(cell_zones(space.domain)[1]))
    cells = np.arange(len(space.functions.dofmap.list))
    nodes = np.arange(*space.functions.dofmap.index_map.local_range)
    return Compartment(Place("cells", frozenset(range(count))), space, (), cells, nodes)


def _build(place: Place, whole: Space) -> Compartment:
    if place.kind == "pool":
        mesh = unit_segments(whole.comm, np.zeros((int(whole.comm.rank == 0), 3)))
        return Compartment(place, _points(Domain(mesh, {})), (), np.empty(0, np.intp))
    _refuse_empty(place, whole.domain)
    part = (cell_submesh if place.kind == "cells" else facet_submesh)(whole.domain, place)
    domain = part.domain
    if place.kind == "facets" and whole.dimension == 1:
        space = _points(domain)
        space.points[1:] = _vertices(whole, part)[1:]
        numbers = _parent_nodes(whole, part, space.functions)
    else:
        functions = lagrange_space(domain, whole.degree)
        numbers = _parent_nodes(whole, part, functions)
        if place.kind == "facets":
            parents = _by_facet(whole.functions, global_nodes(whole.functions))
            domain = with_rim(domain, whole.domain, place, _by_facet(functions, numbers), parents)
        space = Space(domain, whole.degree, functions)
    nodes = np.empty(len(space.scratch.x.array), np.int64)
    nodes[space.functions.dofmap.list] = numbers
    return Compartment(place, space, (), part.parent_cells, nodes[: space.owned])


def _points(domain: Domain) -> Space:
    space = Space(domain, 1, point_space(domain.mesh))
    space.points[1:] = 0
    return space


def _vertices(whole: Space, part: Submesh) -> np.ndarray:
    """The (3, cells) place of each cell's first vertex."""
    geometry = whole.mesh.geometry
    return geometry.x[geometry.dofmaps[0][part.parent_cells, part.corners[:, 0]]].T


def _refuse_empty(place: Place, whole: Domain) -> None:
    if not place.zones:
        raise InputError(f"has no {place.kind}")
    if place.kind == "facets" and whole.symmetry:
        on_axis = np.isin(zones_of(whole).facets_in(place.zones), axis_facets(whole)).any()
        if whole.mesh.comm.allreduce(int(on_axis)):
            raise InputError(f"lies at x = 0, which has no area under the {whole.symmetry} symmetry")


def _parent_nodes(whole: Space, part: Submesh, functions: FunctionSpace) -> np.ndarray:
    """For each node of each cell of the part, the global number of the whole mesh's node that is there."""
    own = functions.element.basix_element
    weights = coordinate_element(own.cell_type, 1).tabulate(0, own.points)[0, :, :, 0]
    firsts, orientations = distinct(part.corners)
    points = weights @ basix.geometry(whole.mesh.basix_cell())[part.corners[firsts]]
    gaps = points[:, :, None] - whole.functions.element.basix_element.points
    local = np.linalg.norm(gaps, axis=3).argmin(axis=2)[orientations]
    return global_nodes(whole.functions)[part.parent_cells[:, None], local]


def _by_facet(functions: FunctionSpace, nodes: np.ndarray) -> np.ndarray:
    """Values for each cell's nodes, by cell, facet and node of that facet."""
    return nodes[:, functions.element.basix_element.entity_closure_dofs[-2]]
