"""Cells of every kind, from their polynomials to their pixels."""

import numpy as np
import pytest
from matplotlib import colormaps

from fracrd.pictures.appearance import Appearance
from fracrd.pictures.cells import Cells
from fracrd.pictures.colours import ColourScale
from fracrd.pictures.scene import Scene
from fracrd.pictures.view import Layer


def photograph(results, low, high):
    scene = Scene(cells := Cells.of(results), [cells])
    scale = ColourScale.of("u", np.array([low]), np.array([high]), Appearance(colormaps["viridis"]))
    with scene.camera(160) as shoot:
        return scene, shoot([Layer(0, results.state()["u"], scale)])


@pytest.mark.parametrize("degree", [1, 3])
@pytest.mark.parametrize("kind", ["interval", "rectangle", "box", "quadrilateral", "hexahedron"])
def test_cut_cells_hold_the_polynomial_and_fill_the_domain(simulate, lattice, kind, degree):
    axes = {"quadrilateral": 2, "hexahedron": 3}.get(kind)
    mesh = lattice(*[[0, 0.3, 1]] * axes) if axes else {"shape": kind, "cells": 2}
    results = simulate(mesh | {"degree": degree}, u=f"(x - 2*y + 3*z)^{degree}")
    cells = Cells.of(results)
    for part, measure in [(cells, 1)] + ([(cells.skin(), 6)] if cells.dimension == 3 else []):
        small = part.cut(4)
        exact = (small.points @ [1, -2, 3]) ** degree
        assert small.sample(results.state()["u"]) == pytest.approx(exact, abs=1e-10)
        edges = small.points[small.corners[:, 1:]] - small.points[small.corners[:, :1]]
        volumes = np.linalg.det(edges @ edges.mT) ** 0.5 / [1, 2, 6][part.dimension - 1]
        assert volumes.sum() == pytest.approx(measure)


def test_one_thin_cubic_quadrilateral_far_from_the_origin_is_smooth(simulate, lattice, shares):
    results = simulate(lattice([1e4, 1e4 + 100], [0, 1], degree=3), u="1e6 + 1e-3*(x/100 - 100)^3*y")
    scene, pixels = photograph(results, 1e6, 1e6 + 1e-3)
    assert scene.view.bounds == pytest.approx((1e4, 1e4 + 100, 0, 1))
    assert pixels.shape[:2] == (20, 160)
    y, x = ((np.arange(n) + 0.5) / n for n in pixels.shape[:2])
    assert shares(pixels)[::-1] == pytest.approx(np.outer(y, x**3), abs=0.02)


def test_a_solid_shows_its_inside(simulate):
    results = simulate({"shape": "box", "cells": 3}, u="64*x*(1 - x)*y*(1 - y)*z*(1 - z)")
    pixels = photograph(results, 0, 1)[1].astype(int)
    yellow = (pixels[..., 0] > 130) & (pixels[..., 1] > 130) & (pixels[..., 2] < 70)
    assert yellow[70:90, 70:90].mean() > 0.8
    assert 0.01 < yellow.mean() < 0.1


def test_a_group_in_a_solid_is_outlined_on_the_cuts(simulate, lattice):
    ticks = [0, 0.3, 0.7, 1]
    mesh = lattice(
        ticks, ticks, ticks, degree=1, group=lambda *at: "core" if np.allclose(at, 0.5) else "shell"
    )
    white = (photograph(simulate(mesh, u=0), 0, 1)[1] > 250).all(axis=2)[45:115, 45:115]
    assert 0.01 < white.mean() < 0.08
    assert not white[28:42, 28:42].any()  # the middle of the core


def test_a_sphere_is_round_with_north_up(simulate):
    pixels = photograph(simulate({"shape": "sphere", "cells": 6}, u="z"), -1, 1)[1].astype(int)
    assert (pixels.sum(axis=2) < 750).mean() == pytest.approx(np.pi / 4 / 1.04**2, rel=0.03)
    assert pixels[20, 80, 1] > 150 > 80 > pixels[150, 80, 1]


@pytest.mark.parametrize("rise", [0, 0.2])
def test_a_curve_is_drawn_in_its_colours(simulate, shares, rise):
    angle = np.linspace(0, 5, 40)
    points = np.c_[np.cos(angle), np.sin(angle), rise * angle]
    mesh = {"points": points, "cells": [(k, k + 1) for k in range(39)], "kind": "line"}
    found = shares(photograph(simulate(mesh, u="x"), -1, 1)[1])
    assert 0.01 < np.isfinite(found).mean() < 0.15
    assert np.nanmean(found[:, :25]) < 0.3 < 0.6 < np.nanmean(found[:, -25:])
