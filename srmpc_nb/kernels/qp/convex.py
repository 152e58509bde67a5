"""The curvature that the QP needs where a cost or a constraint is any function. None of it moves the optimum.

A stage's Hessian is that of the Lagrangian, with as much added to its diagonal as makes it convex. An input
that is still left with no curvature, as under a linear price, gets a floor when the QP is first factorised.
"""

import math

from ..cost import add_gauss_newton
from ..dynamics.curvature import hessian_pass
from ..dynamics.integrator import jacobian
from ..language import Array, empty, inline, kernel, lanes, zeros
from ..matrix import (
    add_product,
    copy,
    copy_lower,
    difference,
    dot,
    entry_sum,
    fill,
    loaded,
    product,
    symmetric,
)
from ..stages import is_running, stage_point
from ..traced import add_hessians
from ..workspace import Workspace
from .forces import weigh_rows

FLOOR = 1e-4, 1e-2  # a slope of this share of the largest moves an input across its scale in one step
CANCELLED = 0.75  # the share of the weights' own curvature that negative curvature may take away


@kernel
def measure_inputs(ws: Workspace) -> None:
    """How far each input can move: its range, unless that is far more than the plan uses."""
    inputs = ws.scale[ws.ne :]
    for i in range(ws.nu):
        size, room = 0.1, ws.u_max[i] - ws.u_min[i]
        for k in range(ws.T):
            size = max(size, abs(ws.u[k, i]))
        inputs[i] = min(10.0 * size, room) if room > 0.0 else 1e-3 * size


@kernel
def measure_scales(ws: Workspace) -> None:
    """Those of the inputs, how far they move each state, and the floors."""
    fill(ws.scale, 0.0)
    measure_inputs(ws)
    inputs, states, response = ws.scale[ws.ne :], zeros(ws.nx), zeros(ws.nx, ws.nu)
    for k in range(ws.T):
        copy(response, product(jacobian(ws, k)[:, : ws.nx], response))
        for j in range(ws.nx):
            for i in range(ws.nu):
                response[j, i] += ws.J[k, j, ws.ne + i] * inputs[i]
            states[j] = max(states[j], dot(response[j], response[j]) / ws.T + 1e-12 * ws.x[k, j] * ws.x[k, j])
    for j in range(ws.nx):
        ws.scale[j] = math.sqrt(states[j]) if states[j] > 0.0 else 1e-6
    steepest = 0.0
    for k in range(ws.T + 1):
        for a in range(ws.nz):
            steepest = max(steepest, abs(ws.gradient[k, ws.nv + a]) * ws.scale[a])
    for i in range(ws.nu):
        ws.floor[i] = FLOOR[ws.single] * (steepest if steepest > ws.tiny else 1e-6) / (inputs[i] * inputs[i])


@inline
def convex_shift(ws: Workspace, H: Array) -> Array:
    """What the diagonal lacks, which is nothing if H is convex: a modified LDLᵀ after Gill and Murray.

    A pivot is raised until it takes from no later diagonal entry more than the size of that entry's row.
    """
    rest, sizes, shift = symmetric(H), zeros(ws.nz), empty(ws.nz)
    for a in range(ws.nx, ws.ne):  # θ is not the QP's to choose
        fill(rest[a], 0.0)
        fill(rest[:, a], 0.0)
    for a in range(ws.nz):
        for b in range(ws.nz):
            sizes[a] += abs(rest[a, b]) * ws.scale[b]
        sizes[a] = ws.scale[a] / (sizes[a] + ws.tiny)
    for b in range(ws.nz):
        pivot = max(rest[b, b], 0.0)
        for a in range(b + 1, ws.nz):
            pivot = max(pivot, rest[a, b] * rest[a, b] * sizes[a])
        shift[b] = pivot - rest[b, b]
        inverse = 1.0 / (pivot + ws.tiny)
        for a in range(b + 1, ws.nz):
            for m in range(b + 1, a + 1):
                rest[a, m] -= rest[a, b] * inverse * rest[m, b]
    return shift


@inline
def weight_of(ws: Workspace, k: int, a: int, b: int) -> float:
    """An entry of the quadratic terms' Hessian in z. The rate terms are convex only as a whole."""
    weight = 0.0
    if a < ws.nx:
        weight = ws.Q[a, b] if is_running(ws, k) else ws.P_N[a, b]
    elif b >= ws.ne:
        weight = ws.R[a - ws.ne, b - ws.ne] if is_running(ws, k) else 0.0
    return weight


@inline
def convex_hessian(ws: Workspace, k: int, curved: Array, any_curved: bool) -> Array:
    """`curved` and the outputs' Hessian, made convex together with the weights. It spoils `curved`."""
    total = loaded(curved)
    add_gauss_newton(ws, k, total)
    if any_curved:
        for a in range(ws.nz):
            for b in range(a + 1):
                curved[a, b] += CANCELLED * (total[a, b] - curved[a, b] + weight_of(ws, k, a, b))
        shift = convex_shift(ws, curved)
        for a in range(ws.nz):
            total[a, a] += shift[a]
    return total


@kernel
def set_stage_hessians(ws: Workspace) -> None:
    """With the last QP's multipliers. The tally's first column is not finite where one is not."""
    if ws.economic:
        for k in lanes(0, ws.T + 1):
            copy(ws.lam[k], ws.costate[k])
        hessian_pass(ws)
    for k in lanes(0, ws.T + 1):
        H = zeros(ws.nz, ws.nz)
        if ws.economic:
            for a in range(ws.nz):
                for b in range(a + 1):
                    H[a, b] = ws.H[k, a, b] if is_running(ws, k) else 0.0
        forces = loaded(ws.multiplier[k, ws.n_simple :])
        if ws.guards:
            copy(forces, difference(ws.force[k, 0], ws.force[k, 1])[ws.n_bounded :])
        for term in ((ws.costs, ws.cost_mu[k]), (ws.limits, forces)):
            if term[0].n_hessian > 0:
                second = empty(term[0].n_hessian)
                term[0].hessian(ws, stage_point(ws, k), second)
                add_hessians(term[0], H, second, term[1])
        total = convex_hessian(ws, k, H, ws.economic or ws.costs.n_hessian + ws.limits.n_hessian > 0)
        copy_lower(ws.stage_hessian[k], total)
        ws.tally[k, 0] = entry_sum(total)


@kernel
def update_costates(ws: Workspace) -> None:
    """The multipliers of the dynamics at the QP's solution."""
    weigh_rows(ws)
    lam = loaded(ws.residual[ws.T, ws.nv : ws.nv + ws.nx])
    copy(ws.costate[ws.T], lam)
    for k in reversed(range(ws.T)):
        earlier = loaded(ws.residual[k, ws.nv : ws.nv + ws.nx])
        add_product(earlier, 1.0, jacobian(ws, k)[:, : ws.nx].T, lam)
        copy(lam, earlier)
        copy(ws.costate[k], lam)
