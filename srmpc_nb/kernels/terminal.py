"""`P_N="lqr"` in the step: the terminal cost follows the reference at the horizon's end, and the settings.

`problem/lqr.py` says what it is, and finds the first with SciPy. Here the last one is the start, and the rest
comes by doubling: each round covers twice as many stages as the one before.
"""

import math

from .cost import OUTPUTS, derive_hessians
from .dynamics.integrator import inverse
from .dynamics.substeps import integrate
from .language import Array, empty, inline, kernel, rare, rolled, zeros
from .matrix import (
    add,
    add_product,
    copy,
    copy_symmetric,
    difference,
    entry_sum,
    factorise,
    fill,
    identity,
    is_finite,
    loaded,
    product,
    scaled,
    solved,
)
from .stages import point
from .traced import dense_jacobian
from .workspace import Workspace

DOUBLINGS = 24  # a loop that has not settled in 2²⁴ stages counts as not stabilisable
SETTLED = 1e2  # times the rounding


@inline
def doubled(ws: Workspace, A: Array, G: Array, H: Array, P: Array) -> bool:
    """Add to P the X with X = H + Aᵀ X (I + G X)⁻¹ A. Whether there is one."""
    settled = False
    for _ in rolled(DOUBLINGS):
        mixed = identity(ws.nx, ws.nx)
        add_product(mixed, 1.0, G, H)
        W = inverse(mixed)
        WA = product(W, A)
        more = product(A.T, product(H, WA))
        add(G, 1.0, product(product(A, product(W, G)), A.T))
        add(H, 1.0, more)
        copy(A, product(A, WA))
        settled, growth = True, 0.0
        for i in range(ws.nx):
            settled = settled and abs(more[i, i]) <= SETTLED * ws.rounding * abs(P[i, i] + H[i, i])
            growth += A[i, i]
        settled = settled and abs(growth) < 0.5
        if settled or not is_finite(growth):
            break
    add(P, 1.0, H)
    copy_symmetric(P, P)
    return settled


@inline
def least_solution(ws: Workspace, P: Array, B: Array) -> Array:
    """P⁻¹ B for a P that may be singular, where B is in its range."""
    factor = loaded(P)
    for i in range(ws.nx):
        factor[i, i] = abs(factor[i, i]) * (1.0 + 1e4 * ws.rounding) + ws.tiny
    factorise(factor)
    return solved(factor, B)


@inline
def steady_state(ws: Workspace, J: Array, H: Array, moves: Array, slope: Array, drift: Array) -> Array:
    """The cheapest (x, u), and its multipliers. Where several are, a trace of the rate weight chooses."""
    nz = len(H)
    conditions, right = zeros(nz + ws.nx, nz + ws.nx), empty(nz + ws.nx, slope.shape[1])
    copy(conditions[:nz, :nz], H)
    add(conditions[ws.nx : ws.nx + ws.nv, ws.nx : ws.nx + ws.nv], 1e4 * ws.rounding, ws.R_du)
    copy(conditions[nz:, :nz], J)
    for i in range(ws.nx):
        conditions[nz + i, i] -= moves[i]
        conditions[i, i] += 1.0 - moves[i]
        conditions[nz + i, nz + i] = 1.0 - moves[i]
    copy(conditions[:nz, nz:], conditions[nz:, :nz].T)
    copy(right[:nz], slope)
    copy(right[nz:], drift)
    return scaled(-1.0, product(inverse(conditions), right))


@rare
def solve_lqr(ws: Workspace) -> bool:
    """At the point in the spare stage, once that is integrated. If there is no solution, nothing changes."""
    nx, ny, nz = ws.nx, ws.n_outputs, ws.nx + ws.nu
    J, C, y, moves = empty(nx, nz), zeros(ny, nz), zeros(ny), empty(nx)
    copy(J[:, :nx], ws.J[ws.T, :, :nx])
    copy(J[:, nx:], ws.J[ws.T, :, ws.ne :])
    for i in range(nx):
        changes = 0.0
        for a in range(nz):
            changes += abs(J[i, a] - (1.0 if a == i else 0.0))
        moves[i] = 0.0 if changes == 0.0 and ws.Q[i, i] == 0.0 else 1.0
    H, end = zeros(nz, nz), zeros(nx, ny)
    if ny > 0:
        values, slopes = empty(ws.costs.n_rows), empty(ws.costs.n_jacobian)
        ws.costs.slope(ws, ws.z[ws.T], values, slopes)
        whole = dense_jacobian(ws.costs, slopes, ws.nz)[OUTPUTS:]
        copy(C[:, :nx], whole[:, :nx])
        copy(C[:, nx:], whole[:, ws.ne :])
        copy(y, values[OUTPUTS:])
        copy(H, product(C.T, product(ws.output_weight, C)))
        for a in range(ny):
            for b in range(ny):
                if not (ws.needs_input[OUTPUTS + a] or ws.needs_input[OUTPUTS + b]):
                    add(end[:, b], ws.output_weight[a, b], C[a, :nx])
    add(H[:nx, :nx], 1.0, ws.Q)
    add(H[nx:, nx:], 1.0, ws.R)

    # Columns for (each constant state, x_ref, output_ref, 1).
    errors, slope, drift = zeros(ny, 2 * nx + ny + 1), zeros(nz, 2 * nx + ny + 1), zeros(nx, 2 * nx + ny + 1)
    for j in range(nx):
        for part in ((errors, C), (slope[:nx], ws.Q), (drift, J)):
            add(part[0][:, j], 1.0 - moves[j], part[1][:, j])
    if ny > 0:
        add(errors[:, 2 * nx : 2 * nx + ny], -1.0, identity(ny, ny))
        copy(errors[:, 2 * nx + ny], y)
        add_product(slope, 1.0, C.T, product(ws.output_weight, errors))
        add(slope[:nx, nx : 2 * nx], -1.0, ws.Q)
        add_product(slope[:nx, 2 * nx + ny], 1.0, ws.Q, ws.z[ws.T, :nx])
        copy(drift[:, 2 * nx + ny], difference(ws.f[ws.T], ws.z[ws.T, :nx]))
    at_end, P = product(end, C[:, :nx]), loaded(ws.P_N)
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

    stage = product(J.T, product(P, J))
    add(stage, 1.0, H)
    add(stage[nx : nx + ws.nv, nx : nx + ws.nv], 1.0, ws.R_du)
    found = factorise(stage[nx:, nx:])
    K, closed = solved(stage[nx:, nx:], stage[nx:, :nx]), loaded(J[:, :nx])
    add_product(closed, -1.0, J[:, nx:], K)
    residual = difference(stage[:nx, :nx], P)
    add_product(residual, -1.0, stage[nx:, :nx].T, K)
    reach = product(J[:, nx:], solved(stage[nx:, nx:], J[:, nx:].T))
    found = doubled(ws, closed, reach, residual, P) and found
    if found and (ny > 0 or entry_sum(moves) < nx):
        # The slope of the cost to go, and from it the centre of what stage N does not count itself.
        steady = steady_state(ws, J, H, moves, slope, drift)
        pull = difference(steady[nz:], product(P, steady[:nx]))
        add_product(pull, -1.0, end, errors)
        add(P, -1.0, at_end)
        centre = least_solution(ws, P, scaled(-1.0, pull))
        to_moving = scaled(-1.0, centre[:, :nx])
        for i in range(nx):
            to_moving[i, i] += moves[i]
        copy_symmetric(P, product(to_moving.T, product(P, to_moving)))
        found = is_finite(entry_sum(centre))
        if ny > 0 and found:
            add(centre[:, nx : 2 * nx], -1.0, to_moving)
            add_product(centre[:, 2 * nx + ny], 1.0, to_moving, ws.z[ws.T, :nx])
            copy(ws.terminal_centre, centre[:, nx:])
            copy(ws.new.terminal_centre, ws.terminal_centre)
    if found:
        copy(ws.P_N, P)
        copy(ws.new.P_N, P)
    return found


@kernel
def follow_lqr(ws: Workspace, changed: int) -> None:
    """Before the plan is loaded. A learnt parameter counts with the value that it was given."""
    state = empty(ws.ne)
    copy(state[: ws.nx], ws.x_ref[ws.T])
    for j in range(ws.nt):
        state[ws.nx + j] = ws.params[ws.learnt[j]]
    z, moved = point(ws, state, ws.u_ref[ws.T], ws.forecast[ws.T]), math.inf if changed else 0.0
    for a in range(ws.n_point):
        moved += abs(z[a] - ws.lqr_point[a])
    if moved > 0.0:
        copy(ws.lqr_point, z)
        copy(ws.z[ws.T], z)
        integrate(ws, ws.T)
        if solve_lqr(ws):
            derive_hessians(ws)
