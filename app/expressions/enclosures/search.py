"""The search for what a step hides between its ends, by branch and bound.

A step sees an expression at its ends alone. That is enough where every operation is smooth on the step's
scale, and for one jump or corner, which shows in the end values. Otherwise the operation is a *gate*, and
must stay between its two end values. How far it strays is carried up to the root, so a gate that is switched
off hides nothing. Enclosures only rule parts of the step out: what is found is always a value that the
expression takes.
"""

import math

import numpy as np
from numba import njit

from fracrd.expressions.enclosures.evaluation import (
    COLUMNS,
    HIDDEN,
    HIGH,
    LOW,
    ROUGH,
    SMOOTH_ITSELF,
    apply,
    enclose,
    unbounded,
)
from fracrd.expressions.enclosures.intervals import FIRST
from fracrd.expressions.enclosures.tables import table_bump, table_range
from fracrd.expressions.enclosures.tape import BEGIN, END, LOOKUP, OP, PRODUCT, QUOTIENT, SUM, Tape

_WHOLE, _START, _END, _PART = range(4)  # the sets of results: for the whole step, its ends, and a part of it
_BOUND, _FROM, _TO, _ROUGHNESS = range(4)  # the columns of a part that waits to be examined
_MOST_PARTS = 160  # examined at one point in each order; where terms cancel, no enclosure is ever tight
_FINEST = 2.0**-46  # of the step; time has few more digits
_FINEST_AT_POLE = 2.0**-16  # a pole has shown by then, and closer to it (1 − cos u)/u² is rounding
_POLE = 1e3  # times its end values; sin(u)/u stays near 1


@njit(cache=True, error_model="numpy")
def find_hidden(
    tape: Tape, times: np.ndarray, inputs: np.ndarray, negligible: np.ndarray, enough: float, poles: bool
) -> tuple[float, float]:
    """About the most that is hidden at any point, in units of what is `negligible` in each root, and its s.

    `times` is the path of t, and `inputs[:, :, k]` that of the inputs at point k. Less than 1 is not looked
    for, and the search ends once it has found `enough`. With `poles`, nothing but a pole counts.
    """
    count = len(tape.code)
    uniform = tape.uniform
    results = np.zeros((4, count, COLUMNS))
    whole = results[_WHOLE]
    path = np.zeros((inputs.shape[1] + 1, 3))
    box = np.zeros((3, 2))
    units = np.zeros(len(negligible))
    for k in range(3):
        path[0, k] = times[k]
    shared = enclose(tape, FIRST, uniform, path, 0.0, 1.0, whole, box)
    _measure_step(tape, FIRST, uniform, path, results, box)
    if shared and inputs.shape[2] > 1:
        _tighten_shared(tape, path, results, box, poles)
    best = 0.0
    when = 0.0
    for point in range(inputs.shape[2]):
        for row in range(inputs.shape[1]):
            for k in range(3):
                path[row + 1, k] = inputs[k, row, point]
        if not (enclose(tape, uniform, count, path, 0.0, 1.0, whole, box) or shared):
            continue
        _measure_step(tape, uniform, count, path, results, box)
        for k, root in enumerate(tape.roots):
            ends = max(abs(results[_START, root, LOW]), abs(results[_END, root, LOW]))
            units[k] = negligible[k] + (_POLE * ends if poles else 0.0)
        if _share(whole, tape.roots, units) > max(1.0, 2 * best):
            found, s = _search(tape, count, tape.roots, units, path, results, box, enough, poles)
            if found > best:
                best = found
                when = s
            if best > enough:
                break
    return best, when


@njit(cache=True, error_model="numpy")
def _measure_step(
    tape: Tape, first: int, last: int, path: np.ndarray, results: np.ndarray, box: np.ndarray
) -> None:
    """Given the enclosures over the whole step, take its ends, and bound what lies hidden between them."""
    enclose(tape, first, last, path, 0.0, 0.0, results[_START], box)
    enclose(tape, first, last, path, 1.0, 1.0, results[_END], box)
    _measure(tape, first, last, results, results[_WHOLE], box)


@njit(cache=True, error_model="numpy")
def _tighten_shared(tape: Tape, path: np.ndarray, results: np.ndarray, box: np.ndarray, poles: bool) -> None:
    """Replace the bounds of the parts in t alone by what a search finds, so that no point repeats it."""
    whole = results[_WHOLE]
    rounding = np.zeros(1)
    for j in range(tape.code[tape.uniform, BEGIN], len(tape.operands)):
        i = tape.operands[j]
        if i < tape.uniform and whole[i, HIDDEN] > 0 and not unbounded(whole, i):
            rounding[0] = 1e-13 * max(-whole[i, LOW], whole[i, HIGH])
            root = tape.operands[j : j + 1]
            found, _ = _search(tape, tape.uniform, root, rounding, path, results, box, math.inf, poles)
            whole[i, HIDDEN] = min(whole[i, HIDDEN], 2 * found * rounding[0])


@njit(cache=True, error_model="numpy")
def _search(
    tape: Tape,
    count: int,
    roots: np.ndarray,
    negligible: np.ndarray,
    path: np.ndarray,
    results: np.ndarray,
    box: np.ndarray,
    enough: float,
    poles: bool,
) -> tuple[float, float]:
    """At one point. The part of the step with the highest bound is sampled in its middle, and then halved.

    Terms that cancel keep the bounds high everywhere, so later the part with the most rough operations goes
    first.
    """
    part = results[_PART]
    waiting = np.empty((4 * _MOST_PARTS + 1, 4))
    waiting[0, _BOUND] = _share(results[_WHOLE], roots, negligible)
    waiting[0, _FROM] = 0
    waiting[0, _TO] = 1
    waiting[0, _ROUGHNESS] = 1
    size = 1
    best = 0.0
    when = 0.0
    for turn in range(2 * _MOST_PARTS):
        column = _BOUND if turn < _MOST_PARTS else _ROUGHNESS
        chosen = 0
        highest = -1.0
        for k in range(size):
            if waiting[k, _BOUND] > max(1.0, 2 * best) and waiting[k, column] >= highest:
                chosen = k  # the latest of equal ones, which leads deeper
                highest = waiting[k, column]
        bound = waiting[chosen, _BOUND]
        s0 = waiting[chosen, _FROM]
        s1 = waiting[chosen, _TO]
        rough = waiting[chosen, _ROUGHNESS]
        waiting[chosen, _BOUND] = 0
        if best > enough or bound <= max(1.0, 2 * best) or (poles and bound < math.inf):
            break
        middle = (s0 + s1) / 2
        halved = rough != 0 and s1 - s0 > (_FINEST if bound < math.inf else _FINEST_AT_POLE)
        for left, right in ((middle, middle), (s0, middle), (middle, s1)):
            own = enclose(tape, FIRST, count, path, left, right, part, box)
            _measure(tape, FIRST, count, results, part, box)
            found = _share(part, roots, negligible)
            if left < right:
                waiting[size, _BOUND] = found
                waiting[size, _FROM] = left
                waiting[size, _TO] = right
                waiting[size, _ROUGHNESS] = own
                size += 1
            elif max(best, 1.0) < found < math.inf:
                best = found
                when = middle
            if not halved:
                break
    return best, when


@njit(cache=True, error_model="numpy")
def _share(results: np.ndarray, roots: np.ndarray, negligible: np.ndarray) -> float:
    share = 0.0
    for k in range(len(roots)):
        share = max(share, results[roots[k], HIDDEN] / negligible[k])
    return share


@njit(cache=True, error_model="numpy")
def _measure(
    tape: Tape, first: int, last: int, results: np.ndarray, own: np.ndarray, box: np.ndarray
) -> None:
    """Fill in what is HIDDEN in its `own` results: what a gate strays, plus the effect of its operands'.

    An operand with a pole passes nothing on, since the pole may cancel, as in 1/u × sin(u).
    """
    code, operands, coefficients, constants, pool, _, _ = tape
    for i in range(first, last):
        own[i, HIDDEN] = 0.0
        if not results[_WHOLE, i, ROUGH]:
            continue
        op = code[i, OP]
        begin = code[i, BEGIN]
        end = code[i, END]
        rough = moving = 0
        axis = FIRST
        singular = False
        inherited = 0.0
        for j in range(begin, end):
            k = operands[j]
            low, high = results[_WHOLE, k, LOW], results[_WHOLE, k, HIGH]
            passed = own[k, HIDDEN] if high - low < math.inf else 0.0
            rough += results[_WHOLE, k, ROUGH] != 0
            singular |= not high - low < math.inf
            inherited += abs(coefficients[j]) * passed
            if low < high:
                moving = moving + 1
                axis = j - begin
            if op != SUM:
                box[j - begin, 0] = min(own[k, LOW], max(own[k, LOW] - passed, low))
                box[j - begin, 1] = max(own[k, HIGH], min(own[k, HIGH] + passed, high))
        low, high = own[i, LOW], own[i, HIGH]
        if inherited > 0 and op != SUM:
            if op == LOOKUP:
                least, most, _ = table_range(pool[int(constants[i]) :], box)
            else:
                least, most, _ = apply(op, box[0, 0], box[0, 1], box[1, 0], box[1, 1], box[2, 0], box[2, 1])
            inherited = most - least
            if op == PRODUCT and not singular:  # the other factor's smooth change hides nothing
                a, b = operands[begin], operands[begin + 1]
                inherited = own[a, HIDDEN] * max(-box[1, 0], box[1, 1])
                inherited += own[b, HIDDEN] * max(-box[0, 0], box[0, 1])
        before, after = results[_START, i, LOW], results[_END, i, LOW]
        if op == SUM:  # of its rough terms alone, or a slope would cover a small pulse
            low = high = before = after = 0.0
            for j in range(begin, end):
                k = operands[j]
                factor = coefficients[j]
                if results[_WHOLE, k, ROUGH]:
                    low += factor * own[k, LOW if factor > 0 else HIGH]
                    high += factor * own[k, HIGH if factor > 0 else LOW]
                    before += factor * results[_START, k, LOW]
                    after += factor * results[_END, k, LOW]
        strays = 0.0
        linear = op in (SUM, PRODUCT, QUOTIENT) and results[_WHOLE, i, SMOOTH_ITSELF] != 0
        if (rough > 1 or singular or not linear) and math.isfinite(before + after):
            strays = _beyond(low, high, min(before, after), max(before, after))
        if op == LOOKUP and moving == 1 and not rough:
            k = operands[begin + axis]
            if results[_START, k, LOW] != results[_END, k, LOW]:
                strays = table_bump(
                    pool[int(constants[i]) :], box, axis, results[_START, k, LOW], results[_END, k, LOW]
                )
        own[i, HIDDEN] = inherited + strays


@njit(cache=True, error_model="numpy")
def _beyond(low: float, high: float, least: float, most: float) -> float:
    """How far one interval reaches beyond another."""
    return max(least - low if low < least else 0.0, high - most if high > most else 0.0)
