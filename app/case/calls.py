"""The arguments with which a case calls its functions."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from pydantic import ValidationError

from fracrd.case.equations import words_of
from fracrd.case.faults import CaseFault, describe
from fracrd.case.tables.mesh import AXIS_COUNTS, MeshTable
from fracrd.case.values import Scope, constant
from fracrd.errors import InputError
from fracrd.expressions.algebra import substitute
from fracrd.expressions.definitions import expanded
from fracrd.expressions.formula import known_names
from fracrd.expressions.parser import CALLED, canonical, parse
from fracrd.expressions.program import AXES, Program
from fracrd.expressions.tree import NONLOCAL, Node, symbol, symbols, walk
from fracrd.meshes import MeshError

_GRID = {0: 1, 1: 4097, 2: 257, 3: 41, 4: 17}  # points along each variable; odd, so as to include the centre


def expressions_in(tables: Any, functions: list[str], calling: str = "") -> Iterator[Node]:
    """Every text in some tables that reads as an expression. One that is `calling` this function must."""
    if isinstance(tables, str):
        try:
            yield parse(tables.replace("@", "_"), functions)  # a fit's model names columns such as u@0
        except InputError as error:
            if calling and re.search(rf"(?<!\w){re.escape(calling)}\(", tables):
                raise InputError(f"is called in {tables[:60]!r}, where {error}") from None
    elif isinstance(tables, dict | list):
        if isinstance(tables, dict) and isinstance(equation := tables.get("equation"), str):
            yield from map(symbol, words_of(equation))
        for item in tables.values() if isinstance(tables, dict) else tables:
            if not isinstance(item, float):
                yield from expressions_in(item, functions, calling)


def argument_ranges(name: str, document: Mapping[str, Any], scope: Scope) -> list[tuple[float, float]]:
    """The least and the greatest value of each argument, over the run's times and the mesh's box."""
    trees = expressions_in(dict(document), list(document["functions"]), name)
    calls = [
        node for node in walk(trees) if node.op == "lookup" and node.args[0].name == CALLED + canonical(name)
    ]
    if len({len(call.args) for call in calls}) > 1 or any(not 1 < len(call.args) <= 4 for call in calls):
        raise InputError("must be called with one, two or three arguments, and always with as many")
    known = known_names(scope.parameters, scope.functions)
    found = []
    for call in calls:
        args = [expanded(arg, scope.definitions) for arg in call.args[1:]]
        args = [substitute(arg, known | {"t": symbol("time")}) for arg in args]
        used = symbols(*args)
        others = sorted(used - {*AXES, "time"}) + [f"{one.op}(…)" for one in walk(args) if one.op in NONLOCAL]
        if others:
            raise InputError(
                f"is called on {others[0].removeprefix(CALLED)}, whose range is not known beforehand; "
                'give the range, as in {"points": np.linspace(0, 1, 1001), "values": function}'
            )
        limits = np.zeros((4, 2))
        if used & set(AXES):
            limits[:3] = _box(document, scope)
        if "time" in used:
            limits[3, 1] = _end(document, scope)
        counts = [_GRID[len(used)] if variable in used else 1 for variable in (*AXES, "time")]
        axes = [np.linspace(low, high, count) for (low, high), count in zip(limits, counts, strict=True)]
        grid = np.array(np.meshgrid(*axes)).reshape(4, -1)
        values = np.ma.masked_invalid(Program(args, ["time"])(grid[:3], grid[3:]))
        found.append([values.min(axis=1).filled(0), values.max(axis=1).filled(0)])
    if not found:
        return []
    return list(zip(np.min(found, axis=(0, 1)).tolist(), np.max(found, axis=(0, 1)).tolist(), strict=True))


def _end(document: Mapping[str, Any], scope: Scope) -> float:
    try:
        return constant(document["time"]["end"], scope)
    except (KeyError, TypeError):
        raise CaseFault("time.end: is required") from None
    except InputError as error:
        raise CaseFault(f"time.end: {error}") from None


def _box(document: Mapping[str, Any], scope: Scope) -> np.ndarray:
    box = np.zeros((3, 2))
    try:
        mesh = MeshTable.model_validate(document.get("mesh"), context=scope)
        if mesh.file:
            from fracrd.case.image_mesh import load_file  # which loads DOLFINx

            nodes = load_file(mesh).nodes
            box[: nodes.shape[1]] = np.transpose([nodes.min(axis=0), nodes.max(axis=0)])
        elif mesh.shape in AXIS_COUNTS:
            box[: len(mesh.size), 1] = mesh.size
        else:
            box[: 2 if mesh.shape == "disk" else 3] = -mesh.size[0], mesh.size[0]
        if mesh.shape:
            box[: len(mesh.origin)] += np.reshape(mesh.origin, (-1, 1))
    except ValidationError as error:
        raise CaseFault(describe(error, document.get("mesh"), "mesh")) from None
    except MeshError as error:
        raise CaseFault(f"mesh.file: {error}") from None
    return box
