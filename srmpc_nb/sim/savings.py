"""What the dual objective saves over ordinary MPC, by the whole expected cost of each one's plan."""

import copy
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..kernels.codes import FAULT
from ..layout.record import Record
from ..model.checks import Floats
from ..problem.problem import Problem
from ..runtime.controller import Controller
from ..runtime.report import expected_cost

_HORIZONS, _LEAST_SAMPLES, _MOST_SAMPLES = 20, 300, 5000  # before the start counts as forgotten
_FIRST_ITERATIONS = 50
_PLAN = ("x", "u", "u_held", "estimate", "cov", "prior_cov", "wait", "x_ref", "u_ref", "output_ref")


class Saving(NamedTuple):
    """As shares of `ordinary_cost`, the whole cost that ordinary MPC should expect over one horizon."""

    caution: float  # from keeping away from limits and noise
    probing: float  # from what the plan does to the filter
    total: float
    ordinary_cost: float


class Savings(NamedTuple):
    first: Saving
    lasting: Saving
    rest: Floats  # the state at which it ends


def quiet_step(controller: Controller, readings: bool = True) -> None:
    """With readings that are just what the filter expects, or are all missing."""
    ws = controller._ws
    controller.prepare()
    controller.feedback(np.where(readings & (ws.wait == 0) & (ws.measure_every > 0), ws.y_expected, np.nan))


def _judged(dual: Record, planner: Record) -> float:
    """The whole expected cost of a plan."""
    ws = dual.spare()
    ws.set(
        **{name: getattr(planner, name) for name in (*_PLAN, "forecast")},
        cov_corrected=planner.cov,
        awaiting=0,
    )
    ws.set(always_sweeps=1, curiosity=1, limit_multiplier=0, multiplier=0, row_weight=0, saturation=0)
    ws.run("settle_weights")
    return math.nan if ws.status or planner.status & FAULT else expected_cost(ws)


def _saving(costs: list[float]) -> Saving:
    ordinary, cautious, dual = costs
    size = abs(ordinary) or 1.0
    return Saving((ordinary - cautious) / size, (cautious - dual) / size, (ordinary - dual) / size, ordinary)


def predict_savings(problem: Problem, x0: ArrayLike, cov0: ArrayLike) -> Savings:
    """From the start, and once loops with no noise have settled. Three controllers part the two gains."""
    ordinary, dual = (
        Controller(problem, x0, cov0, objective=objective, qp_solver="riccati")
        for objective in ("nominal", "dual")
    )
    cautious = copy.copy(dual)
    cautious._ws.set(curiosity=0, iterations=_FIRST_ITERATIONS)
    cautious.set_plan(ordinary.plan_u)
    controllers, savings = (ordinary, cautious, dual), []
    for samples in (1, int(np.clip(_HORIZONS * problem._span, _LEAST_SAMPLES, _MOST_SAMPLES))):
        for controller in controllers:
            for _ in range(samples):
                quiet_step(controller)
            controller._ws.set(iterations=1)
        savings.append(_saving([_judged(dual._ws, each._ws) for each in controllers]))
    return Savings(savings[0], savings[1], ordinary.x_hat)
