"""What the analysis of a uniform state cannot take. Such a model is refused, so that no key is ignored."""

from collections.abc import Iterator

from fracrd.case.schema import Case
from fracrd.errors import InputError
from fracrd.expressions.formula import Formula
from fracrd.expressions.parser import MOBILE
from fracrd.expressions.tree import NONLOCAL, walk


def refuse_uncovered(case: Case) -> None:
    for key, cause in _uncovered(case):
        raise InputError(
            f"{key}: stability does not cover {cause}; a run from nearly uniform data shows what grows"
        )


def _uncovered(case: Case) -> Iterator[tuple[str, str]]:
    model = case.equations()
    formulas: list[tuple[str, Formula]] = []

    def collect(formula: Formula, key: str) -> Formula:
        formulas.append((key, formula))
        return formula

    if all(species.steady for species in model.species):
        yield (
            f"species.{model.names[0]}.steady",
            "a case whose species are all steady, since nothing grows there",
        )
    for species in model.species:
        key = f"species.{species.name}"
        if species.domain:
            yield f"{key}.domain", "a species on a part of the mesh, since waves are no modes there"
        if species.volume:
            yield f"{key}.volume", "a well-mixed pool, which takes no part in a wave"
        if species.partition:
            yield f"{key}.partition", "a partition, across which no state is uniform"
        if species.interfaces:
            yield f"{key}.interface", "a membrane, which waves do not cross unchanged"
        if species.decay:
            yield "reactions", f"a decay of what {species.name} stores"
        species.rewritten(collect)
    for reaction in model.reactions:
        if reaction.domain:
            yield f"{reaction.key}.domain", "a reaction in a part of the mesh, which keeps no state uniform"
        collect(reaction.rate, reaction.key)
    for key, formula in formulas:
        if any(node.op in NONLOCAL for node in walk([formula.tree])):
            yield key, "integral() and mean(), which act on a uniform state but not on its waves"
        if any(name.startswith(MOBILE) for name in formula.names):
            yield key, "mobile() in an expression"
