"""`solve_ivp` with a tolerance, beside SciPy and pycaputo (pip install pycaputo).

usage: python ode.py [--plot FILE] [--patience SECONDS] [PART ...]
prints: Markdown tables. Every ratio is of two processor times taken in this run.
"""

import argparse
import math
import statistics
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import fracrd  # isort: skip  (limits the BLAS threads before NumPy loads)
import mpmath
import numpy as np
from ode_problems import EQUATIONS, Equation, enlarged, ours, pycaputo_methods
from scipy import integrate, sparse
from timing import table

GOAL = 1e-6
TOLERANCES = 10 ** -np.arange(2.5, 8.1, 0.5)
Curve = list[tuple[float, float]]  # seconds and error, with rising effort


def timed(job: Callable[[], Any]) -> tuple[float, Any]:
    """The best time of three runs, or of one if that is long, and the result."""
    best = math.inf
    for _ in range(3):
        began = time.process_time()
        result = job()
        if (best := min(best, time.process_time() - began)) > 0.3:
            break
    return best, result


def accuracy() -> Iterator[list[str]]:
    """On D^order y = −y to t = 10, at the first ten steps and at twenty later ones."""
    for order in (0.05, 0.3, 0.5, 0.7, 0.9, 1):
        row = [f"{order:g}"]
        for rtol in (1e-3, 1e-5, 1e-7, 1e-9, 1e-11):
            found = fracrd.solve_ivp(lambda t, y: -y, (0, 10), 1, order=order, rtol=rtol, atol=rtol / 1000)
            chosen = np.r_[1:11, np.linspace(11, found.t.size - 1, 20).astype(int)]
            exact = np.array([_relaxation(order, t) for t in found.t[chosen]])
            error = abs(found.y[0, chosen] - exact) / (rtol * (exact + 1e-3))
            row.append(f"{error.max():.2f} ({found.t.size - 1:,})")
        yield row


def _relaxation(order: float, t: float) -> float:
    """In units of t, since mpmath's inversion loses digits at a tiny time."""
    return float(mpmath.invertlaplace(lambda s: 1 / (s + s * (t / s) ** order), 1))


def step_cost() -> Iterator[list[str]]:
    """With Jacobians by differences. Every step is output."""
    for one in EQUATIONS:
        arguments, options = (one.fun, (0, one.end), one.y0), {"rtol": 1e-8, "atol": 1e-8 * one.sizes}
        runs = (
            timed(partial(fracrd.solve_ivp, *arguments, order=one.orders, dense_output=True, **options)),
            timed(partial(integrate.solve_ivp, *arguments, method="BDF", dense_output=True, **options)),
        )
        own, theirs = (1e6 * seconds / (result.t.size - 1) for seconds, result in runs)
        yield [one.name, f"{own:.0f}", f"{theirs:.0f}", f"{own / theirs:.2f}"]


def curve(
    solver: Callable[[Any], np.ndarray], settings: Iterable[Any], exact: np.ndarray, patience: float
) -> Curve:
    """Until the error is well below the goal, or a run takes longer than `patience`."""
    points: Curve = []
    for setting in settings:
        seconds, found = timed(partial(solver, setting))
        points.append((seconds, float(np.nan_to_num(abs(found / exact - 1).max(), nan=np.inf))))
        if seconds > patience or points[-1][1] < (GOAL if seconds > 1 else GOAL / 20):
            break
    return points


def first_at_goal(points: Curve) -> int | None:
    """The first run that meets the goal, unless the next one shows that to be luck."""
    met = [error <= GOAL for _, error in points]
    return next((k for k in range(len(met)) if all(met[k : k + 2])), None)


def time_to_goal(points: Curve) -> float:
    """Where the curve passes the goal. If it never does, its last time, which is then a lower bound."""
    first = first_at_goal(points)
    if not first:
        return points[-1 if first is None else 0][0]
    last = first - 1
    seconds, errors = np.log(points[last : last + 2]).T
    return math.exp(np.interp(math.log(GOAL), errors[::-1], seconds[::-1]))


def best_of_pycaputo(equation: Equation, exact: np.ndarray, patience: float) -> tuple[str, Curve]:
    """A trial picks the best grading for each method, and each of those then runs for the goal."""
    trials = [
        (curve(method, [512], exact, 0)[0][1], name, method) for name, method in pycaputo_methods(equation)
    ]
    best: tuple[str, Curve] | None = None
    for family in ("trapezoidal", "PECE"):
        for _, name, method in sorted(trial for trial in trials if trial[1].startswith(family))[:1]:
            limit = min(time_to_goal(best[1]), patience / 4) if best else patience
            points = curve(method, (64 * 2**k for k in range(20)), exact, limit)
            if not best or (
                first_at_goal(points) is not None and time_to_goal(points) < time_to_goal(best[1])
            ):
                best = name, points
    assert best
    return best


def race(curves: dict[str, dict[str, Curve]], patience: float) -> Iterator[list[str]]:
    ratios = []
    for one in EQUATIONS:
        exact = ours(one, 1e-11)  # the two others converge to it as well
        name, theirs = best_of_pycaputo(one, exact, patience)
        curves[one.name] = {
            "fracrd": curve(partial(ours, one), TOLERANCES, exact, patience),
            "Radau on modes": curve(partial(enlarged, one), TOLERANCES, exact, patience),
            "pycaputo's best": theirs,
        }
        own, radau, slow = map(time_to_goal, curves[one.name].values())
        ratios.append((radau / own, slow / own))
        over = "over " * (first_at_goal(theirs) is None)
        times = [
            f"{own:.3f}",
            f"{radau:.3f}",
            f"{radau / own:.1f}",
            f"{over}{slow:.3f}",
            f"{over}{slow / own:.0f}",
        ]
        yield [one.name + ", stiff" * one.stiff, *times, name]
    radau, slow = map(statistics.median, zip(*ratios, strict=True))
    yield ["Median", "", "", f"{radau:.1f}", "", f"{slow:.0f}", ""]


def scaling() -> Iterator[list[str]]:
    """Fisher's equation of order 0.7, by finite differences on a line that grows with the components."""

    def fun(t: float, y: np.ndarray) -> np.ndarray:
        rates = y * (1 - y)
        flux = 100 * np.diff(y)
        rates[:-1] += flux
        rates[1:] -= flux
        return rates

    before = None
    for size in (100, 10_000, 100_000):  # the first loads the compiled code
        band, y0 = (
            sparse.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(size, size)),
            np.cos(np.arange(size) / 20) ** 2,
        )
        job = partial(
            fracrd.solve_ivp, fun, (0, 2), y0, order=0.7, rtol=1e-4, atol=1e-4, t_eval=[2], jac_sparsity=band
        )
        seconds, found = timed(job)
        tracemalloc.start()
        job()
        now = np.array([seconds, tracemalloc.get_traced_memory()[1] / 1e6])
        tracemalloc.stop()
        if size > 100:
            growth = ["", ""] if before is None else [f"{ratio:.1f}" for ratio in now / before]
            yield [f"{size:,}", f"{found.nfev:,}", f"{now[0]:.2f}", growth[0], f"{now[1]:.0f}", growth[1]]
            before = now


def plot(curves: dict[str, dict[str, Curve]], file: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 5.6), layout="constrained")
    *panels, spare = figure.subplots(2, 3, sharey=True).flat
    for axes, (title, solvers) in zip(panels, curves.items(), strict=True):
        for (name, points), marker in zip(solvers.items(), "os^", strict=True):
            axes.loglog(*zip(*points, strict=True), marker=marker, markersize=4, label=name)
        axes.axhline(GOAL, color="grey", linestyle=":")
        axes.set(title=title, xlabel="seconds", ylim=(1e-9, 1e-1), xlim=(1e-3, 1e2))
        axes.grid(alpha=0.3)
    figure.supylabel("relative error at the end", fontsize="medium")
    spare.axis("off")
    spare.legend(*panels[0].get_legend_handles_labels(), loc="center", frameon=False)
    figure.savefig(file, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help="accuracy, steps, race or scaling (all)")
    parser.add_argument("--plot", metavar="FILE", help="draw error against time for the race")
    parser.add_argument(
        "--patience", metavar="SECONDS", type=float, default=6, help="a longer run is a solver's last"
    )
    options = parser.parse_args()
    warnings.filterwarnings(
        "ignore", module="pycaputo|scipy|ode_problems"
    )  # trials with too few steps overflow
    for one in EQUATIONS:  # load the compiled code
        ours(one, 1e-2)

    curves: dict[str, dict[str, Curve]] = {}
    parts = {
        "accuracy": (
            "Largest error of a decay, in tolerances (steps)",
            "Order | 1e-3 | 1e-5 | 1e-7 | 1e-9 | 1e-11",
            accuracy(),
        ),
        "steps": ("One step", "Problem | fracrd, µs | SciPy's BDF without memory, µs | Ratio", step_cost()),
        "race": (
            f"Time to an error of {GOAL:g}",
            "Problem | fracrd, s | Radau on modes, s | Ratio | pycaputo, s | Ratio | Its best method",
            race(curves, options.patience),
        ),
        "scaling": (
            "A banded Jacobian",
            "Components | Calls of fun | Seconds | Growth | MB | Growth",
            scaling(),
        ),
    }
    if unknown := set(options.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()}")
    for title, header, rows in (parts[part] for part in options.parts or parts):
        print(f"\n### {title}")
        table(header.split(" | "), rows)
    if options.plot and curves:
        plot(curves, options.plot)


if __name__ == "__main__":
    main()
