"""A model's reactions as `[[reactions]]`: by mass action if they are that, or each way by itself."""

from typing import NamedTuple

from fracrd.expressions.algebra import ZERO, summed
from fracrd.expressions.tree import Node
from fracrd.sbml.network import Network
from fracrd.sbml.printing import text_of
from fracrd.sbml.source import Reaction
from fracrd.sbml.trees import factors, fraction, negated, signed_terms

Side = dict[str, Node]


class Entry(NamedTuple):
    """One table of a list, under its comments."""

    remarks: list[str]
    keys: dict[str, object]


def listed(reaction: Reaction, network: Network) -> list[Entry]:
    """An entry with no keys only keeps the comments."""
    rate = network.translated(reaction.rate)
    sides: tuple[Side, Side] = {}, {}
    varying: Side = {}
    for k, side in enumerate((reaction.reactants, reaction.products)):
        for name, written in side.items():
            pool = network.amounts.get(name, name)
            count = network.translated(written)
            if not network.is_constant(count):
                varying[pool] = summed([varying.get(pool, ZERO), count if k else negated(count)])
            elif value := network.value(count):
                own = sides[k if value > 0 else 1 - k]
                own[pool] = summed([own.get(pool, ZERO), count if value > 0 else negated(count)])
    tables = _directions(*sides, rate, reaction.reversible, network) if any(sides) else []
    # An equation's numbers are constant, so one that varies is a factor of a reaction of its own.
    for pool, count in varying.items():
        tables.append(
            {"equation": f"-> {pool}", "rate": fraction([count, rate], [network.pools[pool].volume])}
        )
    if not tables:
        return [Entry([*reaction.remarks, f"It changes no species. Its rate is {text_of(rate)}."], {})]
    return [Entry(reaction.remarks if k == 0 else [], table) for k, table in enumerate(tables)]


def _directions(
    left: Side, right: Side, rate: Node, reversible: bool, network: Network
) -> list[dict[str, object]]:
    forward, backward = _split(rate) if reversible else (rate, None)
    volume = network.pools[next(iter(left | right))].volume
    there = _law(fraction([forward], [volume]), left, network)
    if backward is None:
        return [{"equation": _equation(left, "->", right)} | there]
    back = _law(fraction([backward], [volume]), right, network)
    if "forward" in there and "forward" in back:
        return [{"equation": _equation(left, "<->", right), **there, "backward": back["forward"]}]
    back = _law(fraction([backward], [network.pools[next(iter(right | left))].volume]), right, network)
    return [
        {"equation": _equation(left, "->", right)} | there,
        {"equation": _equation(right, "->", left)} | back,
    ]


def _split(rate: Node) -> tuple[Node, Node | None]:
    """The two ways of a rate that has one difference among its factors."""
    above, below = factors(rate)
    differences = [(k, terms) for k, terms in enumerate(map(signed_terms, above)) if all(terms)]
    if len(differences) != 1:
        return rate, None
    k, terms = differences[0]
    forward, backward = (fraction([*above[:k], summed(own), *above[k + 1 :]], below) for own in terms)
    if sum(one.equals(-1) for one in above) % 2:
        return negated(backward), negated(forward)
    return forward, backward


def _law(rate: Node, reactants: Side, network: Network) -> dict[str, object]:
    """The constant of mass action if the rate is that, or else the rate."""
    above, below = factors(rate)
    orders = dict.fromkeys(reactants, 0.0)
    rest = []
    for factor in above:
        base, power = factor.args if factor.op == "^" else (factor, None)
        if base.name in reactants and (power is None or power.op == "number"):
            orders[base.name] += power.value if power else 1
        else:
            rest.append(factor)
    constant = fraction(rest, below)
    matches = all(count.equals(orders[name]) for name, count in reactants.items())
    if matches and network.is_constant(constant) and network.value(constant) >= 0:
        return {"forward": constant}
    return {"rate": rate}


def _equation(left: Side, arrow: str, right: Side) -> str:
    def term(name: str, count: Node) -> str:
        return (
            name
            if count.equals(1)
            else f"({text_of(count)}) {name}"
            if count.args
            else f"{text_of(count)} {name}"
        )

    first, second = (" + ".join(term(*pair) for pair in side.items()) for side in (left, right))
    return f"{first} {arrow} {second}".strip()
