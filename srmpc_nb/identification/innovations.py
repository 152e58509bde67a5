"""What a predictor's errors show: whether it is the plant, and whether a controller was running."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ..model.checks import Floats
from .data import Data
from .predictor import Predictor, predict

_SPANS = np.array([1, 2, 3, 4, 5, 6, 8, 12, 16, 32, 64, 128, 256])  # sums over these reach far back cheaply
_FAIR_SHARE = 0.15  # of an input's variance
_NOTHING = 0.002  # of what is new in an input


class Feedback(NamedTuple):
    share: float  # of an input's variance: the most that the innovations account for
    dictated: list[int]  # the inputs that the readings left no move of their own

    @property
    def present(self) -> bool:
        return self.share > _FAIR_SHARE


def _spans(rows: int) -> np.ndarray:
    return _SPANS[rows + 20 > 20 * _SPANS]


def _history(signals: Floats, rows: np.ndarray) -> Floats:
    """For each of these rows, the sums of the signals over the spans before it."""
    sums = np.cumsum(np.pad(signals, ((1, 0), (0, 0))), axis=0)
    return np.hstack([sums[rows] - sums[(rows - span).clip(0)] for span in _spans(len(rows))])


def regression(X: Floats, targets: Floats) -> Floats:
    """The weights, by the normal equations, which are quick for a long log."""
    return np.asarray(np.linalg.lstsq(X.T @ X, X.T @ targets, rcond=1e-13)[0], float)


def _unexplained(X: Floats, targets: Floats) -> Floats:
    """The variance that a regression leaves of each target."""
    return np.asarray(np.var(targets - X @ regression(X, targets), axis=0) + 1e-12)


def _beyond_chance(before: Floats, after: Floats, rows: int, regressors: int) -> np.ndarray:
    """Whether so many regressors lowered these variances by five standard deviations of χ² too much."""
    return np.asarray(rows * np.log(before / after) > regressors + 5 * math.sqrt(2 * regressors))


def is_the_plant(predictor: Predictor, data: Data) -> bool:
    """Whether neither its errors nor their sizes can be told from past inputs, or products of signals."""
    run, rows = predict(predictor, data), np.flatnonzero(data.used)
    if not np.isfinite(run.errors).all():
        return False
    signals = np.c_[run.expected, np.roll(data.regressors(predictor.taps)[:, :-1], 1, axis=0)][rows]
    products = [a * b for a, b in itertools.combinations_with_replacement(signals.T[:8], 2)]
    moves = np.diff(data.v, axis=0, prepend=data.v[:1]) ** 2
    X = np.column_stack(
        [_history(np.c_[data.v, moves], rows), *products, *(signals**3).T, np.ones(len(rows))]
    )
    for errors, read in zip(run.errors[rows].T, ~np.isnan(data.y[rows].T), strict=True):
        targets, count = np.c_[errors, np.abs(errors)][read], int(read.sum())
        left = _unexplained(X[read], targets)
        if _beyond_chance(targets.var(axis=0) + 1e-12, left, count - len(X.T) // 2, len(X.T)).any():
            return False
    return True


def feedback_in(predictor: Predictor, data: Data) -> Feedback:
    errors, rows = predict(predictor, data).errors, np.flatnonzero(data.used)
    if not np.isfinite(errors).all():
        return Feedback(1, [])
    u, y, ones = data.v[rows, : data.nu], np.nan_to_num(data.y), np.ones(len(rows))
    own, past = np.c_[_history(data.v, rows), ones], _history(errors, rows)
    new = _unexplained(own, u)
    follows = _beyond_chance(new, _unexplained(np.c_[own, past], u), len(rows), len(past.T))
    # The present innovation also goes with an input that acts within its sample. But steps often rest, and a
    # controller opposes what it sees.
    moves, present = np.abs(np.diff(u, axis=0)), np.c_[own, errors[rows]]
    at_once = np.median(moves, axis=0) > moves.mean(axis=0) / 2
    at_once &= _beyond_chance(new, _unexplained(present, u), len(rows), predictor.ny)
    reaction = regression(present, u)[-predictor.ny :]
    soon = predictor.C @ sum(np.linalg.matrix_power(predictor.A, k) for k in range(8))
    opposes = np.sum(reaction * (soon @ predictor.input_matrix(data.nu)), axis=0) < 0
    shares = 1 - _unexplained(np.c_[past, errors[rows], ones], u) / (u.var(axis=0) + 1e-12)
    shares *= follows | (at_once & opposes)
    settled = data.depth()[rows] >= min(6, data.longest() // 2)
    free = _unexplained(np.c_[own, _history(y, rows), y[rows]][settled], u[settled]) / new
    noisy = (new > _NOTHING**2) & (errors[rows].var() > _NOTHING**2)
    dictated = (follows | at_once) & noisy & (free < _NOTHING)
    return Feedback(float(shares.max()), np.flatnonzero(dictated).tolist())
