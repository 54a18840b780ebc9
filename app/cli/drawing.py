"""The commands that draw."""

from pathlib import Path
from typing import Any

import click

from fracrd.cli.shared import out_option, serial
from fracrd.pictures.kinds import FORMATS, KINDS


def _limits(_: click.Context, __: click.Parameter, texts: tuple[str, ...]) -> dict[str, list[str | None]]:
    parts = (text.rpartition("=") for text in texts)
    return {
        name.strip() or "values": [end.strip() or None for end in ends.split(",")] for name, _, ends in parts
    }


def _units(_: click.Context, __: click.Parameter, texts: tuple[str, ...]) -> dict[str, str]:
    if not all("=" in text for text in texts):
        raise click.BadParameter("needs a name and its unit, such as t=s")
    return {name.strip(): unit.strip() for name, _, unit in (text.partition("=") for text in texts)}


@click.command()
@click.argument("folder", metavar="DIR", type=Path)
@out_option("DIR/plots")
@click.option(
    "--only", "kinds", multiple=True, type=click.Choice(KINDS), metavar="KIND", help=f"{', '.join(KINDS)}."
)
@click.option("--species", multiple=True, metavar="NAME", help="A species to draw.  [default: all]")
@click.option(
    "--time",
    "times",
    multiple=True,
    type=float,
    metavar="T",
    help="Draw the field and its spectrum at the nearest saved time.  [default: the last]",
)
@click.option("--cmap", metavar="NAME", help="A Matplotlib colour map.  [default: viridis]")
@click.option(
    "--limits",
    multiple=True,
    metavar="[NAME=]LOW,HIGH",
    callback=_limits,
    help="The ends of an axis or a colour bar. One of them may be left out.",
)
@click.option("--log", multiple=True, metavar="NAME", help="Give this quantity a logarithmic scale.")
@click.option("--linear", multiple=True, metavar="NAME", help="Give this quantity a linear scale.")
@click.option(
    "--unit",
    "units",
    multiple=True,
    metavar="NAME=UNIT",
    callback=_units,
    help="A unit for the labels, as in t=s.",
)
@click.option(
    "--format",
    type=click.Choice(FORMATS),
    default=FORMATS[0],
    show_default=True,
    help="pdf and svg are vector graphics.",
)
@click.option("--dpi", type=click.IntRange(30, 1200), default=200, show_default=True, help="Pixels per inch.")
@serial
def plot(folder: Path, out: Path | None, **options: Any) -> None:
    """Draw a run's pictures and movie.

    A NAME in --limits, --log, --linear and --unit is t, x, y, z, a species, an integral, a mean, a flux
    column, or `values` for all but time and place. Repeat an option to choose several.
    """
    from fracrd.pictures import plots

    plots.plot(folder, out or folder / "plots", quiet=False, **options)


@click.command()
@click.argument("items", metavar="[ITEM]...", nargs=-1)
@out_option("results/paper")
@serial
def paper(items: tuple[str, ...], out: Path | None) -> None:
    """Recompute the paper's tables and figures, in one report.

    ITEM is table-1 to table-3, figure-1 to figure-12, tables or figures. All of them take some minutes.
    """
    from fracrd.paper.findings import PaperSetup
    from fracrd.paper.report import chosen, write_report

    setup = PaperSetup(out or Path("results", "paper"))
    report = write_report(chosen(items), setup, lambda line: click.echo(line, err=True))
    click.echo(f"report: {report}", err=True)
