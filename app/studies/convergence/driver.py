"""`fracrd converge`: rerun a case with finer steps and with finer meshes, and estimate its errors."""

import logging
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fracrd.case.source import open_case
from fracrd.errors import InputError, RunError, RunStopped
from fracrd.fem.space import Space
from fracrd.meshes import MeshError
from fracrd.output.recorder import locate_probes
from fracrd.parallel import abort_on_surprise, blame, log, on_root
from fracrd.runs.folder import RunFolder
from fracrd.runs.signals import caught_signals
from fracrd.simulation.budget import check_budget, shape_size
from fracrd.simulation.integration import Integration, build_space
from fracrd.studies.convergence.comparison import Comparison, compare
from fracrd.studies.convergence.refinement import Refinement, finer_stepper, in_space, in_time, solve
from fracrd.studies.convergence.report import Convergence, label, summary, write_study

_REFINEMENTS = {"time": in_time, "space": in_space}


def converge(
    case: str,
    overrides: Mapping[str, Any],
    out: Path | None,
    *,
    levels: int = 3,
    only: str | None = None,
    quiet: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> str | None:
    """Returns the table on the first rank."""
    source = on_root(comm, lambda: open_case(case, overrides))
    given, shown = source.validated(), comm.rank == 0 and not quiet
    folder = out or Path("results", f"{source.name}-converge")
    with blame(f"--levels {levels} is too fine"):
        refinements = {
            name: make(source, levels) for name, make in _REFINEMENTS.items() if only in (None, name)
        }
    count, number = 1 + len(refinements) * (levels - 1), 1

    with ExitStack() as held, abort_on_surprise(comm), caught_signals() as signals, _warning_once():
        on_root(comm, lambda: held.enter_context(RunFolder(folder).locked()))
        stepper = Integration(given, build_space(given, comm))
        locate_probes(given, stepper.space)  # bad ones are bad input, not a failed run
        with blame(f"--levels {levels} is too fine"):
            for refinement in refinements.values():
                _check_finest(refinement, stepper.space)
        with _announced(f"run 1 of {count}, the case as given", shown):
            coarsest = solve(stepper, given, signals, shown)
        del stepper
        rows: dict[str, list[Comparison]] = {}
        for name, refinement in refinements.items():
            solutions = [coarsest]
            for finer, value in zip(refinement.cases[1:], refinement.values[1:], strict=True):
                number += 1
                with _announced(f"run {number} of {count}, {refinement.key} = {label(value)}", shown):
                    solutions.append(solve(finer_stepper(finer, given, coarsest), given, signals, shown))
            rows[name] = list(compare(refinement, solutions))
        study = Convergence(given, refinements, rows)
        try:
            on_root(comm, lambda: write_study(study, folder))
        except OSError as error:
            raise RunError(f"{folder}: {error.strerror}; the results were\n{summary(study)}") from None
    return f"{summary(study)}\nWritten to {folder}" if comm.rank == 0 else None


def _check_finest(refinement: Refinement, space: Space) -> None:
    finest = refinement.cases[-1]
    raised = space.dofs * (finest.mesh.degree / space.degree) ** space.dimension
    nodes = raised if finest.mesh.file else shape_size(finest.mesh)[0]
    check_budget(finest, nodes, space.dimension, space.comm)


@contextmanager
def _announced(run: str, shown: bool) -> Iterator[None]:
    if shown:
        print(run, file=sys.stderr, flush=True)
    try:
        yield
    except RunStopped:
        raise
    except (RunError, InputError, MeshError) as error:
        raise RunError(f"{run}: {error}") from None


@contextmanager
def _warning_once() -> Iterator[None]:
    """Every run would repeat what is said about the case."""
    said: set[str] = set()

    def fresh(record: logging.LogRecord) -> bool:
        known = record.getMessage() in said
        said.add(record.getMessage())
        return not known

    log.addFilter(fresh)
    try:
        yield
    finally:
        log.removeFilter(fresh)
