"""The gate against absurd readings. It can only delay the Kalman filter, and never take its place.

Each rejection adds to a sensor's doubt, and each reading inside the gate takes a little away. With enough
doubt the gate lets go, and it stays open until the doubt is gone. The filter is then the plain one, which
converges wherever it starts. The two shortcuts cannot cycle: a jump opens the gate, and returns are counted.
"""

import math

from ..codes import MEASUREMENT_REJECTED
from ..language import empty, inline, rare
from ..linalg.matrix import copy, difference, dot
from ..stages import Stages
from .fields import Estimator, Noise

CALM_SAMPLES = 10  # so many readings in a row must fit before an estimate is trusted
MOST_RETURNS = 3  # to one trusted estimate
NEVER_REAL = 1e12  # standard deviations

# Doubt. Lone spikes never add up unless they are a third of all readings, and the fifth in a row lets go.
LONE, AGREEING, RELIEF, LET_GO = 0.25, 1.0, 0.125, 4.25

# What the readings did to the estimate.
CORRECTED, JUMPED, RETURNED = range(3)


@inline
def angle_from(stages: Stages, angle: float, expected: float, period: float) -> float:
    """The short way round. An overload code is infinitely far, so that it cannot pass for a good reading."""
    turns, most = (angle - expected) / period, stages.tol.most_turns
    absurd = abs(turns) > most and abs(angle) > most * period
    return math.inf if absurd else angle - expected - period * math.floor(turns + 0.5)


@inline
def residual(noise: Noise, estimator: Estimator, i: int, expected: float) -> float:
    return (
        angle_from(noise, estimator.y[i], expected, noise.period[i])
        if noise.period[i] > 0.0
        else estimator.y[i] - expected
    )


@inline
def pass_reading(estimator: Estimator, i: int) -> None:
    estimator.doubt[i], estimator.last_rejected[i] = max(estimator.doubt[i] - RELIEF, 0.0), 0.0
    if estimator.doubt[i] == 0.0:
        estimator.gate_open[i] = 0


@inline
def jump_to_reading(estimator: Estimator, i: int) -> None:
    """Move only the states that sensor i sees. The Kalman gain would scale the jump into the hidden ones."""
    direction = empty(estimator.ne)
    for j in range(estimator.ne):
        direction[j] = (estimator.cov[j, j] + estimator.tol.tiny) * estimator.C_now[i, j]
    so_far, seen = (
        dot(estimator.C_now[i], difference(estimator.corrected, estimator.estimate)),
        dot(direction, estimator.C_now[i]),
    )
    for j in range(estimator.ne):
        estimator.corrected[j] += (
            (estimator.innovation[i] - so_far) * (direction[j] / seen) if seen > 0.0 else 0.0
        )


@rare
def judge_outlier(noise: Noise, estimator: Estimator, i: int) -> int:
    """Decide on a reading beyond the gate. It stays in use only if the gate is open."""
    value, size, from_trusted = (
        estimator.innovation[i],
        abs(estimator.innovation[i]),
        abs(residual(noise, estimator, i, estimator.trusted_y[i])),
    )
    possible = min(size, from_trusted) < NEVER_REAL * estimator.spread[i]
    if possible:
        agrees = abs(value - estimator.last_rejected[i]) <= 0.5 * max(size, abs(estimator.last_rejected[i]))
        estimator.doubt[i] = min(
            estimator.doubt[i] + (AGREEING if agrees or estimator.gate_open[i] else LONE), LET_GO
        )
        upset = estimator.calm < CALM_SAMPLES or estimator.doubt[i] == LET_GO
        if estimator.returns < MOST_RETURNS and upset and from_trusted < 0.1 * size:
            return RETURNED  # what upset the filter was wrong, and this reading is right
        if estimator.gate_open[i]:
            return CORRECTED
    estimator.used[i], estimator.last_rejected[i] = 0.0, value if possible else 0.0
    if not possible or estimator.doubt[i] < LET_GO:
        estimator.status |= MEASUREMENT_REJECTED
        return CORRECTED
    jump_to_reading(estimator, i)
    return JUMPED


@inline
def trust_estimate(estimator: Estimator) -> None:
    """After readings that fitted. One that is in doubt may be the first sign of a wrong estimate."""
    doubted = 0.0
    for i in range(estimator.ny):
        doubted += abs(estimator.last_rejected[i])
    if estimator.calm == CALM_SAMPLES and doubted == 0.0:
        copy(estimator.trusted_estimate, estimator.estimate)
        copy(estimator.trusted_cov, estimator.cov)
        copy(estimator.trusted_y, estimator.y_expected)
        estimator.returns = 0
