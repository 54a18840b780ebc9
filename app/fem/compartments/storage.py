"""A layout's compartments as a checkpoint's arrays, by which other ranks find the same nodes again.

A node of some cells is known by its place in a cell of the whole mesh, so the two sides of a membrane stay
apart. A node of a surface is known by the whole mesh's nodes on a facet that holds it.
"""

from collections.abc import Sequence
from typing import Any

import h5py
import numpy as np

from fracrd.fem.compartments.kinds import kind_of
from fracrd.fem.compartments.layout import Compartment, Layout
from fracrd.fem.space.space import Space
from fracrd.meshes.distribution.exchange import fetch_rows
from fracrd.meshes.rows import distinct
from fracrd.meshes.spaces import global_nodes
from fracrd.meshes.storage import mesh_arrays, read_columns


def described(layout: Layout) -> list[dict[str, Any]]:
    return [{"kind": kind_of(layout, one), "species": list(one.names)} for one in layout.compartments]


def compartment_arrays(layout: Layout, compartment: Compartment) -> dict[str, np.ndarray]:
    """This rank's part. Collective. The compartment's own mesh is for runs that start from its fields."""
    space = compartment.space
    kind = kind_of(layout, compartment)
    if kind in ("whole", "pool"):
        return {}
    own = global_nodes(space.functions)
    if kind == "cells":
        nodes = np.full(layout.whole.functions.dofmap.list.T.shape, -1)
        nodes[:, compartment.parent_cells] = own.T
    else:
        nodes = np.stack([_by_cell(space, compartment.whole_nodes), own])
    if kind == "points":
        return {"nodes": nodes, "points": space.points}
    mesh = mesh_arrays(space.domain, space.functions)
    return {"nodes": nodes} | {f"mesh/{key}": array for key, array in mesh.items()}


def former_nodes(
    layout: Layout, compartment: Compartment, of_whole: np.ndarray, parts: Sequence[h5py.Group | None]
) -> np.ndarray:
    """Each owned node's global number in the run that stored the `parts`. Collective.

    `of_whole` has the same for the whole mesh.
    """
    space = compartment.space
    kind = kind_of(layout, compartment)
    if kind == "whole":
        return of_whole
    if kind == "pool":
        return np.zeros(space.owned, int)
    stored = [part["nodes"] for part in parts if part is not None]
    if kind == "cells":
        cells = layout.whole.mesh.topology.original_cell_index[compartment.parent_cells]
        numbers = read_columns(stored, cells).T
    else:
        wanted = fetch_rows(space.comm, of_whole[:, None], compartment.whole_nodes)[:, 0]
        known, former = np.hstack([nodes[:] for nodes in stored])
        numbers = _on_facets(known, former, _by_cell(space, wanted))
    return np.rint(space.sum_to_nodes(numbers) / space.sum_to_nodes(np.ones(numbers.shape))).astype(int)


def _by_cell(space: Space, numbers: np.ndarray) -> np.ndarray:
    """From a number for each owned node, those of each cell's nodes."""
    return space.with_ghosts(numbers[None])[0, space.functions.dofmap.list].astype(np.int64)


def _on_facets(known: np.ndarray, numbers: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The `numbers` of the facets whose nodes are `known`, for some facets with their nodes in any order."""
    labels = distinct(np.sort(np.vstack([known, wanted])))[1]
    rows = np.empty(len(labels), int)
    rows[labels[: len(known)]] = np.arange(len(known))
    rows = rows[labels[len(known) :]]
    return numbers[rows[:, None], (wanted[:, :, None] == known[rows, None]).argmax(axis=2)]
