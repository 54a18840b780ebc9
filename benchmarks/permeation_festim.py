"""The problem of `permeation.py` in FESTIM 2. It runs in an environment of its own.

usage: python permeation_festim.py CELLS DEGREE STEPS
prints: JSON, with the processor seconds of a second run, and the amounts at each saved time.
"""

import json
import sys
import time

import festim
import numpy as np

END = 2.0
SAVED = 4


def solve(cells: int, degree: int, steps: int) -> list[list[float]]:
    first = festim.VolumeSubdomain1D(1, [0, 0.5], festim.Material(1, 0, 1, 0, solubility_law="henry"))
    second = festim.VolumeSubdomain1D(2, [0.5, 1], festim.Material(0.2, 0, 3, 0, solubility_law="henry"))
    inlet = festim.SurfaceSubdomain1D(3, 0)
    outlet = festim.SurfaceSubdomain1D(4, 1)
    free = festim.Species("c", subdomains=[first, second])
    trapped = festim.Species("m", mobile=False, subdomains=[first, second])
    sites = festim.ImplicitSpecies(2, [trapped])
    model = festim.HydrogenTransportProblemDiscontinuous(
        mesh=festim.Mesh1D(np.linspace(0, 1, cells + 1)),
        subdomains=[first, second, inlet, outlet],
        species=[free, trapped],
        reactions=[festim.Reaction([free, sites], 50, 0, one, trapped, 10, 0) for one in (first, second)],
        temperature=300,
        boundary_conditions=[festim.FixedConcentrationBC(*side, free) for side in ((inlet, 1), (outlet, 0))],
        settings=festim.Settings(1e-10, 1e-8, final_time=END - END / steps / 2, element_degree=degree),
        exports=[festim.TotalVolume(species, second) for species in (free, trapped)],
        interfaces=[festim.Interface(5, [first, second], penalty_term=1e6)],
    )
    model.settings.stepsize = festim.Stepsize(END / steps)
    model.surface_to_volume = {inlet: first, outlet: second}
    model.show_progress_bar = False
    model.initialise()
    model.run()
    return [export.data[steps // SAVED - 1 :: steps // SAVED] for export in model.exports]


if __name__ == "__main__":
    cells, degree, steps = map(int, sys.argv[1:])
    solve(cells, degree, 100)  # compiles the forms
    began = time.process_time()
    amounts = solve(cells, degree, steps)
    print(json.dumps({"seconds": time.process_time() - began, "amounts": amounts}))
