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


def _regressed(X: Floats, targets: Floats) -> tuple[Floats, Floats]:
    """The weights, and the variance that is left of each target."""
    weights = np.linalg.lstsq(X.T @ X, X.T @ targets, rcond=1e-13)[0]
    return np.asarray(weights, float), np.var(targets - X @ weights, axis=0) + 1e-12


def _beyond_chance(before: Floats, after: Floats, rows: int, regressors: int) -> np.ndarray:
    """Whether so many regressors lowered these variances by five standard deviations of χ² too much."""
    return np.asarray(rows * np.log(before / after) > regressors + 5 * math.sqrt(2 * regressors))


def is_the_plant(predictor: Predictor, data: Data) -> bool:
    """Whether neither its errors nor their sizes can be told from past inputs, or products of signals."""
    run, rows = predict(predictor, data), np.flatnonzero(data.used)
    if not np.isfinite(run.errors).all():
        return False
    signals = np.c_[run.expected, data.regressors(predictor.taps)[:, :-1]][rows]
    products = [a * b for a, b in itertools.combinations_with_replacement(signals.T[:8], 2)]
    moves = np.diff(data.v, axis=0, prepend=data.v[:1]) ** 2
    X = np.column_stack(
        [_history(np.c_[data.v, moves], rows), *products, *(signals**3).T, np.ones(len(rows))]
    )
    for errors, read in zip(run.errors[rows].T, ~np.isnan(data.y[rows].T), strict=True):
        targets, count = np.c_[errors, np.abs(errors)][read], int(read.sum())
        left = _regressed(X[read], targets)[1]
        if _beyond_chance(targets.var(axis=0) + 1e-12, left, count - len(X.T) // 2, len(X.T)).any():
            return False
    return True


def _first_response(predictor: Predictor, nu: int) -> Floats:
    """(reading, input), a few samples after its dead time."""
    powers = sum(np.linalg.matrix_power(predictor.A, k) for k in range(8))
    return np.asarray(predictor.C @ powers @ predictor.input_matrix(nu))


def feedback_in(predictor: Predictor, data: Data) -> Feedback:
    errors, rows = predict(predictor, data).errors, np.flatnonzero(data.used)
    if not np.isfinite(errors).all():
        return Feedback(1, [])
    own, u = np.c_[_history(data.v, rows), np.ones(len(rows))], data.v[rows, : data.nu]
    past, blind = _history(errors, rows), _regressed(own, u)[1]
    # An input that acts within its own sample also goes with the present innovation, but does not oppose it.
    at_once = _regressed(np.c_[own, past, errors[rows]], u)[0][-predictor.ny :]
    opposes = np.sum(at_once * _first_response(predictor, data.nu), axis=0) < 0
    shares, dictated, y = [0.0], [], np.nan_to_num(data.y)
    settled = data.depth()[rows] >= min(6, data.longest() // 2)
    law = np.c_[own, _history(y, rows), y[rows]][settled]
    for j, left in enumerate(_regressed(law, u[settled])[1]):
        innovations = np.c_[past, errors[rows]] if opposes[j] else past
        if _beyond_chance(
            blind[j], _regressed(np.c_[own, innovations], u[:, j])[1], len(u), len(innovations.T)
        ):
            shares.append(
                1 - _regressed(np.c_[innovations, own[:, -1]], u[:, j])[1] / (u[:, j].var() + 1e-12)
            )
        # Where the log shows only a controller, the response's sign means nothing.
        noisy = errors[rows].var() > _NOTHING**2 and blind[j] > _NOTHING**2
        if noisy and left < blind[j] * _NOTHING ** (1 if opposes[j] else 2):
            dictated.append(j)
    return Feedback(float(max(shares)), dictated)
