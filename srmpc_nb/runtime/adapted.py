"""What the filter has found of the noise."""

from typing import NamedTuple

import numpy as np

from ..model.checks import Floats


class Adapted(NamedTuple):
    """The noise model that the filter and the margins use, after any adaptation.

    It equals the problem's `W` and `V` until the readings contradict those. `Controller.adapted` has
    matrices. In a `Run` or a `Replay` they are variances, with a row for each sample.
    """

    W: Floats  #: The process noise.
    V: Floats  #: The measurement noise.
    disturbance: Floats  #: The amount that is added to each state in each sample.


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
