"""Tempered fractional ordinary differential equations."""

from .solver import Solution, solve_ivp

__all__ = ["Solution", "solve_ivp"]
