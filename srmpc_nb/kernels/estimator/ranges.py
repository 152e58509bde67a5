"""The estimate within what the states and the parameters can be."""

import math

from ..dynamics.states import cov_to_tangent, normalise
from ..language import Array, inline, rolled
from ..linalg.matrix import add, clip, loaded
from .fields import Estimator, Filter


@inline
def keep_unit_norm(estimator: Estimator) -> None:
    normalise(estimator, estimator.estimate)
    if estimator.filters:
        cov_to_tangent(estimator, estimator.estimate, estimator.cov)


@inline
def clipped_entry(f: Filter, estimate: Array, j: int) -> float:
    low, high = -math.inf, math.inf
    if f.estimator.has_range and j < f.nx:
        low, high = f.estimator.x_range[0, min(j, f.nx - 1)], f.estimator.x_range[1, min(j, f.nx - 1)]
    if f.nt > 0 and j >= f.nx:
        low, high = f.parameters.theta_min[max(j - f.nx, 0)], f.parameters.theta_max[max(j - f.nx, 0)]
    return clip(estimate[j], low, high)


@inline
def clip_to_range(f: Filter, estimate: Array) -> None:
    for j in range(0 if f.estimator.has_range else f.nx, f.ne):
        estimate[j] = clipped_entry(f, estimate, j)


@inline
def project_to_range(f: Filter, estimate: Array, cov: Array) -> None:
    """The least likely entry goes to its bound, as an exact reading would take it, and so on.

    Clipping alone would undo what the readings say of a sum, such as a pressure.
    """
    if f.estimator.has_range:
        Sigma = loaded(cov)
        for _ in rolled(f.ne):
            worst, most = 0, 0.0
            for j in rolled(f.ne):
                beyond = clipped_entry(f, estimate, j) - estimate[j]
                free = Sigma[j, j] > f.tol.resolution * cov[j, j] + f.tol.tiny
                if free and beyond * beyond > most * Sigma[j, j]:
                    worst, most = j, beyond * beyond / Sigma[j, j]
            if most == 0.0:
                break
            column = loaded(Sigma[worst])
            add(estimate, (clipped_entry(f, estimate, worst) - estimate[worst]) / column[worst], column)
            for a in rolled(f.ne):
                add(Sigma[a], -column[a] / column[worst], column)
    clip_to_range(f, estimate)
