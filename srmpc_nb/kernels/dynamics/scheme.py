"""One substep of the state. One Runge-Kutta loop serves RK4 and the diagonally implicit scheme."""

import math

from ..language import Array, any_lane, empty, inline, kernel, lanes, rolled
from ..linalg.matrix import add, copy, difference, entry_sum, fill, is_finite, loaded, scaled
from ..linalg.sparse import factorise_sparse, solve_sparse
from .fields import Integrator
from .parameters import Parameters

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
def factorise_newton(integrator: Integrator, a: float, phi_z: Array, factors: Array) -> None:
    """I − a φ_x."""
    at = integrator.dynamics.jacobian_at
    fill(factors[: integrator.nx], 1.0)
    fill(factors[integrator.nx :], 0.0)
    for e in range(len(at)):
        if at[e, 1] < integrator.nx:
            factors[integrator.newton.place[at[e, 0], at[e, 1]]] -= a * phi_z[e]
    factorise_sparse(integrator.newton, factors)


@inline
def solve_implicit_stage(
    parameters: Parameters,
    integrator: Integrator,
    s: int,
    base: Array,
    latest: tuple[Array, ...],
    slope: Array,
) -> None:
    """Solve ζ = base + a φ(ζ) by Newton's method. The slope is NaN if there is no convergence.

    `latest` has a point ζ, and there φ, φ_ζ and the factors. It starts where the stage before has left them.
    """
    zeta, phi, phi_z, factors = latest
    a, error, x = rk_a(integrator, s, s), math.inf, zeta[: integrator.nx]
    fits = integrator.logged and not integrator.replaying
    for iteration in rolled(NEWTON_STEPS):
        if iteration > 0 or s == 0 or fits:
            evaluate_slope(parameters, integrator, zeta, phi, phi_z)
            factorise_newton(integrator, a, phi_z, factors)
        step = difference(base, x)
        add(step, a, phi)
        solve_sparse(integrator.newton, factors, step, False)
        # A state near zero is judged against the largest, or rounding alone would keep it from converging.
        floor = integrator.tol.tiny
        for i in range(integrator.nx):
            floor = max(floor, 1e-3 * abs(x[i]))
        before = error
        error = 0.0 if is_finite(entry_sum(step)) else math.nan
        for i in range(integrator.nx):
            error = max(error, abs(step[i]) / (abs(x[i]) + abs(base[i]) + floor))
        if fits:  # whose slopes are right only after a step from the solution itself
            add(x, 0.0 if error > integrator.tol.newton else 1.0, step)
        if not any_lane(error > integrator.tol.newton):
            break
        # Lanes that have converged stand still, so that a result does not depend on its neighbours.
        length = 1.0 if error < 0.9 * before or error < 0.1 else 0.5  # half steps break a cycle at a kink
        add(x, length if error > integrator.tol.newton else 0.0, step)
    for i in range(integrator.nx):
        # φ(ζ) itself would multiply the remaining error by the stiffness.
        slope[i] = (x[i] - base[i]) * (1.0 / a) if error < integrator.tol.newton_failure else math.nan


@inline
def kept_at(integrator: Integrator, k: int) -> int:
    """The place of a stage's points."""
    return 0 if integrator.retraces else k


@inline
def room_for_slopes(integrator: Integrator) -> tuple[Array, Array]:
    """For φ_ζ and the factors at each point of a substep."""
    count = integrator.rk_stages
    return empty(count, integrator.dynamics.n_jacobian), empty(count, integrator.newton.n_entries)


@inline
def take_substep(
    parameters: Parameters, integrator: Integrator, k: int, kept: int, z: Array, phi_z: Array, factors: Array
) -> None:
    """Move the state in z. Unless `kept` is negative, the later passes get the points as that substep's."""
    points, nx, slopes = integrator.points, integrator.nx, empty(integrator.rk_stages, integrator.nx)
    latest = loaded(z), empty(nx), empty(phi_z.shape[1]), empty(factors.shape[1])
    # On the coefficients, where it costs no lane.
    moves = 0.0 if integrator.chooses_substeps and integrator.frozen else 1.0
    for s in rolled(integrator.rk_stages):
        zeta = loaded(z)
        for j in range(max(s - integrator.rk_band, 0), s):
            add(zeta[:nx], moves * rk_a(integrator, s, j), slopes[j])
        if integrator.implicit:
            solve_implicit_stage(parameters, integrator, s, zeta[:nx], latest, slopes[s])
            copy(zeta, latest[0])
            copy(phi_z[s], latest[2])
            copy(factors[s], latest[3])
        else:
            evaluate_slope(parameters, integrator, zeta, slopes[s], phi_z[s])
        if integrator.keeps_points and kept >= 0:
            at, point = kept_at(integrator, k), kept * integrator.rk_stages + s
            copy(points.zeta[at, point], zeta)
            copy(points.phi_z[at, point], phi_z[s])
            copy(points.factors[at, point], factors[s])
    for s in rolled(integrator.rk_stages):
        add(z[:nx], moves * rk_b(integrator, s), slopes[s])


@inline
def move_stage(parameters: Parameters, integrator: Integrator, k: int, count: int) -> None:
    """f alone, in so many substeps."""
    z = loaded(integrator.z[k])
    if integrator.discrete:
        f = empty(integrator.nx)
        integrator.dynamics.value(z, f)
        copy(integrator.f[k], f)
    else:
        for _ in rolled(count):
            phi_z, factors = room_for_slopes(integrator)
            take_substep(parameters, integrator, k, -1, z, phi_z, factors)
        copy(integrator.f[k], z[: integrator.nx])


@kernel
def move_stages(parameters: Parameters, integrator: Integrator, first: int, count: int) -> None:
    """The same for the stages `first` … T."""
    for k in lanes(first, integrator.T + 1):
        move_stage(parameters, integrator, k, count if integrator.chooses_substeps else integrator.substeps)
