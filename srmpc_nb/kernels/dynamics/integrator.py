"""The integrator's first pass: f and J = ∂f/∂z at every stage.

One Runge-Kutta loop serves RK4 and the diagonally implicit scheme. To the later passes, a discrete map is a
scheme of one stage. S_s = ∂ζ_s/∂z and K_s = ∂k_s/∂z keep only their state rows: the
rows of θ and u are those of the identity.
"""

import math

from ..language import Array, any_lane, empty, inline, is_lane, kernel, lanes, panels, rolled, zeros
from ..linalg.matrix import add, copy, entry_sum, fill, identity, inverse, is_finite, loaded, product, scaled
from ..stages import has_turn
from ..traced import dense_jacobian
from .fields import Integrator
from .parameters import Parameters
from .states import normalise, to_tangent

NEWTON_STEPS = 20


@inline
def rk_a(integrator: Integrator, s: int, j: int) -> float:
    return (
        integrator.rk_a[s, j] * integrator.step_scale
        if integrator.chooses_substeps
        else integrator.rk_a[s, j]
    )


@inline
def rk_b(integrator: Integrator, s: int) -> float:
    return integrator.rk_b[s] * integrator.step_scale if integrator.chooses_substeps else integrator.rk_b[s]


@inline
def fastest_rate_squared(integrator: Integrator, phi_z: Array) -> float:
    """About the square of φ_x's largest eigenvalue: the largest Σ_j |φ_ij φ_ji|, in no state's unit."""
    rows = zeros(integrator.nx)
    for n in range(len(integrator.mirrored)):
        e, mirror = integrator.mirrored[n, 0], integrator.mirrored[n, 1]
        rows[integrator.dynamics.jacobian_at[e, 0]] += abs(phi_z[e] * phi_z[mirror])
    largest = 0.0
    for i in range(integrator.nx):
        largest = max(largest, rows[i])
    return largest


@inline
def evaluate_slope(
    parameters: Parameters, integrator: Integrator, zeta: Array, slope: Array, phi_z: Array
) -> None:
    integrator.dynamics.slope(zeta, slope, phi_z)
    if integrator.has_roots and parameters.lenient:
        for e in range(integrator.dynamics.n_jacobian):
            sign = 1.0 if phi_z[e] > 0.0 else (-1.0 if phi_z[e] < 0.0 else 0.0)
            phi_z[e] = phi_z[e] if is_finite(phi_z[e]) else sign
    if integrator.logged and not integrator.discrete:
        copy(slope, scaled(integrator.stretch, slope))
        copy(phi_z, scaled(integrator.stretch, phi_z))
    if integrator.implicit and integrator.chooses_substeps and integrator.frozen:
        fill(slope, 0.0)


@inline
def solve_implicit_stage(
    parameters: Parameters,
    integrator: Integrator,
    a: float,
    guess: Array,
    zeta: Array,
    slope: Array,
    phi_z: Array,
    newton_inverse: Array,
) -> None:
    """Solve ζ = base + a φ(ζ) by Newton's method, where `zeta` arrives as the base.

    Leaves the slope, φ_ζ and (I − a φ_x)⁻¹ at the solution. The slope is NaN if there is no convergence.
    """
    base = loaded(zeta[: integrator.nx])
    copy(zeta[: integrator.nx], guess)
    error = math.inf
    for _ in rolled(NEWTON_STEPS):
        evaluate_slope(parameters, integrator, zeta, slope, phi_z)
        matrix = identity(integrator.nx, integrator.nx)
        for e in range(integrator.dynamics.n_jacobian):
            if integrator.dynamics.jacobian_at[e, 1] < integrator.nx:
                matrix[integrator.dynamics.jacobian_at[e, 0], integrator.dynamics.jacobian_at[e, 1]] -= (
                    a * phi_z[e]
                )
        copy(newton_inverse, inverse(matrix))
        residual = loaded(base)
        add(residual, a, slope)
        add(residual, -1.0, zeta[: integrator.nx])
        step = product(newton_inverse, residual)
        # A state near zero is judged against the largest, or rounding alone would keep it from converging.
        floor = integrator.tol.tiny
        for i in range(integrator.nx):
            floor = max(floor, 1e-3 * abs(zeta[i]))
        before = error
        error = 0.0 if is_finite(entry_sum(step)) else math.nan
        for i in range(integrator.nx):
            error = max(error, abs(step[i]) / (abs(zeta[i]) + abs(base[i]) + floor))
        if integrator.logged and not integrator.replaying:
            # The slopes of a fit are right only after a step from the solution itself.
            add(zeta[: integrator.nx], 0.0 if error > integrator.tol.newton else 1.0, step)
        if not any_lane(error > integrator.tol.newton):
            break
        # Lanes that have converged stand still, so that a result does not depend on its neighbours.
        length = 1.0 if error < 0.9 * before or error < 0.1 else 0.5  # half steps break a cycle at a kink
        add(zeta[: integrator.nx], length if error > integrator.tol.newton else 0.0, step)
    for i in range(integrator.nx):
        # φ(ζ) itself would multiply the remaining error by the stiffness.
        slope[i] = (zeta[i] - base[i]) / a if error < integrator.tol.newton_failure else math.nan
    copy(guess, zeta[: integrator.nx])


@inline
def panel_width(integrator: Integrator, columns: int) -> int:
    """Each column of a sensitivity has its own recursion. So many of them go through it together."""
    return 1 if integrator.large else max(columns, 1)


@inline
def keep_sensitivity(integrator: Integrator, kept: Array, S: Array, first: int) -> None:
    """What the later passes need of the columns from `first` on."""
    for m in range(S.shape[1]):
        place = integrator.place_in_reach[first + m]
        if place >= 0:
            for c in range(integrator.n_carried):
                kept[c, place] = S[integrator.dynamics.curved[c], m]


@inline
def slope_sensitivity(integrator: Integrator, phi_z: Array, S: Array, first: int) -> Array:
    """K_s = φ_ζ S_s, in the columns from `first` on."""
    K = zeros(integrator.nx, S.shape[1])
    for e in range(integrator.dynamics.n_jacobian):
        row, variable = integrator.dynamics.jacobian_at[e, 0], integrator.dynamics.jacobian_at[e, 1]
        if variable < integrator.nx:
            add(K[row], phi_z[e], S[variable])
        elif integrator.large:
            K[row, 0] += phi_z[e] if variable == first else 0.0
        else:
            K[row, variable] += phi_z[e]
    return K


@inline
def carry(
    integrator: Integrator, J: Array, first: int, phi_z: Array, inverses: Array, kept: Array, keeps: bool
) -> None:
    """The columns of J from `first` on, through one substep."""
    K, start = empty(integrator.rk_stages, integrator.nx, J.shape[1]), loaded(J)
    for s in rolled(integrator.rk_stages):
        S = loaded(start)
        for j in range(max(s - integrator.rk_band, 0), s):
            add(S, rk_a(integrator, s, j), K[j])
        K_s = slope_sensitivity(integrator, phi_z[s], S, first)
        if integrator.implicit:
            K_s = product(inverses[s], K_s)
            add(S, rk_a(integrator, s, s), K_s)
        copy(K[s], K_s)
        if keeps:
            keep_sensitivity(integrator, kept[s], S, first)
    for s in rolled(integrator.rk_stages):
        add(start, rk_b(integrator, s), K[s])
    copy(J, start)


@inline
def take_substep(
    parameters: Parameters,
    integrator: Integrator,
    k: int,
    substep: int,
    z: Array,
    guess: Array,
    J: Array,
    keeps: bool,
) -> None:
    """With no panels in J, it moves the state alone."""
    points = integrator.points
    slopes, phi_z = (
        empty(integrator.rk_stages, integrator.nx),
        empty(integrator.rk_stages, integrator.dynamics.n_jacobian),
    )
    inverses = empty(integrator.rk_stages if integrator.implicit else 0, integrator.nx, integrator.nx)
    moves = (
        0.0 if integrator.chooses_substeps and integrator.frozen else 1.0
    )  # on the coefficients, where it costs no lane
    for s in rolled(integrator.rk_stages):
        zeta = loaded(z)
        for j in range(max(s - integrator.rk_band, 0), s):
            add(zeta[: integrator.nx], moves * rk_a(integrator, s, j), slopes[j])
        if integrator.implicit:
            solve_implicit_stage(
                parameters, integrator, rk_a(integrator, s, s), guess, zeta, slopes[s], phi_z[s], inverses[s]
            )
        else:
            evaluate_slope(parameters, integrator, zeta, slopes[s], phi_z[s])
        if keeps:
            point = substep * integrator.rk_stages + s
            copy(points.zeta[k, point], zeta)
            copy(points.phi_z[k, point], phi_z[s])
            if integrator.implicit:
                copy(points.newton_inverse[k, point], inverses[s])
    if len(J) > 0 and integrator.chooses_substeps and substep == 0:
        integrator.rate_squared[k] = fastest_rate_squared(integrator, phi_z[0])
    for s in rolled(integrator.rk_stages):
        add(z[: integrator.nx], moves * rk_b(integrator, s), slopes[s])
    kept = (
        points.S[k, (substep if keeps else 0) * integrator.rk_stages :]
        if integrator.keeps_points and len(J) > 0
        else inverses
    )
    for panel in panels(len(J)):
        carry(integrator, J[panel], panel * J.shape[2], phi_z, inverses, kept, keeps)


@inline
def apply_scheme(parameters: Parameters, integrator: Integrator, k: int, substeps: int, keeps: bool) -> None:
    z, width = loaded(integrator.z[k]), panel_width(integrator, integrator.nz)
    guess, J = loaded(z[: integrator.nx]), zeros(integrator.nz // width, integrator.nx, width)
    for i in range(integrator.nx):
        J[i // width, i, i % width] = 1.0
    for substep in rolled(substeps):
        take_substep(parameters, integrator, k, substep, z, guess, J, keeps)
    copy(integrator.f[k], z[: integrator.nx])
    copy(integrator.J[k], J[:, :, 0].T if integrator.large else J[0])


@inline
def apply_map(parameters: Parameters, integrator: Integrator, k: int, keeps: bool) -> None:
    points = integrator.points
    z, f, phi_z = loaded(integrator.z[k]), empty(integrator.nx), empty(integrator.dynamics.n_jacobian)
    evaluate_slope(parameters, integrator, z, f, phi_z)
    copy(integrator.f[k], f)
    copy(integrator.J[k], dense_jacobian(integrator.dynamics, phi_z, integrator.nz))
    if keeps:
        copy(points.zeta[k, 0], z)
        copy(points.phi_z[k, 0], phi_z)


@inline
def forget_slopes(integrator: Integrator) -> None:
    if integrator.constant_slopes:
        integrator.slopes_known = 0


@kernel
def integrate_stages(parameters: Parameters, integrator: Integrator, first: int) -> None:
    """f and J from z, for the stages `first` … T. For the whole plan, keeps ζ_s, S_s and φ_ζ too."""
    forget_slopes(integrator)
    may_keep = (
        integrator.keeps_points
        and first == 0
        and (not integrator.chooses_substeps or integrator.substeps_taken == integrator.substeps)
    )
    for k in lanes(first, integrator.T + 1):
        keeps = may_keep and (not integrator.in_turns or any_lane(has_turn(integrator, k)))
        if integrator.discrete:
            apply_map(parameters, integrator, k, keeps)
        elif not integrator.chooses_substeps:
            apply_scheme(parameters, integrator, k, integrator.substeps, keeps)
        elif (
            is_lane(k)
            and not (integrator.large or integrator.implicit)
            and integrator.substeps == 1
            and integrator.substeps_taken == 1
        ):
            apply_scheme(parameters, integrator, k, 1, keeps)  # with no loop, a small J stays in registers
        else:
            apply_scheme(parameters, integrator, k, integrator.substeps_taken, keeps)
        normalise(integrator, integrator.f[k])
        to_tangent(integrator, integrator.f[k], integrator.J[k])
    if integrator.large:
        for stage in range(first, integrator.T + 1):
            copy(integrator.J_rows[stage], integrator.J[stage])
