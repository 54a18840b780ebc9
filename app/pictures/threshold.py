"""The level at which a threshold map turns black."""

from contextlib import suppress

import numpy as np

from fracrd.errors import InputError
from fracrd.model.model import Model
from fracrd.model.uniform.steady import steady_state
from fracrd.output.results import Results

_LEAST_SHARE = 0.01  # of the map for each of black and white
_MARGIN = 1e-3  # of the range; a level nearer to an extreme would only trace the numerical error


def reference_levels(results: Results) -> dict[str, dict[str, float]]:
    """For each species the levels that mean something for its model, by their meaning, the best first."""
    model = results.case.equations()
    if any(species.domain or species.volume for species in model.species):  # they share no uniform state
        return {name: {} for name in results.species}
    means = np.array([results.summary[f"{name}_mean"][0] for name in model.names])
    candidates = {"the initial mean": means}
    with suppress(InputError):
        candidates = {"the steady state": steady_state(model, means)} | candidates
    kept = {meaning: state for meaning, state in candidates.items() if _undisturbed(model, state)}
    return {name: {meaning: kept[meaning][k] for meaning in kept} for k, name in enumerate(model.names)}


def dividing_level(rows: np.ndarray, levels: dict[str, float]) -> tuple[float, str | None]:
    """The first level that parts the map into black and white, and its meaning. A uniform map has none."""
    values = rows[np.isfinite(rows)]
    low, high = (values.min(), values.max()) if values.size else (np.nan, np.nan)
    middle = low / 2 + high / 2
    if not high - low > 1e-11 * max(-low, high):
        return middle, None
    own = {"mid-range": middle, "its mean": values.mean()}
    for meaning, level in (levels | own).items():
        inside = min(level - low, high - level) > _MARGIN * (high - low)
        if inside and _LEAST_SHARE < (values >= level).mean() < 1 - _LEAST_SHARE:
            return level, meaning
    return middle, "mid-range"


def _undisturbed(model: Model, state: np.ndarray) -> bool:
    """Whether no event and no boundary drives the species away from this uniform state."""
    for species, level in zip(model.species, state, strict=True):
        for side in species.boundary.values():
            if side.outflow or (side.flux and side.flux.constant != 0):
                return False
            if side.value and (
                side.value.constant is None or not np.isclose(side.value.constant, level, atol=0)
            ):
                return False
    return not model.events
