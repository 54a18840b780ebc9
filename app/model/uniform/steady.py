"""Uniform steady states, by Newton's method from many starts.

They solve f(u) = 0, or f(u) = σ^α (u − u(0)) in the Caputo form, whose tempering ties a species to its
initial value. Totals that the reactions conserve keep their initial values too.
"""

import numpy as np

from fracrd.errors import InputError
from fracrd.model.model import Model
from fracrd.model.uniform.kinetics import Kinetics, conservation_laws, lasting_totals, long_time_limit

_ITERATIONS = 120  # a triple root gains only a factor 2/3 from each
_HALVINGS = 12  # of a Newton step, before its start is given up
_CLOSE = 0.01  # a state that is typed with two or three digits is recognised


def steady_state(model: Model, guess: np.ndarray) -> np.ndarray:
    """The uniform steady state nearest to `guess`, which stands for the mean of the initial data."""
    return steady_states(model, guess)[0]


def steady_states(model: Model, guess: np.ndarray, near: np.ndarray | None = None) -> np.ndarray:
    """All that were found, a row each. The first is the nearest to `guess`, or to the numbers in `near`.

    `near` has NaN for a species that is left open. If no state with the conserved totals of `guess` is close
    to it, the totals are taken from `near`.
    """
    guess = np.asarray(guess, float)
    with np.errstate(all="ignore"):
        equations = _SteadyEquations(model, guess, guess)
        starts = equations.starts()
        if near is not None:
            moved = _SteadyEquations(model, guess, np.where(np.isnan(near), guess, near))
            starts = np.vstack([moved.starts(), starts])
        found = equations.ranked(equations.solve(starts), near)
        if near is not None and len(moved.totals):
            given = np.isfinite(near)
            if not (len(found) and np.allclose(found[0, given], near[given], rtol=_CLOSE, atol=0)):
                found = moved.ranked(moved.solve(moved.starts()), near)
    if not len(found):
        raise InputError("species: the reactions balance at no uniform state near the initial data")
    return found


class _SteadyEquations:
    """Tempering ties the species to `initial`. The conserved totals are those of `guess`."""

    def __init__(self, model: Model, initial: np.ndarray, guess: np.ndarray) -> None:
        self.kinetics = Kinetics(model)
        self.initial = initial
        self.guess = guess
        self.ties, weights, orders = np.transpose([long_time_limit(one) for one in model.species])
        self.scale = np.where(guess != 0, abs(guess), abs(guess).max() or 1.0)
        self.random = np.random.default_rng(0)
        self.nearby = self.scale * np.exp(self.random.normal(size=(20 + 4 * len(guess), len(guess))))
        varying = np.isnan(self.ties)
        if not varying.any():
            laws = conservation_laws(self.net_rates(self.nearby))
            varying = np.isnan(orders) & laws.any(axis=0)
        if varying.any():
            name = model.names[np.argmax(varying)]
            raise InputError(
                f"species.{name}: the memory varies in space or time, and the state depends on it"
            )
        self.totals = lasting_totals(laws * np.nan_to_num(weights), np.nan_to_num(orders))

    def net_rates(self, states: np.ndarray) -> np.ndarray:
        return self.kinetics.rates(states) - self.ties * (states - self.initial)

    def residuals(self, states: np.ndarray) -> np.ndarray:
        return np.hstack([self.net_rates(states), (states - self.guess) @ self.totals.T])

    def linearised(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The residuals' Jacobian with its rows and columns scaled to 1, and those two scales."""
        columns = np.maximum(abs(states), self.scale)
        rates = np.nan_to_num(self.kinetics.jacobians(states), posinf=0, neginf=0) - np.diag(self.ties)
        totals = np.broadcast_to(self.totals, (len(states), *self.totals.shape))
        matrices = np.nan_to_num(np.concatenate([rates, totals], axis=1) * columns[:, None])
        rows = np.maximum(abs(matrices).max(axis=2), 1e-300)
        return matrices / rows[:, :, None], rows, columns

    def starts(self) -> np.ndarray:
        """The guess, zero, then ever wider clouds about the guess and about 1, partly of the other sign."""
        count = len(self.guess)
        shape = (max(8, min(160, 20_000 // count**2)), count)
        widths = np.geomspace(0.05, 8, shape[0])[:, None]
        centres = np.where(np.arange(shape[0])[:, None] % 4 == 3, 1.0, self.scale)
        signs = np.where(self.guess < 0, -1, 1) * np.where(self.random.random(shape) < 0.15, -1, 1)
        cloud = signs * centres * np.exp(widths * self.random.normal(size=shape))
        return np.vstack([self.guess, np.zeros(count), cloud])

    def solve(self, states: np.ndarray) -> np.ndarray:
        """Damped Gauss-Newton. Its shortest step also finds the nearest of a continuum of states."""
        active = np.flatnonzero(np.isfinite(self.residuals(states)).all(axis=1))
        for _ in range(_ITERATIONS):
            if not len(active):
                break
            now = states[active]
            matrices, rows, columns = self.linearised(now)
            inverses = np.linalg.pinv(matrices, rcond=1e-14)
            steps = -np.vecdot(inverses, (self.residuals(now) / rows)[:, None])
            lengths = np.linalg.norm(steps, axis=1)
            pending = np.ones(len(now), bool)
            for halving in range(_HALVINGS):
                trial = now + steps * columns / 2**halving
                remaining = np.vecdot(inverses, (self.residuals(trial) / rows)[:, None])
                shorter = np.linalg.norm(remaining, axis=1) < lengths
                states[active[pending & shorter]] = trial[pending & shorter]
                pending &= ~shorter
                if not pending.any():
                    break
            active = active[~pending & (lengths > 1e-16)]
        rounded = np.where(abs(states) < 1e-13 * self.scale, 0.0, states)
        exact = (abs(self.residuals(rounded)) <= 2 * abs(self.residuals(states))).all(axis=1)
        states[exact] = rounded[exact]
        return states[self.balanced(states)]

    def balanced(self, states: np.ndarray) -> np.ndarray:
        misses = abs(self.residuals(states))
        (matrices, rows, columns) = self.linearised(states)
        # Small beside the slope, and beside the terms too, since next to a pole any slope is huge.
        terms = rows * np.vecdot(abs(matrices), (abs(states) / columns)[:, None])
        usual = np.median(np.nan_to_num(abs(self.residuals(self.nearby))), axis=0)
        small = (misses <= 1e-10 * rows) & (misses <= 1e-8 * (terms + usual))
        # A rate such as exp(-u) underflows far away, which is no balance.
        nudged = states + 1e-3 * self.nearby[0]
        dead = (abs(self.net_rates(nudged)) < 1e-290) & (self.net_rates(self.guess[None]) != 0)
        return small.all(axis=1) & ~dead.any(axis=1)

    def ranked(self, found: np.ndarray, near: np.ndarray | None) -> np.ndarray:
        sizes = np.array([np.median(abs(column[column != 0])) if column.any() else 0 for column in found.T])
        scale = np.maximum(self.scale, sizes)
        negative = near is not None and (near < 0).any()
        if not negative and self.keeps_sign() and (reachable := (found >= -1e-9 * scale).all(axis=1)).any():
            found = found[reachable]
        found = found[
            np.argsort(np.linalg.norm((found - self.guess) / scale, axis=1).round(9), kind="stable")
        ]
        if near is not None:
            distances = np.linalg.norm(np.nan_to_num((found - near) / scale), axis=1)
            found = found[np.argsort(distances.round(9), kind="stable")]
        same = (abs(found[:, None] - found) <= 1e-5 * (abs(found) + self.scale)).all(axis=2)
        return found[~np.tril(same, -1).any(axis=1)]

    def keeps_sign(self) -> bool:
        """Whether the species are concentrations: none starts below 0, or is used up where it is absent."""
        states = np.vstack([self.nearby, 30 * self.nearby])
        absent = np.arange(len(states))[:, None] % len(self.guess) == np.arange(len(self.guess))
        rates = self.kinetics.rates(np.where(absent, 0, states))
        return bool((self.guess >= 0).all() and not (rates[absent] < 0).any())
