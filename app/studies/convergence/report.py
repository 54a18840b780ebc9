"""A convergence study as a table, as JSON and as a plot."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fracrd.case.schema import Case
from fracrd.files import replace_file, table_text
from fracrd.studies.convergence.comparison import FIELD_MEASURES, Comparison
from fracrd.studies.convergence.refinement import Refinement, compared_steps, noisy_species
from fracrd.studies.reports import aligned, attempted

FORMAT = 1
_MEANINGS = {
    "rough": "the differences shrink, but not yet at a steady order; the error is a rough guide",
    "not converging": "the differences do not shrink; the error is at least this, and may be far more",
    "rounding": "the differences are at the level of rounding or of memory.tolerance, and show no order",
    "assumed order": "the runs show no order; the error assumes the method's usual one",
}


@dataclass(frozen=True)
class Convergence:
    """The refinements and their rows, under "time" and "space"."""

    case: Case
    refinements: dict[str, Refinement]
    rows: dict[str, list[Comparison]]

    def worst(self, name: str) -> Comparison:
        return max(self.over_field(name), key=lambda row: row.estimate.error)

    def over_field(self, name: str) -> list[Comparison]:
        return [row for row in self.rows[name] if row.quantity == FIELD_MEASURES[0]]


def label(value: float | list[int]) -> str:
    if isinstance(value, list):
        return "×".join(map(str, value))
    return f"{value:g}"


def summary(study: Convergence) -> str:
    lines = []
    for name, refinement in study.refinements.items():
        by_degree = refinement.key == "mesh.degree"
        table = [["", "", "value", "differences", "gain" if by_degree else "order", "error", ""]]
        for row in study.rows[name]:
            found = row.estimate
            orders = ["-" if p is None else f"{2**p:.3g}×" if by_degree else f"{p:.2f}" for p in found.orders]
            value = f"{row.values[0]:.8g}" if row.values else ""
            differences = " ".join(f"{difference:.1e}" for difference in found.differences)
            cells = value, differences, " ".join(orders) or "-", f"{found.error:.1e}"
            table.append([row.species, row.quantity, *cells, found.verdict * (found.verdict in _MEANINGS)])
        steps = ", ".join(map(label, refinement.values))
        lines += [f"In {name}: {refinement.key} = {steps}", *(f"  {line}" for line in aligned(table)), ""]
    verdicts = {row.estimate.verdict for rows in study.rows.values() for row in rows}
    lines += [f"{verdict}: {meaning}." for verdict, meaning in _MEANINGS.items() if verdict in verdicts]
    lines += [
        *_notes(study),
        f"Estimated error of the case as given, over the field at t = {study.case.time.end:g}:",
    ]
    for name in study.refinements:
        errors = (
            f"{row.species} {row.estimate.error:.1e}"
            + f" ({row.estimate.verdict})" * (row.estimate.verdict in _MEANINGS)
            for row in study.over_field(name)
        )
        lines.append(f"  in {name}: {', '.join(errors)}")
    return "\n".join(lines)


def _notes(study: Convergence) -> list[str]:
    notes = []
    if "space" in study.refinements and noisy_species(study.case).any():
        notes.append("The finer meshes start from the noise of the case's own mesh.")
    if "space" in study.refinements and study.case.mesh.file:
        notes.append("The mesh file's cells are kept, so the error of its geometry is not included.")
    return notes


def write_study(study: Convergence, folder: Path) -> None:
    case = study.case
    report: dict[str, Any] = {"format": FORMAT, "end": case.time.end, "probes": case.output.probes}
    report |= {
        "compared_times": [case.time.at(step) for step in compared_steps(case)],
        "notes": _notes(study),
    }
    table: list[list[object]] = [["refined", "species", "quantity", "value", "order", "error", "verdict"]]
    for name, refinement in study.refinements.items():
        quantities = []
        for row in study.rows[name]:
            found, value = row.estimate, row.values[0] if row.values else None
            order = found.orders[-1] if found.orders else None
            table.append([name, row.species, row.quantity, value, order, found.error, found.verdict])
            head = {"species": row.species, "quantity": row.quantity, "values": row.values, "order": order}
            quantities.append(head | asdict(found))
        worst = study.worst(name).estimate
        report[name] = {
            "key": refinement.key,
            "levels": refinement.values,
            "error": worst.error,
            "verdict": worst.verdict,
        }
        report[name]["quantities"] = quantities
    replace_file(folder / "convergence.json", json.dumps(report, indent=2) + "\n")
    replace_file(folder / "convergence.csv", table_text(table))
    with attempted("the plot"):
        (folder / "convergence.png").unlink(missing_ok=True)
        draw_study(study, folder / "convergence.png")


def draw_study(study: Convergence, target: Path) -> None:
    from fracrd.pictures.style import panels, plain

    with panels(target, len(study.refinements)) as all_axes:
        for axes, (name, refinement) in zip(all_axes, study.refinements.items(), strict=True):
            levels = np.arange(len(refinement.values) - 1)
            for row in study.over_field(name)[:8]:
                order = row.estimate.orders[-1] if row.estimate.orders else None
                slope = "" if order is None or refinement.key == "mesh.degree" else f", order {order:.2f}"
                axes.plot(levels, row.estimate.differences, "o-", label=plain(row.species) + slope)
            if any(any(row.estimate.differences) for row in study.over_field(name)):
                axes.set_yscale("log", nonpositive="mask")
            ticks = [f"{label(refinement.values[k])}\n→ {label(refinement.values[k + 1])}" for k in levels]
            axes.set_xticks(levels, ticks)
            axes.set(xlim=(-0.4, levels[-1] + 0.4), xlabel=refinement.key)
            axes.set_ylabel(f"greatest change at t = {study.case.time.end:g}")
            axes.legend()
