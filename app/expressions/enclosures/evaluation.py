"""One pass of interval arithmetic over a tape, for a part of a step.

Along the step, s goes from 0 to 1, and t and each input are parabolas in s. A `path` has a row for t and for
each input: its value at s = 0, at s = 1, and by how much it lies above the chord at s = 1/2.
"""

import math

import numpy as np
from numba import njit

from fracrd.expressions.enclosures import intervals
from fracrd.expressions.enclosures.intervals import Range, hull
from fracrd.expressions.enclosures.tables import table_range
from fracrd.expressions.enclosures.tape import (
    ANGLE,
    BEGIN,
    END,
    INPUT,
    LINEAR,
    LOOKUP,
    MAX,
    MIN,
    NOT_NEGATIVE,
    OP,
    POSITIVE,
    POWER,
    PRODUCT,
    QUOTIENT,
    SUM,
    TIME,
    WHERE,
    ZERO,
    Tape,
)

# The columns of the results, which have a row for each instruction. It is ROUGH unless it and all that it
# uses are smooth. A linear one also has its values at the LEFT, the MIDDLE and the RIGHT of the part.
LOW, HIGH, ROUGH, SMOOTH_ITSELF, HIDDEN, LEFT, MIDDLE, RIGHT, COLUMNS = range(9)


@njit(cache=True, error_model="numpy")
def enclose(
    tape: Tape,
    first: int,
    last: int,
    path: np.ndarray,
    s0: float,
    s1: float,
    out: np.ndarray,
    box: np.ndarray,
) -> int:
    """Fill the rows from `first` to before `last`, for s0 ≤ s ≤ s1. Returns how many are rough by themselves.

    `box` is room for three operands' ranges.
    """
    code, operands, coefficients, constants, pool, _, _ = tape
    abrupt = 0
    for i in range(first, last):
        op = code[i, OP]
        begin = code[i, BEGIN]
        end = code[i, END]
        rough = False
        smooth = True
        if code[i, LINEAR]:
            for k in range(3):
                value = constants[i]
                if op in (INPUT, TIME):
                    row = int(value) + (op == INPUT)
                    s = s0 + k * (s1 - s0) / 2
                    value = path[row, 1] if s == 1 else path[row, 0] + s * (path[row, 1] - path[row, 0])
                    value += 4 * s * (1 - s) * path[row, 2]
                elif op == SUM:
                    for j in range(begin, end):
                        value += coefficients[j] * out[operands[j], LEFT + k]
                else:
                    a, b = out[operands[begin], LEFT + k], out[operands[begin + 1], LEFT + k]
                    value = a * b if op == PRODUCT else a / b
                out[i, LEFT + k] = value
            low, high = _parabola(out[i, LEFT], out[i, MIDDLE], out[i, RIGHT])
        elif op == INPUT:
            low, high = path[int(constants[i]) + 1, 0], path[int(constants[i]) + 1, 1]
        elif op == SUM:
            low = high = constants[i]
            for j in range(begin, end):
                term = operands[j]
                factor = coefficients[j]
                low += factor * out[term, LOW if factor > 0 else HIGH]
                high += factor * out[term, HIGH if factor > 0 else LOW]
                rough |= out[term, ROUGH] != 0
            low, high = hull(low, high)
        else:
            for j in range(begin, end):
                box[j - begin, 0], box[j - begin, 1] = out[operands[j], LOW], out[operands[j], HIGH]
                rough |= out[operands[j], ROUGH] != 0
            if op == LOOKUP:
                low, high, smooth = table_range(pool[int(constants[i]) :], box)
            else:
                low, high, smooth = apply(
                    op, box[0, 0], box[0, 1], box[1, 0], box[1, 1], box[2, 0], box[2, 1]
                )
        rough = (rough or not smooth) and low != high
        out[i, LOW] = low
        out[i, HIGH] = high
        out[i, ROUGH] = rough
        out[i, SMOOTH_ITSELF] = smooth
        abrupt += rough and not smooth
    return abrupt


@njit(cache=True, error_model="numpy")
def _parabola(left: float, middle: float, right: float) -> tuple[float, float]:
    """The range of the parabola through three equally spaced values."""
    low, high = hull(left, right)
    linear = (right - left) / 2
    quadratic = (left + right) / 2 - middle
    if abs(linear) < 2 * abs(quadratic):
        vertex = middle - linear * linear / (4 * quadratic)
        return min(low, vertex), max(high, vertex)
    return low, high


@njit(cache=True, error_model="numpy")
def apply(
    op: int, a_low: float, a_high: float, b_low: float, b_high: float, c_low: float, c_high: float
) -> Range:
    """Any operation but a sum or a table, on its operands' ranges."""
    if op == PRODUCT:
        return intervals.product(a_low, a_high, b_low, b_high)
    if op == QUOTIENT:
        return intervals.quotient(a_low, a_high, b_low, b_high)
    if op == POWER:
        return intervals.power(a_low, a_high, b_low)
    if op == POSITIVE:
        return 1.0 * (a_low > 0), 1.0 * (a_high > 0), (a_low > 0) == (a_high > 0)
    if op == NOT_NEGATIVE:
        return 1.0 * (a_low >= 0), 1.0 * (a_high >= 0), (a_low >= 0) == (a_high >= 0)
    always_zero = a_low == a_high == 0
    never_zero = a_low > 0 or a_high < 0
    if op == ZERO:
        return 1.0 * always_zero, 1.0 * (not never_zero), always_zero or never_zero
    if op == WHERE:
        if always_zero or never_zero:
            return (c_low, c_high, True) if always_zero else (b_low, b_high, True)
        return min(b_low, c_low), max(b_high, c_high), False
    apart = a_high <= b_low or b_high <= a_low
    if op == MIN:
        return min(a_low, b_low), min(a_high, b_high), apart
    if op == MAX:
        return max(a_low, b_low), max(a_high, b_high), apart
    if op == ANGLE:
        return intervals.angle(a_low, a_high, b_low, b_high)
    return intervals.function(op, a_low, a_high)


@njit(cache=True)
def unbounded(results: np.ndarray, i: int) -> bool:
    return not results[i, HIGH] - results[i, LOW] < math.inf
