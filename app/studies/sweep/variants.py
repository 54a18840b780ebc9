"""The grid of variants that the `--vary` options span."""

import hashlib
import itertools
import json
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from fracrd.case.overrides import parse_value
from fracrd.case.schema import Case
from fracrd.case.source import Source
from fracrd.errors import InputError

MAX_VARIANTS = 10_000
Axes = dict[str, list[str]]  # each key's values, as they were typed


@dataclass(frozen=True)
class SweepVariant:
    """A variant whose own values are at fault has no `case`, and a `fault`."""

    texts: dict[str, str]
    source: Source
    case: Case | None = None
    fault: str = ""

    @property
    def label(self) -> str:
        """Each key by as few of its last parts as tell it from the others."""
        return ", ".join(f"{_short(key, list(self.texts))} = {text}" for key, text in self.texts.items())

    @property
    def folder(self) -> str:
        """Safe on any file system, and the same in any grid over these keys."""
        values = sorted((key, _identity(text)) for key, text in self.texts.items())
        words = "_".join(f"{key.rpartition('.')[2]}-{value}" for key, value in values)
        digest = hashlib.sha256(json.dumps(values).encode()).hexdigest()[:8]
        return f"{re.sub(r'[^A-Za-z0-9.-]+', '_', words)[:60]}_{digest}".lstrip("._-")


def read_axes(options: Sequence[str], overrides: Mapping[str, Any]) -> Axes:
    axes: Axes = {}
    for option in options:
        key, equals, listed = (part.strip() for part in option.partition("="))
        if not equals or not key:
            raise InputError(f"--vary {option[:80]!r}: write KEY=A,B, such as parameters.alpha=0.5,0.8")
        if key in axes or key in overrides:
            raise InputError(f"--vary {key}: the key is {'varied twice' if key in axes else 'also in --set'}")
        axes[key] = split_values(listed, key)
        if "" in axes[key]:
            raise InputError(f"--vary {key}: a value is empty")
        if len(set(map(_identity, axes[key]))) < len(axes[key]):
            raise InputError(f"--vary {key}: a value is given twice")
    if (count := math.prod(map(len, axes.values()))) > MAX_VARIANTS:
        raise InputError(f"--vary: gives {count:,} variants; the limit is {MAX_VARIANTS:,}")
    return axes


def split_values(listed: str, key: str) -> list[str]:
    """At the commas that lie outside brackets and quotes."""
    values, depth = [""], 0
    for piece in re.findall(r"\"(?:\\.|[^\"\\])*\"|'[^']*'|.", listed, re.DOTALL):
        depth += (piece in ("(", "[", "{")) - (piece in (")", "]", "}"))
        if depth < 0:
            break
        if piece == "," and not depth:
            values.append("")
        else:
            values[-1] += piece
    if depth:
        raise InputError(f"--vary {key}: the brackets do not match")
    return [value.strip() for value in values]


def span_grid(source: Source, overrides: Mapping[str, Any], axes: Axes) -> list[SweepVariant]:
    """The last key varies fastest. A fault that leaves no variant sound is the command's own."""
    variants = []
    for combination in itertools.product(*axes.values()):
        texts = dict(zip(axes, combination, strict=True))
        try:
            changed = source.overridden(
                {**overrides, **{key: parse_value(text) for key, text in texts.items()}}
            )
            variants.append(SweepVariant(texts, changed, changed.validated()))
        except InputError as error:
            variants.append(SweepVariant(texts, source, fault=str(error)))
    if all(variant.fault for variant in variants):
        raise InputError(variants[0].fault)
    return variants


def _identity(text: str) -> str:
    """One spelling for 1, 1.0 and 1e0."""
    value = parse_value(text)
    return str(int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 1e15 else value)


def _short(key: str, keys: list[str]) -> str:
    parts = key.split(".")
    tails = (".".join(parts[start:]) for start in reversed(range(len(parts))))
    return next((tail for tail in tails if sum(f".{other}".endswith(f".{tail}") for other in keys) == 1), key)
