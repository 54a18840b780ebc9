"""Runs in memory, which find where a mesh is too coarse and how far the steps are off."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from fracrd.case.schema import Case
from fracrd.errors import RunError, RunStopped
from fracrd.parallel import held_back_warnings
from fracrd.runs.loop import TimeLoop
from fracrd.simulation.integration import State
from fracrd.simulation.mesh_monitor import BETWEEN, MeshMonitor, Reference

_STEP_TOLERANCES = (1e-11, 0.1)  # between rounding and the most that a case may give


@dataclass(frozen=True)
class Trial:
    """`states` go up to the `failure`, if there was one."""

    monitor: MeshMonitor
    states: Reference
    failure: RunError | None


def run_trial(
    monitor: MeshMonitor, times: np.ndarray, throughout: bool, signals: Sequence[int], shown: bool
) -> Trial:
    """Judge the monitor's integration at and between the `times`, and if `throughout`, before the first."""
    states = Reference(monitor.integration.space.degree, indicators=monitor.indicators)
    loop = TimeLoop(monitor.integration, signals, shown, batch=BETWEEN)
    between = partial(monitor.between_saved_times, times if throughout else None)
    try:
        with held_back_warnings():
            loop.run(times, [_Keeper(monitor, states)], between)
    except RunStopped:
        raise
    except RunError as failure:
        return Trial(monitor, states, failure)
    finally:
        monitor.reference = None  # which frees its memory
    return Trial(monitor, states, None)


def tightened(case: Case, factor: float) -> Case:
    """With the steps' tolerance divided by a factor, if there are steps that follow one."""
    given = case.time.tolerance
    if not (given and case.time.end) or factor == 1:
        return case
    tightest, loosest = _STEP_TOLERANCES
    tolerance = min(max(float(f"{given / factor:.12g}"), min(given, tightest)), loosest)
    return case.model_copy(update={"time": case.time.model_copy(update={"tolerance": tolerance})})


class _Keeper:
    """Judges each state of a trial, and keeps it for a comparison."""

    def __init__(self, monitor: MeshMonitor, kept: Reference) -> None:
        self._monitor = monitor
        self._kept = kept

    def observe(self, state: State) -> None:
        self._monitor.judge(state.values, state.time)
        self._kept.states[state.time] = self._monitor.copied(state.values)
