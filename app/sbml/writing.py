"""An SBML file as the text of a case."""

import textwrap
from collections.abc import Iterator, Mapping
from pathlib import Path

import tomli_w

from fracrd.case.source import open_case
from fracrd.case.text import MAX_BYTES, parse_toml
from fracrd.errors import InputError
from fracrd.expressions.algebra import ONE, ZERO, derivative
from fracrd.expressions.tree import Node, number, symbol
from fracrd.sbml.events import scheduled
from fracrd.sbml.network import Network, Pool
from fracrd.sbml.printing import text_of
from fracrd.sbml.reactions import Entry, listed
from fracrd.sbml.reading import read_sbml, refusal
from fracrd.sbml.source import importing, read_source
from fracrd.sbml.trees import negated

TOLERANCE = 1e-6  # as in other simulators of SBML; the steps of pools cost little
_WIDTH = 108
_LARGEST_WHOLE = 1e15  # that is written without a point


def case_text(path: Path, end: float) -> str:
    """The model as a valid case that runs to `end`."""
    try:
        document = read_sbml(path)
        text = "\n".join(_lines(Network(read_source(document.getModel())), path.name, end)) + "\n"
        with importing("it as a case"):
            if len(text.encode()) > MAX_BYTES:
                raise InputError(f"that would be larger than {MAX_BYTES // 10**6} MB, which is the limit")
            open_case(parse_toml(text)).validated()
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except RecursionError:
        raise InputError(f"{path}: {refusal('its formulas', 'they are nested too deeply')}") from None
    return text


def _lines(network: Network, origin: str, end: float) -> Iterator[str]:
    source = network.source
    events = scheduled(network, end)
    reactions: list[Entry] = []
    for reaction in source.reactions.values():
        with importing(reaction.title):
            reactions += listed(reaction, network)

    yield from _comments([f"Imported from {origin}. Each species is a concentration in a well-mixed pool."])
    yield from _comments(source.remarks)
    for title, table in (("parameters", network.parameters), ("definitions", network.definitions)):
        if table:
            yield f"\n[{title}]"
            for name, tree in table.items():
                yield from _comments(network.remarks.get(name, []))
                with importing(name):
                    yield f"{name} = {_value(tree)}"
    for name, pool in network.pools.items():
        with importing(name):
            yield from _table(
                f"[species.{name}]", Entry(network.remarks[name], _species(name, pool, network))
            )
    if all(pool.steady for pool in network.pools.values()):
        remark = (
            "A case needs a species that changes in time. The model has none, so this one counts the time."
        )
        keys: dict[str, object] = {"volume": ONE, "initial": ZERO, "reaction": ONE}
        yield from _table(f"[species.{source.new_name('clock')}]", Entry([remark], keys))
    for title, entries in (("reactions", reactions), ("events", events)):
        for entry in entries:
            with importing(entry.remarks[0][:80] if entry.remarks else f"the {title}"):
                yield from _table(f"[[{title}]]", entry)
    yield from _table("[time]", Entry([], {"end": number(end), "tolerance": number(TOLERANCE)}))
    shown = {f"{name}_mean": {"of": name} for name in network.definitions if name in source.variables}
    if shown:
        yield from _table(
            "[output.means]", Entry(["Columns for the variables that are definitions"], dict(shown))
        )


def _species(name: str, pool: Pool, network: Network) -> dict[str, object]:
    keys: dict[str, object] = {"volume": pool.volume, "initial": network.at_start(symbol(name))}
    if pool.reaction and pool.steady:
        # With this sign, a species that is off its root would return to it.
        slope = network.value(network.at_start(derivative(network.written_out(pool.reaction), name)))
        return keys | {"steady": True, "reaction": negated(pool.reaction) if slope > 0 else pool.reaction}
    return keys | ({"reaction": pool.reaction} if pool.reaction else {})


def _table(heading: str, entry: Entry) -> Iterator[str]:
    yield ""
    yield from _comments(entry.remarks)
    if entry.keys:
        yield heading
        yield from (f"{key} = {_value(value)}" for key, value in entry.keys.items())


def _value(value: object) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{key} = {_value(item)}" for key, item in value.items()) + " }"
    if isinstance(value, Node):
        text = text_of(value)
        if value.op == "number":
            return text if abs(value.value) < _LARGEST_WHOLE else repr(value.value)
        value = text
    return tomli_w.dumps({"key": value}).removeprefix("key = ").strip()


def _comments(paragraphs: list[str]) -> Iterator[str]:
    """Whatever a text holds, it stays within its comment."""
    for paragraph in paragraphs:
        plain = " ".join("".join(sign if sign.isprintable() else " " for sign in paragraph).split())
        yield from (f"# {line}" for line in textwrap.wrap(plain, _WIDTH, break_on_hyphens=False))
