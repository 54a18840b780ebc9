"""Where a run of the case will differ from the analysis of an unbounded continuum."""

import math
from collections.abc import Iterator

import numpy as np

from fracrd.studies.stability.analysis import Growth, Stability

_TOLERATED = 0.02  # relative error of q² on the mesh


def cautions(result: Stability) -> Iterator[str]:
    case, growth = result.case, result.growth
    if len(result.states) and (sides := result.geometry.disturbing_sides(result.states[0])):
        yield (
            f"{', '.join(sides[:4])}: the uniform state does not meet this condition, "
            "so the analysis holds only far from the boundary"
        )
    if not growth:
        return
    if case.caputo and growth.relation.tempering.any():
        yield (
            "the tempered caputo form stays tied to its initial data: the steady state solves "
            "f(u) = σ^α (u − u(0)), and a disturbance that does not grow never dies out entirely"
        )
    if not growth.bands or not growth.fastest:
        return
    if growth.curve.growing[0]:
        yield "the uniform state is unstable even without diffusion (q = 0), so this is no Turing instability"
    if math.isinf(growth.bands[-1][1]):
        yield "the unstable band has no upper end, so the finest ripples of a pattern depend on the mesh"
    if math.isinf(growth.fastest.wavenumber):
        yield "the shorter a wave, the faster it grows: no mesh can resolve the fastest wave"
    elif growth.fastest.wavenumber > 0:
        yield from _mesh(result, growth.fastest.wavenumber)
        yield from _domain(growth, growth.fastest.wavenumber)


def _mesh(result: Stability, q: float) -> Iterator[str]:
    """Elements of degree p overestimate q² by the share (p!/(2p)!)² (qh)^{2p} / (2p + 1)."""
    mesh, size = result.case.mesh, result.geometry.cell_size
    p = mesh.degree
    allowed = (_TOLERATED * (2 * p + 1) * math.perm(2 * p, p) ** 2) ** (0.5 / p) / q
    if size > allowed:
        cure = f"cells shorter than {allowed:.3g}"
        if mesh.shape:
            cells = np.ceil(np.divide(mesh.size, max(np.divide(mesh.size, mesh.cells))) * size / allowed)
            counts = [f"{count:.0f}" for count in cells]
            cure = f"mesh.cells = {counts[0] if len(set(counts)) == 1 else '[' + ', '.join(counts) + ']'}"
        yield (
            f"the mesh is too coarse to resolve the fastest wave, with {2 * math.pi * p / (q * size):.2g} "
            f"nodes a wavelength; use at least {cure}{', or a higher mesh.degree' * (p < 4)}"
        )


def _domain(growth: Growth, q: float) -> Iterator[str]:
    fitting = growth.fitting.wavenumbers
    if not len(fitting):
        return
    barren = bool(fitting[-1] >= growth.bands[-1][1]) and not growth.fitting.growing.any()
    if barren or fitting[0] > 1.05 * q:
        yield (
            f"the domain is too small for the fastest wave: the longest that fits has q = {fitting[0]:.3g}, "
            f"and the fastest has q = {q:.3g}{'. No wave that fits grows' * barren}"
        )
