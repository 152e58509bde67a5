"""Models that are fitted to the free run, for plants that no predictor of low order really is.

The likeliest predictor of such a plant spends its poles on the next sample, at the cost of the response that
a plan needs.
"""

import math

import numpy as np

from ..compiler.progress import shown
from ..model.checks import Floats
from . import structure
from .data import Data
from .free_runs import held_out_error, mean_squares, run_errors
from .predictor import Predictor, predict
from .refinement import LEAST_VARIANCE, Prior, redundancy, refined
from .search import best_of, grown, with_best_lags

_WORTH_AN_ORDER = 0.025  # of the error
_SETTLINGS = 2  # of its time constants must fit into the log, or a pole is only a fit to the drift
_PATIENCE = 3
_MOST_BIAS = 0.3  # of a response. A filter that adapts makes up for that much


def _slowest(data: Data) -> float:
    return math.exp(-_SETTLINGS / data.longest())


def prior_for(model: Predictor, data: Data) -> Prior:
    """Slow poles that the plant lacks can fit a drift. So the more the errors drift, the dearer they are."""
    errors = predict(model, data).errors[data.used]
    return Prior(slowness=redundancy(errors) if np.isfinite(errors).all() else 10, slowest=_slowest(data))


def _no_later_than(likeliest: Predictor, model: Predictor) -> Predictor:
    """A low order would take a longer dead time for the lags that it lacks, and miss the first effect."""
    for column in {j for j, _ in model.taps}:
        own, least = (min(tap for tap in each.taps if tap[0] == column) for each in (model, likeliest))
        model = structure.shifted(model, own, min(0, least[1] - own[1]))
    return model


def _with_resonance(model: Predictor, data: Data) -> list[Predictor]:
    """With a pair of poles where the errors' spectrum peaks."""
    errors = predict(model, data).errors * data.weights
    if not np.isfinite(errors).all():
        return []
    size = errors.std(axis=0) + 1e-9
    spectra, lowest = np.fft.rfft(errors / size, 4 * len(errors), axis=0), 12  # three periods in the log
    peak = lowest + int(np.argmax(np.linalg.norm(spectra[lowest:], axis=1)))
    seen, angle = (
        spectra[peak] * size / (np.linalg.norm(spectra[peak]) + 1e-300),
        math.pi * peak / 2 / len(errors),
    )
    other = structure.with_pole(structure.with_pole(model, 0, seen.real), 0, seen.imag)
    pair, pole = slice(model.ordinary, other.ordinary), np.exp((1j - 0.1) * angle)
    other.M[pair, pair] = [[pole.real, pole.imag], [-pole.imag, pole.real]]
    return [other]


def of_each_order(
    predictors: list[Predictor], data: Data, order: int | None
) -> tuple[list[Predictor], Floats]:
    """From order 1 up until more no longer pays, or of this order alone, and the score of each."""
    found, likeliest = list[Predictor](), min(predictors, key=lambda each: each.score)
    scores, prior = list[float](), Prior(slowness=10, slowest=_slowest(data))
    for n in shown(range(order or len(predictors) + 2), "Fitting free runs", "orders"):
        starts = [
            structure.stabilised(_no_later_than(likeliest, each).without_noise(), _slowest(data) ** 2 * 0.99)
            for each in predictors[n : n + 1]
        ]
        if found:
            prior = prior_for(found[-1], data)
            starts += grown(found[-1], data) + (_with_resonance(found[-2], data) if n > 1 else [])
        best = min((refined(each, data, prior, iterations=6) for each in starts), key=lambda each: each.score)
        best = refined(structure.whitened(best, data), data, prior)
        # The next sample may hardly show a slow effect, whose dead time a predictor then takes from chance.
        for tap in [tap for tap in best.taps if tap[1] > 2]:
            best = best_of(best, [structure.shifted(best, tap, -tap[1])], data, prior)
        found.append(with_best_lags(best, data, prior, (-1,)))
        scores.append(run_score(found[-1], data) + _WORTH_AN_ORDER * n)
        if not order and n - np.argmin(scores) >= _PATIENCE:
            break
    return (found[-1:], np.array(scores[-1:])) if order else (found, np.array(scores))


def run_score(model: Predictor, data: Data) -> float:
    """The logarithm of the free run's error: half over the few held-out rows, and half over all."""
    whole = np.sqrt(np.nanmean(mean_squares(run_errors(model, data, data.used))))
    return float(np.log(held_out_error(model, data) * whole + LEAST_VARIANCE)) / 2


def feedback_would_bias(predictor: Predictor, data: Data, share: float) -> bool:
    """A fit to the free run takes for a response as much of the noise as the inputs follow."""
    errors = run_errors(predictor, data, data.used)
    noise, response = (np.nanvar(each, axis=0).sum() for each in (errors, data.y - errors))
    return not share * noise < _MOST_BIAS**2 * response
