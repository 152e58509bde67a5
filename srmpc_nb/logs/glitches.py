"""Readings that neither a model nor their neighbours explain."""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..kernels.validity import OVERLOAD
from ..model.checks import Floats
from ..problem.filtering import DEFAULT_GATE
from .log import Log

Mask = NDArray[np.bool_]

_NEIGHBOURS = 31  # rows, so that a burst of up to 15 shows
_MEDIAN_DEVIATION = 0.6745  # of a standard normal
_ABRUPT = 0.75  # of its error, by which a glitch must leave the line between the rows around it


class Glitch(NamedTuple):
    """A reading that a fit left out."""

    log: int
    row: int
    reading: int
    t: float
    value: float


def _running_median(values: Floats) -> Floats:
    from scipy.ndimage import median_filter  # which is slow to import

    return np.asarray(median_filter(values, min(_NEIGHBOURS, len(values)), mode="mirror"))


def _of_one_sensor(t: Floats, y: Floats, expected: Floats) -> Mask:
    """A model's own error may be as sharp, as in a step that it has too early, but not so the readings."""
    errors = np.nan_to_num(y - expected)
    errors -= _running_median(errors)
    steps, sizes = np.abs(np.diff(y)), np.abs(errors)
    std = np.maximum(_running_median(sizes), np.median(sizes)) / _MEDIAN_DEVIATION
    # A sensor that mostly repeats itself is no better than its usual step, if it has taken several.
    moves = steps[steps > 0]
    least = np.quantile(moves, 0.1) if len(moves) > _NEIGHBOURS else 0.0
    limit = DEFAULT_GATE * np.maximum(std, max(least / 2, 1e-9 * np.median(np.abs(y))))
    signs = np.where(sizes > limit, np.sign(errors), 0)
    found, edges = np.zeros(len(y), bool), np.flatnonzero(np.diff(signs, prepend=np.nan, append=np.nan))
    for first, end in itertools.pairwise(edges):
        if signs[first]:
            # A burst may border on smaller errors of the model's own.
            core = first + np.flatnonzero(sizes[first:end] > sizes[first:end].max() / 4)
            for a, b in dict.fromkeys([(first, end), (core[0], core[-1] + 1)]):
                around = [row for row in (a - 1, b) if 0 <= row < len(y)]
                departures = y[a:b] - np.interp(t[a:b], t[around], y[around])
                found[a:b] |= (departures / errors[a:b] > _ABRUPT).all()
    # A fitted first state takes the first reading for true.
    found[0] |= steps[0] > max(limit[0], DEFAULT_GATE * steps[1:_NEIGHBOURS].max())
    return found


def glitches_in(log: Log, expected: Floats) -> Mask:
    found = overloads_in(log)
    for i, y in enumerate(log.y.T):
        rows = np.flatnonzero(~np.isnan(y) & ~found[:, i])
        if len(rows) > _NEIGHBOURS // 2:
            found[rows, i] = _of_one_sensor(log.t[rows], y[rows], expected[rows, i])
    return found


def overloads_in(log: Log) -> Mask:
    return np.abs(log.y) > OVERLOAD


def without(log: Log, glitches: Mask) -> Log:
    if not glitches.any():
        return log
    y = np.where(glitches, np.nan, log.y)
    return Log(log.t, log.u, y, log.forecast, log.input_names, log.reading_names, log.known)


def listed_glitches(logs: list[Log], glitches: list[Mask]) -> tuple[Glitch, ...]:
    return tuple(
        Glitch(number, row, reading, float(log.t[row]), float(log.y[row, reading]))
        for number, (log, mask) in enumerate(zip(logs, glitches, strict=True))
        for row, reading in np.argwhere(mask).tolist()
    )
