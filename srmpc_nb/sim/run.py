"""The record of one closed-loop simulation."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..checks import Floats


@dataclass(frozen=True, eq=False)
class Run:
    """Arrays have a row for each sample. A run that diverged ends at its last finite state."""

    x: Floats  # the true state when it was measured
    x_hat: Floats  # the corrected estimate
    x_std: Floats  # the filter's own standard deviation of that estimate
    y: Floats  # NaN where a reading was not due
    u: Floats  # the input returned, which acts `input_delay` samples later
    status: NDArray[np.int64]  # the bits of Status
    cost: Floats  # the stage cost at the true state, with rate and soft-bound terms and no barrier
    step_us: Floats  # the computing time of prepare and feedback
    x_ref: Floats
    u_ref: Floats
    params: dict[str, Floats]  # the estimates of the learnt parameters
    u_min: Floats
    u_max: Floats
    x_min: Floats  # ±inf where there is no bound
    x_max: Floats
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    dt: float | None
    diverged: bool

    @property
    def mean_cost(self) -> float:
        """Infinite for a run that diverged."""
        return math.inf if self.diverged else float(self.cost.mean())
