"""Figures 1 to 4: the decay of φ_n, and Example 4.1, the two fast methods against the direct sum."""

from functools import partial
from pathlib import Path

import numpy as np
from scipy.signal import fftconvolve

from fracrd.memory import differintegrate, weights
from fracrd.paper.findings import Finding, PaperSetup, paragraphs, plot_costs, seconds, table
from fracrd.paper.quadrature import CUTOFF, WINDOW, integrand, support, talbot_weights, trapezoidal_weights
from fracrd.pictures.style import panels

STEP = 0.01
STEPS = 100_000
ORDER = 0.5
BLOCKS = 7
_TIMES = STEP * np.arange(STEPS + 1)
_SAMPLES = _TIMES + _TIMES**2
_LAGS = np.unique(np.geomspace(WINDOW + 1, STEPS, 400).round().astype(int))
_METHODS = {"fast1": "Method I", "fast2": "Method II"}
_TOLERANCES = (1e-6, 1e-10)  # about what the paper's N = 20 and 36 reach
_FLOOR = 1e-17  # where an error of 0 is drawn


def decay(_: PaperSetup, picture: Path) -> Finding:
    rows = []
    worst = 0.0
    x = np.linspace(-50, 10, 1201)
    with panels(picture, 2) as all_axes:
        for axes, order in zip(all_axes, (0.2, 0.8), strict=True):
            exact = weights(order, STEPS + 1)
            for n in (WINDOW, 1000, 10_000, STEPS):
                values = integrand(x, n, order, STEP)
                axes.semilogy(x, abs(values), label=f"$n$ = {n:,}")
                error = abs(STEP ** (1 + order) * np.trapezoid(values, x) / exact[n] - 1)
                worst = max(worst, error)
                ends = "{:.1f} to {:.1f}".format(*support(n, order, STEP))
                rows.append([order, f"{n:,}", ends, f"{error:.1e}"])
            axes.set(xlabel="$x$", ylabel=r"$|\phi_n(x)|$", ylim=(1e-25, 10), title=f"α = {order}")
            axes.legend(loc="upper left")
    return Finding(
        f"the integral of φ_n gives ω_n to {worst:.0e}",
        paragraphs(
            "The paper: φ_n(x) decays exponentially at both ends, for `gngf2` with τ = 0.01.",
            table(
                ["α", "n", f"x where φ_n exceeds {CUTOFF:g} of its peak", "Its integral against ω_n"], rows
            ),
        ),
    )


def errors(_: PaperSetup, picture: Path) -> Finding:
    direct = differintegrate(_SAMPLES, ORDER, STEP, method="direct")
    exact = weights(ORDER, STEPS + 1)
    lags = np.arange(WINDOW + 1, STEPS + 1)

    def from_quadrature(method: str, nodes: int) -> tuple[str, np.ndarray]:
        rule, points = (talbot_weights, nodes) if method == "fast1" else (trapezoidal_weights, BLOCKS * nodes)
        wrong = np.r_[np.zeros(WINDOW + 1), rule(lags, ORDER, STEP, 0, points) - exact[lags]]
        label = f"{'N' if method == 'fast1' else 'Q'} = {points}"
        return label, STEP**-ORDER * fftconvolve(wrong, _SAMPLES)[: STEPS + 1]

    def from_library(method: str, tolerance: float | None) -> tuple[str, np.ndarray]:
        fast = differintegrate(_SAMPLES, ORDER, STEP, method=method, tolerance=tolerance)
        return f"tolerance {tolerance:g}" if tolerance else "default tolerance", fast - direct

    studies = {
        "the paper's points": [partial(from_quadrature, nodes=nodes) for nodes in (20, 36, 64)],
        "differintegrate": [partial(from_library, tolerance=tolerance) for tolerance in (*_TOLERANCES, None)],
    }
    rows = []
    worst = []
    with panels(picture, 4, columns=2) as all_axes:
        for pair, (source, variants) in zip((all_axes[:2], all_axes[2:]), studies.items(), strict=True):
            for variant in variants:
                row = [source]
                largest = []
                for axes, (method, name) in zip(pair, _METHODS.items(), strict=True):
                    label, difference = variant(method)
                    relative = abs(difference[1:] / direct[1:])
                    axes.loglog(_TIMES[_LAGS], relative[_LAGS - 1].clip(_FLOOR), label=label)
                    axes.set(
                        xlabel="$t$", ylabel="relative error", ylim=(_FLOOR, 1e-2), title=f"{name}, {source}"
                    )
                    axes.legend(loc="upper left")
                    largest.append(relative.max())
                    row.append(f"{largest[-1]:.1e} ({label})")
                rows.append(row)
                worst.append(largest)
    ahead = sum(second < first for first, second in worst)
    return Finding(
        f"Method II is the more accurate in {ahead} of {len(worst)} comparisons",
        paragraphs(
            "The paper: with the same number of points, Q = 7N, Method II is more accurate than Method I.",
            f"Ours: the largest relative error for u = t + t² up to t = {_TIMES[-1]:g}, with α = {ORDER}, "
            "which the paper's text leaves open. The first rows sum the paper's quadrature weights; the "
            "others are the library's recurrences against its direct sum.",
            table(["From", *_METHODS.values()], rows),
        ),
    )


def cost(_: PaperSetup, picture: Path) -> Finding:
    counts = STEPS // 2 ** np.arange(5, -1, -1)

    def timed(method: str, tolerance: float | None = None) -> list[float]:
        calls = [
            partial(differintegrate, _SAMPLES[: count + 1], ORDER, STEP, method=method, tolerance=tolerance)
            for count in counts
        ]
        # A fast method's first call also fits its modes and compiles its loop.
        return [min(seconds(call) for _ in range(1 if method == "direct" else 3)) for call in calls]

    direct = timed("direct")
    rows = []
    with panels(picture, 2) as all_axes:
        for axes, tolerance in zip(all_axes, _TOLERANCES, strict=True):
            curves = {"direct": direct} | {
                name: timed(method, tolerance) for method, name in _METHODS.items()
            }
            plot_costs(axes, {name: (counts, times) for name, times in curves.items()})
            axes.set_title(f"tolerance {tolerance:g}")
            rows.append([f"{tolerance:g}", *(f"{times[-1]:.2g}" for times in curves.values())])
    return Finding(
        "{:,} steps take {} s directly, {} s by Method I and {} s by Method II".format(STEPS, *rows[-1][1:]),
        paragraphs(
            "The paper: both fast methods beat the direct sum over long times, and Method II is the faster.",
            f"Ours: seconds for {STEPS:,} steps once the modes are fitted. The tolerances stand for the "
            "paper's N = 20 and 36.",
            table(["Tolerance", "Direct", *_METHODS.values()], rows),
        ),
    )


def weight_errors(_: PaperSetup, picture: Path) -> Finding:
    nodes = 64
    rows = []
    worst = []
    rules = {
        f"trapezoidal, Q = {BLOCKS * nodes}": (trapezoidal_weights, BLOCKS * nodes, "o"),
        f"Talbot, N = {nodes}": (talbot_weights, nodes, "D"),
    }
    with panels(picture, 4, columns=2) as all_axes:
        for axes, (order, tempering) in zip(
            all_axes, [(0.5, 0), (0.5, 0.5), (1.5, 0), (1.5, 0.5)], strict=True
        ):
            exact = weights(order, STEPS + 1, step=STEP, tempering=tempering)[_LAGS]
            largest = []
            for label, (rule, points, marker) in rules.items():
                relative = abs(rule(_LAGS, order, STEP, tempering, points) / exact - 1)
                axes.loglog(_LAGS[::4], relative[::4].clip(_FLOOR), marker, fillstyle="none", label=label)
                largest.append(relative.max())
            title = f"α = {order}, σ = {tempering}"
            axes.set(xlabel="$n$", ylabel=r"relative error of $\omega_n$", ylim=(_FLOOR, 1e-2), title=title)
            axes.legend(loc="upper left")
            rows.append([order, tempering, *(f"{error:.1e}" for error in largest)])
            worst.append(largest)
    return Finding(
        "the trapezoidal weights are good to {:.0e}, and Talbot's to {:.0e}".format(*np.max(worst, axis=0)),
        paragraphs(
            "The paper: the trapezoidal rule gives better weights than Talbot's contours, also for α > 1.",
            "Ours: the largest relative error against `fracrd.memory.weights`.",
            table(["α", "σ", *rules], rows),
        ),
    )
