"""A tracer flows through a soil column, and pores trap it for times with a power-law tail.

    ∂c/∂t + β D^α (c − c(0)) + v ∂c/∂x = D ∂²c/∂x²,    c = 1 at the inlet from t = 0 on

This is a DOLFINx script with `FractionalTerm` for the memory, to start your own from; the tutorial
docs/tutorials/tracer.md solves such a model from a case file.
It prints the breakthrough curve at the outlet, in a few seconds.

usage: [mpirun -n N] python tracer.py [STEPS]
"""

import sys

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from mpi4py import MPI

from fracrd.memory import FractionalTerm

ALPHA, CAPACITY, VELOCITY, DISPERSION, END = 0.6, 0.5, 1.0, 0.05, 4.0
steps = int(sys.argv[1]) if len(sys.argv) > 1 else 400
step = END / steps

comm = MPI.COMM_WORLD
column = mesh.create_unit_interval(comm, 400)
space = fem.functionspace(column, ("Lagrange", 2))
inlet = fem.dirichletbc(1.0, fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0)), space)
outlet = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 1))

concentration = fem.Function(space)
inlet.set(concentration.x.array)  # the initial data must agree with the boundary
storage = FractionalTerm(concentration, 1, step=step, steps=steps)
trapping = FractionalTerm(concentration, ALPHA, step=step, steps=steps)

c, w = ufl.TrialFunction(space), ufl.TestFunction(space)
slope = storage.plain(c).dx(0)
residual = (storage(c) + CAPACITY * trapping(c) + VELOCITY * slope) * w + DISPERSION * slope * w.dx(0)
problem = LinearProblem(
    *ufl.system(residual * ufl.dx),
    bcs=[inlet],
    u=concentration,
    petsc_options_prefix="tracer_",
    petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
)

for n in range(1, steps + 1):
    problem.solve()
    storage.advance()
    trapping.advance()
    if n % max(steps // 8, 1) == 0:
        leaving = comm.allreduce(concentration.x.array[outlet].max(initial=-np.inf), MPI.MAX)
        if comm.rank == 0:
            print(f"{n * step:6.3f} {leaving:.10f}")
