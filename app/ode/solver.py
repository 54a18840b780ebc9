"""`solve_ivp`, as the user calls it."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fracrd.errors import InputError
from fracrd.memory import checks
from fracrd.memory.convolution import Convolution
from fracrd.memory.rules import Rule, consistency
from fracrd.memory.starting import BASES, checked_exponents

from . import stepping
from .exponents import leading_exponents
from .problem import checked_problem, grid


@dataclass(frozen=True, eq=False)
class Solution:
    """`y[i, n]` is component i at time `t[n]`. After a failure they end at the last good step."""

    t: np.ndarray
    y: np.ndarray
    success: bool
    message: str

    @property
    def status(self) -> int:
        """0, or −1 after a failure, as in SciPy."""
        return 0 if self.success else -1


def solve_ivp(
    fun: Callable[[float, np.ndarray], ArrayLike],
    t_span: Sequence[float],
    y0: ArrayLike,
    *,
    order: ArrayLike,
    step: float,
    tempering: ArrayLike = 0.0,
    rule: Rule = "gngf2",
    method: str = "fast2",
    tolerance: float | None = None,
    exponents: Sequence[float] | np.ndarray | None = None,
    basis: str = "tempered",
    starting_values: ArrayLike | None = None,
    jac: Any = None,
    dy0: ArrayLike | None = None,
) -> Solution:
    """Solve D^{σ,order}(y − y0 − t·dy0) = fun(t, y) with 0 < order < 2, implicitly and in equal steps.

    The operator's time runs from t_span[0]. `order` and `tempering` may differ between components, and
    `dy0` is the initial slope of those with an order above 1. `step` is shortened until it divides
    the span. `rule`, `method`, `tolerance` and `basis` are those of `fracrd.memory.differintegrate`.

    `exponents` are the powers of t to correct for; None chooses them. m corrections need y at the
    first m steps, which are computed unless `starting_values` gives them, shaped like `.y`.
    `jac` is the matrix ∂fun/∂y or a function of (t, y) that gives it.

    If a step fails, as at a blow-up, a RuntimeWarning says when, and the result has `success` False
    and the solution up to there.
    """
    try:
        problem = checked_problem(fun, jac, t_span, y0, dy0, order, tempering)
        times = grid(t_span, step, problem.y0.size)
        step = (times[-1] - times[0]) / (times.size - 1)
        basis = checks.choice("basis", basis, BASES)
        powers = None if exponents is None else checked_exponents(exponents)
        if powers is not None and (powers < 0).any():
            raise ValueError("exponents must not be negative, since y starts from y0")
        groups = [
            stepping.Group(
                np.flatnonzero((problem.order == a) & (problem.tempering == sigma)),
                Convolution(a, step, sigma, rule, method, tolerance),
                leading_exponents(a, problem.order, consistency(rule))
                if powers is None
                else powers[powers > 0],
                basis,
            )
            for a, sigma in np.unique(np.column_stack([problem.order, problem.tempering]), axis=0).tolist()
        ]
        needed = min(max(group.exponents.size for group in groups), times.size - 1)
        start = None if starting_values is None else problem.departures(starting_values, times)
        if start is not None and len(start) < needed:
            raise ValueError(
                f"starting_values must hold y at {needed} steps, one for each exponent, not {len(start)}"
            )
    except ValueError as error:
        raise InputError(str(error)) from None

    with np.errstate(all="ignore"):  # Newton's method may try points where fun overflows
        failure = None
        if start is None:
            start, failure = stepping.starting_values(problem, groups, needed)
        if failure:
            values = np.vstack([np.zeros(problem.y0.size), start])
        else:
            values, failure = stepping.march(problem, groups, times, start)
    times = times[: len(values)]
    values += problem.baseline(times)
    message = f"reached t = {times[-1]:.9g}"
    if failure:
        message = f"the step to t = {failure.time:.9g} failed: {failure.reason}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return Solution(times, (values.view(complex) if problem.is_complex else values).T, not failure, message)
