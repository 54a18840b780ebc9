"""`run`, and `resume` for a run."""

import math
import os
import shutil
import sys
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fracrd.case.schema import Case
from fracrd.case.source import CaseLike, Source, open_case, open_on_ranks
from fracrd.checkpoint import discard_after, latest_checkpoint, open_checkpoint, read_description, read_time
from fracrd.errors import InputError, RunError, RunStopped, worded
from fracrd.files import sync
from fracrd.migrations import migrated_case
from fracrd.output.results import Results
from fracrd.output.schedule import Schedule, unreached_events
from fracrd.output.stored import read_info
from fracrd.parallel import abort_on_surprise, collect_garbage, is_shared, on_root, recorded_warnings, warn
from fracrd.runs.changes import check_changes, extended
from fracrd.runs.disk import check_disk
from fracrd.runs.folder import SEARCH, RunFolder
from fracrd.runs.info import opening_info
from fracrd.runs.inputs import copy_inputs
from fracrd.runs.meshing.given import MeshChoice
from fracrd.runs.meshing.in_folder import folder_search, repeat_runs
from fracrd.runs.meshing.record import Record
from fracrd.runs.meshing.search import MeshSearch
from fracrd.runs.on_disk import FolderRun, resume_call, stopped
from fracrd.runs.recovery import check_restart, mend_fields
from fracrd.runs.signals import caught_signals, expendable_stderr
from fracrd.simulation.budget import check_budget
from fracrd.simulation.integration import Integration
from fracrd.simulation.placement import layout_of

_LASTING = ("id", "warnings", "seconds_per_step")  # what run.json keeps on resuming
_NO_PICTURE = "the results are complete, but their picture could not be drawn"


def run(
    case: CaseLike,
    out: str | os.PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    quiet: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Results:
    """Run a case, and save its states and checkpoints in a folder.

    Args:
        case: A path, the name of a shipped case, or a dict shaped like a case file.
        out: The folder. The default is `results/<case>`.
        overrides: Values for keys of the case, such as `{"time.end": 50}`.
        overwrite: Whether to replace results that are already in the folder.
        quiet: Whether to print only warnings.
        comm: The ranks that share the work.

    Raises:
        InputError: The case is not valid. Nothing was changed.
        RunError: The run failed, or a signal stopped it. What it saved is kept.

    Example:
        >>> results = fracrd.run("brusselator-1d", "first", overrides={"time.end": 1}, quiet=True)
        >>> results.info["status"]
        'finished'
    """
    source = open_on_ranks(case, overrides, comm)
    folder = RunFolder(Path("results", source.name) if out is None else Path(out))
    return _conclude(lambda: _run(source, folder, overwrite, quiet, comm), quiet)


def _run(source: Source, folder: RunFolder, overwrite: bool, quiet: bool, comm: MPI.Comm) -> FolderRun:
    settings = source.validated()
    copies: list[Path] = []
    jobs: list[FolderRun] = []
    info = opening_info(settings, comm) | {"id": uuid.uuid4().hex}

    def claim(document: dict[str, Any]) -> None:
        folder.clear(spare=tuple(copies))
        if copies:  # the case will point at them
            sync(folder.path / "inputs", *copies, *(path for copy in copies for path in copy.rglob("*")))
        folder.write_info(info, durable=True)
        folder.write_case(document)

    with _occupying(folder, comm) as signals, recorded_warnings() as warnings:
        occupied = on_root(comm, folder.holds_results)
        if occupied and not overwrite:
            ways = worded(
                "--overwrite, another --out, or `fracrd resume`",
                "overwrite=True, another `out`, or fracrd.resume",
            )
            raise InputError(f"{folder.path}: holds results; use {ways}")
        # An empty folder is claimed at once, so that a kill during set-up can be resumed.
        # Old results stay until the new case has proved sound.
        try:
            document = on_root(comm, lambda: copy_inputs(settings, source.document, folder.path, copies))
            if not occupied:
                on_root(comm, lambda: claim(document))
            choice = MeshChoice(settings, comm)
            if settings.mesh.tolerance:
                choice = search = folder_search(settings, folder, comm, signals, quiet)
                check_disk(settings, search.start.first, Schedule(settings), folder.path)
            else:
                jobs.append(FolderRun(choice.integration(), choice, folder, signals, quiet))
        except InputError:
            on_root(comm, lambda: _withdraw(folder, copies, occupied))
            raise
        if occupied:
            on_root(comm, lambda: claim(document))
        for message in unreached_events(settings):
            warn(comm, message)
        for job in jobs:
            job.recorder.begin()
        return _finish(choice, folder, jobs, signals, quiet, document, info, warnings)


def _finish(
    choice: MeshChoice,
    home: RunFolder,
    jobs: list[FolderRun],
    signals: list[int],
    quiet: bool,
    document: dict[str, Any],
    info: dict[str, Any],
    warnings: list[str],
) -> FolderRun:
    """`jobs` has the run that has begun, if any."""
    if isinstance(choice, MeshSearch):
        new_run = partial(FolderRun, choice=choice, signals=signals, quiet=quiet)
        return repeat_runs(choice, home, jobs, new_run, document, info, warnings)
    jobs[0].carry_on(document, info, warnings)
    return jobs[0]


def resume_run(
    folder: str | os.PathLike[str],
    *,
    overrides: Mapping[str, Any] | None = None,
    quiet: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Results:
    return _conclude(lambda: _resume(RunFolder(Path(folder)), overrides or {}, quiet, comm), quiet)


def _resume(home: RunFolder, overrides: Mapping[str, Any], quiet: bool, comm: MPI.Comm) -> FolderRun:
    if not on_root(
        comm, lambda: (home.path / "case.toml").is_file() and (read_info(home.path) or home.has_case())
    ):
        raise InputError(f"{home.path}: holds no run to resume")
    with _occupying(home, comm) as signals, recorded_warnings() as warnings:
        on_root(comm, home.finish_taking_over)
        stored = on_root(comm, lambda: open_case(home.path / "case.toml"))
        earlier = on_root(comm, lambda: read_info(home.path))
        stored = replace(stored, document=migrated_case(stored.document, earlier.get("scheme")))
        source = extended(stored, overrides)
        case = source.validated()
        checkpoint = latest_checkpoint(home.path, comm)
        record = on_root(comm, lambda: Record.load(home.path / SEARCH))
        if checkpoint:
            _check_continuation(source, case, checkpoint, comm)
        else:
            on_root(comm, lambda: check_restart(home.path, earlier))
            check_changes(stored.validated(), case, -math.inf)
            if not record:
                warn(comm, f"{home.path} has no checkpoint to go on from, so the run starts again at t = 0")
        choice = MeshChoice(case, comm)
        places = [(home, checkpoint)]
        if case.mesh.tolerance:
            choice = folder_search(
                case, home, comm, signals, quiet, record or Record(delivered=bool(checkpoint))
            )
            places.append((home.beside(), latest_checkpoint(home.beside().path, comm)))
            if later := places[-1][1]:
                _check_continuation(source, case, later, comm)
        info = opening_info(case, comm) | {key: earlier[key] for key in _LASTING if key in earlier}
        info["warnings"] = _lasting_warnings(info["warnings"], stored.validated(), case, comm)
        jobs = _reopened(choice, places, signals, quiet)
        # Until a run on a finer mesh has ended, the folder describes the results that it holds.
        on_root(comm, lambda: home.write_info(earlier | {"status": "running"} if earlier else info))
        if jobs:
            kept = dict(places)[jobs[0].folder]
            info |= {"steps": jobs[0].stepper.steps, "time": jobs[0].stepper.time}
            info |= {"checkpoint_time": jobs[0].stepper.time} if kept else {}
            on_root(comm, lambda: jobs[0].folder.write_info(info))
        on_root(comm, lambda: home.write_case(source.document))
        if jobs:
            on_root(comm, lambda: discard_after(jobs[0].folder.path, kept))
            jobs[0].recorder.begin()
            on_root(comm, lambda: jobs[0].folder.cut_back(set(jobs[0].recorder.saved)))
        return _finish(choice, home, jobs, signals, quiet, source.document, info, warnings)


def _reopened(
    choice: MeshChoice, places: list[tuple[RunFolder, Path | None]], signals: list[int], quiet: bool
) -> list[FolderRun]:
    """The run to go on with, from one of these folders' checkpoints. A search for a mesh may have none."""
    case = choice.case
    comm = choice.comm
    for folder, checkpoint in places:
        if checkpoint is None:
            continue
        with open_checkpoint(checkpoint, comm, partial(layout_of, case)) as (space, state):
            if isinstance(choice, MeshSearch) and not choice.owns(space):
                continue
            check_budget(case, space.dofs, space.dimension, comm)
            job = FolderRun(Integration(case, space, state), choice, folder, signals, quiet)
            job.recorder.restore(state)
            job.monitor.restore(state)
        mend_fields(folder.path, job.recorder, job.integration, signals, quiet)
        return [job]
    if isinstance(choice, MeshSearch):
        return []
    return [FolderRun(choice.integration(), choice, places[0][0], signals, quiet)]


def _lasting_warnings(earlier: list[str], before: Case, case: Case, comm: MPI.Comm) -> list[str]:
    """Without those that a resumed run outdates. Events that it only draws nearer to are stored unsaid."""
    outdated = _NO_PICTURE, *unreached_events(before)
    unreached = unreached_events(case)
    for message in unreached if case.events != before.events else ():
        warn(comm, message)
    return [message for message in earlier if not message.startswith(outdated)] + unreached


def _check_continuation(source: Source, case: Case, checkpoint: Path, comm: MPI.Comm) -> None:
    """Against the case inside the checkpoint, since `case.toml` may have been edited."""
    document = on_root(comm, lambda: read_description(checkpoint))["case"]
    before = replace(source, document=document).validated()
    reached = on_root(comm, lambda: read_time(checkpoint))
    if reached is None:
        reached = before.time.at(int(checkpoint.name.removeprefix("step-")))
    check_changes(before, case, reached)


@contextmanager
def _occupying(folder: RunFolder, comm: MPI.Comm) -> Iterator[list[int]]:
    """Hold the folder's lock and the signals, and put what the system refuses into a user's words."""
    with ExitStack() as held, abort_on_surprise(comm), caught_signals() as signals:
        on_root(comm, lambda: held.enter_context(folder.locked()))
        try:
            yield signals
        except RunStopped:
            raise
        except (RunError, OSError) as error:
            if not is_shared(error, comm):
                raise
            # Ctrl-C reaches the form compiler too, which then fails.
            number = comm.allreduce(max(signals, default=0), MPI.MAX)
            if comm.rank == 0 and (info := read_info(folder.path)).get("status") == "running":
                with suppress(OSError):
                    folder.write_info(info | {"status": "stopped" if number else "failed"})
            if number:
                raise stopped(number, folder, "before it could write a checkpoint") from None
            if isinstance(error, RunError):
                raise
            cause = f"{error.filename or folder.path}: {error.strerror or error}"
            raise RunError(
                f"{cause}; once that is mended, {resume_call(folder)} goes on from the last checkpoint"
            ) from None


def _withdraw(folder: RunFolder, copies: list[Path], occupied: bool) -> None:
    for copy in copies:
        shutil.rmtree(copy)
    with suppress(OSError):
        (folder.path / "inputs").rmdir()
    if not occupied:
        folder.clear()


@expendable_stderr()
def _conclude(work: Callable[[], FolderRun], quiet: bool) -> Results:
    """Do the work, report and draw it, and free its memory."""
    job = work()
    job.summarise()
    if job.case.output.pictures and job.comm.rank == 0:
        try:
            from fracrd.pictures.pattern import draw_pattern

            picture = draw_pattern(job.folder.path)
        except Exception as error:  # a failure to draw must never cost a run
            warn(job.comm, message := f"{_NO_PICTURE}: {error}")
            with suppress(OSError, InputError), job.folder.locked():
                info = read_info(job.folder.path)
                job.folder.write_info(info | {"warnings": [*info.get("warnings", ()), message]}, durable=True)
        else:
            if not quiet:
                print(f"  picture: {picture}", file=sys.stderr)
    job.state_errors()
    folder = job.folder
    mesh = job.space.mesh  # its communicator must outlive the PETSc objects
    del job
    collect_garbage(mesh.comm)
    mesh.comm.Barrier()
    return Results(folder.path)
