"""Tables 1 to 3 and Figures 5 and 6: Example 5.1, D^{σ,α}(u − 1) = −u + f."""

import csv
import math
from functools import partial
from importlib import resources
from pathlib import Path

import numpy as np
from scipy.special import erfcx, gammainc

import fracrd
from fracrd.paper.findings import Finding, PaperSetup, paragraphs, plot_costs, seconds, table
from fracrd.pictures.style import panels

END = 10
_STEP = 1e-3  # of Case II
_TEMPERINGS = (0, 0.2, 0.5, 1)
_MISPRINTS = {
    2: "The paper heads its last two columns m = 3 and 5; their numbers are those of m = 2 and 3.",
    3: "The paper heads its second block σ = 0.5; its numbers are those of σ = 0.6.",
}


def linear_errors(tempering: float, corrections: int, step: float) -> np.ndarray:
    """Case I, α = 1/2, whose solution is e^{−σt} E_α(−t^α) = e^{−σt} erfcx(√t)."""

    def exact(t: np.ndarray) -> np.ndarray:
        return np.exp(-tempering * t) * erfcx(np.sqrt(t))

    first = np.arange(1, corrections + 1)
    solution = fracrd.solve_ivp(
        lambda t, u: -u - math.sqrt(tempering) * gammainc(0.5, tempering * t),
        (0, END),
        [1.0],
        order=0.5,
        step=step,
        tempering=tempering,
        exponents=0.5 * first,
        basis="power",
        starting_values=exact(step * first)[None] if corrections else None,
        jac=[[-1.0]],
    )
    return abs(solution.y[0] - exact(solution.t))


def error_table(number: int, _: PaperSetup, __: Path) -> Finding:
    text = resources.files("fracrd.paper").joinpath("paper_tables.csv").read_text(encoding="utf-8")
    entries = [entry for entry in csv.DictReader(text.splitlines()) if int(entry["table"]) == number]
    entries.sort(
        key=lambda entry: (float(entry["sigma"]), int(entry["corrections"]), -int(entry["log2_step"]))
    )
    rows = []
    agreeing = 0
    worst = 0.0
    coarser: dict[tuple[float, int], np.ndarray] = {}
    for entry in entries:
        tempering = float(entry["sigma"])
        corrections = int(entry["corrections"])
        power = int(entry["log2_step"])
        errors = linear_errors(tempering, corrections, 2.0**power)
        theirs = float(entry["error"])
        ours = errors.max() if entry["measure"] == "max" else errors[-1]
        agreeing += f"{ours:.4e}" == f"{theirs:.4e}"
        worst = max(worst, abs(ours / theirs - 1))
        before = coarser.get((tempering, corrections))
        coarser[tempering, corrections] = np.array([theirs, ours])
        orders = (
            ["", ""] if before is None else [f"{order:.3f}" for order in np.log2(before / [theirs, ours])]
        )
        rows.append([f"{tempering:g}", corrections, f"2^{power}", f"{theirs:.4e}", f"{ours:.4e}", *orders])
    headline = (
        f"{agreeing} of {len(rows)} errors agree in all five printed digits; the worst differs by {worst:.0e}"
    )
    return Finding(
        headline,
        paragraphs(
            "Case I with α = 0.5 and m corrections for t^(kα), started from exact values. With σ > 0 the "
            f"paper's solution needs f = −σ^α P(1 − α, σt), not 0. {_MISPRINTS.get(number, '')}".strip(),
            f"{headline} of its value.",
            table(["σ", "m", "τ", "Paper", "Ours", "Order, paper", "Order, ours"], rows),
        ),
    )


def _cubic(order: float, tempering: float, method: str = "fast2", end: float = END) -> np.ndarray:
    """Case II: f = u(1 − u²), so the right side is −u³."""
    return fracrd.solve_ivp(
        lambda _, u: -(u**3),
        (0, end),
        [1.0],
        order=order,
        step=_STEP,
        tempering=tempering,
        method=method,
        exponents=[order],
        basis="power",
        jac=lambda _, u: -3 * u[None] ** 2,
    ).y[0]


def solutions(_: PaperSetup, picture: Path) -> Finding:
    finals = {}
    with panels(picture, 2) as all_axes:
        for axes, order in zip(all_axes, (0.3, 0.8), strict=True):
            curves = [_cubic(order, tempering) for tempering in _TEMPERINGS]
            for tempering, u in zip(_TEMPERINGS, curves, strict=True):
                axes.plot(_STEP * np.arange(len(u)), u, label=f"σ = {tempering}")
            axes.set(xlabel="$t$", ylabel="$u$", title=f"α = {order}")
            axes.legend(ncols=2)
            finals[order] = [u[-1] for u in curves]
    rising = (np.diff(list(finals.values())) > 0).all()
    return Finding(
        f"u({END}) {'rises' if rising else 'does not rise'} with σ",
        paragraphs(
            "The paper: as σ grows, the solution decays more slowly and settles.",
            f"Ours: u({END}) with τ = {_STEP} and one correction. The paper's text does not give its σ.",
            table(
                ["α", *(f"σ = {tempering}" for tempering in _TEMPERINGS)],
                ([order, *(f"{u:.6f}" for u in row)] for order, row in finals.items()),
            ),
        ),
    )


def fast_against_direct(_: PaperSetup, picture: Path) -> Finding:
    largest: dict[float, list[float]] = {}
    ends = END * 2.0 ** np.arange(-1, 4)
    with panels(picture, 4, columns=2) as (*all_axes, clock):
        for axes, order in zip(all_axes, (0.3, 0.5, 0.8), strict=True):
            for tempering in _TEMPERINGS:
                difference = abs(_cubic(order, tempering) - _cubic(order, tempering, "direct"))
                largest.setdefault(order, []).append(difference.max())
                peaks = difference[1:].reshape(100, -1).max(axis=1)
                axes.semilogy(np.linspace(0, END, 101)[1:], peaks.clip(1e-17), label=f"σ = {tempering}")
            axes.set(xlabel="$t$", ylabel="|fast − direct|", ylim=(1e-17, 1e-9), title=f"α = {order}")
            axes.legend(ncols=2, loc="upper left")
        times = {
            method: [seconds(partial(_cubic, 0.5, 0.5, method, end)) for end in ends]
            for method in ("direct", "fast2")
        }
        plot_costs(
            clock, {"direct": (ends / _STEP, times["direct"]), "Method II": (ends / _STEP, times["fast2"])}
        )
        clock.set_title("α = 0.5, σ = 0.5")
    return Finding(
        f"the fast and direct solutions differ by at most {np.max(list(largest.values())):.0e}",
        paragraphs(
            "The paper: the two solutions are very close, and the fast method costs less.",
            f"Ours: the largest difference at the default tolerance. {ends[-1] / _STEP:,.0f} steps take "
            f"{times['fast2'][-1]:.2g} s by Method II and {times['direct'][-1]:.2g} s directly.",
            table(
                ["α", *(f"σ = {tempering}" for tempering in _TEMPERINGS)],
                ([order, *(f"{value:.1e}" for value in row)] for order, row in largest.items()),
            ),
        ),
    )
