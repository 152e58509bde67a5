"""Minimise a misfit with SciPy's trust-region method for bounded least squares."""

import math
from typing import NamedTuple

import numpy as np

from ..model.checks import Floats
from .misfit import Indices, Misfit, Score

_ROUGH, _FINE = 1e-1, 1e-6  # what is left to gain, in squared standard errors
_LEAST_LOG_VARIANCE = -1500.0  # of one reading: it keeps the negative log-likelihood above 0
_WIDEST = 80.0  # of a logarithm's change


class Found(NamedTuple):
    unknowns: Floats
    value: float
    converged: bool


class _Arrived(Exception):
    pass


def balanced_spectrum(information: Floats) -> tuple[Floats, Floats, Floats]:
    """Each unknown's unit, and the eigenvalues and eigenvectors in those units."""
    units = np.sqrt(np.where(np.diag(information) > 0, np.diag(information), 1))
    values, vectors = np.linalg.eigh(information / units / units[:, None])
    return units, values, vectors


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
        information, unit = score.information.sum(axis=0), self.unit(score)
        room = np.where(score.gradient > 0, at - lower, upper - at)
        inside = ~(room * np.abs(score.gradient) < _FINE * unit)
        units, values, vectors = balanced_spectrum(information[np.ix_(inside, inside)])
        along = vectors.T @ (score.gradient[inside] / units)
        return float(np.sum(along**2 / np.maximum(values, 1e-10)) / unit) if unit else 0.0

    def _as_residuals(self, score: Score) -> tuple[Floats, Floats]:
        """A few residuals and their Jacobian, with the score's value, gradient and Hessian."""
        size = math.sqrt(2 * score.value - _LEAST_LOG_VARIANCE * score.readings * self.filtering)
        first = score.gradient / size if size else score.gradient
        information = score.information.sum(axis=0)
        units = balanced_spectrum(information)[0]
        values, vectors = np.linalg.eigh((information - np.outer(first, first)) / units / units[:, None])
        return size * np.eye(len(first) + 1)[0], np.vstack(
            [first, (vectors * np.sqrt(values.clip(0))).T * units]
        )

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
        units = np.where(
            by_factors, origin, math.sqrt(typical or 1) / balanced_spectrum(first.information.sum(axis=0))[0]
        )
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
                return np.full(len(free) + 1, np.inf)
            slopes = units * factors
            score = score._replace(
                gradient=score.gradient * slopes, information=score.information * slopes * slopes[:, None]
            )
            if score.value <= best.value:
                left = self._left_to_gain(score, steps, lower, upper)
                best = Found(unknowns, score.value, left < 1e4 * _FINE)
                if left < (_ROUGH if logarithms else _FINE):
                    raise _Arrived
            values, jacobian = self._as_residuals(score)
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
