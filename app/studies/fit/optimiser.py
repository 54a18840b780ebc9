"""Least squares within bounds, by SciPy's trust-region method, on runs that may fail or be rough."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares, lsq_linear

from fracrd.studies.fit.coordinates import Coordinates
from fracrd.studies.fit.experiments import Experiments, Prediction
from fracrd.studies.fit.measurements import Sites
from fracrd.studies.fit.uncertainty import Uncertainty

# In the optimiser's coordinates, where 1 is a factor of about e:
DIFFERENCE = 1e-3  # of a derivative; far above the solvers' noise, and it biases an error by only 0.05%
_ROUGH = 1e-2  # the same far from the minimum, against the run that chose the steps, which saves a run
_NEAR = 0.03  # within this distance one run's steps serve another, so that the last iterations are smooth
_SETTLED = 1e-5  # a step this short ends a fit to data without noise
_RUNAWAY = 3  # a move or a standard error beyond this is a factor of 20
# The distance still to go, in standard errors:
_ARRIVED = 0.02  # at which the search ends
_CLOSE = 0.3  # within which a search that can gain no more has converged
_MOST_TRIALS = 100


@dataclass(frozen=True)
class Point:
    """`chosen_at` is the z whose run chose the prediction's steps."""

    z: np.ndarray
    prediction: Prediction
    residuals: np.ndarray
    chosen_at: np.ndarray

    @property
    def cost(self) -> float:
        return float(self.residuals @ self.residuals)


class _ArrivedError(Exception):
    pass


class Search:
    """`best` and `jacobian` hold what is known so far, also after an interruption."""

    def __init__(self, experiments: Experiments, coordinates: Coordinates) -> None:
        self.experiments, self.coordinates = experiments, coordinates
        self.failures: list[str] = []
        self.jacobian: np.ndarray | None = None  # of the residuals, by z
        self.converged = self._rough = False
        (first,) = experiments.predict([coordinates.named(coordinates.start)])
        if first.failure:
            raise type(first.failure)(f"{first.failure} (with the parameters' starting values)")
        self.best = self._last = self._point(coordinates.start, first, coordinates.start)
        self._size = np.sqrt(self.best.cost) or 1.0  # SciPy's safeguards expect residuals near 1

    def run(self, show: Callable[[Point], None]) -> None:
        """Descend from the start, and once more if parameters ran off to where they have no effect.

        Such a plateau is a simpler model, as when an exchange has become instant. The minimum then often
        lies the other way, so those parameters start again on the far side of their first values.
        """
        self._descend(show)
        assert self.jacobian is not None
        z, start, (low, high) = self.best.z, self.coordinates.start, self.coordinates.bounds
        far = (np.minimum(z - low, high - z) < _NEAR) | (abs(z - start) > _RUNAWAY)
        lost = far & (Uncertainty(self.jacobian, self.best.residuals).errors > _RUNAWAY)
        if not lost.any():
            return
        z = np.where(lost, np.clip(start - np.sign(z - start), (start + low) / 2, (start + high) / 2), z)
        (prediction,) = self.experiments.predict([self.coordinates.named(z)])
        if prediction.failure:
            return
        first = self.best, self.jacobian, self.converged
        try:
            self.best = self._last = self._point(z, prediction, z)
            self.converged = False
            self._descend(show)
        finally:
            if first[0].cost <= self.best.cost:
                self.best, self.jacobian, self.converged = first

    def _descend(self, show: Callable[[Point], None]) -> None:
        def jacobian(_: np.ndarray) -> np.ndarray:
            """SciPy asks for it at each point that it accepts, which is the last that it tried."""
            self.best = self._last
            show(self.best)
            chose = any(steps is not None for steps in self.best.prediction.steps)
            self._differentiate(rough=chose and np.array_equal(self.best.z, self.best.chosen_at))
            if self._rough and self._within(_CLOSE):
                self._differentiate(rough=False)
            assert self.jacobian is not None
            if self._within(_ARRIVED):
                raise _ArrivedError
            return self.jacobian / self._size

        try:
            least_squares(
                self._residuals,
                self.best.z,
                jacobian,
                self.coordinates.bounds,
                xtol=_SETTLED / 10,
                ftol=1e-7,
                gtol=None,
                max_nfev=_MOST_TRIALS,
            )
            if self._rough:
                self._differentiate(rough=False)
            self.converged = self._within(_CLOSE)
        except _ArrivedError:
            self.converged = True

    def remaining_step(self) -> np.ndarray:
        """Gauss and Newton's, within the bounds and within the reach of a linear model."""
        assert self.jacobian is not None
        low, high = (np.clip(bound - self.best.z, -1, 1) for bound in self.coordinates.bounds)
        size = np.sqrt(self.best.cost) or 1.0
        return lsq_linear(self.jacobian / size, -self.best.residuals / size, (low, high), "bvls").x

    def neighbours(
        self, sites: Sequence[Sites] | None = None, rough: bool = False
    ) -> tuple[Prediction, list[tuple[float, Prediction]]]:
        """The prediction at the best point, and for each parameter a small shift and the prediction there.

        All take the same steps. A shift that fails is tried the other way.
        """
        z, steps, (low, high) = self.best.z, self.best.prediction.steps, self.coordinates.bounds
        size = _ROUGH if rough else DIFFERENCE
        shifts = np.where(z + size < high, size, -size)
        points = [self.coordinates.named(point) for point in (z, *(z + np.diag(shifts)))]
        centre, *shifted = [self.best.prediction] * rough + self.experiments.predict(
            points[rough:], steps, sites
        )
        for k, prediction in enumerate(shifted):
            if prediction.failure and not centre.failure and low[k] < z[k] - shifts[k] < high[k]:
                self.failures.append(str(prediction.failure))
                shifts[k] *= -1
                point = self.coordinates.named(z + np.diag(shifts)[k])
                (shifted[k],) = self.experiments.predict([point], steps, sites)
        return centre, list(zip(shifts.tolist(), shifted, strict=True))

    def _within(self, errors: float) -> bool:
        assert self.jacobian is not None
        step, (count, free) = self.remaining_step(), self.jacobian.shape
        gain = self.best.cost - np.sum((self.best.residuals + self.jacobian @ step) ** 2)
        return bool(
            gain <= errors**2 * self.best.cost / (count - free)
            or abs(step).max() < _SETTLED * errors / _ARRIVED
        )

    def _residuals(self, z: np.ndarray) -> np.ndarray:
        """NaN for a run that fails, which makes SciPy try a shorter step."""
        if not np.array_equal(z, self._last.z):
            near, named = abs(z - self.best.chosen_at).max() < _NEAR, [self.coordinates.named(z)]
            (prediction,) = self.experiments.predict(named, self.best.prediction.steps if near else None)
            if prediction.failure and near:  # perhaps only those steps fail; equal steps are not run twice
                near, (prediction,) = False, self.experiments.predict(named)
            if prediction.failure:
                self.failures.append(str(prediction.failure))
                return np.full(len(self.best.residuals), np.nan)
            self._last = self._point(z.copy(), prediction, self.best.chosen_at if near else z.copy())
        return self._last.residuals / self._size

    def _differentiate(self, rough: bool) -> None:
        centre, shifted = self.neighbours(rough=rough)
        base = self.best.residuals if centre.failure else self.experiments.residuals(centre)
        jacobian = np.zeros((len(base), len(shifted)))
        for k, (shift, prediction) in enumerate(shifted):
            if prediction.failure:
                self.failures.append(str(prediction.failure))
            else:
                jacobian[:, k] = (self.experiments.residuals(prediction) - base) / shift
        self.jacobian, self._rough = jacobian, rough

    def _point(self, z: np.ndarray, prediction: Prediction, chosen_at: np.ndarray) -> Point:
        return Point(z, prediction, self.experiments.residuals(prediction), chosen_at)
