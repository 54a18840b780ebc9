"""A group's terms as the stepper's time derivative."""

from dataclasses import replace

import numpy as np

from fracrd.memory.kernel import Kernel, kernels
from fracrd.ode.problem import Problem
from fracrd.ode.terms import Group, highest_order
from fracrd.stepping.bdf import BdfStep
from fracrd.stepping.derivatives import Auxiliary, Caputo


def derivative_of(group: Group, problem: Problem, negligible: np.ndarray) -> Caputo:
    """`negligible` is atol / rtol, for all components."""
    if varying := group.varying:

        def at(t: float) -> list[list[Kernel]]:
            return [kernels([replace(group.terms[0], alpha=varying(problem.t0 + t))], True)]

        return Caputo(at(0), varying=at)
    if group.order.max() <= 1:
        return Caputo([kernels(group.terms, True)])
    return HighOrder(group, problem, negligible[group.components])


class HighOrder(Caputo):
    """Holds each derivative of y to y's own tolerance over the time scale that their peaks so far give.

    Over the whole span instead, the derivatives would stall the steps long after an oscillation has died.
    """

    def __init__(self, group: Group, problem: Problem, negligible: np.ndarray) -> None:
        tempered = [term for term in group.terms if term.tempering and np.max(highest_order(term)) > 1]
        initial = list(problem.derivatives[:, group.components])
        super().__init__(
            [kernels(group.terms, True)], initial, tempered=kernels(tempered, True) if tempered else ()
        )
        self._peaks, self._negligible = np.zeros((self._levels, negligible.size)), negligible + 1e-300
        self._rates = self._peaks[1:]

    def auxiliaries(self, change: np.ndarray) -> list[Auxiliary]:
        carried = zip(super().auxiliaries(change), self._rates, strict=True)
        return [replace(one, factor=one.factor + rate) for one, rate in carried]

    def accept(self, step: BdfStep, change: np.ndarray) -> None:
        super().accept(step, change)
        for peak, (differences, columns) in zip(self._peaks, self._chain, strict=True):
            np.maximum(peak, abs(differences.rows[0, columns]), out=peak)
        self._rates = 0.1 * self._peaks[1:] / (self._peaks[0] + self._negligible)
