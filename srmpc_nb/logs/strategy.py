"""From a poor guess to the best fit: which searches to run, and in what order."""

import copy

import numpy as np

from ..model.checks import Floats
from .misfit import Misfit
from .pieces import Pieces
from .search import Found, Search

_TRIAL_PIECES = 20_000  # of each log, while the right valley is sought
_SHOWS = 0.03
_EXPLAINED = 0.95  # the share of the readings' variance from which on a free run needs no second opinion


def _revived(search: Search, unknowns: Floats) -> Floats:
    """A variance that a wrong model drove to nothing is raised until it shows in the innovations again."""
    noise, revived = search.misfit.noise, unknowns.copy()
    if search.filtering and len(noise) and (score := search.misfit.score(unknowns, noise, True)):
        shown = _SHOWS * np.sqrt(score.readings / np.diag(score.information.sum(axis=0)))
        revived[noise] = np.where(shown < np.inf, np.maximum(unknowns[noise], shown), unknowns[noise])
    return revived


def _by_both_routes(search: Search, start: Floats, good_enough: float) -> Found:
    start = _revived(search, start)
    rough = search.run(start, search.everything, logarithms=True, evaluations=60)
    found = search.run(_revived(search, rough.unknowns), search.everything, logarithms=False, evaluations=200)
    if found.converged and found.value <= good_enough:
        return found
    direct = search.run(start, search.everything, logarithms=False, evaluations=200)
    return direct if direct.value < found.value - 1e-6 * abs(found.value) else found


def _by_prediction(misfit: Misfit, guess: Floats, lower: Floats, upper: Floats) -> Found:
    """The noise comes first. It grows to cover the model's error, and the filter then stays near the log."""
    search = Search(misfit, lower, upper, True)
    start = search.run(guess, np.setdiff1d(search.everything, misfit.params), logarithms=True, evaluations=25)
    return _by_both_routes(search, start.unknowns, -np.inf)


def _by_simulation(misfit: Misfit, guess: Floats, lower: Floats, upper: Floats) -> Found:
    """The free run of a plant that oscillates has many valleys, and the filter's predictions few."""
    search = Search(misfit, lower, upper, False)
    readings = misfit.readings()
    means = np.nansum(readings, axis=0) / (~np.isnan(readings)).sum(axis=0)
    good_enough = (1 - _EXPLAINED) * np.nansum((readings - means) ** 2) / 2
    found = _by_both_routes(search, guess, good_enough)
    if found.converged and found.value <= good_enough:
        return found
    other = _by_both_routes(search, _by_prediction(misfit, guess, lower, upper).unknowns, np.inf)
    return other if other.value < found.value else found


def best_fit(misfit: Misfit, guess: Floats, lower: Floats, upper: Floats, filtering: bool) -> Found:
    trial = copy.copy(misfit)
    trial.logs = [Pieces._make(array[:_TRIAL_PIECES] for array in pieces) for pieces in misfit.logs]
    found = (_by_prediction if filtering else _by_simulation)(trial, guess, lower, upper)
    if max(len(pieces.stretch) for pieces in misfit.logs) <= _TRIAL_PIECES:
        return found
    # The first rows may have shown nothing, and then the guess is the better start.
    search = Search(misfit, lower, upper, filtering)
    whole = search.run(found.unknowns, search.everything, logarithms=False, evaluations=30)
    if whole.converged:
        return whole
    other = (_by_prediction if filtering else _by_simulation)(misfit, guess, lower, upper)
    return other if other.value < whole.value else whole
