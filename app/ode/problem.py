"""An initial-value problem, checked and in real numbers."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fracrd.memory import checks

_MOST_VALUES = 4e9


@dataclass(frozen=True)
class Problem:
    """D^{σ,order} v = fun(t, y) for the departure v = y − y0 − (t − t0) dy0.

    A complex problem is held as a real one of twice the size, with the two parts side by side.
    """

    fun: Callable[[float, np.ndarray], Any]
    jac: Callable[[float, np.ndarray], np.ndarray] | None
    t0: float
    y0: np.ndarray
    dy0: np.ndarray
    order: np.ndarray
    tempering: np.ndarray
    is_complex: bool

    def rates(self, t: float, y: np.ndarray) -> np.ndarray:
        """fun(t, y), with its type and shape checked."""
        return _vector(self.fun(t, y.copy()), y.size, float)

    def baseline(self, times: np.ndarray) -> np.ndarray:
        return self.y0 + np.outer(times - self.t0, self.dy0)

    def departures(self, starting_values: Any, times: np.ndarray) -> np.ndarray:
        """v at times[1], times[2], …, from the user's values of y there."""
        values = checks.numbers("starting_values", starting_values, allow_complex=self.is_complex)
        size = self.y0.size // (1 + self.is_complex)
        if values.size == 0 or (values.ndim < 2 and size == 1):
            values = values.reshape(-1, size)
        elif values.ndim == 2 and values.shape[0] == size:
            values = values.T
        elif values.ndim != 2 or values.shape[1] != size:
            raise ValueError(f"starting_values must have shape ({size}, m), like .y, not {values.shape}")
        values = np.ascontiguousarray(values[: times.size - 1], complex if self.is_complex else float).view(
            float
        )
        return values - self.baseline(times[1 : len(values) + 1])


def grid(t_span: Any, step: Any, size: int) -> np.ndarray:
    """Equal steps over the span, as long as they can be without exceeding `step`."""
    span = checks.numbers("t_span", t_span)
    if span.shape != (2,) or span[0] >= span[1]:
        raise ValueError(f"t_span must be (start, end) with start < end, not {t_span!r}")
    steps = float(span[1] - span[0]) / checks.positive("step", step)
    if steps * size > _MOST_VALUES:
        raise ValueError(f"step {step:g} takes {steps:.3g} steps, too many to hold in memory")
    rounding = 4 * np.spacing(abs(span).max()) / step + 1e-12 * steps
    return np.linspace(span[0], span[1], max(math.ceil(steps - min(rounding, 0.01)), 1) + 1)


def checked_problem(
    fun: Any, jac: Any, t_span: Any, y0: Any, dy0: Any, order: Any, tempering: Any
) -> Problem:
    if not callable(fun):
        raise ValueError("fun must be a function of (t, y)")
    y0 = np.atleast_1d(checks.numbers("y0", y0, allow_complex=True))
    if y0.ndim != 1 or y0.size == 0:
        raise ValueError(f"y0 must be a number or a non-empty list of numbers, not of shape {y0.shape}")
    size = y0.size
    dy0 = _each("dy0", 0 if dy0 is None else dy0, size, allow_complex=True)
    order, tempering = _each("order", order, size), _each("tempering", tempering, size)
    if ((order <= 0) | (order >= 2)).any():
        raise ValueError(f"order must lie between 0 and 2, not {order[(order <= 0) | (order >= 2)][0]}")
    checks.nonnegative("tempering", tempering.min())
    if dy0[order <= 1].any():
        raise ValueError("dy0 must be 0 for a component whose order is at most 1")
    t0 = float(grid(t_span, 1e308, 0)[0])
    kind = np.result_type(y0, dy0)

    def jacobian(t: float, y: np.ndarray) -> np.ndarray:
        matrix = jac(t, y.copy().view(kind)) if callable(jac) else jac
        matrix = np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix)
        fits = matrix.shape == (size, size) or matrix.size == size == 1
        if not fits or not np.can_cast(matrix.dtype, kind, "same_kind"):
            raise ValueError(
                f"jac must give a {kind} matrix of shape {(size, size)}, not {matrix.dtype} {matrix.shape}"
            )
        matrix = matrix.reshape(size, size)
        if kind.kind == "c":
            return np.kron(matrix.real, np.eye(2)) + np.kron(matrix.imag, [[0, -1], [1, 0]])
        return matrix.astype(float)

    def in_parts(t: float, y: np.ndarray) -> np.ndarray:
        return _vector(fun(t, y.view(complex)), size, complex).view(float)

    parts = 2 if kind.kind == "c" else 1
    return Problem(
        in_parts if parts == 2 else fun,
        None if jac is None else jacobian,
        t0,
        y0.astype(kind).view(float),
        dy0.astype(kind).view(float),
        order.repeat(parts),
        tempering.repeat(parts),
        parts == 2,
    )


def _each(name: str, values: Any, size: int, *, allow_complex: bool = False) -> np.ndarray:
    array = checks.numbers(name, values, allow_complex=allow_complex)
    if array.shape not in ((), (1,), (size,)):
        raise ValueError(f"{name} must be one number or one for each of the {size} components")
    return np.broadcast_to(array, size)


def _vector(values: Any, size: int, kind: type) -> np.ndarray:
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError("fun must return a flat list of numbers") from None
    if array.size != size:
        raise ValueError(f"fun must return one value for each component of y0 ({size}), not {array.size}")
    if not np.can_cast(array.dtype, kind, "same_kind"):
        hint = "; make y0 complex too" if array.dtype.kind == "c" else ""
        raise ValueError(f"fun must return {kind.__name__} numbers, not {array.dtype}{hint}")
    return array.astype(kind).ravel()
