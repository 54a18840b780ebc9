"""Listed decay in the Caputo form, against Laplace inversion on the same linear elements."""

import numpy as np
import pytest
from laplace import inverse

import fracrd

CELLS = 6
DIFFUSIVITY = 0.05
NODES = np.linspace(0, 1, CELLS + 1)
RATES = {"A": 0.7, "B": 0.2, "C": 0.0}
TIMES = np.array([0.3, 4.0])


def assembled(block, cells=range(CELLS)):
    matrix = np.zeros((CELLS + 1, CELLS + 1))
    for cell in cells:
        matrix[cell : cell + 2, cell : cell + 2] += block
    return matrix


MASSES = [assembled(np.array([[2, 1], [1, 2]]) / (6 * CELLS), half) for half in np.split(np.arange(CELLS), 2)]
STIFFNESS = assembled(np.array([[1, -1], [-1, 1]]) * CELLS * DIFFUSIVITY)


def chain(kernel, initial, inflow, s):
    """The transforms of A, B and C, and of what they store. `kernel(s)` has K̂ in each half of the line."""

    def storage(p):
        return sum(mass * value for mass, value in zip(MASSES, kernel(p), strict=True))

    found = []
    source = np.eye(CELLS + 1)[0] * inflow / s
    for rate in RATES.values():
        p = s + rate
        u = np.linalg.solve(p * storage(p) + STIFFNESS, storage(p) @ initial + source)
        stored = storage(p) @ u + ((storage(1e-9) - storage(p)) @ initial / p if initial.any() else 0)
        found.append([*u, stored.sum()])
        source = rate * stored
        initial = 0 * initial
    return found


def exact(kernel, initial, inflow, t):
    return inverse(lambda s: np.moveaxis([chain(kernel, initial, inflow, one) for one in s], 0, -1), t)


def line(memory, initial, inflow, **tables):
    species = {name: {"initial": 0, "memory": memory, "diffusivity": DIFFUSIVITY} for name in RATES}
    species["A"] |= {"initial": initial, "boundary": {"left": {"flux": inflow}}}
    return {
        "mesh": {"shape": "interval", "cells": CELLS, "degree": 1},
        "model": {"form": "caputo"},
        "species": species,
        "reactions": [{"equation": "A -> B", "forward": 0.7}, {"equation": "B -> C", "rate": "0.2*B"}],
        "time": {"end": 4, "tolerance": 1e-6},
        "output": {"times": TIMES, "probes": NODES[:, None], "fluxes": ["left"]},
    } | tables


def at_nodes(results, row):
    return np.array([[results.probes[f"{name}@{k}"][row] for k in range(CELLS + 1)] for name in RATES])


PLAIN = {"alpha": 1}
MEMORIES = {
    "retardation": ([{"alpha": 1, "weight": 3}], lambda s: [3, 3], 1),
    "two zones": ([PLAIN, {"rate": 2, "weight": 4}], lambda s: [1 + 8 / (s + 2)] * 2, 1),
    "a cutoff": ([{"alpha": 0.5, "cutoff": 1}], lambda s: [1 / (np.sqrt(s + 1) + 1)] * 2, 1),
    "a power law": ([PLAIN, {"alpha": 0.4, "weight": 0.5}], lambda s: [1 + 0.5 * s**-0.6] * 2, 0),
    "layers": (
        [{"alpha": "where(x < 0.5, 0.5, 0.8)"}, {"rate": 1, "weight": "2*(x > 0.5)"}],
        lambda s: [s**-0.5, s**-0.2 + 2 / (s + 1)],
        0,
    ),
}


@pytest.mark.parametrize("kind", MEMORIES)
def test_a_chain_decays_in_all_zones(kind):
    memory, kernel, filled = MEMORIES[kind]
    results = fracrd.solve(line(memory, f"{filled}*(1 + x)" if filled else 0, 0.3))
    initial = filled * (1 + NODES)
    for row, t in enumerate(TIMES, 1):
        expected = exact(kernel, initial, 0.3, t)
        assert at_nodes(results, row) == pytest.approx(expected[:, :-1], abs=3e-5)
        gained = expected[:, -1] - [1.5 * kernel(1e-9)[0] * filled, 0, 0]
        assert [results.summary[f"{name}_stored"][row] for name in RATES] == pytest.approx(gained, abs=1e-4)
    total = sum(results.summary[f"{name}_stored"] for name in RATES)
    assert total == pytest.approx(results.summary["A_total@left"], abs=1e-9)


def test_a_dose_fills_the_traps_and_a_resumed_chain_goes_on(tmp_path):
    memory, kernel, _ = MEMORIES["two zones"]
    case = line(memory, 0, 0, events=[{"time": 1, "add": {"A": "1 + x"}}])
    fracrd.run(case, tmp_path / "run", overrides={"time.end": 2, "output.pictures": False}, quiet=True)
    results = fracrd.resume(tmp_path / "run", overrides={"time.end": 4}, quiet=True)
    assert at_nodes(results, -1) == pytest.approx(exact(kernel, 1 + NODES, 0, 3)[:, :-1], abs=3e-5)
    later = line(memory, {"run": str(tmp_path / "run")}, 0) | {"time": {"end": 1e-3}}
    assert at_nodes(fracrd.solve(later), 0)[0] == pytest.approx(at_nodes(results, -1)[0])


def test_a_power_law_that_starts_full_may_decay_to_nothing():
    case = line([{"alpha": 0.6}], "1 + x", 0, reactions=[{"equation": "A ->", "forward": 0.7}])
    results = fracrd.solve(case | {"time": {"end": 4, "step": 0.01}})
    expected = exact(lambda s: [s**-0.4] * 2, 1 + NODES, 0, 4)
    assert at_nodes(results, -1)[0] == pytest.approx(expected[0, :-1], abs=1e-5)


def test_a_pool_decays_by_the_volume_of_the_first_pool():
    """B stores 3 at first. The rate is per volume of A, so that decays at 0.5/4, and A gains 4 times it."""
    case = {
        "model": {"form": "caputo"},
        "species": {
            "A": {"initial": 0, "volume": 1},
            "B": {"initial": 1, "volume": 4, "memory": [{"alpha": 1}, {"rate": 1, "weight": 2}]},
        },
        "reactions": [{"equation": "A <-> B", "forward": 0, "backward": 0.5}],
        "time": {"end": 4, "tolerance": 1e-6},
    }
    assert fracrd.solve(case).summary["A_mean"][-1] == pytest.approx(12 * (1 - np.exp(-0.5)), rel=1e-4)
