"""The penalties' part of the augmented Lagrangian. Beyond its upper limit by `over`, a piece has the slope

    t = keep · multiplier + η · over          η = τ · row_scale²

as long as t is positive, and likewise at its lower limit. A hard piece keeps all of its multiplier. A
curvature ρ alone caps η at ρ and keeps 1 − η/ρ, so a mild one is exact at once. A price caps t.
"""

import math

from ..language import any_lane, inline, kernel, lanes, rare, rolled, zeros
from ..linalg.matrix import add, clip, copy, loaded
from .data import QpWork, Solution, StageQP
from .hessian import hessian_times
from .rows import add_rows, row_moves
from .scaling import row_of

NO_CHANGE = -1  # as the last stage whose weights have changed
SEARCH_ROUNDS, FLAT = 40, 1e-3  # of the line search, and the share of its first slope at which it ends


@inline
def factor_of(qp: StageQP, k: int, j: int) -> float:
    own = qp.row_factor[k, min(j, qp.n_rows - 1)] if qp.long_stages else 1.0
    if qp.n_extra == 0:
        return own
    return qp.stage_factor[k, max(j - qp.n_rows, 0)] if j >= qp.n_rows else own


@inline
def spring_of(qp: StageQP, work: QpWork, k: int, j: int) -> float:
    return work.spring[j] * factor_of(qp, k, j) if qp.n_rows > qp.nu + qp.nv else math.inf


@inline
def eta_of(qp: StageQP, work: QpWork, k: int, j: int) -> float:
    scale = work.row_scale[k, row_of(qp, j)]
    return min(work.stiffness[j] * scale * scale, spring_of(qp, work, k, j))


@inline
def kept_share(qp: StageQP, work: QpWork, k: int, j: int, eta: float) -> float:
    return max(1.0 - eta * (1.0 / spring_of(qp, work, k, j)), 0.0) if qp.n_rows > qp.nu + qp.nv else 1.0


@inline
def weight_on_side(qp: StageQP, k: int, j: int, side: float, eta: float) -> float:
    weight = eta if side != 0.0 else 0.0
    if qp.has_prices:
        curvature = qp.curvature[j] * factor_of(qp, k, j)
        weight = eta * curvature / (curvature + eta) if abs(side) > 1.0 else weight
    return weight


@inline
def slope_on_side(qp: StageQP, k: int, j: int, side: float, eta: float, up: float, down: float) -> float:
    """`up` and `down` are t at the two limits. The side need not be the one that they ask for."""
    t = up if side > 0.0 else down
    if qp.has_prices:
        price, curvature = qp.price[j] * factor_of(qp, k, j), qp.curvature[j] * factor_of(qp, k, j)
        t = price + (t - price) * curvature / (curvature + eta) if abs(side) > 1.0 else t
    return t if side > 0.0 else -t if side < 0.0 else 0.0


@inline
def slopes_at_limits(
    qp: StageQP, solution: Solution, work: QpWork, k: int, j: int, eta: float
) -> tuple[float, float]:
    """t at the upper one and at the lower."""
    centre = kept_share(qp, work, k, j, eta) * solution.multiplier[k, j]
    return centre + eta * qp.over[k, j], eta * qp.under[k, j] - centre


@inline
def present_slope(qp: StageQP, solution: Solution, work: QpWork, k: int, j: int, eta: float) -> float:
    up, down = slopes_at_limits(qp, solution, work, k, j, eta)
    return slope_on_side(qp, k, j, solution.side[k, j], eta, up, down)


@inline
def is_inequality(qp: StageQP, solution: Solution, work: QpWork, k: int, j: int) -> bool:
    """Whether the piece acts as a hard limit on one side, as the dual form needs."""
    apart = qp.over[k, j] + qp.under[k, j] < 0.0
    return work.spring[j] == math.inf and abs(solution.side[k, j]) < 2.0 and apart


@kernel
def weigh_rows(qp: StageQP, solution: Solution, work: QpWork) -> None:
    """The rows' weights, and the gradient at the iterate."""
    for k in lanes(0, qp.T + 1):
        slopes, weights = zeros(qp.n_rows), zeros(qp.n_rows)
        for j in rolled(qp.n_pieces):
            if any_lane(solution.side[k, j] != 0.0):
                eta = eta_of(qp, work, k, j)
                if work.has_dual_form:
                    eta = 0.0 if work.loose and is_inequality(qp, solution, work, k, j) else eta
                slopes[row_of(qp, j)] += present_slope(qp, solution, work, k, j, eta)
                weights[row_of(qp, j)] += weight_on_side(qp, k, j, solution.side[k, j], eta)
        residual = loaded(qp.gradient[k])
        add_rows(qp.pattern, qp.c_z[k], residual, slopes)
        copy(work.residual[k], residual)
        copy(work.weight[k], weights)
    if not work.closing:
        end = hessian_times(qp, qp.T, solution.dw[qp.T], False)
        add(end, 1.0, work.residual[qp.T])
        for k in lanes(0, qp.T):
            add(work.residual[k], 1.0, hessian_times(qp, k, loaded(solution.dw[k]), True))
        copy(work.residual[qp.T], end)


@inline
def magnitude_of(qp: StageQP, work: QpWork) -> float:
    return qp.magnitude + (qp.floor_magnitude if qp.may_be_singular and work.regularised else 0.0)


@kernel
def project_direction(qp: StageQP, solution: Solution, work: QpWork) -> None:
    """How far the direction moves each row, and the sizes that the tolerances are shares of."""
    stride, reach, slopes = 0.0, 0.0, 0.0
    for k in lanes(0, qp.T + 1):
        direction = loaded(work.direction[k])
        copy(work.moves[k], row_moves(qp.pattern, qp.c_z[k], direction))
        for i in range(qp.nu):
            scale = work.row_scale[k, i]
            move, slope = direction[qp.nc + i] * scale, solution.multiplier[k, i] / scale
            reached = solution.dw[k, qp.nc + i] * scale + move
            stride += move * move
            reach += reached * reached
            slopes += slope * slope
    work.stride, work.extent = math.sqrt(stride), math.sqrt(reach)
    # Values and slopes that cancel leave their rounding in the direction, however short it is.
    work.dual_noise = (
        qp.tol.accumulated * magnitude_of(qp, work) + qp.tol.rounding * math.sqrt(slopes) + qp.tol.tiny
    )
    work.primal_noise = qp.tol.accumulated * magnitude_of(qp, work) + work.dual_noise / work.tau
    # So does a long way there and back, in rows that depend on each other.
    work.primal_noise += qp.tol.rounding * work.longest_stride


@kernel
def move_iterate(qp: StageQP, solution: Solution, work: QpWork, length: float) -> None:
    """Distances are updated and not recomputed, so that η does not magnify the rounding of a whole value."""
    for k in lanes(0, qp.T + 1):
        add(solution.dw[k], length, work.direction[k])
        for j in range(qp.n_pieces):
            qp.over[k, j] += length * work.moves[k, row_of(qp, j)]
            qp.under[k, j] -= length * work.moves[k, row_of(qp, j)]
    work.closing, work.longest_stride = 0, max(work.longest_stride, length * work.stride)


@inline
def segment(qp: StageQP, k: int, j: int, now: float, t: float, enters: float, leaves: float) -> float:
    """The side, 0, 1 or 2, that t asks for at one limit. It must pass a border by a margin to change."""
    wanted = 1.0 if t > (-leaves if now > 0.0 else enters) else 0.0
    if qp.has_prices:
        price = qp.price[j] * factor_of(qp, k, j) if qp.price[j] > 0.0 else math.inf
        wanted = 2.0 if t - price > (-enters if now > 1.0 else leaves) else wanted
    return wanted


@inline
def is_in_play(qp: StageQP, solution: Solution, k: int, j: int, move: float) -> bool:
    """Whether the piece pulls, or would after this move. Most do not, and are passed over."""
    beyond = max(qp.over[k, j] + move, qp.under[k, j] - move)
    return any_lane(abs(solution.side[k, j]) + abs(solution.multiplier[k, j]) > 0.0 or beyond >= 0.0)


@inline
def judge_piece(
    qp: StageQP, solution: Solution, work: QpWork, k: int, j: int, length: float
) -> tuple[float, bool, float, float, float]:
    """The side that it wants, whether that is a change, its error, its excess, and its stiffness."""
    row, side, eta = row_of(qp, j), solution.side[k, j], eta_of(qp, work, k, j)
    scale, over, under, keep = (
        work.row_scale[k, row],
        qp.over[k, j],
        qp.under[k, j],
        kept_share(qp, work, k, j, eta),
    )
    centre = keep * solution.multiplier[k, j]
    up, down = centre + eta * over, eta * under - centre
    noise = work.primal_noise + qp.tol.accumulated * scale * qp.row_magnitude[row]
    margin, softness = qp.tol.side * work.extent + noise, scale / eta  # which turns a slope into a distance
    # A piece that has just come to its limit has the rounding of that move in its slope.
    blur = qp.tol.rounding * eta * abs(length * work.moves[k, row])
    slack = (margin + work.dual_noise) * scale
    enters, leaves = 0.0 if work.damped else margin / softness, slack + (0.0 if work.damped else blur)
    wanted = (
        segment(qp, k, j, side, up, enters, leaves)
        if up > down
        else -segment(qp, k, j, -side, down, enters, leaves)
    )
    equality = over + under == 0.0
    wanted = 1.0 if equality and wanted == 0.0 else wanted
    if qp.has_prices and not work.damped:  # on its way to or from paying its price, it first tries its limit
        nearer = (
            0.5 * side if abs(side) > 1.0 else clip(wanted, -1.0, 1.0) if side * wanted <= 0.0 else wanted
        )
        wanted = side if wanted == side else nearer
    slope = slope_on_side(qp, k, j, wanted, eta, up, down)
    error = keep * abs(slope - solution.multiplier[k, j]) * softness
    error = error if wanted != 0.0 or work.damped else 0.0
    tolerance = (qp.tol.bound if j < qp.nu else qp.tol.row) * work.extent + noise
    excess = error if error > tolerance else 0.0
    unsure = wanted != 0.0 and not equality and abs(slope) < blur and blur > slack
    pulls = 1.0 if wanted != 0.0 or (work.damped and solution.multiplier[k, j] != 0.0) else 0.0
    stiffness = (
        math.inf if unsure else 1.0 / (softness * scale) if abs(wanted) == 1.0 and j >= qp.nu else pulls
    )
    return wanted, wanted != side and not (equality and wanted * side == -1.0), error, excess, stiffness


@inline
def note_findings(solution: Solution, work: QpWork, worst: float, excess: float, stiffest: float) -> None:
    work.excess, work.stiffest_active = excess, stiffest
    solution.primal_residual = max(worst - work.primal_noise, 0.0) / (work.extent + work.primal_noise)


@kernel
def classify(qp: StageQP, solution: Solution, work: QpWork, length: float) -> None:
    """After a move of this length, put each piece on the side that the iterate asks for, and judge it."""
    hard, soft, stale, worst, excess, stiffest = 0.0, 0.0, float(NO_CHANGE), 0.0, 0.0, 0.0
    for k in lanes(0, qp.T + 1):
        for j in rolled(qp.n_pieces):
            if is_in_play(qp, solution, k, j, 0.0):
                wanted, changes, error, beyond, stiffness = judge_piece(qp, solution, work, k, j, length)
                solution.side[k, j] = wanted
                if not work.damped:
                    solution.multiplier[k, j] = solution.multiplier[k, j] if wanted != 0.0 else 0.0
                hard += 1.0 if changes and work.spring[j] == math.inf else 0.0
                soft += 1.0 if changes and work.spring[j] < math.inf else 0.0
                stale = max(stale, float(k) if changes else NO_CHANGE)
                worst = max(worst, error)
                excess += beyond
                stiffest = max(stiffest, stiffness)
    work.hard_changes, work.soft_changes, work.stale = hard, soft, int(stale)
    note_findings(solution, work, worst, excess, stiffest)


@kernel
def update_multipliers(qp: StageQP, solution: Solution, work: QpWork) -> None:
    for k in lanes(0, qp.T + 1):
        for j in rolled(qp.n_pieces):
            slope = 0.0
            if any_lane(solution.side[k, j] != 0.0):
                slope = present_slope(qp, solution, work, k, j, eta_of(qp, work, k, j))
            solution.multiplier[k, j] = slope


@rare
def pay_prices(qp: StageQP, solution: Solution, work: QpWork) -> bool:
    """Of the pieces that cannot be brought to their limits. Whether there were any.

    The multiplier of one that misses by very little would take for ever to rise to its price.
    """
    found, tolerance = False, qp.tol.row * work.extent + work.primal_noise
    for j in rolled(qp.n_pieces):
        for k in range(qp.T + 1 if qp.price[j] > 0.0 else 0):
            side, beyond = solution.side[k, j], max(qp.over[k, j], qp.under[k, j])
            if abs(side) == 1.0 and beyond * work.row_scale[k, row_of(qp, j)] > tolerance:
                solution.side[k, j], solution.multiplier[k, j] = (
                    2.0 * side,
                    side * qp.price[j] * factor_of(qp, k, j),
                )
                found, work.stale = True, qp.T
    return found


@rare
def search_direction(qp: StageQP, solution: Solution, work: QpWork) -> float:
    """The length that minimises along the direction. The slope is piecewise linear and rises."""
    low, high, length = 0.0, 1.0, 1.0
    for _ in rolled(SEARCH_ROUNDS):
        slope, curvature = (length - 1.0) * work.decrement, work.decrement
        for k in lanes(0, qp.T + 1):
            for j in rolled(qp.n_pieces):
                move, assumed = work.moves[k, row_of(qp, j)], solution.side[k, j]
                if is_in_play(qp, solution, k, j, length * move):
                    eta = eta_of(qp, work, k, j)
                    centre = kept_share(qp, work, k, j, eta) * solution.multiplier[k, j] + eta * length * move
                    up, down = centre + eta * qp.over[k, j], eta * qp.under[k, j] - centre
                    side = segment(qp, k, j, 0.0, up, 0.0, 0.0) - segment(qp, k, j, 0.0, down, 0.0, 0.0)
                    steeper = slope_on_side(qp, k, j, side, eta, up, down)
                    slope += (steeper - slope_on_side(qp, k, j, assumed, eta, up, down)) * move
                    stiffer = weight_on_side(qp, k, j, side, eta) - weight_on_side(qp, k, j, assumed, eta)
                    curvature += stiffer * move * move
        if abs(slope) <= FLAT * work.decrement * length and length < 1.0:
            return length
        if slope > 0.0:
            high = length
        else:
            low = length
        if high - low <= qp.tol.accumulated * high:
            break
        newton = length - slope / curvature
        length = newton if newton > low and newton < high else 0.5 * (low + high)
    return high
