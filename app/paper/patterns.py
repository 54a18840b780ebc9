"""Figures 7 to 12: Example 5.2, the activator and inhibitor on a line."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

import fracrd
from fracrd.paper.findings import Finding, PaperSetup, paragraphs, plot_costs, table
from fracrd.paper.pattern_runs import BRUSSELATOR, LONG_WAVE, SHORT_WAVE, PatternRun
from fracrd.pictures.cells import Cells
from fracrd.pictures.line import SURFACE, Line
from fracrd.pictures.style import panels
from fracrd.pictures.waves import Waves

_SETTINGS = (
    "The picture has the paper's settings: its start, its κ, reactions by quadrature, Q = 256 and n0 = 50. "
    "The table sets fracrd's defaults beside them, which have the corrected start."
)
# What the paper reports for Figure 12.
_DIFFERENCE = 1e-9
_FAST_SECONDS = 4000
_DIRECT_SECONDS = 87_000


def surfaces(variants: Sequence[PatternRun], claim: str, setup: PaperSetup, picture: Path) -> Finding:
    runs = [variant.run(setup) for variant in variants]
    with panels(picture, 2 * len(runs), columns=2, size=SURFACE, projection="3d") as all_axes:
        for k, (variant, results) in enumerate(zip(variants, runs, strict=True)):
            line = Line(results, Cells.of(results), results.species)
            for axes, name in zip(all_axes[2 * k :], results.species, strict=False):
                line.surface(axes, name)
                axes.title.set_text(f"{name}: {variant.label}")
    return _compare(variants, runs, claim, setup)


def thresholds(setup: PaperSetup, picture: Path) -> Finding:
    variants = [
        PatternRun(BRUSSELATOR, *pair, q) for pair in BRUSSELATOR.pairs for q in (LONG_WAVE, SHORT_WAVE)
    ]
    runs = [variant.run(setup) for variant in variants]
    with panels(picture, len(runs), columns=2) as all_axes:
        for axes, variant, results in zip(all_axes, variants, runs, strict=True):
            Line(results, Cells.of(results), ["u"]).threshold(axes, "u", BRUSSELATOR.steady, variant.label)
    return _compare(variants, runs, "the long and the short wave lead to similar patterns", setup)


def _compare(
    variants: Sequence[PatternRun], runs: Sequence["fracrd.Results"], claim: str, setup: PaperSetup
) -> Finding:
    rows = []
    spans = []
    for variant, results in zip(variants, runs, strict=True):
        waves = Waves(Cells.of(results), {})
        row = [variant.label]
        for u in (results.state()["u"], variant.run(setup, "default").state()["u"]):
            spectrum = waves.spectrum(u)
            row += [
                f"{u.min():.4g} to {u.max():.4g}",
                f"{2 * np.pi / spectrum.peak:.3g}" if spectrum else "none",
            ]
            spans.append(f"{np.ptp(u):.2g}")
        rows.append(row)
    return Finding(
        f"u spans {', '.join(spans[::2])} at t = {setup.end:g} (with the defaults, {', '.join(spans[1::2])})",
        paragraphs(
            f"The paper: {claim}.",
            f"Ours: u and its dominant wavelength at t = {setup.end:g}. {_SETTINGS}",
            table(["Variant", "u, paper's settings", "Wavelength", "u, defaults", "Wavelength"], rows),
        ),
    )


def fast_against_direct(setup: PaperSetup, picture: Path) -> Finding:
    variant = PatternRun(BRUSSELATOR, 0.5, 17, LONG_WAVE)
    ends = [setup.direct_end / parts for parts in (8, 4, 2, 1)]
    direct = [variant.run(setup, "direct", end) for end in ends]
    fast = [variant.run(setup, "paper", end) for end in (*ends, setup.end)]
    default = variant.run(setup, "default", setup.end)
    differences = {name: abs(fast[-2].fields[name] - direct[-1].fields[name]).max(axis=1) for name in "uv"}
    with panels(picture, 2) as (axes, clock):
        for name, difference in differences.items():
            axes.semilogy(direct[-1].times[1:], difference[1:].clip(1e-17), label=name)
        axes.set(xlabel="$t$", ylabel="largest |fast − direct|")
        axes.legend()
        methods = {"direct": direct, "Method II, Q = 256": fast, "defaults": [default]}
        steps = {label: [run.info["steps"] for run in runs] for label, runs in methods.items()}
        plot_costs(
            clock, {label: (steps[label], list(map(_seconds, runs))) for label, runs in methods.items()}
        )
    largest = differences["u"].max()
    estimate = _seconds(direct[-1]) * (setup.end / setup.direct_end) ** 2
    whole = f"t = {setup.end:g}"
    short = f"t = {setup.direct_end:g}"
    rows = [
        ["Largest difference in u", f"{_DIFFERENCE:g}", f"{largest:.1e}, up to {short}"],
        [f"Seconds to {whole}, Method II", f"{_FAST_SECONDS:,}", f"{_seconds(fast[-1]):.3g}"],
        [f"Seconds to {whole}, fracrd's defaults", "", f"{_seconds(default):.3g}"],
        [f"Seconds to {short}, direct", "", f"{_seconds(direct[-1]):.3g}"],
        [
            f"Seconds to {whole}, direct",
            f"{_DIRECT_SECONDS:,}",
            f"about {estimate:,.0f}, if it grows like t²",
        ],
    ]
    return Finding(
        f"the fast and direct runs differ by {largest:.0e} up to {short}, where the direct one is cut short",
        paragraphs(
            f"The Brusselator with {variant.label}, as in the paper. **The direct run is shortened** "
            f"to {short}, since its cost grows with the square of the steps. The paper's times are MATLAB's, "
            "on another machine.",
            table(["", "Paper", "Ours"], rows),
        ),
    )


def _seconds(results: "fracrd.Results") -> float:
    return results.info["seconds_per_step"] * results.info["steps"]
