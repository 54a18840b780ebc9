"""An SBML file as libSBML reads it, unless it is invalid or has a part that no case can state."""

from pathlib import Path
from typing import Any
from xml.parsers import expat

import libsbml

from fracrd.data.text import as_text, read_document
from fracrd.errors import InputError

MAX_BYTES = 20_000_000
_MAX_DEPTH = 200  # of the elements; libSBML reads them by recursion
_DRAWINGS = ("layout", "render", "groups")  # packages that say nothing of the equations
_OF_NOTES = (*range(10401, 10405), *range(10801, 10806))  # libSBML's faults of annotations and notes


def read_sbml(path: Path) -> Any:
    """The document, which must outlive its model."""
    text = as_text(read_document(path, MAX_BYTES, "an SBML file")).lstrip()
    if text.startswith("<?xml"):  # its encoding is no longer the text's
        text = text.partition("?>")[2]
    _check_xml(text)
    document = libsbml.readSBMLFromString('<?xml version="1.0" encoding="UTF-8"?>' + text)
    _check_packages(document)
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

    def start(name: str, _: object) -> None:
        nonlocal depth
        if not depth and name.rpartition(":")[2] != "sbml":
            raise InputError(f"is no SBML file: it starts with <{name[:40]}>, and not <sbml>")
        depth += 1
        if depth > _MAX_DEPTH:
            raise InputError(f"its elements are nested more than {_MAX_DEPTH} deep, which is the limit")

    def end(_: str) -> None:
        nonlocal depth
        depth -= 1

    def entity(*_: object) -> None:
        raise InputError("declares XML entities, which SBML does not use")

    parser = expat.ParserCreate()
    parser.StartElementHandler = start
    parser.EndElementHandler = end
    parser.EntityDeclHandler = entity
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        advice = "; unpack the archive, and name the model in it" * text.startswith("PK")
        raise InputError(f"is not XML, or is damaged: {error}{advice}") from None


def _check_packages(document: Any) -> None:
    namespaces = document.getNamespaces()
    for k in range(namespaces.getNumNamespaces()):
        parts = namespaces.getURI(k).removeprefix("http://www.sbml.org/sbml/level3/").split("/")
        if len(parts) == 3 and parts[0].startswith("version") and parts[1] not in _DRAWINGS:
            advice = "flatten the model first" if parts[1] == "comp" else ""
            raise refusal(f"the SBML package {parts[1]!r}", advice)


def _check_errors(document: Any) -> None:
    for error in map(document.getError, range(document.getNumErrors())):
        serious = error.isError() or error.isFatal()
        if serious and error.getErrorId() not in _OF_NOTES and error.getPackage() not in _DRAWINGS:
            # The message quotes the rule, then a reference, and then says what breaks the rule.
            detail = error.getMessage().strip().rpartition("\n")[2].strip()
            detail = "" if detail.startswith("Reference:") else f": {detail[:300]}"
            raise InputError(f"line {error.getLine()}: is not valid SBML: {error.getShortMessage()}{detail}")
