"""The one place where the state of an older checkpoint is brought up to date.

Each function takes a state of one version and returns the entries that the next version adds or changes. So a
`restore` method reads only today's entries, and never asks whether one is there.
"""

import math
from collections import ChainMap
from collections.abc import Mapping
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.polynomial import Polynomial, legendre

FORMAT = 3

State = Mapping[str, np.ndarray]
Description = Mapping[str, Any]  # has the case's tables, as they were written, under "case"


def migrated(state: State, version: int, description: Description, comm: MPI.Comm) -> State:
    """Collective. Entries that no version changes are still read on demand."""
    if "case" not in description:  # the values of a Python function as initial data, and nothing else
        return state
    for migration in (_from_version_1, _from_version_2)[version - 1 :]:
        state = ChainMap(migration(state, description, comm), state)  # type: ignore[arg-type]
    return state


def migrated_case(document: dict[str, Any], scheme: str | None) -> dict[str, Any]:
    """A run's stored case, given the scheme that ran. Up to version 2, "newton" also stood for `bdf`."""
    time = document.get("time")
    if scheme == "bdf" and isinstance(time, dict) and str(time.get("scheme")).strip().lower() == "newton":
        return document | {"time": time | {"scheme": "bdf"}}
    return document


def _from_version_1(state: State, description: Description, comm: MPI.Comm) -> dict[str, np.ndarray]:
    """It had only the paper's two schemes, and no boundary fluxes to add up."""
    case = description["case"]
    caputo = case.get("model", {}).get("form") == "caputo"
    scheme = case["time"].get("scheme") or ("newton" if caputo else "stabilized")
    return {
        "implicit": np.array(scheme == "newton"),
        "totals": np.zeros((4, 0)),
    }


def _from_version_2(state: State, description: Description, comm: MPI.Comm) -> dict[str, np.ndarray]:
    """It did not name its scheme, and left out some entries."""
    scheme = "bdf"
    if "before/fields" in state:
        scheme = "newton" if state["implicit"] else "stabilized"
    entries = {"scheme": np.array(scheme, "S")}
    if scheme == "bdf" and "bleached" not in state:
        entries["bleached"] = np.empty((0, 3))
    if scheme == "bdf":  # no estimates yet of the errors so far
        entries["norm"] = np.pad(state["norm"], ((0, 3), (0, 0)))
    for part in (f"part/{row}" for row in range(len(description["species"]))):
        if f"{part}/exposure/fields" in state:
            entries[f"{part}/integral/fields"] = _unweighted_integral(state, part)
        if f"{part}/derivative-1/fields" in state:  # not known, so the totals go on without them
            entries[f"{part}/higher-integrals/fields"] = np.array(np.nan)
    if "negative" not in state:
        entries["negative"] = _signs(state["now/fields"], comm)
    peaks, signs = entries["negative"] if "negative" in entries else state["negative"]
    entries["regularization"] = np.array([signs, peaks, _signs(abs(state["now/fields"]), comm)[0]])
    entries |= {  # the error in space is estimated from the checkpoint on
        "mesh_error/cells": np.zeros((3, 1)),
        "mesh_error/history": np.empty((0, 2)),
        "mesh_error/peaks": entries["regularization"][2],
        "mesh_error/due": np.array(0),
    }
    if "step" in description["case"]["time"]:
        entries |= _equal_steps_from_version_2(state, scheme, comm)
    return entries


def _equal_steps_from_version_2(state: State, scheme: str, comm: MPI.Comm) -> dict[str, np.ndarray]:
    """It had another estimate of the error in time. Today's begins at the checkpoint, as after a start."""
    now = state["now/fields"]
    count = len(now)
    steps = int(state["step"])
    species = np.zeros((12, count))
    species[5] = _signs(abs(now), comm)[0]  # the peaks
    entries = {
        "monitor/counts": np.array([steps, steps, 0, steps + 1, 0]),
        "monitor/tested": np.zeros(count),
        "monitor/fields": now,
        "time_error/species": species,
        "time_error/clock": np.array([state.get("time", 0), 0, 0, 0], float),
        "time_error/rates": np.zeros((count + 2, count)),
    }
    if scheme == "bdf":
        return entries | {"controller": np.r_[state["controller"], 0, 0, np.inf]}
    return entries | {"differences/fields": np.zeros((2 * count, now.shape[1])), "lag/left": np.array(2)}


def _unweighted_integral(state: State, part: str) -> np.ndarray:
    """With a varying removal, the differences were those of ∫ e^{φ(s) − φ(now)} g ds. They are of ∫ g ds."""
    order = int(state["clock"][3])
    rows = np.array(state[f"{part}/integral/fields"])
    if not order:
        return rows
    # Newton's basis for the backward differences 1 … order, in steps from now.
    basis = [Polynomial.fromroots(-np.arange(m)) / math.factorial(m) for m in range(1, order + 1)]
    places, weights = legendre.leggauss(order + 1)
    gains = np.empty_like(rows[:order])  # over each of the last steps, the earliest first
    for step in range(order):
        s = step - order + (1 + places) / 2
        exposure = np.column_stack([b(s) for b in basis]) @ state[f"{part}/exposure/fields"][1 : order + 1]
        slopes = np.column_stack([b.deriv()(s) for b in basis]) @ rows[1 : order + 1]
        gains[step] = weights / 2 @ (np.exp(-exposure) * slopes)
    rows[1 : order + 1] = [np.diff(gains, m, axis=0)[-1] for m in range(order)]
    return rows


def _signs(values: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    """Each species' largest value, and whether it is nowhere negative."""
    extremes = np.array([values.max(axis=1, initial=0), -values.min(axis=1, initial=0)])
    comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
    return np.array([extremes[0], extremes[1] <= 0])
