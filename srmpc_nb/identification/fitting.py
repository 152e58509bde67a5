"""From scaled signals to one model: the search for its structure, and its last fit to all samples."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..model.checks import Floats
from . import averaging, network, search, simulation, structure
from .data import Data, Tap, joined, searched, starts_at_rest, with_held_out
from .doubts import no_better_than_the_mean
from .free_runs import StateSpread, run_errors
from .innovations import Feedback, feedback_in, is_the_plant
from .predictor import Predictor, predict
from .refinement import LEAST_VARIANCE, MOST_PAST_INPUTS, NO_PRIOR, STABLE, Prior, refined, variances
from .sampling import Mask
from .signals import Part, without
from .spikes import glitches_by
from .starts import dead_times

_FAR_BETTER = 0.05  # of the error
_ROUNDS = 3  # of searching, and leaving out the glitches that the best model shows


class Found(NamedTuple):
    model: Predictor  # fitted to all samples
    predictor: Predictor  # the likeliest linear one, fitted to `searched`
    searched: Data
    whole: Data
    unseen_errors: Floats  # of the model's free run, before it was fitted to the held-out rows too
    feedback: Feedback
    exact: bool  # whether the predictor is the plant, for all that its errors show
    inputs_help: bool
    glitches: Mask


def _prepared(parts: list[Part], moving: list[int], nu: int) -> tuple[Data, Data, list[tuple[Tap, ...]]]:
    """The data to search in, all of it, and the dead times to start from."""
    some = searched(parts)
    dead = dead_times(joined(some), moving)
    late = np.array(moving) >= nu
    dead[:, late] = np.minimum(dead[:, late], MOST_PAST_INPUTS // max(late.sum(), 1))
    taps = search.first_taps(dead, moving)
    lead = int(1.2 * np.nanmax(dead, initial=0)) + 4
    rest, likely = (
        starts_at_rest(parts, lead),
        frozenset(tap for each in taps[:2] for tap in each if tap[1] or each is taps[0]),
    )
    data, whole = (
        dataclasses.replace(joined(each, lead, rest), nu=nu, likely=likely) for each in (some, parts)
    )
    return with_held_out(data), whole, taps


def _prior_for(model: Predictor, data: Data) -> Prior:
    if model.nh:
        return network.prior_for(model, data)
    if not model.has_noise:
        return simulation.prior_for(model, data)
    return STABLE if model.radius() < 1 else NO_PRIOR


def settled(model: Predictor, data: Data, other: Data) -> Predictor:
    """The model that was fitted to `data`, with first states for `other`."""
    if other.segments == data.segments:
        return model
    x0 = np.tile(StateSpread.of(model, data).mean, (len(other.segments), 1))
    fixed = model.but(x0=x0, free=np.zeros(model.free.shape, bool))
    return refined(fixed, other, iterations=3).but(free=model.free)


def _inputs_help(predictor: Predictor, data: Data) -> bool:
    """Whether held-out readings are clearly likelier with them, which in a loop no free run shows."""
    kept = {tap: weights for tap, weights in structure.own_taps(predictor).items() if tap[0] >= data.nu}
    blind = refined(structure.with_taps(predictor, kept), data)
    own, others = (
        variances(predict(each, data).errors, data.held_out.astype(float)) for each in (predictor, blind)
    )
    return bool(data.held_out.sum(axis=0) @ np.log((others + LEAST_VARIANCE) / (own + LEAST_VARIANCE)) > 6)


def best_model(
    raw: list[Part], glitches: Mask, moving: list[int], nu: int, order: int | None, nonlinear: bool
) -> Found:
    for left in reversed(range(_ROUNDS)):
        parts = without(raw, glitches)
        data, whole, taps = _prepared(parts, moving, nu)
        predictors = search.of_each_order(data, taps, order)
        best = min(predictors, key=lambda each: each.score)
        seen = glitches_by(best, parts, raw, StateSpread.of(best, data).mean)
        if not left or np.array_equal(seen, glitches):
            break
        glitches = seen

    def refitted(model: Predictor) -> Predictor:
        return refined(settled(model, data, whole), whole, _prior_for(model, data), iterations=20)

    predictor = predictors[-1] if order else best
    feedback, linear, weighted = feedback_in(predictor, data), list[Predictor](), []
    biased = feedback.present and simulation.feedback_would_bias(predictor, data, feedback.share)
    exact = is_the_plant(predictor, data)
    if not biased and not exact:
        models, scores = simulation.of_each_order(predictors, data, order)
        linear, weighted = models[np.argmin(scores) :][:2], averaging.plausible(models, scores, data)
    score = simulation.run_score(linear[0], data) if linear else np.inf
    # The rest of the search would take longer than all before it, and hardly changes a predictor's run.
    if not score < simulation.run_score(predictor, data) - _FAR_BETTER:
        predictor = search.chosen(predictors, data, order)
        if not score < simulation.run_score(predictor, data):
            linear, weighted = [predictor], []
    model = (network.with_network(linear, data) if nonlinear else None) or linear[0]
    if len(weighted) > 1 and not model.nh:
        final = averaging.mean_of([(weight, refitted(each)) for weight, each in weighted], whole)
    else:
        final = refitted(model)
    unseen = run_errors(model, data, ~data.fitted)
    helps = not no_better_than_the_mean(unseen, data).all() or _inputs_help(predictor, data)
    return Found(final, predictor, data, whole, unseen, feedback, exact, helps, glitches)
