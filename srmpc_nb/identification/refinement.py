"""Maximum likelihood for a candidate, by Levenberg-Marquardt, and the score by which candidates compete."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ..model.checks import Floats
from .data import Data
from .predictor import Predictor, predict, slopes
from .sampling import Mask

LEAST_VARIANCE = 1e-12  # of an error, beside the reading's own. Below it a log has no noise to speak of
MOST_PAST_INPUTS = 40  # states, for the dead times that `input_delay` cannot hold
_ENOUGH = 0.2  # of the log-likelihood, and for each thousand readings. A smaller gain ends the search
_HOPE = 2  # times what a whole step promises: the most that a candidate is thought to gain yet


class Normal(NamedTuple):
    """The Gauss-Newton equations in the moved entries, with the first states eliminated."""

    moved: Mask
    hessian: Floats
    gradient: Floats
    x0_steps: Floats  # for each segment, a matrix on (−step, 1)
    x0_gain: float


def moved_entries(model: Predictor) -> Mask:
    """The free entries, less those that a change of the states' basis or origin stands in for."""
    from scipy.linalg import qr

    n, M = model.n, model.M
    # Each is the change of M when x[i] gains a little of x[j], or of the constant 1.
    changes = np.zeros((n, n + 1, *M.shape))
    for i in range(n):
        changes[i, :n, i] = M[:n]
        changes[i, n, i, -1] = 1
        changes[i, np.arange(n + 1), :, np.r_[:n, -1]] -= M[:, i]
    changes = changes.reshape(n * (n + 1), -1)
    changes = changes[~changes[:, ~model.free.ravel()].any(axis=1)] * model.free.ravel()
    moved = model.free.copy()
    if len(changes):
        R, pivots = qr(changes, mode="r", pivoting=True, check_finite=False)
        moved.flat[pivots[: len(R)][np.abs(R.diagonal()) > 1e-7 * np.abs(R[0, 0])]] = False
    return moved


def variances(errors: Floats, weights: Floats) -> Floats:
    return np.asarray(np.einsum("ki,ki,ki->i", errors, errors, weights) / weights.sum(axis=0).clip(1))


def _misfit(errors: Floats, weights: Floats) -> float:
    """The negative log-likelihood, at the variances that are likeliest."""
    value = weights.sum(axis=0) @ np.log(variances(errors, weights) + LEAST_VARIANCE) / 2
    return float(value) if value == value else math.inf


def normal_equations(model: Predictor, data: Data, v: Floats, errors: Floats, moved: Mask) -> Normal:
    count, n = int(moved.sum()), model.n
    weights = data.weights / np.sqrt(variances(errors, data.weights) + LEAST_VARIANCE)
    own, rest = slice(count, count + n), np.r_[:count, count + n]
    whole, of_x0 = np.zeros((count + n + 1,) * 2), np.zeros((len(data.segments), n, count + n + 1))
    for segment, rows, J in slopes(model, moved, data, v, weights):
        J[:, count + n] = (errors[rows] * weights[rows]).ravel()
        gram = (J.T @ J)[: len(whole), : len(whole)]
        whole += gram
        of_x0[segment] += gram[own]
    hessians, coupling = of_x0[:, :, own], of_x0[:, :, rest]
    # The states are of size 1, so this holds only what the readings hardly show.
    ridge = 1e-2 + 1e-12 * np.trace(hessians, axis1=1, axis2=2)[:, None, None]
    x0_steps = np.linalg.solve(hessians + ridge * np.eye(n), coupling)
    explained = coupling.reshape(-1, count + 1).T @ x0_steps.reshape(-1, count + 1)
    reduced = whole[np.ix_(rest, rest)] - explained
    return Normal(moved, reduced[:-1, :-1], reduced[:-1, -1], x0_steps, explained[-1, -1] / 2)


def redundancy(errors: Floats) -> float:
    """How many of these errors tell as much as one that is independent: the sum of squared correlations."""
    count, lags = len(errors), min(200, len(errors) // 10 + 1)
    spectra = np.fft.rfft(errors / (errors.std(axis=0) + 1e-300), 2 * count, axis=0)
    squares = sum((np.fft.irfft(spectra.T * each.conj())[:, :lags] / count) ** 2 for each in spectra.T)
    return max(1.0, float(np.mean(np.maximum(2 * np.sum(squares, axis=1) - np.asarray(squares)[:, 0], 1))))


def penalty(model: Predictor, data: Data) -> float:
    """Schwarz's, for the parameters that the readings can show."""
    columns = {j for j, _ in model.taps}
    lags = [sorted(lag for j, lag in model.taps if j == column) for column in columns]
    # A tap that follows another closely can add no more than the readings in between.
    driven = sum(model.order + np.minimum(model.order, model.ny * np.diff(each)).sum() for each in lags)
    count = 2 * model.ny * model.n + driven - model.integrators + model.free[model.e, model.v].sum()
    first_states = model.n * sum(math.log(rows.stop - rows.start) for rows in data.segments[1:])
    if (
        sum(each[-1] - each[0] * (j < data.nu) for j, each in zip(columns, lags, strict=True))
        > MOST_PAST_INPUTS
    ):
        return math.inf
    # So that chance alone neither moves a dead time nor adds one.
    count += len(set(model.taps) - data.likely) / 2 + sum(
        1 + (np.diff(each) > 1).sum() for each in lags if each[1:]
    )
    return float(count * math.log(data.counts.sum()) + first_states) / 2


def slowness(A: Floats) -> tuple[float, Floats, Floats]:
    """−½ log det(I − A ⊗ A), its gradient, and its Gauss-Newton Hessian in the entries of A.

    It is ½ Σ tr(Aᵏ)²/k, so the same in any basis, and infinite where a pole meets the unit circle.
    """
    n = len(A)
    G = np.linalg.inv(np.eye(n * n) - np.kron(A, A))
    gradient = np.einsum("jbia,ab->ij", G.reshape(n, n, n, n), A)
    hessian = (G @ G).reshape(n, n, n, n).transpose(2, 0, 3, 1).reshape(n * n, n * n)
    return _slowness_of(A), gradient, hessian


def _slowness_of(A: Floats) -> float:
    poles = np.linalg.eigvals(A)
    return -float(np.log(np.abs(1 - np.outer(poles, poles))).sum()) / 2


class Prior(NamedTuple):
    """What a fit pays beside its misfit."""

    slowness: float = 0.0  # with any, every pole that is fitted decays
    squares: Floats | float = 0.0  # a weight on each entry of M
    slowest: float = 1.0  # the radius that none of those poles reaches

    def cost(self, model: Predictor) -> float:
        if self.slowness and not model.radius() < self.slowest:
            return math.inf
        parts = model.fitted_poles if self.slowness else ()
        slow = sum(_slowness_of(model.A[part, part] / self.slowest) for part in parts)
        return self.slowness * slow + float(np.sum(self.squares * model.M**2)) / 2

    def added(self, normal: Normal, model: Predictor) -> tuple[Floats, Floats]:
        """The Hessian, and the direction of steepest descent."""
        squares = np.broadcast_to(self.squares, model.M.shape)[normal.moved]
        hessian, descent = (
            normal.hessian + np.diag(squares),
            normal.gradient - squares * model.M[normal.moved],
        )
        places = np.where(normal.moved, np.cumsum(normal.moved).reshape(normal.moved.shape) - 1, -1)
        for part in model.fitted_poles if self.slowness else ():
            _, slopes, curvature = slowness(model.A[part, part] / self.slowest)
            slopes, curvature = slopes / self.slowest, curvature / self.slowest**2
            at = places[part, part].ravel()
            moved = at >= 0
            descent[at[moved]] -= self.slowness * slopes.ravel()[moved]
            hessian[np.ix_(at[moved], at[moved])] += self.slowness * curvature[np.ix_(moved, moved)]
        return hessian, descent


NO_PRIOR, STABLE = Prior(), Prior(slowness=0.1)


def refined(
    model: Predictor, data: Data, prior: Prior = NO_PRIOR, *, rival: float = math.inf, iterations: int = 30
) -> Predictor:
    """It gives up once it has no hope of a score below `rival`.

    The score counts the held-out readings too, so that a fit to noise gains nothing.
    """
    v, all_readings, price = data.regressors(model.taps), data.weights + data.held_out, penalty(model, data)
    count = data.counts.sum()

    def judged(trial: Predictor) -> tuple[float, Floats]:
        paid = prior.cost(trial) if np.isfinite(trial.M).all() else math.inf
        errors = predict(trial, data, v).errors if paid < math.inf else np.full(data.y.shape, np.nan)
        return _misfit(errors, data.weights) + paid, errors

    cost, errors = judged(model)
    score = _misfit(errors, all_readings) + price
    damping, enough, slow = 1e-4, _ENOUGH * max(1, count / 1000), 0
    for iteration in range(iterations if math.isfinite(cost + price) else 0):
        normal = normal_equations(model, data, v, errors, moved_entries(model))
        hessian, descent = prior.added(normal, model)
        if not np.isfinite(hessian).all():
            break
        scale = np.sqrt(hessian.diagonal().clip(0) + 1e-8 * hessian.diagonal().max(initial=0) + 1)
        sizes, vectors = np.linalg.eigh(hessian / np.outer(scale, scale))
        sizes, along, gain = sizes.clip(0), vectors.T @ (descent / scale), 0.0
        promised = normal.x0_gain + float(along @ (along / (sizes + 1e-12))) / 2
        # That is at a fixed variance, which falls too.
        hope = -count * math.log(max(1 - 2 * promised * model.ny / count, 1e-300)) / 2
        if promised < enough / 10 or score - _HOPE * hope > rival:
            break
        while damping < 1e4 and gain <= 0:
            step = vectors @ (along / (sizes + damping)) / scale
            trial = model.but(x0=model.x0 + normal.x0_steps @ np.r_[-step, 1] / (1 + damping))
            trial.M[normal.moved] += step
            new_cost, new_errors = judged(trial)
            gain = cost - new_cost
            damping = max(damping / 10, 1e-13) if gain > 0 else damping * 5
        if gain <= 0:
            break
        model, cost, errors, slow = trial, new_cost, new_errors, slow + 1 if gain < enough else 0
        score = _misfit(errors, all_readings) + price
        if slow > 1 or promised < enough or (iteration > 1 and score - 10 * gain > rival):
            break
    return dataclasses.replace(model, score=score)
