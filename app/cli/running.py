"""The commands that make and continue runs."""

from pathlib import Path
from typing import Any

import click

import fracrd
from fracrd.cli.fitting import report_fit
from fracrd.cli.shared import out_option, quiet_option, serial, set_option
from fracrd.errors import InputError, suggest
from fracrd.processes import lasting_imports


@click.command()
@click.argument("case")
@out_option("results/CASE")
@set_option
@quiet_option
@click.option("--overwrite", is_flag=True, help="Replace the results that are in the folder.")
def run(case: str, out: Path | None, overrides: dict[str, Any], quiet: bool, overwrite: bool) -> None:
    """Run a TOML file or a shipped case."""
    with lasting_imports():
        from fracrd.runs import driver

    driver.run(case, out, overrides=overrides, overwrite=overwrite, quiet=quiet)


@click.command()
@click.argument("folder", metavar="DIR", type=Path)
@set_option
@quiet_option
def resume(folder: Path, overrides: dict[str, Any], quiet: bool) -> None:
    """Continue a stopped run or fit, or extend a finished run with --set time.end=T."""
    from mpi4py import MPI

    from fracrd.studies.resuming import holds_fit

    if holds_fit(folder, MPI.COMM_WORLD):
        from fracrd.studies.fit.fitting import resume_fit

        report_fit(lambda: resume_fit(folder, overrides, quiet, MPI.COMM_WORLD), folder, quiet)
    else:
        fracrd.resume(folder, overrides=overrides, quiet=quiet)


@click.command()
@click.argument("name", required=False)
@serial
def cases(name: str | None) -> None:
    """List the shipped cases, or print one to start from."""
    from fracrd.case.source import shipped_cases, shipped_text

    shipped = shipped_cases()
    if name is None:
        for case in shipped:
            click.echo(f"{case:<{max(map(len, shipped))}}  {shipped_text(case).splitlines()[0].lstrip('# ')}")
    elif name in shipped:
        click.echo(shipped_text(name), nl=False)
    else:
        raise InputError(
            f"{name}: no such shipped case{suggest(name, shipped) or '; `fracrd cases` lists them'}"
        )


@click.command()
@click.argument("source", metavar="FILE.geo", type=Path)
@click.option("--out", type=Path, metavar="FILE.msh", help="Where to write.  [default: beside the source]")
@click.option(
    "--order", type=click.IntRange(1, 4), help="The cells' geometric degree; 2 or more curves them."
)
@click.option("--size", type=click.FloatRange(0, min_open=True), help="The edge length to aim for.")
@serial
def mesh(source: Path, out: Path | None, order: int | None, size: float | None) -> None:
    """Mesh a Gmsh script. It can run commands, so convert only one that you trust."""
    from fracrd.meshes.reading.geo import convert_geo

    click.echo(
        convert_geo(source, out or source.parent / f"{source.stem}.msh", order=order, size=size), err=True
    )
