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

    @classmethod
    def of(cls, prepared: Controller) -> "Prior":
        estimate, params = dict(prepared.problem.estimate), prepared.params
        return cls(prepared.cov, {name: np.atleast_1d(params[name]) for name in estimate}, estimate)

    @property
    def nx(self) -> int:
        return len(self.cov) - sum(map(len, self.params.values()))

    def draw(self, unit: Floats) -> tuple[Floats, dict[str, Floats]]:
        """The state's distance from its estimate, and the parameters, from noise of unit variance."""
        sizes = np.cumsum([self.nx, *map(len, self.params.values())])
        offset, *errors = np.split(coloured(unit, self.cov), sizes[:-1])
        drawn = zip(self.params.items(), errors, strict=True)
        return offset, {name: reflected(mean + error, self.estimate[name]) for (name, mean), error in drawn}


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
