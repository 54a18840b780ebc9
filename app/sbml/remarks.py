"""What an SBML element says in words: its name, units and notes. They become comments."""

from collections.abc import Iterator
from typing import Any

import libsbml

_BLOCKS = ("p", "div", "br", "li", "tr", "h1", "h2", "h3", "h4", "title")


def remarks_of(element: Any, name: str = "") -> list[str]:
    """A paragraph for its name and units, and one for each of its notes'. `name` is that in the case."""
    words = [element.getName()] if element.getName() not in ("", element.getId()) else []
    if name and name != element.getId() and not name.endswith(f"_{element.getId()}"):
        words.append(f"{element.getId()} in the model")
    leads = (
        {"Time": "time in", "Substance": "amounts in"}
        if hasattr(element, "getSubstanceUnits")
        else {"": "in"}
    )
    for kind, lead in leads.items():
        if unit := getattr(element, f"get{kind}Units", str)():
            definition = element.getModel().getUnitDefinition(unit)
            words.append(
                f"{lead} {' '.join(map(_unit, definition.getListOfUnits())) if definition else unit}"
            )
    notes = "".join(_texts(element.getNotes())) if element.isSetNotes() else ""
    return [one for one in (", ".join(words), *map(str.strip, notes.split("\0"))) if one]


def _unit(unit: Any) -> str:
    factor = unit.getMultiplier() * float(f"1e{unit.getScale()}")
    kind = libsbml.UnitKind_toString(unit.getKind())
    power = unit.getExponentAsDouble()
    return (kind if factor == 1 else f"({factor:g} {kind})") + f"^{power:g}" * (power != 1)


def _texts(node: Any) -> Iterator[str]:
    """With a NUL, which XML cannot hold, about each paragraph."""
    border = "\0" * (node.getName() in _BLOCKS)
    yield border + node.getCharacters()
    for k in range(node.getNumChildren()):
        yield from _texts(node.getChild(k))
    yield border
