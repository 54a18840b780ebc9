"""A whole case: its tables, and the checks between them."""

from typing import Annotated, Self

from pydantic import (
    Field,
    model_validator,
)

from fracrd.case.tables.base import KeyFault, Table, written
from fracrd.case.tables.fit import FitTable
from fracrd.case.tables.functions import FunctionTable
from fracrd.case.tables.mesh import MeshTable
from fracrd.case.tables.output import OutputTable
from fracrd.case.tables.petsc import PetscOptions
from fracrd.case.tables.species import SpeciesTable
from fracrd.case.tables.time import MAX_STEPS, MemoryTable, TimeTable
from fracrd.case.values import (
    Whole,
    choice,
)
from fracrd.model.model import Model

FORMAT = 1
MAX_SPECIES = 200


class ModelTable(Table):
    form: Annotated[str, choice("riemann-liouville", "caputo")] = "riemann-liouville"
    reaction_rule: Annotated[str, choice("nodal", "quadrature")] = "nodal"
    seed: Annotated[Whole, Field(ge=0, lt=2**63)] = 0


class Case(Table):
    synonyms = {"domain": "mesh", "solver": "petsc", "version": "format"}
    format: Whole = FORMAT
    mesh: MeshTable
    model: ModelTable = written({})
    parameters: dict[str, float] = {}
    functions: dict[str, FunctionTable] = {}
    """Tables and images that expressions call by name."""
    species: Annotated[dict[str, SpeciesTable], Field(min_length=1, max_length=MAX_SPECIES)]
    time: TimeTable
    memory: MemoryTable = written({})
    output: OutputTable = written({})
    petsc: PetscOptions = {}
    fit: FitTable | None = None
    """The free parameters and the measurements for `fracrd fit`. A run does not use them."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.caputo and self.time.start == "paper":
            raise KeyFault("time.start", "the paper's start has no meaning in the caputo form")
        horizon = self.memory.horizon or self.time.end
        if horizon < self.time.end * (1 - 1e-12):
            raise KeyFault("memory.horizon", f"must reach time.end = {self.time.end:g}")
        if horizon / self.time.step > MAX_STEPS:
            raise KeyFault("memory.horizon", f"spans more than {MAX_STEPS:,} steps, which is the limit")
        self.output.check_columns(self.species)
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

    def memory_order(self, species: SpeciesTable) -> float:
        """The order of the species' fractional operator; 0 where it has none."""
        if self.caputo:
            return species.alpha
        return 0.0 if species.diffusivity.constant == 0 else 1 - species.alpha

    def equations(self) -> Model:
        species = tuple(table.equation(name, self.caputo) for name, table in self.species.items())
        return Model(species, self.parameters)
