"""The controller's own filter over a log."""

import itertools
import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..layout.record import Record
from ..model.checks import Floats
from ..problem.filtering import DEFAULT_MEMORY, checked_filtering, require_filter
from ..problem.objective import chosen_objective
from ..problem.problem import Problem
from ..problem.start import check_hand_derived, check_noise, initial_belief
from ..runtime.adapted import Adapted, from_values
from . import following, plots
from .log import Log
from .pieces import Pieces, for_logs, pieces_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Replay:
    """The result of `replay`. Each array has a row for each row of the log."""

    x_hat: Floats  #: The state estimate after the row's readings.
    cov: Floats  #: The covariance of the states and then the learnt parameters.
    params: dict[str, Floats]  #: The estimates of the learnt parameters.
    innovation: Floats  #: The readings minus their prediction. NaN if one is missing or an input unknown.
    innovation_std: Floats  #: The standard deviation that the filter expected of them.
    log_likelihood: float  #: Of the whole log. A rejected reading lowers it.
    status: NDArray[np.int64]  #: The bits of `Status`.
    adapted: Adapted  #: The noise model in use.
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
    adapt: bool | None = None,
    adapt_memory: float = DEFAULT_MEMORY,
    window: int = 0,
) -> Replay:
    """Run the controller's filter over a log, to check a model and its noise, and return a `Replay`.

    `x0` and `cov0` describe the state at the first row, and the options are those of `Controller`.

    An ODE is integrated over the log's true intervals, with `W` in proportion. Every reading in the log
    counts, whatever `measure_every` is.
    """
    problem = for_logs(problem, [log])
    (estimate, cov), nx = initial_belief(problem, x0, cov0), problem.model.nx
    require_filter(filter, "replay")
    filtering = checked_filtering(
        problem, chosen_objective(problem, None), filter, outlier_gate, adapt, adapt_memory, window
    )
    check_noise(problem, estimate[:nx], log.u[0], problem._reference_at(0)[2])
    pieces, ws = pieces_of(problem, log), following.new_record(problem, "replay", filtering)
    check_hand_derived(problem, ws.layout, estimate[:nx])
    following.start(ws, pieces, estimate, cov)
    found, deviance = _filtered(ws, pieces, filtering.outlier_gate, None)
    if not pieces.known.all():
        ws = following.new_record(problem, "replay", filtering)
        following.start(ws, pieces, estimate, cov)
        found, deviance = _filtered(ws, pieces, filtering.outlier_gate, np.ptp(found[0][:, :nx], axis=0))
    estimates, covs, innovation, spread, status, adapted = found
    learnt = problem._estimated_params(estimates[:, nx:], pieces.forecast[pieces.reads])
    likelihood = -float(deviance) / 2
    return Replay(
        estimates[:, :nx], covs, learnt, innovation, spread, likelihood, status, from_values(adapted, nx), log
    )


def _filtered(ws: Record, pieces: Pieces, gate: float, ranges: Floats | None) -> tuple[list[Any], float]:
    """After an unknown input the states may be anywhere in their `ranges`, so that row tests no model."""
    fields = [
        getattr(ws, f"row_{name}") for name in ("estimate", "cov", "innovation", "std", "status", "adapted")
    ]
    reading = np.flatnonzero(pieces.reads)
    found = [np.empty((len(reading), *each.shape[1:]), each.dtype) for each in fields]
    lost = np.flatnonzero(np.diff(np.r_[0, (~pieces.known).cumsum()][reading])) + 1
    cuts = [0, *(() if ranges is None else reading[lost]), len(pieces.reads)]
    done, deviance = 0, 0.0
    with np.errstate(all="ignore"):
        for first, end in itertools.pairwise(cuts):
            blind = int(first > 0)
            if blind and ranges is not None:
                following.widen(ws, ranges)
            for rows in following.follow([ws], pieces.part(first, end)):
                ws.row_innovation[:blind], ws.row_residual[:blind] = np.nan, 0
                ws.row_precision[:blind], ws.row_used[:blind], blind = 1, 0, 0
                residuals, used = ws.row_residual[rows], ws.row_used[rows] > 0
                for whole, part in zip(found, fields, strict=True):
                    whole[done : done + len(residuals)] = part[rows]
                done += len(residuals)
                deviance += np.vdot(residuals, residuals) - np.log(ws.row_precision[rows]).sum()
                deviance += math.log(math.tau) * used.sum()
                left_out = ~used & np.isfinite(ws.row_innovation[rows])
                deviance += _deviance_of_outliers(
                    ws.row_innovation[rows][left_out], ws.row_std[rows][left_out], gate
                )
    return found, deviance


def _deviance_of_outliers(innovations: Floats, stds: Floats, gate: float) -> float:
    """Each counts as if its noise had put it on the gate, so that a glitch costs every model the same."""
    stds = np.maximum(stds, np.abs(innovations) / gate)
    return float(np.sum((innovations / stds) ** 2 + 2 * np.log(stds) + math.log(math.tau)))
