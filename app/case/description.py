"""A case's equations and conserved totals as text, in the names that the case uses."""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence

from fracrd.case.schema import Case
from fracrd.case.tables.species import SpeciesTable
from fracrd.expressions.formula import Formula
from fracrd.expressions.tree import fingerprint, symbols
from fracrd.model.geometry import POOL, Geometry, Place, place_of
from fracrd.model.long_jumps import LongJumps
from fracrd.model.reactions.lists import Gain, listed_gains
from fracrd.model.reactions.totals import conserved_totals
from fracrd.model.species import MemoryTerm, Species
from fracrd.model.transport import Boundary, formulas_in, written_as_zero

Signed = tuple[float, str]  # a term: its factor and its text


def describe_case(case: Case, geometry: Geometry) -> str:
    model = case.with_list()
    gains = listed_gains(model, geometry)
    species = model.by_name
    blocks = [list(_species_lines(one, case, species, gains[one.name], geometry)) for one in model.species]
    if case.definitions:
        blocks.append(["Definitions", *(f"{name} = {_line(one)}" for name, one in case.definitions.items())])
    decaying = {name for name, own in gains.items() if any(gain.decay for gain in own)}
    totals = [_total(weights, species, decaying) for weights in conserved_totals(model, geometry)]
    blocks.append(["Conserved totals", *(totals or ["none"])])
    return "\n\n".join("\n  ".join(block) for block in blocks)


def _species_lines(
    species: Species, case: Case, everyone: Mapping[str, Species], gains: Sequence[Gain], geometry: Geometry
) -> Iterator[str]:
    name = species.name
    table = case.species[name]
    home = place_of(species, geometry)
    yield (
        f"{name}, in a pool of volume {species.volume:g}"
        if species.volume
        else f"{name}, on {geometry.describe(home)}"
    )
    terms = [*_transport(species, table, everyone), *_own_terms(name, table)]
    inflows = defaultdict(list)
    for gain in gains:
        if gain.place == home:
            terms.append((gain.factor, gain.rate.as_factor))
        elif gain.place.kind == home.kind:
            terms.append((gain.factor, _on(_line(gain.rate), gain.place, geometry)))
        elif home == POOL:
            terms.append((gain.factor, "∫" + _on(_line(gain.rate), gain.place, geometry)))
        else:
            inflows[geometry.describe(gain.place)].append((gain.factor, gain.rate.as_factor))
    decays = any(gain.decay for gain in gains)
    yield f"{_derivative(species, decays)} = {_sum(terms)}"
    if not (species.steady or species.stores_only_itself):
        moving = "" if species.caputo else f"K ∗ mobile({name}) = {name}, where "
        yield f"{moving}K has {'; '.join(map(_memory_term, species.memory))}"
    if not species.caputo and not species.classical:
        rates = [(1.0, table.removal.as_factor)] * (table.removal.constant != 0)
        for gain in (gain for gain in gains if not gain.removal.equals(0)):
            rate = _divided(gain.rate, name)
            rates.append((-gain.factor, rate if gain.place == home else _on(rate, gain.place, geometry)))
        if rates:
            yield f"trapped particles are removed too, at the rate {_sum(rates)}"
    if species.partition:
        yield f"partition coefficient {_line(species.partition)}"
    for interface, permeability in species.interfaces.items():
        yield f"a membrane on '{interface}', of permeability {_line(permeability)}"
    for side, condition in species.boundary.items():
        yield f"on '{side}': {_condition(name, condition)}"
    for place, own in inflows.items():
        yield f"from {place}: inflow = {_sum(own)}"
    for event in case.events:
        times = ", ".join(f"{t:g}" for t in event.time[:5]) + ", …" * (len(event.time) > 5)
        for verb, changes in (("is multiplied by", event.scale), ("gains", event.add)):
            if name in changes:
                yield f"at t = {times}: {name} {verb} {_line(changes[name])}"


def _on(rate: str, place: Place, geometry: Geometry) -> str:
    return f"[{rate} on {geometry.describe(place)}]"


def _divided(rate: Formula, name: str) -> str:
    """The text of rate/name. The name is cancelled if it is plainly a factor."""
    text = rate.as_factor
    found = re.fullmatch(rf"((?:[^()*]+\*|\([^()]*\)\*)+){re.escape(name)}(\^2)?((?:[*/][^*].*)?)", text)
    if not found:
        return "1" if text == name else f"{text}/{name}"
    return (found[1] + name if found[2] else found[1][:-1]) + found[3]


def _derivative(species: Species, decays: bool) -> str:
    name = species.name
    if species.steady:
        return "0"
    if decays:
        return f"∂stored({name})/∂t"
    return f"K ∗ ∂{name}/∂t" if species.caputo and not species.stores_only_itself else f"∂{name}/∂t"


def _moving(species: Species) -> str:
    plain = species.caputo or species.steady or species.stores_only_itself
    return species.name if plain else f"mobile({species.name})"


def _transport(species: Species, table: SpeciesTable, everyone: Mapping[str, Species]) -> Iterator[Signed]:
    moving = _moving(species)
    for key, coefficient in species.transport.fluxes.items():
        if key == "diffusivity" and species.long_jumps:
            yield (
                -1,
                f"{_coefficient(coefficient)} {_fractional(species.long_jumps)} {moving}".removeprefix("1 "),
            )
        elif key == "diffusivity" and table.dispersivity:
            dispersion = f"dispersion({', '.join(map(_line, table.dispersivity))})"
            yield 1, f"∇·(({_coefficient(table.diffusivity)} + {dispersion}) ∇{moving})"
        elif key == "diffusivity":
            yield 1, f"∇·({_coefficient(coefficient)} ∇{moving})".replace("∇·(1 ∇", "∇·(∇")
        elif key == "velocity":
            yield -1, f"∇·({_coefficient(coefficient)} {moving})"
        elif key == "taxis":
            yield from ((-1, f"∇·({chi.as_factor} {moving} ∇{other})") for other, chi in table.taxis.items())
        elif key == "cross_diffusion":
            for other, factor in table.cross_diffusion.items():
                yield 1, f"∇·({factor.as_factor} ∇{other if species.steady else _moving(everyone[other])})"
        else:
            yield 1, f"{key}({', '.join(map(_line, formulas_in(coefficient)))}; {moving})"


def _fractional(jumps: LongJumps) -> str:
    if not jumps.tempering:
        return f"(−Δ)^{jumps.order / 2:g}"
    return f"(({jumps.tempering:g}² − Δ)^{jumps.order / 2:g} − {jumps.tempering:g}^{jumps.order:g})"


def _coefficient(value: object) -> str:
    """A formula, a vector or a tensor."""
    if isinstance(value, tuple):
        return f"[{', '.join(map(_coefficient, value))}]"
    assert isinstance(value, Formula)
    return value.as_factor


def _own_terms(name: str, table: SpeciesTable) -> Iterator[Signed]:
    if not written_as_zero(table.reaction):
        yield 1, table.reaction.as_factor
    if not written_as_zero(table.removal):
        yield -1, f"{table.removal.as_factor}*{name}"


def _memory_term(term: MemoryTerm) -> str:
    if term.alpha is None:
        parts = [f"an exchange at the rate {term.rate:g}"]
    elif isinstance(term.alpha, tuple):
        parts = [f"the orders from {term.alpha[0]:g} to {term.alpha[1]:g}"]
    else:
        parts = [f"the order {_line(term.alpha)}"]
    parts += [f"weight {_line(term.weight)}"] * (term.weight.constant != 1)
    parts += [
        f"{key} {value:g}" for key, value in (("tempering", term.tempering), ("cutoff", term.cutoff)) if value
    ]
    return ", ".join(parts)


def _condition(name: str, side: Boundary) -> str:
    if side.value:
        return f"{name} = {_line(side.value)}"
    if side.flux:
        return f"inflow = {_line(side.flux)}"
    return "free outflow" if side.outflow else "closed"


def _total(weights: Mapping[str, float], everyone: Mapping[str, Species], decaying: set[str]) -> str:
    """In the Caputo form, amounts count as they are stored, unless all are stored alike."""
    species = [everyone[name] for name in weights]
    storages = set(map(_storage, species))
    alike = len(storages) == 1 and None not in storages and decaying.isdisjoint(weights)
    terms = []
    for one in species:
        plain = not one.caputo or alike or one.stores_only_itself
        amount = one.name if plain else f"stored({one.name})"
        if one.volume:
            amount = f"{one.volume:.12g}*{amount}" if one.volume != 1 else amount
        else:
            amount = f"integral({', '.join([amount, *one.domain]) if len(one.domain) == 1 else amount})"
        terms.append((weights[one.name], amount))
    return _sum(terms)


def _storage(species: Species) -> Hashable:
    """Equal for species with the same memory, and None if that varies in space."""
    trees = [formula.tree for formula in species.memory_formulas]
    if symbols(*trees) - {"t"}:
        return None
    others = (
        (one.rate, one.tempering, one.cutoff, isinstance(one.alpha, tuple) and one.alpha)
        for one in species.memory
    )
    return fingerprint(*trees), *others


def _sum(terms: Iterable[Signed]) -> str:
    text = ""
    for factor, term in terms:
        size = f"{abs(factor):.12g}"
        text += f" {'-' if factor < 0 else '+'} {term if size == '1' else f'{size}*{term}'}"
    return re.sub("^ - ", "-", text.removeprefix(" + ")) or "0"


def _line(formula: Formula) -> str:
    return " ".join(formula.text.split())
