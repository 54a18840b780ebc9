"""Sequences of ever finer cases, and the runs on their levels. States stay in memory."""

import math
import signal
from dataclasses import dataclass

import numpy as np

from fracrd.case.schema import Case
from fracrd.case.source import Source
from fracrd.errors import RunStopped
from fracrd.expressions.formula import Formula
from fracrd.expressions.parser import NOISE
from fracrd.fem.space import Space
from fracrd.meshes.transfer import interpolate_across
from fracrd.output.recorder import locate_probes
from fracrd.runs.pacing import Pacer
from fracrd.runs.progress import progress
from fracrd.simulation.domain import build_domain
from fracrd.simulation.initial import initial_fields
from fracrd.simulation.integration import Integration
from fracrd.studies.convergence.richardson import Expectation

_TIMES = 10  # at which runs are compared, up to the end
_NOISE = 1e-10  # what rounding and the linear solvers leave over a run


@dataclass(frozen=True)
class Refinement:
    """`cases[0]` is the case as given, and `key` is what changes from each to the next."""

    key: str
    values: list[float | list[int]]
    cases: list[Case]
    expected: Expectation


def in_time(source: Source, levels: int) -> Refinement:
    case = source.validated()
    steps = [case.time.step / 2**level for level in range(levels)]
    cases = [source.overridden({"time.step": step}).validated() for step in steps]
    # Each step has its own modes, whose errors differ.
    species = case.equations().species
    orders = [one.power_law[0] if one.power_law else None for one in species]
    fitted = case.memory.method != "direct" and any(
        order != 1 and (one.caputo or not one.transport.immobile)
        for one, order in zip(species, orders, strict=True)
    )
    noise = max(_NOISE, case.memory.tolerance * fitted)
    alpha = min(order or 1 for order in orders)
    usual = (0.6 * alpha, alpha, 2.3) if case.time.start == "paper" else (0.9, 1.5, 2.3)
    return Refinement("time.step", list(steps), cases, Expectation(*usual, noise))


def in_space(source: Source, levels: int) -> Refinement:
    """A shape's cells are halved. A file does not give its curves, so its degree is raised instead."""
    case = source.validated()
    p = case.mesh.degree
    if case.mesh.file:
        degrees = range(p, p + levels)
        cases = [
            case.model_copy(update={"mesh": case.mesh.model_copy(update={"degree": d})}) for d in degrees
        ]
        return Refinement("mesh.degree", list(degrees), cases, Expectation(1.5, 1.5, np.inf, _NOISE))
    cells = [[count * 2**level for count in case.mesh.cells] for level in range(levels)]
    cases = [source.overridden({"mesh.cells": counts}).validated() for counts in cells]
    # Vertices and averages can reach order 2p.
    return Refinement("mesh.cells", list(cells), cases, Expectation(p + 0.5, p + 1, 2 * p + 0.5, _NOISE))


def noisy_species(case: Case) -> np.ndarray:
    initials = [species.initial for species in case.species.values()]
    return np.array(
        [isinstance(u, Formula) and any(name.startswith(NOISE) for name in u.names) for u in initials]
    )


@dataclass(frozen=True)
class SampledRun:
    space: Space
    initial: np.ndarray  # (species, owned nodes)
    states: np.ndarray  # (times, species, owned nodes)
    probes: np.ndarray  # (species, probes), at the end

    def on(self, space: Space, values: np.ndarray) -> np.ndarray:
        """Some of this solution's fields, at the nodes of another space."""
        if space is self.space:
            return values
        own = self.space
        rows = values.reshape(math.prod(values.shape[:-1]), own.owned)
        moved = interpolate_across(
            own.domain, own.functions, own.with_ghosts(rows), space.domain, space.functions
        )
        return moved.reshape(*values.shape[:-1], space.owned)


def compared_steps(case: Case) -> np.ndarray:
    return np.unique(np.ceil(np.arange(1, _TIMES + 1) * case.time.steps / _TIMES).astype(int))


def finer_stepper(case: Case, given: Case, coarsest: SampledRun) -> Integration:
    """New noise on a finer mesh would be another problem, so the coarsest mesh's is carried over."""
    space = coarsest.space
    if case.mesh != given.mesh:
        space = Space(
            space.domain if case.mesh.file else build_domain(case.mesh, space.comm), case.mesh.degree
        )
    fields, noisy = initial_fields(case, space), noisy_species(case)
    if noisy.any():
        fields[noisy] = coarsest.on(space, coarsest.initial[noisy])
    return Integration(case, space, fields)


def solve(integration: Integration, given: Case, signals: list[int], shown: bool) -> SampledRun:
    case, space, stepper = integration.case, integration.space, integration.stepper
    pacer = Pacer(integration, signals)
    initial, states, probes = stepper.values.copy(), [], locate_probes(case, space)
    with np.errstate(all="ignore"), progress(case.time, 0, shown) as show:
        for due in compared_steps(given) * (case.time.steps // given.time.steps):
            while stepper.steps < due:
                pacer.advance(case.time.at(int(due)))
                if pacer.stop:
                    name = signal.Signals(pacer.stop).name
                    raise RunStopped(f"stopped by {name}, with no estimate", pacer.stop)
                if stepper.steps < case.time.steps:
                    show(stepper.steps)
            states.append(stepper.values.copy())
    return SampledRun(space, initial, np.array(states), probes.sample(space.with_ghosts(states[-1])))
