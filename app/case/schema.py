"""The tables and keys of a case, as docs/case-file.md describes them."""

import re
from typing import Annotated, Any, ClassVar, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    PlainValidator,
    StrictBool,
    ValidationInfo,
    field_validator,
    model_validator,
)

from fracrd.case.values import (
    AS_TEXT,
    LISTED,
    Location,
    OfSolution,
    OfSpace,
    OfSpaceTime,
    Real,
    Whole,
    choice,
    read_formula,
)
from fracrd.errors import InputError, suggest
from fracrd.expressions.formula import Formula
from fracrd.expressions.program import AXES

FORMAT = 1
MAX_STEPS = 10**9
MAX_SPECIES = 200
AXIS_COUNTS = {"interval": 1, "rectangle": 2, "box": 3}  # the other shapes are round
Positive = Annotated[Real, Field(gt=0)]
NonNegative = Annotated[Real, Field(ge=0)]


def _written(value: object) -> Any:
    """A default as a case would write it, to be validated like any other value."""
    return Field(value)


class KeyFault(InputError):
    """A table's complaint about one of its keys."""

    def __init__(self, key: str, cause: str) -> None:
        super().__init__(cause)
        self.key = key


class Table(BaseModel):
    model_config = ConfigDict(frozen=True, validate_default=True, arbitrary_types_allowed=True)
    synonyms: ClassVar[dict[str, str]] = {}  # words that people try, and the key to suggest

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            raise InputError(f"needs a table with keys from {', '.join(cls.model_fields)}")
        for key in table:
            if key not in cls.model_fields:
                hint = suggest(cls.synonyms.get(key) or key, cls.model_fields)
                raise KeyFault(key, f"unknown key{hint or '; the keys are ' + ', '.join(cls.model_fields)}")
        return table

    def refuse(self, keys: str, cause: str) -> None:
        for key in keys.split():
            if key in self.model_fields_set:
                raise KeyFault(key, cause)


class Mesh(Table):
    synonyms = {"length": "size", "radius": "size", "order": "degree", "path": "file"}
    shape: Annotated[str, choice(*AXIS_COUNTS, "disk", "sphere")] | None = None
    file: Location | None = None
    size: Annotated[tuple[Annotated[Real, Field(ge=1e-30, le=1e30)], ...], LISTED] = _written([1])
    cells: Annotated[tuple[Annotated[Whole, Field(ge=1, le=10**9)], ...], LISTED] = _written([32])
    degree: Annotated[Whole, Field(ge=1, le=4)] = 2
    periodic: Annotated[tuple[Annotated[str, choice(*AXES)], ...], LISTED] = _written([])

    @field_validator("size", "cells")
    @classmethod
    def _one_per_axis(cls, values: tuple[float, ...], info: ValidationInfo) -> tuple[float, ...]:
        shape = info.data.get("shape")
        axes = AXIS_COUNTS.get(shape or "", 1)
        if shape and len(values) not in (1, axes):
            raise InputError(f"the {shape} takes one number{f' or {axes}' * (axes > 1)}, not {len(values)}")
        return values * axes if len(values) == 1 else values

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.shape is None) == (self.file is None):
            raise InputError("give either shape or file")
        if self.file:
            self.refuse("size cells", "a mesh file sets its own size and cells")
        for axis in self.periodic:
            if axis not in AXES[: AXIS_COUNTS.get(self.shape or "", 0)]:
                raise KeyFault("periodic", f"the {self.shape or 'mesh file'} has no {axis} axis to wrap")
        return self


class Model(Table):
    form: Annotated[str, choice("riemann-liouville", "caputo")] = "riemann-liouville"
    reaction_rule: Annotated[str, choice("nodal", "quadrature")] = "nodal"
    seed: Annotated[Whole, Field(ge=0, lt=2**63)] = 0


class Boundary(Table):
    synonyms = {"dirichlet": "value", "neumann": "flux", "robin": "flux"}
    value: OfSpaceTime | None = None
    flux: OfSolution | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.value is None) == (self.flux is None):
            raise InputError("give either value or flux")
        return self


class EarlierRun(Table):
    run: Location


def _initial(value: Any, info: ValidationInfo) -> Formula | EarlierRun:
    if isinstance(value, dict):
        return EarlierRun.model_validate(value, context=info.context)
    return read_formula(value, info, "noise")


class Species(Table):
    synonyms = {
        **dict.fromkeys(["α", "order"], "alpha"),
        **dict.fromkeys(["σ", "sigma"], "tempering"),
        **dict.fromkeys(["κ", "kappa"], "stabilization"),
        **dict.fromkeys(["d", "D"], "diffusivity"),
    }
    initial: Annotated[Formula | EarlierRun, PlainValidator(_initial), AS_TEXT]
    reaction: OfSolution = _written(0)
    diffusivity: OfSpace = _written(1)
    alpha: Annotated[Real, Field(gt=0, le=1)] = 1
    tempering: NonNegative = 0
    stabilization: NonNegative | None = None
    boundary: dict[str, Boundary] = {}

    @model_validator(mode="after")
    def _diffuses_forward(self) -> Self:
        if (self.diffusivity.constant or 0) < 0:
            raise KeyFault("diffusivity", f"must not be negative, but is {self.diffusivity.constant:g}")
        return self


class Time(Table):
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


class Memory(Table):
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


class Output(Table):
    every: Positive | None = None
    times: Annotated[tuple[NonNegative, ...], LISTED] | None = None
    integrals: dict[str, OfSolution] = {}
    probes: tuple[Annotated[tuple[Real, ...], LISTED, Field(min_length=1, max_length=3)], ...] = ()
    checkpoint_seconds: NonNegative = 300
    pictures: StrictBool = True

    @model_validator(mode="after")
    def _one_schedule(self) -> Self:
        if self.every is not None:
            self.refuse("times", "give either every or times")
        return self


class Case(Table):
    synonyms = {"domain": "mesh", "solver": "petsc", "version": "format"}
    format: Whole = FORMAT
    mesh: Mesh
    model: Model = _written({})
    parameters: dict[str, float] = {}
    species: Annotated[dict[str, Species], Field(min_length=1, max_length=MAX_SPECIES)]
    time: Time
    memory: Memory = _written({})
    output: Output = _written({})
    petsc: dict[str, str] = {}

    @field_validator("petsc", mode="before")
    @classmethod
    def _solver_options(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        options = {}
        for key, value in table.items():
            name = key.lstrip("-").lower()
            text = str(value).lower() if isinstance(value, bool) else str(value)
            if not re.fullmatch(r"[a-z]\w{0,150}", name, re.ASCII) or isinstance(value, dict | list):
                raise KeyFault(key, 'write a PETSc option as name = value, such as pc_type = "gamg"')
            # PETSc can load Python classes and libraries, and send its viewers to files and sockets.
            viewer = re.search("view|monitor|converged_r", name)
            prints = viewer and not re.fullmatch(r"true|false|(::\w+)?", text)
            loads = (
                re.search("python|dll_|file|dump|draw|saws|_dir|path|prefix", name)
                or "python" in text.lower()
            )
            if prints or loads or not re.fullmatch(r"[\w.,:+-]{0,200}", text, re.ASCII):
                raise KeyFault(key, "a case may tune the solver, but not load code or write elsewhere")
            if not (viewer and text == "false"):  # PETSc's viewers are on if they are named at all
                options[name] = "" if viewer and text == "true" else text
        return options

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.caputo and self.time.start == "paper":
            raise KeyFault("time.start", "the paper's start has no meaning in the caputo form")
        horizon = self.memory.horizon or self.time.end
        if horizon < self.time.end * (1 - 1e-12):
            raise KeyFault("memory.horizon", f"must reach time.end = {self.time.end:g}")
        if horizon / self.time.step > MAX_STEPS:
            raise KeyFault("memory.horizon", f"spans more than {MAX_STEPS:,} steps, which is the limit")
        taken = {"t", *(f"{name}_{kind}" for name in self.species for kind in ("min", "mean", "max"))}
        for name in self.output.integrals:
            if name in taken:
                raise KeyFault(f"output.integrals.{name}", "summary.csv already has a column of this name")
            if not (name[:1].isalpha() or name[:1] == "_") or not name.isprintable():
                raise KeyFault(
                    f"output.integrals.{name}", "a column's name is one line that starts with a letter"
                )
        return self

    @property
    def caputo(self) -> bool:
        return self.model.form == "caputo"

    @property
    def scheme(self) -> str:
        return self.time.scheme or ("newton" if self.caputo else "stabilized")

    @property
    def horizon_steps(self) -> int:
        return max(self.time.steps, round((self.memory.horizon or 0) / self.time.step))

    def memory_order(self, species: Species) -> float:
        """The order of the species' fractional operator; 0 where it has none."""
        if self.caputo:
            return species.alpha
        return 0.0 if species.diffusivity.constant == 0 else 1 - species.alpha
