"""Where the held-out rows cannot tell free-run models apart, their mean is safer than the luckiest."""

import numpy as np

from ..model.checks import Floats
from . import structure
from .data import Data
from .free_runs import run_errors
from .predictor import Predictor, linear_predictor, predict
from .refinement import redundancy

_SAME = 0.2  # of the error. Runs that differ by this have errors within 2% of each other
_LEAST_WEIGHT = 0.2  # beside the best model's 1


def _same_run(model: Predictor, expected: Floats, data: Data) -> bool:
    apart, errors = (predict(model, data).expected - expected)[data.used], (data.y - expected)[data.used]
    return bool(np.mean(apart**2) < _SAME**2 * np.nanmean(errors**2))


def plausible(models: list[Predictor], scores: Floats, data: Data) -> list[tuple[float, Predictor]]:
    """With weights that fall by e for each standard error. The best is alone if it runs as their mean."""
    best = models[int(np.argmin(scores))]
    errors = np.nan_to_num(run_errors(best, data, data.used)[data.used])
    weights = np.exp((scores.min() - scores) * np.sqrt(2 * data.held_out.sum() / redundancy(errors)))
    weights *= weights > _LEAST_WEIGHT
    kept = [(weight / weights.sum(), model) for weight, model in zip(weights, models, strict=True) if weight]
    mean = sum(weight * predict(model, data).expected for weight, model in kept)
    return [(1, best)] if _same_run(best, np.asarray(mean), data) else kept


def mean_of(weighted: list[tuple[float, Predictor]], data: Data) -> Predictor:
    """Of the least order that runs as the mean does, by balanced truncation, which keeps a model stable."""
    from scipy.linalg import block_diag, solve_discrete_lyapunov

    taps = tuple(sorted({tap for _, model in weighted for tap in model.taps}))
    models = [
        structure.with_taps(
            model, {tap: np.zeros(len(model.taps)) for tap in taps} | structure.own_taps(model)
        )
        for _, model in weighted
    ]
    A, B = block_diag(*(each.A for each in models)), np.vstack([each.M[each.x, each.v] for each in models])
    C = np.hstack([weight * model.C for weight, model in weighted])
    steady = np.linalg.solve(np.eye(len(A)) - A, B[:, -1])
    rest = C @ steady + sum(weight * model.M[model.e, -1] for weight, model in weighted)
    x0, B[:, -1] = np.hstack([each.x0 for each in models]) - steady, 0

    def root(A: Floats, B: Floats) -> Floats:
        sizes, vectors = np.linalg.eigh(solve_discrete_lyapunov(A, B @ B.T))
        return np.asarray(vectors * np.sqrt(sizes.clip(0)))

    reached, seen = root(A, B), root(A.T, C.T)
    U, sizes, V = np.linalg.svd(seen.T @ reached)
    expected = np.asarray(sum(weight * predict(model, data).expected for weight, model in weighted))
    for n in range(1, 1 + min(int(np.sum(sizes > 1e-8 * sizes[0])), 2 + max(each.n for each in models))):
        into, back = (seen @ U[:, :n] / np.sqrt(sizes[:n])).T, reached @ V[:n].T / np.sqrt(sizes[:n])
        F = into @ np.c_[A @ back, np.zeros(C.T.shape), B]
        mean = linear_predictor(F, C @ back, rest, taps, x0 @ into.T).running_free()
        if _same_run(mean, expected, data):
            break
    return structure.whitened(mean, data)
