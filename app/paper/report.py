"""The list of items, and the report that gathers them."""

import re
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import fracrd
from fracrd.errors import InputError
from fracrd.paper import convolution, patterns, relaxation
from fracrd.paper.findings import Finding, PaperSetup, paragraphs, table
from fracrd.paper.pattern_runs import BRUSSELATOR, GIERER_MEINHARDT, SHORT_WAVE, PatternCase, PatternRun

_HEADING = "# The paper, recomputed"


@dataclass(frozen=True)
class Item:
    """`compute` is given the file for its picture; a table draws none."""

    subject: str
    compute: Callable[[PaperSetup, Path], Finding]


def _from_noise(model: PatternCase) -> Callable[[PaperSetup, Path], Finding]:
    claim = "a pattern about the steady state develops by t = 500, rougher or less stationary as α falls"
    return partial(patterns.surfaces, [PatternRun(model, *pair) for pair in model.pairs], claim)


def _mixed(model: PatternCase, d: float, q: float = 0) -> Callable[[PaperSetup, Path], Finding]:
    claim = "the activator and the inhibitor fluctuate differently about the steady state"
    return partial(patterns.surfaces, [PatternRun(model, 0.5, d, q, mixed=True)], claim)


ITEMS = {
    "figure-1": Item("The decay of φ_n", convolution.decay),
    "figure-2": Item("Errors of Methods I and II", convolution.errors),
    "figure-3": Item("Cost of Methods I and II", convolution.cost),
    "figure-4": Item("Errors of the weights", convolution.weight_errors),
    "table-1": Item("Linear ODE, largest error, σ = 0", partial(relaxation.error_table, 1)),
    "table-2": Item("Linear ODE, largest error, σ = 0.5", partial(relaxation.error_table, 2)),
    "table-3": Item("Linear ODE, error at t = 10", partial(relaxation.error_table, 3)),
    "figure-5": Item("Nonlinear ODE, solutions", relaxation.solutions),
    "figure-6": Item("Nonlinear ODE, fast against direct", relaxation.fast_against_direct),
    "figure-7": Item("Gierer–Meinhardt from noise", _from_noise(GIERER_MEINHARDT)),
    "figure-8": Item("Brusselator from noise", _from_noise(BRUSSELATOR)),
    "figure-9": Item("Brusselator from waves, maps of u ≥ u*", patterns.thresholds),
    "figure-10": Item("Gierer–Meinhardt, mixed orders", _mixed(GIERER_MEINHARDT, 8)),
    "figure-11": Item("Brusselator, mixed orders", _mixed(BRUSSELATOR, 10, SHORT_WAVE)),
    "figure-12": Item("Brusselator, fast against direct", patterns.fast_against_direct),
}


def chosen(words: Sequence[str]) -> list[str]:
    """The items that these words name, in the paper's order. `fig7` and `tables` are understood."""
    names = set()
    for word in words:
        spelt = re.sub(r"^(fig|tab)(?:ure|le)?[-_. ]*(?=\d)", _in_full, word.lower())
        matches = [name for name in ITEMS if spelt in (name, name.partition("-")[0] + "s")]
        if not matches:
            listing = "".join(f"\n  {name:<10} {item.subject}" for name, item in ITEMS.items())
            raise InputError(f"{word}: no such item; choose `tables`, `figures`, or from{listing}")
        names.update(matches)
    return [name for name in ITEMS if name in names or not words]


def _in_full(match: re.Match[str]) -> str:
    return "figure-" if match[1] == "fig" else "table-"


def write_report(names: Sequence[str], setup: PaperSetup, tell: Callable[[str], None]) -> Path:
    """The report is written anew after each item, so that an interruption keeps those that are done."""
    report = setup.folder / "report.md"
    try:
        setup.folder.mkdir(parents=True, exist_ok=True)
        with report.open("a+b") as file:
            file.seek(0)
            foreign = file.readline().strip() not in (b"", _HEADING.encode())
    except OSError as error:
        raise InputError(
            f"{setup.folder}: cannot hold the report: {error.strerror}; choose another --out"
        ) from None
    if foreign:
        raise InputError(f"{report}: was not written by `fracrd paper`; choose another --out")
    findings: dict[str, tuple[Finding, float]] = {}
    for name in names:
        start = time.monotonic()
        finding = ITEMS[name].compute(setup, setup.folder / f"{name}.png")
        findings[name] = finding, time.monotonic() - start
        report.write_text(_markdown(findings), encoding="utf-8")
        tell(f"[{len(findings)}/{len(names)}] {name}: {finding.headline}")
    return report


def _markdown(findings: dict[str, tuple[Finding, float]]) -> str:
    rows = []
    sections = []
    for name, (finding, seconds) in findings.items():
        title = name.replace("-", " ").capitalize()
        subject = ITEMS[name].subject
        rows.append([title, subject, finding.headline, f"{seconds:.0f}"])
        picture = [f"![{subject}]({name}.png)"] * name.startswith("figure")
        sections += [f"## {title}. {subject}", *picture, finding.text]
    source = (
        f"Tables and figures of Guo, Zeng, Turner, Burrage and Karniadakis, by fracrd {fracrd.__version__}."
    )
    return (
        paragraphs(_HEADING, source, table(["Item", "Subject", "Result", "Seconds"], rows), *sections) + "\n"
    )
