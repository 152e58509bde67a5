"""The controller's own filter over a log."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..model import checks
from ..model.checks import Floats
from ..problem.problem import Problem
from ..problem.start import check_hand_derived, check_noise, initial_belief
from ..runtime.loading import ABSURD_READING
from . import following, plots
from .log import Log
from .pieces import for_logs, pieces_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Replay:
    """Arrays have a row for each of the log's."""

    x_hat: Floats  # after the row's readings
    cov: Floats  # of the states and then the learnt parameters
    params: dict[str, Floats]  # the learnt ones
    innovation: Floats  # the readings less their prediction, and NaN where one is missing
    innovation_std: Floats  # as the filter expected it
    log_likelihood: float  # of the readings that passed the gate
    status: NDArray[np.int64]  # the bits of Status
    _log: Log = field(repr=False)

    def plot(self) -> "Figure":
        """The readings in their 95% bands, and whether the innovations are white. Needs the plot extra."""
        return plots.plot_replay(self._log, self.innovation, self.innovation_std)


def replay(
    problem: Problem,
    log: Log,
    x0: ArrayLike,
    cov0: ArrayLike,
    *,
    filter: str | None = None,
    outlier_gate: float | None = None,
) -> Replay:
    """`x0` and `cov0` describe the state at the first row, and the options are the controller's.

    An ODE is integrated over the log's true intervals, with `W` in proportion. Every reading in the log
    counts, whatever `measure_every` is.
    """
    problem = for_logs(problem, [log])
    estimate, cov = initial_belief(problem, x0, cov0)
    nx, gate = problem.model.nx, ABSURD_READING if outlier_gate is None else outlier_gate
    gate = checks.real_number("outlier_gate", gate, positive=True, infinite=True)
    check_noise(problem, estimate[:nx], log.u[0], problem._reference_at(0)[2])
    pieces, ws = pieces_of(problem, log), following.new_record(problem, "replay", filter, gate)
    check_hand_derived(problem, ws.layout, estimate[:nx])
    following.start(ws, pieces, estimate, cov)
    names = ("past_estimate", "past_cov", "past_innovation", "past_spread", "past_status")
    fields = [getattr(ws, name) for name in names]
    found = [np.empty((len(log), *each.shape[1:]), each.dtype) for each in fields]
    done, deviance = 0, 0.0
    with np.errstate(all="ignore"):
        for rows in following.follow([ws], pieces):
            residuals = ws.past_residual[rows]
            for whole, part in zip(found, fields, strict=True):
                whole[done : done + len(residuals)] = part[rows]
            done += len(residuals)
            deviance += np.vdot(residuals, residuals) - np.log(ws.past_precision[rows]).sum()
            deviance += math.log(math.tau) * ws.past_used[rows].sum()
    estimates, covs, innovation, spread, status = found
    learnt = problem.model._signature.split(problem.estimate, estimates[:, nx:])
    return Replay(estimates[:, :nx], covs, learnt, innovation, spread, -float(deviance) / 2, status, log)
