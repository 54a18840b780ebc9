"""Prints what a cell with four compartments holds at its end, under several solvers."""

import json

import models
from mpi4py import MPI

from fracrd.fem.solvers import choice


def outcome(case):
    run = models.integrate(case, MPI.COMM_WORLD)
    first, last = (models.amounts_at(run, t) for t in (0, case["time"]["end"]))
    drift = models.cell_total(last) / models.cell_total(first) - 1
    return {"amounts": last, "drift": drift, "solver": run.report()["solver"]}


found = [outcome(models.cell(tolerance=1e-2)), outcome(models.cell(step=0.05))]
choice._SMALLEST_FOR_CYCLES[2] = 0
found.append(outcome(models.cell(tolerance=1e-2)))
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(found))
