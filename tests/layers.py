"""One species in layers of a slab, a cylinder or a sphere, solved in the Laplace domain."""

from dataclasses import dataclass

import numpy as np
from laplace import inverse
from scipy.special import ive, kve

SYMMETRIES = [None, "cylindrical", "spherical"]


@dataclass(frozen=True)
class Layer:
    """`permeability` is that of a membrane at the layer's outer `end`."""

    end: float
    diffusivity: float = 1.0
    alpha: float = 1.0
    partition: float = 1.0
    initial: float = 0.0
    permeability: float | None = None


def case_of(layers, power=0, form="riemann-liouville", value=None, end=1.0):
    """The outer side is closed, or has this `value`. The outputs m0, m1, … are the layers' means."""
    names = [f"l{k}" for k in range(len(layers))]

    def piecewise(key):
        values = [getattr(layer, key) for layer in layers]
        return (
            " + ".join(f"{value}*inside({name})" for value, name in zip(values, names, strict=True))
            if len(set(values)) > 1
            else values[0]
        )

    species = {key: piecewise(key) for key in ("diffusivity", "alpha", "partition", "initial")}
    species["interface"] = {
        f"l{k}-l{k + 1}": {"permeability": layer.permeability}
        for k, layer in enumerate(layers[:-1])
        if layer.permeability is not None
    }
    if value is not None:
        species["boundary"] = {"right": {"value": value}}
    mesh = {"shape": "interval", "layers": {name: one.end for name, one in zip(names, layers, strict=True)}}
    return {
        "model": {"form": form},
        "mesh": mesh | ({"symmetry": SYMMETRIES[power]} if power else {}),
        "species": {"u": species},
        "time": {"end": end},
        "output": {
            "means": {f"m{k}": {"of": "u", "over": f"inside({name})"} for k, name in enumerate(names)}
        },
    }


def means(layers, t, power=0, form="riemann-liouville", value=None):
    """Each layer's mean at the time t. `power` is that of x in the area."""
    transform = np.vectorize(lambda s: _means(layers, s, power, form == "caputo", value), signature="()->(n)")
    return inverse(lambda s: transform(s).T, t)


def _means(layers, s, power, caputo, value):
    """In each layer û = u(0)/s + A f + B h, with f regular at x = 0. What moves is ĝ = m û."""
    count = len(layers)
    starts = [0.0, *(layer.end for layer in layers[:-1])]
    factors = [1.0 if caputo else s ** (1 - layer.alpha) for layer in layers]

    def at(k, x):
        """û and its slope, as rows for the amplitudes and then for 1."""
        layer = layers[k]
        q = np.sqrt(s**layer.alpha / layer.diffusivity)
        order = (power - 1) / 2
        rising = np.exp(q.real * (x - layer.end)) / x**order
        falling = np.exp(-q * (x - starts[k])) / x**order
        rows = np.zeros((2, 2 * count + 1), complex)
        rows[0, 2 * k : 2 * k + 2] = rising * ive(order, q * x), falling * kve(order, q * x)
        rows[1, 2 * k : 2 * k + 2] = q * rising * ive(order + 1, q * x), -q * falling * kve(order + 1, q * x)
        rows[0, -1] = layer.initial / s
        return rows

    def potential_and_flux(k, x):
        u, slope = factors[k] * at(k, x)
        return u / layers[k].partition, -layers[k].diffusivity * slope

    unit = np.eye(2 * count + 1)
    equations = [unit[1]]
    for k, layer in enumerate(layers[:-1]):
        (inner, flux), (outer, onward) = (potential_and_flux(side, layer.end) for side in (k, k + 1))
        resistance = 0 if layer.permeability is None else 1 / layer.permeability
        equations += [flux - onward, inner - outer - resistance * flux]
    u, slope = at(count - 1, layers[-1].end)
    equations.append(slope if value is None else u - value / s * unit[-1])
    equations = np.array(equations)
    amplitudes = np.append(np.linalg.solve(equations[:, :-1], -equations[:, -1]), 1)

    found = []
    for k, layer in enumerate(layers):
        gain = layer.end**power * at(k, layer.end)[1] - (starts[k] ** power * at(k, starts[k])[1] if k else 0)
        volume = (layer.end ** (power + 1) - starts[k] ** (power + 1)) / (power + 1)
        found.append(layer.initial / s + layer.diffusivity * gain @ amplitudes / (s**layer.alpha * volume))
    return np.array(found)
