"""Writes this folder's two files of SYNTHETIC data. Nothing here was measured.

The recovery is exact, and owes nothing to fracrd: in a closed square, each cosine wave of the image decays
like the Mittag-Leffler function E_α(−D q² t^α). Noise is then added.
"""

from pathlib import Path

import numpy as np
from PIL import Image, PngImagePlugin
from scipy.fft import dctn

ALPHA, D, NOISE = 0.7, 2.0, 0.01
SIDE, PIXELS, RADIUS = 20.0, 128, 3.0  # in µm; the curve is the mean over a disk in the middle


def decay(rates: np.ndarray, t: float, alpha: float) -> np.ndarray:
    """E_α(−rate t^α), by inverting s^(α−1) / (s^α + rate) along a parabola."""
    u = 1 + 1j * np.arange(-16, 17) * 3 / 16
    s = np.pi * 16 / (12 * t) * u**2
    weights = np.exp(s * t) * s**alpha / u * 3 / (16 * np.pi)
    return (weights / (s**alpha + rates[..., None])).sum(axis=-1).real


def main() -> None:
    here, centres = Path(__file__).parent, (np.arange(PIXELS) + 0.5) * SIDE / PIXELS
    x, y = np.meshgrid(centres - SIDE / 2, centres - SIDE / 2, indexing="ij")
    brightness = np.exp(-1.6 * np.exp(-(((x - 0.4) / 3.4) ** 2) - ((y + 0.3 * x) / 2.6) ** 2))
    note = PngImagePlugin.PngInfo()
    note.add_text("Comment", "Synthetic data, made by make_data.py")
    Image.fromarray((65535 * brightness.T[::-1]).round().astype(np.uint16)).save(
        here / "bleach-synthetic.png", pnginfo=note
    )

    fine = np.add.outer(centres - SIDE / 2, np.linspace(-15, 15, 16) / 32 * SIDE / PIXELS).ravel()
    disk = (np.hypot.outer(fine, fine) < RADIUS).reshape(PIXELS, 16, PIXELS, 16).mean(axis=(1, 3))
    shares = dctn(brightness, norm="ortho") * dctn(disk / disk.sum(), norm="ortho")
    squares = (np.pi * np.arange(PIXELS) / SIDE) ** 2
    times = np.geomspace(0.05, 100, 50).round(3)
    exact = [np.sum(shares * decay(D * np.add.outer(squares, squares), t, ALPHA)) for t in times]
    noisy = exact + NOISE * np.random.default_rng(1).standard_normal(len(times))
    header = (
        f"# SYNTHETIC data from make_data.py: alpha = {ALPHA}, D = {D}, noise {NOISE}\ntime (s),brightness"
    )
    np.savetxt(
        here / "recovery-synthetic.csv", np.c_[times, noisy], ["%g", "%.4f"], ",", header=header, comments=""
    )


if __name__ == "__main__":
    main()
