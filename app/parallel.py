"""Failing and speaking as one program, on any number of ranks."""

import gc
import logging
import os
import sys
import traceback
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, TypeVar

from fracrd.errors import InputError, RunError
from fracrd.meshes import MeshError

if TYPE_CHECKING:
    from dolfinx.mesh import Mesh
    from mpi4py import MPI

log = logging.getLogger("fracrd")
Result = TypeVar("Result")
_warnings: ContextVar[list[str] | None] = ContextVar("warnings", default=None)
# A full collection takes about as long as setting up a run with this many nodes.
_NODES_PER_COLLECTION = 32_000
_LEAST_NODES = 1_000  # what a small mesh counts for; 32 of them hold a fraction of MPI's 2,048 communicators
_uncollected = 0
_meshes: list[tuple[weakref.ref[object], "Mesh"]] = []


@contextmanager
def together(comm: "MPI.Comm") -> Iterator[None]:
    """Raise on every rank what any rank raised. The body must not communicate."""
    fault: Exception | None = None
    try:
        yield
    except (InputError, RunError, MeshError, OSError) as error:
        fault = error
    for first in filter(None, comm.allgather(fault)):
        first.on_all_ranks = True
        raise first


def is_shared(error: Exception, comm: "MPI.Comm") -> bool:
    """Whether all ranks have this error, so that its handler may communicate."""
    return comm.size == 1 or isinstance(error, InputError | RunError) or hasattr(error, "on_all_ranks")


def on_root(comm: "MPI.Comm", action: Callable[[], Result]) -> Result:
    """Do something once, and give every rank its result or its failure."""
    with together(comm):
        result = action() if comm.rank == 0 else None
    return comm.bcast(result)


@contextmanager
def blame(key: str) -> Iterator[None]:
    """Name the case's key in what goes wrong inside."""
    try:
        yield
    except (InputError, MeshError) as error:
        raise InputError(f"{key}: {error}") from None


def keep_communicator(mesh: "Mesh", owner: object) -> None:
    """Keep a parallel mesh until its `owner` is gone, and the PETSc objects on it have been freed."""
    if mesh.comm.size > 1:
        _meshes.append((weakref.ref(owner), mesh))


def collect_garbage(comm: "MPI.Comm", new_nodes: int = 0) -> None:
    """Free what earlier runs on these ranks have left. Collective.

    Python times its full collections by the number of objects, and sees neither their arrays nor their
    communicators. So a serial program collects here, once enough `new_nodes` make that worth the time.
    A parallel PETSc object that Python has dropped is freed only when all ranks ask, on its own
    communicator, which is its mesh's.
    """
    from mpi4py import MPI
    from petsc4py import PETSc

    global _uncollected
    _uncollected += new_nodes and max(new_nodes, _LEAST_NODES)
    if comm.size > 1 or _uncollected >= _NODES_PER_COLLECTION:
        gc.collect()
        _uncollected = 0
    same_ranks = MPI.IDENT, MPI.CONGRUENT
    for entry in [entry for entry in _meshes if comm.Compare(entry[1].comm) in same_ranks]:
        owner, mesh = entry
        unused = comm.allreduce(owner() is None, MPI.LAND)
        PETSc.garbage_cleanup(mesh.comm)
        if unused:
            _meshes[:] = [other for other in _meshes if other is not entry]


def warn(comm: "MPI.Comm", message: str) -> None:
    """Tell the user, from the first rank. Within a run, each warning is given once and is recorded."""
    given = _warnings.get()
    if given is not None:
        if message in given:
            return
        given.append(message)
    if comm.rank == 0:
        log.warning(message)


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """The list of the warnings that are given inside."""
    given: list[str] = []
    token = _warnings.set(given)
    try:
        yield given
    finally:
        _warnings.reset(token)


@contextmanager
def held_back_warnings() -> Iterator[list[str]]:
    """Collect the warnings of a run that is only a trial, without showing them."""

    def hide(_: logging.LogRecord) -> bool:
        return False

    log.addFilter(hide)
    try:
        with recorded_warnings() as warnings:
            yield warnings
    finally:
        log.removeFilter(hide)


@contextmanager
def abort_on_surprise(comm: "MPI.Comm") -> Iterator[None]:
    """An exception that the ranks have not agreed on would leave the others waiting for ever."""
    try:
        yield
    except (InputError, RunError):
        raise
    except Exception as error:
        exhausted = isinstance(error, MemoryError) or getattr(error, "ierr", 0) == 55  # PETSc's code for it
        message = "out of memory; use fewer mesh.cells, a lower mesh.degree, or more machines"
        if comm.size == 1:
            raise RunError(message) if exhausted else error  # noqa: B904
        cause = message if exhausted else str(error) if isinstance(error, OSError) else None
        print(f"fracrd: {cause}" if cause else traceback.format_exc(), file=sys.stderr, flush=True)
        comm.Abort(1)
        os._exit(1)  # MPICH's Abort may return before the launcher has ended this rank
