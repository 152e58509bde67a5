"""What a model does after a step in each input, and how sure the log is of that."""

import dataclasses

import numpy as np

from ..model.checks import Floats
from .data import Data
from .predictor import Predictor, predict, slopes
from .refinement import moved_entries, normal_equations, redundancy


def _step(model: Predictor, columns: int, column: int, size: float, samples: int) -> Data:
    lead = max((lag for _, lag in model.taps), default=0)
    v = np.zeros((lead + samples, columns))
    v[lead:, column] = size
    return Data(v, np.full((len(v), model.ny), np.nan), [slice(lead, len(v))], np.ones(len(v), bool))


def step_responses(model: Predictor, x: Floats, columns: int, samples: int) -> Floats:
    """(column, sample, reading), for a step of one spread about the means. The plant starts at x."""
    model, found = dataclasses.replace(model, x0=x[None]), []
    for column in range(columns):
        up, down = (predict(model, _step(model, columns, column, size, samples)) for size in (0.5, -0.5))
        found.append((up.expected - down.expected)[-samples:])
    return np.array(found).reshape(columns, samples, model.ny)


def step_errors(model: Predictor, data: Data, x: Floats, samples: int) -> Floats:
    """The standard errors of those. What the log cannot tell at all gets a very large one."""
    v, moved = data.regressors(model.taps), moved_entries(model)
    errors = predict(model, data, v).errors
    hessian = normal_equations(model, data, v, errors, moved).hessian / redundancy(errors[data.used])
    scale = np.sqrt(hessian.diagonal().clip(0) + 1e-6)
    sizes, vectors = np.linalg.eigh(hessian / np.outer(scale, scale))
    # Beside the log stands only this: no entry of M is known to within 100 beforehand.
    root = vectors / scale[:, None]
    root /= np.sqrt(sizes.clip(1e-14) + 1e-4 * np.sum(root**2, axis=0))
    model, found = dataclasses.replace(model, x0=x[None]), []
    for column in range(data.v.shape[1]):
        sides = []
        for size in (0.5, -0.5):
            step = _step(model, data.v.shape[1], column, size, samples)
            rows = slopes(model, moved, step, step.regressors(model.taps), np.ones(step.y.shape))
            sides.append(np.concatenate([J[:, : len(root)] @ root for *_, J in rows]))
        found.append(np.linalg.norm(sides[0] - sides[1], axis=1))
    return np.array(found).reshape(-1, samples, model.ny)


def settling_samples(A: Floats, lead: int, longest: int) -> int:
    """Those in which a step response shows all that decays, or that a log could."""
    radii = np.abs(np.linalg.eigvals(A))
    slowest = radii[radii < 1 - 1e-6].max(initial=0.5)
    samples = lead + 10 - 6 / np.log(slowest)
    growth = np.log(radii.max(initial=1))
    return int(min(samples, lead + 10 + longest, lead + 3 + 3 / growth if growth > 1e-6 else np.inf))
