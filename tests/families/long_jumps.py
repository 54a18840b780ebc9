"""Waves under long jumps of any order and tempering, in any units, with a memory and a stiff loss."""

import numpy as np
from laplace import inverse

import fracrd
from families.problem import Problem


def waves(rng):
    size = 10 ** rng.uniform(-4, 4)
    beta = rng.uniform(0.1, 2)
    kappa = 10 ** rng.uniform(-1, 2) / size * (rng.random() < 0.5)
    alpha = rng.uniform(0.3, 1) if rng.random() < 0.5 else 1
    caputo = rng.random() < 0.5
    shape, sides = [("cos", {}), ("sin", {"all": {"value": 0}})][rng.integers(2)]
    q = np.pi / size * np.array([1, rng.integers(2, 6)])
    rates = (q**2 + kappa**2) ** (beta / 2) - kappa**beta
    d = 10 ** rng.uniform(-1, 1) / rates[0]
    loss = 10 ** rng.uniform(-1, 5) * (rng.random() < 0.5)
    initial = f"{shape}({q[0]}*x) + {shape}({q[1]}*x)"
    species = {
        "space_order": beta,
        "space_tempering": kappa,
        "alpha": alpha,
        "diffusivity": d,
        "reaction": f"{loss}*(0.5*({initial}) - u)",
        "initial": initial,
        "boundary": sides,
    }
    place = rng.uniform(0, size)
    case = {
        "mesh": {"shape": "interval", "size": size, "cells": 30, "degree": 3},
        "model": {"form": "caputo" if caputo else "riemann-liouville"},
        "species": {"u": species},
        "time": {"end": 1},
        "output": {"probes": [[place]], "times": [1]},
    }

    def amplitude(rate):
        if caputo:
            return inverse(lambda s: (s**alpha + loss / 2) / s / (s**alpha + d * rate + loss), 1)
        return inverse(lambda s: (1 + loss / 2 / s) / (s + d * rate * s ** (1 - alpha) + loss), 1)

    exact = sum(amplitude(rate) * getattr(np, shape)(k * place) for rate, k in zip(rates, q, strict=True))
    return Problem(case, lambda: [*fracrd.solve(case).probes.values()][-1][-1], exact, 3e-4)


KINDS = {"waves under long jumps": waves}
