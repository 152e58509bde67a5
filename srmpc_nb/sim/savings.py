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
    crossed: dict[str, float]  # the hard limits that ordinary MPC keeps less safely than their risk, and how
    rest: Floats  # the state at which it ends


def quiet_step(controller: Controller, readings: bool = True) -> None:
    """With readings that are just what the filter expects, or are all missing."""
    ws = controller._ws
    controller.prepare()
    controller.feedback(np.where(readings & (ws.wait == 0), ws.y_expected, np.nan))


def _judged(dual: Record, planner: Record) -> tuple[float, Floats]:
    """The whole expected cost of a plan, and the highest chance that each guarded row is crossed in it."""
    ws = dual.spare()
    ws.set(**{name: getattr(planner, name) for name in (*_PLAN, "forecast")}, cov_corrected=planner.cov)
    ws.set(always_sweeps=1, curiosity=1, limit_multiplier=0, multiplier=0, row_weight=0, saturation=0)
    ws.run("settle_weights")
    cost = math.nan if ws.status else expected_cost(ws)
    stages, guarded = slice(ws.delay, ws.delay + 2), slice(ws.layout.constants["n_fed"], len(ws.lower))
    ws.run("load_rows")  # with no back-offs
    with np.errstate(all="ignore"):
        z = np.maximum(ws.over, ws.under)[stages, guarded] / ws.row_spread[stages, guarded]
    nearest = np.where(np.isfinite(z), z, -np.inf).max(axis=0)
    chances = np.array([math.erfc(-each / math.sqrt(2)) / 2 for each in nearest])
    return math.nan if planner.status & FAULT else cost, chances


def _saving(costs: list[float]) -> Saving:
    ordinary, cautious, dual = costs
    size = abs(ordinary) or 1.0
    return Saving((ordinary - cautious) / size, (cautious - dual) / size, (ordinary - dual) / size, ordinary)


def _crossed(problem: Problem, chances: Floats) -> dict[str, float]:
    rows = []
    if problem.x_min is not None:
        risks = problem.x_risk if problem.x_penalty is None else np.ones(problem.model.nx)
        rows += [
            (f"bounds of {name}", risk) for name, risk in zip(problem.model.state_names, risks, strict=True)
        ]
    for constraint in problem.constraints:
        rows += [
            (str(constraint.name), risk if constraint._is_hard else 1) for risk in constraint._rows("risk")
        ]
    found = sorted(zip(chances.tolist(), rows, strict=True))
    return {name: chance for chance, (name, risk) in found if chance > 1.5 * risk}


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
    for samples in (1, int(np.clip(_HORIZONS * problem.horizon, _LEAST_SAMPLES, _MOST_SAMPLES))):
        for controller in controllers:
            for _ in range(samples):
                quiet_step(controller)
            controller._ws.set(iterations=1)
        costs, chances = zip(*(_judged(dual._ws, each._ws) for each in controllers), strict=True)
        savings.append(_saving(list(costs)))
    return Savings(savings[0], savings[1], _crossed(problem, chances[0]), ordinary.x_hat)
