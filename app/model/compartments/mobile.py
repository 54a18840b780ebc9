"""Where mobile(u) may stand. In the Riemann–Liouville form it is infinite at t = 0, like t^(α−1)."""

from collections.abc import Iterator

from fracrd.errors import InputError
from fracrd.expressions.formula import Formula
from fracrd.expressions.parser import MOBILE
from fracrd.expressions.tree import NONLOCAL, Node, symbols, walk
from fracrd.model.geometry import Geometry, place_of
from fracrd.model.model import Model
from fracrd.model.species import Species


def check_mobile(model: Model, geometry: Geometry) -> None:
    """For the species' own keys. A listed reaction is checked where its place is found."""
    for species in model.species:
        for key, formula, on_facets in _formulas(species, geometry):
            check_mobile_in(formula.tree, f"species.{species.name}.{key}", on_facets, geometry)


def check_mobile_in(tree: Node, key: str, on_facets: bool, geometry: Geometry) -> None:
    """It must be linear, and in a flux or a surface's rate, or in the integral of one."""
    if not (used := sorted(name for name in symbols(tree) if name.startswith(MOBILE))):
        return
    call = f"mobile({used[0].removeprefix(MOBILE)})"
    holding = set[Node]()
    bare = set[Node]()  # those that hold it outside an integral over facets
    for node in walk([tree]):
        holds = [arg in holding for arg in node.args]
        if any(holds) and not _is_linear(node.op, holds):
            raise InputError(f"{key}: {call} is infinite at t = 0, so it can enter only linearly")
        if any(holds) or (node.op == "symbol" and node.name in used):
            holding.add(node)
            over_facets = (
                node.op in NONLOCAL and node.name and geometry.place((node.name,), key).kind == "facets"
            )
            if not over_facets and (not node.args or not bare.isdisjoint(node.args)):
                bare.add(node)
    if tree in bare and not on_facets:
        raise InputError(
            f"{key}: {call} is for a process that needs a jump, so it belongs in a boundary's flux, a "
            "surface's rate, or their integral over a named surface; elsewhere use the species itself"
        )


def _is_linear(op: str, holds: list[bool]) -> bool:
    """Whether an operation is linear in those of its arguments that hold a mobile()."""
    if op == "*":
        return not all(holds)
    if op in ("/", "where"):
        return not holds[op == "/"]
    return op in ("+", "-", "neg", *NONLOCAL)


def _formulas(species: Species, geometry: Geometry) -> Iterator[tuple[str, Formula, bool]]:
    """Each with its key, and whether it is a rate on facets."""
    yield "removal", species.removal, False
    yield "reaction", species.reaction, place_of(species, geometry).kind == "facets"
    yield from ((key, formula, False) for key, formula in species.transport.keyed_formulas())
    yield from ((f"interface.{name}.permeability", one, False) for name, one in species.interfaces.items())
    for name, side in species.boundary.items():
        if side.flux:
            yield f"boundary.{name}.flux", side.flux, True
        if side.value:
            yield f"boundary.{name}.value", side.value, False
