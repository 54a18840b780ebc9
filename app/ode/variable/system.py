"""An ODE as a `System`: rate + a·change = fun(t, guess + change)."""

import math
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numba import njit

from fracrd.memory.kernel import Value
from fracrd.ode.exact_newton import BASELINE, KNOWN, ExactNewton, StepError, V
from fracrd.ode.jacobian import OdeJacobian
from fracrd.ode.linear import Factors, factorize
from fracrd.ode.problem import InitialValueProblem
from fracrd.ode.stall import root_is_near, row_of
from fracrd.ode.terms import TermGroup
from fracrd.stepping.system import StepEquation

from .norm import ToleranceNorm

SMALL = 40  # up to so many unknowns, a factorization costs no more than an iteration
# The factor by which a may change before it is factorised again, and what that costs in iterations.
_SMALL_SLACK = 1.01
_SMALL_COST = 2
_LARGE_SLACK = 1.5
_LARGE_COST = 10
_STEPS_PER_COST = 10  # a Jacobian is renewed once that adds only a tenth of an iteration to each step
_NONE = np.empty(0)

Reorder = Callable[[np.ndarray], np.ndarray]


class GroupLayout:
    """The stepper wants each group's components side by side. All else keeps the user's order."""

    def __init__(self, groups: Sequence[TermGroup]) -> None:
        ends = accumulate((group.components.size for group in groups), initial=0)
        self.parts = [slice(first, last) for first, last in pairwise(ends)]
        self._order = np.concatenate([group.components for group in groups])
        self._place = np.argsort(self._order)
        self.grouped: Reorder = self._grouped
        self.original: Reorder = self._original
        if (self._order[1:] > self._order[:-1]).all():  # the usual case, and each step asks a dozen times
            self.grouped = self.original = np.asanyarray

    def index(self, entry: int) -> int:
        """The user's index of one of the stepper's."""
        return int(self._order[entry])

    def grouped_matrix(self, matrix: Any) -> Any:
        return matrix if self.grouped is np.asanyarray else matrix[self._order][:, self._order]

    def _grouped(self, values: np.ndarray) -> np.ndarray:
        return values[self._order]

    def _original(self, values: np.ndarray) -> np.ndarray:
        return values.take(self._place, axis=-1)


class OdeSystem:
    """`y` and `rates` are those of the last call of fun, in the user's order; `t` is the user's time."""

    exact = False
    lagged = ()

    def __init__(self, problem: InitialValueProblem, layout: GroupLayout, norm: ToleranceNorm) -> None:
        self._problem = problem
        self._layout = layout
        self._norm = norm
        self.parts = layout.parts
        self._jacobian = OdeJacobian(problem)
        self.matrix: Any = None  # the last Jacobian, in the user's order
        self._magnitudes: Any = None  # of its entries, once they are needed
        self._factors: Factors | None = None
        self.a, self._factored, self._zero = np.zeros((3, problem.y0.size))
        self._last = np.empty(problem.y0.size)  # the last residual
        self._explicit = np.empty(problem.y0.size)  # the same over a
        self._age = 0
        small = problem.y0.size <= SMALL
        self._slack = _SMALL_SLACK if small else _LARGE_SLACK
        self.factorisation_cost = self._jacobian.calls + (_SMALL_COST if small else _LARGE_COST)
        self._toward: Value = 1.0  # the side of y on which differences are taken
        self.timeless = True  # until fun is seen to read t
        self.probed_from = math.inf  # the first step looks, and each that ends so long after the last look
        self._probed = -math.inf
        self.past_fold = False  # whether the next step's root may be far from the last
        self.window = (problem.t0, problem.end)  # the times at which fun may be called

    def begin(self, equation: StepEquation) -> np.ndarray:
        self.equation = equation
        self._age += 1
        self._toward = 1.0
        t = self._problem.t0 + equation.t
        first, last = self.window
        self.t = first if t < first else last if t > last else t
        for index, part in enumerate(self.parts):
            self.a[part] = equation.a[index]
        return self._far_root() if self.past_fold else self._zero

    def _far_root(self) -> np.ndarray:
        """The change to where fun drives y from its last value, or none if it comes to rest nowhere."""
        equation = self.equation
        original = self._layout.original
        increment = equation.guess - equation.last
        self.past_fold = False
        newton = ExactNewton(self._problem, self._jacobian, 1 / original(self.a))
        newton.work[BASELINE] = original(equation.last)
        newton.work[KNOWN] = original(increment - equation.rate / self.a)
        try:
            newton.solve(self.t, self._zero)
        except StepError:
            return self._zero
        return self._layout.grouped(newton.work[V]) - increment

    def residual(self, change: np.ndarray) -> np.ndarray:
        """The right side less the left, which spares `correction` a change of sign. The array is reused."""
        equation = self.equation
        layout = self._layout
        self.y = layout.original(equation.guess if change is self._zero else equation.guess + change)
        rates = None
        if self.timeless and abs(self.t - self._probed) > self.probed_from:
            self._probed = self.t
            rates = self._problem.timeless_rates(self.t, self.y)
            self.timeless = rates is not None
        self.rates = self._problem.rates_or_nan(self.t, self.y) if rates is None else rates
        _residual(equation.rate, self.a, change, layout.grouped(self.rates), self._last, self._explicit)
        return self._last

    def hidden_error(self, change: np.ndarray, correction: np.ndarray) -> np.ndarray | None:
        """A large residual with a small correction needs a steep fun, which a call or two then confirm."""
        size, worst = self._norm.worst(self._explicit)
        if size < 1 or self._factors is None:
            return None
        layout = self._layout
        index = self._layout.index(worst)
        point = self._problem, self.t, self.y, layout.original(self._norm.allowed)
        row = row_of(self.matrix, index)
        if root_is_near(*point, index, row, self.rates[index], self.a[worst], self._last[worst]):
            return None
        self._toward = layout.original(np.where(self._last < 0, -1.0, 1.0))
        return self._explicit.copy()

    def discard_jacobian(self) -> None:
        self._factors = None

    def correction(self, residual: np.ndarray) -> np.ndarray:
        if self._factors is None:
            return np.full(residual.size, np.nan)
        return self._layout.grouped(self._factors.solve(self._layout.original(residual)))

    def mismatch(self) -> float:
        return math.inf if self._outdated() or _differ(self.a, self._factored, self._slack) else 1.0

    def factorise(self, change: np.ndarray, full: bool) -> bool:
        """The Jacobian is kept if the step has changed. Otherwise it must be what slows the iteration."""
        full = full or self._outdated() or not _differ(self.a, self._factored, self._slack)
        if full:
            self.matrix = self.jacobian(change)
            self._magnitudes = None
            self._age = 0
        self._problem.counts.nlu += 1
        self._factors = factorize(self._layout.original(self.a), self.matrix)
        self._factored = self.a.copy()
        return full

    def jacobian(self, change: Value) -> Any:
        """A new one, in the user's order."""
        original = self._layout.original
        y = original(self.equation.guess + change)
        return self._jacobian(self.t, y, original(self._norm.allowed), original(self.a), self._toward)

    def grouped(self, matrix: Any) -> Any:
        return self._layout.grouped_matrix(matrix)

    def induced(self, sizes: np.ndarray) -> np.ndarray:
        """About what changes of these sizes in the other components do to each one, within the step."""
        if self.matrix is None:
            return self._zero
        if self._magnitudes is None:
            self._magnitudes = abs(self.grouped(self.matrix))
        own = self._magnitudes.diagonal()
        return (self._magnitudes @ sizes - own * sizes) / (self.a + own)

    def _outdated(self) -> bool:
        """Whether a new Jacobian would cost little beside the steps since the last."""
        return self._factors is None or self._age > _STEPS_PER_COST * self.factorisation_cost

    def factorise_frozen(self, change: np.ndarray) -> bool:
        return False

    def admissible(self, change: np.ndarray) -> bool:
        return True

    def stable(self, change: np.ndarray) -> bool:
        return self._factors is not None and self._factors.positive()

    def balance_rates(self, change: np.ndarray) -> np.ndarray:
        return _NONE

    def total(self, local: np.ndarray) -> np.ndarray:
        return local

    def locate(self, values: np.ndarray) -> str:
        self.located = int(self._layout.original(values).argmax())
        return f"y[{self.located // self._problem.parts}]"


@njit(cache=True, error_model="numpy")
def _residual(
    rate: np.ndarray,
    a: np.ndarray,
    change: np.ndarray,
    rates: np.ndarray,
    out: np.ndarray,
    explicit: np.ndarray,
) -> None:
    for i in range(out.size):
        out[i] = rates[i] - (rate[i] + a[i] * change[i])
        explicit[i] = out[i] / a[i]


@njit(cache=True, error_model="numpy")
def _differ(new: np.ndarray, old: np.ndarray, factor: float) -> bool:
    alike = True
    for i in range(new.size):
        alike &= 1 / factor < new[i] / old[i] < factor
    return not alike
