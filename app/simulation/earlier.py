"""Initial data from the last state of an earlier run, whose mesh and compartments may be others."""

from pathlib import Path

import numpy as np
from mpi4py import MPI

from fracrd.checkpoint import StoredField, last_fields, latest_checkpoint
from fracrd.errors import InputError
from fracrd.fem.compartments.kinds import kind_of
from fracrd.fem.compartments.layout import Layout
from fracrd.meshes.domain import bounding_box
from fracrd.meshes.location.transfer import interpolate_across

_SAME_POINT = 1e-6  # of the mesh's diagonal
_PLACES = {
    "whole": "in cells",
    "cells": "in cells",
    "facets": "on a surface",
    "points": "on a surface",
    "pool": "in a pool",
}


class EarlierStates:
    """Reads each run once. Collective."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._comm = layout.whole.comm
        self._runs: dict[Path, dict[str, StoredField]] = {}

    def values(self, run: Path, name: str) -> np.ndarray:
        """A species of the run at the owned nodes of its compartment here. A pool's value fills any place."""
        if run not in self._runs:
            self._runs[run] = last_fields(last_state(run, self._comm), self._comm)
        if name not in self._runs[run]:
            raise InputError(f"{run}: has no species {name}, only {', '.join(self._runs[run])}")
        stored = self._runs[run][name]
        home = self._layout.home(name)
        target = home.space
        kind = kind_of(self._layout, home)
        if stored.kind == "pool":
            return np.full(target.owned, stored.values[0])
        if kind == "points" and stored.points is not None:
            gaps = np.linalg.norm(target.points.T[:, None] - stored.points.T, axis=2)
            diagonal = np.linalg.norm(np.ptp(bounding_box(self._layout.whole.mesh), axis=0))
            target.require(gaps.min(axis=1) <= _SAME_POINT * diagonal, target.points, f"{run}: has no {name}")
            return stored.values[gaps.argmin(axis=1)]
        source = stored.space
        if source is None or kind in ("points", "pool"):
            raise InputError(f"{run}: has {name} {_PLACES[stored.kind]}, but here it lives {_PLACES[kind]}")
        values = source.with_ghosts(stored.values[None])
        return interpolate_across(source.domain, source.functions, values, target.domain, target.functions)[0]


def last_state(run: Path, comm: MPI.Comm) -> Path:
    checkpoint = latest_checkpoint(run, comm)
    if checkpoint is None:
        raise InputError(
            f"{run}: {'has no checkpoint to take a state from' if run.is_dir() else 'no such folder'}"
        )
    return checkpoint
