"""The limits under the dual objective, for the spreads s that the sweeps found. docs/method.md explains them.

A hard limit's row moves in by γ s and gets a cap on its force, so that the margin can give way. Its apron is
far stiffer and stands at the limit itself. A soft limit's apron is the tangent to its smoothed penalty's
slope. Its row stands a little further out, and stops a step that the tangent would let through.
"""

import math

from ..language import any_lane, inline, kernel, lanes, rolled
from ..learning.dual import feedback_lost
from ..matrix import add, clip, difference, fill, is_finite
from ..normal import FAR, normal, quantile
from ..stages import first_total
from ..workspace import Workspace
from .aprons import apron_force, beyond, engage_apron
from .forces import TOLERANCE
from .rows import holds, is_hard, is_limited, least_firmness, penalty_of, rank_of

# The force at which a margin gives way: so many times what the cost can pull, and what a move by s can take.
GIVES_WAY = 1e2
STIFFEST_MOVE = 1e5, 1e3
STRONGEST_PULL = 3.0  # the same for the force that weights and curvature follow
LIMIT_STIFFNESS = 1e10, 1e5  # of a hard limit's apron, over the cost's
HEAVIEST = 1e9, 1e4  # w, over the cost's stiffness

# In units of s.
KINK = 1.25  # the tangent at a linear penalty's limit reaches 0 so far inside it
KEPT = 1e-5, 1e-2  # a hard limit that is crossed by no more than this
REACH = 2.0  # how far past its point a tangent is trusted
DEEP = 5.0  # from here on, the penalty is as good as its smoothed form


@inline
def derive_quantiles(ws: Workspace) -> None:
    fill(ws.quantile, 0.0)
    for j in rolled(ws.n_guarded):
        if j >= ws.n_bounded:
            ws.quantile[j] = quantile(ws.c_risk[j - ws.n_bounded])
        elif ws.hard_bounds:
            ws.quantile[j] = quantile(ws.x_risk[j])


@inline
def smoothed_penalty(ws: Workspace, row: int, z: float, s: float) -> tuple[float, float, float]:
    """The mean penalty of a violation of z s with the spread s: its value, slope and curvature."""
    N, n = normal(z)
    rho, price, e = ws.penalty[row], ws.linear_penalty[row], z * N + n
    return s * (0.5 * rho * s * (z * e + N) + price * e), rho * s * e + price * N, rho * N + price * n / s


@inline
def spread_of(ws: Workspace, k: int, row: int) -> float:
    return ws.row_spread[k, row] + ws.tiny


@inline
def widest_margin(ws: Workspace, row: int) -> float:
    return 0.499 * (ws.upper[row] - ws.lower[row])


@inline
def margin_of(ws: Workspace, k: int, row: int) -> float:
    """Of a hard row."""
    return min(ws.quantile[row - ws.n_fed] * ws.row_spread[k, row], widest_margin(ws, row))


@inline
def tangent_point(ws: Workspace, k: int, face: int, j: int, z: float, s: float) -> float:
    """Inside the limit the slope changes by orders of magnitude, and the force says more than the distance.

    So take the z at which the slope is the last QP's force, or at least where it is as stiff as the cost.
    """
    near, force, firmness = clip(z, 1.0 - FAR, 0.0), ws.force[k, face, j], ws.firmness[k, ws.n_fed + j]
    _, slope, curvature = smoothed_penalty(ws, ws.n_fed + j, near, s)
    rate = s * curvature / slope
    gain = math.log(max(force, min(slope, firmness * firmness * s / rate)) / slope)
    moved = near + 2.0 * gain / (rate + math.sqrt(max(rate * rate - 2.0 * gain, 0.0)))
    return clip(moved, 1.0 - FAR, 0.0) if ws.adapting and force > 0.0 and z < 0.0 else z


@kernel
def smooth_limit(ws: Workspace, index: int) -> None:
    """One face of a soft row."""
    j, face = index // 2, index % 2
    row = ws.n_fed + j
    kink = KINK if ws.linear_penalty[row] > 0.0 else 0.0
    for k in lanes(0, ws.T + 1):
        s, c = spread_of(ws, k, row), beyond(ws, k, face, j)
        z, apron, start, weight = clip(c / s, -FAR, 1e15), 0.0, 0.0, 0.0
        if any_lane(z > -FAR or ws.force[k, face, j] > 0.0):
            z = tangent_point(ws, k, face, j, z, s) if holds(ws, k, row) else -FAR
            _, slope, weight = smoothed_penalty(ws, row, z, s)
            # Past its limit a linear penalty's slope levels off, and a tangent would throw the plan far back.
            apron = max(weight, slope / (s * (z + KINK))) if z > 0.0 else weight
            apron = apron if z < DEEP and ws.row_spread[k, row] > 0.0 else 0.0
            if ws.single:
                most = ws.firmness[k, row] * ws.firmness[k, row]
                apron, weight = (
                    min(apron, LIMIT_STIFFNESS[ws.single] * most),
                    min(weight, HEAVIEST[ws.single] * most),
                )
            start = slope / apron - z * s if apron > 0.0 else 0.0
        margin = (
            min(min(-REACH - z, kink) * ws.row_spread[k, row], widest_margin(ws, row)) if z < DEEP else 0.0
        )
        ws.margin[k, face, j], ws.apron[k, face, j], ws.apron_start[k, face, j] = (
            margin,
            apron,
            start - margin,
        )
        ws.wanted[k, row] += weight if ws.row_spread[k, row] > 0.0 else 0.0


@kernel
def guard_limits(ws: Workspace, j: int) -> None:
    """Both faces of a hard row."""
    row, widest = ws.n_fed + j, ws.tiny
    least = least_firmness(ws, row)
    for stage in range(int(ws.first_stage[row]), int(ws.last_stage[row]) + 1):
        widest = max(widest, ws.row_spread[stage, row])
    ws.cap[row] = least * (GIVES_WAY * ws.pull + STIFFEST_MOVE[ws.single] * least * widest)
    ws.beyond_cap[row] = min(ws.cap[row] / widest, STIFFEST_MOVE[ws.single] * least * least)
    for k in lanes(0, ws.T + 1):
        s, firmness = spread_of(ws, k, row), ws.firmness[k, row]
        margin = margin_of(ws, k, row)
        for face in (0, 1):
            ws.margin[k, face, j], ws.apron_start[k, face, j] = margin, -margin
            ws.apron[k, face, j] = LIMIT_STIFFNESS[ws.single] * rank_of(ws, row) * least * least
        # With no spread it is the heaviest, as with the least: rounding decides between those two.
        gamma = min(ws.quantile[j], widest_margin(ws, row) / s)
        weight = (ws.force[k, 0, j] + ws.force[k, 1, j]) * gamma / s
        ws.wanted[k, row] = (
            min(weight, HEAVIEST[ws.single] * firmness * firmness) if holds(ws, k, row) else 0.0
        )


@kernel
def expect_saturation(ws: Workspace, j: int) -> None:
    """The chance that an input's feedback, were it free, would carry a fed row beyond its limits."""
    i = j % ws.nu
    for k in lanes(0, ws.T):
        widening = 1.0 + feedback_lost(ws, k, i) + (feedback_lost(ws, k, ws.nu + i) if ws.nv > 0 else 0.0)
        inverse = 1.0 / (widening * ws.row_spread[k, j] + ws.tiny)
        pushed, chance = ws.multiplier[k, j] / ws.Y_diagonal[k, i], 0.0
        for z in ((ws.over[k, j] + pushed) * inverse, (ws.under[k, j] - pushed) * inverse):
            if any_lane(z > -FAR):
                chance += normal(z)[0]
        ws.wanted[k, j] = min(chance, 1.0)


@kernel
def place_margins(ws: Workspace) -> None:
    """After `load_rows`, whose distances it moves by the margins."""
    for k in lanes(0, ws.T + 1):
        for field in (ws.wanted, ws.margin, ws.apron, ws.apron_start, ws.apron_weight):
            fill(field[k], 0.0)
    for j in rolled(ws.n_fed):
        if ws.learning and is_limited(ws, j):
            expect_saturation(ws, j)
    for j in rolled(ws.n_guarded):
        row = ws.n_fed + j
        if ws.has_caps and is_limited(ws, row) and is_hard(ws, row):
            guard_limits(ws, j)
        elif is_limited(ws, row):
            for face in rolled(2):
                if is_finite(ws.upper[row] if face == 0 else ws.lower[row]):
                    smooth_limit(ws, 2 * j + face)
        for k in lanes(0, ws.T + 1):
            ws.over[k, row] += ws.margin[k, 0, j]
            ws.under[k, row] += ws.margin[k, 1, j]
            for side in (0, 1):
                engage_apron(ws, k, side, j, 0.0)


@kernel
def limits_give(ws: Workspace, hold: int) -> bool:
    """At a solution, whether a hard limit's apron has given enough to matter. `hold` moves each in by that.

    That is the method of multipliers. A margin's force is capped, so the limit wins wherever it can be kept.
    """
    for k in lanes(0, ws.T + 1):
        given = 0.0
        for j in rolled(ws.n_guarded):
            row = ws.n_fed + j
            for face in (0, 1):
                pushes = ws.apron_weight[k, face, j] > 0.0 and is_hard(ws, row)
                violation = beyond(ws, k, face, j) - ws.margin[k, face, j] if pushes else 0.0
                ws.apron_start[k, face, j] += violation if hold else 0.0
                tolerance = (
                    KEPT[ws.single] * ws.row_spread[k, row]
                    + TOLERANCE[ws.single] * ws.extent / ws.firmness[k, row]
                )
                given += 1.0 if violation > tolerance else 0.0
        ws.tally[k, 0] = given
    return first_total(ws) > 0.0


@kernel
def record_forces(ws: Workspace) -> None:
    """At the QP's solution. A margin that gives way has a force that the cost never asked for.

    Forces add curvature, and so firmness. Unless their bound is blind to that, each QP multiplies the next's.
    """
    for j in rolled(ws.n_guarded):
        row, most = ws.n_fed + j, math.inf
        if ws.has_caps and is_hard(ws, row):
            most = STRONGEST_PULL * ws.pull * least_firmness(ws, row)
        for k in lanes(0, ws.T + 1):
            excess = ws.tally[k, 0] if j > 0 else 0.0
            for face in (0, 1):
                pressed = max(-ws.multiplier[k, row] if face else ws.multiplier[k, row], 0.0)
                force = pressed + apron_force(ws, k, face, j)
                ws.force[k, face, j], excess = clip(force, 0.0, most), max(excess, force - most)
            ws.tally[k, 0] = excess
    if ws.economic and first_total(ws) > 0.0:
        ws.strained = 1


@kernel
def adapt_weights(ws: Workspace) -> None:
    """Half-way to what the last plan asked for, since a whole move would alternate with the spreads."""
    for k in lanes(0, ws.T + 1):
        add(ws.saturation[k], 0.5, difference(ws.wanted[k, : ws.n_fed], ws.saturation[k]))
        weights = ws.row_weight[k, ws.n_fed :]
        add(weights, 0.5, difference(ws.wanted[k, ws.n_fed :], weights))


@kernel
def price_spreads(ws: Workspace) -> None:
    """After `price_rows`: make each penalty its mean."""
    for j in range(ws.n_fed, ws.n_rows):
        for k in lanes(0, ws.T + 1):
            s = spread_of(ws, k, j)
            for c in (ws.over[k, j], ws.under[k, j]):
                violation, near = max(c, 0.0), abs(c) < FAR * s
                mean = smoothed_penalty(ws, j, c / s if near else 0.0, s)[0] - penalty_of(ws, j, violation)
                ws.tally[k, 1] += mean if near else 0.5 * ws.penalty[j] * s * s if c > 0.0 else 0.0
