"""The rows' part of the augmented Lagrangian. Beyond its upper limit by `over`, a row pulls back with

    t = keep · multiplier + σ · over          σ = τ · firmness²

as long as t is positive, and likewise at its lower limit. A hard row keeps all of its multiplier. A quadratic
penalty ρ caps σ at ρ and keeps 1 − σ/ρ, so a mild one is exact at once. A linear penalty caps the force.
"""

import math

from ..language import Array, any_lane, empty, inline, kernel, lanes, rare, rolled, zeros
from ..matrix import add, add_product, clip, copy, dot, loaded, product, symmetric
from ..stages import add_up, delay_of, is_running, number_of
from ..workspace import Workspace
from .aprons import add_aprons, apron_surplus, compression, eased, engage_apron
from .rows import add_forces, row_moves
from .stage import add_running_hessian

# As shares of the size of the numbers involved.
ROUNDING = 1e-11, 2e-6  # a row that is wrong by no more than this stays on its side
TOLERANCE = 1e-10, 1e-4  # of the rows' distance from their limits at the solution
PRECISION = 1e-15, 4e-7
PLAN_ROUNDING = 1e4, 1.0  # the variance that the plan's values leave in a step, over that of a force's

STIFF = 1e4, 2e3  # rows beyond this, other than input bounds, cost the factorisation digits that show

# The columns of the tally, after `classify`.
HARD_CHANGES, SOFT_CHANGES, UNSETTLED, ERROR, STIFF_ROWS, ACTIVE = range(6)


@inline
def sigma_of(ws: Workspace, k: int, j: int) -> float:
    sigma = ws.stiffness[j] * ws.firmness[k, j] * ws.firmness[k, j]
    return min(sigma, ws.spring[j]) if ws.n_rows > ws.nu + ws.nv else sigma


@inline
def kept(ws: Workspace, j: int, sigma: float) -> float:
    return max(1.0 - sigma * (1.0 / ws.spring[j]), 0.0) if ws.n_rows > ws.nu + ws.nv else 1.0


@inline
def cap_of(ws: Workspace, j: int) -> float:
    return ws.cap[j] if ws.cap[j] > 0.0 else math.inf


@inline
def share_beyond_cap(ws: Workspace, j: int, sigma: float) -> float:
    return ws.beyond_cap[j] / (ws.beyond_cap[j] + sigma)


@inline
def force_on_side(ws: Workspace, j: int, side: float, sigma: float, up: float, down: float) -> float:
    """`up` and `down` are t at the two limits. The side need not be the one that they ask for."""
    t = up if side > 0.0 else down
    if ws.has_caps:
        cap = ws.cap[j]
        t = cap + (t - cap) * share_beyond_cap(ws, j, sigma) if abs(side) > 1.0 else t
    return t if side > 0.0 else -t if side < 0.0 else 0.0


@inline
def is_listable(ws: Workspace, k: int, j: int) -> bool:
    """Whether a dense solver can take the row: an inequality whose force is its multiplier."""
    return ws.spring[j] == math.inf and abs(ws.side[k, j]) < 2.0 and ws.over[k, j] + ws.under[k, j] < 0.0


@kernel
def weigh_rows(ws: Workspace) -> None:
    """The rows' weights, and the gradient at the iterate."""
    for k in lanes(0, ws.T + 1):
        forces = empty(ws.n_rows)
        for j in rolled(ws.n_rows):
            side, force, sigma = ws.side[k, j], 0.0, 0.0
            if any_lane(side != 0.0):
                sigma = sigma_of(ws, k, j)
                if ws.dense:
                    sigma = 0.0 if ws.loose and is_listable(ws, k, j) else sigma
                centre = kept(ws, j, sigma) * ws.multiplier[k, j]
                up, down = centre + sigma * ws.over[k, j], sigma * ws.under[k, j] - centre
                force = force_on_side(ws, j, side, sigma, up, down)
                if ws.has_caps:
                    sigma = sigma * share_beyond_cap(ws, j, sigma) if abs(side) > 1.0 else sigma
            forces[j], ws.weight[k, j] = force, sigma if side != 0.0 else 0.0
        add_aprons(ws, k, forces)
        residual = loaded(ws.gradient[k])
        add_forces(ws, k, residual, forces)
        if ws.learns:
            add(residual[ws.nv :], ws.gamma, ws.g[k])
        copy(ws.residual[k], residual)
    if not ws.closing:
        add_curvature_pull(ws)


@kernel
def add_curvature_pull(ws: Workspace) -> None:
    """residual += H Δw. Each stage's part of the QP's quadratic cost goes into the tally's first column."""
    for k in lanes(0, ws.T + 1):
        dw, H = loaded(ws.dw[k]), zeros(ws.nw, ws.nw)
        add_running_hessian(ws, k, H)
        pull = product(symmetric(H), dw)
        for i in range(ws.nw):
            pull[i] = pull[i] if is_running(ws, k) else 0.0
        if ws.varying_hessian:
            add_product(pull[ws.nv :], 1.0, symmetric(ws.stage_hessian[k]), dw[ws.nv :])
        add(ws.residual[k], 1.0, pull)
        ws.tally[k, 0] = dot(ws.gradient[k], dw) + 0.5 * dot(pull, dw)
    last = ws.dw[ws.T, : ws.nc]
    end = product(ws.terminal_hessian, last)
    add(ws.residual[ws.T, : ws.nc], 1.0, end)
    ws.tally[ws.T, 0] += 0.5 * dot(end, last)


@kernel
def project_direction(ws: Workspace) -> None:
    """How far the direction moves each row, and the sizes that the tolerances are shares of."""
    for k in lanes(0, ws.T + 1):
        direction = loaded(ws.direction[k])
        copy(ws.moves[k], row_moves(ws, k, direction))
        sizes = zeros(3)
        for i in range(ws.nu):
            firmness = ws.firmness[k, i]
            stride, reached = direction[ws.nc + i] * firmness, ws.dw[k, ws.nc + i] * firmness
            sent = number_of(ws, k) < delay_of(ws, i)  # its firmness is then only a large number
            force, value = ws.multiplier[k, i] / firmness, 0.0 if sent else ws.u[k, i] * firmness
            sizes[0] += stride * stride
            sizes[1] += (reached + stride) * (reached + stride)
            sizes[2] += force * force + PLAN_ROUNDING[ws.single] * value * value
        for i in range(ws.nx):
            sizes[2] += PLAN_ROUNDING[ws.single] * ws.Q[i, i] * ws.x[k, i] * ws.x[k, i]
        copy(ws.tally[k, :3], sizes)
    add_up(ws)
    ws.stride = math.sqrt(ws.totals[0])
    # The plan's values and forces that cancel leave their rounding in the direction, however short it is.
    ws.extent = math.sqrt(ws.totals[1]) + PRECISION[ws.single] / TOLERANCE[ws.single] * math.sqrt(
        ws.totals[2]
    )


@kernel
def move_iterate(ws: Workspace) -> None:
    """Distances are updated and not recomputed, so that σ does not magnify the rounding of a whole value."""
    for k in lanes(0, ws.T + 1):
        add(ws.dw[k], ws.length, ws.direction[k])
        add(ws.over[k], ws.length, ws.moves[k])
        add(ws.under[k], -ws.length, ws.moves[k])
    if ws.learns:
        ws.gamma += ws.length * ws.gamma_change
    ws.closing = 0


@inline
def magnitude(limit: float) -> float:
    return abs(limit) if abs(limit) < math.inf else 0.0


@inline
def piece(ws: Workspace, j: int, now: float, t: float, enters: float, leaves: float) -> float:
    """The piece, 0, 1 or 2, that t asks for at one limit. It must pass a border by a margin to change."""
    wanted = 1.0 if t > (-leaves if now > 0.0 else enters) else 0.0
    if ws.has_caps:
        wanted = 2.0 if t - cap_of(ws, j) > (-enters if now > 1.0 else leaves) else wanted
    return wanted


@inline
def is_in_play(ws: Workspace, k: int, j: int, move: float) -> bool:
    """Whether the row pulls, or would after this move. Most do not, and are passed over."""
    beyond = max(ws.over[k, j] + move, ws.under[k, j] - move)
    return any_lane(abs(ws.side[k, j]) + abs(ws.multiplier[k, j]) > 0.0 or beyond >= 0.0)


@inline
def classify_row(ws: Workspace, k: int, j: int, careful: int, tally: Array) -> None:
    """Without a line search, a row that goes to or from a capped force first tries its limit."""
    side, firmness, sigma = ws.side[k, j], ws.firmness[k, j], sigma_of(ws, k, j)
    over, under, keep = ws.over[k, j], ws.under[k, j], kept(ws, j, sigma)
    centre = keep * ws.multiplier[k, j]
    up, down = centre + sigma * over, sigma * under - centre
    size = ws.extent + firmness * (magnitude(ws.upper[j]) if over > under else magnitude(ws.lower[j]))
    softness = firmness / sigma  # turns a force into a distance
    enters = 0.0 if careful else ROUNDING[ws.single] * size / softness
    # A row that has just come to its limit has the rounding of that move in its force.
    noise = PRECISION[ws.single] * sigma * abs(ws.length * ws.moves[k, j])
    leaves = ROUNDING[ws.single] * size * firmness + (0.0 if careful else noise)
    wanted = (
        piece(ws, j, side, up, enters, leaves) if up > down else -piece(ws, j, -side, down, enters, leaves)
    )
    equality = over + under == 0.0
    wanted = 1.0 if equality and wanted == 0.0 else wanted
    if ws.has_caps and not careful:
        nearer = (
            0.5 * side if abs(side) > 1.0 else clip(wanted, -1.0, 1.0) if side * wanted <= 0.0 else wanted
        )
        wanted = side if wanted == side else nearer
    changed = 1.0 if wanted != side and not (equality and wanted * side == -1.0) else 0.0
    force = force_on_side(ws, j, wanted, sigma, up, down)
    error = keep * abs(force - ws.multiplier[k, j]) * softness
    unsure = (
        wanted != 0.0
        and not equality
        and abs(force) < noise
        and noise > ROUNDING[ws.single] * size * firmness
    )
    ws.side[k, j] = wanted
    if not careful:
        ws.multiplier[k, j] = ws.multiplier[k, j] if wanted != 0.0 else 0.0
        error = error if wanted != 0.0 else 0.0
    tally[HARD_CHANGES] += changed if ws.spring[j] == math.inf else 0.0
    tally[SOFT_CHANGES] += changed if ws.spring[j] < math.inf else 0.0
    tally[UNSETTLED] += 0.0 if error <= TOLERANCE[ws.single] * size and not unsure else 1.0
    tally[ERROR] += error if error > TOLERANCE[ws.single] * size else 0.0
    tally[ACTIVE] += abs(wanted) + abs(ws.multiplier[k, j])
    if ws.n_rows > ws.nu and j >= ws.nu:
        tally[STIFF_ROWS] += (
            1.0 if abs(wanted) == 1.0 and STIFF[ws.single] * softness * firmness < 1.0 else 0.0
        )


@inline
def classify_apron(ws: Workspace, k: int, face: int, j: int, careful: int, tally: Array) -> None:
    firmness = ws.firmness[k, ws.n_fed + j]
    limit = magnitude(ws.lower[ws.n_fed + j] if face else ws.upper[ws.n_fed + j])
    slack = 0.0 if careful else ROUNDING[ws.single] * (ws.extent / firmness + limit)
    tally[SOFT_CHANGES] += engage_apron(ws, k, face, j, slack)
    weight = ws.apron_weight[k, face, j]
    for column in (UNSETTLED, ERROR):
        tally[column] += 1.0 if eased(ws, k, j, weight) < weight else 0.0
    tally[STIFF_ROWS] += 1.0 if weight > STIFF[ws.single] * firmness * firmness else 0.0


@kernel
def classify(ws: Workspace, careful: int) -> None:
    """Put each row on the side that the iterate asks for, and tally how far the KKT conditions are."""
    for k in lanes(0, ws.T + 1):
        tally = zeros(6)
        for j in rolled(ws.n_rows):
            if is_in_play(ws, k, j, 0.0):
                classify_row(ws, k, j, careful, tally)
        for j in rolled(ws.n_guarded):
            for face in (0, 1):
                if any_lane(ws.apron_weight[k, face, j] > 0.0 or compression(ws, k, face, j) > 0.0):
                    classify_apron(ws, k, face, j, careful, tally)
        copy(ws.tally[k], tally)
    add_up(ws)


@kernel
def recentre(ws: Workspace) -> None:
    """Make the forces the multipliers."""
    for k in lanes(0, ws.T + 1):
        for j in rolled(ws.n_rows):
            force = 0.0
            if any_lane(ws.side[k, j] != 0.0):
                sigma = sigma_of(ws, k, j)
                centre = kept(ws, j, sigma) * ws.multiplier[k, j]
                up, down = centre + sigma * ws.over[k, j], sigma * ws.under[k, j] - centre
                force = force_on_side(ws, j, ws.side[k, j], sigma, up, down)
            ws.multiplier[k, j] = force


@kernel
def slope_surplus(ws: Workspace) -> None:
    """At `ws.length` along the direction, what the rows that change sides add to the slope and curvature."""
    for k in lanes(0, ws.T + 1):
        slope, curvature = 0.0, 0.0
        for j in rolled(ws.n_rows):
            if is_in_play(ws, k, j, ws.length * ws.moves[k, j]):
                sigma, move = sigma_of(ws, k, j), ws.moves[k, j]
                centre = kept(ws, j, sigma) * ws.multiplier[k, j] + sigma * ws.length * move
                up, down = centre + sigma * ws.over[k, j], sigma * ws.under[k, j] - centre
                side = piece(ws, j, 0.0, up, 0.0, 0.0) - piece(ws, j, 0.0, down, 0.0, 0.0)
                assumed = force_on_side(ws, j, ws.side[k, j], sigma, up, down)
                slope += (force_on_side(ws, j, side, sigma, up, down) - assumed) * move
                weight = sigma if side != 0.0 else 0.0
                if ws.has_caps:
                    weight = weight * share_beyond_cap(ws, j, sigma) if abs(side) > 1.0 else weight
                curvature += (weight - ws.weight[k, j]) * move * move
        for j in rolled(ws.n_guarded):
            for face in (0, 1):
                steeper, stiffer = apron_surplus(ws, k, face, j)
                slope, curvature = slope + steeper, curvature + stiffer
        ws.tally[k, 0], ws.tally[k, 1] = slope, curvature
    add_up(ws)


@rare
def search_line(ws: Workspace) -> None:
    """The length that minimises along the direction. The slope is piecewise linear and rises."""
    low, high = 0.0, 1.0
    for _ in rolled(40):
        slope_surplus(ws)
        slope = ws.totals[0] - (1.0 - ws.length) * ws.decrement
        if abs(slope) <= 1e-3 * ws.decrement * ws.length and ws.length < 1.0:
            return
        if slope > 0.0:
            high = ws.length
        else:
            low = ws.length
        if high - low <= 10.0 * PRECISION[ws.single] * high:
            break
        newton = ws.length - slope / (ws.decrement + ws.totals[1])
        ws.length = newton if newton > low and newton < high else 0.5 * (low + high)
    ws.length = high
