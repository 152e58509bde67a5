"""Cut a log into pieces for the integrator: none much longer than a sample, and each with one input."""

import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..kernels.validity import OVERLOAD
from ..model.checks import Floats
from ..problem.problem import Problem
from .log import Log

LONGEST_PIECE = 1.1  # samples
JITTER, DRIFT = 0.35, 0.03  # of a map's sample time, in one interval and on the whole
MOST_PIECES = 50_000_000
_SAME_TIME = 1e-6  # samples


class Pieces(NamedTuple):
    """An entry for each row, and for each arrival of a delayed input. It stands for pieces that are alike."""

    counts: NDArray[np.int64]
    stretch: Floats  # each piece's length, in samples
    reads: NDArray[np.bool_]  # whether the first starts with a row of the log
    u: Floats  # the input that acts in them
    y: Floats
    forecast: Floats
    known: NDArray[np.bool_]  # whether `u` and `forecast` are more than stand-ins

    def part(self, first: int, end: int) -> "Pieces":
        return Pieces._make(array[first:end] for array in self)

    def known_parts(self) -> list[tuple[slice, "Pieces"]]:
        """Those that start with a row and hold no stand-in, each with its rows of the log."""
        rows, parts = np.flatnonzero(self.reads), []
        for edges in np.flatnonzero(np.diff(self.known, prepend=False, append=False)).reshape(-1, 2):
            first, end = np.searchsorted(rows, edges)
            if first < end:
                parts.append((slice(first, end), self.part(rows[first], edges[1])))
        return parts


def for_logs(problem: Problem, logs: list[Log]) -> Problem:
    """The problem whose forecasts are the logs' measured disturbances."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, got {problem!r}")
    model = problem.model
    for log in logs:
        if not isinstance(log, Log):
            raise TypeError(f"a log must be a Log, as from read_log, got {log!r}")
        for what, found, size in (("inputs", log.u, model.nu), ("readings", log.y, problem._ny)):
            if found.shape[1] != size:
                raise ValueError(f"the log has {found.shape[1]} {what}, and the problem has {size}")
        if log.forecast.keys() != logs[0].forecast.keys():
            raise ValueError(
                f"the logs differ in their forecasts: {list(logs[0].forecast)} and {list(log.forecast)}"
            )
    for name in problem.forecast.keys() - logs[0].forecast.keys():
        if any(map(model._equations.reads, model._signature.indices([name]))):
            raise ValueError(
                f"the model follows a forecast of {name!r}, which the log lacks: give read_log "
                f"forecast={{{name!r}: column}}"
            )
    for name in (logs[0].forecast.keys() & problem.estimate.keys()) - problem.forecast.keys():
        raise ValueError(f"{name!r} is measured in the log, so it cannot be learnt: leave it out of estimate")
    unused = problem.forecast.keys() - logs[0].forecast.keys()
    return problem.replace(
        forecast={name: rows[0] for name, rows in logs[0].forecast.items()},
        estimate={name: each for name, each in problem.estimate.items() if name not in unused},
    )


def held(values: Floats, good: NDArray[np.bool_]) -> Floats:
    """With the last good value for each other one, and the first for those before it."""
    last = np.maximum.accumulate(np.where(good, np.arange(len(values))[:, None], good.argmax(axis=0)))
    return np.take_along_axis(values, last, axis=0)


def _without_overloads(rows: Floats) -> Floats:
    good = np.abs(rows) <= OVERLOAD
    return rows if np.all(good) else held(rows, good)


def _samples_of_a_map(t: Floats, dt: float | None) -> Floats:
    """A map with no `dt` takes the log's usual interval for its sample."""
    intervals = np.diff(t)
    if not len(intervals):
        return np.zeros(1)
    period = dt or float(np.median(intervals))
    single = np.abs(intervals / period - 1) < 0.5
    usual = intervals[single].mean() if single.any() else period
    steps = np.round(intervals / usual)
    wrong = (np.abs(intervals / usual - steps) > JITTER) | (steps < 1)
    if wrong.any() or abs(usual / period - 1) > DRIFT * bool(dt):
        row = int(wrong.argmax())
        if wrong.any() or dt:
            raise ValueError(
                f"a discrete model needs a log at its own rate, every {period:.6g}, but t[{row + 1}] = "
                f"{t[row + 1]:.12g} follows t[{row}] by {intervals[row]:.6g}. Resample the log, or use "
                "Model.from_ode"
            )
    return np.r_[0, steps.cumsum()]


def pieces_of(problem: Problem, log: Log) -> Pieces:
    """Before the first row, its input has been acting for ever."""
    model = problem.model
    if model.dt is None or model.integrator == "map":
        rows = _samples_of_a_map(log.t, model.dt)
    else:
        rows = (log.t - log.t[0]) / model.dt
    if rows[-1] > MOST_PIECES:
        raise ValueError(
            f"the log spans {rows[-1]:.3g} samples of the model, past the limit of {MOST_PIECES:,}. Are its "
            "times in the unit of dt?"
        )
    if len(rows) > 1 and np.median(np.diff(rows)) > 50:
        warnings.warn(
            f"the log's rows are {np.median(np.diff(rows)):.0f} samples of the model apart. If dt is in "
            "another unit of time, convert the log, as in "
            "Log(log.t / 3600, log.u, log.y, log.forecast, known=log.known)",
            stacklevel=3,
        )
    arrivals = np.concatenate([[], *(rows + delay for delay in set(problem._delays) - {0})])
    arrivals = arrivals[arrivals < rows[-1]]
    apart = rows[np.searchsorted(rows, arrivals - _SAME_TIME)] > arrivals + _SAME_TIME
    events = np.union1d(rows, arrivals[apart])
    lengths = np.r_[np.diff(events), 0]
    counts = np.maximum(np.ceil(lengths - (LONGEST_PIECE - 1)), 1).astype(int)
    reads = np.zeros(len(events), bool)
    reads[np.searchsorted(events, rows)] = True
    row = reads.cumsum() - 1
    u, inputs, known = np.empty((len(row), model.nu)), _without_overloads(log.u), log.known[row]
    for i, delay in enumerate(problem._delays):
        sent = (np.searchsorted(rows + delay, events + _SAME_TIME, "right") - 1).clip(0) if delay else row
        u[:, i] = inputs[sent, i]
        known &= log.known[sent]
    forecast = [np.zeros((len(log), 0))]
    for name in problem.forecast:
        forecast.append(log.forecast[name].reshape(len(log), -1))
        if forecast[-1].shape[1] != np.size(model.params[name]):
            raise ValueError(
                f"the log's forecast of {name!r} must have {np.size(model.params[name])} columns"
            )
    measured = _without_overloads(np.hstack(forecast))
    return Pieces(counts, lengths / counts, reads, u, log.y[row], measured[row], known)
