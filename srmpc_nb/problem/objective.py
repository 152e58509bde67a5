"""What a controller minimises besides the tracking cost."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..kernels import codes
from ..model import checks
from ..model.checks import Floats
from .problem import Problem

_NAMED = {"nominal": codes.NOMINAL, "self-reflective": codes.SELF_REFLECTIVE, "dual": codes.DUAL}
_CRITERIA = {"A": codes.A_CRITERION, "D": codes.D_CRITERION, "E": codes.E_CRITERION}


@dataclass(frozen=True, eq=False)
class ExperimentDesign:
    """An objective that adds a criterion of each stage's predicted covariance Σ to the cost.

    `criterion` "A" is tr(weight · Σ), "D" is weight · log det(I + Σ), and "E" is weight times the largest
    eigenvalue. For A, `weight` may also be a diagonal, a matrix, or N + 1 matrices. Σ covers the states and
    then the learnt parameters.
    """

    criterion: str
    weight: Any

    def __post_init__(self) -> None:
        if self.criterion not in _CRITERIA:
            raise ValueError(f'criterion must be "A", "D" or "E", got {self.criterion!r}')
        weight = checks.floats("weight", self.weight)
        weight.flags.writeable = False
        one_number = self.criterion != "A" or weight.ndim == 0
        object.__setattr__(self, "weight", checks.real_number("weight", weight) if one_number else weight)


Objective = str | ExperimentDesign


def chosen_objective(problem: Problem, objective: Objective | None) -> Objective:
    """The paper's objective is the default only for the paper's class of problem."""
    if objective is not None:
        return objective
    limited = problem.x_min is not None or bool(problem.constraints)
    limited = limited or bool(problem.discrete) or problem._has_long_stages
    beyond_paper = limited or problem._has_traced_costs or callable(problem.W) or callable(problem.V)
    return "dual" if beyond_paper else "self-reflective"


def objective_code(objective: Objective) -> int:
    if isinstance(objective, ExperimentDesign):
        return _CRITERIA[objective.criterion]
    if not isinstance(objective, str) or objective not in _NAMED:
        names = '"dual", "self-reflective", "nominal" or an ExperimentDesign'
        raise ValueError(f"objective must be {names}, got {objective!r}")
    return _NAMED[objective]


def stage_weights(design: ExperimentDesign, stages: int, size: int) -> Floats:
    """The criterion A's matrix for each stage."""
    if np.ndim(design.weight) < 3:
        return np.tile(checks.semidefinite("weight", design.weight, size), (stages, 1, 1))
    if len(design.weight) != stages:
        raise ValueError(f"weight must hold {stages} matrices, one for each stage, got {len(design.weight)}")
    return np.array([checks.semidefinite(f"weight[{k}]", w, size) for k, w in enumerate(design.weight)])
