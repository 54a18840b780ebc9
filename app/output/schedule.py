"""Which times are saved, and which of them with their fields."""

import numpy as np

from fracrd.case.saved_times import asked_times
from fracrd.case.schema import Case
from fracrd.case.tables.time import TimeTable

_ROUNDING = 1e-12  # a time this near the end, relatively, is the end


class Schedule:
    """`times` rises from 0 to the end. With equal steps, each is the step nearest to the time asked for.

    `field_times` are those whose fields are kept, and `warnings` says where the case does not get its wish.
    """

    def __init__(self, case: Case) -> None:
        output = case.output
        end = case.time.end
        step = case.time.step
        self.key = output.times_key
        self.warnings: list[str] = []
        asked = asked_times(case)
        late = asked > (end + step / 2 if step else end * (1 + _ROUNDING))
        if late.any():
            self.warnings.append(
                f"output.times from {asked[late][0]:g} on lie beyond time.end, and are not saved"
            )
        asked = np.unique(np.r_[0, asked[asked < end * (1 - _ROUNDING)], end])
        self.times = self._on_steps(asked, case) if step else _with_events(asked, case)
        count = len(self.times) if output.fields is None else min(output.fields, len(self.times))
        # Counted from the end, so that a single field is the last.
        chosen = np.linspace(len(self.times) - 1, 0, count).round().astype(int)
        self.field_times = frozenset(self.times[chosen].tolist())

    def _on_steps(self, asked: np.ndarray, case: Case) -> np.ndarray:
        step = case.time.step
        assert step
        steps = np.minimum(np.floor(asked / step + 0.5), case.time.steps).astype(int)
        together = np.flatnonzero(np.diff(steps) == 0)
        if len(together) and case.output.times is not None:
            first, second = asked[together[0] : together[0] + 2]
            self.warnings.append(
                f"output.times: t = {first:g} and {second:g} fall together on one step of {step:g}, and "
                f"{len(together)} of the times get no state of their own; use a shorter time.step, or "
                "time.tolerance, which meets every time exactly"
            )
        return np.array([case.time.at(n) for n in np.unique(steps).tolist()])


def _with_events(times: np.ndarray, case: Case) -> np.ndarray:
    """The default times gain those of the events, or equal doses would show as peaks of unequal heights.

    Events before the first default time after 0 are left out, since the steps are accurate only from then on.
    """
    events = np.unique([t for event in case.events for t in event.time if times[1] < t < times[-1]])
    if case.output.every or case.output.times is not None or len(events) >= len(times):
        return times
    known = (abs(times[:, None] - events) <= _ROUNDING * events).any(axis=0)
    return np.union1d(times, events[~known])


def unreached_events(case: Case) -> list[str]:
    """A warning, if any event lies beyond the end."""
    late = [t for event in case.events for t in event.time if t > case.time.end * (1 + _ROUNDING)]
    return [f"events from t = {min(late):.12g} on lie beyond time.end, and do not happen"] if late else []


def slack(clock: TimeTable) -> float:
    """How far two times may differ and be one. `time.end` may miss a multiple of the step by 0.001 steps."""
    return 2e-3 * (clock.step or 0)
