"""The quantities by which the runs of a refinement are compared."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from mpi4py import MPI

from fracrd.fem.space import Space
from fracrd.studies.convergence.refinement import Refinement, SampledRun
from fracrd.studies.convergence.richardson import Estimate, estimate

FIELD_MEASURES = ("field max", "field rms", "field max, all times")


@dataclass(frozen=True)
class Comparison:
    species: str
    quantity: str
    values: list[float] | None  # in each run, if the quantity is a number
    estimate: Estimate


def compare(refinement: Refinement, solutions: list[SampledRun]) -> Iterator[Comparison]:
    """Collective. The rows are the same on every rank."""
    first, finest = solutions[0], solutions[-1]
    steps = np.array([_distances(coarse, fine) for coarse, fine in pairwise(solutions)])
    distances = _distances(first, finest)
    amplitudes = np.array([_amplitudes(one.space, one.states[-1]) for one in solutions])
    values = np.concatenate([finest.states, finest.initial[None]])
    highs, lows = (_greatest(finest.space, sign * values, (0, 2)) * sign for sign in (1, -1))
    for row, name in enumerate(refinement.cases[0].species):
        scales = refinement.expected, max(highs[row], -lows[row]), highs[row] - lows[row]
        for measure, quantity in enumerate(FIELD_MEASURES):
            yield Comparison(
                name, quantity, None, estimate(steps[:, measure, row], distances[measure, row], *scales)
            )
        numbers = {"amplitude": amplitudes[:, row]}
        numbers |= {
            f"probe {k}": at for k, at in enumerate(np.array([one.probes[row] for one in solutions]).T)
        }
        for quantity, at in numbers.items():
            yield Comparison(name, quantity, at.tolist(), estimate(np.diff(at), abs(at[-1] - at[0]), *scales))


def _distances(coarse: SampledRun, fine: SampledRun) -> np.ndarray:
    """The `FIELD_MEASURES` of each species' difference, taken on the finer mesh."""
    gaps = abs(difference := fine.states - coarse.on(fine.space, coarse.states))
    rms = np.sqrt(abs(_mean_products(fine.space, difference[-1], difference[-1])))
    return np.array([_greatest(fine.space, gaps[-1], (1,)), rms, _greatest(fine.space, gaps, (0, 2))])


def _amplitudes(space: Space, fields: np.ndarray) -> np.ndarray:
    """The standard deviation over the domain, which does not change if a pattern merely shifts."""
    centred = fields - _mean_products(space, fields, np.ones_like(fields))[:, None]
    return np.sqrt(abs(_mean_products(space, centred, centred)))


def _mean_products(space: Space, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """∫ a b dx / ∫ dx for each pair of rows."""
    field, load = space.mass.createVecs()
    totals, one = [], np.ones(space.owned)
    for a, b in zip([one, *left], [one, *right], strict=True):
        field.array[:] = b
        space.mass.mult(field, load)
        totals.append(a @ load.array_r)
    volume, *integrals = space.comm.allreduce(np.array(totals))
    return np.array(integrals) / volume


def _greatest(space: Space, values: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    greatest = values.max(axis=axes, initial=-np.inf)
    space.comm.Allreduce(MPI.IN_PLACE, greatest, MPI.MAX)
    return greatest
