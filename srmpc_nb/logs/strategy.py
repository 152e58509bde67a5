"""From a poor guess to the best fit: which searches to run, and in what order."""

import copy
from collections.abc import Iterator

import numpy as np

from ..model.checks import Floats
from .misfit import Misfit
from .search import Found, Search

_TRIAL_PIECES = 20_000  # of each log, while the right valley is sought
_SHOWS = 0.03
_EXPLAINED = 0.95  # the share of the readings' variance from which on a free run needs no second opinion
_SCATTERED, _RETRIES = 100, 3  # other guesses that are scored, and searched from
_FACTORS = 1.5, 100  # by which the nearest and the furthest of them may differ from the user's
_SAME = 1e-6  # of a misfit


def _revived(search: Search, unknowns: Floats) -> Floats:
    """A variance that a wrong model drove to nothing is raised until it shows in the innovations again."""
    noise, revived = search.misfit.noise, unknowns.copy()
    if search.filtering and len(noise) and (score := search.misfit.score(unknowns, noise, True)):
        shown = _SHOWS * np.sqrt(score.readings / score.information.diagonal())
        revived[noise] = np.where(shown < np.inf, np.maximum(unknowns[noise], shown), unknowns[noise])
    return revived


def _by_both_routes(search: Search, start: Floats, good_enough: float) -> Found:
    start = _revived(search, start)
    rough = search.run(start, search.everything, logarithms=True, evaluations=60)
    found = search.run(_revived(search, rough.unknowns), search.everything, logarithms=False, evaluations=200)
    if found.converged and found.value <= good_enough:
        return found
    direct = search.run(start, search.everything, logarithms=False, evaluations=200)
    return direct if direct.value < found.value - _SAME * abs(found.value) else found


def _scattered(search: Search, guess: Floats) -> list[Floats]:
    """The best few of many guesses, with each parameter larger or smaller by a factor."""
    params, rng = search.misfit.params, np.random.default_rng(0)
    if not len(params):
        return []
    guesses = np.tile(guess, (_SCATTERED, 1))
    reach = np.geomspace(*_FACTORS, _SCATTERED)[:, None]
    guesses[:, params] *= reach ** rng.uniform(-1, 1, (_SCATTERED, len(params)))
    guesses = guesses.clip(search.lower, search.upper)
    values = np.array([search.value(each) for each in guesses])
    return [guesses[i] for i in np.argsort(values)[:_RETRIES] if values[i] < np.inf]


def _good_free_run(misfit: Misfit) -> float:
    readings = misfit.readings()
    means = np.nansum(readings, axis=0) / (~np.isnan(readings)).sum(axis=0)
    return float((1 - _EXPLAINED) * np.nansum((readings - means) ** 2) / 2)


def _attempt(search: Search, start: Floats) -> Found:
    if not search.filtering:
        return _by_both_routes(search, start, _good_free_run(search.misfit))
    # The noise comes first. It grows to cover the model's error, and the filter then stays near the log.
    others = np.setdiff1d(search.everything, search.misfit.params)
    return _by_both_routes(
        search, search.run(start, others, logarithms=True, evaluations=25).unknowns, -np.inf
    )


def _other_starts(search: Search, guess: Floats) -> Iterator[Floats]:
    """Each method rescues the other. The free run of a plant that oscillates has many valleys, and the
    filter's predictions few. But a filter with a wrong model may push a hidden state into a kink."""
    other = Search(search.misfit, search.lower, search.upper, not search.filtering)
    yield _attempt(other, guess).unknowns
    yield from _scattered(search, guess)
    if search.filtering:
        yield from (_attempt(other, start).unknowns for start in _scattered(other, guess))


def _from_guess(search: Search, guess: Floats) -> Found:
    """No likelihood is known to be good enough. So once the guess has failed, every other start is tried."""
    best = first = _attempt(search, guess)
    good_enough = -np.inf if search.filtering else _good_free_run(search.misfit)
    if best.converged and (search.filtering or best.value <= good_enough):
        return best
    for start in _other_starts(search, guess):
        found = _attempt(search, start)
        gain, margin = best.value - found.value, _SAME * abs(found.value)
        if gain > (-margin if found.converged and not best.converged else margin):
            best = found
        if best.converged and best.value <= good_enough:
            break
    # An unstable plant has no free run, and some stable model that explains little must not stand in for it.
    return first if first.value == np.inf and not search.filtering and best.value > good_enough else best


def best_fit(search: Search, guess: Floats) -> Found:
    misfit = search.misfit
    if max(len(pieces.counts) for pieces in misfit.logs) <= _TRIAL_PIECES:
        return _from_guess(search, guess)
    trial = copy.copy(misfit)
    trial.logs = [pieces.part(0, _TRIAL_PIECES) for pieces in misfit.logs]
    found = _from_guess(Search(trial, search.lower, search.upper, search.filtering), guess)
    whole = search.run(found.unknowns, search.everything, logarithms=False, evaluations=30)
    if whole.converged:
        return whole
    # The first rows may have shown nothing, and then the guess is the better start.
    other = _from_guess(search, guess)
    return other if other.value < whole.value else whole
