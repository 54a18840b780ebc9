"""What the commands have in common."""

import os
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from mpi4py import MPI

_LAUNCHER_VARIABLES = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")


def launched_world() -> "MPI.Comm | None":
    """All ranks, if a launcher such as mpirun started this process. Otherwise MPI is left unloaded."""
    if not any(name in os.environ for name in _LAUNCHER_VARIABLES):
        return None
    from mpi4py import MPI

    return MPI.COMM_WORLD


def serial(command: Callable[..., None]) -> Callable[..., None]:
    """Under mpirun, leave a command to the first rank."""

    @wraps(command)
    def once(**arguments: Any) -> None:
        world = launched_world()
        if not world:
            return command(**arguments)
        import petsc4py
        from mpi4py import MPI

        from fracrd.parallel import on_root

        petsc4py.init(comm=MPI.COMM_SELF)  # or its start would wait for the idle ranks
        return on_root(world, lambda: command(**arguments))

    return once


def _overrides(_: click.Context, __: click.Parameter, settings: tuple[str, ...]) -> dict[str, Any]:
    from fracrd.case.overrides import parse_settings

    return parse_settings(settings)


set_option = click.option(
    "--set",
    "overrides",
    multiple=True,
    metavar="KEY=VALUE",
    callback=_overrides,
    help="Override a key of the case.",
)
quiet_option = click.option("--quiet", is_flag=True, help="Print only warnings and errors.")


def out_option(default: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    return click.option("--out", type=Path, metavar="DIR", help=f"Where to write.  [default: {default}]")
