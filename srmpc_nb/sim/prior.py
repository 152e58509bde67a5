"""What a controller does not know of the plant's state and parameters, as something to draw a truth from."""

from typing import NamedTuple

import numpy as np

from ..model.checks import Floats
from ..problem.estimate import Estimate
from ..runtime.controller import Controller


class Prior(NamedTuple):
    cov: Floats  # of the states and then the learnt parameters
    params: dict[str, Floats]  # the means of those
    estimate: dict[str, Estimate]
    errors: frozenset[str]  # the entries that are forecasts' errors

    @classmethod
    def of(cls, prepared: Controller) -> "Prior":
        problem = prepared.problem
        means = problem.model._signature.split(problem.estimate, prepared._ws.estimate[problem.model.nx :])
        params = {name: np.atleast_1d(mean) for name, mean in means.items()}
        return cls(prepared.cov, params, dict(problem.estimate), frozenset(problem.forecast.keys() & means))

    @property
    def nx(self) -> int:
        return len(self.cov) - sum(map(len, self.params.values()))

    def draw(self, unit: Floats) -> tuple[Floats, dict[str, Floats]]:
        """The state's distance from its estimate, and the parameters, from noise of unit variance."""
        sizes = np.cumsum([self.nx, *map(len, self.params.values())])
        offset, *errors = np.split(coloured(unit, self.cov), sizes[:-1])
        drawn = zip(self.params.items(), errors, strict=True)
        return offset, {name: reflected(mean + error, self.estimate[name]) for (name, mean), error in drawn}


def error_path(first: Floats, error: Estimate, unit: Floats) -> Floats:
    """Of a forecast, from noise of unit variance with a row for each later sample."""
    from scipy.signal import lfilter  # it is slow to import

    decay, drift = error._dynamics(of_forecast=True)
    return np.asarray(lfilter([1], [1, -decay], np.r_[first[None], drift**0.5 * unit], axis=0))


def coloured(unit: Floats, cov: Floats) -> Floats:
    values, vectors = np.linalg.eigh(cov)
    return np.asarray(unit @ (vectors * np.sqrt(values.clip(0))) @ vectors.T)


def reflected(values: Floats, learnt: Estimate) -> Floats:
    """Back from the parameter's bounds. Clipping would leave it stuck on them."""
    lower, upper = learnt.lower, learnt.upper
    if 0 < upper - lower < np.inf:
        folded = upper - np.abs((values - lower) % (2 * (upper - lower)) - (upper - lower))
    else:
        folded = np.where(values < lower, 2 * lower - values, 2 * upper - values)
    return np.where((values < lower) | (values > upper), folded.clip(lower, upper), values)


def widest(priors: list[Prior]) -> Prior:
    """The first of those that doubt the most parameters."""
    return max(priors, key=lambda prior: len(prior.cov) - prior.nx)
