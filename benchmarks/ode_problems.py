"""Five fractional ODEs, and three solvers for them. Each solver returns y at the end."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import fracrd  # isort: skip  (limits the BLAS threads before NumPy loads)
import numpy as np
from pycaputo.controller import make_graded_controller
from pycaputo.derivatives import CaputoDerivative
from pycaputo.events import StepCompleted
from pycaputo.fode import caputo
from pycaputo.stepping import evolve
from scipy import integrate, sparse


@dataclass(frozen=True)
class Equation:
    """D^orders y = fun(t, y). `sizes` are the components' typical ones, which scale atol."""

    name: str
    fun: Callable[[float, np.ndarray], np.ndarray]
    jac: Callable[[float, np.ndarray], np.ndarray]
    y0: list[float]
    orders: list[float]
    end: float
    sizes: Any = 1.0
    stiff: bool = False


def _robertson(t: float, y: np.ndarray) -> np.ndarray:
    slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return np.array([-slow, slow - fast, fast])


def _robertson_jac(t: float, y: np.ndarray) -> np.ndarray:
    slow, fast = np.array([0.04, -1e4 * y[2], -1e4 * y[1]]), np.array([0, 6e7 * y[1], 0])
    return np.array([-slow, slow - fast, fast])


EQUATIONS = [
    Equation("Decay", lambda t, y: -y, lambda t, y: -np.ones(1), [1], [0.5], 10),
    Equation(
        "Forced logistic",
        lambda t, y: y * (1 - y) + 0.2 * math.sin(t),
        lambda t, y: 1 - 2 * y,
        [0.1],
        [0.7],
        20,
    ),
    Equation(
        "Brusselator",
        lambda t, y: np.array([1 - 4 * y[0] + y[0] ** 2 * y[1], 3 * y[0] - y[0] ** 2 * y[1]]),
        lambda t, y: np.array([[2 * y[0] * y[1] - 4, y[0] ** 2], [3 - 2 * y[0] * y[1], -(y[0] ** 2)]]),
        [1.2, 2.8],
        [0.8, 0.7],
        20,
    ),
    Equation(
        "Robertson", _robertson, _robertson_jac, [1, 0, 0], [0.8] * 3, 1e3, np.array([1, 1e-5, 1]), True
    ),
    Equation(
        "Van der Pol",
        lambda t, y: np.array([200 * (y[0] - y[0] ** 3 / 3 - y[1]), y[0]]),
        lambda t, y: np.array([[200 * (1 - y[0] ** 2), -200], [1, 0]]),
        [2, 0],
        [0.9, 0.9],
        1,
        stiff=True,
    ),
]


def ours(equation: Equation, tolerance: float) -> np.ndarray:
    return fracrd.solve_ivp(
        equation.fun,
        (0, equation.end),
        equation.y0,
        order=equation.orders,
        rtol=tolerance,
        atol=tolerance * equation.sizes,
        jac=equation.jac,
        t_eval=[equation.end],
    ).y[:, -1]


def enlarged(equation: Equation, tolerance: float) -> np.ndarray:
    """SciPy's Radau on z_j′ = −λ_j z_j + fun(t, y), with y = y0 + Σ_j c_j z_j.

    Σ_j c_j e^(−λ_j t) is t^(a−1)/Γ(a), by the trapezoidal rule in ln λ. Each tail is lumped into one mode,
    which keeps the system small.
    """
    spacing, rates, weights, owners = math.pi**2 / math.log(10 / tolerance), [], [], []
    for index, a in enumerate(equation.orders):
        low, high = math.log(tolerance) / 2, -math.log(tolerance) + math.log(100)
        rate = np.exp(np.arange(low, high, spacing)) / equation.end
        weight = spacing * math.sin(math.pi * a) / math.pi * rate ** (1 - a)
        # The tails are geometric series. Each mode keeps the first two moments of its tail.
        mass, moment, integral, mean = (
            -1 / math.expm1(-spacing * power) for power in (1 - a, 2 - a, a, 1 + a)
        )
        rate[0], weight[0] = rate[0] * moment / mass, weight[0] * mass
        rate[-1], weight[-1] = rate[-1] * integral / mean, weight[-1] * integral**2 / mean
        rates, weights, owners = [*rates, *rate], [*weights, *weight], [*owners, *[index] * rate.size]
    rate, weight, owner = np.array(rates), np.array(weights), np.array(owners)
    total = sparse.csr_array((weight, (owner, np.arange(owner.size)))).toarray()

    def fun(t: float, z: np.ndarray) -> np.ndarray:
        return equation.fun(t, equation.y0 + total @ z)[owner] - rate * z

    def jac(t: float, z: np.ndarray) -> np.ndarray:
        return np.atleast_2d(equation.jac(t, equation.y0 + total @ z))[owner] @ total - np.diag(rate)

    atol = tolerance * np.broadcast_to(equation.sizes, len(equation.y0))[owner] / weight
    z = integrate.solve_ivp(fun, (0, equation.end), 0 * rate, "Radau", rtol=tolerance, atol=atol, jac=jac).y
    return equation.y0 + total @ z[:, -1]


def _pycaputo(equation: Equation, implicit: bool, grading: float, steps: int) -> np.ndarray:
    control = make_graded_controller(tfinal=equation.end, nsteps=steps, r=grading)
    method = (
        partial(caputo.Trapezoidal, source_jac=equation.jac)
        if implicit
        else partial(caputo.PECE, corrector_iterations=1)
    )
    solver = method(
        ds=tuple(map(CaputoDerivative, equation.orders)),
        control=control,
        source=equation.fun,
        y0=(np.array(equation.y0, float),),
    )
    last = np.full(len(equation.y0), np.nan)
    try:
        for event in evolve(solver, dtinit=control.timesteps[0]):
            last = event.y if isinstance(event, StepCompleted) else last * np.nan
    except (AssertionError, ValueError):  # an implicit step found no solution
        return last * np.nan
    return last


def pycaputo_methods(equation: Equation) -> Iterator[tuple[str, Callable[[int], np.ndarray]]]:
    """Its second-order methods on graded meshes, each as a function of the number of steps."""
    for grading in (1, 1.5, 2, 3, 4):
        yield f"trapezoidal, grading {grading}", partial(_pycaputo, equation, True, grading)
        if not equation.stiff:
            yield f"PECE, grading {grading}", partial(_pycaputo, equation, False, grading)
