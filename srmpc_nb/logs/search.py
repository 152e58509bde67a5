"""Minimise a misfit with SciPy's trust-region method for bounded least squares."""

import math
from typing import NamedTuple

import numpy as np

from ..model.checks import Floats
from .information import Indices
from .misfit import Misfit, Score

_ROUGH, _FINE = 1e-1, 1e-6  # what is left to gain, in squared standard errors
_LEAST_LOG_VARIANCE = -1500.0  # of one reading: it keeps the negative log-likelihood above 0
_WIDEST = 80.0  # of a logarithm's change


class Found(NamedTuple):
    unknowns: Floats
    value: float
    converged: bool


class _Arrived(Exception):
    pass


class Search:
    """`filtering` chooses the likelihood, and otherwise the free run's squares."""

    def __init__(self, misfit: Misfit, lower: Floats, upper: Floats, filtering: bool) -> None:
        self.misfit, self.lower, self.upper, self.filtering = misfit, lower, upper, filtering
        self.everything = np.setdiff1d(np.flatnonzero(lower < upper), [] if filtering else misfit.noise)

    def value(self, unknowns: Floats) -> float:
        score = self.misfit.score(unknowns, self.everything[:0], self.filtering)
        return score.value if score else math.inf

    def unit(self, score: Score) -> float:
        """Twice the change in the value that one standard error makes."""
        return 1 if self.filtering else 2 * score.value / score.readings

    def _left_to_gain(self, score: Score, at: Floats, lower: Floats, upper: Floats) -> float:
        """Newton's decrement, without the unknowns that a bound holds."""
        unit, gradient = self.unit(score), score.gradient
        room = np.where(gradient > 0, at - lower, upper - at)
        inside = ~(room * np.abs(gradient) < _FINE * unit)
        return score.information.scaled(inside.astype(float)).decrement() / unit if unit else 0.0

    def run(self, start: Floats, free: Indices, *, logarithms: bool, evaluations: int) -> Found:
        """With `logarithms`, each parameter and variance keeps its sign and moves by factors, which suits a
        poor guess. Without, it can pass through 0, and a variance can come back from there."""
        from scipy.optimize import least_squares  # slow to import

        first, origin = self.misfit.score(start, free, self.filtering), start[free]
        if first is None or not len(free):
            return Found(start, first.value if first else math.inf, first is not None)
        by_factors = (free < self.misfit.starts[0, 0]) & (origin != 0) & logarithms
        # A step of 1 in any other unknown would change the residuals by as much as they are.
        typical = first.readings if self.filtering else 2 * first.value
        units = np.where(by_factors, origin, math.sqrt(typical or 1) / first.information.units())
        ends = np.array([self.lower[free], self.upper[free]])
        ratios = np.log((ends / units).clip(math.exp(-_WIDEST), math.exp(_WIDEST)))
        lower, upper = np.sort(np.where(by_factors, ratios, (ends - origin) / units), axis=0)
        best, jacobian = Found(start, first.value, False), np.zeros(0)

        def residuals(steps: Floats) -> Floats:
            nonlocal best, jacobian
            unknowns, factors = start.copy(), np.exp(steps * by_factors)
            unknowns[free] = np.where(by_factors, origin * factors, origin + units * steps).clip(*ends)
            score = self.misfit.score(unknowns, free, self.filtering) if steps.any() else first
            if score is None:
                return np.full(first.information.places.size + 1, np.inf)
            score = score._replace(information=score.information.scaled(units * factors))
            if score.value <= best.value:
                left = self._left_to_gain(score, steps, lower, upper)
                best = Found(unknowns, score.value, left < 1e4 * _FINE)
                if left < (_ROUGH if logarithms else _FINE):
                    raise _Arrived
            squares = 2 * score.value - _LEAST_LOG_VARIANCE * score.readings * self.filtering
            values, jacobian = score.information.as_least_squares(squares)
            return values

        try:
            result = least_squares(
                residuals,
                np.zeros(len(free)),
                lambda _: jacobian,
                (lower, upper),
                x_scale=1.0 if logarithms else "jac",
                ftol=1e-15,
                xtol=1e-13,
                gtol=None,
                max_nfev=evaluations,
            )
        except _Arrived:
            return best
        except (ValueError, np.linalg.LinAlgError):  # a start on a bound was moved off it, to no finite score
            return best._replace(converged=False)
        exact = not self.filtering and best.value < 1e-20 * float(np.nansum(self.misfit.readings() ** 2))
        return best._replace(converged=best.converged or (exact and result.status > 0))
