"""Tempered fractional ordinary differential equations."""

from .result import Solution
from .solver import solve_ivp

__all__ = ["Solution", "solve_ivp"]
