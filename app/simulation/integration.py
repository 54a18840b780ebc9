"""From a validated case to its time integration."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

from fracrd.case.cautions import axis_notes, equality_notes
from fracrd.case.functions import file_notes
from fracrd.case.schema import Case
from fracrd.errors import InputError
from fracrd.fem.checks.symptoms import NegativeValues
from fracrd.fem.compartments.layout import Compartment, Layout
from fracrd.fem.solvers.options import warn_of_outside_options
from fracrd.fem.space.space import Space
from fracrd.fem.systems.balance import Balance
from fracrd.fem.systems.problem import Problem
from fracrd.fem.terms.events import Events
from fracrd.meshes.domain import Domain
from fracrd.model.geometry import Place
from fracrd.parallel import warn
from fracrd.simulation.budget import check_budget, shape_size
from fracrd.simulation.divided_steps import DividedStepper
from fracrd.simulation.domain import build_domain
from fracrd.simulation.initial import initial_fields
from fracrd.simulation.monitoring import StepMonitor
from fracrd.simulation.paper_steps import paper_stepper
from fracrd.simulation.regularization import Regularization
from fracrd.simulation.variable_steps import FieldStepper
from fracrd.stepping.bdf.timeline import SAME_TIME
from fracrd.stepping.stepper import Stepper


@dataclass(frozen=True)
class State:
    """A row of owned nodal `values` for each species, and the columns that `output.fluxes` adds."""

    time: float
    values: np.ndarray
    balances: dict[str, float]


class Integration:
    def __init__(
        self,
        case: Case,
        space: Space,
        start: np.ndarray | Mapping[str, np.ndarray] | None = None,
        replay: np.ndarray | None = None,
    ) -> None:
        """`start` is a checkpoint's state, or initial data in place of the case's own.

        With a tolerance, `replay` is the `log` of an earlier stepper, whose steps are then repeated.
        """
        self.case = case
        self.space = space
        model = case.equations()
        cells = np.arange(len(space.functions.dofmap.list))
        self.layout = Layout(space, [Compartment(Place("cells"), space, tuple(model.names), cells)])
        start = initial_fields(case, space) if start is None else start
        self.scheme = case.scheme if isinstance(start, np.ndarray) else _stored_scheme(case, start)
        self._regularization = Regularization(case, model, space, start, explicit=self.scheme != "bdf")
        problem = Problem(self._regularization.model, space, case.model.reaction_rule)
        self._balance = Balance(problem, case.output.fluxes) if case.output.fluxes else None
        self._events = Events(model, space, case.time.end)
        warn_of_outside_options(space.comm)
        for note in (
            *file_notes(case.functions),
            *equality_notes(case),
            *axis_notes(case, space.mesh.geometry.dim),
        ):
            warn(space.comm, note)
        self.stepper: Stepper
        self._monitor: StepMonitor | None = None
        with np.errstate(all="ignore"):
            self.stepper = self._build_stepper(problem, start, replay)
        if isinstance(self.stepper, FieldStepper):
            self.stepper.after_step = self._regularization.follow
        initial = start if isinstance(start, np.ndarray) else start.get("initial/fields", start["now/fields"])
        self._negative = NegativeValues(problem, initial)
        self.problem = problem
        self._ended = False
        if not isinstance(start, np.ndarray):
            self._negative.restore(start["negative"])
            if isinstance(self.stepper, FieldStepper):  # the paper's schemes do this before each check
                problem.restore_peaks(start["norm"][0])
        nothing = np.zeros(self._balance.size if self._balance else 0)
        self.balance_columns = list(self._columns(nothing, nothing, 0.0))

    def _build_stepper(
        self, problem: Problem, start: np.ndarray | Mapping[str, np.ndarray], replay: np.ndarray | None
    ) -> Stepper:
        case = self.case
        if self.scheme != "bdf":
            paper, self._monitor = paper_stepper(case, problem, self.scheme, start, self._balance)
            return paper
        if isinstance(start, np.ndarray):
            problem.check_start(start, 1e-12 * case.time.end)
        if not case.time.step:
            return FieldStepper(case, problem, start, self._balance, self._events, replay)
        divided = DividedStepper(case, problem, start, self._balance, self._events)
        self._monitor = divided.monitor
        return divided

    @contextmanager
    def polling(self, poll: Callable[[], None]) -> Iterator[None]:
        """Inside, long steps call `poll` on all ranks, wherever it may raise and leave the state intact."""
        usual = self.problem.poll
        self.problem.poll = poll
        try:
            yield
        finally:
            self.problem.poll = usual

    def at(self, t: float) -> State:
        """The state at a time within the last step."""
        values, balance_rates, totals = self.stepper.at(t)
        self._negative.look(values, t)
        if t >= self.case.time.end * (1 - SAME_TIME) and not self._ended:  # a Simulation may go further
            self._ended = True
            if self._monitor:
                self._monitor.finish(values, t)
        return State(t, values, self._columns(balance_rates, totals, t))

    def _columns(self, balance_rates: np.ndarray, totals: np.ndarray, t: float) -> dict[str, float]:
        return self._balance.columns(balance_rates, totals, self._events.doses(t)) if self._balance else {}

    def state(self) -> dict[str, np.ndarray]:
        """What a checkpoint keeps, to be given as `start`."""
        state = self.stepper.state() | (self._monitor.state() if self._monitor else {})
        return state | {
            "scheme": np.array(self.scheme, "S"),
            "negative": self._negative.state(),
            **self._regularization.state(),
        }

    def report(self) -> dict[str, Any]:
        error = {"time_error": self._monitor.time_error()} if self._monitor else {}
        return {"dofs": self.space.dofs, **self.stepper.report(), **error}


def _stored_scheme(case: Case, state: Mapping[str, np.ndarray]) -> str:
    """A resumed run keeps its scheme, since each keeps the past in its own way."""
    scheme = str(state["scheme"].astype(str))
    if case.events and scheme != "bdf":
        raise InputError(
            f"events: the {scheme} scheme has none, so this run cannot gain its first (one with "
            'time.tolerance or time.scheme = "bdf" can); start a new run, with initial = { run = "DIR" } if '
            "it should begin from this one's last state"
        )
    return scheme


def build_space(case: Case, comm: MPI.Comm) -> Space:
    """The case's first mesh and its finite elements, which any number of integrations can share."""
    return Space(build_domain_within_budget(case, comm), case.mesh.degree)


def build_domain_within_budget(case: Case, comm: MPI.Comm) -> Domain:
    if case.mesh.shape:
        check_budget(case, *shape_size(case.mesh), comm)
    domain = build_domain(case.mesh, comm)
    if case.mesh.file:
        topology = domain.mesh.topology
        nodes = topology.index_map(0).size_global * case.mesh.degree**topology.dim
        check_budget(case, nodes, topology.dim, comm)
    return domain
