"""What the filter has found of the noise."""

from typing import NamedTuple

import numpy as np

from ..model.checks import Floats


class Adapted(NamedTuple):
    """The noise that the filter and the margins go by: the stated one, until the readings speak against it.

    A controller gives `W` and `V` as matrices. A run and a replay give their variances, a row for a sample.
    """

    W: Floats
    V: Floats
    disturbance: Floats  # added to each state in a sample


def from_values(values: Floats, nx: int) -> Adapted:
    """The last axis is as the kernel `adapted_values` has it."""
    return Adapted(*map(np.array, np.split(values, [nx, values.shape[-1] - nx], axis=-1)))


def with_variances(cov: Floats, variances: Floats) -> Floats:
    """The same correlations."""
    before = np.diag(cov)
    roots = np.sqrt(np.divide(variances, before, out=np.zeros(len(cov)), where=before > 0))
    scaled = cov * np.outer(roots, roots)
    np.fill_diagonal(scaled, variances)
    return np.asarray(scaled)
