"""The setters, which Python and C both call. Each returns whether it accepted, and else has changed nothing.

A pointer of 0 keeps a value. What a setter writes acts from the next `prepare`.
"""

from ..codes import FAULT, FRESH, OTHERS_CHANGED, PREPARED, WEIGHTS_CHANGED
from ..dynamics.parameters import Parameters
from ..dynamics.states import inner
from ..estimator.fields import Noise
from ..fields import Limits
from ..language import Array, Pointer, buffer, empty, inline, rare, rolled
from ..levels import RELAXED, can_switch, nearest_level
from ..linalg.matrix import add, copy, fill, is_finite, loaded
from ..objectives.fields import Cost, Terminal
from ..objectives.loss import KEPT
from ..sqp.linearise import linearise
from ..stages import start_of
from ..validity import (
    DEFINITE,
    is_rate_limit,
    is_risk,
    is_unit,
    is_weight,
    judge_matrix,
    leaves_room,
    softens,
)
from ..workspace import Workspace
from .fields import Pending, Previews, Sample
from .settings import is_weight_matrix
from .start import adopt_given_plan, await_measurement


@inline
def take_given(values: Pointer, out: Array) -> None:
    if values != 0:
        copy(out, buffer(values, len(out)) if out.ndim == 1 else buffer(values, len(out), len(out)))


@inline
def given_or(values: Pointer, present: Array) -> Array:
    chosen = loaded(present)
    take_given(values, chosen)
    return chosen


@inline
def are_finite(values: Array) -> bool:
    finite = True
    for i in range(len(values)):
        finite = finite and is_finite(values[i])
    return finite


@rare
def set_bounds(
    limits: Limits,
    pending: Pending,
    u_min: Pointer,
    u_max: Pointer,
    du_max: Pointer,
    x_min: Pointer,
    x_max: Pointer,
) -> bool:
    valid = (pending.nv > 0 or du_max == 0) and (limits.n_bounded > 0 or (x_min == 0 and x_max == 0))
    u_low, u_high, rates = (
        given_or(u_min, pending.new.u_min),
        given_or(u_max, pending.new.u_max),
        given_or(du_max, pending.new.du_max),
    )
    x_low, x_high = given_or(x_min, pending.new.x_min), given_or(x_max, pending.new.x_max)
    for i in rolled(pending.nu):
        valid = valid and leaves_room(u_low[i], u_high[i])
    for i in rolled(pending.nv):
        valid = valid and is_rate_limit(rates[i])
    for i in rolled(pending.nu if limits.levels.has_discrete else 0):
        valid = valid and nearest_level(limits.levels, i, 0.0, u_low[i], u_high[i]) != RELAXED
        valid = valid and (pending.nv == 0 or can_switch(limits.levels, i, rates[i]))
    for j in rolled(limits.n_bounded):
        valid = valid and leaves_room(x_low[j], x_high[j])
        valid = valid and (not limits.soft_bounds or softens(pending.new.x_penalty[j], x_low[j], x_high[j]))
    if valid:
        copy(pending.new.u_min, u_low)
        copy(pending.new.u_max, u_high)
        copy(pending.new.du_max, rates)
        copy(pending.new.x_min, x_low)
        copy(pending.new.x_max, x_high)
        pending.settings_changed |= OTHERS_CHANGED
    return valid


@rare
def set_x_risk(limits: Limits, pending: Pending, x_risk: Pointer) -> bool:
    valid = limits.hard_bounds or x_risk == 0
    if limits.hard_bounds:
        risks = given_or(x_risk, pending.new.x_risk)
        for j in rolled(limits.n_bounded):
            valid = valid and is_risk(risks[j])
        if valid:
            copy(pending.new.x_risk, risks)
            pending.settings_changed |= OTHERS_CHANGED
    return valid


@rare
def set_constraint(
    limits: Limits,
    pending: Pending,
    first: int,
    count: int,
    lower: Pointer,
    upper: Pointer,
    penalty: Pointer,
    price: Pointer,
    risk: Pointer,
) -> bool:
    """The rows from `first` on. Penalties that are given must leave each of them soft, and a risk hard."""
    fields = (
        pending.new.c_lower,
        pending.new.c_upper,
        pending.new.c_penalty,
        pending.new.c_linear_penalty,
        pending.new.c_risk,
    )
    given, row, valid = (lower, upper, penalty, price, risk), empty(len(fields)), True
    for commits in rolled(2 if limits.constraints.n_rows > 0 else 0):
        for j in range(count if valid else 0):
            for n in (0, 1, 2, 3, 4):
                row[n] = fields[n][first + j]
                if given[n] != 0:
                    row[n] = buffer(given[n], count)[j]
                if commits:
                    fields[n][first + j] = row[n]
            valid = (
                valid
                and leaves_room(row[0], row[1])
                and is_weight(row[2])
                and is_weight(row[3])
                and is_risk(row[4])
            )
            valid = valid and (risk == 0 if row[2] + row[3] > 0.0 else penalty == 0 and price == 0)
    pending.settings_changed |= OTHERS_CHANGED if valid else 0
    return valid


@rare
def set_weights(
    cost: Cost,
    terminal: Terminal,
    limits: Limits,
    pending: Pending,
    Q: Pointer,
    R: Pointer,
    P_N: Pointer,
    R_du: Pointer,
    x_penalty: Pointer,
    barrier: Pointer,
    outputs: Pointer,
) -> bool:
    """`outputs` is their weight. A `P_N` that is given no longer follows the others."""
    valid = (
        (pending.nv > 0 or R_du == 0)
        and (limits.soft_bounds or x_penalty == 0)
        and (cost.n_outputs > 0 or outputs == 0)
    )
    penalties, weight = given_or(x_penalty, pending.new.x_penalty), given_or(barrier, pending.new.barrier)
    for j in rolled(limits.n_bounded if limits.soft_bounds else 0):
        valid = valid and softens(penalties[j], pending.new.x_min[j], pending.new.x_max[j])
    matrices = (
        (Q, pending.new.Q),
        (R, pending.new.R),
        (P_N, pending.new.P_N),
        (R_du, pending.new.R_du),
        (outputs, pending.new.output_weight),
    )
    for matrix in matrices:
        valid = valid and is_weight_matrix(pending, matrix[0], len(matrix[1]))
    if not cost.traced_costs:
        total = given_or(R, pending.new.R)
        add(total[: pending.nv, : pending.nv], 1.0, given_or(R_du, pending.new.R_du))
        valid = valid and judge_matrix(total, pending.tol) == DEFINITE
    if not (valid and is_weight(weight[0])):
        return False
    for matrix in matrices:
        take_given(matrix[0], matrix[1])
    copy(pending.new.x_penalty, penalties)
    copy(pending.new.barrier, weight)
    if P_N != 0:
        pending.follows_Q = 0
        fill(pending.new.terminal_centre, 0.0)
        if terminal.follows_lqr:
            pending.new.lqr[0] = 0.0
        if cost.has_tail:
            pending.new.open_ended[0] = 0.0
    if pending.follows_Q:
        copy(pending.new.P_N, pending.new.Q)
    pending.settings_changed |= WEIGHTS_CHANGED
    return True


@rare
def set_noise(noise: Noise, pending: Pending, W: Pointer, V: Pointer) -> bool:
    valid = (noise.process_noise.n_rows == 0 or W == 0) and (noise.sensor_noise.n_rows == 0 or V == 0)
    if not (valid and is_weight_matrix(pending, W, pending.nx) and is_weight_matrix(pending, V, pending.ny)):
        return False
    take_given(W, pending.new.W)
    take_given(V, pending.new.V)
    pending.settings_changed |= OTHERS_CHANGED
    return True


@rare
def set_params(
    parameters: Parameters, pending: Pending, first: int, count: int, values: Pointer, commits: bool
) -> bool:
    """From `first` on. Unless it `commits`, it only checks, so that several are set together or not."""
    given = buffer(values, count)
    valid = first >= 0 and first + count <= parameters.n_params and are_finite(given)
    for j in rolled(parameters.n_forecast):
        valid = valid and (parameters.forecast_at[j] < first or parameters.forecast_at[j] >= first + count)
    for j in rolled(parameters.nt):
        at = parameters.learnt[j] - first
        if at >= 0 and at < count:
            valid = valid and given[at] >= parameters.theta_min[j] and given[at] <= parameters.theta_max[j]
    if valid and commits and parameters.n_params > 0:
        for i in range(count):
            pending.new.params[first + i] = given[i]
        for j in rolled(parameters.nt):
            pending.new_theta[j] = (
                1
                if parameters.learnt[j] >= first and parameters.learnt[j] < first + count
                else pending.new_theta[j]
            )
        pending.settings_changed |= OTHERS_CHANGED
    return valid


@inline
def columns_of(previews: Previews, number: int) -> int:
    columns = 0
    for track in previews.tracks:
        columns = track.window.shape[1] if track.number == number else columns
    return columns


@rare
def set_preview(
    pending: Pending,
    previews: Previews,
    sample: Sample,
    number: int,
    rows: int,
    values: Pointer,
    commits: bool,
) -> bool:
    """A track's rows from the next sample on. Python keeps the table, and points `table_at` to it."""
    columns = columns_of(previews, number)
    span = start_of(previews, previews.T)
    most = rows if previews.tables_outside else span - previews.longest_delay if number == 1 else span + 1
    valid = (
        values != 0
        and columns > 0
        and rows >= 1
        and rows <= most
        and are_finite(buffer(values, rows * columns))
    )
    for q in previews.quaternion_states:
        for row in range(rows if valid and number == 0 else 0):
            x, weight = buffer(values, rows, previews.nx)[row], 0.0
            for j in q:
                weight += pending.new.Q[j, j]
            valid = valid and (weight == 0.0 or is_unit(inner(q, x, x)))
    if valid and commits:
        for track in previews.tracks:
            if not previews.tables_outside and track.number == number:
                for row in range(rows):
                    copy(track.ahead[row], buffer(values, rows, track.window.shape[1])[row])
        previews.table_rows[number], previews.cursor[number] = rows, 0
        pending.settings_changed |= OTHERS_CHANGED if sample.phase == FRESH else 0
    return valid


@rare
def set_plan(ws: Workspace, u: Pointer) -> bool:
    """For the next input to be chosen, even if its step is prepared."""
    pending = ws.pending
    horizon = ws.T - ws.longest_delay
    if not are_finite(buffer(u, horizon * ws.nu)):
        return False
    for k in range(horizon):
        copy(pending.new_plan[k], buffer(u, horizon, ws.nu)[k])
    pending.replanned = 1
    if ws.sample.phase == PREPARED:
        ws.sqp.status &= ~FAULT
        adopt_given_plan(ws)
        await_measurement(ws, linearise(ws), KEPT)
    return True
