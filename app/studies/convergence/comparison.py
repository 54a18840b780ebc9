"""The quantities by which the runs of a refinement are compared."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import basix
import numpy as np
from mpi4py import MPI

from fracrd.case.schema import Case
from fracrd.expressions.tree import number
from fracrd.fem.space.space import Space
from fracrd.output.amounts import Amounts
from fracrd.output.rows import with_ghosts
from fracrd.simulation.carrying import carried
from fracrd.studies.convergence.refinement import Refinement
from fracrd.studies.convergence.richardson import Estimate, Expectation, estimate
from fracrd.studies.convergence.runs import SampledRun
from fracrd.studies.measures import amplitudes, measure, root_mean_squares

FIELD_MEASURES = ("field max", "field rms", "field max, all times")
_CANCELLATION = 1e-4  # times the noise of 1e-10, this is the rounding of a column whose terms cancel


@dataclass(frozen=True)
class Comparison:
    species: str | None  # None for a column of the summary
    quantity: str
    values: list[float] | None  # in each run, if the quantity is a number
    estimate: Estimate


def compare(refinement: Refinement, runs: list[SampledRun]) -> list[Comparison]:
    """Collective. The rows are the same on every rank."""
    finest = runs[-1]
    rows: list[Comparison] = []
    sizes = {}
    for name, states in finest.states.items():
        values = np.vstack([states, finest.initial[name]])
        high, low = (sign * _greatest(finest.space(name), sign * values) for sign in (1, -1))
        sizes[name] = max(high, -low)
        rows += _species(refinement, runs, name, sizes[name], high - low)
    return [*rows, *_columns(refinement, runs, sizes)]


def _species(
    refinement: Refinement, runs: list[SampledRun], name: str, size: float, span: float
) -> Iterator[Comparison]:
    case = refinement.cases[0]
    steps = np.array([_distances(coarse, fine, name) for coarse, fine in pairwise(runs)])
    distances = _distances(runs[0], runs[-1], name)
    last = _greatest(runs[-1].space(name), abs(runs[-1].states[name][-1]))
    scales = refinement.expected, size, span
    for k, quantity in enumerate(FIELD_MEASURES):
        present = None if quantity.endswith("all times") else last
        yield Comparison(name, quantity, None, estimate(steps[:, k], distances[k], *scales, present))
    if case.species[name].volume:
        return
    probes = {
        k: np.array([run.columns[f"{name}@{k}"] for run in runs]) for k in range(len(case.output.probes))
    }
    probes = {k: curves for k, curves in probes.items() if np.isfinite(curves).all()}  # where it lives
    numbers = {"amplitude": np.array([amplitudes(run.space(name), run.states[name][-1:])[0] for run in runs])}
    numbers |= {f"probe {k}": curves[:, -1] for k, curves in probes.items()}
    for quantity, at in numbers.items():
        yield Comparison(
            name, quantity, at.tolist(), estimate(np.diff(at), abs(at[-1] - at[0]), *scales, last)
        )
    for k, curves in probes.items():
        peak = max(size, float(abs(curves).max()))  # a pulse may pass between the fields' times
        found = _along(curves, refinement.expected, peak, max(span, np.ptp(curves)))
        yield Comparison(name, f"probe {k}, all times", None, found)


def _columns(refinement: Refinement, runs: list[SampledRun], sizes: dict[str, float]) -> Iterator[Comparison]:
    """The integrals, the means and the fluxes: at the end, and at the time at which they differ most."""
    for name, terms in _sizes_of_terms(refinement.cases[0], runs[-1], sizes).items():
        curves = np.array([run.columns[name] for run in runs])
        defined = curves[:, np.isfinite(curves).all(axis=0)]
        if not defined.size:
            continue
        size = max(float(abs(defined).max()), _CANCELLATION * terms)
        scales = (refinement.expected, size, size)
        at = curves[:, -1]
        if np.isfinite(at).all():
            found = estimate(np.diff(at), abs(at[-1] - at[0]), *scales, abs(at[-1]))
            yield Comparison(None, name, at.tolist(), found)
        yield Comparison(None, f"{name}, all times", None, _along(defined, *scales))


def _along(curves: np.ndarray, expected: Expectation, size: float, span: float) -> Estimate:
    """From the runs' curves, at the times at which they differ most."""
    steps = abs(np.diff(curves, axis=0)).max(axis=1)
    distance = abs(curves[-1] - curves[0]).max()
    return estimate(steps, distance, expected, size, span)


def _sizes_of_terms(case: Case, run: SampledRun, sizes: dict[str, float]) -> dict[str, float]:
    """For each further column of the summary, how large it would be if nothing in it cancelled."""
    names = list(case.species)
    amounts = Amounts(case.equations(), run.layout)
    formulas = case.output.integrals | {name: mean.of for name, mean in case.output.means.items()}
    added = {
        name: amounts.add((name, one.tree), (name, number(1)), ratio=name in case.output.means)
        for name, one in formulas.items()
    }
    amounts.prepare()
    with np.errstate(all="ignore"):
        totals = amounts(
            with_ghosts(run.layout, names, [run.states[name][-1] for name in names]), case.time.end
        )
    found = {}
    for name, (integral, volume) in added.items():
        magnitude = totals[integral][1] / (totals[volume][0] if name in case.output.means else 1)
        found[name] = magnitude if np.isfinite(magnitude) else 0.0
    for name, size in sizes.items():
        amount = size * measure(run.space(name))
        for side in case.output.fluxes:
            found |= {f"{name}_flux@{side}": amount / (case.time.end or 1), f"{name}_total@{side}": amount}
        if case.caputo and case.output.fluxes:
            found[f"{name}_stored"] = amount
    return {name: size for name, size in found.items() if name in run.columns}


def _distances(coarse: SampledRun, fine: SampledRun, name: str) -> np.ndarray:
    """The `FIELD_MEASURES` of a species' difference, taken on the finer mesh."""
    space = fine.space(name)
    gaps = fine.states[name] - carried(coarse.states[name], name, coarse.layout, fine.layout)
    rms = root_mean_squares(space, gaps[-1:])[0]
    peaks = [_peak(space, gap) for gap in gaps]
    return np.array([peaks[-1], rms, np.max(peaks)])


def _peak(space: Space, gap: np.ndarray) -> float:
    """The greatest |gap|. It often lies in the middle of an edge, where an odd degree has no node."""
    element = space.functions.element.basix_element
    middles = basix.create_lattice(element.cell_type, 2, basix.LatticeType.equispaced, True)
    basis = element.tabulate(0, middles)[0, :, :, 0]
    between = space.with_ghosts([gap])[0, space.functions.dofmap.list] @ basis.T
    return _greatest(space, abs(np.r_[gap, between.ravel()]))


def _greatest(space: Space, values: np.ndarray) -> float:
    return float(space.comm.allreduce(values.max(initial=-np.inf), MPI.MAX))
