"""What a closed loop did, sample by sample."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ..model.checks import Floats
from ..runtime.adapted import Adapted
from ..runtime.status import Status


@dataclass(frozen=True, eq=False)
class Samples:
    """The content of a `Run`, which its plot and its files read."""

    x: Floats  # the true state when it was measured, or NaN where the plant does not tell it
    x_hat: Floats  # the corrected estimate
    x_std: Floats  # the filter's own standard deviation of that estimate
    y: Floats  # NaN where a reading was not due
    u: Floats  # the input returned, which acts `input_delay` samples later
    status: NDArray[np.int64]  # the bits of Status
    cost: Floats  # the stage cost at the true state, with rate terms, penalties and switches, and no barrier
    step_us: Floats  # the computing time of prepare and feedback
    x_ref: Floats
    u_ref: Floats
    params: dict[str, Floats]  # the estimates of the learnt parameters
    params_std: dict[str, Floats]
    u_limits: Floats  # (samples, 2, nu): the lower and the upper bounds that were in force
    x_limits: Floats  # ±inf where there is none
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    dt: float | None
    diverged: bool
    outputs: Floats  # at the true state
    output_ref: Floats
    forecast: dict[str, Floats]  # what those parameters really did
    constraints: dict[str, Floats]  # each function, at the true state
    constraint_limits: dict[str, Floats]
    recorded: bool  # whether it is a live loop's, in which the estimate stands for the true state
    adapted: Adapted | None = None  # None in a file that is older than adaptation
    switched: dict[str, NDArray[np.bool_]] = field(default_factory=dict)  # where each discrete input did
    priced: bool = False  # whether the problem has a price of any kind
    x_inferred: Floats | None = None  # what stands for `x` in costs and limits, if any of that is NaN
    plant: dict[str, Floats] = field(default_factory=dict)  # the variables of a plant with other states
    ended: bool = False  # whether a simulator stopped the run early, as at the end of an episode

    # The limits of the last sample.
    u_min = property(lambda self: self.u_limits[-1, 0])
    u_max = property(lambda self: self.u_limits[-1, 1])
    x_min = property(lambda self: self.x_limits[-1, 0])
    x_max = property(lambda self: self.x_limits[-1, 1])
    constraint_lower = property(lambda self: {n: rows[-1, 0] for n, rows in self.constraint_limits.items()})
    constraint_upper = property(lambda self: {n: rows[-1, 1] for n, rows in self.constraint_limits.items()})

    @property
    def violation(self) -> dict[str, Floats]:
        """By how much the true plant crossed each constraint. One of several rows has a column for each."""
        return {
            name: np.maximum(*excesses(value, self.constraint_limits[name]))
            for name, value in self.constraints.items()
        }

    @property
    def state_known(self) -> bool:
        """Whether costs, outputs and constraints are those of the true state."""
        return self.x_inferred is None and not self.recorded

    @property
    def has_adapted(self) -> bool:
        """Whether the filter left the stated noise at any time."""
        return self.adapted is not None and bool(self.adapted.disturbance.any())

    @property
    def mean_cost(self) -> float:
        """Infinite for a run that diverged."""
        return math.inf if self.diverged else float(self.cost.mean())

    @property
    def bill(self) -> float:
        """The sum of `cost`."""
        return math.inf if self.diverged else float(self.cost.sum())

    @property
    def switches(self) -> dict[str, int]:
        """How often each discrete input changed its level."""
        return {name: int(rows.sum()) for name, rows in self.switched.items()}

    @property
    def time(self) -> Floats:
        """In the units of `dt`, or in samples for a discrete map."""
        return np.arange(len(self.x), dtype=float) * (self.dt or 1.0)

    @property
    def flags(self) -> dict[Status, int]:
        """How many steps raised each flag, for the flags that were raised."""
        counts = {flag: int(np.count_nonzero(self.status & flag)) for flag in Status}
        return {flag: count for flag, count in counts.items() if count}


def excesses(values: Floats, limits: Floats) -> tuple[Floats, Floats]:
    """How far each sample is above and below the limits of its time.

    A limit on the inputs alone is met exactly, but for rounding. The values set its size: a limit may be 0.
    """
    lower, upper = limits[:, 0], limits[:, 1]
    size = np.nan_to_num(np.abs(values.clip(lower, upper)), posinf=0).max(axis=0, initial=0)
    above, below = (np.where(excess <= 1e-9 * size, 0, excess) for excess in (values - upper, lower - values))
    return above, below


def columns(named: dict[str, Floats]) -> dict[str, Floats]:
    """With each vector's entries apart, as "name[0]" and so on."""
    return {
        name + "".join(f"[{i}]" for i in index): values[(slice(None), *index)]
        for name, values in named.items()
        for index in np.ndindex(values.shape[1:])
    }
