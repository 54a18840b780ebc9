"""Small cases that between them use every feature. As a script, it runs or resumes some under mpirun."""

import copy
import json
import sys
from pathlib import Path

import numpy as np

import fracrd
from fracrd.case.source import SHIPPED

SPECIES = {
    "u": {"reaction": "2 - 3*u + u^2*v", "alpha": 0.5, "tempering": 0.5, "initial": "2 + 0.1*noise()"},
    "v": {"reaction": "2*u - u^2*v", "alpha": 0.7, "diffusivity": 35, "initial": "1 + 0.1*noise()"},
}
SIDES = {
    "species.u.boundary": {"left": {"value": "2 + sin(t)*y/20"}, "top": {"flux": "0.5*(v - u)"}},
    "species.v.boundary": {"all": {"flux": "0.01*cos(t + x)"}},
    "species.v.diffusivity": "20 + x",
}
SQUARE = {"shape": "rectangle", "size": 20, "cells": 5, "degree": 2}
LONG = {"time.step": 0.02, "time.end": 10, "output.every": 2}
ALONE = {"species": {"u": {"reaction": "u - u^3", "alpha": 0.5, "initial": "0.1*noise()"}}} | LONG
# name: mesh, overrides
CASES = {
    "plane": ({**SQUARE, "size": 40, "cells": 36}, LONG),
    "rims": ({**SQUARE, "size": 120, "cells": 62}, ALONE),
    "sweeps": ({**SQUARE, "size": 20, "cells": 36}, ALONE),
    "far": ({**SQUARE, "size": 3, "cells": 36}, ALONE | {"time.end": 0.4, "output.every": 0.2}),
    "long": ({"shape": "interval", "size": 2000, "cells": 2100}, {}),
    "tiny": (
        {"shape": "interval", "size": 20, "cells": 2, "degree": 1},
        {"species.u.boundary.right.value": 2},
    ),
    "paper": (
        {"shape": "interval", "size": 20, "cells": 16, "degree": 3},
        {"time.start": "paper", "model.reaction_rule": "quadrature", "memory.modes": 64, "memory.window": 5},
    ),
    "direct": (SQUARE, {"memory.method": "direct", "species.v.alpha": 1}),
    "sides": (SQUARE, SIDES | {"output.times": [0.1, 0.5]}),
    "newton": (SQUARE, SIDES | {"time.scheme": "newton", "model.reaction_rule": "quadrature"}),
    "caputo": (SQUARE, SIDES | {"model.form": "caputo"}),
    "coupled": ({**SQUARE, "size": 40, "cells": 33}, SIDES | {"model.form": "caputo", "time.end": 0.4}),
    "torus": ({**SQUARE, "periodic": ["x", "y"]}, {"model.form": "caputo", "time.scheme": "stabilized"}),
    "disk": ({"shape": "disk", "size": 5, "cells": 5}, {"species.u.boundary.all.value": 2}),
    "sphere": ({"shape": "sphere", "size": 5, "cells": 5}, {"output.probes": [[3, 4, 0]]}),
    "box": ({**SQUARE, "shape": "box", "cells": 3}, {"output.probes": [[3, 4, 5]]}),
    "file": (
        {"file": str(SHIPPED / "cell.msh")},
        {"output.probes": [[15, 4]], "species.u.boundary.nucleus.value": 2, "time.end": 0.4},
    ),
}


def source(name):
    mesh, overrides = CASES[name]
    probe = [3] if mesh.get("shape") == "interval" else [3, 2]
    output = {
        "pictures": False,
        "every": 0.2,
        "probes": [probe],
        "integrals": {"m": "x*u^2"},
    }
    case = {"mesh": mesh, "species": SPECIES, "time": {"step": 0.05, "end": 1.2}, "output": output}
    return copy.deepcopy(case), overrides


def run(name, folder, half=False):
    """`half` stops at a saved state near the middle, with modes that are fitted for the whole."""
    case, overrides = source(name)
    end = overrides.get("time.end", 1.2)
    middle = 0.5 if name == "sides" else 4 if end == 10 else end / 2
    early = {"time.end": middle, "memory.horizon": end} if half else {}
    return fracrd.run(case, Path(folder) / name, overrides=overrides | early, quiet=True)


def finish(name, folder):
    return fracrd.resume(
        Path(folder) / name, overrides={"time.end": CASES[name][1].get("time.end", 1.2)}, quiet=True
    )


def assert_same(one, other, tolerance=1e-8):
    one, other = fracrd.load(one), fracrd.load(other)
    assert one.info["status"] == other.info["status"] == "finished"
    np.testing.assert_array_equal(one.times, other.times)
    np.testing.assert_allclose(one.points, other.points, rtol=0, atol=1e-12)
    for table in ("fields", "probes", "summary"):
        assert list(getattr(one, table)) == list(getattr(other, table))
        for key, values in getattr(one, table).items():
            scale = max(1, abs(values).max()) if key == "m" else 1
            np.testing.assert_allclose(values, getattr(other, table)[key], rtol=0, atol=tolerance * scale)


if __name__ == "__main__":
    for action, name, folder in json.loads(sys.argv[1]):
        finish(name, folder) if action == "finish" else run(name, folder, half=action == "half")
