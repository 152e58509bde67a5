"""W and V of greatest likelihood, by the filter that a controller will run.

A predictor's noise is correlated with its readings' noise, which a `Problem` cannot state. So a Kalman filter
runs on the predictor's own error: δ⁺ = A δ − K e + w, with the readings' errors C δ + v. That is exact for a
linear plant, however its readings are missing, and stays bounded for an unstable one.
"""

import math
from typing import NamedTuple

import numpy as np

from ..kernels.identification import filter_rows
from ..model.checks import Floats
from .data import Data
from .free_runs import StateSpread
from .predictor import Predictor, predict
from .program import run, whole_lanes
from .refinement import LEAST_VARIANCE, variances

_NUDGE = 1e-6
_LOAD = 0.25  # of what the fitted W does to the next few readings
_LEAST_SENSOR_NOISE = 1e-3  # of the innovations' variance, so that no filter takes a reading for exact


class Noise(NamedTuple):
    W: Floats
    V: Floats  # the variances


def linearised(model: Predictor, states: Floats, v: Floats) -> Floats:
    """M without its units, as they act on average at these points."""
    M, h = model.M, model.h
    slopes = np.mean(1 - np.tanh(states @ M[h, model.x].T + v @ M[h, model.v].T) ** 2, axis=0)
    return np.asarray(M + (M[:, h] * slopes) @ M[h])


class _Errors:
    """A predictor's, and filters on them."""

    def __init__(self, model: Predictor, data: Data, prior: Floats) -> None:
        run, self.data, self.prior = predict(model, data), data, prior
        M = linearised(model, run.states[data.used], data.regressors(model.taps)[data.used])
        self.A, self.C, self.states = M[model.x, model.x], M[model.e, model.x].copy(), run.states
        self.drive = -run.errors @ model.M[model.x, model.e].T
        self.y = data.y - run.expected + run.errors @ model.M[model.e, model.e].T
        self.variances = variances(run.errors, data.weights + data.held_out) + LEAST_VARIANCE

    def filtered(self, W: Floats, V: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The innovations, their variances, and the last estimate and covariance. Filters are a last axis."""
        n, (ny, width) = len(W), V.shape
        A, W, V = map(np.ascontiguousarray, (self.A, W, V))
        innovations, spreads = np.zeros((*self.y.shape, width)), np.ones((*self.y.shape, width))
        for rows in self.data.segments:
            x, cov = np.zeros((n, width)), np.repeat(self.prior[:, :, None], width, axis=2)
            work, given = np.empty((n + 1, n, width)), (self.drive[rows], self.y[rows])
            sizes = n, ny, width, rows.stop - rows.start
            run(filter_rows, sizes, A, self.C, W, V, x, cov, work, *given, innovations[rows], spreads[rows])
        return innovations.reshape(-1, width), spreads.reshape(-1, width), x, cov


def _wide_prior(model: Predictor, spread: StateSpread) -> Floats:
    return 10 * (spread.covariance + 0.01 * np.eye(model.n))


def fitted_noise(model: Predictor, data: Data) -> Noise:
    """By Fisher's scoring."""
    errors, n, ny = _Errors(model, data, _wide_prior(model, StateSpread.of(model, data))), model.n, model.ny
    size = np.sqrt(errors.variances)
    # No more columns of W's root than readings are needed to give those any spectrum.
    root = model.M[:n, model.e] * size + np.linalg.pinv(errors.C, 0.03) * size * 0.03
    scale = np.linalg.norm(root, axis=1, keepdims=True) + 1e-3 * np.linalg.norm(root) + 1e-300

    def matrices(theta: Floats) -> tuple[Floats, Floats]:
        L = theta[: n * ny].reshape(n, ny, -1) * scale[:, :, None]
        V = (theta[n * ny :] ** 2 + _LEAST_SENSOR_NOISE) * errors.variances[:, None]
        return np.einsum("ail,bil->abl", L, L), V

    def judged(theta: Floats) -> tuple[Floats, Floats, Floats]:
        theta = np.pad(theta, ((0, 0), (0, whole_lanes(theta.shape[1]) - theta.shape[1])), "edge")
        innovations, spreads, *_ = errors.filtered(*matrices(theta))
        logs = np.log(spreads)
        return (
            np.nan_to_num(np.sum(innovations**2 / spreads + logs, axis=0) / 2, nan=np.inf),
            innovations,
            logs,
        )

    theta = np.r_[(root / scale).ravel(), np.full(ny, 0.7)]
    damping, cost = 1e-2, math.inf
    for _ in range(40):
        costs, innovations, logs = judged(theta[:, None] + _NUDGE * np.eye(len(theta), len(theta) + 1, 1))
        moved = slice(1, len(theta) + 1)
        of_mean = (innovations[:, moved] - innovations[:, :1]) * np.exp(-logs[:, :1] / 2) / _NUDGE
        of_spread = (logs[:, moved] - logs[:, :1]) / _NUDGE
        fisher, gradient = (
            of_mean.T @ of_mean + of_spread.T @ of_spread / 2,
            (costs[moved] - costs[0]) / _NUDGE,
        )
        if not np.isfinite(fisher).all():
            break
        dampings, floor = (
            damping * 6.0 ** np.arange(-2, 6),
            np.diag(fisher.diagonal() + fisher.diagonal().mean() / 10),
        )
        trials = np.column_stack(
            [theta - np.linalg.solve(fisher + each * floor, gradient) for each in dampings]
        )
        reached = judged(trials)[0][: len(dampings)]
        best = int(np.argmin(reached))
        cost = min(costs[0], reached[best])
        if reached[best] < costs[0]:
            theta, damping = trials[:, best], max(dampings[best], 1e-8)
        if costs[0] - cost < 0.3 * max(1, len(innovations) / 1000):
            break
    return Noise(*(each[..., 0] for each in matrices(theta[:, None])))


def last_estimate(
    model: Predictor, noise: Noise, spread: StateSpread, tail: Data
) -> tuple[Floats, Floats, Floats]:
    """After the last readings of the data's one segment: the state, its covariance, and its last change."""
    errors = _Errors(model.but(x0=spread.mean[None]), tail, _wide_prior(model, spread))
    *_, x, cov = errors.filtered(*(np.stack([each] * whole_lanes(1), -1) for each in noise))
    return errors.states[-1] + x[:, 0], cov[:, :, 0], errors.states[-1] - errors.states[-2]


def with_load(model: Predictor, noise: Noise, nu: int) -> Noise:
    """With some noise that acts as the inputs do.

    So does a wrong gain, which `adapt` must follow with a disturbance that has the shape of W.
    """
    B = model.input_matrix(nu)
    soon = np.vstack([model.C @ np.linalg.matrix_power(model.A, k) for k in range(model.n + 3)])
    size = np.trace(soon @ noise.W @ soon.T) / (np.sum((soon @ B) ** 2) + LEAST_VARIANCE)
    return noise._replace(W=noise.W + _LOAD * size * B @ B.T)
