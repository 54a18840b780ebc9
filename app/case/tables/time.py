"""The `[time]` and `[memory]` tables."""

from typing import Annotated, Self

from pydantic import (
    Field,
    model_validator,
)

from fracrd.case.tables.base import KeyFault, Positive, Table
from fracrd.case.values import (
    Real,
    Whole,
    choice,
)

MAX_STEPS = 10**9


class TimeTable(Table):
    synonyms = {"dt": "step", "tau": "step", "τ": "step", "T": "end", "stop": "end"}
    step: Annotated[Real, Field(gt=0, le=1e100)]
    end: Positive
    start: Annotated[str, choice("corrected", "paper")] = "corrected"
    scheme: Annotated[str, choice("stabilized", "newton")] | None = None

    @model_validator(mode="after")
    def _whole_steps(self) -> Self:
        steps = self.end / self.step
        if steps > MAX_STEPS or self.step < 1e-100:
            raise KeyFault("step", f"too short: {steps:.3g} steps, where the limit is {MAX_STEPS:,}")
        if abs(steps - round(steps)) > 1e-9 * min(steps, 1e6) or not round(steps):
            near = " or ".join(f"{self.at(n):.12g}" for n in (int(steps), int(steps) + 1) if n)
            raise KeyFault(
                "end", f"{self.end:.12g} is no multiple of time.step = {self.step:.12g}; try {near}"
            )
        return self

    @property
    def steps(self) -> int:
        return round(self.end / self.step)

    def at(self, step: int) -> float:
        """The time of a step as a person writes it: 0.3, not 0.30000000000000004."""
        return float(f"{step * self.step:.15g}")


class MemoryTable(Table):
    method: Annotated[str, choice("fast2", "direct")] = "fast2"
    tolerance: Annotated[Real, Field(gt=0, lt=1)] = 1e-8
    horizon: Positive | None = None
    modes: Annotated[Whole, Field(ge=2, le=10_000)] | None = None
    window: Annotated[Whole, Field(ge=1, le=10_000)] | None = None

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if self.method == "direct":
            self.refuse("modes window", "the direct sum has no modes and no window")
        if self.modes or self.window:
            self.refuse("tolerance", "give either a tolerance or the paper's modes and window")
        return self
