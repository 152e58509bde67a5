"""A PLC's variable, and the way between its raw number and the model's units."""

import dataclasses
import math

import numpy as np

from ..model import checks

_SLACK = 1e-6  # of an integer's step: 0.3 / 0.1 is not quite 3


@dataclasses.dataclass(frozen=True, kw_only=True)
class Tag:
    """The value is `raw * scale + offset`. One that is read outside `valid=(least, most)` is missing."""

    scale: float = 1.0
    offset: float = 0.0
    valid: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        scale, offset = (
            float(checks.vector(name, getattr(self, name), 1)[0]) for name in ("scale", "offset")
        )
        if scale == 0:
            raise ValueError("scale must not be 0")
        vars(self).update(scale=scale, offset=offset)
        if self.valid is not None:
            least, most = checks.vector("valid", self.valid, 2, infinite=True).tolist()
            if least > most:
                raise ValueError(f"valid must be (least, most), got {self.valid!r}")
            vars(self).update(valid=(least, most))

    def _overlaps(self, other: "Tag") -> bool:
        """Whether to write one would change the other."""
        raise NotImplementedError

    def _value(self, raw: float) -> float:
        return raw * self.scale + self.offset

    def _raw(self, value: float, dtype: np.dtype, lower: float = -math.inf, upper: float = math.inf) -> float:
        """The nearest number that the type holds: between `lower` and `upper` if it has one there."""
        least, most = raw_range(dtype)
        low, high = sorted((float(bound) - self.offset) / self.scale for bound in (lower, upper))
        exact = min(max((float(value) - self.offset) / self.scale, least), most)
        if dtype.kind == "f":
            rounded = dtype.type(exact)
            towards = dtype.type(most if float(rounded) < low else least)
            nearest, inward, slack = float(rounded), float(np.nextafter(rounded, towards)), 0.0
        else:
            nearest, slack = round(exact), _SLACK
            inward = min(max(nearest + (1 if nearest < low else -1), least), most)
        return next((raw for raw in (nearest, inward) if low - slack <= raw <= high + slack), nearest)

    def _reaches(self, value: float, dtype: np.dtype) -> bool:
        least, most = raw_range(dtype)
        return least - _SLACK <= (float(value) - self.offset) / self.scale <= most + _SLACK

    def _holds(self, value: float, dtype: np.dtype) -> bool:
        """Whether the type has a number for just this value."""
        exact = (float(value) - self.offset) / self.scale
        return self._reaches(value, dtype) and (dtype.kind == "f" or abs(exact - round(exact)) <= _SLACK)

    def _span(self, dtype: np.dtype) -> str:
        least, most = sorted(map(self._value, raw_range(dtype)))
        steps = "" if dtype.kind == "f" else f" in steps of {abs(self.scale):g}"
        return f"{self} holds {least:g} to {most:g}{steps}"


def raw_range(dtype: np.dtype) -> tuple[float, float]:
    if dtype.kind == "b":
        return 0, 1
    if dtype.kind == "f":
        return float(np.finfo(dtype).min), float(np.finfo(dtype).max)
    return np.iinfo(dtype).min, np.iinfo(dtype).max
