"""A `[[reactions]]` table."""

from functools import reduce
from typing import Annotated, Any, Self

from pydantic import PlainValidator, ValidationInfo, model_validator

from fracrd.case.equations import Equation, read_equation
from fracrd.case.tables.base import KeyFault, Table
from fracrd.case.tables.compartments import Groups
from fracrd.case.values import AS_TEXT, OfSolution, scope_of
from fracrd.errors import InputError
from fracrd.expressions.algebra import product
from fracrd.expressions.formula import Formula
from fracrd.expressions.tree import Node, number, symbol
from fracrd.model.model import Reaction


def _equation(value: Any, info: ValidationInfo) -> Equation:
    if not isinstance(value, str):
        raise InputError('needs a text in quotes, such as "2 A + B <-> C"')
    return read_equation(value, scope_of(info))


class ReactionTable(Table):
    synonyms = {
        **dict.fromkeys(["k", "kf", "k_f", "kon", "k_on", "constant", "rate_constant"], "forward"),
        **dict.fromkeys(["kb", "kr", "k_b", "k_r", "koff", "k_off", "reverse"], "backward"),
        **dict.fromkeys(["reaction", "formula", "eq", "reactants", "products"], "equation"),
        **dict.fromkeys(["law", "rate_law", "kinetics", "flux"], "rate"),
        **dict.fromkeys(["compartment", "region", "surface", "boundary", "interface", "where"], "domain"),
    }
    equation: Annotated[Equation, PlainValidator(_equation), AS_TEXT]
    """As in `"2 A + B <-> C"`, `"A -> B"`, `"-> A"` or `"A ->"`. The numbers need not be whole."""
    forward: OfSolution | None = None
    """The rate constant of mass action. The rate is this times each reactant to the power of its number."""
    backward: OfSolution | None = None
    """The same for the way back of `<->`."""
    rate: OfSolution | None = None
    """In place of `forward`, for `->`: the whole rate, as any expression in the species, x, y, z and t."""
    domain: Groups | None = None
    """Where it takes place. By default this is the surface of a species that lives on one, or else the cells
    that its species share. Among pools, the rate is per volume of the first one."""

    @model_validator(mode="before")
    @classmethod
    def _a_table(cls, table: Any) -> Any:
        if isinstance(table, str):
            raise InputError('each reaction is a table, as in { equation = "A -> B", forward = 1 }')
        return table

    @model_validator(mode="after")
    def _one_rate_law(self) -> Self:
        if self.rate and self.equation.reversible:
            raise KeyFault("rate", "goes with ->; list each direction by itself, with its own rate")
        if self.rate:
            self.refuse("forward backward", "give either the constants of mass action, or the whole rate")
        elif not self.forward:
            raise KeyFault("forward", "is required: the rate constant of mass action; or give the whole rate")
        if not self.equation.reversible:
            self.refuse("backward", "the equation goes one way; write <-> for both")
        elif not self.backward:
            raise KeyFault("backward", "is required, since the equation goes both ways")
        for key, formula in (("forward", self.forward), ("backward", self.backward)):
            if formula and (formula.constant or 0) < 0:
                raise KeyFault(key, f"must not be negative, but is {formula.constant:g}")
        return self

    def directions(self, key: str) -> list[Reaction]:
        reactants = self.equation.reactants
        products = self.equation.products
        names = tuple(reactants | products)
        net = {name: products.get(name, 0) - reactants.get(name, 0) for name in names}

        def one_way(sign: int, rate: Formula) -> Reaction:
            changes = {name: sign * change for name, change in net.items() if change}
            return Reaction(key, names, changes, rate, self.domain or ())

        if self.rate:
            return [one_way(1, self.rate)]
        ways = ((1, self.forward, reactants), (-1, self.backward, products))
        return [one_way(sign, _mass_action(constant, side)) for sign, constant, side in ways if constant]


def _mass_action(constant: Formula, reactants: dict[str, float]) -> Formula:
    factors = [
        symbol(name) if order == 1 else Node("^", (symbol(name), number(order)))
        for name, order in reactants.items()
        if order
    ]
    powers = [name if order == 1 else f"{name}^{order:.15g}" for name, order in reactants.items() if order]
    text = "*".join([constant.as_factor, *powers])
    return Formula(text, reduce(product, factors, constant.tree))
