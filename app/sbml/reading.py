"""An SBML file as libSBML reads it, unless it is invalid or has a part that no case can state."""

import re
from pathlib import Path
from typing import Any
from xml.parsers import expat

import libsbml

from fracrd.data.text import as_text, read_document
from fracrd.errors import InputError

MAX_BYTES = 20_000_000
_MAX_DEPTH = 200  # of the elements; libSBML reads them by recursion
_DRAWINGS = ("layout", "render", "groups")  # packages that say nothing of the equations
# SBML's rules for the names of units, for annotations and for notes, none of which changes a number.
_HARMLESS = (10313, *range(10401, 10405), *range(10801, 10806))


def read_sbml(path: Path) -> Any:
    """The document, which must outlive its model."""
    text = as_text(read_document(path, MAX_BYTES, "an SBML file")).lstrip()
    if text.startswith("<?xml"):  # its encoding is no longer the text's
        text = text.partition("?>")[2]
    _check_xml(text)
    document = libsbml.readSBMLFromString('<?xml version="1.0" encoding="UTF-8"?>' + text)
    _check_errors(document)
    model = document.getModel()
    if not model:
        raise InputError("holds no model")
    if model.getNumConstraints():
        raise refusal("a constraint", "a case has no such check; delete it from the model")
    for reaction in model.getListOfReactions():
        if reaction.getFast():
            raise refusal(f"the fast reaction {reaction.getId()}", "give it large rate constants instead")
    for category in ("UNITS_CONSISTENCY", "SBO_CONSISTENCY", "MODELING_PRACTICE"):
        document.setConsistencyChecks(getattr(libsbml, f"LIBSBML_CAT_{category}"), False)
    document.getErrorLog().clearLog()
    document.checkConsistency()
    _check_errors(document)
    return document


def refusal(part: str, reason: str = "") -> InputError:
    return InputError(f"cannot import {part}" + f": {reason}" * bool(reason))


def _check_xml(text: str) -> None:
    depth = 0

    def start(name: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        if not depth and (tag := name.rpartition(" ")[2]) != "sbml":
            raise InputError(f"is no SBML file: it starts with <{tag[:40]}>, and not <sbml>")
        for used in (name, *attributes):
            _check_package(used)
        depth += 1
        if depth > _MAX_DEPTH:
            raise InputError(f"its elements are nested more than {_MAX_DEPTH} deep, which is the limit")

    def end(_: str) -> None:
        nonlocal depth
        depth -= 1

    def entity(*_: object) -> None:
        raise InputError("declares XML entities, which SBML does not use")

    parser = expat.ParserCreate(namespace_separator=" ")
    parser.StartElementHandler = start
    parser.EndElementHandler = end
    parser.EntityDeclHandler = entity
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        advice = "; unpack the archive, and name the model in it" * text.startswith("PK")
        raise InputError(f"is not XML, or is damaged: {error}{advice}") from None


def _check_package(name: str) -> None:
    """Of an element or an attribute, after its namespace. Programs also declare unused packages."""
    package = re.match(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+ (?!required$)", name)
    if package and package[1] not in _DRAWINGS:
        raise refusal(f"the SBML package {package[1]!r}", "flatten the model first" * (package[1] == "comp"))


def _check_errors(document: Any) -> None:
    for error in map(document.getError, range(document.getNumErrors())):
        serious = error.isError() or error.isFatal()
        if serious and error.getErrorId() not in _HARMLESS and error.getPackage() not in _DRAWINGS:
            # The message quotes the rule, then a reference, and then says what breaks the rule.
            detail = error.getMessage().strip().rpartition("\n")[2].strip()
            detail = "" if detail.startswith("Reference:") else f": {detail[:300]}"
            raise InputError(f"line {error.getLine()}: is not valid SBML: {error.getShortMessage()}{detail}")
