"""Stepping through a case from Python, with no files."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from dolfinx import fem
from mpi4py import MPI

from fracrd.case.source import CaseLike, open_case
from fracrd.errors import InputError
from fracrd.parallel import on_root
from fracrd.simulation.integration import Integration, build_space


class Simulation:
    """A case at t = 0, to be stepped by hand. Iterating takes one step at a time and gives t, to the end.

    `functions` has a DOLFINx Function for each species, and `mesh` is their mesh. The Functions follow
    the solution, ghosts included. They are copies: writing to them does not change the run.
    """

    def __init__(
        self, case: CaseLike, *, overrides: Mapping[str, Any] | None = None, comm: MPI.Comm = MPI.COMM_WORLD
    ) -> None:
        settings = on_root(comm, lambda: open_case(case, overrides)).validated()
        self._stepper: Any = Integration(settings, build_space(settings, comm)).stepper
        space = self._stepper.space
        self.mesh = space.mesh
        self.functions = {
            name: fem.Function(space.functions, name=name) for name in self._stepper.case.species
        }
        self._refresh()

    @property
    def time(self) -> float:
        return self._stepper.time

    @property
    def steps(self) -> int:
        """The steps taken so far."""
        return self._stepper.steps

    def advance(self, steps: int = 1) -> float:
        """Take some steps, and return the time reached. The memory holds up to `memory.horizon`."""
        left = self._stepper.case.horizon_steps - self.steps
        if not 0 <= steps <= left:
            raise InputError(
                f"steps: {steps} asked for, and {left} are left before memory.horizon or time.end"
            )
        with np.errstate(all="ignore"):
            self._stepper.advance(self._stepper.case.time.at(self.steps + steps), steps)
        self._refresh()
        return self.time

    def __iter__(self) -> Iterator[float]:
        while self.steps < self._stepper.case.time.steps:
            yield self.advance()

    def _refresh(self) -> None:
        local = self._stepper.space.with_ghosts(self._stepper.values)
        for function, values in zip(self.functions.values(), local, strict=True):
            function.x.array[:] = values
