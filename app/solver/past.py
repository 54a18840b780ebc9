"""What a step knows beforehand: the last two levels, the initial data, and each species' memory.

Both forms and both schemes give, for each species, an equation of one shape:

    (c M + w K)(u + s) = M (b + c s) + loads

                         c               w             s           b
    riemann-liouville    3/(2τ) + κ      τ^−β ω_0      h / ω_0     (4u¹ − u²)/(2τ) + κ (2u¹ − u²)
    caputo               τ^−α ω_0 + κ    1             0           τ^−α (ω_0 u⁰ − h) + κ (2u¹ − u²)

u¹ and u² are one and two steps back, u⁰ is the initial data, and h is the history sum. The corrected
start adds u⁰/2 to s at step 1. Solving for u + s spares the product with K.
"""

from collections.abc import Mapping

import numpy as np
from numba import njit

from fracrd.case.schema import Case
from fracrd.case.tables.species import SpeciesTable as Species
from fracrd.errors import InputError
from fracrd.fem.space import Fields, Space
from fracrd.memory.fast_weights import FastWeights
from fracrd.memory.fitting import fit_kernel, paper_kernel
from fracrd.memory.history import DirectHistory, History
from fracrd.memory.vectors import VecHistory
from fracrd.parallel import on_root

# With its types spelled out, numba loads a loop at import, and not in the first step.
ROWS = "float64[:, ::1]"


class Past:
    def __init__(self, case: Case, space: Space, initial: np.ndarray) -> None:
        self.case, self.space, self.initial = case, space, initial
        self.now, self.before, self.next = (Fields(space, len(initial)) for _ in range(3))
        self.now.values[:] = self.before.values[:] = initial
        self.sums, self._entry = np.zeros_like(initial), np.empty(space.owned)
        self._caputo = case.caputo
        species = list(case.species.values())
        orders = np.array([case.memory_order(one) for one in species])
        self.histories = {row: self._history(one) for row, one in enumerate(species) if orders[row]}
        self._leading = np.array(
            [self.histories[i].leading if orders[i] else 1.0 for i in range(len(orders))]
        )
        scaled, ones = self._leading * case.time.step**-orders, np.ones(len(orders))
        self.inertia = scaled if case.caputo else 1.5 / case.time.step * ones  # c without κ
        self.stiffness = ones if case.caputo else scaled  # w

    def coefficients(self, kappa: np.ndarray, first: bool) -> np.ndarray:
        """For each species, the factors of u¹, u², h and u⁰ in b + c s; then those of h and u⁰ in s."""
        table = np.zeros((6, len(kappa)))
        table[5] = 0.5 * first
        if self._caputo:
            table[2:4] = -self.inertia / self._leading, self.inertia
        else:
            table[0:2] = 4 / 3 * self.inertia, -1 / 3 * self.inertia
            table[4] = [1 / self._leading[row] if row in self.histories else 0 for row in range(len(kappa))]
        table[0:2] += 2 * kappa, -kappa
        table[2:4] += (self.inertia + kappa) * table[4:6]
        return np.ascontiguousarray(table.T)

    def known(self, table: np.ndarray, rates: np.ndarray, older_rates: np.ndarray, out: np.ndarray) -> None:
        """b + c s + 2 rates − older_rates."""
        _combine(table, self.now.values, self.before.values, self.sums, self.initial, rates, older_rates, out)

    def shift(self, table: np.ndarray, row: int, nodes: np.ndarray | slice = slice(None)) -> np.ndarray:
        return table[row, 4] * self.sums[row, nodes] + table[row, 5] * self.initial[row, nodes]

    def unshift(self, table: np.ndarray) -> int:
        """Turn u + s in `next` into u. Returns the first species that is not finite here, or −1."""
        return _subtract_shift(table, self.sums, self.initial, self.next.values)

    def accept(self, first: bool) -> None:
        """Make `next` the present, and commit it to memory. `first` is step 1 of the corrected start."""
        self.now, self.before, self.next = self.next, self.now, self.before
        self.remember(-1.0 if self._caputo else 0.5 * first)

    def remember(self, initial_share: float = 0.0) -> None:
        for row, history in self.histories.items():
            entry = self.now.values[row]
            if initial_share:
                entry = np.add(entry, initial_share * self.initial[row], out=self._entry)
            history.advance(entry, self.sums[row])

    def state(self) -> dict[str, np.ndarray]:
        """Keys that end in "fields" have a column for each node. The others are the same on all ranks."""
        levels = {
            "now": self.now.values,
            "before": self.before.values,
            "initial": self.initial,
            "sums": self.sums,
        }
        state = {f"{name}/fields": values for name, values in levels.items()}
        for row, history in self.histories.items():
            state |= {f"history/{row}/{key}": value for key, value in history.state().items()}
        return state

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        self.now.values[:], self.before.values[:] = state["now/fields"], state["before/fields"]
        self.sums[:] = state["sums/fields"]
        for row, history in self.histories.items():
            history.restore({key: state[f"history/{row}/{key}"] for key in history.state()})

    def _history(self, species: Species) -> History:
        if self.case.memory.method == "direct":
            order, step = self.case.memory_order(species), self.case.time.step
            return DirectHistory(order, self.space.owned, step=step, tempering=species.tempering)
        return VecHistory(self.kernel(species), self.now.vecs[0])

    def kernel(self, species: Species) -> FastWeights:
        """Fitted on one rank, since nodes of different kinds could keep different modes."""
        return on_root(self.space.comm, lambda: build_kernel(self.case, species))


def build_kernel(case: Case, species: Species) -> FastWeights:
    memory, order, steps = case.memory, case.memory_order(species), case.horizon_steps
    step, tempering = case.time.step, species.tempering
    try:
        if memory.modes or memory.window:
            modes, window = memory.modes or 256, memory.window or 50
            return paper_kernel(order, steps, step=step, tempering=tempering, modes=modes, window=window)
        return fit_kernel(order, steps, step=step, tempering=tempering, tolerance=memory.tolerance)
    except ValueError as error:
        raise InputError(
            f"memory.{'modes' if memory.modes or memory.window else 'tolerance'}: {error}"
        ) from None


@njit(cache=True)
def _add(factor: float, term: np.ndarray, out: np.ndarray) -> None:
    if factor != 0:
        for k in range(len(out)):
            out[k] += factor * term[k]


@njit(f"void({', '.join([ROWS] * 8)})", cache=True)
def _combine(
    table: np.ndarray,
    now: np.ndarray,
    before: np.ndarray,
    sums: np.ndarray,
    initial: np.ndarray,
    rates: np.ndarray,
    older: np.ndarray,
    out: np.ndarray,
) -> None:
    for i in range(len(out)):
        a, b, c, d = table[i, 0], table[i, 1], table[i, 2], table[i, 3]
        for k in range(out.shape[1]):
            out[i, k] = a * now[i, k] + b * before[i, k] + 2 * rates[i, k] - older[i, k]
        _add(c, sums[i], out[i])
        _add(d, initial[i], out[i])


@njit(f"int64({ROWS}, {ROWS}, {ROWS}, {ROWS})", cache=True)
def _subtract_shift(table: np.ndarray, sums: np.ndarray, initial: np.ndarray, out: np.ndarray) -> int:
    broken = -1
    for i in range(len(out)):
        _add(-table[i, 4], sums[i], out[i])
        _add(-table[i, 5], initial[i], out[i])
        finite = True
        for k in range(out.shape[1]):
            finite &= abs(out[i, k]) < np.inf
        if not finite and broken < 0:
            broken = i
    return broken
