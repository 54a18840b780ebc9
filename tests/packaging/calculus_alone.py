"""Run in an environment without DOLFINx: the calculus and the ODE solver against closed forms."""

import importlib.util
import math

import numpy as np
from scipy.special import erfcx

import fracrd

assert not any(importlib.util.find_spec(name) for name in ("dolfinx", "petsc4py", "mpi4py"))

t = np.linspace(0, 1, 401)
half_derivative = fracrd.memory.differintegrate(t**2, 0.5, t[1])
np.testing.assert_allclose(half_derivative[-1], 2 / math.gamma(2.5), rtol=1e-4)

relaxation = fracrd.solve_ivp(lambda t, y: -y, (0, 1), [1.0], order=0.5, step=t[1])
np.testing.assert_allclose(relaxation.y[0], erfcx(np.sqrt(relaxation.t)), atol=1e-3)
