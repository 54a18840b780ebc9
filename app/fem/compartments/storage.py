"""A layout's compartments as a checkpoint's arrays, by which other ranks find the same nodes again.

A node of some cells is known by its place in a cell of the whole mesh, so the two sides of a membrane stay
apart. A node of a surface is known by the whole mesh's node that it is.
"""

from collections.abc import Sequence
from typing import Any

import h5py
import numpy as np

from fracrd.fem.compartments.kinds import kind_of
from fracrd.fem.compartments.layout import Compartment, Layout
from fracrd.meshes.distribution.exchange import fetch_rows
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
    nodes = compartment.whole_nodes[None]
    if kind == "points":
        return {"nodes": nodes, "points": space.points}
    if kind == "cells":
        nodes = np.full(layout.whole.functions.dofmap.list.T.shape, -1)
        nodes[:, compartment.parent_cells] = global_nodes(space.functions).T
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
        numbers = read_columns(stored, cells).T.astype(float)
        return np.rint(space.sum_to_nodes(numbers) / space.sum_to_nodes(np.ones_like(numbers))).astype(int)
    known = np.concatenate([nodes[0] for nodes in stored])
    order = np.argsort(known)
    wanted = fetch_rows(space.comm, of_whole[:, None], compartment.whole_nodes)[:, 0]
    return order[np.searchsorted(known, wanted, sorter=order)]
