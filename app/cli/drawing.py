"""The commands that draw."""

from pathlib import Path

import click

from fracrd.cli.shared import out_option, serial
from fracrd.pictures.kinds import FORMATS, KINDS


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
@click.option("--format", "suffix", type=click.Choice(FORMATS), default=FORMATS[0], show_default=True)
@click.option("--dpi", type=click.IntRange(30, 1200), default=200, show_default=True, help="Pixels per inch.")
@serial
def plot(
    folder: Path,
    out: Path | None,
    kinds: tuple[str, ...],
    species: tuple[str, ...],
    times: tuple[float, ...],
    suffix: str,
    dpi: int,
) -> None:
    """Draw a run's pictures and movie.

    Repeat --only, --species or --time to choose several.
    """
    from fracrd.pictures import plots

    for path in plots.plot(folder, out, kinds=kinds, species=species, times=times, suffix=suffix, dpi=dpi):
        click.echo(path, err=True)


@click.command()
@click.argument("items", metavar="[ITEM]...", nargs=-1)
@out_option("results/paper")
@serial
def paper(items: tuple[str, ...], out: Path | None) -> None:
    """Recompute the paper's tables and figures, in one report.

    ITEM is table-1 to table-3, figure-1 to figure-12, tables or figures. All of them take some minutes.
    """
    from fracrd.paper.report import chosen, write_report
    from fracrd.paper.study import Study

    study = Study(out or Path("results", "paper"))
    report = write_report(chosen(items), study, lambda line: click.echo(line, err=True))
    click.echo(f"report: {report}", err=True)
