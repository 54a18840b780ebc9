"""Writes the generated pages of docs/reference, from the schema, the commands and the docstrings.

usage: ./with-env python docs/make_reference.py
"""

import ast
import inspect
import json
import re
import textwrap
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any, get_args, get_origin

import click
from pydantic.fields import FieldInfo

import fracrd
import fracrd.memory
from fracrd.case.schema import Case
from fracrd.case.tables.base import Table
from fracrd.cli.main import commands

FOLDER = Path(__file__).parent / "reference"
NOTICE = "<!-- Written by docs/make_reference.py. Edit the docstrings, and run it again. -->"
# Methods of results that only their drivers call.
INTERNAL = {"Sweep.record", "Sweep.write_table", "Sweep.write_sheet"}
LINE = 100  # characters of a signature before it wraps


def one_line(text: str) -> str:
    return " ".join(text.split())


def prose(text: str) -> str:
    """A docstring's asterisks and angle brackets are mathematics, except in backticks."""
    pieces = re.split(r"(`+[^`]*`+)", text)
    return "".join(piece if piece[:1] == "`" else re.sub(r"([*<])", r"\\\1", piece) for piece in pieces)


def table(header: list[str], rows: list[list[str]]) -> str:
    cells = [[one_line(cell).replace("|", r"\|") for cell in row] for row in [header, *rows]]
    lines = [f"| {' | '.join(row)} |" for row in cells]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


def attribute_docstrings(owner: type) -> dict[str, str]:
    """The strings that follow a class's annotated attributes. Python does not keep them."""
    found = {}
    for base in reversed([base for base in owner.__mro__ if base.__module__.startswith("fracrd")]):
        body = ast.parse(textwrap.dedent(inspect.getsource(base))).body[0].body
        for field, after in pairwise(body):
            if isinstance(field, ast.AnnAssign) and isinstance(after, ast.Expr):
                found[field.target.id] = ast.literal_eval(after.value)
    return found


def nested_tables(annotation: Any, path: str, listed: bool = False) -> Iterator[tuple[type, str]]:
    """The tables that a key can hold, each with its header in TOML."""
    origin = get_origin(annotation)
    if origin is None and isinstance(annotation, type) and issubclass(annotation, Table):
        yield annotation, f"[[{path}]]" if listed else f"[{path}]"
    if origin is dict:
        path += ".SIDE" if path.endswith(".boundary") else ".NAME"
    for argument in get_args(annotation):
        yield from nested_tables(argument, path, listed or origin is tuple)


def default_of(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = field.default
    if value in (None, (), [], {}):
        return ""
    return f"`{json.dumps(value[0] if isinstance(value, list) else value)}`"


def key_sections(schema: type[Table], header: str) -> Iterator[str]:
    meanings, prefix = attribute_docstrings(schema), f"{header.strip('[]')}." if header else ""
    fields = sorted(schema.model_fields.items(), key=lambda item: not item[1].is_required())
    yield f"## `{header}`" if header else "## The top level"
    yield table(
        ["Key", "Default", "Meaning"],
        [[f"`{key}`", default_of(field), prose(meanings[key])] for key, field in fields],
    )
    for key, field in schema.model_fields.items():
        for inner, inner_header in nested_tables(field.annotation, prefix + key):
            yield from key_sections(inner, inner_header)


def keys_page() -> Iterator[str]:
    yield "# Keys"
    yield (
        "These are all the keys of [a case file](case-file.md). NAME stands for a name of your choice, and "
        "SIDE for one of the mesh's [boundary names](mesh-files.md#boundary-names). A header in double "
        "brackets may be repeated."
    )
    yield from key_sections(Case, "")


def commands_page() -> Iterator[str]:
    yield "# Commands"
    yield (
        "In a checkout, put `./with-env` before each command. CASE is the path of "
        "[a case file](case-file.md) or the name of a shipped case, and DIR is a folder."
    )
    for name, command in commands.commands.items():
        context = click.Context(command, info_name=name)
        options = [option.get_help_record(context) for option in command.params]
        rows = [[f"`{record[0]}`", prose(record[1])] for record in options if record]
        yield f"## fracrd {name}"
        yield f"    fracrd {name} {' '.join(command.collect_usage_pieces(context))}"
        yield prose(inspect.cleandoc(command.help))
        if rows:
            yield table(["Option", "Meaning"], rows)


def signature(name: str, thing: Any) -> str:
    """As a user calls it: with the defaults, and without the annotations."""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(thing).parameters.values()
        if parameter.name != "self"
    ]
    return name + re.sub(r"<mpi4py[^>]*>", "MPI.COMM_WORLD", str(inspect.Signature(parameters)))


def docstring(thing: Any) -> Iterator[str]:
    """Google's style: paragraphs, then indented sections such as `Args:` and `Example:`."""
    attributes = attribute_rows(thing) if inspect.isclass(thing) else []
    for part in re.split(r"\n\n(?=\S)", inspect.getdoc(thing) or ""):
        section = re.fullmatch(r"(\w+)::?\n+( .*)", part, re.DOTALL)
        if not section:
            yield prose(part)
            continue
        title, body = section[1], textwrap.dedent(section[2])
        if title == "Example":
            yield f"```pycon\n{body}\n```"
        elif title == "Returns":
            yield f"Returns: {prose(body)}"
        else:
            entries = [entry.split(": ", 1) for entry in re.split(r"\n(?=\S)", body)]
            header = {"Args": ["Argument", "Meaning"], "Raises": ["Raises", "When"]}
            rows = [[f"`{names.replace(', ', '`, `')}`", prose(meaning)] for names, meaning in entries]
            if title == "Attributes":
                rows, attributes = rows + attributes, []
            yield table(header.get(title, ["Attribute", "Meaning"]), rows)
    if attributes:
        yield table(["Attribute", "Meaning"], attributes)


def methods(owner: type) -> dict[str, Any]:
    named = {f"{owner.__name__}.{name}": one for name, one in vars(owner).items() if name[0] != "_"}
    return {name: one for name, one in named.items() if inspect.isfunction(one) and name not in INTERNAL}


def attribute_rows(owner: type) -> list[list[str]]:
    """The attributes with a docstring of their own, unless the class's docstring lists them."""
    properties = {
        name: one.__doc__
        for name, one in vars(owner).items()
        if isinstance(one, property | cached_property) and one.__doc__
    }
    return [
        [f"`{name}`", prose(text)]
        for name, text in (attribute_docstrings(owner) | properties).items()
        if name[0] != "_" and not re.search(rf"^ +(\w+, )*{name}(, \w+)*:", owner.__doc__, re.MULTILINE)
    ]


def public_objects() -> dict[str, Any]:
    return {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in (fracrd, fracrd.memory)
        for name in module.__all__
    }


def returned_classes() -> dict[str, type]:
    """The classes of results, which a user gets and never makes."""
    functions = filter(inspect.isfunction, public_objects().values())
    kinds = [inspect.signature(function).return_annotation for function in functions]
    return {kind.__name__: kind for kind in kinds if getattr(kind, "__module__", "").startswith("fracrd")}


def python_page() -> Iterator[str]:
    yield "# Functions and classes"
    yield (
        "Only the names on this page are public. The examples assume `import fracrd` and "
        "`import numpy as np`, and that the name being described has been imported."
    )
    public, results = public_objects(), returned_classes()
    errors = {name: one for name, one in public.items() if Exception in getattr(one, "__mro__", ())}
    called = {name: one for name, one in public.items() if one not in [*errors.values(), *results.values()]}
    groups = {
        "Cases and ODEs": {name: one for name, one in called.items() if ".memory." not in name},
        "Fractional calculus": {name: one for name, one in called.items() if ".memory." in name},
        "What the functions return": results,
        "Errors": errors,
    }
    for title, group in groups.items():
        yield f"## {title}"
        for name, thing in group.items():
            yield f"### {name}"
            if name in called:
                lines = textwrap.wrap(signature(name, thing), LINE, subsequent_indent="    ")
                yield textwrap.indent("\n".join(lines), "    ")
            yield from docstring(thing)
            for method_name, method in methods(thing).items() if inspect.isclass(thing) else ():
                yield f"#### `{signature(method_name, method)}`"
                yield from docstring(method)


def pages() -> dict[Path, str]:
    parts = {"keys": keys_page(), "commands": commands_page(), "python": python_page()}
    return {FOLDER / f"{name}.md": "\n\n".join([NOTICE, *page]) + "\n" for name, page in parts.items()}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
