"""Ordinary problems with narrow features, on the mesh that fracrd chooses. Each answer is a formula.

A problem gives the whole error, in space and time and relative to the range, at the nodes and between them.
"""

import numpy as np
from laplace import inverse
from scipy.special import erf, ive

import fracrd
from families.problem import Problem


def greatest_error(results, exact):
    cells = results.points[results.cells.cells[:: len(results.cells.cells) // 300 + 1]]
    between = 0.7 * cells[:, 0] + 0.3 * cells.mean(axis=1)
    found = np.hstack([results.fields["u"], results.at(between)["u"]])
    points = np.vstack([results.points, between]).T
    right = [exact(*points, t) for t in results.times[1:]]
    return max(abs(one - other).max() / np.ptp(other) for one, other in zip(found[1:], right, strict=True))


def _problem(mesh, u, times, exact, **tables):
    case = {
        "mesh": mesh,
        "species": {"u": {"initial": 0} | u},
        "time": {"end": times[-1]},
        "output": {"times": list(times)},
    } | tables
    tolerance = mesh.get("tolerance", 1e-3 if mesh["shape"] == "interval" else 1e-2)
    return Problem((case, exact), lambda: greatest_error(fracrd.solve(case), exact), 0, 3 * tolerance)


def _decades(rng, low, high):
    return float(f"{10 ** rng.uniform(low, high):.3g}")


def _uptake(rng, mesh, dimension, depths):
    """From a side with the value 1 into a slab, a cylinder or a sphere, with memory."""
    size = mesh["size"]
    alpha = rng.choice([1, round(rng.uniform(0.3, 1), 2)])
    diffusivity = _decades(rng, -3, 3)
    end = ((_decades(rng, *depths) * size) ** 2 / diffusivity) ** (1 / alpha)
    order = dimension / 2 - 1

    def exact(x, y, z, t):
        r = np.maximum(np.sqrt(x**2 + y**2 + z**2), 1e-9 * size)[:, None]

        def transform(s):
            k = np.sqrt(s**alpha / diffusivity)
            scaled = ive(order, k * r) / ive(order, k * size) * np.exp(k.real * (r - size))
            return scaled * (r / size) ** -order / s

        return inverse(transform, t)

    side = "right" if mesh["shape"] == "interval" else "all"
    u = {"alpha": alpha, "diffusivity": diffusivity, "boundary": {side: {"value": 1}}}
    return _problem(mesh, u, [end / 10, end], exact)


def layer_on_a_line(rng):
    dimension = rng.integers(1, 4)
    symmetry = {1: {}, 2: {"symmetry": "cylindrical"}, 3: {"symmetry": "spherical"}}[dimension]
    return _uptake(rng, {"shape": "interval", "size": _decades(rng, -4, 3)} | symmetry, dimension, (-3, -0.5))


def layer_in_a_disk(rng):
    return _uptake(rng, {"shape": "disk", "size": _decades(rng, -4, 3)}, 2, (-1.3, -0.5))


def slug_in_a_ring(rng):
    """It drifts across the periodic side, at equal steps in a third of the problems."""
    centre = rng.uniform(0.1, 0.9)
    half = _decades(rng, -3.5, -1.2)
    diffusivity = _decades(rng, -3.5, -2)
    speed = round(rng.uniform(-0.5, 0.5), 2)

    def exact(x, y, z, t):
        offsets = x[:, None] - centre - speed * t + np.arange(-2, 3)
        width = 2 * np.sqrt(diffusivity * t)
        return (erf((offsets + half) / width) - erf((offsets - half) / width)).sum(axis=1) / 2

    u = {"initial": f"abs(x - {centre}) < {half}", "diffusivity": diffusivity, "velocity": speed}
    steps = {"step": 1e-3} if rng.random() < 1 / 3 else {}
    return _problem({"shape": "interval", "periodic": ["x"]}, u, [0.5, 1], exact, time={"end": 1} | steps)


def front(rng):
    """The travelling waves of Ablowitz and Zeppetella, and of Huxley."""
    size = _decades(rng, 1.9, 2.2)
    start = 25
    threshold = round(rng.uniform(0.1, 0.4), 2)
    reaction, power, width, speed = [
        ("u*(1 - u)", 2, 6**0.5, 5 / 6**0.5),
        (f"u*(1 - u)*(u - {threshold})", 1, 2**0.5, 2**0.5 * (0.5 - threshold)),
    ][rng.integers(2)]
    end = rng.uniform(0.2, 0.8) * (size - 2 * start) / speed
    u = {"initial": f"(1 + exp((x - {start})/{width}))^-{power}", "reaction": reaction}

    def exact(x, y, z, t):
        return (1 + np.exp((x - start - speed * t) / width)) ** -float(power)

    return _problem({"shape": "interval", "size": size}, u, [end / 2, end], exact)


def membrane(rng):
    """The steady state across a thin layer of low diffusivity, which is linear in ∫ dx/d."""
    start = rng.uniform(0.1, 0.9)
    width = _decades(rng, -5, -1.5)
    inside = width * _decades(rng, -1, 1)

    def exact(x, y, z, t):
        resistance = x + np.clip(x - start, 0, width) * (1 / inside - 1)
        return resistance / (1 + width * (1 / inside - 1))

    sides = {"left": {"value": 0}, "right": {"value": 1}}
    u = {"diffusivity": f"where(({start} < x)*(x < {start + width}), {inside}, 1)", "boundary": sides}
    return _problem({"shape": "interval"}, u, [50], exact)


def _spot(rng, mesh, dimension, variances):
    """A Gaussian, far from the sides of a unit square or cube."""
    centre = rng.uniform(0.4, 0.6, dimension).round(3)
    first = _decades(rng, *variances)
    end = min(first * _decades(rng, -1, 1), 0.004)
    square = " + ".join(f"({axis} - {at})^2" for axis, at in zip("xyz", centre, strict=False))

    def exact(x, y, z, t):
        distances = ((np.array([x, y, z])[:dimension].T - centre) ** 2).sum(axis=1)
        return np.exp(-distances / (first + 4 * t)) * (first / (first + 4 * t)) ** (dimension / 2)

    return _problem(mesh, {"initial": f"exp(-({square})/{first})"}, [end / 10, end], exact)


def spot_in_a_plane(rng):
    periodic = [[], ["x"], ["x", "y"]][rng.integers(3)]
    return _spot(rng, {"shape": "rectangle", "periodic": periodic}, 2, (-6, -2.5))


def spot_in_a_box(rng):
    return _spot(rng, {"shape": "box"}, 3, (-4, -2.3))


def cap_on_a_sphere(rng):
    """A bleached cap about any axis, as a series of Legendre polynomials."""
    axis = rng.normal(size=3)
    axis /= np.linalg.norm(axis)
    angle = _decades(rng, -1.2, 0)
    end = angle**2 * _decades(rng, -1, 0)
    degrees = np.arange(300)
    edge = np.polynomial.legendre.legvander(np.cos(angle), 300)[0]
    amplitudes = (np.r_[1, edge[:-2]] - edge[1:]) / 2

    def exact(x, y, z, t):
        heights = axis @ [x, y, z] / np.sqrt(x**2 + y**2 + z**2)
        return 1 - np.polynomial.legendre.legval(heights, amplitudes * np.exp(-degrees * (degrees + 1) * t))

    initial = f"{axis[0]}*x + {axis[1]}*y + {axis[2]}*z < {np.cos(angle)}"
    return _problem({"shape": "sphere"}, {"initial": initial}, [end], exact)


KINDS = {
    "mesh: a layer on a line": layer_on_a_line,
    "mesh: a slug in a ring": slug_in_a_ring,
    "mesh: a front": front,
    "mesh: a membrane": membrane,
    "mesh: a spot in a plane": spot_in_a_plane,
}
# Each of these takes some seconds, so only `benchmarks/mesh.py` draws them.
SLOW_KINDS = {
    "mesh: a layer in a disk": layer_in_a_disk,
    "mesh: a spot in a box": spot_in_a_box,
    "mesh: a cap on a sphere": cap_on_a_sphere,
}
