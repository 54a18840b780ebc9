"""The κ that follows the solution, and the watch for a step that does not."""

import numpy as np
from mpi4py import MPI
from numba import njit

from fracrd.fem.problem import Problem
from fracrd.parallel import warn
from fracrd.solver.past import ROWS, Past

INTERVAL = 16  # steps between two looks
_RUNG, _HEADROOM = 1.5, 1.1
_OFFSET = 0.0731  # keeps round numbers off the rungs, where the last bit would decide


class Stabilization:
    """`kappa` has an entry for each species, then one for each flux that depends on the species."""

    def __init__(self, problem: Problem) -> None:
        self.fluxes = [flux for flux in problem.fluxes if flux.uses_species]
        given = [species.stabilization for species in problem.case.species.values()] + [None] * len(
            self.fluxes
        )
        self._problem, self._follows = problem, np.array([value is None for value in given])
        self.kappa = np.array([value or 0.0 for value in given])
        self._pairs = tuple(np.array(problem.reactions.pairs, int).reshape(-1, 2).T)

    def update(self, step: int, fields: np.ndarray, t: float) -> np.ndarray:
        """Returns which entries changed. They move in coarse jumps, as each costs a factorisation."""
        if not self._follows.any():
            return self._follows
        needed = self._estimate(fields, t)
        change = needed > self.kappa
        if step % (16 * INTERVAL) == 0:
            change |= needed < self.kappa / 4  # a stiff start has passed
        change &= self._follows
        if change.any():
            with np.errstate(divide="ignore", over="ignore"):
                rungs = _RUNG ** (np.ceil(np.log(_HEADROOM * needed) / np.log(_RUNG) - _OFFSET) + _OFFSET)
            self.kappa[change] = np.minimum(rungs, 1e100)[change]
        return change

    def _estimate(self, fields: np.ndarray, t: float) -> np.ndarray:
        """Σ_j max |∂f_i/∂u_j|, but no more than that matrix's spectral radius, which units cannot inflate."""
        count, sources = len(fields), (self._problem.reactions, *self.fluxes)
        peaks = np.concatenate([abs(source.slopes(fields, t)).max(axis=1, initial=0) for source in sources])
        self._problem.space.comm.Allreduce(MPI.IN_PLACE, peaks, MPI.MAX)
        np.minimum(peaks, 1e99, out=peaks)
        bounds, needed, first = np.zeros((count, count)), np.empty_like(self.kappa), len(sources[0].pairs)
        bounds[self._pairs] = peaks[:first]
        needed[:count] = bounds.sum(axis=1)
        needed[:count] = np.minimum(needed[:count], abs(np.linalg.eigvals(bounds)).max())
        for k, flux in enumerate(self.fluxes, count):
            needed[k], first = peaks[first : first + len(flux.pairs)].sum(), first + len(flux.pairs)
        return needed


class Watch:
    """Warns, once, when a species flips from step to step or κ outweighs its time derivative."""

    def __init__(self, problem: Problem, past: Past) -> None:
        self._problem, self._past = problem, past
        self.strikes, self.warned = 0, False

    def look(self, kappa: np.ndarray, t: float) -> None:
        """Call between steps, when `next` still holds the level before `before`."""
        past, comm = self._past, self._problem.space.comm
        sizes = _differences(past.now.values, past.before.values, past.next.values)
        comm.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
        for row, (size, change, bend, flip) in enumerate(sizes.tolist()):
            flips = flip > max(0.25 * change, 1e-4 * size)
            drags = float(kappa[row]) * bend / float(past.inertia[row]) > max(change, 1e-5 * size)
            if flips or drags:
                break
        else:
            self.strikes = 0
            return
        self.strikes += 1
        if self.strikes == 12:
            name, self.strikes, self.warned = self._problem.names[row], 0, True
            own = self._problem.case.species[name].stabilization is not None
            symptom = "flips from step to step" if flips else f"is held back by its κ of {kappa[row]:.3g}"
            remedy = (
                f"leave out species.{name}.stabilization, " * own + "shorten time.step, or use time.scheme"
            )
            warn(comm, f'near t = {t:g}, {name} {symptom}, so the result is unreliable; {remedy} = "newton"')


@njit(f"({ROWS}, {ROWS}, {ROWS})", cache=True)
def _differences(now: np.ndarray, before: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """For each species the largest value, first difference, second difference, and reversal."""
    sizes = np.zeros((len(now), 4))
    for i in range(len(now)):
        size = change = bend = flip = 0.0
        for k in range(now.shape[1]):
            last, previous = now[i, k] - before[i, k], before[i, k] - earlier[i, k]
            size, change, bend = (
                max(size, abs(now[i, k])),
                max(change, abs(last)),
                max(bend, abs(last - previous)),
            )
            if (last > 0) != (previous > 0):  # a flip that explodes dwarfs the one before it
                flip = max(flip, min(abs(last), abs(previous)), 0.3 * abs(last))
        sizes[i] = size, change, bend, flip
    return sizes
