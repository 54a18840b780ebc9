"""The Caputo form. With L[v] = K ∗ ∂v/∂t,

M Σ_l L_l[v_l] + 𝐀 u = F,     v_0 = u,  v_{l+1} = BDF[v_l].
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from fracrd.memory.kernel import Kernel, Value
from fracrd.stepping.bdf import BdfStep, Differences
from fracrd.stepping.derivatives import Auxiliary, Derivative, MakeMemory, convolution
from fracrd.stepping.system import StepEquation

Kernels = Sequence[Sequence[Kernel]]  # K_l, for each region in which the memory is smooth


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
            rate, a = convolution(self._modes[0], kernels[0], step, self._chain[0][0].rows[:, self._part])
            lower = []
            if self.amplifies:
                rate += a * self._shift
            for level in range(1, len(kernels)):
                rows = self._chain[level][0].rows
                more, factor = convolution(self._modes[level], kernels[level], step, rows)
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
