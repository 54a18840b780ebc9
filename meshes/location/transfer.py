"""Carrying fields from one mesh to another."""

import numpy as np
from dolfinx.fem import FunctionSpace
from mpi4py import MPI

from fracrd.meshes import MeshError
from fracrd.meshes.distribution.exchange import Route
from fracrd.meshes.domain import Domain, bounding_box
from fracrd.meshes.location.locate import SNAP, Locator, cell_diameters, describe_extent, describe_point, wrap
from fracrd.meshes.location.projection import norm
from fracrd.meshes.rows import mixed
from fracrd.meshes.spaces import node_coordinates

_BATCH = 2**15  # points at a time
_INWARD = 1e-10  # of the way to its cell's centre; this takes a node off a cut, and hardly changes its value


def interpolate_across(
    source_domain: Domain,
    source_space: FunctionSpace,
    values: np.ndarray,
    target_domain: Domain,
    target_space: FunctionSpace,
) -> np.ndarray:
    """The (k, owned) values on the target of (k, owned + ghost) values on the source. Collective.

    If the source is cut, a node takes the side on which its own cells lie. Two meshes may draw a curved cut
    a little apart, so that side is the one in the same cell groups.
    """
    source = source_domain.mesh
    target = target_domain.mesh
    comm = target.comm
    kinds = [f"{mesh.topology.dim}D cells in {mesh.geometry.dim}D space" for mesh in (source, target)]
    if kinds[0] != kinds[1]:
        raise MeshError(f"the earlier mesh has {kinds[0]}, but this one has {kinds[1]}")
    nodes = node_coordinates(target_domain, target_space)[: target_space.dofmap.index_map.size_local]
    points = wrap(source_domain, nodes)

    # Either mesh may cut the corners of a curve that the other follows.
    slack = SNAP * comm.allreduce(cell_diameters(target).max(initial=0), MPI.MAX)
    if source_domain.cuts is not None:
        holders = np.zeros(len(points) + target_space.dofmap.index_map.num_ghosts, int)
        holders[target_space.dofmap.list] = np.arange(len(target_space.dofmap.list))[:, None]
        holders = holders[: len(points)]
        centres = target.geometry.x[target.geometry.dofmaps[0][holders]].mean(axis=1)
        points = wrap(source_domain, nodes + _INWARD * (centres - _unfolded(target_domain, nodes, centres)))
    locator = Locator(source, SNAP, slack)
    result, lost = _sampled(locator, source_space, values, points)
    _refuse_outside(source_domain, nodes[lost])
    if source_domain.cuts is not None:
        names = [name for name in source_domain.regions if name in target_domain.regions]
        own = _groups(target_domain, names)[holders]
        of_source = _groups(source_domain, names)
        for groups in np.unique(np.concatenate(comm.allgather(np.unique(own)))):
            chosen = np.flatnonzero(own == groups)
            found, lost = _sampled(locator.among(of_source == groups), source_space, values, points[chosen])
            result[:, chosen[~lost]] = found[:, ~lost]
    return result


def _unfolded(domain: Domain, nodes: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Each node of a periodic side, on that side which is nearer to a centre."""
    nodes = nodes.copy()
    for axis, period in domain.periods.items():
        nodes[:, axis] += period * np.rint((centres - nodes)[:, axis] / period)
    return nodes


def _groups(domain: Domain, names: list[str]) -> np.ndarray:
    """For each cell, a hash of the set of these groups that it lies in."""
    hashes = np.zeros(len(domain.mesh.geometry.dofmaps[0]), np.uint64)
    for name, bits in zip(names, mixed(np.arange(1, len(names) + 1, dtype=np.uint64)), strict=True):
        hashes[domain.regions[name]] ^= bits
    return hashes


def _sampled(
    locator: Locator, source_space: FunctionSpace, values: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The values at this rank's points, from whichever rank holds them; and which points none does."""
    comm = source_space.mesh.comm
    asked = [
        np.flatnonzero(((low <= points) & (points <= high)).all(axis=1))
        for low, high in comm.allgather(locator.bounds())
    ]
    route = Route(comm, np.repeat(np.arange(comm.size), [len(rows) for rows in asked]))
    found = locator.locate(route.send(points[np.concatenate(asked)]))
    samples = np.zeros((len(found.cells), len(values)))
    near = np.flatnonzero(np.isfinite(found.distances))
    for batch in np.split(near, range(_BATCH, len(near), _BATCH)):
        stencil, weights = found.stencils(source_space, batch)
        samples[batch] = np.vecdot(values[:, stencil], weights).T

    # Of the ranks that answer for a node, the nearest wins.
    result = np.empty((len(values), len(points)))
    least = np.full(len(points), np.inf)
    answers = route.reply(np.column_stack([found.distances, samples]))
    for rows, answer in zip(
        asked, np.split(answers, np.cumsum([len(rows) for rows in asked[:-1]], dtype=int)), strict=True
    ):
        nearer = answer[:, 0] < least[rows]
        least[rows[nearer]] = answer[nearer, 0]
        result[:, rows[nearer]] = answer[nearer, 1:].T
    return result, np.isinf(least)


def _refuse_outside(source: Domain, lost: np.ndarray) -> None:
    comm = source.mesh.comm
    gdim = source.mesh.geometry.dim
    count = comm.allreduce(len(lost))
    if count:
        low, high = bounding_box(source.mesh)

        def farthest(points: np.ndarray) -> np.ndarray:
            return points[np.argsort(norm(points - (low + high) / 2))[-1:]]

        example = describe_point(farthest(np.concatenate(comm.allgather(farthest(lost))))[0], gdim)
        extent = describe_extent(low, high, gdim)
        raise MeshError(
            f"{count} nodes, such as {example}, are outside the earlier mesh, which lies within {extent}"
        )
