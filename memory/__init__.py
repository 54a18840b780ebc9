"""Tempered fractional calculus. It needs neither DOLFINx nor PETSc."""

from .calculus import differintegrate
from .rules import Multistep
from .series import weights
from .term import FractionalTerm

__all__ = ["FractionalTerm", "Multistep", "differintegrate", "weights"]
