"""Checks of the arguments that users pass. Each error names its argument."""

import math
from numbers import Real
from typing import Any

import numpy as np


def real(name: str, value: Any) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite real number, not {value!r}")
    return float(value)


def positive(name: str, value: Any) -> float:
    if real(name, value) <= 0:
        raise ValueError(f"{name} must be positive, not {value}")
    return float(value)


def nonnegative(name: str, value: Any) -> float:
    if real(name, value) < 0:
        raise ValueError(f"{name} must not be negative, but is {value}")
    return float(value)


def whole(name: str, value: Any, least: int) -> int:
    if real(name, value) < least or value != int(value):
        raise ValueError(f"{name} must be a whole number, at least {least}, not {value}")
    return int(value)


def fraction(name: str, value: Any) -> float:
    if not 0 < real(name, value) < 1:
        raise ValueError(f"{name} must lie between 0 and 1, not {value}")
    return float(value)


def choice(name: str, value: Any, options: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(options)}, not {value!r}")
    return value


def numbers(name: str, values: Any, *, allow_complex: bool = False) -> np.ndarray:
    """The values as a finite float64 array, or complex128 where that is allowed and needed."""
    kind = "real or complex" if allow_complex else "real"
    if np.ma.is_masked(values):
        raise ValueError(f"{name} must not have masked entries")
    try:
        array = np.asarray(values)
        if array.dtype == object:  # fractions, very large integers
            array = array.astype(float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be an array of {kind} numbers") from None
    if array.dtype.kind not in ("biufc" if allow_complex else "biuf"):
        raise ValueError(f"{name} must hold {kind} numbers, not {array.dtype}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity")
    return array.astype(complex if array.dtype.kind == "c" else float, copy=False)


def damping(step: Any, tempering: Any) -> float:
    """στ, the tempering per step. It is capped where e^(−στ) is zero anyway."""
    return min(positive("step", step) * nonnegative("tempering", tempering), 800.0)
