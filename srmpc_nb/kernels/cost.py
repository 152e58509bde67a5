"""The cost, written once. `stage_cost` and `traced_cost` give all others its value and gradient."""

import math

from .language import Array, empty, inline, kernel, lanes, rare, zeros
from .matrix import add, add_lower_product, copy, copy_symmetric, difference, dot, fill, product
from .stages import delay_of, is_running, number_of, stage_point, wrapped
from .traced import add_jacobian_transposed, dense_jacobian
from .workspace import Workspace

RUNNING, TERMINAL, OUTPUTS = range(3)  # the rows of ws.costs


@inline
def add_square(gradient: Array, weight: Array, error: Array) -> float:
    """½ errorᵀ weight error. Its slope is added to the gradient."""
    pull = product(weight, error)
    add(gradient, 1.0, pull)
    return 0.5 * dot(error, pull)


@inline
def state_error(ws: Workspace, k: int) -> Array:
    error = difference(ws.x[k], ws.x_ref[k])
    for j in ws.angle_states:
        error[j] = wrapped(error[j])
    return error


@inline
def add_barrier(ws: Workspace, i: int, distance: float, sign: float, derivatives: Array) -> float:
    """−τ log d, continued quadratically below δ. Its first three derivatives in u_i are added."""
    tau, held = ws.barrier[0], max(distance, ws.delta[i])
    inverse = 1.0 / held
    second = tau * inverse * inverse
    below = min(distance - ws.delta[i], 0.0)
    derivatives[0, i] += sign * (second * below - tau * inverse)
    derivatives[1, i] += second
    derivatives[2, i] += 0.0 if below < 0.0 else -2.0 * sign * second * inverse
    return below * (0.5 * second * below - tau * inverse) - tau * math.log(held) if held < math.inf else 0.0


@inline
def quadratic_cost(ws: Workspace, k: int, gradient: Array) -> float:
    """At a stage before the last. The gradient arrives cleared."""
    cost = add_square(gradient[ws.nv : ws.nv + ws.nx], ws.Q, state_error(ws, k))
    if ws.nv > 0:
        cost += add_square(gradient[ws.nc :], ws.R_du, difference(ws.u[k], ws.u_before[k]))
        add(gradient[: ws.nv], -1.0, gradient[ws.nc :])
    return cost + add_square(gradient[ws.nc :], ws.R, difference(ws.u[k], ws.u_ref[k]))


@inline
def stage_cost(ws: Workspace, k: int, gradient: Array, barrier: Array) -> float:
    """With the barrier, whose derivatives arrive cleared too."""
    cost = quadratic_cost(ws, k, gradient)
    if ws.barrier[0] > 0.0:
        for i in range(ws.nu):
            cost += add_barrier(ws, i, ws.u[k, i] - ws.u_min[i], 1.0, barrier)
            cost += add_barrier(ws, i, ws.u_max[i] - ws.u[k, i], -1.0, barrier)
        add(gradient[ws.nc :], 1.0, barrier[0])
    return cost


@inline
def tail_counts(ws: Workspace) -> bool:
    return ws.has_tail and ws.tail_counts != 0 and ws.open_ended[0] > 0.0


@inline
def terminal_cost(ws: Workspace, gradient: Array) -> float:
    error, cost = state_error(ws, ws.T), 0.0
    if tail_counts(ws):
        affine, pull = empty(1 + ws.nc), zeros(1 + ws.nc)
        affine[0] = 1.0
        copy(affine[1 : 1 + ws.nv], difference(ws.u_before[ws.T, : ws.nv], ws.u_ref[ws.T, : ws.nv]))
        copy(affine[1 + ws.nv : 1 + ws.nv + ws.nx], error)
        copy(affine[1 + ws.nv + ws.nx :], ws.theta)
        cost = add_square(pull, ws.tail, affine)
        add(gradient[: ws.nc], 1.0, pull[1:])
    if ws.n_outputs > 0:
        references = empty(ws.nx + ws.n_outputs + 1)
        copy(references[: ws.nx], ws.x_ref[ws.T])
        copy(references[ws.nx : ws.nx + ws.n_outputs], ws.output_ref[ws.T])
        references[ws.nx + ws.n_outputs] = 1.0
        add(error, -1.0, product(ws.terminal_centre, references))
    return cost + add_square(gradient[ws.nv : ws.nv + ws.nx], ws.P_N, error)


@inline
def derive_hessians(ws: Workspace) -> None:
    """Those of the quadratic terms, and where the barrier turns quadratic."""
    H = ws.common_hessian
    if ws.steady:
        ws.factorised, ws.floored = 0, 0
    fill(H, 0.0)
    copy(H[ws.nv : ws.nv + ws.nx, ws.nv : ws.nv + ws.nx], ws.Q)
    copy(H[ws.nc :, ws.nc :], ws.R)
    if ws.nv > 0:
        copy(H[: ws.nv, : ws.nv], ws.R_du)
        add(H[ws.nc :, ws.nc :], 1.0, ws.R_du)
        add(H[ws.nc :, : ws.nv], -1.0, ws.R_du)
        copy_symmetric(H, H)
    fill(ws.terminal_hessian, 0.0)
    copy(ws.terminal_hessian[ws.nv : ws.nv + ws.nx, ws.nv : ws.nv + ws.nx], ws.P_N)
    if tail_counts(ws):
        add(ws.terminal_hessian, 1.0, ws.tail[1:, 1:])
    for i in range(ws.nu):
        weight = ws.R[i, i] if ws.R[i, i] > 0.0 else H[ws.nc + i, ws.nc + i]
        room = ws.u_max[i] - ws.u_min[i]
        ws.delta[i] = 1e-3 * room if room > 0.0 and room < math.inf else 1e-3
        if weight > 0.0:
            ws.delta[i] = 0.5 * math.sqrt(ws.barrier[0] / weight)


@inline
def row_counts(ws: Workspace, k: int, row: int) -> bool:
    """Whether a row of `ws.costs` is part of this stage's cost."""
    running = is_running(ws, k)
    return not running if row == TERMINAL else running or (row != RUNNING and not ws.needs_input[row])


@inline
def traced_cost(ws: Workspace, k: int, mu: Array, slopes: Array) -> float:
    """The user's cost and outputs at any stage. Leaves their slope μ in each row, and the rows' Jacobian."""
    values = empty(ws.costs.n_rows)
    ws.costs.slope(ws, stage_point(ws, k), values, slopes)
    add(values[OUTPUTS:], -1.0, ws.output_ref[k])
    counted = empty(ws.costs.n_rows)
    for row in range(ws.costs.n_rows):
        counted[row] = 1.0 if row_counts(ws, k, row) else 0.0
        values[row] = values[row] if counted[row] > 0.0 else 0.0
        mu[row] = 1.0 if row < OUTPUTS else 0.0
    cost = values[RUNNING] + values[TERMINAL] + add_square(mu[OUTPUTS:], ws.output_weight, values[OUTPUTS:])
    for row in range(ws.costs.n_rows):
        mu[row] *= counted[row]
    for e in range(ws.costs.n_jacobian):
        slopes[e] = slopes[e] if counted[ws.costs.jacobian_at[e, 0]] > 0.0 else 0.0
    return cost


@inline
def output_jacobian(ws: Workspace, k: int) -> Array:
    return dense_jacobian(ws.costs, ws.cost_z[k], ws.nz)[OUTPUTS:]


@inline
def add_gauss_newton(ws: Workspace, k: int, H: Array) -> None:
    """The outputs' part of the Hessian that needs no second derivative, in the lower triangle."""
    if ws.n_outputs > 0:
        C = output_jacobian(ws, k)
        add_lower_product(H, 1.0, C.T, product(ws.output_weight, C))


@kernel
def quadratic_gradients(ws: Workspace) -> None:
    for k in lanes(0, ws.T):
        gradient, barrier = zeros(ws.nw), zeros(3, ws.nu)
        stage_cost(ws, k, gradient, barrier)
        copy(ws.gradient[k], gradient)
        for i in range(ws.nu):
            # So much curvature holds an input that is already sent, in every sweep and solver alike.
            sent = ws.mixed_delays and number_of(ws, k) < delay_of(ws, i)
            ws.input_curvature[k, i] = 1.0 / math.sqrt(ws.tiny) if sent else barrier[1, i]
        if ws.has_gains:
            copy(ws.barrier_uuu[k], barrier[2])
    fill(ws.gradient[ws.T], 0.0)
    terminal_cost(ws, ws.gradient[ws.T])


@kernel
def add_traced_gradients(ws: Workspace) -> None:
    """Adds to the tally's first column what is not finite if the cost is not."""
    for k in lanes(0, ws.T + 1):
        mu, slopes, gradient = empty(ws.costs.n_rows), empty(ws.costs.n_jacobian), zeros(ws.nz)
        cost = traced_cost(ws, k, mu, slopes)
        add_jacobian_transposed(ws.costs, gradient, slopes, mu)
        add(ws.gradient[k, ws.nv :], 1.0, gradient)
        copy(ws.cost_mu[k], mu)
        copy(ws.cost_z[k], slopes)
        ws.tally[k, 0] += cost + dot(gradient, gradient)


@rare
def price_stages(ws: Workspace) -> None:
    """Each stage's cost, without the penalties of its limits, in the tally's first column."""
    for k in lanes(0, ws.T):
        ws.tally[k, 0] = stage_cost(ws, k, zeros(ws.nw), zeros(3, ws.nu))
    ws.tally[ws.T, 0] = terminal_cost(ws, zeros(ws.nw))
    if ws.traced_costs:
        for k in lanes(0, ws.T + 1):
            ws.tally[k, 0] += traced_cost(ws, k, empty(ws.costs.n_rows), empty(ws.costs.n_jacobian))
