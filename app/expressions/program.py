"""Trees compiled to a register program, which one cached loop runs over blocks of points."""

import math
from collections.abc import Sequence

import numpy as np
from numba import njit

from fracrd.expressions.samples import interpolate, start_in_pool
from fracrd.expressions.tree import Node, number, walk

AXES = ("x", "y", "z")
UNARY = (
    *("neg", "abs", "sign", "floor", "sqrt", "exp", "log", "log10", "sin", "cos", "tan", "asin", "acos"),
    *("atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "erf", "erfc", "gamma", "digamma"),
)
_BINARY = ("^", "==", "!=", "atan2")
_MIRRORED = {">": "<", ">=": "<="}
# These have a vectorised loop each. The rest are worked out one value at a time.
_LOOPS = ("field", "point", "time", "store", "+", "-", "*", "/", "where", "lookup", "<", "<=", "min", "max")
OPCODES = (*_LOOPS, *_BINARY, *UNARY)
_FIELD, _POINT, _TIME, _STORE, _ADD, _SUBTRACT, _MULTIPLY, _DIVIDE, _WHERE, _LOOKUP = range(10)
_BELOW, _AT_MOST, _MIN, _MAX, _FIRST_BINARY = range(10, 15)
_FIRST_UNARY = _FIRST_BINARY + len(_BINARY)
_ABS = OPCODES.index("abs")
_SQRT = OPCODES.index("sqrt")
_BLOCK = 264  # small enough for the first cache; no power of two, so registers spread over its sets
_WIDTH = 7  # an instruction: operation, target, three arguments, and a lookup's start and slopes
_NOTHING = np.empty((0, 0))


class Program:
    """Evaluates several expressions at once, sharing what they have in common."""

    def __init__(self, roots: Sequence[Node], fields: Sequence[str] = ()) -> None:
        """`fields` names the rows of the array that the program is called with."""
        self.outputs = len(roots)
        self._slots: dict[tuple[object, ...], int] = {}
        self._code: list[tuple[int, ...]] = []
        self._constants: dict[int, float] = {}
        self._settings: dict[int, list[float]] = {}
        self._samples: list[np.ndarray] = []
        slot: dict[Node, int] = {}
        for node in walk(roots):
            slot[node] = self._compile(node, [slot[arg] for arg in node.args], list(fields))
        self._code += [(_STORE, row, slot[root], 0, 0, 0, 0) for row, root in enumerate(roots)]
        self._table = np.array(self._code, dtype=np.uint64).reshape(-1, _WIDTH)
        self._pool = self._samples[0] if len(self._samples) == 1 else np.concatenate([[], *self._samples])
        self._registers = np.zeros((len(self._slots), _BLOCK))
        for register, value in self._constants.items():
            self._registers[register] = value

    def __call__(
        self, points: np.ndarray, fields: np.ndarray = _NOTHING, t: float = 0.0, out: np.ndarray | None = None
    ) -> np.ndarray:
        """Values, one row an expression, from contiguous (3, n) points and (fields, n) fields."""
        if out is None:
            out = np.empty((self.outputs, points.shape[1]))
        for register, holder in self._settings.items():
            self._registers[register] = holder[0]
        _run(self._table, self._registers, self._pool, points, fields, t, out)
        return out

    def _compile(self, node: Node, args: list[int], fields: list[str]) -> int:
        if node.op == "number":
            register = self._slots.setdefault((node.value.hex(),), len(self._slots))
            self._constants[register] = node.value
            return register
        if node.holder:
            register = self._slots.setdefault((id(node.holder),), len(self._slots))
            self._settings[register] = node.holder
            return register
        if node.op == "symbol":
            if node.name in AXES:
                return self._emit("point", AXES.index(node.name))
            return self._emit("time") if node.name == "t" else self._emit("field", fields.index(node.name))
        if node.samples:
            return start_in_pool(self._samples, node.samples)
        if node.op == "lookup":
            return self._emit("lookup", *(args[1:] * 3)[:3], args[0], node.args[0].slopes)
        if node.op in _MIRRORED:
            return self._emit(_MIRRORED[node.op], args[1], args[0])
        if node.op == "neg":
            return self._emit("*", self._compile(number(-1), [], fields), args[0])
        if node.op == "^" and node.args[1].op == "number" and abs(node.args[1].value) in range(1, 17):
            power = self._power(args[0], int(abs(node.args[1].value)))
            if node.args[1].value > 0:
                return power
            return self._emit("/", self._compile(number(1), [], fields), power)
        return self._emit(node.op, *args)

    def _power(self, base: int, exponent: int) -> int:
        """Small whole powers by squaring: pow() costs fifty multiplications."""
        if exponent == 1:
            return base
        half = self._power(base, exponent // 2)
        square = self._emit("*", half, half)
        return self._emit("*", square, base) if exponent % 2 else square

    def _emit(self, op: str, *args: int) -> int:
        if (op, *args) not in self._slots:
            self._code.append((OPCODES.index(op), len(self._slots), *args, *[0] * _WIDTH)[:_WIDTH])
            self._slots[op, *args] = len(self._slots)
        return self._slots[op, *args]


@njit(cache=True, error_model="numpy")
def _run(
    code: np.ndarray,
    r: np.ndarray,
    pool: np.ndarray,
    points: np.ndarray,
    fields: np.ndarray,
    t: float,
    out: np.ndarray,
) -> None:
    for first in range(0, out.shape[1], _BLOCK):
        # Unsigned indices spare the test for negative ones, and the loops vectorise.
        start = np.uint64(first)
        count = np.uint64(min(_BLOCK, out.shape[1] - first))
        for line in range(len(code)):
            op, to, a, b, c = code[line, 0], code[line, 1], code[line, 2], code[line, 3], code[line, 4]
            if op == _FIELD:
                for i in range(count):
                    r[to, i] = fields[a, start + i]
            elif op == _POINT:
                for i in range(count):
                    r[to, i] = points[a, start + i]
            elif op == _TIME:
                for i in range(count):
                    r[to, i] = t
            elif op == _STORE:
                for i in range(count):
                    out[to, start + i] = r[a, i]
            elif op == _ADD:
                for i in range(count):
                    r[to, i] = r[a, i] + r[b, i]
            elif op == _SUBTRACT:
                for i in range(count):
                    r[to, i] = r[a, i] - r[b, i]
            elif op == _MULTIPLY:
                for i in range(count):
                    r[to, i] = r[a, i] * r[b, i]
            elif op == _DIVIDE:
                for i in range(count):
                    r[to, i] = r[a, i] / r[b, i]
            elif op == _WHERE:
                for i in range(count):
                    r[to, i] = r[b, i] if r[a, i] != 0 else r[c, i]
            elif op == _BELOW:
                for i in range(count):
                    r[to, i] = 1.0 if r[a, i] < r[b, i] else 0.0
            elif op == _AT_MOST:
                for i in range(count):
                    r[to, i] = 1.0 if r[a, i] <= r[b, i] else 0.0
            elif op == _MIN:
                for i in range(count):
                    r[to, i] = np.minimum(r[a, i], r[b, i])
            elif op == _MAX:
                for i in range(count):
                    r[to, i] = np.maximum(r[a, i], r[b, i])
            elif op == _ABS:
                for i in range(count):
                    r[to, i] = abs(r[a, i])
            elif op == _SQRT:
                for i in range(count):
                    r[to, i] = np.sqrt(r[a, i])
            elif op == _LOOKUP:
                interpolate(pool, int(code[line, 5]), int(code[line, 6]), r[a], r[b], r[c], r[to, :count])
            else:
                last_a = last_b = value = np.nan
                for i in range(count):
                    if r[a, i] != last_a or (op < _FIRST_UNARY and r[b, i] != last_b):  # exp(-t) runs once
                        last_a, last_b = r[a, i], r[b, i]
                        value = scalar_function(int(op), last_a, last_b)
                    r[to, i] = value


@njit(cache=True, error_model="numpy")
def scalar_function(op: int, a: float, b: float) -> float:
    """The cases follow the order of _BINARY and UNARY."""
    k = op - _FIRST_BINARY
    # fmt: off
    if k == 0: return a**b
    if k == 1: return 1.0 * (a == b)
    if k == 2: return 1.0 * (a != b)
    if k == 3: return math.atan2(a, b)
    k = op - _FIRST_UNARY
    if k == 2: return np.sign(a)
    if k == 3: return np.floor(a)
    if k == 5: return math.exp(a)
    if k == 6: return math.log(a)
    if k == 7: return math.log10(a)
    if k == 8: return math.sin(a)
    if k == 9: return math.cos(a)
    if k == 10: return math.tan(a)
    if k == 11: return math.asin(a)
    if k == 12: return math.acos(a)
    if k == 13: return math.atan(a)
    if k == 14: return math.sinh(a)
    if k == 15: return math.cosh(a)
    if k == 16: return math.tanh(a)
    if k == 17: return math.asinh(a)
    if k == 18: return math.acosh(a)
    if k == 19: return math.atanh(a)
    if k == 20: return math.erf(a)
    if k == 21: return math.erfc(a)
    if k == 22: return math.gamma(a)
    # fmt: on
    return _digamma(a)


@njit(cache=True, error_model="numpy")
def _digamma(a: float) -> float:
    """Reflection, then the recurrence up to where the asymptotic series is good to 1e-13."""
    total = 0.0
    if a < 0.5:
        total = -math.pi / math.tan(math.pi * a)
        a = 1 - a
    while a < 12:
        total = total - 1 / a
        a = a + 1
    q = 1 / (a * a)
    return (
        total + math.log(a) - 0.5 / a - q * (1 / 12 - q * (1 / 120 - q * (1 / 252 - q * (1 / 240 - q / 132))))
    )
