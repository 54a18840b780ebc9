"""Layers with membranes, partitions and unequal orders, against their Laplace transforms."""

from layers import Layer, case_of, means

import fracrd
from families.problem import Problem


def layers(rng):
    """In a slab, a cylinder or a sphere, in either form. Each layer's mean is compared."""
    count = rng.integers(2, 5)
    ends = rng.uniform(1, 4, count).cumsum()
    drawn = [
        Layer(
            round(end / ends[-1], 3),
            diffusivity=10 ** rng.uniform(-2, 0.5),
            alpha=1 if rng.random() < 0.3 else rng.uniform(0.3, 1),
            partition=1 if rng.random() < 0.3 else 10 ** rng.uniform(-1, 1),
            initial=rng.uniform(0, 1) * (k == 0 or rng.random() < 0.5),
            permeability=10 ** rng.uniform(-2, 2) if rng.random() < 0.5 else None,
        )
        for k, end in enumerate(ends)
    ]
    options = {
        "power": rng.integers(3),
        "form": ["riemann-liouville", "caputo"][rng.integers(2)],
        "value": rng.uniform(0, 1) if rng.random() < 0.4 else None,
    }
    case = case_of(drawn, **options)
    case["mesh"]["cells"] = 60
    exact = means(drawn, 1.0, **options)

    def solve():
        summary = fracrd.solve(case).summary
        return [summary[f"m{k}"][-1] for k in range(count)]

    return Problem(case, solve, exact, 1e-3 * max(*exact, *(layer.initial for layer in drawn)))


KINDS = {"membranes and partitions": layers}
