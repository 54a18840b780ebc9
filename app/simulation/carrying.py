"""A species' values, from one mesh of a case to another."""

import numpy as np

from fracrd.fem.compartments.kinds import kind_of
from fracrd.fem.compartments.layout import Layout
from fracrd.meshes.location.transfer import interpolate_across


def carried(rows: np.ndarray, name: str, source: Layout, target: Layout) -> np.ndarray:
    """Rows of owned nodal values of the species' compartment. Collective."""
    old = source.home(name).space
    new = target.home(name).space
    if old is new:
        return rows
    if kind_of(source, source.home(name)) not in ("pool", "points"):
        return interpolate_across(old.domain, old.functions, old.with_ghosts(rows), new.domain, new.functions)
    # These have the same few nodes on every mesh, but perhaps on other ranks.
    places = np.hstack(old.comm.allgather(old.points))
    nearest = np.linalg.norm(new.points[:, :, None] - places[:, None], axis=0).argmin(axis=1)
    return np.hstack(old.comm.allgather(rows))[:, nearest]
