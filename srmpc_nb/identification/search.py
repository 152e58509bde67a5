"""The order and the dead times whose predictor scores best."""

import math
from collections.abc import Iterable

import numpy as np

from ..compiler.progress import shown
from ..model.checks import Floats
from . import structure
from .data import Data, Tap
from .predictor import Predictor, predict
from .refinement import NO_PRIOR, STABLE, Prior, refined
from .starts import Subspace

HIGHEST_ORDER = 12
_PATIENCE = 2  # orders past the best
_CRAWL = 0.2  # of the error, in two orders
_CLEARLY_UNSTABLE = 15.0  # in the log-likelihood


def best_of(
    best: Predictor | None, starts: Iterable[Predictor], data: Data, prior: Prior = NO_PRIOR
) -> Predictor:
    for start in starts:
        model = refined(start, data, prior, rival=best.score if best else math.inf)
        best = model if best is None or model.score < best.score else best
    assert best is not None
    return best


def with_best_lags(
    model: Predictor, data: Data, prior: Prior = NO_PRIOR, directions: tuple[int, ...] = (-1, 1)
) -> Predictor:
    """Each tap moves for as long as that pays."""
    for tap in model.taps:
        for direction in directions:
            moved, samples = False, direction
            while tap in model.taps and 0 <= tap[1] + direction <= data.lead:
                samples = min(max(samples, -tap[1]), data.lead - tap[1])
                better = best_of(model, [structure.shifted(model, tap, samples)], data, prior)
                if better is not model:
                    model, tap, samples, moved = better, (tap[0], tap[1] + samples), 2 * samples, True
                elif samples == direction:
                    break
                else:
                    samples = direction
            if moved and direction < 0:
                break
    return model


def grown(model: Predictor, data: Data, disturbance: bool = False) -> list[Predictor]:
    """With a fast or a slow pole more, where the errors are largest."""
    errors = predict(model, data).errors
    if not np.isfinite(errors).all():
        return []
    slow = 1 - 10 / max(data.longest(), 100)
    lasting = np.add.reduceat(errors, np.arange(0, len(errors), int(1 / (1 - slow))))
    size = errors.std(axis=0) + 1e-9
    directions = (np.linalg.svd(each / size, full_matrices=False)[2][0] * size for each in (errors, lasting))
    return [
        structure.with_pole(model, pole, seen, disturbance=disturbance)
        for pole, seen in zip((0.5, slow), directions, strict=True)
    ]


def of_each_order(data: Data, first_taps: list[tuple[Tap, ...]], order: int | None) -> list[Predictor]:
    """From order 1 up, until more no longer pays."""
    readings, signals = data.counts.sum(), 2 * data.y.shape[1] + len(first_taps[0])
    highest = order or int(np.clip(readings // (8 * signals), 1, HIGHEST_ORDER))
    subspaces: dict[tuple[Tap, ...], Subspace] = {}
    found: list[Predictor] = []
    for n in shown(range(1, highest + 1), "Identifying", "orders"):
        choices = dict.fromkeys([*(each.taps for each in found[-1:]), *first_taps])
        subspaces |= {taps: Subspace(data, taps, highest) for taps in choices if taps not in subspaces}
        starts = [subspaces[taps].of_order(n) for taps in choices]
        # Without its gain on the errors, a stable guess cannot run away.
        calm = structure.stabilised(starts[0], 0.999)
        calm.M[calm.x, calm.e] *= 1e-3
        starts += grown(found[-1], data) if found else [calm]
        starts = sorted((refined(each, data, iterations=2) for each in starts), key=lambda each: each.score)
        model = best_of(None, (structure.whitened(each, data) for each in starts[:2]), data)
        found.append(with_best_lags(model, data))
        scores = [each.score for each in found]
        # A real plant's predictor gains a little from every order.
        crawls = n > 6 + data.y.shape[1] and scores[-3] - scores[-1] < _CRAWL * readings
        if not order and (crawls or n - 1 - np.argmin(scores) >= _PATIENCE):
            break
    return found


def _simpler(model: Predictor, data: Data) -> Predictor:
    """The best of one pole less. A pole may have stood in for a dead time."""
    poles = structure.poles_of(model)
    starts = [structure.without_pole(model, pole) for pole in poles]
    starts = sorted(
        (refined(each, data, iterations=1) for each in starts if each.order), key=lambda m: m.score
    )
    return with_best_lags(best_of(None, starts[:2], data), data) if starts else model


def _with_best_taps(model: Predictor, data: Data, rival: float) -> Predictor:
    for column in sorted({j for j, _ in model.taps}):
        starts = structure.with_other_taps(model, column, data.lead)
        trials = (refined(start, data, rival=min(model.score, (model.score + rival) / 2)) for start in starts)
        model = min([model, *trials], key=lambda each: each.score)
    return model


def chosen(found: list[Predictor], data: Data, order: int | None) -> Predictor:
    best = found[-1] if order else min(found, key=lambda model: model.score)
    best = _with_best_taps(best, data, best.score)
    while not order and best.order > 1:
        simpler = _simpler(best, data)
        simpler = min(simpler, found[best.order - 2], key=lambda model: model.score)
        simpler = _with_best_taps(simpler, data, best.score)
        if simpler.score >= best.score:
            break
        best = simpler
    return _with_integrators(_with_disturbances(best, data, order), data)


def _with_disturbances(model: Predictor, data: Data, order: int | None) -> Predictor:
    """A pole that the inputs do not move would else get a gain from chance alone."""
    first = model
    while True:
        starts = (
            [] if order else [structure.with_disturbance(model, pole) for pole in structure.poles_of(model)]
        )
        if model.disturbances < model.ny + 1 and (order or model.n < HIGHEST_ORDER // 2):
            starts += grown(model, data, disturbance=True)
        better = best_of(model, [each for each in starts if each.order], data)
        if better is model:
            return model if model is first else with_best_lags(model, data)
        model = better


def _with_integrators(model: Predictor, data: Data) -> Predictor:
    """A pole too slow for the log to show its decay integrates. None grows unless the log is clear."""
    length = data.longest()
    while (poles := structure.poles_of(model)) and (abs(1 - poles[0]) < 4 / length or poles[0].real >= 1):
        pinned = refined(structure.with_integrator(model, poles[0]), data)
        if pinned.score > model.score and abs(1 - poles[0]) > 0.1 / length:
            break
        model = pinned
    if model.radius() < 1:
        return model
    stable = refined(structure.stabilised(model, 1 - 1 / length), data, STABLE)
    grows = max(map(abs, structure.poles_of(model)), default=0) > math.exp(4 / length)
    return (
        model
        if grows and stable.score > model.score + _CLEARLY_UNSTABLE + 0.02 * data.counts.sum()
        else stable
    )


def first_taps(dead: Floats, columns: list[int]) -> list[tuple[Tap, ...]]:
    """Each column's least dead time; those of all its readings; and none."""
    lags = [sorted({int(lag) for lag in each[~np.isnan(each)]}) or [0] for each in dead.T]
    least = tuple((j, each[0]) for j, each in zip(columns, lags, strict=True))
    apart = tuple(
        (j, lag)
        for j, each in zip(columns, lags, strict=True)
        for lag, before in zip(each, [-9, *each], strict=False)
        if lag > before + 1
    )
    return list(dict.fromkeys([least, apart, tuple((j, 0) for j in columns)]))
