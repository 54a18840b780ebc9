"""Reasons to distrust a fit."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from fracrd.case.schema import Case
from fracrd.case.source import Source
from fracrd.case.tables.mesh import MeshTable
from fracrd.errors import InputError
from fracrd.expressions.formula import Formula
from fracrd.fem.cut_cells.jumps import has_jumps
from fracrd.studies.fit.data.measurements import FLOOR, Measurements
from fracrd.studies.fit.search.descent import DIFFERENCE
from fracrd.studies.fit.search.optimiser import Search
from fracrd.studies.fit.uncertainty import Uncertainty

_INSEPARABLE = 0.995  # a correlation that makes an error ten times what it would be alone
_TIED = 0.95  # one that is named where it leaves a parameter undetermined
_UNEQUAL = 4  # a ratio of scatters at which the errors are clearly wrong for both tables
_EXACT = 1e-7  # relative residuals below this are the solvers' own
_ROUNDED = 1e-10  # of a table's median error; a smaller one is what rounding leaves of 0


def check_errors(data: Sequence[Measurements]) -> None:
    for table in data:
        if _ROUNDED * table.weights.max() > np.median(table.weights):
            raise InputError(f"{_heaviest_row(table)}; give it a real error, or leave the row out")


def _heaviest_row(table: Measurements) -> str:
    assert table.errors is not None
    row = int(np.argmax(table.weights))
    origin = f"{table.settings.file}: " if table.settings.file else ""
    return (
        f"{table.key}.error: {origin}{table.unit} {table.lines[row]}: "
        f"the error {table.errors[row]:g} is so small that this value outweighs all others"
    )


def _outweighing(search: Search, uncertainty: Uncertainty) -> Measurements | None:
    """The table of the heaviest row, if the data would determine more were no weight above the median."""
    assert search.jacobian is not None
    data = search.experiments.data
    heaviest = max(data, key=lambda table: table.weights.max())
    if not uncertainty.unseen or heaviest.errors is None:
        return None
    weights = np.concatenate([table.weights for table in data])
    capped = search.jacobian * np.minimum(np.median(weights) / weights, 1)[:, None]
    return (
        heaviest if len(Uncertainty(capped, search.best.residuals).unseen) < len(uncertainty.unseen) else None
    )


def about_search(search: Search) -> Iterator[str]:
    runaways = search.runaways()
    values = search.coordinates.named(search.best.z)
    for name in itertools.compress(values, runaways):
        yield (
            f"{name} ran off to {values[name]:.2g}, where it has no effect on the fit; "
            "give it finite bounds near its likely value, or try another start"
        )
    if not (search.converged or runaways.any()):
        yield "the fit did not converge; try other starting values, or a lower time.tolerance"
    if search.failures:
        count = len(search.failures)
        yield f"{count} trial run(s) failed, and the fit went on; the last cause: {search.failures[-1]}"
    yield from dict.fromkeys(f"the best fit's run: {text}" for text in search.best.prediction.warnings)


def about_parameters(search: Search, uncertainty: Uncertainty) -> Iterator[str]:
    if search.runaways().any():  # the errors on a plateau say nothing about the data
        return
    coordinates = search.coordinates
    z = search.best.z
    names = coordinates.names
    values = coordinates.values(z)
    reach = uncertainty.quantiles * uncertainty.errors * coordinates.slopes(z)
    remedy = "fix one of them, or add an experiment that separates them"
    outweighing = _outweighing(search, uncertainty)
    for group in uncertainty.unseen:
        if outweighing:
            yield f"{_heaviest_row(outweighing)}, so the fit cannot determine every parameter"
        elif len(group) == 1:
            yield f"the data cannot determine {names[group[0]]}: near this value it has no effect on the fit"
        else:
            yield f"the data cannot tell {' and '.join(names[k] for k in group)} apart; {remedy}"
    seen = np.flatnonzero(np.isfinite(reach))
    for i, j in itertools.combinations(seen, 2):
        loose = reach[i] > abs(values[i]) and reach[j] > abs(values[j])
        if abs(correlation := uncertainty.correlation[i, j]) > (_TIED if loose else _INSEPARABLE):
            pair = f"{names[i]} and {names[j]}"
            yield f"the data can hardly tell {pair} apart: their correlation is {correlation:.4f}; {remedy}"
    aim = z + search.remaining_step()
    for k, name in enumerate(names):
        for side, bounds, ends in zip(
            ("lower", "upper"), (coordinates.low, coordinates.high), coordinates.bounds, strict=True
        ):
            if abs(z[k] - ends[k]) < 2 * DIFFERENCE or (
                search.converged and k in seen and abs(aim[k] - ends[k]) < 1e-9
            ):
                yield (
                    f"{name} sits at its {side} bound {bounds[k]:g}, where its interval does not hold; "
                    "widen the bound, or fix the parameter"
                )
        if k in seen and 2 * reach[k] > coordinates.high[k] - coordinates.low[k]:
            yield f"the data cannot determine {name}: its 95% interval is wider than its bounds"


def about_residuals(search: Search, uncertainty: Uncertainty) -> Iterator[str]:
    scatters = {}
    for data, predicted, noise in zip(
        search.experiments.data, search.best.prediction.values, uncertainty.noises, strict=True
    ):
        if data.logarithmic and (faint := np.count_nonzero(predicted < FLOOR * data.values)):
            yield f"{data.key}: at {faint} of the measurements the model is negative or far too small"
        plain = data.residuals(predicted)
        if abs(plain).max() <= _EXACT * (1 if data.logarithmic else abs(data.values).max()):
            continue
        if noise:
            yield (
                f"{data.key}: the residuals show a pattern (neighbours' correlation is {noise}); the errors "
                "allow for it as noise, but the model may lack something, or the fit a better start"
            )
        if len(plain) >= 5:
            scatters[data.key] = np.sqrt(np.mean((plain * data.weights) ** 2))
    if scatters:
        least, most = min(scatters, key=scatters.__getitem__), max(scatters, key=scatters.__getitem__)
        if (ratio := scatters[most] / scatters[least]) > _UNEQUAL:
            yield f"{most} scatters {ratio:.2g} times as much as {least}; weigh them by the key error"


def about_resolution(search: Search, uncertainty: Uncertainty, case: Case) -> Iterator[str]:
    """One finer run changes the residuals by Δr, which would move the fit by −J⁺ Δr."""
    best = search.best
    coordinates = search.coordinates
    checks = {} if case.only_pools else {"a finer mesh": _finer_mesh}
    for what, refine in (checks | {"a finer tolerance or step": _finer_time}).items():
        (finer,) = search.experiments.predict([coordinates.named(best.z)], change=refine)
        if finer.failure:
            yield f"the effect of {what} could not be checked: {finer.failure}"
            continue
        change = search.experiments.residuals(finer) - best.residuals
        change /= _share_removed(case) if refine is _finer_mesh else 1
        shifts = -uncertainty.inverse @ change
        # Where the run's own error makes up much of the residuals, their correlation is not the noise's.
        errors = uncertainty.independent_errors if 4 * change @ change > best.cost else uncertainty.errors
        ratios = abs(shifts) / np.maximum(errors, _EXACT)
        if ratios.max() > 1:
            k = int(np.argmax(ratios))
            shift = shifts[k] * coordinates.slopes(best.z)[k]
            keys = (
                ("lower mesh.tolerance" if case.mesh.tolerance else "raise mesh.cells or mesh.degree")
                if refine is _finer_mesh
                else "lower time.tolerance or time.step"
            )
            name = coordinates.names[k]
            yield f"{what} would move {name} by about {shift:+.2g}, {ratios[k]:.2g} times its error; {keys}"


def _finer_mesh(source: Source) -> Source:
    """Where more cells are not to be had, the degree is raised instead."""
    mesh = source.validated().mesh
    if not mesh.regular:
        if mesh.degree == 4:
            raise InputError("this mesh cannot be refined, and has degree 4")
        return source.overridden({"mesh.degree": mesh.degree + 1})
    return source.overridden({"mesh.cells": [math.ceil(_factor(mesh) * count) for count in mesh.cells]})


def _factor(mesh: MeshTable) -> float:
    return 1.5 if mesh.shape in ("box", "ball") else 2  # twice the cells would cost a solid 30 times


def _share_removed(case: Case) -> float:
    """Of the mesh's error, by the finer mesh. The blur of a projected jump fades only like h² / degree."""
    fields = [species.initial for species in case.species.values()]
    fields += [formula for event in case.events for formula in (*event.add.values(), *event.scale.values())]
    if not any(isinstance(field, Formula) and has_jumps(field.tree) for field in fields):
        return 1.0
    return 1 / (case.mesh.degree + 1) if case.mesh.file else 1 - _factor(case.mesh) ** -2


def _finer_time(source: Source) -> Source:
    """A quarter of the step, or a tenth of the tolerance, removes nine tenths of the error."""
    clock = source.validated().time
    if clock.step:
        return source.overridden({"time.step": clock.step / 4})
    assert clock.tolerance
    return source.overridden({"time.tolerance": max(clock.tolerance / 10, min(clock.tolerance, 1e-11))})
