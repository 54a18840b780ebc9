"""The time loop."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fracrd.errors import RunError
from fracrd.fem.problem import Problem
from fracrd.memory.history import ModeHistory
from fracrd.parallel import warn
from fracrd.solver.newton import Newton
from fracrd.solver.past import Past
from fracrd.solver.stabilized import Stabilized
from fracrd.stepping.stepper import Snapshot


class Stepper:
    def __init__(self, problem: Problem, start: np.ndarray | Mapping[str, np.ndarray]) -> None:
        """`start` is the initial data, a row of owned values for each species, or an earlier `state()`."""
        self.problem, self.case, self.space = problem, problem.case, problem.space
        self.steps, self.memory_error, kappa = 0, 0.0, None
        if isinstance(start, np.ndarray):
            problem.impose(start, 0.0)
            problem.check_start(start)
            self.past = Past(self.case, self.space, start)
        else:
            self.past = Past(self.case, self.space, start["initial/fields"])
            self.past.restore(start)
            self.steps, self.memory_error, kappa = (
                int(start["step"]),
                float(start["memory_error"]),
                start["kappa"],
            )
        self._cover_horizon()
        self._check_tempering()
        self.scheme: Stabilized | Newton
        if self.case.scheme == "newton":
            self.scheme = Newton(problem, self.past)
            if any(species.stabilization for species in self.case.species.values()):
                warn(self.space.comm, "the newton scheme needs no stabilization, and does not use the case's")
        else:
            self.scheme = Stabilized(problem, self.past, self.steps, kappa)

    @property
    def time(self) -> float:
        return self.case.time.at(self.steps)

    @property
    def values(self) -> np.ndarray:
        """The present nodal values, a row for each species. The next step reuses the memory."""
        return self.past.now.values

    def at(self, t: float) -> Snapshot:
        return Snapshot(self.values, np.empty(0), np.empty(0))

    def advance(self, until: float, most: int) -> None:
        """Take some steps. The ranks compare notes only at the end, so each step is free of that wait."""
        past, solve, comm = self.past, self.scheme.solve, self.space.comm
        failure = None
        for n in range(self.steps + 1, min(self.steps + most, round(until / self.case.time.step)) + 1):
            if n == 1 and self.case.time.start == "paper":
                self._start_as_the_paper()
                continue
            broken = solve(n)
            if broken >= 0:
                failure = failure or (n, broken)
                if comm.size == 1:
                    break
            past.accept(first=n == 1)
            self.steps = n
        if failures := [found for found in comm.allgather(failure) if found]:
            raise RunError(self._blown_up(*min(failures)))

    def state(self) -> dict[str, np.ndarray]:
        scalars = {"step": self.steps, "memory_error": self.memory_error, "kappa": self.scheme.kappa}
        return self.past.state() | {key: np.asarray(value) for key, value in scalars.items()}

    def report(self) -> dict[str, Any]:
        vectors = max((history.vectors for history in self.past.histories.values()), default=0)
        memory = {"history_vectors": vectors, "memory_error": self.memory_error}
        return {"dofs": self.space.dofs, "scheme": self.case.scheme, **memory, **self.scheme.report()}

    def _start_as_the_paper(self) -> None:
        """u¹ = u⁰ + τ f(u⁰) at the nodes, and both go into the history as they are."""
        past, tau = self.past, self.case.time.step
        past.remember()
        past.next.values[:] = past.initial + tau * self.problem.reactions.values(past.initial, 0.0)
        self.problem.impose(past.next.values, tau)
        past.accept(first=False)
        self.steps = 1

    def _cover_horizon(self) -> None:
        """Refit modes that were made for a shorter run."""
        refitted = False
        for row, species in enumerate(self.case.species.values()):
            history = self.past.histories.get(row)
            if isinstance(history, ModeHistory):
                error = history.kernel.error
                if history.kernel.steps < self.case.horizon_steps:
                    error, refitted = history.refit(self.past.kernel(species), self.steps), True
                self.memory_error = max(self.memory_error, error)
        if refitted:
            warn(
                self.space.comm,
                f"the run now goes beyond memory.horizon, so the modes were refitted; "
                f"the tolerance reached is {self.memory_error:.1e}",
            )
        elif (self.case.memory.modes or self.case.memory.window) and self.memory_error > 1e-4:
            warn(
                self.space.comm, f"memory.modes and window give weights good only to {self.memory_error:.1e}"
            )

    def _check_tempering(self) -> None:
        """The weights' relative error is about (στ)²/5."""
        for name, species in self.case.species.items():
            if self.case.memory_order(species) and species.tempering * self.case.time.step > 0.5:
                warn(
                    self.space.comm,
                    f"species.{name}.tempering: the memory fades within two steps, so the result is "
                    f"unreliable; use a time.step below {0.2 / species.tempering:.2g}",
                )

    def _blown_up(self, step: int, row: int) -> str:
        name = self.problem.names[row]
        own = self.case.species[name].stabilization is not None
        kappa = f", a larger species.{name}.stabilization or none" if own else ""
        return (
            f"{name} is no longer finite at t = {self.case.time.at(step):g} (step {step:,}). Try a shorter "
            f'time.step{kappa}, or time.scheme = "newton"; '
            "if the time stays the same, the model itself blows up or leaves its reaction's domain"
        )
