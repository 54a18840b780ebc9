"""Equal steps: their times, and whether they are short enough."""

import math
from collections.abc import Callable

import numpy as np

from .problem import OUTSIDE_DOMAIN, InitialValueProblem

_MOST_VALUES = 4e9
_POOR = 0.02  # the error, relative to a component's largest value, from which the user is warned
_FEW_STEPS = 48  # a run with longer steps would then be little more than its start

# The solution at every k-th time of the grid, by steps k times as long; for k = ½, at every time.
Rerun = Callable[[float], np.ndarray]


def grid(problem: InitialValueProblem, step: float) -> np.ndarray:
    """Equal steps over the span, as long as they can be without exceeding `step`."""
    steps = (problem.end - problem.t0) / step
    if steps * problem.y0.size > _MOST_VALUES:
        raise ValueError(f"step {step:g} takes {steps:.3g} steps, too many to hold in memory")
    rounding = 4 * np.spacing(max(abs(problem.t0), abs(problem.end))) / step + 1e-12 * steps
    return np.linspace(problem.t0, problem.end, max(math.ceil(steps - min(rounding, 0.01)), 1) + 1)


def step_warnings(
    problem: InitialValueProblem, values: np.ndarray, step: float, order: int, rerun: Rerun
) -> list[str]:
    """Richardson's estimate for a method of this order. Unlike a local one, it sees errors that add up.

    Steps 4 times as long come first, since they are cheap and most runs pass that test. It assumes only
    the first order.
    """
    if len(values) < 2:
        return []
    if len(values) > _FEW_STEPS:
        if (_distance(problem, values[::4], rerun, 4) / 3).max() <= _POOR:
            return []
        errors = _distance(problem, values[::2], rerun, 2) / min(order, 2)
    if len(values) <= _FEW_STEPS or np.isinf(errors).any():
        errors = _distance(problem, values, rerun, 0.5) * (2 if order == 1 else 4 / 3)
    if errors.max() <= _POOR:
        return []
    amount = f"by about {errors.max():.0%} of its size" if errors.max() < 0.2 else "altogether"
    return [
        f"the step {step:g} is too long: by a run with another step, y[{errors.argmax()}] may be wrong "
        f"{amount}; shorten it, or leave it out to have the steps follow rtol"
    ]


def _distance(problem: InitialValueProblem, values: np.ndarray, rerun: Rerun, factor: float) -> np.ndarray:
    """For each component: at the end or in the mean square, which forgives the few steps after a switch."""
    try:
        other = rerun(factor)
    except OUTSIDE_DOMAIN:
        other = values[:0]
    if len(other) < len(values) * (1 if factor > 1 else 0.9):  # it failed, and not just at a last step
        return np.full(problem.components, np.inf)
    sizes = abs(problem.to_user(values)).max(axis=0)
    # A component that is nothing but the others' rounding does not count.
    apart = abs(problem.to_user(values[: len(other)] - other)) / (sizes + 1e-8 * sizes.max() + 1e-300)
    return np.maximum(apart[-1], np.sqrt(np.mean(apart**2, axis=0)))
