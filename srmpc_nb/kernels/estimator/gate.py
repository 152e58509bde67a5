"""The gate against glitches. It can only delay the Kalman filter, and never take its place.

After some rejected readings in a row it lets go. It is then as wide as the innovations are large, so the
filter is the plain one, which converges wherever it starts. Going back to a trusted estimate is counted.
"""

import math

from ..codes import MEASUREMENT_REJECTED
from ..language import empty, inline, rare
from ..linalg.matrix import copy, difference, dot, fill, is_finite
from ..stages import Stages
from .fields import Estimator, Filter, Gate, Noise

CALM_SAMPLES = 10  # so many readings in a row must fit before an estimate is trusted
MOST_RETURNS = 3  # to one trusted estimate
NEVER_REAL = 1e12  # standard deviations

# What a rejected reading adds to the streak, and the streak at which the gate lets go.
AGREEING, SCATTERED, A_CODE, LET_GO = 1.0, 0.5, 0.125, 5.0
FORGETTING = 0.2  # of the usual size and the liveliness, in one reading
NOISELESS = 0.03  # standard deviations
IDLE, LIVELY = 0.15, 0.6
ORDINARY = 2.0  # a usual size beyond this widens the gate

# What the readings did to the estimate.
CORRECTED, JUMPED, RETURNED = range(3)


@inline
def angle_from(stages: Stages, angle: float, expected: float, period: float) -> float:
    """The short way round. An overload code is infinitely far, so that it cannot pass for a good reading."""
    turns, most = (angle - expected) / period, stages.tol.most_turns
    absurd = abs(turns) > most and abs(angle) > most * period
    return math.inf if absurd else angle - expected - period * math.floor(turns + 0.5)


@inline
def residual(noise: Noise, i: int, reading: float, expected: float) -> float:
    return (
        angle_from(noise, reading, expected, noise.period[i]) if noise.period[i] > 0.0 else reading - expected
    )


@inline
def start_gate(estimator: Estimator, gate: Gate) -> None:
    copy(gate.trusted_estimate, estimator.estimate)
    copy(gate.trusted_cov, estimator.cov)
    fill(gate.rejected_y, math.nan)
    fill(gate.refuted_y, math.nan)
    gate.calm = CALM_SAMPLES


@inline
def is_idle(gate: Gate, i: int) -> bool:
    """A stuck sensor, and a simulation with no noise, say nothing of the noise."""
    return gate.liveliness[i] < IDLE


@inline
def pass_reading(estimator: Estimator, gate: Gate, i: int) -> None:
    if gate.streak[i] > 0.0:
        gate.refuted_y[i], gate.streak[i] = gate.rejected_y[i], 0.0
    size = abs(estimator.innovation[i]) / estimator.spread[i]
    noisy = 1.0 if size > NOISELESS and estimator.y[i] != gate.last_y[i] else 0.0
    gate.usual_size[i] += FORGETTING * (size - gate.usual_size[i])
    gate.liveliness[i] += FORGETTING * (noisy - gate.liveliness[i])
    gate.last_y[i] = estimator.y[i]


@inline
def is_inside(estimator: Estimator, gate: Gate, i: int) -> bool:
    """The plain gate, which may be wide after a jump, and less than the way back from that."""
    size = abs(estimator.innovation[i])
    back = gate.jumped_by[i] > 0.0 and size > 0.5 * gate.jumped_by[i]
    return size <= gate.outlier_gate * estimator.spread[i] and is_finite(size) and not back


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


@inline
def is_out_of_range(noise: Noise, estimator: Estimator, gate: Gate, i: int) -> bool:
    """Whether no state within `x_range` comes near this reading. Only a linear sensor can tell."""
    if not estimator.has_range or noise.nonlinear_sensor:
        return False
    sign = 1.0 if estimator.innovation[i] > 0.0 else -1.0
    furthest = gate.outlier_gate * estimator.spread[i]
    for j in range(estimator.nx):
        slope = sign * estimator.C_now[i, j]
        if slope != 0.0:
            furthest += slope * (estimator.x_range[1 if slope > 0.0 else 0, j] - estimator.estimate[j])
    return abs(estimator.innovation[i]) > furthest


@rare
def judge_outlier(noise: Noise, estimator: Estimator, gate: Gate, i: int) -> int:
    """Decide on a reading that is not plainly inside."""
    reading, size, spread = estimator.y[i], abs(estimator.innovation[i]), estimator.spread[i]
    from_trusted = abs(residual(noise, i, reading, gate.trusted_y[i]))
    streak, possible = gate.streak[i], min(size, from_trusted) < NEVER_REAL * spread
    if possible:
        agrees = streak == 0.0 or not abs(reading - gate.rejected_y[i]) > 0.5 * size
        # A sensor with noise does not give a true value twice.
        known = reading == gate.refuted_y[i] or (
            reading == gate.rejected_y[i] and gate.liveliness[i] > LIVELY
        )
        streak += A_CODE if known else AGREEING if agrees else SCATTERED
        upset = gate.calm < CALM_SAMPLES or gate.jumped_by[i] > 0.0 or streak >= LET_GO
        unstuck = (
            gate.jumped_by[i] > 0.0 and gate.last_y[i] == gate.rejected_y[i] and reading != gate.last_y[i]
        )
        if gate.returns < MOST_RETURNS and ((upset and from_trusted < 0.1 * size) or unstuck):
            # What upset the filter was wrong. If the plant has moved meanwhile, the gate soon lets go.
            gate.refuted_y[i], gate.streak[i] = gate.rejected_y[i], LET_GO - AGREEING
            return RETURNED
        widening = 1.0 if known else max(gate.usual_size[i] / ORDINARY, 1.0)
        if size <= gate.outlier_gate * spread * widening:
            pass_reading(estimator, gate, i)
            return CORRECTED
        gate.rejected_y[i] = reading
    estimator.used[i] = 0.0
    if not possible or streak < LET_GO or is_out_of_range(noise, estimator, gate, i):
        gate.streak[i] = min(streak, LET_GO)
        estimator.status |= MEASUREMENT_REJECTED
        return CORRECTED
    gate.streak[i], gate.usual_size[i], gate.refuted_y[i] = 0.0, ORDINARY * size / spread, math.nan
    gate.jumped_by[i], gate.liveliness[i] = size, min(gate.liveliness[i], LIVELY)
    jump_to_reading(estimator, i)
    return JUMPED


@inline
def trust_estimate(f: Filter) -> None:
    """After readings that fitted, unless one is in doubt, or a sensor sticks where the gate let go."""
    estimator, gate, doubted = f.estimator, f.gate, False
    for i in range(f.ny):
        doubted = doubted or gate.streak[i] > 0.0 or estimator.y[i] == gate.rejected_y[i]
    for j in range(f.ne):  # a code in an input may have reached only states that no sensor reads
        known, moved = (
            gate.trusted_estimate[j],
            (estimator.estimate[j] - gate.trusted_estimate[j]) * (1.0 / NEVER_REAL),
        )
        doubted = doubted or (
            moved * moved > known * known + gate.trusted_cov[j, j] and gate.trusted_cov[j, j] > 0.0
        )
    if gate.calm == CALM_SAMPLES and not doubted:
        copy(gate.trusted_estimate, estimator.estimate)
        copy(gate.trusted_cov, estimator.cov)
        copy(gate.trusted_y, estimator.y_expected)
        if f.adaptation.adapts:
            copy(gate.trusted_disturbance, f.adaptation.disturbance)
            copy(gate.trusted_factors, f.adaptation.log_factors)
        gate.returns = 0
        fill(gate.jumped_by, 0.0)
