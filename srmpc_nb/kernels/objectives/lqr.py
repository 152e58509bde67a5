"""`P_N="lqr"` in the step: the terminal cost follows the reference at the horizon's end, and the settings.

`problem/lqr.py` says what it is, and finds the first with SciPy. Here the last one is the start, and the rest
comes by doubling: each round covers twice as many stages as the one before.
"""

import math

from ..dynamics.fields import Integrator
from ..dynamics.jacobians import jacobian
from ..dynamics.substeps import integrate
from ..language import Array, empty, inline, kernel, rare, rolled, zeros
from ..linalg.matrix import (
    add,
    add_lower,
    add_product,
    copy,
    copy_symmetric,
    difference,
    entry_sum,
    factorise,
    fill,
    identity,
    inverse,
    is_finite,
    loaded,
    product,
    scaled,
    solved,
)
from ..linalg.riccati import carried_back, riccati_step
from ..plan import point
from ..sqp.nlp import Nlp
from ..stages import Stages
from ..traced import dense_jacobian
from .fields import Cost
from .nominal import OUTPUTS, derive_hessians

DOUBLINGS = 24  # a loop that has not settled in 2²⁴ stages counts as not stabilisable
SETTLED = 1e2  # times the rounding


@inline
def doubled(stages: Stages, A: Array, G: Array, H: Array, P: Array) -> bool:
    """Add to P the X with X = H + Aᵀ X (I + G X)⁻¹ A. Whether there is one."""
    settled = False
    for _ in rolled(DOUBLINGS):
        mixed = identity(stages.nx, stages.nx)
        add_product(mixed, 1.0, G, H)
        W = inverse(mixed)
        WA = product(W, A)
        more = product(A.T, product(H, WA))
        add(G, 1.0, product(product(A, product(W, G)), A.T))
        add(H, 1.0, more)
        copy(A, product(A, WA))
        settled, growth = True, 0.0
        for i in range(stages.nx):
            settled = settled and abs(more[i, i]) <= SETTLED * stages.tol.rounding * abs(P[i, i] + H[i, i])
            growth += A[i, i]
        settled = settled and abs(growth) < 0.5
        if settled or not is_finite(growth):
            break
    add(P, 1.0, H)
    copy_symmetric(P, P)
    return settled


@inline
def least_solution(stages: Stages, P: Array, B: Array) -> Array:
    """P⁻¹ B for a P that may be singular, where B is in its range."""
    factor = loaded(P)
    for i in range(stages.nx):
        factor[i, i] = abs(factor[i, i]) * (1.0 + 1e4 * stages.tol.rounding) + stages.tol.tiny
    factorise(factor)
    return solved(factor, B)


@inline
def steady_state(cost: Cost, J: Array, H: Array, moves: Array, slope: Array, drift: Array) -> Array:
    """The cheapest (x, u), and its multipliers. Where several are, a trace of the rate weight chooses."""
    nz = len(H)
    conditions, right = zeros(nz + cost.nx, nz + cost.nx), empty(nz + cost.nx, slope.shape[1])
    copy(conditions[:nz, :nz], H)
    add(
        conditions[cost.nx : cost.nx + cost.nv, cost.nx : cost.nx + cost.nv],
        1e4 * cost.tol.rounding,
        cost.R_du,
    )
    copy(conditions[nz:, :nz], J)
    for i in range(cost.nx):
        conditions[nz + i, i] -= moves[i]
        conditions[i, i] += 1.0 - moves[i]
        conditions[nz + i, nz + i] = 1.0 - moves[i]
    copy(conditions[:nz, nz:], conditions[nz:, :nz].T)
    copy(right[:nz], slope)
    copy(right[nz:], drift)
    return scaled(-1.0, product(inverse(conditions), right))


@rare
def solve_lqr(integrator: Integrator, cost: Cost) -> bool:
    """At the point in the spare stage, once that is integrated. If there is no solution, nothing changes."""
    nx, ny, nz = integrator.nx, cost.n_outputs, integrator.nx + integrator.nu
    J, C, y, moves = empty(nx, nz), zeros(ny, nz), zeros(ny), empty(nx)
    copy(J[:, :nx], jacobian(integrator, integrator.T)[:, :nx])
    copy(J[:, nx:], jacobian(integrator, integrator.T)[:, integrator.ne :])
    for i in range(nx):
        changes = 0.0
        for a in range(nz):
            changes += abs(J[i, a] - (1.0 if a == i else 0.0))
        moves[i] = 0.0 if changes == 0.0 and cost.Q[i, i] == 0.0 else 1.0
    H, end = zeros(nz, nz), zeros(nx, ny)
    if ny > 0:
        values, slopes = empty(cost.costs.n_rows), empty(cost.costs.n_jacobian)
        cost.costs.slope(integrator.z[integrator.T], values, slopes)
        whole = dense_jacobian(cost.costs, slopes, integrator.nz)[OUTPUTS:]
        copy(C[:, :nx], whole[:, :nx])
        copy(C[:, nx:], whole[:, integrator.ne :])
        copy(y, values[OUTPUTS:])
        copy(H, product(C.T, product(cost.output_weight, C)))
        for a in range(ny):
            for b in range(ny):
                if not (cost.needs_input[OUTPUTS + a] or cost.needs_input[OUTPUTS + b]):
                    add(end[:, b], cost.output_weight[a, b], C[a, :nx])
    add(H[:nx, :nx], 1.0, cost.Q)
    add(H[nx:, nx:], 1.0, cost.R)

    # Columns for (each constant state, x_ref, output_ref, 1).
    errors, slope, drift = zeros(ny, 2 * nx + ny + 1), zeros(nz, 2 * nx + ny + 1), zeros(nx, 2 * nx + ny + 1)
    for j in range(nx):
        for part in ((errors, C), (slope[:nx], cost.Q), (drift, J)):
            add(part[0][:, j], 1.0 - moves[j], part[1][:, j])
    if ny > 0:
        add(errors[:, 2 * nx : 2 * nx + ny], -1.0, identity(ny, ny))
        copy(errors[:, 2 * nx + ny], y)
        add_product(slope, 1.0, C.T, product(cost.output_weight, errors))
        add(slope[:nx, nx : 2 * nx], -1.0, cost.Q)
        add_product(slope[:nx, 2 * nx + ny], 1.0, cost.Q, integrator.z[integrator.T, :nx])
        copy(drift[:, 2 * nx + ny], difference(integrator.f[integrator.T], integrator.z[integrator.T, :nx]))
    at_end, P = product(end, C[:, :nx]), loaded(cost.P_N)
    add(P, 1.0, at_end)
    for i in range(nx):
        if moves[i] == 0.0:
            for line in (
                J[i],
                J[:, i],
                H[i],
                H[:, i],
                P[i],
                P[:, i],
                slope[i],
                drift[i],
                end[i],
                at_end[i],
                at_end[:, i],
            ):
                fill(line, 0.0)

    stage, K, residual = carried_back(J, P), empty(integrator.nu, nx), empty(nx, nx)
    add_lower(stage, 1.0, H)
    add_lower(stage[nx : nx + integrator.nv, nx : nx + integrator.nv], 1.0, cost.R_du)
    found, closed = riccati_step(stage, residual, K), loaded(J[:, :nx])
    add_product(closed, -1.0, J[:, nx:], K)
    add(residual, -1.0, P)
    reach = product(J[:, nx:], solved(stage[nx:, nx:], J[:, nx:].T))
    found = doubled(integrator, closed, reach, residual, P) and found
    if found and (ny > 0 or entry_sum(moves) < nx):
        # The slope of the cost to go, and from it the centre of what stage N does not count itself.
        steady = steady_state(cost, J, H, moves, slope, drift)
        pull = difference(steady[nz:], product(P, steady[:nx]))
        add_product(pull, -1.0, end, errors)
        add(P, -1.0, at_end)
        centre = least_solution(integrator, P, scaled(-1.0, pull))
        to_moving = scaled(-1.0, centre[:, :nx])
        for i in range(nx):
            to_moving[i, i] += moves[i]
        copy_symmetric(P, product(to_moving.T, product(P, to_moving)))
        found = is_finite(entry_sum(centre))
        if ny > 0 and found:
            add(centre[:, nx : 2 * nx], -1.0, to_moving)
            add_product(centre[:, 2 * nx + ny], 1.0, to_moving, integrator.z[integrator.T, :nx])
            copy(cost.terminal_centre, centre[:, nx:])
    if found:
        copy(cost.P_N, P)
    return found


@kernel
def follow_lqr(nlp: Nlp, changed: int) -> bool:
    """Before the plan is loaded. Whether it changed.

    What is learnt moves the steady state that meets the outputs' targets. With none, it counts as given.
    """
    parameters, integrator, cost = nlp.parameters, nlp.integrator, nlp.cost
    state = empty(nlp.ne)
    copy(state[: nlp.nx], cost.x_ref[nlp.T])
    for j in range(nlp.nt):
        learnt = (
            nlp.estimator.estimate[nlp.nx + j]
            if cost.n_outputs > 0
            else parameters.params[parameters.learnt[j]]
        )
        state[nlp.nx + j] = 0.0 if parameters.is_error[j] else learnt
    z, moved = point(nlp, state, cost.u_ref[nlp.T], nlp.plan.forecast[nlp.T]), math.inf if changed else 0.0
    for a in range(nlp.n_point):
        moved += abs(z[a] - nlp.terminal.lqr_point[a])
    if moved > 0.0:
        copy(nlp.terminal.lqr_point, z)
        copy(integrator.z[nlp.T], z)
        integrate(parameters, integrator, nlp.noise, nlp.T)
        if solve_lqr(integrator, cost):
            derive_hessians(cost, nlp.limits, nlp.qp, nlp.work)
            return True
    return False
