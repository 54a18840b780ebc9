"""The command that fits a case to measurements."""

from pathlib import Path
from typing import Any

import click

from fracrd.cli.shared import out_option, quiet_option, set_option
from fracrd.errors import RunError, RunStopped


@click.command()
@click.argument("case")
@out_option("results/CASE-fit")
@set_option
@quiet_option
@click.option("--jobs", type=click.IntRange(1), help="Runs at once.  [default: the cores, or one a rank]")
@click.option("--format", type=click.Choice(["pdf", "svg"]), help="Write the figure in this format too.")
def fit(
    case: str, out: Path | None, overrides: dict[str, Any], quiet: bool, jobs: int | None, format: str | None
) -> None:
    """Fit a case's parameters to measurements."""
    from mpi4py import MPI

    from fracrd.case.source import open_on_ranks
    from fracrd.parallel import on_root
    from fracrd.pictures.style import save
    from fracrd.studies.fit.fitting import fit

    source = open_on_ranks(case, overrides, MPI.COMM_WORLD)
    out = out or Path("results", f"{source.name}-fit")
    result = fit(source, out, jobs=jobs, quiet=quiet)
    if MPI.COMM_WORLD.rank == 0 and not quiet:
        click.echo(f"{result}\n  files: {click.format_filename(out)}")
    if format:
        on_root(MPI.COMM_WORLD, lambda: save(result.figures["fit"], out / f"fit.{format}"))
    if result.signal:
        raise RunStopped(f"interrupted; the best fit so far is in {out}", result.signal)
    if not result.converged:
        raise RunError(f"the fit did not converge; the best values found are in {out}")
