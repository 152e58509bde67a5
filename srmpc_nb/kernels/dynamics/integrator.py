"""The integrator's first pass: f and J = ∂f/∂z at every stage.

One Runge-Kutta loop serves RK4 and the diagonally implicit scheme. To the later passes, a discrete map is a
scheme of one stage. S_s = ∂ζ_s/∂z and K_s = ∂k_s/∂z keep only their state rows: the
rows of θ and u are those of the identity.
"""

import math

from ..language import Array, any_lane, empty, inline, is_lane, kernel, lanes, panels, rolled, zeros
from ..matrix import add, add_product, copy, entry_sum, fill, identity, is_finite, loaded, product, scaled
from ..traced import dense_jacobian
from ..workspace import Workspace

NEWTON_STEPS = 20
NEWTON_TOLERANCE = 1e-12, 1e-6
NEWTON_FAILURE = 1e-6, 1e-3


@inline
def rk_a(ws: Workspace, s: int, j: int) -> float:
    return ws.rk_a[s, j] * ws.step_scale if ws.chooses_substeps else ws.rk_a[s, j]


@inline
def rk_b(ws: Workspace, s: int) -> float:
    return ws.rk_b[s] * ws.step_scale if ws.chooses_substeps else ws.rk_b[s]


@inline
def fastest_rate_squared(ws: Workspace, phi_z: Array) -> float:
    """About the square of φ_x's largest eigenvalue: the largest Σ_j |φ_ij φ_ji|, in no state's unit."""
    rows = zeros(ws.nx)
    for n in range(len(ws.mirrored)):
        e, mirror = ws.mirrored[n, 0], ws.mirrored[n, 1]
        rows[ws.dynamics.jacobian_at[e, 0]] += abs(phi_z[e] * phi_z[mirror])
    largest = 0.0
    for i in range(ws.nx):
        largest = max(largest, rows[i])
    return largest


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
    if ws.implicit and ws.chooses_substeps and ws.frozen:
        fill(slope, 0.0)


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
        floor = ws.tiny
        for i in range(ws.nx):
            floor = max(floor, 1e-3 * abs(zeta[i]))
        before = error
        error = 0.0 if is_finite(entry_sum(step)) else math.nan
        for i in range(ws.nx):
            error = max(error, abs(step[i]) / (abs(zeta[i]) + abs(base[i]) + floor))
        if ws.logged and not ws.replaying:
            # The slopes of a fit are right only after a step from the solution itself.
            add(zeta[: ws.nx], 0.0 if error > NEWTON_TOLERANCE[ws.single] else 1.0, step)
        if not any_lane(error > NEWTON_TOLERANCE[ws.single]):
            break
        # Lanes that have converged stand still, so that a result does not depend on its neighbours.
        length = 1.0 if error < 0.9 * before or error < 0.1 else 0.5  # half steps break a cycle at a kink
        add(zeta[: ws.nx], length if error > NEWTON_TOLERANCE[ws.single] else 0.0, step)
    for i in range(ws.nx):
        # φ(ζ) itself would multiply the remaining error by the stiffness.
        slope[i] = (zeta[i] - base[i]) / a if error < NEWTON_FAILURE[ws.single] else math.nan
    copy(guess, zeta[: ws.nx])


@inline
def panel_width(ws: Workspace, columns: int) -> int:
    """Each column of a sensitivity has its own recursion. So many of them go through it together."""
    return 1 if ws.large else max(columns, 1)


@inline
def keep_sensitivity(ws: Workspace, kept: Array, S: Array, first: int) -> None:
    """What the later passes need of the columns from `first` on."""
    for m in range(S.shape[1]):
        place = ws.place_in_reach[first + m]
        if place >= 0:
            for c in range(ws.n_carried):
                kept[c, place] = S[ws.dynamics.curved[c], m]


@inline
def slope_sensitivity(ws: Workspace, phi_z: Array, S: Array, first: int) -> Array:
    """K_s = φ_ζ S_s, in the columns from `first` on."""
    K = zeros(ws.nx, S.shape[1])
    for e in range(ws.dynamics.n_jacobian):
        row, variable = ws.dynamics.jacobian_at[e, 0], ws.dynamics.jacobian_at[e, 1]
        if variable < ws.nx:
            add(K[row], phi_z[e], S[variable])
        elif ws.large:
            K[row, 0] += phi_z[e] if variable == first else 0.0
        else:
            K[row, variable] += phi_z[e]
    return K


@inline
def carry(
    ws: Workspace, J: Array, first: int, phi_z: Array, inverses: Array, kept: Array, keeps: bool
) -> None:
    """The columns of J from `first` on, through one substep."""
    K, start = empty(ws.rk_stages, ws.nx, J.shape[1]), loaded(J)
    for s in rolled(ws.rk_stages):
        S = loaded(start)
        for j in range(max(s - ws.rk_band, 0), s):
            add(S, rk_a(ws, s, j), K[j])
        K_s = slope_sensitivity(ws, phi_z[s], S, first)
        if ws.implicit:
            K_s = product(inverses[s], K_s)
            add(S, rk_a(ws, s, s), K_s)
        copy(K[s], K_s)
        if keeps:
            keep_sensitivity(ws, kept[s], S, first)
    for s in rolled(ws.rk_stages):
        add(start, rk_b(ws, s), K[s])
    copy(J, start)


@inline
def take_substep(ws: Workspace, k: int, substep: int, z: Array, guess: Array, J: Array, keeps: bool) -> None:
    slopes, phi_z = empty(ws.rk_stages, ws.nx), empty(ws.rk_stages, ws.dynamics.n_jacobian)
    inverses = empty(ws.rk_stages if ws.implicit else 0, ws.nx, ws.nx)
    moves = 0.0 if ws.chooses_substeps and ws.frozen else 1.0  # on the coefficients, where it costs no lane
    for s in rolled(ws.rk_stages):
        zeta = loaded(z)
        for j in range(max(s - ws.rk_band, 0), s):
            add(zeta[: ws.nx], moves * rk_a(ws, s, j), slopes[j])
        if ws.implicit:
            solve_implicit_stage(ws, rk_a(ws, s, s), guess, zeta, slopes[s], phi_z[s], inverses[s])
        else:
            evaluate_slope(ws, zeta, slopes[s], phi_z[s])
        if keeps:
            point = substep * ws.rk_stages + s
            copy(ws.zeta[k, point], zeta)
            copy(ws.phi_z[k, point], phi_z[s])
            if ws.implicit:
                copy(ws.newton_inverse[k, point], inverses[s])
    if ws.chooses_substeps and substep == 0:
        ws.rate_squared[k] = fastest_rate_squared(ws, phi_z[0])
    for s in rolled(ws.rk_stages):
        add(z[: ws.nx], moves * rk_b(ws, s), slopes[s])
    kept = ws.S[k, (substep if keeps else 0) * ws.rk_stages :] if ws.keeps_points else inverses
    for panel in panels(len(J)):
        carry(ws, J[panel], panel * J.shape[2], phi_z, inverses, kept, keeps)


@inline
def apply_scheme(ws: Workspace, k: int, substeps: int, keeps: bool) -> None:
    z, width = loaded(ws.z[k]), panel_width(ws, ws.nz)
    guess, J = loaded(z[: ws.nx]), zeros(ws.nz // width, ws.nx, width)
    for i in range(ws.nx):
        J[i // width, i, i % width] = 1.0
    for substep in rolled(substeps):
        take_substep(ws, k, substep, z, guess, J, keeps)
    copy(ws.f[k], z[: ws.nx])
    copy(ws.J[k], J[:, :, 0].T if ws.large else J[0])


@inline
def apply_map(ws: Workspace, k: int, keeps: bool) -> None:
    z, f, phi_z = loaded(ws.z[k]), empty(ws.nx), empty(ws.dynamics.n_jacobian)
    evaluate_slope(ws, z, f, phi_z)
    copy(ws.f[k], f)
    copy(ws.J[k], dense_jacobian(ws.dynamics, phi_z, ws.nz))
    if keeps:
        copy(ws.zeta[k, 0], z)
        copy(ws.phi_z[k, 0], phi_z)


@kernel
def integrate_stages(ws: Workspace, first: int) -> None:
    """f and J from z, for the stages `first` … T. For the whole plan, keeps ζ_s, S_s and φ_ζ too."""
    keeps = ws.keeps_points and first == 0 and (not ws.chooses_substeps or ws.substeps_taken == ws.substeps)
    for k in lanes(first, ws.T + 1):
        if ws.discrete:
            apply_map(ws, k, keeps)
        elif not ws.chooses_substeps:
            apply_scheme(ws, k, ws.substeps, keeps)
        elif is_lane(k) and not (ws.large or ws.implicit) and ws.substeps == 1 and ws.substeps_taken == 1:
            apply_scheme(ws, k, 1, keeps)  # with no loop, a small J stays in registers
        else:
            apply_scheme(ws, k, ws.substeps_taken, keeps)
    if ws.large:
        for stage in range(first, ws.T + 1):
            copy(ws.J_rows[stage], ws.J[stage])


@inline
def jacobian(ws: Workspace, k: int) -> Array:
    return ws.J_rows[k] if ws.large and not is_lane(k) else ws.J[k]


@inline
def estimated_transition(ws: Workspace, k: int) -> Array:
    """A for the estimated state (x, θ). It is not to be written to."""
    if ws.large and ws.nt == 0:
        return jacobian(ws, k)[:, : ws.ne]
    A = identity(ws.ne, ws.ne)
    copy(A[: ws.nx], jacobian(ws, k)[:, : ws.ne])
    return A


@inline
def controlled_jacobian(ws: Workspace, k: int) -> Array:
    """[A B] for the controlled state (previous input, x, θ). It is not to be written to."""
    if ws.large and ws.nc == ws.nx:
        return jacobian(ws, k)
    J = zeros(ws.nc, ws.nw)
    for i in range(ws.nv):
        J[i, ws.nc + i] = 1.0
    copy(J[ws.nv : ws.nv + ws.nx, ws.nv :], jacobian(ws, k))
    for i in range(ws.nv + ws.nx, ws.nc):
        J[i, i] = 1.0
    return J


@inline
def advance(ws: Workspace, k: int, dw: Array) -> Array:
    """A Δξ + B Δu, the same product without the matrix."""
    following = empty(ws.nc)
    copy(following[: ws.nv], dw[ws.nc : ws.nc + ws.nv])
    copy(following[ws.nv : ws.nv + ws.nx], product(jacobian(ws, k), dw[ws.nv :]))
    copy(following[ws.nv + ws.nx :], dw[ws.nv + ws.nx : ws.nc])
    return following


@inline
def pull_back(ws: Workspace, k: int, q: Array, p: Array) -> None:
    """q += [A B]ᵀ p."""
    add(q[ws.nc : ws.nc + ws.nv], 1.0, p[: ws.nv])
    add_product(q[ws.nv :], 1.0, jacobian(ws, k).T, p[ws.nv : ws.nv + ws.nx])
    add(q[ws.nv + ws.nx : ws.nc], 1.0, p[ws.nv + ws.nx :])
