"""Small cases that between them use every path of the variable stepper. As a script, it runs them all."""

import sys
from pathlib import Path

import fracrd

SPECIES = {
    "u": {
        "reaction": "2 - 3*u + u^2*v",
        "alpha": 0.5,
        "tempering": 0.5,
        "initial": "2 + cos(x/2)*cos(y/3)/5",
    },
    "v": {"reaction": "2*u - u^2*v", "alpha": 0.7, "diffusivity": 5, "initial": "1 + cos(x/3)/5"},
}
STIFF = {"species.u.reaction": "1e4*(v^2 - u)", "species.v.reaction": "1e4*(u - v^2)"}
SIDES = {"species.u.boundary": {"left": {"value": "2 + (t > 0.3)"}, "right": {"flux": "(v - u)/2"}}}
LINE = {"shape": "interval", "size": 12, "cells": 12}
PLANE = {"shape": "rectangle", "size": 40, "cells": 64, "degree": 1}
BOX = {"shape": "box", "size": 12, "cells": 9, "degree": 2, "periodic": ["y"]}
ONE = {"species": {"u": SPECIES["u"] | {"reaction": "u - u^2"}}}
SHORT = {"time.tolerance": 1e-2, "time.end": 0.1}
FEW_STEPS = {"time.tolerance": 1e-3}  # ranks that share a core wait for each other many times in each step
# name: mesh, overrides
CASES = {
    "tiny": (
        LINE | {"cells": 2, "degree": 1},
        SIDES | FEW_STEPS | {"species.u.alpha": "0.3 + x/20", "species.v.removal": "u/9"},
    ),
    "orders": (
        LINE,
        {
            "model.form": "caputo",
            "species.u.alpha": "where(x < 5, 0.4, 0.5 + t/3)",
            "species.v.alpha": "0.5 + x/12",
        }
        | {"output.fluxes": ["left"]}
        | SIDES
        | FEW_STEPS,
    ),
    "events": (
        LINE,
        {"events": [{"time": 0.2, "scale": {"u": "x > 5"}, "add": {"v": "x < 3.3"}}], "time.step": 0.05},
    ),
    "plane": (PLANE, SIDES | {"time.tolerance": 1e-3}),
    "alone": (PLANE, ONE | SHORT),
    "stiff": (PLANE, STIFF | SHORT | {"time.end": 100, "output.times": [100], "species.v.diffusivity": 0}),
    "box": (BOX, SHORT | {"species.u.boundary.left.value": 2.2, "species.v.velocity": [0, 3, 0]}),
}


def run(name, folder):
    mesh, overrides = CASES[name]
    case = {
        "mesh": mesh,
        "species": SPECIES,
        "time": {"end": 0.5, "tolerance": 1e-5},
        "output": {"pictures": False, "times": [0.05]},
    }
    return fracrd.run(case, Path(folder) / name, overrides=overrides, quiet=True)


if __name__ == "__main__":
    for name in sys.argv[2:]:
        run(name, sys.argv[1])
