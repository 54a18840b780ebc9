"""Where to look: the part of the z plane that holds all roots, and the wavenumbers that matter."""

import math

import numpy as np

from fracrd.studies.stability.dispersion import DAMPING, Dispersion
from fracrd.studies.stability.transforms import Monomial, leading

_ROUNDING = 36  # e^−36 is lost beside 1
_DOMINANCE = math.log(8)  # a term that is this much larger outweighs another, whatever their phases
_WORST_CONDITION = 1e10  # waves are left out whose determinant keeps fewer than six digits


def root_bounds(relation: Dispersion, log_k: np.ndarray, shift: float) -> tuple[np.ndarray, np.ndarray]:
    """For each k, bounds on Re z. Below them F is a power of s + shift, and above them T dominates."""
    entries = relation.entries
    sizes = entries.log.real[:, None] + entries.log_factors(np.maximum(log_k, -1e9))
    highest = _highest(relation, sizes, shift)
    if relation.linear.steady.any():
        highest = np.maximum(highest, _above_steady_loops(relation, sizes, log_k))
    return _lowest(relation, sizes, shift) - 1, highest + 1


def _above_steady_loops(relation: Dispersion, sizes: np.ndarray, log_k: np.ndarray) -> np.ndarray:
    """From where T also outweighs what acts through the steady species, which Cramer's rule bounds."""
    entries = relation.entries
    steady = relation.linear.steady
    loops = sizes[~steady[entries.row] & steady[entries.column]].max(axis=0, initial=-np.inf)
    for row in np.flatnonzero(steady):
        damping = math.log(DAMPING * relation.reactions[1][row])
        loops = loops + sizes[entries.row == row].max(axis=0, initial=damping)
    terms = math.lgamma(steady.sum() + 2) + math.log(len(entries.row))
    excess = loops + terms + _DOMINANCE - relation.log_steady_minor(log_k)
    tops = [leading(one) for one, own in zip(relation.time_derivatives, steady, strict=True) if not own]
    return np.max([(excess - math.log(top.weight)) / top.degree for top in tops], axis=0)


def _lowest(relation: Dispersion, sizes: np.ndarray, shift: float) -> np.ndarray:
    """`sizes` has the logarithm of each entry's coefficient, at each k."""
    count = len(relation.kernels)
    rates = relation.reactions[1]
    floor = math.log(DAMPING * rates.min()) - 10
    bounds: list[float | np.ndarray] = [floor, math.log(shift) - _ROUNDING if shift else floor]
    for transform in (*relation.time_derivatives, *relation.kernels):
        for part in transform:
            if distance := abs(part.offset + part.cutoff - shift):
                bounds.append(math.log(distance) - _ROUNDING)
            elif part.cutoff:
                bounds.append(math.log(part.cutoff) - _ROUNDING / (part.power + 1))
    for row, (derivative, kernel) in enumerate(zip(relation.time_derivatives, relation.kernels, strict=True)):
        for part in (part for part in derivative if _is_power_at(part, shift)):
            log_weight = math.log(part.weight * shift**part.level)
            # A zero must sink below the damping, and a pole must rise above every other entry.
            target = floor if part.power > 0 else np.maximum(sizes.max(axis=0), math.log(rates.max())) + 10
            bounds.append((target - log_weight) / part.power)
        users = sizes[relation.entries.function == 1 + count + row]
        if len(users) and (poles := [part for part in kernel if _is_power_at(part, shift)]):
            ends = [(users.max(axis=0) - math.log(part.weight) - floor) / part.power for part in poles]
            bounds.append(np.max(ends, axis=0))
    return np.min(np.broadcast_arrays(*bounds, sizes[0] * 0 + floor), axis=0)


def _is_power_at(part: Monomial, shift: float) -> bool:
    return part.offset == shift and part.power != 0 and not part.cutoff


def _highest(relation: Dispersion, sizes: np.ndarray, shift: float) -> np.ndarray:
    entries = relation.entries
    count = len(relation.kernels)
    transforms = [*relation.time_derivatives, *relation.kernels]
    offsets = [part.offset + part.cutoff for transform in transforms for part in transform]
    base = math.log(8 * (max(offsets) + shift) or relation.rates[0])
    bounds: list[float | np.ndarray] = [base]
    for transform in transforms:
        top = leading(transform)
        if top.cutoff:
            bounds.append(math.log(top.cutoff) + _DOMINANCE / (top.power + 1))
        # Only parts whose phases can differ by more than a right angle can cancel.
        bounds += [
            (_DOMINANCE + math.log(part.weight / top.weight)) / (top.degree - part.degree)
            for part in transform
            if top.degree - part.degree > 0.5
        ]
    rivals = np.bincount(entries.column)
    for size, column, function in zip(sizes, entries.column, entries.function, strict=True):
        top = leading(relation.time_derivatives[column])
        gap = top.degree
        excess = size + _DOMINANCE + math.log(rivals[column] / top.weight)
        if function > count:
            kernel = leading(relation.kernels[(function - 1) % count])
            gap = gap + kernel.degree + (function > 2 * count)
            excess = excess - math.log(kernel.weight)
        elif function:  # T itself, which must outweigh the damping too
            excess = _DOMINANCE + math.log(relation.reactions[1][column] / top.weight)
        bounds.append(excess / gap if gap > 0 else base + _ROUNDING / 2)
    return np.max(np.broadcast_arrays(*bounds, sizes[0] * 0 + base), axis=0)


def wavenumber_grid(relation: Dispersion, spacing: float, margin: float) -> np.ndarray:
    """Values of log k: even where transport and reaction compete, and ever sparser over a margin.

    Untempered subdiffusion stalls as s → 0, so that no wave is too short to grow: the grid goes on.
    """
    scales = np.concatenate([relation.log_k_at(rate) for rate in relation.rates])
    entries = relation.entries
    coupling = np.tile((entries.row != entries.column)[entries.power > 0], 2)
    if coupling.any() and not coupling.all():
        # Taxis that is x² times its threshold matches the reactions at k/x, and makes waves grow up to k x².
        scales = np.r_[scales, 3 * scales[~coupling].max() - 2 * scales[coupling].min()]
    low, high = (scales.min() - 2, scales.max() + 2) if len(scales) else (-2, 2)
    stalls = not relation.linear.caputo and relation.singularity == 0
    margin *= 2 / relation.linear.space_order.min()  # transport changes only like k^(β/2)
    gaps = np.cumsum(spacing * 1.3 ** np.arange(60))
    core = np.linspace(low, high, min(math.ceil((high - low) / spacing), 400) + 1)
    grid = np.r_[low - gaps[gaps < margin][::-1], core, high + gaps[gaps < (2e4 if stalls else margin)]]
    return resolved(relation, grid)


def resolved(relation: Dispersion, log_k: np.ndarray) -> np.ndarray:
    """Those k at which F is more than rounding. Where D is singular, the terms in k cancel."""
    z = np.full(len(log_k), math.log(relation.rates[1]) + 0.7j)  # an angle at which a root is unlikely
    return log_k[relation(z, log_k, 0.0).condition < _WORST_CONDITION]
