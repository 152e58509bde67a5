"""A model's run with no help from the readings, from a state that is fitted to the first few."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..model.checks import Floats
from .data import Data
from .predictor import Predictor, predict, slopes
from .refinement import LEAST_VARIANCE, variances
from .sampling import Mask

WARMUP = 50  # samples


class StateSpread(NamedTuple):
    """Where the states were in the logs. It settles what the first readings leave open."""

    mean: Floats
    covariance: Floats

    @classmethod
    def of(cls, model: Predictor, data: Data) -> "StateSpread":
        states = np.nan_to_num(predict(model, data).states[data.used]).clip(-1e100, 1e100)
        covariance = np.atleast_2d(np.cov(states.T))
        return cls(states.mean(axis=0), covariance + np.diag(1e-6 * covariance.diagonal() + 1e-12))


def _first_state(model: Predictor, data: Data, v: Floats, spread: StateSpread) -> Floats:
    """Of the data's one segment, by Gauss-Newton. The errors' size follows from the fit."""
    information, best, least = np.linalg.pinv(spread.covariance, hermitian=True), spread.mean, np.inf
    x0, none = best, np.zeros(model.M.shape, bool)
    for _ in range(20):
        model = dataclasses.replace(model, x0=x0[None])
        errors, off = predict(model, data, v).errors, x0 - spread.mean
        variance = variances(errors, data.weights) + LEAST_VARIANCE
        cost = float(data.counts @ np.log(variance) + off @ information @ off)
        if not cost < least:
            x0 = (best + x0) / 2
            continue
        best, least, gain = x0, cost, least - cost
        weights = data.weights / np.sqrt(variance)
        J = np.concatenate([each[:, : model.n].copy() for *_, each in slopes(model, none, data, v, weights)])
        if gain < 1e-3 or not np.isfinite(J.T @ J).all():
            break
        gradient = J.T @ (errors * weights).ravel() - information @ off
        x0 = x0 + np.linalg.lstsq(J.T @ J + information, gradient, rcond=None)[0]
    return best


def free_run(model: Predictor, spread: StateSpread, v: Floats, y: Floats, warmup: int) -> Floats:
    """`v` is the regressors. Only the first `warmup` rows of y count."""
    model = model.running_free()

    def first(count: int) -> Data:
        count = min(count, len(v))
        return Data(v[:count], y[:count], [slice(0, count)], np.ones(count, bool))

    x0 = _first_state(model, first(warmup), v[:warmup], spread) if warmup else spread.mean
    return predict(dataclasses.replace(model, x0=x0[None]), first(len(v)), v).expected


def run_errors(model: Predictor, data: Data, rows: Mask) -> Floats:
    """Of a free run over each stretch of these rows, fitted to the samples before it. NaN elsewhere."""
    v, spread = data.regressors(model.taps), StateSpread.of(model, data)
    errors = np.full(data.y.shape, np.nan)
    for segment in data.segments:
        edges = np.flatnonzero(np.diff(np.r_[False, rows[segment], False])).reshape(-1, 2)
        for first, end in segment.start + edges:
            start = max(first - WARMUP, segment.start)
            first = max(first, start + min(WARMUP, (end - start) // 3))
            run = free_run(model, spread, v[start:end], data.y[start:end], first - start)[first - start :]
            errors[first:end] = data.y[first:end] - np.nan_to_num(run, nan=1e9).clip(-1e9, 1e9)
    return errors


def mean_squares(errors: Floats) -> Floats:
    """For each reading. It is NaN for one that has no errors."""
    return np.asarray(np.nansum(errors**2, axis=0) / np.sum(~np.isnan(errors), axis=0))


def held_out_error(model: Predictor, data: Data) -> float:
    return float(np.sqrt(np.nanmean(mean_squares(run_errors(model, data, ~data.fitted)))))
