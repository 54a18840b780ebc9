"""Models with several compartments, and their exact solutions in Laplace's domain."""

import numpy as np
from mpi4py import MPI
from scipy.special import ive

from fracrd.case.source import open_case
from fracrd.simulation.integration import Integration, build_space


def integrate(case, comm=MPI.COMM_SELF):
    validated = open_case(case, {}).validated()
    return Integration(validated, build_space(validated, comm))


def state_at(run, t):
    """Each species' nodal values, by name."""
    run.stepper.advance(t, 5000)
    return dict(zip(run.case.species, run.at(t).values, strict=True))


def amounts_at(run, t):
    comm = run.space.comm
    return {
        name: comm.allreduce(run.layout.home(name).space.nodal_volumes @ values)
        for name, values in state_at(run, t).items()
    }


def bath(symmetry=None, form="riemann-liouville", alpha=0.7, d=1.0, k=3.0, volume=2.0, **time):
    """A slab, a cylinder or a ball of radius 1 that leaks into a stirred bath."""
    return {
        "mesh": {"shape": "interval", "size": 1, "cells": 24, "degree": 3}
        | ({"symmetry": symmetry} if symmetry else {}),
        "model": {"form": form},
        "species": {
            "u": {
                "initial": 1,
                "alpha": alpha,
                "diffusivity": d,
                "boundary": {"right": {"flux": f"{k}*(b - u)"}},
            },
            "b": {"initial": 0, "volume": volume, "reaction": f"integral({k}*(u - b), right)/{volume}"},
        },
        "time": {"end": 1} | time,
    }


def bath_transform(symmetry=None, form="riemann-liouville", alpha=0.7, d=1.0, k=3.0, volume=2.0):
    """Of the bath's concentration. In the ball, û = 1/s + c r^(−ν) I_ν(qr) with ν = 1/2, and so on."""
    nu, area = {None: (-0.5, 1), "cylindrical": (0, 2 * np.pi), "spherical": (0.5, 4 * np.pi)}[symmetry]

    def transform(s):
        q = np.sqrt(s**alpha / d)
        conductance = d * q * ive(nu + 1, q) / ive(nu, q) * (1 if form == "caputo" else s ** (1 - alpha))
        in_series = area / (1 / k + 1 / conductance)
        return in_series / s / (volume * s + in_series)

    return transform


def rim(form="riemann-liouville", alphas=(0.6, 0.9), d=(1.0, 0.3), k=(2.0, 1.5), cells=8, **time):
    """A disk that binds to its rim, on which v = cos θ at first. The rim's loss takes trapped particles."""
    rate = f"{k[0]}*u - {k[1]}*v"
    on_rim = {"reaction": rate} if form == "caputo" else {"reaction": f"{k[0]}*u", "removal": k[1]}
    return {
        "mesh": {"shape": "disk", "size": 1, "cells": cells, "degree": 3},
        "model": {"form": form},
        "species": {
            "u": {
                "initial": 0,
                "alpha": alphas[0],
                "diffusivity": d[0],
                "boundary": {"all": {"flux": f"-({rate})"}},
            },
            "v": {"initial": "x", "alpha": alphas[1], "diffusivity": d[1], "domain": "all"} | on_rim,
        },
        "time": {"end": 1} | time,
    }


def rim_transform(form="riemann-liouville", alphas=(0.6, 0.9), d=(1.0, 0.3), k=(2.0, 1.5)):
    """Of v at θ = 0. In the disk, û = c I_1(qr) cos θ."""

    def transform(s):
        q = np.sqrt(s ** alphas[0] / d[0])
        conductance = d[0] * (q * ive(0, q) / ive(1, q) - 1)
        if form == "caputo":
            loss = k[1] * conductance / (conductance + k[0])
            return s ** (alphas[1] - 1) / (s ** alphas[1] + d[1] + loss)
        conductance *= s ** (1 - alphas[0])
        loss = k[1] * conductance / (conductance + k[0])
        return 1 / (s + d[1] * (s + k[1]) ** (1 - alphas[1]) + loss)

    return transform


def cell(shape="disk", cells=6, degree=2, **time):
    """A cytosol, a nucleus, a membrane and a bath, with nonlinear exchange. u + n + m + 3 b is conserved."""
    return {
        "mesh": {"shape": shape, "layers": {"nucleus": 0.4, "cytosol": 1}, "cells": cells, "degree": degree},
        "species": {
            "u": {"initial": "1 + x", "domain": "cytosol", "alpha": 0.7},
            "n": {"initial": 0, "domain": "nucleus", "alpha": 0.5, "diffusivity": 0.2},
            "m": {"initial": 0, "domain": "all", "diffusivity": "0.1*(1 + m)"},
            "b": {"initial": 0.2, "volume": 3},
        },
        "reactions": [
            {"equation": "u -> m", "rate": "u*(1 + 4*m^2/(1 + m^2))"},
            {"equation": "m <-> b", "forward": 2, "backward": 0.5},
            {"equation": "u -> n", "rate": "3*mobile(u) - mobile(n)", "domain": "nucleus-cytosol"},
        ],
        "time": {"end": 0.5} | time,
    }


def cell_total(amounts):
    return amounts["u"] + amounts["n"] + amounts["m"] + 3 * amounts["b"]
