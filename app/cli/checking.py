"""The command that shows what a case means, without running it."""

from typing import Any

import click

from fracrd.cli.shared import serial, set_option


@click.command()
@click.argument("case")
@set_option
@serial
def check(case: str, overrides: dict[str, Any]) -> None:
    """Validate a case without running it, and print its equations and the totals that they conserve."""
    from fracrd.runs.checking import check_case

    click.echo(check_case(case, overrides))
