"""The limits under the dual objective, for the spreads s that the sweeps found. docs/method.md explains them.

Each guarded limit has one more piece in its row's penalty. That of a hard limit starts γ s inside it, and has
a price, so that it yields before the limit does. That of a soft limit is the tangent to the slope of its mean
penalty. The penalty itself stands a little further out, and stops a step that the tangent would let through.
"""

import math

from ..fields import Limits, Plan
from ..language import any_lane, inline, kernel, lanes, rare, rolled
from ..levels import RELAXED
from ..limits import (
    evaluate_constraints,
    holds,
    is_hard,
    is_limited,
    penalty_of,
    row_values,
    samples_counted,
    violation_of,
)
from ..linalg.matrix import clip, fill, is_finite
from ..linalg.normal import FAR, normal
from ..qp.data import QpWork, Solution, StageQP
from ..qp.scaling import least_scale
from ..sqp.fields import Scales
from .dual import feedback_lost
from .fields import BackOffs, Cost, Loss
from .margins import backoff_of, spread_of, widest_backoff
from .nominal import price_stages
from .spreads import bend_backoffs

# Over the most that the cost can pull: a wide back-off's price, and the multiplier that weights follow.
PRICE, STRONGEST_PULL = 10.0, 3.0
WIDE = 0.01  # that price, as a share of the one at a row's first stage

# In units of s.
KINK = 1.25  # the tangent at a linear penalty's limit reaches 0 so far inside it
REACH = 2.0  # how far past its point a tangent is trusted
DEEP = 5.0  # from here on, the penalty is as good as its mean

FIRST_SHARE, BOLD_ITERATIONS = 0.25, 40.0  # of the way that the weights move, and for how long


@inline
def row_multiplier(limits: Limits, backoffs: BackOffs, solution: Solution, k: int, row: int) -> float:
    """Of a row after the inputs' own."""
    if backoffs.n_recorded > 0:
        return (
            backoffs.limit_multiplier[k, 0, row - limits.n_fed]
            - backoffs.limit_multiplier[k, 1, row - limits.n_fed]
        )
    return solution.multiplier[k, row]


@inline
def mean_penalty(limits: Limits, k: int, row: int, z: float, s: float) -> tuple[float, float, float]:
    """Of a violation of z s with the spread s: its value, slope and curvature."""
    cdf, pdf = normal(z)
    count, e = samples_counted(limits, k, row), z * cdf + pdf
    rho, price = count * limits.penalty[row], count * limits.linear_penalty[row]
    return (
        s * (0.5 * rho * s * (z * e + cdf) + price * e),
        rho * s * e + price * cdf,
        rho * cdf + price * pdf / s,
    )


@inline
def tangent_point(
    limits: Limits, backoffs: BackOffs, work: QpWork, k: int, face: int, j: int, z: float, s: float
) -> float:
    """Inside the limit the slope spans orders of magnitude, so the multiplier says more than the distance.

    So take the z at which the slope is the last QP's multiplier, or at least where it is as stiff as the
    cost.
    """
    near, last, scale = (
        clip(z, 1.0 - FAR, 0.0),
        backoffs.limit_multiplier[k, face, j],
        work.row_scale[k, limits.n_fed + j],
    )
    _, slope, curvature = mean_penalty(limits, k, limits.n_fed + j, near, s)
    rate = s * curvature / slope
    gain = math.log(max(last, min(slope, scale * scale * s / rate)) / slope)
    moved = near + 2.0 * gain / (rate + math.sqrt(max(rate * rate - 2.0 * gain, 0.0)))
    return clip(moved, 1.0 - FAR, 0.0) if last > 0.0 and z < 0.0 else z


@inline
def place_piece(qp: StageQP, k: int, piece: int, face: int, beyond: float) -> None:
    """Face 0 is a row's upper limit."""
    qp.over[k, piece] = -math.inf if face else beyond
    qp.under[k, piece] = beyond if face else -math.inf


@kernel
def smooth_limit(
    limits: Limits, backoffs: BackOffs, qp: StageQP, solution: Solution, work: QpWork, j: int, face: int
) -> None:
    """Of a soft row."""
    row, piece = limits.n_fed + j, qp.n_rows + 2 * j + face
    kink = KINK if limits.linear_penalty[row] > 0.0 else 0.0
    qp.price[piece], qp.curvature[piece] = 0.0, 1.0
    for k in lanes(0, qp.T + 1):
        s, c = spread_of(backoffs, k, row), qp.under[k, row] if face else qp.over[k, row]
        z, curvature, beyond, weight = clip(c / s, -FAR, 1e15), 0.0, 0.0, 0.0
        if any_lane(z > -FAR or backoffs.limit_multiplier[k, face, j] > 0.0):
            z = tangent_point(limits, backoffs, work, k, face, j, z, s) if holds(limits, k, row) else -FAR
            _, slope, weight = mean_penalty(limits, k, row, z, s)
            # Past its limit a linear penalty's slope levels off, and a tangent would throw the plan far back.
            curvature = max(weight, slope / (s * (z + KINK))) if z > 0.0 else weight
            curvature = curvature if z < DEEP and backoffs.row_spread[k, row] > 0.0 else 0.0
            weight = min(weight, qp.tol.heaviest_weight * work.row_scale[k, row] * work.row_scale[k, row])
            beyond = c + slope / curvature - z * s
        place_piece(qp, k, piece, face, beyond if curvature > 0.0 else -math.inf)
        qp.stage_factor[k, 2 * j + face] = curvature if curvature > 0.0 else 1.0
        solution.side[k, piece] = 1.0 - 2.0 * face if curvature > 0.0 and beyond > 0.0 else 0.0
        inwards = (
            min(min(-REACH - z, kink) * backoffs.row_spread[k, row], widest_backoff(limits, backoffs, k, row))
            if z < DEEP
            else 0.0
        )
        qp.over[k, row] += 0.0 if face else inwards
        qp.under[k, row] += inwards if face else 0.0
        backoffs.wanted[k, row] += weight if backoffs.row_spread[k, row] > 0.0 else 0.0


@kernel
def back_off(limits: Limits, backoffs: BackOffs, qp: StageQP, work: QpWork, j: int) -> None:
    """From both limits of a hard row.

    A wide margin late in the plan must not take the sent input's. One as narrow as the first will be some
    input's own, and giving it up for the first would run away on a plant with an inverse response.
    """
    row, widest = limits.n_fed + j, qp.tol.tiny
    least, first = least_scale(qp, work, row), spread_of(backoffs, int(limits.first_stage[row]), row)
    for k in lanes(0, qp.T + 1):
        s, scale, margin = (
            spread_of(backoffs, k, row),
            work.row_scale[k, row],
            backoff_of(limits, backoffs, k, row, backoffs.row_spread[k, row]),
        )
        narrow = first / s
        widest = max(widest, s if holds(limits, k, row) else 0.0)
        for face in (0, 1):
            beyond = margin + (qp.under[k, row] if face else qp.over[k, row])
            place_piece(qp, k, qp.n_rows + 2 * j + face, face, beyond if margin > 0.0 else -math.inf)
            qp.stage_factor[k, 2 * j + face] = clip(narrow * narrow * narrow * narrow, WIDE, 1.0)
        # With no spread it is the heaviest, as with the least: rounding decides between those two.
        gamma = min(backoffs.quantile[j], widest_backoff(limits, backoffs, k, row) / s)
        weight = (backoffs.limit_multiplier[k, 0, j] + backoffs.limit_multiplier[k, 1, j]) * gamma / s
        backoffs.wanted[k, row] = (
            min(weight, qp.tol.heaviest_weight * scale * scale) if holds(limits, k, row) else 0.0
        )
    stiffest = qp.tol.stiffest_margin * least * least
    price = PRICE / WIDE * work.gradient_norm * least + stiffest * widest
    for face in (0, 1):
        qp.price[qp.n_rows + 2 * j + face] = price
        qp.curvature[qp.n_rows + 2 * j + face] = stiffest


@kernel
def expect_saturation(
    plan: Plan, limits: Limits, backoffs: BackOffs, qp: StageQP, solution: Solution, j: int
) -> None:
    """The chance that an input's feedback, were it free, would carry a fed row beyond its limits.

    A level that is only planned can still change, so it is no limit and pushes nothing.
    """
    i = j % qp.nu
    for k in lanes(0, qp.T):
        widening = (
            1.0
            + feedback_lost(backoffs, k, i)
            + (feedback_lost(backoffs, k, qp.nu + i) if qp.nv > 0 else 0.0)
        )
        inverse = 1.0 / (widening * backoffs.row_spread[k, j] + qp.tol.tiny)
        pushed, chance = solution.multiplier[k, j] / backoffs.Y_diagonal[k, i], 0.0
        over, under, levels = qp.over[k, j], qp.under[k, j], limits.levels
        if levels.has_discrete:
            planned, widest = j < qp.nu and levels.level[k, i] > RELAXED, levels.level_bounds[i, RELAXED]
            over = plan.u[k, i] - widest[1] if planned else over
            under = widest[0] - plan.u[k, i] if planned else under
            pushed = 0.0 if planned else pushed
        for z in ((over + pushed) * inverse, (under - pushed) * inverse):
            if any_lane(z > -FAR):
                chance += normal(z)[0]
        backoffs.wanted[k, j] = min(chance, 1.0)


@inline
def present_weight(limits: Limits, backoffs: BackOffs, k: int, j: int) -> float:
    return backoffs.saturation[k, min(j, limits.n_fed - 1)] if j < limits.n_fed else backoffs.row_weight[k, j]


@inline
def weights_lag(limits: Limits, loss: Loss, backoffs: BackOffs) -> float:
    """What it is worth in a stage's cost. Stages that tie for a row's multiplier may share it in any way."""
    lag = 0.0
    for j in range(limits.n_rows):
        total = 0.0
        for k in lanes(0, backoffs.T + 1):
            s, error = (
                backoffs.row_spread[k, j],
                backoffs.wanted[k, j] - present_weight(limits, backoffs, k, j),
            )
            total += (
                error * (s * s if j >= limits.n_fed else loss.E / backoffs.T)
                if k <= limits.last_stage[j]
                else 0.0
            )
        lag = max(lag, abs(total))
    return lag / backoffs.T


@kernel
def place_backoffs(
    plan: Plan,
    limits: Limits,
    loss: Loss,
    backoffs: BackOffs,
    qp: StageQP,
    solution: Solution,
    work: QpWork,
    scales: Scales,
) -> None:
    """Once the rows are loaded and scaled. Also finds the weights that this plan asks for."""
    for k in lanes(0, qp.T + 1):
        fill(backoffs.wanted[k], 0.0)
        for field in (qp.over, qp.under):
            fill(field[k, limits.n_rows :], -math.inf)
        fill(qp.stage_factor[k], 1.0)
    for j in rolled(limits.n_fed):
        if loss.learning and is_limited(limits, j):
            expect_saturation(plan, limits, backoffs, qp, solution, j)
    for j in rolled(backoffs.n_guarded):
        row = limits.n_fed + j
        if qp.has_hard_rows and is_limited(limits, row) and is_hard(limits, row):
            back_off(limits, backoffs, qp, work, j)
        elif is_limited(limits, row):
            for face in rolled(2):
                if is_finite(limits.upper[row] if face == 0 else limits.lower[row]):
                    smooth_limit(limits, backoffs, qp, solution, work, j, face)
    if backoffs.spreads_move and backoffs.sloped:
        bend_backoffs(limits, backoffs, qp)
    if loss.learning:
        loss.loss_residual = max(loss.loss_residual, weights_lag(limits, loss, backoffs) / scales.cost_scale)


@inline
def backoff_multiplier(
    limits: Limits, backoffs: BackOffs, solution: Solution, k: int, j: int, face: int
) -> float:
    """Of c + γ s. The piece's own is that of c, which moves less or more."""
    own, rate = abs(solution.multiplier[k, limits.n_rows + 2 * j + face]), 1.0
    if backoffs.spreads_move:
        slope = backoffs.quantile[j] * backoffs.spread_slope[k, j] / spread_of(backoffs, k, limits.n_fed + j)
        rate = abs(1.0 - slope if face else 1.0 + slope) + backoffs.tol.resolution if backoffs.sloped else 1.0
    return own / rate


@kernel
def record_multipliers(
    limits: Limits, backoffs: BackOffs, qp: StageQP, solution: Solution, work: QpWork
) -> bool:
    """At the QP's solution. Whether a back-off yielded, with a multiplier that the cost never asked for.

    Multipliers add curvature, which raises the rows' scales. Unless their bound is blind to that, each QP
    multiplies the next one's.
    """
    excess = 0.0
    for j in rolled(backoffs.n_recorded):
        row, most = limits.n_fed + j, math.inf
        if backoffs.guards and qp.has_hard_rows and is_hard(limits, row) and is_limited(limits, row):
            most = STRONGEST_PULL * work.gradient_norm * least_scale(qp, work, row)
        for k in lanes(0, qp.T + 1):
            for face in (0, 1):
                own = max(-solution.multiplier[k, row] if face else solution.multiplier[k, row], 0.0)
                total = (
                    own + backoff_multiplier(limits, backoffs, solution, k, j, face)
                    if backoffs.guards
                    else own
                )
                backoffs.limit_multiplier[k, face, j] = min(total, most)
                excess = max(excess, total - most)
    return excess > 0.0


@kernel
def adapt_weights(limits: Limits, backoffs: BackOffs, iteration: int) -> None:
    """Part of the way to what the last plan asked for.

    A heavier w narrows its row's spread, which hands the multiplier to the next stage and takes the weight
    away again. So the share falls as a sample's iterations go on, and the weights become a mean.
    """
    share = FIRST_SHARE / max(1.0, iteration / BOLD_ITERATIONS)
    for k in lanes(0, backoffs.T + 1):
        for j in range(limits.n_rows):
            error = backoffs.wanted[k, j] - present_weight(limits, backoffs, k, j)
            if j < limits.n_fed:
                backoffs.saturation[k, j] += share * error
            else:
                backoffs.row_weight[k, j] += share * error


@kernel
def price_penalties(plan: Plan, cost: Cost, limits: Limits, backoffs: BackOffs) -> float:
    """Add each stage's penalties to its price, and return their sum. Under D each is its mean."""
    total = 0.0
    for k in lanes(0, plan.T + 1):
        values, paid = row_values(plan, limits, k), 0.0
        for j in range(limits.n_fed, limits.n_rows):
            count = samples_counted(limits, k, j)
            penalty = count * penalty_of(limits, j, violation_of(limits, j, values[j]))
            if backoffs.guards:
                s = spread_of(backoffs, k, j)
                for c in (values[j] - limits.upper[j], limits.lower[j] - values[j]):
                    near = abs(c) < FAR * s
                    more = mean_penalty(limits, k, j, c / s if near else 0.0, s)[0]
                    more -= count * penalty_of(limits, j, max(c, 0.0))
                    penalty += more if near else 0.5 * count * limits.penalty[j] * s * s if c > 0.0 else 0.0
            paid += penalty if holds(limits, k, j) else 0.0
        cost.priced[k] += paid
        total += paid
    return total


@rare
def price_samples(plan: Plan, cost: Cost, limits: Limits, backoffs: BackOffs, qp: StageQP) -> float:
    """Each stage's whole cost, from its own entries of the plan. Returns their sum."""
    if limits.constraints.n_rows > 0:
        evaluate_constraints(plan, limits, qp)
    return price_stages(plan, cost, limits) + price_penalties(plan, cost, limits, backoffs)
