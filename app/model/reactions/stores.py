"""What a decaying species stores, as further unknowns in its own compartment.

S is a sum over the terms of the memory. A store holds the terms that vary alike in space, so that it is
continuous where their weight or their order jumps. If its capacity K̂(0) is finite, its value is the
concentration in its traps, which starts like the species and takes the same doses. Otherwise it starts at 0.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fracrd.expressions.algebra import ONE, ZERO, product, substitute, summed
from fracrd.expressions.formula import Formula
from fracrd.expressions.parser import INSIDE
from fracrd.expressions.tree import CONDITIONS, Node, fingerprint, number, rewrite, symbol, symbols, walk
from fracrd.memory.kernel import kernels
from fracrd.model.model import Event, Model
from fracrd.model.reactions.decay import STORED, holds_finite_amount
from fracrd.model.species import MemoryTerm, Species, Store, hidden_unknown

_LEAST_ORDER = 1e-3  # a region's order is also taken beyond the region, where it is kept between this and 1


def with_stores(model: Model, for_all: bool) -> Model:
    """With stores for the species whose products gain them, or `for_all` that decay, as a balance needs."""
    used = symbols(*(formula.tree for formula in model.formulas))
    stores: list[Species] = []
    amounts: dict[str, Node] = {}
    for species in model.species:
        if STORED + species.name in used or (for_all and species.decay):
            own, amounts[STORED + species.name] = _stores_of(species)
            stores += own
    if not amounts:
        return model

    def filled_in(species: Species) -> Species:
        species = species.rewritten(
            lambda formula, _: Formula(formula.text, substitute(formula.tree, amounts))
        )
        amount = amounts.get(STORED + species.name)
        return replace(species, stored=Formula(STORED + species.name, amount) if amount else None)

    def dosed(event: Event) -> Event:
        filled = {one.name: one.store.of for one in stores if one.store and one.store.filled}
        doses = {name: event.add[owner] for name, owner in filled.items() if owner in event.add}
        return replace(event, add={**event.add, **doses})

    everyone = (*map(filled_in, model.species), *stores)
    return replace(model, species=everyone, events=tuple(map(dosed, model.events)))


def _stores_of(species: Species) -> tuple[list[Species], Node]:
    """The stores, and S as an expression in them."""
    amounts = []
    uniform: dict[bool, list[MemoryTerm]] = {}
    groups: list[tuple[Node, list[MemoryTerm]]] = []  # each with the factor on its terms' weights
    for term in (part for whole in species.memory for part in _without_jumps_of_order(whole)):
        if replace(species, memory=(term,)).classical:
            amounts.append(product(term.weight.tree, symbol(species.name)))
        elif any(formula.constant is None for formula in term.formulas):
            groups.append((term.weight.tree, [replace(term, weight=Formula("1", ONE))]))
        else:
            uniform.setdefault(holds_finite_amount(term), []).append(term)
    stores: list[Species] = []
    for factor, terms in groups + [(ONE, terms) for terms in uniform.values()]:
        name = f"store {len(stores) + 1} of {species.name}"
        filled = holds_finite_amount(terms[0])
        capacity = summed([_capacity(term) for term in terms]) if filled else ONE
        weights = [substitute(Node("/", (term.weight.tree, capacity)), {}) for term in terms]
        memory = [
            replace(term, weight=Formula(name, tree)) for term, tree in zip(terms, weights, strict=True)
        ]
        stores.append(
            replace(
                hidden_unknown(name, caputo=True),
                memory=tuple(memory),
                reaction=Formula(species.name, symbol(species.name)),
                steady=False,
                scale=species.scale if filled else None,
                domain=species.domain,
                volume=species.volume,
                decay=species.decay,
                store=Store(species.name, filled),
            )
        )
        amounts.append(product(product(factor, capacity), symbol(name)))
    return stores, summed(amounts)


def _capacity(term: MemoryTerm) -> Node:
    """K̂(0). For a power law with the cutoff σ that is a σ^(a−1)."""
    if not isinstance(term.alpha, Formula):
        (kernel,) = kernels([term.evaluated(lambda formula: formula.tree.value)], caputo=True)
        return number(kernel.laplace(np.zeros(1))[0])
    power = Node("^", (number(term.cutoff), Node("-", (term.alpha.tree, ONE))))
    return substitute(product(term.weight.tree, product(term.alpha.tree, power)), {})


def _without_jumps_of_order(term: MemoryTerm) -> Iterator[MemoryTerm]:
    """A term for each of the order's smooth expressions, with a weight that is 0 where that does not hold."""
    if not isinstance(term.alpha, Formula) or not _condition(term.alpha.tree):
        yield term
        return
    pending = {fingerprint(term.alpha.tree): (term.alpha.tree, term.weight.tree)}
    while jumping := [key for key, (order, _) in pending.items() if _condition(order)]:
        order, weight = pending.pop(jumping[0])
        condition = _condition(order)
        assert condition
        for value, holds in ((ONE, condition), (ZERO, Node("-", (ONE, condition)))):
            branch = _given(order, condition, value)
            _, earlier = pending.get(fingerprint(branch), (branch, ZERO))
            pending[fingerprint(branch)] = branch, summed([earlier, product(weight, holds)])
    for order, weight in pending.values():
        if order.op != "number":
            order = Node("min", (Node("max", (order, number(_LEAST_ORDER))), ONE))
        elif not 0 < order.value <= 1:
            continue  # conditions that hold together nowhere, or the species' own order is refused
        yield replace(term, alpha=Formula(term.alpha.text, order), weight=Formula(term.weight.text, weight))


def _condition(tree: Node) -> Node | None:
    return next(
        (node for node in walk([tree]) if node.op in CONDITIONS or node.name.startswith(INSIDE)), None
    )


def _given(tree: Node, condition: Node, value: Node) -> Node:
    same = fingerprint(condition)

    def rule(node: Node, args: tuple[Node, ...]) -> Node:
        return value if node.op == condition.op and fingerprint(node) == same else node.with_args(args)

    return substitute(rewrite(tree, rule), {})
