"""A parameter to learn."""

import dataclasses
import math

from ..model import checks


@dataclasses.dataclass(frozen=True)
class Estimate:
    """A parameter for the filter to learn. It starts from its value in the model's `params`.

    `variance` is that of the starting value, and `drift_variance` that of its change in one sample.
    The estimate never leaves `lower` and `upper`. For a vector, these hold for each entry.
    """

    variance: float
    drift_variance: float = 0.0
    lower: float = -math.inf
    upper: float = math.inf

    def __post_init__(self) -> None:
        checks.real_number("variance", self.variance)
        checks.real_number("drift_variance", self.drift_variance)
        lower, upper = (checks.vector(n, getattr(self, n), 1, infinite=True) for n in ("lower", "upper"))
        if lower > upper:
            raise ValueError(f"lower must not exceed upper, got {self.lower} and {self.upper}")
