"""Trees as a list of instructions for interval arithmetic.

An interval is too wide where a variable stands twice, as in u − v or t − x/c along a step. So linear terms
are collected first, and their range is exact. Parts that do not vary are evaluated beforehand, and are
inputs.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fracrd.expressions.program import OPCODES
from fracrd.expressions.samples import start_in_pool
from fracrd.expressions.tree import Node, walk

# Other operations have the interpreter's opcodes. A comparison or an equality tests one operand against 0.
INPUT, TIME, SUM, PRODUCT, QUOTIENT, WHERE, LOOKUP, POSITIVE, NOT_NEGATIVE, MIN, MAX, POWER, ZERO, ANGLE = (
    map(
        OPCODES.index,
        ("field", "time", "+", "*", "/", "where", "lookup", "<", "<=", "min", "max", "^", "==", "atan2"),
    )
)
OP, BEGIN, END, LINEAR = range(4)  # the columns of `Tape.code`
_ONE = -1  # the key of a combination's constant
_HIGHEST_POWER = 4  # a step of order 5 follows polynomials up to this degree, so they hide nothing
Combination = Mapping[int, float]  # a coefficient for each instruction


class Tape(NamedTuple):
    """Instruction i takes `operands[BEGIN:END]`, which a sum multiplies by its `coefficients`.

    `constants[i]` is a sum's constant, an input's row, or where a table begins in the `pool`. The first
    `uniform` instructions use no input, so they are the same at every point. `roots` has one for each tree.
    """

    code: np.ndarray
    operands: np.ndarray
    coefficients: np.ndarray
    constants: np.ndarray
    pool: np.ndarray
    roots: np.ndarray
    uniform: int


class _Instruction(NamedTuple):
    op: int
    operands: tuple[int, ...]
    coefficients: tuple[float, ...]
    constant: float


class Compiler:
    """`inputs` are the trees whose values the `tape` takes: species, and parts that do not vary."""

    def __init__(self, trees: Sequence[Node], varying: Collection[str], along_step: bool) -> None:
        """Along a step, what is `varying` follows one path, and polynomial terms are left out.

        Otherwise each of those symbols lies anywhere in a range of its own.
        """
        self._slots: dict[_Instruction, int] = {}
        self._degrees: list[float] = []  # in what varies; infinite for a gate
        self._inputs: dict[object, tuple[int, Node]] = {}
        self._tables: list[np.ndarray] = []
        forms: dict[Node, Combination] = {}
        for node in walk(trees):
            if node.name in varying and not along_step:
                forms[node] = {self._input(node, math.inf): 1.0}
            elif node.name in varying:
                forms[node] = {self._emit(TIME, degree=1) if node.name == "t" else self._input(node, 1): 1.0}
            elif any(arg in forms for arg in node.args):
                args = [forms.get(arg) or self._fixed(arg) for arg in node.args if not arg.samples]
                forms[node] = self._compile(node, args)
        roots = [forms.get(tree) or self._fixed(tree) for tree in trees]
        if along_step:
            roots = [
                {k: c for k, c in root.items() if k != _ONE and self._degrees[k] == math.inf}
                for root in roots
            ]
        self.gated = [bool(root) for root in roots]
        self._finish([self._slot(root) for root in roots])

    def _fixed(self, node: Node) -> Combination:
        return {_ONE: node.value} if node.op == "number" else {self._input(node, 0): 1.0}

    def _input(self, node: Node, degree: float) -> int:
        row, _ = self._inputs.setdefault(node.name or node, (len(self._inputs), node))
        return self._emit(INPUT, constant=row, degree=degree)

    def _compile(self, node: Node, args: list[Combination]) -> Combination:
        op = node.op
        a = args[0]
        b = args[-1]
        if op in ("+", "-"):
            return _add(a, b, 1.0 if op == "+" else -1.0)
        if op == "neg":
            return _add({}, a, -1.0)
        if op == "*" and {_ONE} in (a.keys(), b.keys()):
            return _add({}, b, a[_ONE]) if a.keys() == {_ONE} else _add({}, a, b[_ONE])
        if op == "/" and b.keys() == {_ONE} and b[_ONE]:
            return _add({}, a, 1 / b[_ONE])
        if op in ("<", "<=", ">", ">="):
            margin = _add(a, b, -1.0) if op[0] == ">" else _add(b, a, -1.0)
            return self._call(NOT_NEGATIVE if "=" in op else POSITIVE, margin)
        if op in ("==", "!="):
            equal = self._call(ZERO, _add(a, b, -1.0))
            return equal if op == "==" else _add({_ONE: 1.0}, equal, -1.0)
        if op == "sqrt":
            return self._call(POWER, a, {_ONE: 0.5})
        if op == "log10":
            return _add({}, self._named("log", a), 1 / math.log(10))
        if op == "tan":
            return self._call(QUOTIENT, self._named("sin", a), self._named("cos", a))
        if op == "^" and self._degree(b):
            return self._named("exp", self._product(b, self._named("log", a)))
        if op == "^" and b.keys() == {_ONE} and b[_ONE] in range(_HIGHEST_POWER + 1):
            return self._call(POWER, a, b, degree=max(b[_ONE], 2) * self._degree(a))
        if op == "*":
            return self._product(a, b)
        if op == "/" and not self._degree(b):
            return self._call(QUOTIENT, a, b, degree=self._degree(a))
        if op == "lookup":
            samples = node.args[0].samples
            assert samples
            return self._call(LOOKUP, *args, constant=start_in_pool(self._tables, samples))
        return self._named(op, *args)

    def _product(self, a: Combination, b: Combination) -> Combination:
        """Constant factors are drawn out, so that 2*f*u − f*u is one term."""
        factor = 1.0
        factors = []
        for form in (a, b):
            if len(form) == 1 and _ONE not in form:
                ((slot, coefficient),) = form.items()
                factor = factor * coefficient
                form = {slot: 1.0}
            factors.append(form)
        return _add({}, self._call(PRODUCT, *factors, degree=self._degree(a) + self._degree(b)), factor)

    def _named(self, name: str, *args: Combination) -> Combination:
        return self._call(OPCODES.index(name), *args)

    def _call(
        self, op: int, *args: Combination, constant: float = 0.0, degree: float = math.inf
    ) -> Combination:
        return {self._emit(op, tuple(map(self._slot, args)), constant=constant, degree=degree): 1.0}

    def _degree(self, form: Combination) -> float:
        return max((self._degrees[slot] for slot in form if slot != _ONE), default=0)

    def _slot(self, form: Combination) -> int:
        """The instruction that gives a combination's value."""
        terms = {slot: coefficient for slot, coefficient in form.items() if slot != _ONE and coefficient}
        constant = form.get(_ONE, 0.0)
        linear = {slot: coefficient for slot, coefficient in terms.items() if self._degrees[slot] <= 1}
        if 1 < len(linear) < len(terms):
            terms = {slot: terms[slot] for slot in terms if slot not in linear} | {self._slot(linear): 1.0}
        if list(terms.values()) == [1.0] and not constant:
            return next(iter(terms))
        return self._emit(SUM, tuple(terms), tuple(terms.values()), constant, self._degree(terms))

    def _emit(
        self,
        op: int,
        operands: tuple[int, ...] = (),
        coefficients: tuple[float, ...] = (),
        constant: float = 0.0,
        degree: float = math.inf,
    ) -> int:
        instruction = _Instruction(op, operands, coefficients or (1.0,) * len(operands), constant)
        if instruction not in self._slots:
            self._slots[instruction] = len(self._slots)
            self._degrees.append(degree)
        return self._slots[instruction]

    def _finish(self, roots: list[int]) -> None:
        """Keep what the roots need, with the instructions that use no input first."""
        instructions = list(self._slots)
        needed = set(roots)
        local: set[int] = set()
        for slot in reversed(range(len(instructions))):
            if slot in needed:
                needed.update(instructions[slot].operands)
        for slot, instruction in enumerate(instructions):
            if instruction.op == INPUT or local.intersection(instruction.operands):
                local.add(slot)
        order = sorted(needed, key=lambda slot: (slot in local, slot))
        place = {slot: index for index, slot in enumerate(order)}
        nodes = [node for _, node in self._inputs.values()]
        self.inputs: list[Node] = []
        code = []
        constants = []
        operands: list[int] = []
        coefficients: list[float] = []
        for slot in order:
            op, own, factors, constant = instructions[slot]
            if op == INPUT:
                self.inputs.append(nodes[int(constant)])
                constant = len(self.inputs) - 1
            code.append((op, len(operands), len(operands) + len(own), self._degrees[slot] <= 1))
            constants.append(constant)
            operands += [place[operand] for operand in own]
            coefficients += factors
        self.tape = Tape(
            np.array(code, np.int64),
            np.array(operands, np.int64),
            np.array(coefficients, float),
            np.array(constants, float),
            np.concatenate([[], *self._tables]),
            np.array([place[root] for root in roots], np.int64),
            len(needed - local),
        )


def _add(a: Combination, b: Combination, factor: float) -> Combination:
    """a + factor × b."""
    return {**a, **{slot: a.get(slot, 0.0) + factor * coefficient for slot, coefficient in b.items()}}
