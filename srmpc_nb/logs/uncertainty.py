"""How well logs determine the fitted parameters."""

import numpy as np

from ..model.checks import Floats
from .information import UNSEEN, Indices
from .misfit import Misfit

_INVOLVED = 1e-3  # the share of a parameter in a direction that is not seen


def _long_run_variances(residuals: list[Floats]) -> Floats:
    """Of each reading. A free run's errors come in stretches, which tell less than as many lone errors."""
    filled = [np.nan_to_num(each) for each in residuals]
    squares = sum((each**2).sum(axis=0) for each in filled)
    neighbours = sum((each[1:] * each[:-1]).sum(axis=0) for each in filled)
    counts = np.maximum(sum((~np.isnan(each)).sum(axis=0) for each in residuals), 1)
    likeness = np.nan_to_num(neighbours / squares).clip(0, 1 - 2 / (counts + 2))
    return np.asarray(squares / counts * (1 + likeness) / (1 - likeness))


def standard_errors(
    misfit: Misfit, unknowns: Floats, free: Indices, filtering: bool, residuals: list[Floats]
) -> tuple[Floats, list[list[int]]]:
    """Those of the parameters, and the groups of them in which some change leaves no trace in the logs."""
    from scipy.sparse.csgraph import connected_components  # slow to import

    score, std = misfit.score(unknowns, free, filtering), np.zeros(len(unknowns))
    if score is None:
        return np.full(len(misfit.params), np.nan), []
    units, free = score.information.units(), free[: score.information.shared]
    information, _, of_starts, _ = score.information.scaled(1 / units).eliminated()
    values, vectors = np.linalg.eigh(information.sum(axis=0))
    seen = values > UNSEEN
    cov = vectors[:, seen] / values[seen] @ vectors[:, seen].T
    if not filtering:
        cov = cov @ np.tensordot(_long_run_variances(residuals), information, 1) @ cov
        cov *= score.readings / max(score.readings - seen.sum() - (of_starts > UNSEEN).sum(), 1)
    std[free] = np.sqrt(np.diag(cov).clip(0)) / units[: len(free)]
    hidden = np.abs(vectors[:, ~seen] @ vectors[:, ~seen].T) > _INVOLVED**2
    lost = np.diag(hidden) & np.isin(free, misfit.params)
    std[free[lost]] = np.inf
    _, labels = connected_components(hidden)
    return std[misfit.params], [free[lost & (labels == label)].tolist() for label in np.unique(labels[lost])]
