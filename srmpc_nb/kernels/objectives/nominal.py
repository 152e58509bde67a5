"""The cost, written once. `stage_cost` and `traced_cost` give all others its value and gradient."""

import math

from ..dynamics.fields import Integrator
from ..dynamics.parameters import Parameters, augmented_jacobian
from ..dynamics.states import shortest_error
from ..fields import Limits, Plan
from ..language import Array, empty, inline, kernel, lanes, rare, zeros
from ..linalg.matrix import (
    add,
    add_lower,
    add_lower_product,
    copy,
    copy_symmetric,
    difference,
    dot,
    fill,
    is_finite,
    product,
)
from ..linalg.riccati import carried_back
from ..plan import stage_point
from ..qp.data import QpWork, StageQP
from ..stages import delay_of
from ..traced import add_jacobian_transposed, dense_jacobian
from .fields import Cost

RUNNING, TERMINAL, OUTPUTS = range(3)  # the rows of `costs`


@inline
def add_square(gradient: Array, weight: Array, error: Array) -> float:
    """½ errorᵀ weight error. Its slope is added to the gradient."""
    pull = product(weight, error)
    add(gradient, 1.0, pull)
    return 0.5 * dot(error, pull)


@inline
def state_error(plan: Plan, cost: Cost, k: int) -> Array:
    return shortest_error(plan, plan.x[k], cost.x_ref[k])


@inline
def add_barrier(cost: Cost, i: int, distance: float, sign: float, derivatives: Array) -> float:
    """−barrier · log d, continued quadratically below δ. Its first three derivatives in u_i are added."""
    weight, held = cost.barrier[0], max(distance, cost.delta[i])
    inverse = 1.0 / held
    second = weight * inverse * inverse
    below = min(distance - cost.delta[i], 0.0)
    derivatives[0, i] += sign * (second * below - weight * inverse)
    derivatives[1, i] += second
    derivatives[2, i] += 0.0 if below < 0.0 else -2.0 * sign * second * inverse
    return (
        below * (0.5 * second * below - weight * inverse) - weight * math.log(held)
        if held < math.inf
        else 0.0
    )


@inline
def barrier_cost(plan: Plan, cost: Cost, limits: Limits, k: int, derivatives: Array) -> float:
    total = 0.0
    for i in range(plan.nu):
        total += add_barrier(cost, i, plan.u[k, i] - limits.u_min[i], 1.0, derivatives)
        total += add_barrier(cost, i, limits.u_max[i] - plan.u[k, i], -1.0, derivatives)
    return total


@inline
def quadratic_cost(plan: Plan, cost: Cost, k: int, gradient: Array) -> float:
    """At a stage before the last. The gradient arrives cleared."""
    total = add_square(gradient[plan.nv : plan.nv + plan.nx], cost.Q, state_error(plan, cost, k))
    if plan.nv > 0:
        total += add_square(gradient[plan.nc :], cost.R_du, difference(plan.u[k], plan.u_before[k]))
        add(gradient[: plan.nv], -1.0, gradient[plan.nc :])
    return total + add_square(gradient[plan.nc :], cost.R, difference(plan.u[k], cost.u_ref[k]))


@inline
def stage_cost(plan: Plan, cost: Cost, limits: Limits, k: int, gradient: Array, barrier: Array) -> float:
    """With the barrier, whose derivatives arrive cleared too."""
    total = quadratic_cost(plan, cost, k, gradient)
    if cost.barrier[0] > 0.0:
        total += barrier_cost(plan, cost, limits, k, barrier)
        add(gradient[plan.nc :], 1.0, barrier[0])
    return total


@inline
def tail_counts(cost: Cost) -> bool:
    return cost.has_tail and cost.tail_counts != 0 and cost.open_ended[0] > 0.0


@inline
def terminal_cost(plan: Plan, cost: Cost, gradient: Array) -> float:
    error, total = state_error(plan, cost, plan.T), 0.0
    if tail_counts(cost):
        affine, pull = empty(1 + plan.na), zeros(1 + plan.na)
        affine[0] = 1.0
        copy(
            affine[1 : 1 + plan.nv],
            difference(plan.u_before[plan.T, : plan.nv], cost.u_ref[plan.T, : plan.nv]),
        )
        copy(affine[1 + plan.nv : 1 + plan.nv + plan.nx], error)
        copy(affine[1 + plan.nv + plan.nx :], plan.theta[plan.T])
        total = add_square(pull, cost.tail, affine)
        add(gradient[: plan.nc], 1.0, pull[1 : 1 + plan.nc])
    if cost.n_outputs > 0:
        references = empty(plan.nx + cost.n_outputs + 1)
        copy(references[: plan.nx], cost.x_ref[plan.T])
        copy(references[plan.nx : plan.nx + cost.n_outputs], cost.output_ref[plan.T])
        references[plan.nx + cost.n_outputs] = 1.0
        add(error, -1.0, product(cost.terminal_centre, references))
    return total + add_square(gradient[plan.nv : plan.nv + plan.nx], cost.P_N, error)


@inline
def derive_hessians(cost: Cost, limits: Limits, qp: StageQP, work: QpWork) -> None:
    """Those of the quadratic terms, and where the barrier turns quadratic."""
    H = qp.common_hessian
    if qp.steady:
        work.factorised, work.scaled = 0, 0 if qp.has_hard_rows else work.scaled
    fill(H, 0.0)
    copy(H[qp.nv : qp.nv + qp.nx, qp.nv : qp.nv + qp.nx], cost.Q)
    copy(H[qp.nc :, qp.nc :], cost.R)
    if qp.nv > 0:
        copy(H[: qp.nv, : qp.nv], cost.R_du)
        add(H[qp.nc :, qp.nc :], 1.0, cost.R_du)
        add(H[qp.nc :, : qp.nv], -1.0, cost.R_du)
        copy_symmetric(H, H)
    fill(qp.terminal_hessian, 0.0)
    copy(qp.terminal_hessian[qp.nv : qp.nv + qp.nx, qp.nv : qp.nv + qp.nx], cost.P_N)
    if tail_counts(cost):
        add(qp.terminal_hessian, 1.0, cost.tail[1 : 1 + qp.nc, 1 : 1 + qp.nc])
    for i in range(qp.nu):
        weight = cost.R[i, i] if cost.R[i, i] > 0.0 else H[qp.nc + i, qp.nc + i]
        room = limits.u_max[i] - limits.u_min[i]
        cost.delta[i] = 1e-3 * room if room > 0.0 and room < math.inf else 1e-3
        if weight > 0.0:
            cost.delta[i] = 0.5 * math.sqrt(cost.barrier[0] / weight)


@inline
def row_counts(cost: Cost, k: int, row: int) -> bool:
    """Whether a row of `costs` is part of this stage's cost."""
    running = k < cost.T
    return not running if row == TERMINAL else running or (row != RUNNING and not cost.needs_input[row])


@inline
def traced_cost(plan: Plan, cost: Cost, k: int, mu: Array, slopes: Array) -> float:
    return traced_cost_at(cost, k, stage_point(plan, k), cost.output_ref[k], mu, slopes)


@inline
def traced_cost_at(cost: Cost, k: int, z: Array, output_ref: Array, mu: Array, slopes: Array) -> float:
    """The user's cost and outputs at any stage. Leaves their slope μ in each row, and the rows' Jacobian."""
    values = empty(cost.costs.n_rows)
    cost.costs.slope(z, values, slopes)
    add(values[OUTPUTS:], -1.0, output_ref)
    counted = empty(cost.costs.n_rows)
    for row in range(cost.costs.n_rows):
        counted[row] = 1.0 if row_counts(cost, k, row) else 0.0
        values[row] = values[row] if counted[row] > 0.0 else 0.0
        mu[row] = 1.0 if row < OUTPUTS else 0.0
    total = (
        values[RUNNING] + values[TERMINAL] + add_square(mu[OUTPUTS:], cost.output_weight, values[OUTPUTS:])
    )
    for row in range(cost.costs.n_rows):
        mu[row] *= counted[row]
    for e in range(cost.costs.n_jacobian):
        slopes[e] = slopes[e] if counted[cost.costs.jacobian_at[e, 0]] > 0.0 else 0.0
    return total


@inline
def output_jacobian(cost: Cost, k: int) -> Array:
    return dense_jacobian(cost.costs, cost.cost_z[k], cost.nz)[OUTPUTS:]


@inline
def add_gauss_newton(cost: Cost, k: int, H: Array) -> None:
    """The outputs' part of the Hessian that needs no second derivative, in the lower triangle."""
    if cost.n_outputs > 0:
        C = output_jacobian(cost, k)
        add_lower_product(H, 1.0, C.T, product(cost.output_weight, C))


@kernel
def quadratic_gradients(plan: Plan, cost: Cost, limits: Limits, qp: StageQP) -> None:
    for k in lanes(0, plan.T):
        gradient, barrier = zeros(plan.nw), zeros(3, plan.nu)
        stage_cost(plan, cost, limits, k, gradient, barrier)
        if plan.long_stages:
            add(gradient[plan.nv : plan.nc], 1.0, cost.later_gradient[k, : plan.nx])
            add(gradient[plan.nc :], 1.0, cost.later_gradient[k, plan.ne :])
        copy(qp.gradient[k], gradient)
        for i in range(plan.nu):
            # So much curvature holds an input that is already sent, in every sweep and solver alike.
            sent = plan.mixed_delays and k < delay_of(plan, i)
            qp.input_curvature[k, i] = 1.0 / math.sqrt(plan.tol.tiny) if sent else barrier[1, i]
    fill(qp.gradient[plan.T], 0.0)
    terminal_cost(plan, cost, qp.gradient[plan.T])


@kernel
def add_traced_gradients(plan: Plan, cost: Cost, qp: StageQP) -> bool:
    """Whether they and the costs are finite."""
    sizes = 0.0
    for k in lanes(0, plan.T + 1):
        mu, slopes, gradient = empty(cost.costs.n_rows), empty(cost.costs.n_jacobian), zeros(plan.nz)
        total = traced_cost(plan, cost, k, mu, slopes)
        add_jacobian_transposed(cost.costs, gradient, slopes, mu)
        add(qp.gradient[k, plan.nv : plan.nc], 1.0, gradient[: plan.nx])
        add(qp.gradient[k, plan.nc :], 1.0, gradient[plan.ne :])
        copy(cost.cost_mu[k], mu)
        copy(cost.cost_z[k], slopes)
        sizes += total + dot(gradient, gradient)
    return is_finite(sizes)


@rare
def price_stages(plan: Plan, cost: Cost, limits: Limits) -> float:
    """Each stage's cost, without the penalties of its limits. Returns their sum."""
    total = 0.0
    for k in lanes(0, plan.T):
        cost.priced[k] = stage_cost(plan, cost, limits, k, zeros(plan.nw), zeros(3, plan.nu))
    cost.priced[plan.T] = terminal_cost(plan, cost, zeros(plan.nw))
    for k in lanes(0, plan.T + 1):
        if cost.traced_costs:
            cost.priced[k] += traced_cost(
                plan, cost, k, empty(cost.costs.n_rows), empty(cost.costs.n_jacobian)
            )
        if plan.long_stages:
            cost.priced[k] += cost.later_cost[k]
        total += cost.priced[k]
    return total


@inline
def add_augmented_hessian(qp: StageQP, H: Array) -> None:
    """That of the quadratic terms, to the lower triangle of a matrix in all states and the input."""
    if qp.nt == 0:
        add_lower(H, 1.0, qp.common_hessian)
    else:
        add_lower(H[: qp.nc, : qp.nc], 1.0, qp.common_hessian[: qp.nc, : qp.nc])
        add(H[qp.na :, : qp.nc], 1.0, qp.common_hessian[qp.nc :, : qp.nc])
        add_lower(H[qp.na :, qp.na :], 1.0, qp.common_hessian[qp.nc :, qp.nc :])


@inline
def augmented_stage(parameters: Parameters, integrator: Integrator, qp: StageQP, k: int, P: Array) -> Array:
    """The lower triangle of Jᵀ P J and of the terms that need no traced function, for the sweeps."""
    stage = carried_back(augmented_jacobian(integrator, parameters, k), P)
    add_augmented_hessian(qp, stage)
    for i in range(qp.nu):
        stage[qp.na + i, qp.na + i] += qp.input_curvature[k, i]
    return stage


@inline
def augmented_terminal_hessian(cost: Cost, qp: StageQP, size: int) -> Array:
    """In all states, in the corner of a matrix of this size. Only a tail has entries for θ."""
    H = zeros(size, size)
    copy(H[: qp.nc, : qp.nc], qp.terminal_hessian)
    if qp.nt > 0 and tail_counts(cost):
        copy(H[qp.nc : qp.na, : qp.na], cost.tail[1 + qp.nc :, 1:])
        copy(H[: qp.nc, qp.nc : qp.na], cost.tail[1 : 1 + qp.nc, 1 + qp.nc :])
    return H
