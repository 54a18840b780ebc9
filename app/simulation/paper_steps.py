"""The paper's schemes, set up for a case."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fracrd.case.schema import Case
from fracrd.fem.balance import Balance
from fracrd.fem.diffusion import Diffusion
from fracrd.fem.problem import Problem
from fracrd.solver.stepper import Stepper as PaperStepper
from fracrd.stepping.stepper import Stepper


def paper_stepper(
    case: Case, problem: Problem, start: np.ndarray | Mapping[str, np.ndarray], balance: Balance | None
) -> Stepper:
    old: Any = problem
    old.case, old.diffusion = (
        case,
        [Diffusion(problem.space, one.diffusivity) for one in case.species.values()],
    )
    return PaperStepper(problem, start)
