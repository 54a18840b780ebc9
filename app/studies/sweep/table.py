"""A sweep's one table and one contact sheet."""

from pathlib import Path

from fracrd.case.overrides import parse_value
from fracrd.files import replace_file, table_text
from fracrd.output.results import Results
from fracrd.studies.reports import attempted
from fracrd.studies.sweep.variants import Axes, SweepVariant
from fracrd.studies.sweep.worker import Outcome

TABLE, SHEET = "sweep.csv", "sweep.png"


def last_values(folder: Path) -> dict[str, float]:
    """A run's summary and probes at its end."""
    results = Results(folder)
    return {name: float(column[-1]) for name, column in (results.summary | results.probes).items()}


class SweepTable:
    def __init__(self, variants: list[SweepVariant], axes: Axes, folder: Path) -> None:
        self._variants, self._axes, self._folder = variants, axes, folder
        self.outcomes = [
            Outcome("failed", one.fault) if one.fault else Outcome("waiting") for one in variants
        ]
        self._names = [variant.folder for variant in variants]
        self._values: dict[int, dict[str, float]] = {}

    def record(self, number: int, outcome: Outcome) -> None:
        if outcome.status == "finished":
            self._values[number] = last_values(self._folder / self._names[number])
        self.outcomes[number] = outcome

    def write(self) -> None:
        columns = list(
            dict.fromkeys(name for number in sorted(self._values) for name in self._values[number])
        )
        rows: list[list[object]] = [[*self._axes, "status", *columns, "folder", "message"]]
        for number, (variant, outcome) in enumerate(zip(self._variants, self.outcomes, strict=True)):
            values, folder = self._values.get(number, {}), "" if variant.fault else self._names[number]
            typed = [parse_value(text) if text[0] in "\"'" else text for text in variant.texts.values()]
            rows.append([*typed, outcome.status, *map(values.get, columns), folder, outcome.message])
        replace_file(self._folder / TABLE, table_text(rows))

    def draw(self) -> None:
        """The last key that varies runs across."""
        with attempted("the contact sheet"):
            from fracrd.pictures.sheet import contact_sheet
            from fracrd.pictures.style import columns_for

            counts = [len(values) for values in self._axes.values() if len(values) > 1]
            tiles = [
                (variant.label, self._folder / self._names[number] if number in self._values else None)
                for number, variant in enumerate(self._variants)
            ]
            contact_sheet(tiles, counts[-1] if counts[1:] else columns_for(len(tiles)), self._folder / SHEET)
