"""`fracrd stability`: the analysis as JSON, as words and as files."""

import json
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from fracrd.case.source import Source
from fracrd.errors import InputError
from fracrd.files import replace_file, table_text
from fracrd.parallel import log
from fracrd.studies.reports import attempted
from fracrd.studies.stability.analysis import Growth, Stability, analyse
from fracrd.studies.stability.cautions import cautions
from fracrd.studies.stability.roots import find_roots

FORMAT = 1
_FILES = ("stability.json", "dispersion.csv", "dispersion.png", "map.png")
_ANSWERS = (
    *("unstable", "uniform_unstable", "fastest", "unstable_wavenumbers"),
    *("critical_diffusivity", "unstable_diffusivities", "jacobian"),
)


def stability(source: Source, out: Path | None, as_json: bool) -> str:
    """Analyse a case, write its plots, and return what to print."""
    result = analyse(source.validated())
    folder = out or Path("results", f"{source.name}-stability")
    if out:
        try:
            out.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"--out {out}: cannot be used as a folder: {error.strerror}") from None
    report = _report(result)
    text = json.dumps(report, indent=2, allow_nan=False)
    for warning in report["warnings"]:
        log.warning(warning)
    lines = _words(result)
    with attempted(f"the plots in {folder}"):
        _write(result, text, folder)
        lines += [f"Plots: {folder / 'dispersion.png'}, {folder / 'map.png'}"] if result.growth else []
    return text if as_json else "\n".join(lines)


def _report(result: Stability) -> dict[str, Any]:
    states = [dict(zip(result.case.species, state.tolist(), strict=True)) for state in result.states[:10]]
    report = {"format": FORMAT, "steady_state": states[0] if states else None} | dict.fromkeys(_ANSWERS)
    if growth := result.growth:
        wave = growth.fastest
        report |= {
            "unstable": bool(growth.bands),
            "uniform_unstable": bool(growth.curve.growing[0]),
            "fastest": wave and {key: _finite(value) for key, value in vars(wave).items()},
            "unstable_wavenumbers": [list(map(_finite, band)) for band in growth.bands],
            "critical_diffusivity": growth.critical,
            "unstable_diffusivities": [list(map(_finite, span[:2])) for span in growth.spans],
            "jacobian": growth.relation.jacobian.tolist(),
        }
    return report | {
        "other_steady_states": states[1:],
        "reason": result.obstacle,
        "warnings": [*cautions(result)],
    }


def _finite(value: float) -> float | None:
    return float(value) + 0.0 if math.isfinite(value) else None


def _words(result: Stability) -> list[str]:
    states = [
        ", ".join(f"{name} = {value:.6g}" for name, value in zip(result.case.species, state, strict=True))
        for state in result.states[:4]
    ]
    lines = [f"Steady state: {state}" for state in states[:1]]
    lines += [f"  others, not analysed: {'; '.join(states[1:])}"] if states[1:] else []
    growth, last = result.growth, list(result.case.species)[-1]
    if not growth:
        return [*lines, f"{result.obstacle}, so only a run can tell whether a pattern forms."]
    lines += _verdict(growth, result.case.time.end)
    critical = "none" if growth.critical is None else f"{growth.critical:.6g}"
    return [
        *lines,
        f"Critical diffusivity of {last}: {critical} (the case has {growth.relation.diffusivity[-1]:.6g})",
        f"  unstable for {_ranges('d', (span[:2] for span in growth.spans))}",
    ]


def _verdict(growth: Growth, end: float) -> list[str]:
    wave = growth.fastest
    if not growth.bands or not wave:
        return ["Stable: no small wave grows"]
    q, rate, frequency = wave.wavenumber, wave.growth_rate, wave.frequency
    place = (
        "q → ∞"
        if math.isinf(q)
        else f"q = {q:.4g}, wavelength {2 * math.pi / q:.4g}"
        if q
        else "q = 0, uniform"
    )
    gain = f"{math.exp(rate * end):.3g}" if rate * end < 200 else f"e^{rate * end:.3g}"
    return [
        f"Unstable: waves grow for {_ranges('q', growth.bands)}",
        f"Fastest wave: {place}",
        f"  growth rate {rate:.4g}, a factor of {gain} by t = {end:g}",
        f"  oscillates at frequency {frequency:.4g}, period {2 * math.pi / frequency:.4g}"
        if frequency
        else "  does not oscillate",
    ]


def _ranges(symbol: str, ranges: Iterable[tuple[float, ...]]) -> str:
    def words(low: float, high: float) -> str:
        if math.isinf(high):
            return f"{symbol} > {low:.4g}" if low else f"every {symbol}"
        return f"{low:.4g} < " * (low > 0) + f"{symbol} < {high:.4g}"

    return " and ".join(words(*ends) for ends in ranges) or f"no {symbol}"


def _write(result: Stability, report: str, folder: Path) -> None:
    from fracrd.studies.stability.plots import draw_dispersion, draw_map

    folder.mkdir(parents=True, exist_ok=True)
    for name in _FILES:
        (folder / name).unlink(missing_ok=True)
    replace_file(folder / "stability.json", report + "\n")
    if growth := result.growth:
        log_k = growth.curve.log_k[growth.curve.log_k < 200]
        roots = find_roots(growth.relation, log_k)
        rows = np.c_[np.exp(log_k[roots.wave] / 2), roots.s.real, roots.s.imag]
        rows = rows[np.lexsort((-roots.s.real, roots.wave))]
        replace_file(
            folder / "dispersion.csv",
            table_text([["wavenumber", "growth_rate", "frequency"], *rows.tolist()]),
        )
        draw_dispersion(growth, folder / "dispersion.png")
        draw_map(growth, list(result.case.species), folder / "map.png")
