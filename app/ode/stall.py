"""Telling convergence from a stall, where a far too steep Jacobian makes Newton's corrections tiny.

That happens where a stiffness ends abruptly, or where finite differences straddle a kink.
"""

import math
from typing import Any

import numpy as np

from .problem import InitialValueProblem

_OVERSHOOT = 4  # times the move that should cancel a residual; a sound Jacobian is off by less


def root_is_near(
    problem: InitialValueProblem,
    t: float,
    y: np.ndarray,
    allowed: np.ndarray,
    index: int,
    slopes: np.ndarray,
    rate: float,
    a: float,
    residual: float,
) -> bool:
    """Whether a move within `allowed` cancels the `residual` of one equation, fun(t, y) − a y = constant.

    `rate` is that entry of fun, and `slopes` its supposed derivatives. They only give the direction.
    """
    slopes = slopes.copy()
    slopes[index] -= a
    move = np.sign(slopes) * math.copysign(1, -residual) * allowed
    least = _OVERSHOOT * abs(residual / slopes.dot(move))  # it comes first, as a longer move may pass a pole
    for share in (least, 1.0) if least < 1 else (least,):
        gained = problem.rates_or_nan(t, y + share * move)[index] - rate - a * share * move[index]
        if not (residual + gained) * math.copysign(1, residual) > abs(a) * allowed[index]:
            return True
    return False


def row_of(matrix: Any, index: int) -> np.ndarray:
    return matrix[index] if isinstance(matrix, np.ndarray) else matrix[[index]].toarray()[0]
