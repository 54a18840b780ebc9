"""Steady species in any units, from poor guesses, and beside species with a memory."""

import numpy as np
from laplace import relaxation

import fracrd
from families.problem import Problem

ALLOWED = 1e-3  # of a species' range: the default tolerance of the mesh on a line


def problem(case, name, places, exact, allowed=ALLOWED):
    return Problem(case, lambda: fracrd.solve(case).at(places)[name][-1], exact, allowed * np.ptp(exact))


def water_table(rng):
    """Dupuit's mound under recharge, whose diffusivity K h vanishes at the default guess."""
    size, height, conductivity = (10 ** rng.uniform([-1, -2, -8], [4, 2, 2])).tolist()
    left, right = (height * rng.uniform(0.5, 1.5, 2)).tolist()
    recharge = conductivity * (height / size) ** 2 * rng.uniform(0, 10)
    head = {"steady": True, "diffusivity": f"{conductivity}*h", "reaction": recharge}
    head["boundary"] = {"left": {"value": left}, "right": {"value": right}}
    x = np.linspace(0, size, 21)
    exact = np.sqrt(left**2 + (right**2 - left**2) * x / size + recharge / conductivity * x * (size - x))
    return problem({"mesh": {"shape": "interval", "size": size}, "species": {"h": head}}, "h", x, exact)


def free_level(rng):
    size, height, d = (10 ** rng.uniform([-6, -9, -12], [3, 9, 3])).tolist()
    q = int(rng.integers(1, 9)) * np.pi / size
    mean = height * rng.normal()
    head = {"steady": True, "diffusivity": d, "reaction": f"{d * q**2 * height}*cos({q}*x)", "initial": mean}
    x = np.linspace(0, size, 41)
    case = {"mesh": {"shape": "interval", "size": size}, "species": {"h": head}}
    return problem(case, "h", x, mean + height * np.cos(q * x))


def screened_feedback(rng):
    """D^α u = Δu − k w with 0 = ℓ² Δw + u − w, so that a cosine decays at the rate q² + k/(1 + ℓ² q²)."""
    alpha, k, length = rng.uniform([0.3, 0, 0.01], [1, 50, 0.5]).tolist()
    q = int(rng.integers(1, 4)) * np.pi
    screened = 1 / (1 + (length * q) ** 2)
    rate = q**2 + k * screened
    end = float(rng.uniform(0.2, 2) / rate) ** (1 / alpha)
    species = {
        "u": {"alpha": alpha, "initial": f"cos({q}*x)", "reaction": f"-{k}*w"},
        "w": {"steady": True, "diffusivity": length**2, "reaction": "u - w"},
    }
    case = {"mesh": {"shape": "interval", "cells": 40}, "model": {"form": "caputo"}, "species": species}
    x = np.linspace(0, 1, 21)
    exact = screened * relaxation(alpha, end, rate) * np.cos(q * x)
    return problem(case | {"time": {"end": end}}, "w", x, exact)


KINDS = {
    "steady: a water table": water_table,
    "steady: a free level": free_level,
    "steady: screened feedback": screened_feedback,
}
