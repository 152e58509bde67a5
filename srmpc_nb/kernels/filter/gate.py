"""The gate against absurd readings. It can only delay the Kalman filter, and never take its place.

Each rejection adds to a sensor's doubt, and each reading inside the gate takes a little away. With enough
doubt the gate lets go, and it stays open until the doubt is gone. The filter is then the plain one, which
converges wherever it starts. The two shortcuts cannot cycle: a jump opens the gate, and returns are counted.
"""

import math

from ..language import empty, inline, rare
from ..matrix import copy, difference, dot
from ..workspace import MEASUREMENT_REJECTED, Workspace

CALM_SAMPLES = 10  # so many readings in a row must fit before an estimate is trusted
MOST_RETURNS = 3  # to one trusted estimate
NEVER_REAL = 1e12  # standard deviations
MOST_TURNS = 1e8, 1e5  # beyond so many, an angle's digits no longer say where on the circle it is

# Doubt. Lone spikes never add up unless they are a third of all readings, and the fifth in a row lets go.
LONE, AGREEING, RELIEF, LET_GO = 0.25, 1.0, 0.125, 4.25

# What the readings did to the estimate.
CORRECTED, JUMPED, RETURNED = range(3)


@inline
def angle_from(ws: Workspace, angle: float, expected: float, period: float) -> float:
    """The short way round. An overload code is infinitely far, so that it cannot pass for a good reading."""
    turns, most = (angle - expected) / period, MOST_TURNS[ws.single]
    absurd = abs(turns) > most and abs(angle) > most * period
    return math.inf if absurd else angle - expected - period * math.floor(turns + 0.5)


@inline
def residual(ws: Workspace, i: int, expected: float) -> float:
    return angle_from(ws, ws.y[i], expected, ws.period[i]) if ws.period[i] > 0.0 else ws.y[i] - expected


@inline
def pass_reading(ws: Workspace, i: int) -> None:
    ws.doubt[i], ws.last_rejected[i] = max(ws.doubt[i] - RELIEF, 0.0), 0.0
    if ws.doubt[i] == 0.0:
        ws.gate_open[i] = 0


@inline
def jump_to_reading(ws: Workspace, i: int) -> None:
    """Move only the states that sensor i sees. The Kalman gain would scale the jump into the hidden ones."""
    direction = empty(ws.ne)
    for j in range(ws.ne):
        direction[j] = (ws.cov[j, j] + ws.tiny) * ws.C_now[i, j]
    so_far, seen = dot(ws.C_now[i], difference(ws.corrected, ws.estimate)), dot(direction, ws.C_now[i])
    for j in range(ws.ne):
        ws.corrected[j] += (ws.innovation[i] - so_far) * (direction[j] / seen) if seen > 0.0 else 0.0


@rare
def judge_outlier(ws: Workspace, i: int) -> int:
    """Decide on a reading beyond the gate. It stays in use only if the gate is open."""
    value, size, from_trusted = ws.innovation[i], abs(ws.innovation[i]), abs(residual(ws, i, ws.trusted_y[i]))
    possible = min(size, from_trusted) < NEVER_REAL * ws.spread[i]
    if possible:
        agrees = abs(value - ws.last_rejected[i]) <= 0.5 * max(size, abs(ws.last_rejected[i]))
        ws.doubt[i] = min(ws.doubt[i] + (AGREEING if agrees or ws.gate_open[i] else LONE), LET_GO)
        upset = ws.calm < CALM_SAMPLES or ws.doubt[i] == LET_GO
        if ws.returns < MOST_RETURNS and upset and from_trusted < 0.1 * size:
            return RETURNED  # what upset the filter was wrong, and this reading is right
        if ws.gate_open[i]:
            return CORRECTED
    ws.used[i], ws.last_rejected[i] = 0.0, value if possible else 0.0
    if not possible or ws.doubt[i] < LET_GO:
        ws.status |= MEASUREMENT_REJECTED
        return CORRECTED
    jump_to_reading(ws, i)
    return JUMPED


@inline
def trust_estimate(ws: Workspace) -> None:
    """After readings that fitted. One that is in doubt may be the first sign of a wrong estimate."""
    doubted = 0.0
    for i in range(ws.ny):
        doubted += abs(ws.last_rejected[i])
    if ws.calm == CALM_SAMPLES and doubted == 0.0:
        copy(ws.trusted_estimate, ws.estimate)
        copy(ws.trusted_cov, ws.cov)
        copy(ws.trusted_y, ws.y_expected)
        ws.returns = 0
