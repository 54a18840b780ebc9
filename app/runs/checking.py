"""A case set up as for a run, which takes no step and writes nothing."""

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

from fracrd.case.description import describe_case
from fracrd.case.schema import Case
from fracrd.case.source import CaseLike, open_case
from fracrd.errors import InputError, RunError
from fracrd.fem.compartments.zones import geometry_of
from fracrd.output.schedule import Schedule, unreached_events
from fracrd.output.tables import Tables
from fracrd.parallel import warn
from fracrd.simulation.budget import check_budget, shape_size
from fracrd.simulation.integration import Integration, build_space

_QUICK_NODES = 50_000  # a mesh of this size is set up within seconds


def check_case(case: CaseLike, overrides: Mapping[str, Any] | None = None) -> str:
    """The equations and the conserved totals, or the InputError that a run would raise at its start."""
    comm = MPI.COMM_SELF
    settings = open_case(case, overrides).validated()
    schedule = Schedule(settings)
    tried = _on_a_quick_mesh(settings)
    space = build_space(tried, comm)
    try:
        integration = Integration(tried, space)
        Tables(integration).observe(integration.at(0.0))
    except RunError as error:
        raise InputError(str(error)) from None
    for message in schedule.warnings + unreached_events(settings):
        warn(comm, message)
    text = describe_case(settings, geometry_of(space.domain))
    if tried is not settings:
        text += f"\n\nTo be quick, the expressions were tried with mesh.cells = {list(tried.mesh.cells)}."
    return text


def _on_a_quick_mesh(case: Case) -> Case:
    """A large shape gets fewer cells, if the machine could hold its own."""
    if not case.mesh.shape:
        return case
    nodes, dimension = shape_size(case.mesh)
    if nodes <= _QUICK_NODES:
        return case
    check_budget(case, nodes, dimension, MPI.COMM_SELF)
    share = (_QUICK_NODES / nodes) ** (1 / dimension)
    cells = tuple(max(round(count * share), min(count, 3)) for count in case.mesh.cells)
    return case.model_copy(update={"mesh": case.mesh.model_copy(update={"cells": cells})})
