"""Unknowns that a search has left where they make no difference to the logs."""

import numpy as np

from ..model.checks import Floats
from .search import Found, Search

_NO_DIFFERENCE = 1e-4  # in squared standard errors
_FURTHER = 1e3


def with_idle_guesses(search: Search, found: Found, guess: Floats) -> Found:
    """Rounding alone moves what no reading depends on, such as the noise of a sensor that was not logged."""
    free = search.everything
    score = search.misfit.score(found.unknowns, free, search.filtering)
    if score is None:
        return found
    least = _NO_DIFFERENCE * search.unit(score)
    effects = score.information.diagonal() * (found.unknowns - guess)[free] ** 2
    idle = free[(effects < _NO_DIFFERENCE * least) & (found.unknowns != guess)[free]]
    starts = search.misfit.starts
    # Each try is a pass over all logs, so a state goes back in all of them at once.
    groups = [*idle[idle < starts[0, 0], None], *(np.intersect1d(state, idle) for state in starts.T)]
    for i in filter(len, groups):
        back = found.unknowns.copy()
        back[i] = guess[i]
        if search.value(back) < found.value + least:
            found = found._replace(unknowns=back)
    return found


def without_runaways(search: Search, found: Found) -> tuple[Found, list[int]]:
    """Some parameters are best at infinity, as is the time constant of a path that the plant lacks.

    No search converges on that. So they are held where they no longer matter, and named.
    """
    params = np.intersect1d(search.misfit.params, search.everything)
    here = None if found.converged else search.misfit.score(found.unknowns, params, search.filtering)
    if here is None:
        return found, []
    runaways = []
    for place, i in enumerate(params.tolist()):
        further = found.unknowns.copy()
        further[i] *= _FURTHER
        if here.gradient[place] * further[i] > 0 or not search.lower[i] <= further[i] <= search.upper[i]:
            continue
        there = search.misfit.score(further, params, search.filtering)
        if there is None or abs(there.value - here.value) > _NO_DIFFERENCE * search.unit(here):
            continue
        # A parameter near 0 matters as little, but keeps its slope.
        if _FURTHER * abs(there.gradient[place]) <= abs(here.gradient[place]):
            runaways.append(i)
    if not runaways:
        return found, []
    rest = np.setdiff1d(search.everything, runaways)
    return search.run(found.unknowns, rest, logarithms=False, evaluations=200), runaways
