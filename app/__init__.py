"""Reaction-diffusion with memory, on FEniCSx."""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

# MPI ranks are the parallelism; threads inside each would fight over the same cores.
for _variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(_variable, os.environ.get("OMP_NUM_THREADS", "1"))

if TYPE_CHECKING:
    from fracrd.errors import InputError, RunError
    from fracrd.ode import solve_ivp

__version__ = "0.1.0"
__all__ = ["InputError", "RunError", "solve_ivp"]

# Imported on first use, so that the calculus loads neither DOLFINx nor PETSc.
_HOMES = {"InputError": "errors", "RunError": "errors", "solve_ivp": "ode"}


def __getattr__(name: str) -> Any:
    if name in ("memory", "meshes"):
        return import_module(f"fracrd.{name}")
    if name in _HOMES:
        return getattr(import_module(f"fracrd.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'fracrd' has no attribute {name!r}")
