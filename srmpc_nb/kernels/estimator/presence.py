"""Which readings are due, and how far a plan may count on those to come."""

import math

from ..codes import MEASUREMENT_MISSING
from ..language import inline
from .fields import Estimator, Noise

MEMORY = 20.0  # due readings
FORGIVEN = 0.01  # an absence below this is none


@inline
def is_due(noise: Noise, i: int) -> bool:
    return noise.wait[i] == 0 and noise.measure_every[i] > 0


@inline
def advance_schedule(noise: Noise) -> None:
    for i in range(noise.ny):
        noise.wait[i] = max((noise.wait[i] if noise.wait[i] > 0 else noise.measure_every[i]) - 1, 0)


@inline
def screen_readings(noise: Noise, estimator: Estimator, late: bool) -> None:
    """Flag those that are missing, and blank those that are not due. A `late` one was due in its own time."""
    for i in range(noise.ny):
        if math.isnan(estimator.y[i]):
            estimator.status |= MEASUREMENT_MISSING if is_due(noise, i) else 0
        elif noise.wait[i] > 0 and not (late and estimator.age[i] > 0.0):
            estimator.y[i] = math.nan


@inline
def note_presence(noise: Noise, estimator: Estimator, answered: bool) -> None:
    """Once a sample. In one that was not `answered`, nothing came."""
    for i in range(noise.ny if noise.dual else 0):
        if is_due(noise, i):
            missed = 0.0 if answered and estimator.used[i] > 0.0 else 1.0
            absence = noise.absence[i] + (missed - noise.absence[i]) * (1.0 / MEMORY)
            noise.absence[i] = absence if absence > FORGIVEN else 0.0
            noise.silence[i] = missed * min(noise.silence[i] + 1.0, 1.0 / noise.tol.least_feedback)


@inline
def chance_of_reading(noise: Noise, i: int) -> float:
    """A silence is expected to last as long again."""
    return max(min(1.0 - noise.absence[i], 1.0 / (1.0 + noise.silence[i])), noise.tol.least_feedback)


@inline
def misses_readings(noise: Noise) -> bool:
    total = 0.0
    for i in range(noise.ny if noise.dual else 0):
        total += noise.absence[i]
    return noise.dual and total > 0.0
