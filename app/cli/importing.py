"""The command that makes a case of another program's model."""

import os
from pathlib import Path

import click

from fracrd.cli.shared import serial
from fracrd.errors import InputError
from fracrd.files import replace_file


@click.command("import")
@click.argument("model", metavar="MODEL.xml", type=Path)
@click.option("--out", type=Path, metavar="CASE.toml", help="Where to write.  [default: MODEL.toml]")
@click.option("--end", type=float, default=1, show_default=True, metavar="T", help="When the run ends.")
@click.option("--overwrite", is_flag=True, help="Replace a file of that name.")
@serial
def import_model(model: Path, out: Path | None, end: float, overwrite: bool) -> None:
    """Write an SBML model as a case of well-mixed pools."""
    from fracrd.sbml.writing import case_text

    if not 1e-100 <= end <= 1e150:
        raise InputError(f"--end: needs a time above 0, not {end:g}")
    text = case_text(model, end)
    out = out or Path(f"{model.stem}.toml")
    try:
        if out.is_dir():
            raise InputError(f"{out}: is a folder; name the case's file")
        if out.exists() and out.samefile(model):
            raise InputError(f"{out}: is the model itself; choose another --out")
        if os.path.lexists(out) and not overwrite:
            raise InputError(f"{out}: exists already; choose another --out, or add --overwrite")
        out.parent.mkdir(parents=True, exist_ok=True)
        replace_file(out, text)
    except OSError as error:
        raise InputError(f"{out}: cannot be written: {error.strerror}") from None
    click.echo(f"Wrote {out}, which runs to t = {end:g}.", err=True)
