"""What equal steps must look out for in a case: their own error, and features that are too short for them."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from fracrd.case.schema import Case
from fracrd.errors import RunError
from fracrd.expressions.algebra import derivative
from fracrd.expressions.tree import Node
from fracrd.fem.points import centre
from fracrd.fem.problem import Problem
from fracrd.fem.symptoms import blow_up, rounding_floors, time_orders
from fracrd.stepping.features import Features
from fracrd.stepping.monitor import Monitored, StepMonitor


def step_monitor(case: Case, problem: Problem, jumps: Sequence[float] | np.ndarray) -> StepMonitor:
    """`jumps` are the times at which the data jump."""
    step, model, comm = case.time.step, problem.model, problem.space.comm
    assert step
    orders = time_orders(problem)
    species = [
        Monitored(one.name, order, one.scale or 0.0, table.stabilization is not None)
        for one, order, table in zip(model.species, orders.tolist(), case.species.values(), strict=True)
    ]

    def growth(row: int, values: np.ndarray, t: float, rise: float) -> None:
        found = blow_up(problem, row, values, t, rise, step ** orders[row])
        if found and t + found[1] * step <= case.time.end + step / 2:
            # κ holds a growing solution back, so the stabilized scheme is already late.
            when = t if case.scheme == "stabilized" else t + found[1] * step
            raise RunError(
                f"{problem.names[row]} at ({found[0]}) blows up near t = {when:.4g}, "
                "faster than time.step can follow; time.tolerance in its place finds the exact time"
            )

    driven = not all(derivative(formula.tree, "t").equals(0) for formula in model.formulas)
    return StepMonitor(
        species,
        comm,
        step,
        case.time.steps,
        jumps,
        driven=driven,
        floors=partial(rounding_floors, problem),
        check_growth=growth,
    )


def features_of(case: Case, problem: Problem, trees: Sequence[Node]) -> Features:
    """Up to a step beyond the horizon, since a boundary value looks that far ahead."""
    assert case.time.step
    return Features(trees, case.time.step, (case.horizon_steps + 1) * case.time.step, centre(problem.space))
