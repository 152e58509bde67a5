"""A layer of tanh units beside the linear model. It adds a bounded push, so a stable model stays bounded."""

import dataclasses

import numpy as np

from ..compiler.progress import shown
from . import structure
from .data import Data
from .free_runs import held_out_error
from .predictor import Predictor, predict
from .refinement import Prior, redundancy, refined

STATE_UNITS, SENSOR_UNITS = 8, 3  # a reading is taken before the input acts, so its units see only the state
_STARTS = 2
_CLEARLY_BETTER = 0.85  # of the linear model's error on the held-out rows


def _with_units(linear: Predictor, data: Data, rng: np.random.Generator) -> Predictor:
    """They bend inside the data, and nothing heeds them yet."""
    linear = structure.whitened(linear, data)
    n, driven, places = linear.n, linear.order, [linear.n] * (STATE_UNITS + SENSOR_UNITS)
    M, free = (np.insert(np.insert(each, places, 0, 0), places, 0, 1) for each in (linear.M, linear.free))
    model = linear.but(M=M, free=free)
    of_state, of_sensor = slice(n, n + STATE_UNITS), slice(n + STATE_UNITS, model.h.stop)
    free[model.h, :driven] = free[of_state, model.v] = free[of_sensor, -1] = True
    free[:driven, of_state] = free[model.e, of_sensor] = True
    units = rng.normal(size=M[model.h].shape) * free[model.h]
    units[:, :-1] /= np.linalg.norm(units[:, :-1], axis=1, keepdims=True) * 1.5
    units[:, -1] = units[:, -1] / 2 - units[:, :n] @ predict(linear, data).states[data.used].mean(axis=0)
    M[model.h] = units
    return model


def prior_for(model: Predictor, data: Data) -> Prior:
    """Weights of size 1, as the errors' redundancy has it."""
    errors = predict(model, data).errors[data.used]
    weight, squares = redundancy(errors) if np.isfinite(errors).all() else 1, np.zeros(model.M.shape)
    squares[model.h, :-1] = squares[:, model.h] = weight
    return Prior(weight * (model.radius() < 1), squares)


def _trained(model: Predictor, data: Data, iterations: int) -> Predictor:
    for _ in range(2):  # the errors' redundancy changes as they shrink
        model = refined(model, data, prior_for(model, data), iterations=iterations // 2)
    return model


def with_network(linear: list[Predictor], data: Data) -> Predictor | None:
    """The best on any of these, if it is clearly better than the first of them."""
    rng = np.random.default_rng(0)
    starts = [_with_units(each, data, rng) for each in linear for _ in range(_STARTS)]
    trained = [_trained(each, data, 40) for each in shown(starts, "Training", "networks")]
    best = min(trained, key=lambda each: held_out_error(each, data))
    best = min(best, _trained(best, data, 200), key=lambda each: held_out_error(each, data))
    return best if held_out_error(best, data) < _CLEARLY_BETTER * held_out_error(linear[0], data) else None


def without_misfit(linear: Predictor, data: Data) -> Data:
    """The readings, less what a network explains and this free-run model does not."""
    model = _trained(_with_units(linear, data, np.random.default_rng(0)), data, 20)
    if not held_out_error(model, data) < _CLEARLY_BETTER * held_out_error(linear, data):
        return data
    misfit = predict(model, data).expected - predict(linear, data).expected
    return dataclasses.replace(data, y=data.y - np.nan_to_num(misfit))
