"""A small fit with a known answer."""

import numpy as np

import fracrd

TIMES = np.linspace(0.1, 3, 30)
NOISE = np.random.default_rng(3).standard_normal(200)


def decay(values=None, free=None, **data):
    """u = exp(−k t), measured as A u."""
    values = 2 * np.exp(-0.8 * TIMES) + 0.02 * NOISE[:30] if values is None else values
    table = {"table": {"t": TIMES, "c": values}, "time": "t", "value": "c", "model": "A*u_mean"}
    return {
        "mesh": {"shape": "interval", "cells": 2, "degree": 1},
        "parameters": {"k": 3, "A": 1, "m": 1},
        "species": {"u": {"initial": 1, "reaction": "-k*m*u"}},
        "time": {"step": 0.005, "end": 3},
        "fit": {"free": free or {"k": [0, 10], "A": [0, np.inf]}, "data": [table | data]},
    }


def fit(case, **overrides):
    return fracrd.fit(case, overrides=overrides, quiet=True, jobs=1)
