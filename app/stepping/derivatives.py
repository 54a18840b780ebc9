"""The time derivative of one part of the unknowns, with its memory, on a BDF step.

With L[v] = K ∗ ∂v/∂t, the two forms are

    caputo:              M Σ_l L_l[v_l] + 𝐀 u = F,     v_0 = u,  v_{l+1} = BDF[v_l]
    riemann-liouville:   M BDF[u] + 𝐀 BDF[W] = F,      L[W] = u,  W(0) = 0

W is the running integral of what moves. It keeps that one's singularity out of the scheme, and conserves
the amount.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numba import njit

from fracrd.memory.kernel import Kernel, Value
from fracrd.memory.variable import Memory
from fracrd.stepping.bdf import BdfStep, Differences
from fracrd.stepping.system import StepEquation

MakeMemory = Callable[[Kernel, np.ndarray, slice], Memory]  # for a kernel, on columns of some differences
Multiply = Callable[[np.ndarray], np.ndarray]  # a linear map of each row
Change = tuple[int, Multiply | None, Value]  # what an event does: the part, any bleach, and the dose
Kernels = Sequence[Sequence[Kernel]]  # K_l, for each region in which the memory is smooth
_REMOVED_IN_A_STEP = 0.25  # beyond this, e^{Δφ} is no longer close to a polynomial


@dataclass(frozen=True, eq=False)
class Auxiliary:
    """A quantity that a derivative carries along, and whose error counts."""

    differences: Differences
    change: np.ndarray
    size: np.ndarray  # what its error is relative to
    factor: Value  # turns an error in u into an equally harmless one in this quantity
    relevance: Value = 1.0  # of its error
    fades: bool = False  # whether an early error is small beside the later values


class Derivative:
    """The ordinary derivative ∂u/∂t, with u / `storage` moving; and the base of the others."""

    amplifies = False  # whether a small error in the change is a large one in an auxiliary quantity

    def __init__(self, storage: Value = 1.0) -> None:
        self._storage = storage
        self._memories: dict[str, Memory] = {}
        self._carried: dict[str, Differences] = {}

    def attach(self, index: int, part: slice, unknowns: Differences, make: MakeMemory, span: float) -> None:
        """Take up a part of a stepper's unknowns, for a run of about the length `span`."""
        self.index, self._part = index, part

    def propose(self, step: BdfStep, until: float, equation: StepEquation) -> None:
        """Fill in this part of an equation that comes with rate = BDF[u], moving = u, a = slope and w = 1."""
        if np.ndim(self._storage) or self._storage != 1:
            equation.moving[self._part] /= self._storage
            equation.w[self.index] = 1 / self._storage

    def auxiliaries(self, change: np.ndarray) -> list[Auxiliary]:
        """Those of the proposed step, for this change of all the unknowns."""
        return []

    def amplified(self, error: np.ndarray) -> Iterator[np.ndarray]:
        """What an error in the change does to each auxiliary quantity, if it `amplifies`."""
        return iter(())

    def accept(self, step: BdfStep, change: np.ndarray) -> None:
        """Take the step. The unknowns' differences have taken it already."""

    def bleach(self, multiply: Multiply) -> None:
        """Multiply the past."""

    def longest(self, last: float) -> float:
        """The longest step that this rank's values allow, after one of the length `last`."""
        return math.inf

    @property
    def vectors(self) -> int:
        return sum(memory.vectors for memory in self._memories.values())

    def state(self) -> dict[str, np.ndarray]:
        state = {f"{name}/fields": carried.rows for name, carried in self._carried.items()}
        for name, memory in self._memories.items():
            state |= {f"{name}/{key}": value for key, value in memory.state().items()}
        return state

    def restore(self, state: Mapping[str, np.ndarray], prefix: str) -> None:
        for name, carried in self._carried.items():
            carried.rows[:] = state[f"{prefix}{name}/fields"]
        for name, memory in self._memories.items():
            memory.restore({key: state[f"{prefix}{name}/{key}"] for key in memory.state()})


def _convolution(memory: Memory, kernel: Kernel, step: BdfStep, rows: np.ndarray) -> tuple[np.ndarray, Value]:
    """L[v] if the change is zero, and ∂L/∂change."""
    past, factors = memory.contribution(kernel)
    if factors.ndim == 1:
        return past, _add_extrapolation(past, factors, step.predictor, rows)
    return past, _add_by_entry(past, factors, step.predictor, rows)


@njit(cache=True)
def _add_extrapolation(
    past: np.ndarray, factors: np.ndarray, predictor: np.ndarray, rows: np.ndarray
) -> float:
    """Add Σ_m factors_m ∇^m of the extrapolation, and return the sum of those factors."""
    for j in range(len(predictor)):
        weight = 0.0
        for m in range(len(predictor)):
            weight += factors[m] * predictor[m, j]
        for i in range(past.size):
            past[i] += weight * rows[j + 1, i]
    return factors[: len(predictor)].sum()


@njit(cache=True)
def _add_by_entry(
    past: np.ndarray, factors: np.ndarray, predictor: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """The same, with a column of factors for each entry."""
    total = np.zeros(past.size)
    for m in range(len(predictor)):
        total += factors[m]
        for j in range(m, len(predictor)):
            for i in range(past.size):
                past[i] += factors[m, i] * predictor[m, j] * rows[j + 1, i]
    return total


class Caputo(Derivative):
    def __init__(
        self,
        kernels: Kernels,
        initial_derivatives: Sequence[np.ndarray] = (),
        varying: Callable[[float], Kernels] | None = None,
        tempered: Sequence[Kernel] = (),
        supports: Sequence[np.ndarray] = (),
    ) -> None:
        """If the kernels are `varying` in time, `kernels` only says which modes to keep.

        A tempered term of an order above 1 acts on u less its initial Taylor polynomial. `tempered` has the
        kernels of such terms, which are also among `kernels`. `supports` marks the entries of each region.
        """
        super().__init__()
        self._kernels, self._varying, self._tempered = kernels, varying, tempered
        self._initial, self._levels = list(initial_derivatives), max(map(len, kernels))
        self._supports, self.amplifies = supports, self._levels > 1

    def attach(self, index: int, part: slice, unknowns: Differences, make: MakeMemory, span: float) -> None:
        super().attach(index, part, unknowns, make, span)
        size, self._span = part.stop - part.start, span
        initial = [*self._initial, *[np.zeros(size)] * self._levels][: self._levels - 1]
        self._carried = {f"derivative-{n}": Differences(value) for n, value in enumerate(initial, 1)}
        self._chain = [(unknowns, part), *((one, slice(0, size)) for one in self._carried.values())]
        for level, (differences, columns) in enumerate(self._chain):
            own = [kernels[level] for kernels in self._kernels if level < len(kernels)]
            self._memories[f"modes-{level}"] = make(sum(own, Kernel()), differences.rows, columns)
        self._modes, self._taylor = list(self._memories.values()), None
        if self._tempered and self._initial and self.amplifies:
            self._taylor = Caputo([self._tempered], initial), Differences(np.zeros(size))
            self._taylor[0].attach(0, slice(0, size), self._taylor[1], make, span)
            self._carried |= {f"taylor-{name}": one for name, one in self._taylor[0]._carried.items()}
            self._carried["taylor"] = self._taylor[1]
            self._memories |= {f"taylor-{name}": one for name, one in self._taylor[0]._memories.items()}

    def propose(self, step: BdfStep, until: float, equation: StepEquation) -> None:
        regions = self._regions(step, until, equation.t, equation.rate[self._part])
        if self.amplifies:
            if equation.shift is None:
                equation.shift = np.zeros(equation.guess.size)
            for values in (equation.shift, equation.guess, equation.moving):
                values[self._part] += self._shift
        if self._taylor:
            regions = [(rate - self._on_taylor(step, until), a) for rate, a in regions]
        if len(regions) > 1:
            equation.regions[self.index] = regions
        equation.rate[self._part], equation.a[self.index] = regions[0] if len(regions) == 1 else (0.0, 0.0)

    def _regions(
        self, step: BdfStep, until: float, t: float, bdf: np.ndarray
    ) -> list[tuple[np.ndarray, Value]]:
        # The change of v_l is offsets[l − 1] + slope^l × the change of u. The guess extrapolates the highest
        # derivative and integrates downwards, since differencing upwards would magnify rounding.
        self._step, self._offsets, self._guesses, bdfs = step, list[np.ndarray](), list[np.ndarray](), [bdf]
        for differences, _ in self._chain[1:]:
            increment, own = differences.extrapolate(step)
            self._guesses.append(differences.rows[0] + increment)
            bdfs.append(own)
        if self.amplifies:
            self._shift = np.zeros(bdf.size)
            for guess, own in zip(self._guesses[::-1], bdfs[-2::-1], strict=True):
                self._offsets.insert(0, self._shift)
                self._shift = (guess + self._shift - own) / step.slope
        for memory in self._modes:
            memory.prepare(step.length, until)
            if self._varying:
                memory.forget_kernels()
        regions, self._relevance = [], list[Value]([0.0] * (self._levels - 1))
        for region, kernels in enumerate(self._varying(t) if self._varying else self._kernels):
            rate, a = _convolution(self._modes[0], kernels[0], step, self._chain[0][0].rows[:, self._part])
            lower = []
            if self.amplifies:
                rate += a * self._shift
            for level in range(1, len(kernels)):
                rows = self._chain[level][0].rows
                more, factor = _convolution(self._modes[level], kernels[level], step, rows)
                rate += more + factor * self._offsets[level - 1]
                lower.append(a)
                a = a + factor * step.slope**level
            # A derivative's error counts as far as the terms that remember it do.
            for index, without in enumerate(lower):
                share = (1 - without / (a + (a == 0))) * (self._supports[region] if self._supports else 1)
                self._relevance[index] = np.maximum(self._relevance[index], share)
            regions.append((rate, a))
        return regions

    def _on_taylor(self, step: BdfStep, until: float) -> np.ndarray:
        assert self._taylor
        derivative, known = self._taylor
        # The polynomial's highest derivative is constant, so the guess is right.
        return derivative._regions(step, until, until, known.extrapolate(step)[1])[0][0]

    def _changes(self, change: np.ndarray) -> Iterator[np.ndarray]:
        for level, offset in enumerate(self._offsets, 1):
            yield offset + self._step.slope**level * change[self._part]

    def auxiliaries(self, change: np.ndarray) -> list[Auxiliary]:
        carried = zip(self._chain[1:], self._changes(change), self._guesses, self._relevance, strict=True)
        return [
            Auxiliary(differences, own, (guess + own) * relevance, self._span**-level, relevance)
            for level, ((differences, _), own, guess, relevance) in enumerate(carried, 1)
        ]

    def amplified(self, error: np.ndarray) -> Iterator[np.ndarray]:
        return (self._step.slope**level * error[self._part] for level in range(1, self._levels))

    def accept(self, step: BdfStep, change: np.ndarray) -> None:
        for (differences, _), own in zip(self._chain[1:], self._changes(change), strict=True):
            differences.accept(step, own)
        for memory in self._modes:
            memory.accept(step.order)
        if self._taylor:
            self._taylor[1].accept(step, self._taylor[0]._shift)
            self._taylor[0].accept(step, np.zeros(self._taylor[0]._shift.size))


class RiemannLiouville(Derivative):
    def __init__(self, kernel: Kernel) -> None:
        super().__init__()
        self._kernel = kernel

    def attach(self, index: int, part: slice, unknowns: Differences, make: MakeMemory, span: float) -> None:
        super().attach(index, part, unknowns, make, span)
        size = part.stop - part.start
        self._integral = self._carried["integral"] = Differences(np.zeros(size))
        self._memory = self._memories["modes"] = make(self._kernel, self._integral.rows, slice(0, size))

    def propose(self, step: BdfStep, until: float, equation: StepEquation) -> None:
        self._memory.prepare(step.length, until)
        self._known, self._factor = _convolution(self._memory, self._kernel, step, self._integral.rows)
        self._increment, self._bdf = self._integral.extrapolate(step)
        self._offset = (equation.guess[self._part] - self._known) / self._factor
        equation.moving[self._part] = self._bdf + step.slope * self._offset
        equation.w[self.index] = step.slope / self._factor

    def _change(self, change: np.ndarray) -> np.ndarray:
        return self._offset + change[self._part] / self._factor

    def auxiliaries(self, change: np.ndarray) -> list[Auxiliary]:
        own = self._change(change)
        return [
            Auxiliary(
                self._integral,
                own,
                self._integral.rows[0] + self._increment + own,
                1 / self._factor,
                fades=True,
            )
        ]

    def accept(self, step: BdfStep, change: np.ndarray) -> None:
        self._integral.accept(step, self._change(change))
        self._memory.accept(step.order)

    def bleach(self, multiply: Multiply) -> None:
        for rows in (self._integral.rows, self._memory.fields):
            rows[:] = multiply(rows)


class Removal(RiemannLiouville):
    """Particles, trapped or not, are removed at a rate r(u, t). With BDF[φ] = r:

        L[W] = e^{Δφ} u,      g = e^{−Δφ} BDF[W].

    After each step the past is divided by e^{Δφ}, so that nothing overflows.
    """

    def __init__(self, kernel: Kernel, rate: Callable[[np.ndarray, float], np.ndarray]) -> None:
        super().__init__(kernel)
        self._rate = rate

    def attach(self, index: int, part: slice, unknowns: Differences, make: MakeMemory, span: float) -> None:
        super().attach(index, part, unknowns, make, span)
        self._exposure = self._carried["exposure"] = Differences(np.zeros(part.stop - part.start))

    def propose(self, step: BdfStep, until: float, equation: StepEquation) -> None:
        super().propose(step, until, equation)
        self._step, self._equation, self._extrapolated = step, equation, self._exposure.extrapolate(step)
        past = self._bdf - equation.w[self.index] * self._known
        equation.extra_moving[self.index] = lambda values: np.expm1(-self._exposed(values)[1]) * past

    def _exposed(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The change of φ, and Δφ."""
        increment, bdf = self._extrapolated
        change = (self._rate(values, self._equation.t) - bdf) / self._step.slope
        return change, increment + change

    def _change(self, change: np.ndarray) -> np.ndarray:
        values = self._equation.guess + change
        return (
            super()._change(change) + np.expm1(self._exposed(values)[1]) * values[self._part] / self._factor
        )

    def auxiliaries(self, change: np.ndarray) -> list[Auxiliary]:
        """W's error counts against its last difference, which is about Δφ × u / ∂L/∂change."""
        own = self._change(change)
        return [
            Auxiliary(
                self._integral, own, self._increment + own, _REMOVED_IN_A_STEP / 2 / self._factor, fades=True
            )
        ]

    def accept(self, step: BdfStep, change: np.ndarray) -> None:
        super().accept(step, change)
        own, removed = self._exposed(self._equation.guess + change)
        self._exposure.accept(step, own)
        self.bleach(np.exp(-removed).__mul__)

    def longest(self, last: float) -> float:
        return _REMOVED_IN_A_STEP * last / self._exposure.rows[1].max(initial=1e-300)
