"""Closed loops with noise, which bear out what `diagnose` predicts or do not."""

import copy
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..problem.lowering import stages_of
from ..problem.problem import Problem
from ..runtime.controller import Controller
from .closed_loop import simulate
from .crossings import crossings, limit_shares
from .statistics import Interval, interval_of

FEWEST_RUNS, MOST_RUNS = 8, 32
SHORTEST, LONGEST = 300, 1000  # samples in a run. In a longer one, drifting parameters go too far
WORK = 4e8  # of all runs, in stages times the cube of their variables
TOO_OFTEN = 1.5  # times the risk


class Trial(NamedTuple):
    """Ordinary MPC beside the default objective, under the same noise."""

    saving: Interval  # in the runs' second halves, as a share of ordinary MPC's cost
    crossed: dict[str, float]  # the hard limits that ordinary MPC crosses too often, each with its share
    still_crossed: dict[str, float]  # and those that the other does
    diverged: tuple[int, int]  # runs of each
    samples: int  # in a run


def _closed_loops(controller: Controller, runs: int, samples: int) -> tuple[list[float], dict[str, float]]:
    """The cost of each run's second half, and the limits that were crossed too often."""
    costs, counts, total = [], [], 0
    for seed in range(runs):
        run = simulate(copy.copy(controller), samples, seed=seed, from_prior=True)
        costs.append(np.inf if run.diverged else float(run.cost[samples // 2 :].mean()))
        counts.append(crossings(run))
        total += len(run.x)
    summed = {name: np.sum([each[name] for each in counts], axis=0) for name in counts[0]}
    names = {str(constraint.name) for constraint in controller.problem.constraints}
    crossed = {}
    shares = limit_shares(controller.problem, summed, total)
    for row, (share, risk) in sorted(shares.items(), key=lambda item: item[1].share):
        if risk is not None and share > TOO_OFTEN * risk:
            limit = row.rpartition("[")[0]
            crossed[limit if row not in names and limit in names else row] = share
    return costs, crossed


def run_trial(problem: Problem, x0: ArrayLike, cov0: ArrayLike) -> Trial:
    """Its length goes by the problem's size and not by the clock, so that it repeats exactly."""
    stages, size = stages_of(problem), problem.model.nx + problem.model.nu
    total = int(WORK / (stages * size**3))
    samples = max(min(total // FEWEST_RUNS, LONGEST), SHORTEST, 4 * stages)
    runs = max(min(total // samples, MOST_RUNS), FEWEST_RUNS)
    (ordinary, crossed), (other, still_crossed) = (
        _closed_loops(Controller(problem, x0, cov0, objective=objective, qp_solver="riccati"), runs, samples)
        for objective in ("nominal", None)
    )
    costs = np.array([ordinary, other])
    finite = np.isfinite(costs)
    both = costs[:, finite.all(axis=0)]
    unit = abs(both[0].sum()) / max(both.shape[1], 1) or 1.0
    first, second = (~finite).sum(axis=1).tolist()
    return Trial(interval_of((both[0] - both[1]) / unit), crossed, still_crossed, (first, second), samples)
