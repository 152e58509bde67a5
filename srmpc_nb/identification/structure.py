"""Candidates near a given one: with a state more or less, other dead times, or a pole in another role."""

import itertools
from collections.abc import Iterator

import numpy as np

from ..model.checks import Floats
from .data import Data, Tap
from .predictor import Predictor, predict

INTEGRATOR = 1 - 1e-9  # its pole. No log tells that from 1, and with it a model counts as stable


def with_pole(model: Predictor, pole: float, seen: Floats, *, disturbance: bool = False) -> Predictor:
    """The new state shows in the readings as `seen`, and nothing moves it yet."""
    at = model.n if disturbance else model.ordinary
    M, free = (np.insert(np.insert(each, at, 0, 0), at, 0, 1) for each in (model.M, model.free))
    disturbances = model.disturbances + disturbance
    other = model.but(M=M, free=free, x0=np.insert(model.x0, at, 0, 1), disturbances=disturbances)
    M[at, at], M[other.e, at] = pole, seen
    _free_by_role(other)
    return other


def _free_by_role(model: Predictor) -> None:
    """Of a linear candidate, in place. A state depends on none of an earlier role."""
    M, free, first, last = model.M, model.free, model.ordinary, model.order
    free[model.x], free[model.e, model.x] = True, True
    free[model.x, model.e] = free[model.x, model.e] & bool(M[model.x, model.e].any())
    for j in range(first, last):
        free[j, : j + 1] = False
    free[last : model.n, :last] = free[last : model.n, model.v] = False
    M[model.x] *= free[model.x]
    M[range(first, last), range(first, last)] = INTEGRATOR


def _with_pole_last(model: Predictor, pole: complex) -> tuple[Predictor, int]:
    """It moves to the end of the ordinary states, with its conjugate. Also returns their number."""
    from scipy.linalg import schur

    count = model.ordinary
    poles = np.linalg.eigvals(model.A[:count, :count])
    apart = np.minimum(np.abs(poles - pole), np.abs(poles - np.conj(pole)))
    reach = np.sort(apart)[1 + bool(pole.imag) :].min(initial=1) / 2
    A, Z, others = schur(
        model.A[:count, :count], sort=lambda real, imag: abs(complex(real, abs(imag)) - pole) > reach
    )
    if count - others == 2 and abs(A[-1, -2]) > abs(A[-2, -1]):
        Z[:, -2:] = Z[:, :-3:-1].copy()
    T = np.eye(model.n)
    T[:count, :count] = Z.T
    return model.in_basis(T), count - others


def poles_of(model: Predictor) -> list[complex]:
    """The ordinary ones, slowest first, and of a conjugate pair the upper."""
    poles = np.linalg.eigvals(model.A[: model.ordinary, : model.ordinary])
    return sorted((complex(pole) for pole in poles if pole.imag >= 0), key=lambda pole: abs(1 - pole))


def with_integrator(model: Predictor, pole: complex) -> Predictor:
    other, count = _with_pole_last(model, pole)
    other = other.but(integrators=model.integrators + count)
    _free_by_role(other)
    return other


def with_disturbance(model: Predictor, pole: complex) -> Predictor:
    """No input moves this pole any more. The model has no integrator yet."""
    other, count = _with_pole_last(model, pole)
    other = other.but(disturbances=model.disturbances + count)
    _free_by_role(other)
    return other


def without_pole(model: Predictor, pole: complex) -> Predictor:
    """Its states take their steady values at once, so every gain stays."""
    other, count = _with_pole_last(model, pole)
    gone = np.arange(model.ordinary - count, model.ordinary)
    rows = other.M[gone]
    steady = np.linalg.lstsq(np.eye(count) - rows[:, gone], rows, rcond=None)[0]
    other.M[...] += other.M[:, gone] @ steady * other.free
    return other.with_states(np.delete(np.arange(model.n), gone))


def stabilised(model: Predictor, slowest: float) -> Predictor:
    """A pole that grows is mirrored in the unit circle, and none keeps a radius above `slowest`."""
    other = model.but()
    for part in model.fitted_poles:
        poles, vectors = np.linalg.eig(model.A[part, part])
        grows = np.abs(poles) > slowest
        if grows.any():
            poles[grows] *= np.minimum(1 / np.abs(poles[grows]), slowest) / np.abs(poles[grows])
            other.M[part, part] = np.linalg.lstsq(vectors.T, (vectors * poles).T, rcond=None)[0].T.real
    return other


def with_taps(model: Predictor, taps: dict[Tap, Floats]) -> Predictor:
    """Each has these weights on the present taps."""
    chosen = sorted(taps)
    weights = np.array([taps[tap] for tap in chosen]).reshape(len(chosen), len(model.taps)).T
    first, free = len(model.M), np.zeros((len(model.M), len(chosen)), bool)
    free[: model.order] = True
    M = np.c_[model.M[:, :first], model.M[:, first:-1] @ weights * free, model.M[:, -1]]
    return model.but(M=M, free=np.c_[model.free[:, :first], free, model.free[:, -1]], taps=tuple(chosen))


def own_taps(model: Predictor) -> dict[Tap, Floats]:
    return dict(zip(model.taps, np.eye(len(model.taps)), strict=True))


def shifted(model: Predictor, tap: Tap, samples: int) -> Predictor:
    """Where it meets another tap, they become one."""
    taps, target = own_taps(model), (tap[0], tap[1] + samples)
    weights = taps.pop(tap)
    return with_taps(model, taps | {target: weights + taps.get(target, 0)})


def with_other_taps(model: Predictor, column: int, lead: int) -> Iterator[Predictor]:
    """With one more beside a lone tap, as for a dead time of no whole number of samples, or with one less."""
    taps, lags = own_taps(model), [lag for j, lag in model.taps if j == column]
    for lag in lags:
        for new in (lag - 1, lag + 1):
            if 0 <= new <= lead and not {lag - 1, lag + 1} & set(lags):
                yield with_taps(model, taps | {(column, new): 0 * taps[column, lag]})
    for early, late in itertools.pairwise(lags):
        yield shifted(model, (column, late), early - late)
        yield shifted(model, (column, early), late - early)


def whitened(model: Predictor, data: Data) -> Predictor:
    """With states of about size 1 and far from parallel. Each keeps its role."""
    states = predict(model, data).states[data.used]
    covariance = np.atleast_2d(np.cov(states.T)) if model.n else np.zeros((0, 0))
    if not model.n or not np.isfinite(covariance).all():
        return model
    covariance += np.diag(1e-8 * covariance.diagonal() + 1e-12)
    T = np.linalg.inv(np.linalg.cholesky(covariance[::-1, ::-1]))[::-1, ::-1]
    other = model.in_basis(np.triu(T))
    other.M[~model.free] = model.M[~model.free]
    return other
