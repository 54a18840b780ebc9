"""A case's initial data: expressions at the nodes, or the last state of an earlier run."""

from pathlib import Path

import numpy as np
from mpi4py import MPI

from fracrd.case.schema import Case
from fracrd.case.tables.initial import EarlierRun
from fracrd.checkpoint import latest_checkpoint, open_checkpoint, read_description
from fracrd.errors import InputError
from fracrd.expressions.formula import Formula
from fracrd.expressions.parser import NOISE
from fracrd.expressions.program import Program
from fracrd.fem.noise import noise
from fracrd.fem.space import Space
from fracrd.meshes.domain import bounding_box
from fracrd.meshes.transfer import interpolate_across
from fracrd.parallel import blame, on_root


def initial_fields(case: Case, space: Space) -> np.ndarray:
    fields = np.empty((len(case.species), space.owned))
    earlier: dict[Path, dict[str, np.ndarray]] = {}
    for row, (name, species) in enumerate(case.species.items()):
        with blame(f"species.{name}.initial"):
            if isinstance(species.initial, EarlierRun):
                run = species.initial.run
                if run not in earlier:
                    earlier[run] = _carry_over(run, space)
                if name not in earlier[run]:
                    raise InputError(f"{run}: has no species {name}, only {', '.join(earlier[run])}")
                fields[row] = earlier[run][name]
            else:
                fields[row] = _evaluate(species.initial, space, case.model.seed, name)
            space.require(np.isfinite(fields[row]), space.points, "is not finite")
    return fields


def last_state(run: Path, comm: MPI.Comm) -> Path:
    checkpoint = latest_checkpoint(run, comm)
    if checkpoint is None:
        raise InputError(
            f"{run}: {'has no checkpoint to take a state from' if run.is_dir() else 'no such folder'}"
        )
    return checkpoint


def _evaluate(formula: Formula, space: Space, seed: int, name: str) -> np.ndarray:
    calls = sorted(symbol for symbol in formula.names if symbol.startswith(NOISE))
    low, high = bounding_box(space.mesh)
    draws = np.empty((len(calls), space.owned))
    for row, call in zip(draws, calls, strict=True):
        row[:] = noise(space.points, (high - low).max(), seed, f"{name} {call}")
    return Program([formula.tree], calls)(space.points, draws)[0]


def _carry_over(run: Path, space: Space) -> dict[str, np.ndarray]:
    checkpoint = last_state(run, space.comm)
    names = on_root(space.comm, lambda: read_description(checkpoint))["species"]
    with open_checkpoint(checkpoint, space.comm) as (source, state):
        values = source.with_ghosts(state["now/fields"])
    moved = interpolate_across(source.domain, source.functions, values, space.domain, space.functions)
    return dict(zip(names, moved, strict=True))
