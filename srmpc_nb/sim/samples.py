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

    x: Floats  #: The true state at the measurement, or NaN where the plant does not report it.
    x_hat: Floats  #: The corrected estimate.
    x_std: Floats  #: The filter's standard deviation of that estimate.
    y: Floats  #: The readings, with NaN where none was due.
    u: Floats  #: The input returned, which acts `input_delay` samples later.
    status: NDArray[np.int64]  #: The bits of `Status`.
    #: The stage cost at the true state, with rate terms, penalties and switches, and no barrier.
    cost: Floats
    step_us: Floats  #: The computing time of `prepare` and `feedback`.
    x_ref: Floats  #: The state's reference.
    u_ref: Floats  #: The input's reference.
    params: dict[str, Floats]  #: The estimates of the learnt parameters.
    params_std: dict[str, Floats]  #: Their standard deviations.
    u_limits: Floats  #: The lower and upper input bounds, of shape (samples, 2, nu).
    x_limits: Floats  #: The same for the states, with ±inf where there is none.
    state_names: tuple[str, ...]  #: From the model.
    input_names: tuple[str, ...]  #: From the model.
    dt: float | None  #: The sample time, or None for a discrete map.
    diverged: bool  #: Whether the run stopped early because the state blew up.
    outputs: Floats  #: The outputs at the true state.
    output_ref: Floats  #: Their reference.
    forecast: dict[str, Floats]  #: The true values of the forecast parameters.
    constraints: dict[str, Floats]  #: Each constraint's function, at the true state.
    constraint_limits: dict[str, Floats]  #: Each constraint's limits, shaped like `u_limits`.
    recorded: bool  #: Whether it is from a `Recorder`, so that the estimate stands in for the true state.
    adapted: Adapted | None = None  #: The noise model in use. None if loaded from an older format.
    #: Where each discrete input changed its level.
    switched: dict[str, NDArray[np.bool_]] = field(default_factory=dict)
    priced: bool = False  #: Whether the problem has a price of any kind.
    x_inferred: Floats | None = None  #: The state used for costs and limits, if any of `x` is NaN.
    plant: dict[str, Floats] = field(default_factory=dict)  #: The variables of a plant with other states.
    ended: bool = False  #: Whether a simulator stopped the run early, as at the end of an episode.

    u_min = property(lambda self: self.u_limits[-1, 0], doc="The last sample's bound.")
    u_max = property(lambda self: self.u_limits[-1, 1], doc="The last sample's bound.")
    x_min = property(lambda self: self.x_limits[-1, 0], doc="The last sample's bound.")
    x_max = property(lambda self: self.x_limits[-1, 1], doc="The last sample's bound.")
    constraint_lower = property(
        lambda self: {n: rows[-1, 0] for n, rows in self.constraint_limits.items()},
        doc="Each constraint's lower limit in the last sample.",
    )
    constraint_upper = property(
        lambda self: {n: rows[-1, 1] for n, rows in self.constraint_limits.items()},
        doc="Each constraint's upper limit in the last sample.",
    )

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
        """Whether the filter's noise model ever differed from the stated one."""
        return self.adapted is not None and bool(self.adapted.disturbance.any())

    @property
    def mean_cost(self) -> float:
        """The mean of `cost`, or infinity for a run that diverged."""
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
        """Each sample's time, in the unit of `dt`, or in samples for a discrete map."""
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
