"""The calculus and the ODE solver, beside pycaputo (pip install pycaputo) and the direct sum.

usage: python calculus.py [--plot FILE] [--long STEPS]
prints: Markdown tables. Every ratio is of two times taken in this run.
"""

import argparse
import math
import time
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import fracrd  # isort: skip  (limits the BLAS threads before NumPy loads)
import numpy as np
from pycaputo.controller import make_graded_controller
from pycaputo.derivatives import CaputoDerivative
from pycaputo.events import StepCompleted
from pycaputo.fode.caputo import Trapezoidal
from pycaputo.stepping import evolve
from scipy.special import erfcx
from timing import table

from fracrd.memory import differintegrate, fitting, talbot, weights
from fracrd.memory.convolution import Convolution

METHODS = {"direct": "Direct sum", "fast1": "Method I", "fast2": "Method II"}


def timed(job: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """The best time and the result. Each repeat fits its own kernel."""
    best = math.inf
    for _ in range(repeats):
        fitting._fit.cache_clear()
        talbot._fit.cache_clear()
        began = time.perf_counter()
        result = job()
        best = min(best, time.perf_counter() - began)
    return best, result


def section(title: str, header: str, rows: Iterable[str]) -> None:
    print(f"\n### {title}")
    table(header.split(" | "), ([row] for row in rows))


def ours(steps: int, rule: str = "gngf2") -> float:
    """The largest error on D^0.5 y = −y to t = 10."""
    solution = fracrd.solve_ivp(lambda t, y: -y, (0, 10), [1.0], order=0.5, step=10 / steps, rule=rule)
    return abs(solution.y[0] - erfcx(np.sqrt(solution.t))).max()


def theirs(steps: int, grading: float = 3) -> float:
    """The same with pycaputo's trapezoidal rule on a graded mesh, with the Jacobian given."""
    control = make_graded_controller(tfinal=10, nsteps=steps, r=grading)
    method = Trapezoidal(
        ds=(CaputoDerivative(0.5),),
        control=control,
        source=lambda t, y: -y,
        source_jac=lambda t, y: -np.ones_like(y),
        y0=(np.ones(1),),
    )
    events = evolve(method, dtinit=control.timesteps[0])
    t, y = np.array([(event.t, event.y[0]) for event in events if isinstance(event, StepCompleted)]).T
    return abs(y - erfcx(np.sqrt(t))).max()


def race(long: int) -> Iterable[str]:
    error, grading = min((theirs(1024, grading), grading) for grading in (2, 2.5, 3, 4))
    bar, _ = timed(partial(theirs, 1024, grading))
    yield f"pycaputo, graded trapezoidal | 1,024 | {error:.1e} | {bar:.3f} | 1"
    for rule in ("gngf2", "gngf4"):
        steps = next(n for n in (int(16 * 1.15**k) for k in range(80)) if ours(n, rule) <= error)
        seconds, reached = timed(partial(ours, steps, rule))
        yield f"fracrd, {rule} | {steps:,} | {reached:.1e} | {seconds:.3f} | {bar / seconds:.1f}"
    # With so many steps a steeper grading loses digits to rounding. The time is the same.
    bar, error = timed(partial(theirs, long, 2), repeats=1)
    yield f"pycaputo, graded trapezoidal | {long:,} | {error:.1e} | {bar:.3f} | 1"
    seconds, error = timed(partial(ours, long))
    yield f"fracrd, gngf2 | {long:,} | {error:.1e} | {seconds:.3f} | {bar / seconds:.0f}"


def scaling() -> Iterable[str]:
    before = None
    for steps in (10**3, 10**4, 10**5, 10**6):
        samples = np.sin(np.arange(steps + 1) / 100)
        now = np.array(
            [timed(partial(ours, steps), 2)[0], timed(partial(differintegrate, samples, 0.5, 0.01))[0]]
        )
        growth = ["", ""] if before is None else [f"{ratio:.1f}" for ratio in now / before]
        yield f"{steps:,} | {now[0]:.3f} | {growth[0]} | {now[1]:.4f} | {growth[1]}"
        before = now


def methods(costs: dict[str, dict[int, float]]) -> Iterable[str]:
    """The paper's Example 4.1. The error is against the direct sum in extended precision, at 20 steps."""
    for steps in (10**3, 10**4, 10**5, 3 * 10**5, 10**6):
        t = 0.01 * np.arange(steps + 1)
        samples, exact = t + t**2, weights(0.5, steps + 1).astype(np.longdouble)
        probes = np.geomspace(10, steps, 20).astype(int)
        reference = np.array([exact[n::-1] @ samples[: n + 1] for n in probes]) / 0.01**0.5
        for method, name in METHODS.items():
            if method == "direct" and steps > 3 * 10**5:
                continue
            job = partial(differintegrate, samples, 0.5, 0.01, method=method)
            costs[name][steps], result = timed(job, repeats=3 if steps < 10**5 else 1)
            stored = (
                steps
                if method == "direct"
                else Convolution(0.5, 0.01, method=method).history(steps, 1).vectors
            )
            error = abs(result[probes] / reference - 1).max()
            yield f"{steps:,} | {name} | {costs[name][steps]:.4f} | {stored:,} | {error:.0e}"


def plot(costs: dict[str, dict[int, float]], file: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5.5, 3.8), layout="constrained")
    axes = figure.subplots()
    for name, seconds in costs.items():
        axes.loglog(list(seconds), list(seconds.values()), "o-", label=name)
    axes.set(xlabel="steps", ylabel="seconds", title="Half derivative of one signal")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(file, dpi=130)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--plot", metavar="FILE", help="draw cost against steps for the three methods")
    parser.add_argument("--long", metavar="STEPS", type=int, default=50_000, help="steps of the long race")
    options = parser.parse_args()
    ours(64), theirs(64)  # load the compiled code
    for method in METHODS:
        differintegrate(np.ones(100), 0.5, 1, method=method)

    costs: dict[str, dict[int, float]] = {name: {} for name in METHODS.values()}
    section("D^0.5 y = −y to t = 10", "Solver | Steps | Largest error | Seconds | Speed", race(options.long))
    section("Cost against steps", "Steps | solve_ivp, s | Growth | differintegrate, s | Growth", scaling())
    section(
        "Half derivative of t + t²",
        "Steps | Method | Seconds | Numbers stored | Relative error",
        methods(costs),
    )
    if options.plot:
        plot(costs, options.plot)


if __name__ == "__main__":
    main()
