"""The linear stability of a case's uniform steady state."""

from dataclasses import dataclass

import numpy as np

from fracrd.case.schema import Case
from fracrd.errors import InputError
from fracrd.model.kinetics import Kinetics, coordinates_in, effective
from fracrd.model.steady import steady_states
from fracrd.studies.stability.dispersion import Dispersion
from fracrd.studies.stability.geometry import Geometry
from fracrd.studies.stability.thresholds import Span, critical_diffusivity, unstable_spans
from fracrd.studies.stability.waves import (
    Curve,
    Wave,
    dispersion_curve,
    fastest_wave,
    log_squares,
    unstable_bands,
)


@dataclass(frozen=True)
class Growth:
    relation: Dispersion
    curve: Curve
    bands: list[tuple[float, float]]
    fastest: Wave | None
    spans: list[Span]
    fitting: Curve  # at the domain's own lowest wavenumbers

    @property
    def critical(self) -> float | None:
        return critical_diffusivity(self.spans, self.relation.diffusivity[-1])


@dataclass(frozen=True)
class Stability:
    """The first row of `states` is the one analysed. Where there is no `growth`, `obstacle` says why."""

    case: Case
    geometry: Geometry
    states: np.ndarray
    growth: Growth | None = None
    obstacle: str | None = None


def analyse(case: Case) -> Stability:
    geometry = Geometry(case)
    guess = geometry.mean_initial()
    try:
        states = steady_states(case.equations(), guess)
    except InputError as error:
        return Stability(
            case, geometry, np.empty((0, len(guess))), None, f"No uniform steady state ({error})"
        )
    jacobian = Kinetics(case.equations()).jacobians(states[:1])[0]
    diffusivity = np.array(
        [effective(species.transport.diffusivity).value for species in case.equations().species]
    )
    for species, row, d in zip(case.equations().species, jacobian, diffusivity, strict=True):
        name = species.name
        if d < 0:
            raise InputError(f"species.{name}.diffusivity: must not be negative, but is {d:g}")
        if used := coordinates_in(species.transport.diffusivity):
            cause = f"species.{name}.diffusivity: depends on {used}"
        elif not np.isfinite(row).all():
            cause = f"species.{name}.reaction: has no finite slope at the steady state"
        else:
            continue
        return Stability(case, geometry, states, None, f"No dispersion relation ({cause})")

    relation = Dispersion.of_case(case, jacobian, diffusivity)
    spans = unstable_spans(relation)
    # Next to a threshold, only the wave that sets it grows.
    curve = dispersion_curve(relation, np.array([log_k for span in spans[:8] for log_k in span[2:]]))
    fitting = Curve.at(relation, log_squares(geometry.wavenumbers()))
    growth = Growth(relation, curve, unstable_bands(relation, curve), fastest_wave(curve), spans, fitting)
    return Stability(case, geometry, states, growth)
