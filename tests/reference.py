"""Answers that owe nothing to the solver, and small cases to compare them with."""

import mpmath
import numpy as np

import fracrd


def cosine_mode(t, q, alpha, d=(1,), sigma=None, jacobian=None, start=(1,), form="riemann-liouville"):
    """The amplitudes of one eigenfunction of a linear system, by Laplace inversion."""
    count = len(alpha)
    sigma = sigma or [0] * count
    rates = mpmath.matrix(jacobian) if jacobian else mpmath.zeros(count)

    def transform(s, i):
        if form == "caputo":
            symbol = [(s + sigma[k]) ** alpha[k] for k in range(count)]
            diagonal = [symbol[k] + q**2 * d[k] for k in range(count)]
            right = [symbol[k] * start[k] / s for k in range(count)]
        else:
            diagonal = [s + q**2 * d[k] * (s + sigma[k]) ** (1 - alpha[k]) for k in range(count)]
            right = list(start)
        return mpmath.lu_solve(mpmath.diag(diagonal) - rates, right)[i]

    return np.array([float(mpmath.invertlaplace(lambda s, i=i: transform(s, i), t)) for i in range(count)])


def orders(errors):
    """Observed orders, from errors at successive halvings."""
    errors = np.abs(errors)
    return np.log2(errors[:-1] / errors[1:])


def line(species, *, size=np.pi, cells=16, degree=3, step=0.01, end=1, **tables):
    return {
        "mesh": {"shape": "interval", "size": size, "cells": cells, "degree": degree},
        "species": species,
        "time": {"step": step, "end": end},
        "output": {"pictures": False},
    } | tables


def brusselator(d=17, alpha=0.5, initial="0.1*noise()", **common):
    return {
        "u": {"reaction": "2 - 3*u + u^2*v", "alpha": alpha, "initial": f"2 + {initial}", **common},
        "v": {
            "reaction": "2*u - u^2*v",
            "diffusivity": d,
            "alpha": alpha,
            "initial": f"1 + {initial}",
            **common,
        },
    }


def solve(case, **overrides):
    """The nodes, (3, n), and the last fields, (species, n). Write `time__step` for `time.step`."""
    simulation = fracrd.Simulation(case, overrides={k.replace("__", "."): v for k, v in overrides.items()})
    for _ in simulation:
        pass
    functions = list(simulation.functions.values())
    points = functions[0].function_space.tabulate_dof_coordinates().T
    return points, np.array([function.x.array for function in functions])


def at_origin(case, **overrides):
    points, fields = solve(case, **overrides)
    return fields[:, np.argmin(np.abs(points).sum(axis=0))]


def inverse(transform, times):
    """The function of time that has this Laplace transform."""
    return np.array([float(mpmath.invertlaplace(transform, t)) for t in np.atleast_1d(times)])


def adaptive(
    species, *, end=1, tolerance=1e-6, times=None, probes=(0,), form="riemann-liouville", **settings
):
    """A line whose steps follow a tolerance, with a probe at the origin."""
    case = line(species, model={"form": form}, **settings)
    case["time"] = {"end": end, "tolerance": tolerance}
    case["output"] |= {"probes": [[x] for x in probes], "times": times}
    return case


def in_memory(case, **overrides):
    """The case's `Results`. Write `time__step` for `time.step`."""
    return fracrd.solve(case, overrides={key.replace("__", "."): value for key, value in overrides.items()})
