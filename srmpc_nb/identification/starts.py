"""First guesses by linear regression: the dead times, and a subspace estimate of each order."""

from typing import Any

import numpy as np

from ..model.checks import Floats
from .data import Data, Tap
from .predictor import Predictor, linear_predictor
from .refinement import LEAST_VARIANCE

LONGEST_DEAD_TIME = 300  # samples
_MOST_REGRESSORS = 600
_PAST = 30  # samples, from which a state is told


def _held(y: Floats) -> Floats:
    """With the last reading for each missing one. Interpolation would tell the future."""
    last = np.maximum.accumulate(np.where(np.isnan(y), 0, np.arange(len(y))[:, None]))
    return np.nan_to_num(np.take_along_axis(y, last, axis=0))


def _past(signals: Floats, depth: int) -> Floats:
    """A view of shape (samples, signals, depth), with the latest first."""
    padded = np.pad(signals[:-1], ((depth, 0), (0, 0)), "edge")
    return np.lib.stride_tricks.sliding_window_view(padded, depth, axis=0)[:, :, ::-1]


def _typical_length(data: Data) -> int:
    """Half of the samples lie in segments of at least this length."""
    lengths = np.sort([rows.stop - rows.start for rows in data.segments])
    return int(lengths[np.searchsorted(lengths.cumsum(), lengths.sum() / 2)])


def _needed(gram: Floats, given: Any, optional: Any, count: int, price: float) -> int:
    """How many of the `optional` regressors, from the first on, pay their price in χ². The target is last."""
    order = np.r_[given, optional, -1].astype(int)
    block = gram[np.ix_(order, order)]
    row = np.linalg.cholesky(block + np.diag(1e-10 * block.diagonal() + 1e-10))[-1]
    unexplained = np.cumsum(row[::-1] ** 2)[::-1][len(given) :]
    return int(np.argmin(count * np.log(unexplained) + price * np.arange(len(unexplained))))


def dead_times(data: Data, columns: list[int]) -> Floats:
    """For each reading and column, the first lag that a long regression needs. NaN where it needs none."""
    (ny, m), count = (data.y.shape[1], len(columns)), int(data.counts.min())
    lags = min(count // (8 * max(m, 1)), _typical_length(data) // 3, _MOST_REGRESSORS // max(m, 1))
    lags = max(1, min(lags, LONGEST_DEAD_TIME + _PAST))
    own = max(1, min(_PAST, lags, count // (12 * ny)))
    inputs, readings = _past(data.v[:, columns], lags), _past(_held(data.y), own)
    found, gram, last = np.full((ny, m), np.nan), np.zeros(0), None
    for i, weights in enumerate(data.weights.T):
        rows = np.flatnonzero((weights > 0) & (data.depth() >= own))
        if len(rows) < 2 * (m * lags + ny * own):
            continue
        if last is None or not np.array_equal(rows, last):
            X = np.c_[
                inputs[rows].reshape(len(rows), -1), readings[rows].reshape(len(rows), -1), np.ones(len(rows))
            ]
            gram, last = X.T @ X, rows
        target = data.y[rows, i]
        whole = np.block([[gram, (X.T @ target)[:, None]], [target @ X, target @ target]])
        for j in range(m):
            mine = np.arange(j * lags, (j + 1) * lags)
            others = np.setdiff1d(np.arange(len(gram)), mine)
            end = _needed(whole, others, mine, len(rows), 2) or lags
            # The first lag must stand out more than the last: many before it were tried.
            kept = _needed(whole, others, mine[:end][::-1], len(rows), 6)
            found[i, j] = end - kept if kept else np.nan
    return found


class Subspace:
    """The states are what the past tells of the future through a long regression, most telling first.

    That regression has the readings among its regressors, so it is right in a closed loop too.
    """

    def __init__(self, data: Data, taps: tuple[Tap, ...], highest: int) -> None:
        self._data, self._taps, self._v = data, taps, data.regressors(taps)
        self._y = y = _held(data.y)
        signals, ny = np.c_[self._v[:, :-1], y], y.shape[1]
        depth = min(_PAST, _typical_length(data) // 3, int(data.fitted.sum()) // (6 * signals.shape[1]))
        depth = max(depth, -(-highest // ny), 1)
        self._rows = rows = np.flatnonzero((data.depth() >= min(depth, data.longest() // 2)) & data.fitted)
        past = _past(signals, depth).transpose(0, 2, 1).reshape(len(y), -1)
        past = past - past[rows].mean(axis=0)
        gram, target = past[rows].T @ past[rows], y[rows] - y[rows].mean(axis=0)
        markov = np.linalg.solve(gram + 1e-10 * len(rows) * np.eye(len(gram)), past[rows].T @ target).T
        markov /= np.sqrt(np.var(target - past[rows] @ markov.T, axis=0) + LEAST_VARIANCE)[:, None]
        hankel = np.vstack(
            [np.pad(markov[:, k:], ((0, 0), (0, k))) for k in range(0, len(gram), len(signals.T))]
        )
        vectors = np.linalg.eigh(hankel @ gram @ hankel.T)[1][:, ::-1][:, :highest]
        states = past @ (hankel.T @ vectors)
        self._states = states / (states[rows].std(axis=0) + 1e-300)

    def of_order(self, n: int) -> Predictor:
        x, rows = self._states[:, :n], self._rows[np.r_[np.diff(self._rows) == 1, False]]
        sensor: Any = np.linalg.lstsq(np.c_[x[rows], np.ones(len(rows))], self._y[rows], rcond=None)[0].T
        errors = self._y[rows] - x[rows] @ sensor[:, :n].T - sensor[:, n]
        F = np.linalg.lstsq(np.c_[x[rows], errors, self._v[rows]], x[rows + 1], rcond=None)[0].T
        x0 = np.zeros((len(self._data.segments), n))
        return linear_predictor(F, sensor[:, :n], sensor[:, n], self._taps, x0)
