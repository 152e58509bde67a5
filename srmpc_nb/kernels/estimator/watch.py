"""Whether the innovations are as the filter expects: with no bias, of the right size, and white.

For each sensor it keeps running means of z, z² − 1 and z times the last one's sign, over two memories.
"""

import math

from ..language import Array, inline, rolled
from ..linalg.matrix import clip, solve_lower
from .fields import Estimator, Filter, Watch
from .gate import NOISELESS, is_idle
from .noise import is_awake

BIASED, TOO_LARGE, CORRELATED, TOO_SMALL, ALTERNATING, MISTUNED = 1, 2, 4, 8, 16, 32  # the bits of an alarm
MISFIT = BIASED | TOO_LARGE | CORRELATED

SHORT, LONG = 20.0, 200.0  # samples
DEVIATIONS = 6.0
LARGEST = 4.0  # z, so that one reading alone raises no alarm
SIGN_RMS = 0.718  # of a normal z within ±1
HINT = 0.5  # of a limit. Beyond it the factors move faster, though nothing starts again
HEADROOM = 1.15  # a mean stops so far beyond its limit, so that an alarm ends soon after its cause
VARIETY_MEMORY = 50.0
STUCK = 8.0  # ten repeats of a sensor that never made one. One that often does, being coarse, never gets here


def _size_limit(memory: float, sign: float) -> float:
    """The mean of z² is χ², whose cube root is about normal (Wilson and Hilferty)."""
    variance = 2 / (9 * (2 * memory - 1))
    return (1 - variance + sign * DEVIATIONS * math.sqrt(variance)) ** 3 - 1


# For each memory: its rate, and the limits of a mean of z and of z² − 1.
LIMITS = tuple(
    (n, 1 / memory, DEVIATIONS / math.sqrt(2 * memory - 1), _size_limit(memory, -1), _size_limit(memory, 1))
    for n, memory in enumerate((SHORT, LONG))
)


@inline
def alternates(watch: Watch, i: int) -> bool:
    """As the innovations of a filter do that follows its sensor's noise."""
    return watch.means[i, 0, 2] < -LIMITS[0][2] or watch.means[i, 1, 2] < -LIMITS[1][2]


@inline
def count_repeats(f: Filter, i: int) -> None:
    """Of a reading that the gate has yet to judge."""
    watch, estimator = f.watch, f.estimator
    repeated = estimator.y[i] == f.gate.last_y[i] or estimator.y[i] == f.gate.rejected_y[i]
    noisy = not repeated and abs(estimator.innovation[i]) > NOISELESS * estimator.spread[i]
    watch.repeats[i] = watch.repeats[i] + watch.variety[i] * watch.variety[i] if repeated else 0.0
    watch.variety[i] += ((1.0 if noisy else 0.0) - watch.variety[i]) * (1.0 / VARIETY_MEMORY)


@inline
def uses_stuck_sensor(f: Filter) -> bool:
    """Or the plant sticks, or is past the sensor's range. So the reading counts, but teaches nothing."""
    most = 0.0
    for i in range(f.ny if f.watch.watches else 0):
        most = max(most, f.estimator.used[i] * f.watch.repeats[i])
    return most > STUCK


@inline
def whiten(estimator: Estimator, innovation: Array) -> None:
    """With S = L D Lᵀ, make it D^-½ L⁻¹ ν."""
    solve_lower(estimator.S_factor, innovation)
    for i in range(estimator.ny):
        innovation[i] *= math.sqrt(estimator.S_factor[i, i])


@inline
def follow_sensor(f: Filter, i: int, size: float) -> None:
    watch, z = f.watch, clip(size, -LARGEST, LARGEST)
    excess = z * z - 1.0
    if f.estimator.uncertain_noise:
        z, excess = z / math.sqrt(f.estimator.leeway), excess / f.estimator.leeway
    terms = (z, excess, z * watch.last_sign[i] * (1.0 / SIGN_RMS))
    watch.last_sign[i] = clip(z, -1.0, 1.0)
    caught = False  # by the short memory. That must not keep the long one's alarm up afterwards
    for limit in LIMITS:
        means, most, rate = watch.means[i, limit[0]], HEADROOM * limit[2], 0.0 if caught else limit[1]
        for n in (0, 2):
            means[n] = clip(means[n] + rate * (terms[n] - means[n]), -most, most)
        target = max(excess, 0.0) if is_idle(f.gate, i) else excess
        means[1] = clip(means[1] + rate * (target - means[1]), HEADROOM * limit[3], HEADROOM * limit[4])
        caught = max(abs(means[0]), abs(means[2])) > limit[2] or means[1] > limit[4]


@inline
def watch_innovations(f: Filter, z: Array) -> None:
    """`z` is whitened.

    Margins first narrow on the long memory's word alone. A correlation that the best factors leave, as from
    a lag that the model lacks, is in their size.
    """
    alarm, awake = 0, is_awake(f.adaptation)
    for i in rolled(f.ny):
        if f.estimator.used[i] > 0.0:
            follow_sensor(f, i, z[i])
        for limit in LIMITS:
            means = f.watch.means[i, limit[0]]
            alarm |= BIASED if abs(means[0]) > limit[2] else 0
            alarm |= TOO_LARGE if means[1] > limit[4] else 0
            alarm |= CORRELATED if abs(means[2]) > limit[2] and not awake else 0
            alarm |= TOO_SMALL if means[1] < limit[3] and (limit[0] > 0 or awake) else 0
        size, correlation = f.watch.means[i, 1, 1], f.watch.means[i, 1, 2]
        mistuned = (
            size < HINT * LIMITS[1][3] or size > HINT * LIMITS[1][4] or correlation < -HINT * LIMITS[1][2]
        )
        alarm |= MISTUNED if awake and mistuned else 0
        alarm |= ALTERNATING if awake and alternates(f.watch, i) else 0
    f.watch.alarm[0] = alarm
