"""What the real-time loop needs from a controller and from a link."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

Vector = NDArray[np.float64]


class LinkError(OSError):
    """The device cannot be reached, or has stopped taking inputs."""


class Reading(NamedTuple):
    """A measurement, and the input that the actuators held up to it."""

    y: Vector
    """The readings, with NaN for a missing one."""
    u_applied: Vector
    """The input that the actuators held until the measurement."""
    watchdog: bool = False
    """`u_applied` is the device's own safe input."""
    signals: Mapping[str, float] = {}
    """Further values that a PLC was asked for, such as set points and measured disturbances."""
    incomplete: bool = False
    """Part of `u_applied` or of `signals` was missing, and the last value known stands in."""


class StepController(Protocol):
    """The part of `srmpc_nb.Controller` that the loop calls."""

    @property
    def status(self) -> int: ...

    def prepare(self, u_applied: Any = None) -> None: ...

    def feedback(self, y: Any, *, out: Any = None) -> Any: ...


class Link(Protocol):
    """A way to a device. Write one for a device that has a protocol of its own.

    Each method gives up at `until`, a time of `time.perf_counter`, and raises `LinkError` if the
    device is gone. None may return the answer to an earlier call. To be reconnected, a link also needs
    `reopen()`, as `SerialLink` has it.
    """

    @property
    def nu(self) -> int:
        """The number of inputs."""

    def measure(self, sample: int, until: float) -> Reading | None:
        """Have the device measure now. None means that no good answer came."""

    def apply(self, sample: int, u: Vector, status: int, until: float) -> Vector | None:
        """Send an input. Return what the actuators took, or None if the device did not say."""

    def make_safe(self, u: Vector, until: float) -> Vector:
        """Send `u` until the device confirms it and return what it took, or raise `LinkError`."""


def check_seconds(name: str, value: float, *, zero_allowed: bool = False) -> float:
    is_number = isinstance(value, int | float | np.integer | np.floating)
    if not is_number or not 0 <= value < math.inf or (value == 0 and not zero_allowed):
        least = "0 or more" if zero_allowed else "above 0"
        raise ValueError(f"{name} must be a finite number of seconds, {least}, got {value!r}")
    return float(value)


def check_choice(name: str, value: Any, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def check_safe_input(safe_input: ArrayLike, nu: int) -> Vector:
    try:
        u = np.array(safe_input, dtype=float, ndmin=1)
    except (TypeError, ValueError) as error:
        raise ValueError(f"safe_input must be {nu} finite numbers, got {safe_input!r}") from error
    if u.shape != (nu,) or not np.isfinite(u).all():
        raise ValueError(f"safe_input must be {nu} finite numbers, got {safe_input!r}")
    return u
