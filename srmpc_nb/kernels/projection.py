"""The QP sees a curved limit as its tangent, and from deep inside one that may hide it altogether.

So where the step takes an input beyond a hard one, Newton's method brings that input back to the true limit.
At a solution of the whole problem it moves nothing.
"""

from .dynamics.integrator import advance
from .language import Array, any_lane, empty, inline, kernel, lanes, rare, rolled, zeros
from .matrix import add, clip, copy, dot, fill, loaded
from .qp.rows import first_limit, holds, is_hard
from .qp.verdict import violation_of
from .stages import add_up, delay_of, number_of, stage_point
from .workspace import Workspace

ROUNDS = 20  # each at least halves the distance to a circle
GROSS = 0.5  # corrections of more than this share of the step that is left
ON_LIMIT = 1e-9, 1e-5  # as a share of the terms of the row


@inline
def newton_step(ws: Workspace, k: int, z: Array, low: Array, high: Array, step: Array) -> float:
    """To the row that is furthest away, in the cost's units. Returns the square of that distance, or 0."""
    c, c_z, u, furthest = empty(ws.limits.n_rows), empty(ws.limits.n_jacobian), z[ws.ne : ws.nz], 0.0
    ws.limits.slope(ws, z, c, c_z)
    for n in range(len(ws.curved_inputs)):
        j, slope, way, size = ws.curved_inputs[n], zeros(ws.nu), empty(ws.nu), 0.0
        row = ws.n_simple + j
        excess = c[j] - clip(c[j], ws.lower[row], ws.upper[row])
        for e in range(ws.row_start[j], ws.row_start[j + 1]):
            size += abs(c_z[e] * z[ws.limits.jacobian_at[e, 1]])
            if ws.limits.jacobian_at[e, 1] >= ws.ne:
                slope[ws.limits.jacobian_at[e, 1] - ws.ne] = c_z[e]
        for i in range(ws.nu):
            free = u[i] > low[i] if excess * slope[i] > 0.0 else u[i] < high[i]
            way[i] = slope[i] / (ws.firmness[k, i] * ws.firmness[k, i]) if free else 0.0
        reach = dot(slope, way)
        # What the QP itself could not keep is already violated least.
        given_up = 0.0 if ws.stateless[row] else 2.0 * violation_of(ws, k, row)
        due = abs(excess) > max(ON_LIMIT[ws.single] * size, given_up)
        distance = (
            excess * excess / reach if due and reach > 0.0 and is_hard(ws, row) and holds(ws, k, row) else 0.0
        )
        for i in range(ws.nu):
            step[i] = -excess / reach * way[i] if distance > furthest else step[i]
        furthest = max(furthest, distance)
    return furthest


@rare
def follow_corrections(ws: Workspace) -> None:
    """Move the states with the inputs. Small corrections stay as gaps, which no unstable mode magnifies."""
    change = zeros(ws.nw)
    for k in range(ws.T):
        copy(change[ws.nc :], ws.direction[k, ws.nc :])
        copy(change[: ws.nc], advance(ws, k, change))
        add(ws.dw[k + 1, : ws.nc], 1.0, change[: ws.nc])


@kernel
def project_inputs(ws: Workspace) -> None:
    """Correct the QP's step. A stage at which that does not converge keeps it as it is."""
    for k in lanes(0, ws.T):
        z, low, high = stage_point(ws, k), loaded(ws.u_min), loaded(ws.u_max)
        add(z[: ws.nz], 1.0, ws.dw[k, ws.nv :])
        u = z[ws.ne : ws.nz]
        for i in range(ws.nu):
            first, sent = number_of(ws, k) == delay_of(ws, i), number_of(ws, k) < delay_of(ws, i)
            if ws.nv > 0:
                low[i] = first_limit(ws, i, -1.0) if first else low[i]
                high[i] = first_limit(ws, i, 1.0) if first else high[i]
            low[i], high[i] = u[i] if sent else low[i], u[i] if sent else high[i]
            u[i] = clip(u[i], low[i], high[i])
        start, distance = loaded(u), 0.0
        for _ in rolled(ROUNDS):
            step = zeros(ws.nu)
            distance = newton_step(ws, k, z, low, high, step)
            if not any_lane(distance > 0.0):
                break
            for i in range(ws.nu):
                u[i] = clip(u[i] + step[i], low[i], high[i])
        correction, whole = 0.0, 0.0
        for i in range(ws.nu):
            moved = distance == 0.0 and abs(u[i] - start[i]) > 0.0
            ws.direction[k, ws.nc + i] = u[i] - ws.u[k, i] - ws.dw[k, ws.nc + i] if moved else 0.0
            correction += abs(ws.direction[k, ws.nc + i]) * ws.firmness[k, i]
            whole += abs(u[i] - ws.u[k, i]) * ws.firmness[k, i]
            ws.dw[k, ws.nc + i] += ws.direction[k, ws.nc + i]
            ws.side[k, i] = 0.0 if moved else ws.side[k, i]
        ws.tally[k, 0], ws.tally[k, 1] = correction, whole
    fill(ws.tally[ws.T], 0.0)
    add_up(ws)
    if ws.totals[0] > GROSS * ws.totals[1]:
        follow_corrections(ws)
