"""Setting up a PETSc solver from our options and the case's `[petsc]` table."""

import itertools
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from fracrd.errors import InputError
from fracrd.parallel import warn

Options = dict[str, Any]
_serial_numbers = itertools.count()


@contextmanager
def configured(solver: PETSc.KSP | PETSc.SNES, ours: Options, users: Options) -> Iterator[None]:
    """Apply the options. The body must use the solver once, as PETSc reads some of them only then."""
    prefix = f"fracrd{next(_serial_numbers)}_"
    database, options = PETSc.Options(prefix), {**ours, **users}
    solver.setOptionsPrefix(prefix)
    for name, value in options.items():
        database[name] = value
    try:
        solver.setFromOptions()
        yield
        used = solver.comm.tompi4py().allreduce(
            [name for name in users if PETSc.Options().used(prefix + name)]
        )
        for name in users:
            if name not in used:
                raise InputError(f"petsc.{name}: this run's solver has no such option")
    except PETSc.Error as error:
        if not users:
            raise
        remarks = [line for line in str(error).split("\n")[1:] if not re.search(r"\(\) at |https?:", line)]
        cause = " ".join(re.sub(r"^\[\d+\] ", "", line) for line in remarks).replace(prefix, "")
        raise InputError(f"petsc: PETSc refuses {', '.join(users)}: {cause[:200]}") from None
    finally:
        for name in options:
            del database[name]


def warn_of_outside_options(comm: MPI.Comm) -> None:
    """Our solvers have prefixes of their own, so that a case alone decides its result."""
    names = sorted(name for name in PETSc.Options().getAll() if name.startswith(("ksp_", "pc_", "snes_")))
    if names:
        warn(
            comm,
            f"{', '.join(names)} from PETSC_OPTIONS or a .petscrc file: not used; "
            "give a solver's options in the case's [petsc] table",
        )


def describe(ksp: PETSc.KSP) -> str:
    """PETSc's own names for a solver, such as `cg+hypre`."""
    return f"{ksp.getType()}+{ksp.getPC().getType()}"


def multigrid(prefix: str = "") -> Options:
    if not PETSc.Sys.hasExternalPackage("hypre"):
        return {f"{prefix}pc_type": "gamg"}
    tuning = {"strong_threshold": 0.5, "coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4}
    return {f"{prefix}pc_type": "hypre"} | {f"{prefix}pc_hypre_boomeramg_{k}": v for k, v in tuning.items()}


def factorisation(kind: str, ranks: int) -> Options:
    """PETSc's own `lu` or `cholesky`; on several ranks MUMPS, or failing that a copy on each."""
    if ranks == 1:
        return {"pc_type": kind, "pc_factor_mat_ordering_type": "nd"}
    if PETSc.Sys.hasExternalPackage("mumps"):
        return {"pc_type": kind, "pc_factor_mat_solver_type": "mumps"}
    return redundant(kind)


def redundant(kind: str) -> Options:
    return {"pc_type": "redundant", "redundant_pc_type": kind, "redundant_pc_factor_mat_ordering_type": "nd"}
