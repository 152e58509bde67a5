"""A parameter to learn, or the error of a forecast."""

import dataclasses
import math

from ..model import checks


@dataclasses.dataclass(frozen=True)
class Estimate:
    """A parameter for the filter to learn. It starts from its value in the model's `params`.

    `variance` is that of the starting value, and `drift_variance` that of its change in one sample.
    The estimate never leaves `lower` and `upper`. For a vector, these hold for each entry.

    Under the name of a forecast it is that forecast's error, which has this `variance` at all times, and this
    `correlation` from one sample to the next. With none, the error is new in each sample.
    """

    variance: float
    drift_variance: float = 0.0
    lower: float = -math.inf
    upper: float = math.inf
    correlation: float | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        checks.real_number("variance", self.variance)
        checks.real_number("drift_variance", self.drift_variance)
        lower, upper = (checks.vector(n, getattr(self, n), 1, infinite=True) for n in ("lower", "upper"))
        if lower > upper:
            raise ValueError(f"lower must not exceed upper, got {self.lower} and {self.upper}")
        if self.correlation is not None and abs(checks.vector("correlation", self.correlation, 1)) > 1:
            raise ValueError(f"correlation must be between -1 and 1, got {self.correlation}")

    def _dynamics(self, of_forecast: bool) -> tuple[float, float]:
        """The decay, and the variance of the drift."""
        if not of_forecast:
            return 1.0, self.drift_variance
        decay = float(self.correlation or 0)
        return decay, self.variance * (1 - decay**2)
