"""The integrator's first pass: f and J = ∂f/∂z at every stage.

One Runge-Kutta loop serves RK4, the diagonally implicit scheme and a discrete map, which is one stage that
replaces the state in place of adding to it. S_s = ∂ζ_s/∂z and K_s = ∂k_s/∂z keep only their state rows: the
rows of θ and u are those of the identity.
"""

import math

from ..language import Array, any_lane, empty, inline, kernel, lanes, rolled, zeros
from ..matrix import add, add_product, copy, entry_sum, fill, identity, is_finite, loaded, product, scaled
from ..workspace import Workspace

NEWTON_STEPS = 20
NEWTON_TOLERANCE = 1e-12
NEWTON_FAILURE = 1e-6


@inline
def add_sensitivity(ws: Workspace, out: Array, scale: float, S: Array, variable: int) -> None:
    """out += scale · ∂ζ[variable]/∂z."""
    if variable < ws.nx:
        add(out, scale, S[variable])
    else:
        out[variable] += scale


@inline
def evaluate_slope(ws: Workspace, zeta: Array, slope: Array, phi_z: Array) -> None:
    ws.dynamics.slope(ws, zeta, slope, phi_z)
    if ws.has_roots and ws.lenient:
        for e in range(ws.dynamics.n_jacobian):
            sign = 1.0 if phi_z[e] > 0.0 else (-1.0 if phi_z[e] < 0.0 else 0.0)
            phi_z[e] = phi_z[e] if is_finite(phi_z[e]) else sign
    if ws.logged and not ws.discrete:
        copy(slope, scaled(ws.stretch, slope))
        copy(phi_z, scaled(ws.stretch, phi_z))


@inline
def inverse(A: Array) -> Array:
    """Gauss-Jordan elimination. Rows are swapped by selection, since each lane has its own pivots."""
    n = len(A)
    both = zeros(n, 2 * n)
    copy(both[:, :n], A)
    for i in range(n):
        both[i, n + i] = 1.0
    for j in range(n):
        for i in range(j + 1, n):
            swap = abs(both[i, j]) > abs(both[j, j])
            for m in range(j, 2 * n):
                top, bottom = both[j, m], both[i, m]
                both[j, m] = bottom if swap else top
                both[i, m] = top if swap else bottom
        pivot = 1.0 / both[j, j]
        for m in range(j, 2 * n):
            both[j, m] *= pivot
        for i in range(n):
            if i != j:
                add(both[i], -both[i, j], both[j])
    return both[:, n:]


@inline
def solve_implicit_stage(
    ws: Workspace, a: float, guess: Array, zeta: Array, slope: Array, phi_z: Array, newton_inverse: Array
) -> None:
    """Solve ζ = base + a φ(ζ) by Newton's method, where `zeta` arrives as the base.

    Leaves the slope, φ_ζ and (I − a φ_x)⁻¹ at the solution. The slope is NaN if there is no convergence.
    """
    base = loaded(zeta[: ws.nx])
    copy(zeta[: ws.nx], guess)
    error = math.inf
    for _ in rolled(NEWTON_STEPS):
        evaluate_slope(ws, zeta, slope, phi_z)
        matrix = identity(ws.nx, ws.nx)
        for e in range(ws.dynamics.n_jacobian):
            if ws.dynamics.jacobian_at[e, 1] < ws.nx:
                matrix[ws.dynamics.jacobian_at[e, 0], ws.dynamics.jacobian_at[e, 1]] -= a * phi_z[e]
        copy(newton_inverse, inverse(matrix))
        residual = loaded(base)
        add(residual, a, slope)
        add(residual, -1.0, zeta[: ws.nx])
        step = product(newton_inverse, residual)
        # A state near zero is judged against the largest, or rounding alone would keep it from converging.
        floor = 1e-300
        for i in range(ws.nx):
            floor = max(floor, 1e-3 * abs(zeta[i]))
        before = error
        error = 0.0 if is_finite(entry_sum(step)) else math.nan
        for i in range(ws.nx):
            error = max(error, abs(step[i]) / (abs(zeta[i]) + abs(base[i]) + floor))
        if ws.logged and not ws.replaying:
            # The slopes of a fit are right only after a step from the solution itself.
            add(zeta[: ws.nx], 0.0 if error > NEWTON_TOLERANCE else 1.0, step)
        if not any_lane(error > NEWTON_TOLERANCE):
            break
        # Lanes that have converged stand still, so that a result does not depend on its neighbours.
        length = 1.0 if error < 0.9 * before or error < 0.1 else 0.5  # half steps break a cycle at a kink
        add(zeta[: ws.nx], length if error > NEWTON_TOLERANCE else 0.0, step)
    for i in range(ws.nx):
        # φ(ζ) itself would multiply the remaining error by the stiffness.
        slope[i] = (zeta[i] - base[i]) / a if error < NEWTON_FAILURE else math.nan
    copy(guess, zeta[: ws.nx])


@kernel
def integrate(ws: Workspace, first: int) -> None:
    """f and J from z, for the stages `first` … T. Keeps ζ_s, S_s and φ_ζ for the later passes."""
    for k in lanes(first, ws.T + 1):
        z = loaded(ws.z[k])
        J = identity(ws.nx, ws.nz)
        guess = loaded(z[: ws.nx])
        slopes = empty(ws.rk_stages, ws.nx)
        K = empty(ws.rk_stages, ws.nx, ws.nz)
        for substep in rolled(ws.substeps):
            for s in rolled(ws.rk_stages):
                point = substep * ws.rk_stages + s
                zeta, S = loaded(z), loaded(J)
                for j in range(max(s - ws.rk_band, 0), s):
                    add(zeta[: ws.nx], ws.rk_a[s, j], slopes[j])
                    add(S, ws.rk_a[s, j], K[j])
                phi_z = empty(ws.dynamics.n_jacobian)
                if ws.implicit:
                    newton_inverse = ws.newton_inverse[k, point]
                    solve_implicit_stage(ws, ws.rk_a[s, s], guess, zeta, slopes[s], phi_z, newton_inverse)
                else:
                    evaluate_slope(ws, zeta, slopes[s], phi_z)
                K_s = zeros(ws.nx, ws.nz)
                for e in range(ws.dynamics.n_jacobian):
                    add_sensitivity(
                        ws, K_s[ws.dynamics.jacobian_at[e, 0]], phi_z[e], S, ws.dynamics.jacobian_at[e, 1]
                    )
                if ws.implicit:
                    K_s = product(newton_inverse, K_s)
                    add(S, ws.rk_a[s, s], K_s)
                copy(K[s], K_s)
                if ws.keeps_points:
                    copy(ws.zeta[k, point], zeta)
                    copy(ws.phi_z[k, point], phi_z)
                    for c in range(ws.dynamics.n_curved):
                        row = zeros(ws.nz)
                        add_sensitivity(ws, row, 1.0, S, ws.dynamics.curved[c])
                        copy(ws.S[k, point, c], row)
            if ws.discrete:
                fill(z[: ws.nx], 0.0)
                fill(J, 0.0)
            for s in rolled(ws.rk_stages):
                add(z[: ws.nx], ws.rk_b[s], slopes[s])
                add(J, ws.rk_b[s], K[s])
        copy(ws.f[k], z[: ws.nx])
        copy(ws.J[k], J)


@inline
def estimated_transition(ws: Workspace, k: int) -> Array:
    """A for the estimated state (x, θ)."""
    A = identity(ws.ne, ws.ne)
    copy(A[: ws.nx], ws.J[k, :, : ws.ne])
    return A


@inline
def controlled_jacobian(ws: Workspace, k: int) -> Array:
    """[A B] for the controlled state (previous input, x, θ)."""
    J = zeros(ws.nc, ws.nw)
    for i in range(ws.nv):
        J[i, ws.nc + i] = 1.0
    copy(J[ws.nv : ws.nv + ws.nx, ws.nv :], ws.J[k])
    for i in range(ws.nv + ws.nx, ws.nc):
        J[i, i] = 1.0
    return J


@inline
def advance(ws: Workspace, k: int, dw: Array) -> Array:
    """A Δξ + B Δu, the same product without the matrix."""
    following = empty(ws.nc)
    copy(following[: ws.nv], dw[ws.nc : ws.nc + ws.nv])
    copy(following[ws.nv : ws.nv + ws.nx], product(ws.J[k], dw[ws.nv :]))
    copy(following[ws.nv + ws.nx :], dw[ws.nv + ws.nx : ws.nc])
    return following


@inline
def pull_back(ws: Workspace, k: int, q: Array, p: Array) -> None:
    """q += [A B]ᵀ p."""
    add(q[ws.nc : ws.nc + ws.nv], 1.0, p[: ws.nv])
    add_product(q[ws.nv :], 1.0, ws.J[k].T, p[ws.nv : ws.nv + ws.nx])
    add(q[ws.nv + ws.nx : ws.nc], 1.0, p[ws.nv + ws.nx :])
