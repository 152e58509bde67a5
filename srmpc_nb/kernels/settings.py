"""What the setters changed comes into force here, so that it cannot disturb a step that is prepared."""

import math

from .language import Array, inline, kernel
from .matrix import add, clip, copy, entry_sum, factorise, fill, is_covariance, is_finite, loaded
from .workspace import Workspace


@inline
def load_reference(ws: Workspace, out: Array, table: Array, rows: int, cursor: int) -> None:
    """Stage k gets row `cursor` + k of the table, whose first and last rows are held."""
    for k in range(ws.T + 1):
        copy(out[k], table[min(max(cursor + k, 0), rows - 1)])


@inline
def is_weight(A: Array) -> bool:
    return is_finite(entry_sum(A)) and is_covariance(A)


@inline
def leave_room(low: Array, high: Array) -> bool:
    room = True
    for i in range(len(low)):
        room = room and low[i] <= high[i] and low[i] < math.inf and high[i] > -math.inf
    return room


@kernel
def settings_are_valid(ws: Workspace) -> bool:
    """The check of the setters in C. Python checks before it copies, so that it can say what is wrong."""
    input_weight = loaded(ws.new_R)
    add(input_weight[: ws.nv, : ws.nv], 1.0, ws.new_R_du)
    valid = is_weight(ws.new_Q) and is_weight(ws.new_P_N) and is_weight(ws.new_W) and is_weight(ws.new_V)
    valid = valid and is_weight(ws.new_R) and is_weight(ws.new_R_du)
    valid = valid and factorise(input_weight) and factorise(loaded(ws.new_V))
    valid = valid and leave_room(ws.new_u_min, ws.new_u_max) and leave_room(ws.new_x_min, ws.new_x_max)
    valid = valid and is_finite(entry_sum(ws.new_params) + ws.new_barrier) and ws.new_barrier >= 0.0
    for i in range(ws.nv):
        valid = valid and ws.new_du_max[i] > 0.0
    for j in range(ws.nx):
        valid = valid and ws.new_x_penalty[j] >= 0.0 and is_finite(ws.new_x_penalty[j])
    return valid


@kernel
def adopt_settings(ws: Workspace) -> None:
    """Also moves the previews up by a row."""
    if ws.x_ref_cursor < ws.x_ref_rows:
        load_reference(ws, ws.x_ref, ws.new_x_ref, ws.x_ref_rows, ws.x_ref_cursor)
        ws.x_ref_cursor += 1
    if ws.u_ref_cursor < ws.u_ref_rows:
        load_reference(ws, ws.u_ref, ws.new_u_ref, ws.u_ref_rows, ws.u_ref_cursor - ws.delay)
        ws.u_ref_cursor += 1
    if not ws.settings_changed:
        return
    ws.settings_changed = 0
    copy(ws.Q, ws.new_Q)
    copy(ws.P_N, ws.new_P_N)
    copy(ws.R, ws.new_R)
    copy(ws.R_du, ws.new_R_du)
    copy(ws.W[: ws.nx, : ws.nx], ws.new_W)
    copy(ws.V, ws.new_V)
    copy(ws.u_min, ws.new_u_min)
    copy(ws.u_max, ws.new_u_max)
    copy(ws.du_max, ws.new_du_max)
    copy(ws.x_min, ws.new_x_min)
    copy(ws.x_max, ws.new_x_max)
    copy(ws.x_penalty, ws.new_x_penalty)
    copy(ws.params, ws.new_params)
    ws.barrier = ws.new_barrier
    # They are not computed without a barrier.
    fill(ws.barrier_uu[: ws.T], 0.0)
    fill(ws.barrier_uuu[: ws.T], 0.0)
    for i in range(ws.nu):
        weight = ws.R[i, i]
        if ws.nv > 0 and weight == 0.0:
            weight = ws.R_du[i, i]
        ws.delta[i] = 0.5 * math.sqrt(ws.barrier / weight)
    for j in range(ws.nt):
        if ws.new_theta[j]:
            ws.new_theta[j] = 0
            value = clip(ws.params[ws.learnt[j]], ws.theta_min[j], ws.theta_max[j])
            ws.estimate[ws.nx + j] = value
            ws.trusted_estimate[ws.nx + j] = value
