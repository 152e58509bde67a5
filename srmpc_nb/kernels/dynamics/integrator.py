"""The integrator's first pass: f and J = ∂f/∂z at every stage.

To the later passes, a discrete map is a scheme of one stage. S_s = ∂ζ_s/∂z and K_s = ∂k_s/∂z. On a large
plant only the states move in lanes, and these matrices follow a stage at a time, with their rows as vectors.
"""

from ..language import Array, any_lane, empty, inline, is_lane, kernel, lanes, rolled, unrolled, zeros
from ..linalg.matrix import add, copy, difference, fill, identity, loaded, scaled, set_identity
from ..linalg.sparse import solve_sparse
from ..stages import has_turn
from .fields import Integrator
from .jacobians import jacobian
from .parameters import Parameters
from .scheme import evaluate_slope, kept_at, move_stages, rk_a, room_for_slopes, take_substep
from .states import normalise, to_tangent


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
def reached(integrator: Integrator, A: Array) -> Array:
    """Its entries, or its rows, for the variables in the reach. It is not to be written to."""
    if integrator.large:
        return A[integrator.first_reached : integrator.first_reached + integrator.n_reach]
    out = empty(integrator.n_reach) if A.ndim == 1 else empty(integrator.n_reach, A.shape[1])
    for a in range(integrator.n_reach):
        if A.ndim == 1:
            out[a] = A[integrator.reach[a]]
        else:
            copy(out[a], A[integrator.reach[a]])
    return out


@inline
def combine(
    integrator: Integrator, out: Array, scale: float, start: Array, weights: Array, terms: Array, span: Array
) -> None:
    """out = scale · start + Σ_j weights[j] · terms[j], for j from span[0] up to span[1], in substeps."""
    unit = integrator.step_scale if integrator.chooses_substeps else 1.0
    if integrator.large and out.ndim == 2:
        for i in range(len(out)):
            combine(integrator, out[i], scale, start[i], weights, terms[:, i], span)
    else:
        total = scaled(scale, start)
        for j in range(span[0], span[1]):
            add(total, unit * weights[j], terms[j])
        copy(out, total)


@inline
def slope_sensitivity(integrator: Integrator, K: Array, phi_z: Array, S: Array) -> None:
    """K_s = φ_ζ S_s."""
    phi = integrator.dynamics
    for i in unrolled(integrator.nx):
        row = zeros(integrator.nz)
        for e in range(phi.row_start[i], phi.row_start[i + 1]):
            add(row, phi_z[e], S[phi.jacobian_at[e, 1]])
        copy(K[i], row)


@inline
def implicit_sensitivity(
    integrator: Integrator, K: Array, a: float, phi_z: Array, F: Array, S: Array
) -> None:
    """The state's rows of S_s arrive without their own term a K_s, and leave with it."""
    at, base = integrator.dynamics.jacobian_at, loaded(S)
    for e in range(len(at)):
        if at[e, 1] >= integrator.nx:
            S[at[e, 0], at[e, 1]] += a * phi_z[e]
    solve_sparse(integrator.newton, F, S, False)
    for i in range(integrator.nx):
        copy(K[i], scaled(1.0 / a, difference(S[i], base[i])))


@inline
def carry(integrator: Integrator, k: int, kept: int, J: Array, phi_z: Array, factors: Array) -> None:
    """J through one substep. `kept` is as in `take_substep`."""
    nx, nz, count = integrator.nx, integrator.nz, integrator.rk_stages
    K, S = empty(count, nx, nz), empty(nz, nz)
    for a in range(nx, nz):
        fill(S[a], 0.0)
        S[a, a] = 1.0
    for s in rolled(count):
        combine(integrator, S[:nx], 1.0, J, integrator.rk_a[s], K, (max(s - integrator.rk_band, 0), s))
        if integrator.implicit:
            implicit_sensitivity(integrator, K[s], rk_a(integrator, s, s), phi_z[s], factors[s], S[:nx])
        else:
            slope_sensitivity(integrator, K[s], phi_z[s], S)
        if integrator.keeps_points and kept >= 0:
            for c in range(integrator.n_carried):
                row = reached(integrator, S[integrator.dynamics.curved[c]])
                copy(integrator.points.S[kept_at(integrator, k), kept * count + s, c], row)
    if integrator.implicit:  # whose last point is its result
        copy(J, S[:nx])
    else:
        combine(integrator, J, 1.0, J, integrator.rk_b, K, (0, count))


@inline
def note_rate(integrator: Integrator, k: int, substep: int, phi_z: Array) -> None:
    if integrator.chooses_substeps and substep == 0:
        integrator.rate_squared[k] = fastest_rate_squared(integrator, phi_z[0])


@inline
def keeps_stage(integrator: Integrator, k: int, may_keep: bool) -> bool:
    return may_keep and (not integrator.in_turns or any_lane(has_turn(integrator, k)))


@inline
def apply_scheme(parameters: Parameters, integrator: Integrator, k: int, substeps: int, keeps: bool) -> None:
    z, J = loaded(integrator.z[k]), identity(integrator.nx, integrator.nz)
    for substep in rolled(substeps):
        phi_z, factors = room_for_slopes(integrator)
        take_substep(parameters, integrator, k, substep if keeps else -1, z, phi_z, factors)
        note_rate(integrator, k, substep, phi_z)
        carry(integrator, k, substep if keeps else -1, J, phi_z, factors)
    copy(integrator.f[k], z[: integrator.nx])
    copy(jacobian(integrator, k), J)


@inline
def apply_map(parameters: Parameters, integrator: Integrator, k: int, phi_z: Array, keeps: bool) -> None:
    z, f = loaded(integrator.z[k]), empty(integrator.nx)
    evaluate_slope(parameters, integrator, z, f, phi_z)
    copy(integrator.f[k], f)
    if keeps:
        copy(integrator.points.zeta[k, 0], z)
        copy(integrator.points.phi_z[k, 0], phi_z)


@inline
def store_map_jacobian(integrator: Integrator, k: int, phi_z: Array) -> None:
    J, at = jacobian(integrator, k), integrator.dynamics.jacobian_at
    fill(J, 0.0)
    for e in range(len(at)):
        J[at[e, 0], at[e, 1]] = phi_z[e]


@inline
def substeps_now(integrator: Integrator) -> int:
    return integrator.substeps_taken if integrator.chooses_substeps else integrator.substeps


@inline
def kept_substeps(integrator: Integrator) -> int:
    return integrator.substeps_kept if integrator.most_kept > integrator.substeps else integrator.substeps


@inline
def integrate_stage(parameters: Parameters, integrator: Integrator, k: int, keeps: bool) -> None:
    if integrator.discrete:
        phi_z = empty(integrator.dynamics.n_jacobian)
        apply_map(parameters, integrator, k, phi_z, keeps)
        store_map_jacobian(integrator, k, phi_z)
    elif (
        is_lane(k) and not integrator.implicit and integrator.substeps == 1 and substeps_now(integrator) == 1
    ):
        apply_scheme(parameters, integrator, k, 1, keeps)  # with no loop, a small J stays in registers
    else:
        apply_scheme(parameters, integrator, k, substeps_now(integrator), keeps)
    normalise(integrator, integrator.f[k])
    to_tangent(integrator, integrator.f[k], jacobian(integrator, k))


@inline
def take_large_substep(
    parameters: Parameters, integrator: Integrator, first: int, substep: int, may_keep: bool
) -> None:
    """From the states in f."""
    phi_z, factors, nx = integrator.points.latest_phi_z, integrator.points.latest_factors, integrator.nx
    for k in lanes(first, integrator.T + 1):
        keeps, z = keeps_stage(integrator, k, may_keep), loaded(integrator.z[k])
        if integrator.discrete:
            apply_map(parameters, integrator, k, phi_z[k, 0], keeps)
        else:
            if substep > 0:
                copy(z[:nx], integrator.f[k])
            take_substep(parameters, integrator, k, substep if keeps else -1, z, phi_z[k], factors[k])
            note_rate(integrator, k, substep, phi_z[k])
            copy(integrator.f[k], z[:nx])
    for k in range(first, integrator.T + 1):
        if integrator.discrete:
            store_map_jacobian(integrator, k, phi_z[k, 0])
        else:
            if substep == 0:
                set_identity(integrator.J[k])
            kept = substep if keeps_stage(integrator, k, may_keep) else -1
            carry(integrator, k, kept, integrator.J[k], phi_z[k], factors[k])


@kernel
def retrace(parameters: Parameters, integrator: Integrator, k: int) -> None:
    """The points of one stage. f and J stay as they are."""
    z, J = loaded(integrator.z[k]), identity(integrator.nx, integrator.nz)
    if integrator.discrete:
        copy(integrator.points.zeta[0, 0], z)
        evaluate_slope(parameters, integrator, z, empty(integrator.nx), integrator.points.phi_z[0, 0])
    else:
        for substep in rolled(kept_substeps(integrator)):
            phi_z, factors = room_for_slopes(integrator)
            take_substep(parameters, integrator, k, substep, z, phi_z, factors)
            carry(integrator, k, substep, J, phi_z, factors)


@inline
def keeps_all_points(integrator: Integrator) -> bool:
    return integrator.keeps_points and not integrator.retraces


@inline
def forget_slopes(integrator: Integrator) -> None:
    if integrator.constant_slopes:
        integrator.slopes_known = 1 if integrator.fixed_jacobian else 0


@kernel
def integrate_stages(parameters: Parameters, integrator: Integrator, first: int) -> None:
    """f and J from z, for the stages `first` … T. For the whole plan, keeps ζ_s, S_s and φ_ζ too."""
    forget_slopes(integrator)
    may_keep = (
        keeps_all_points(integrator) and first == 0 and substeps_now(integrator) <= integrator.most_kept
    )
    if integrator.one_jacobian:
        if not integrator.fixed_jacobian:
            integrate_stage(parameters, integrator, integrator.T, False)
        if integrator.chooses_substeps:
            for k in range(first, integrator.T):
                integrator.rate_squared[k] = integrator.rate_squared[integrator.T]
        move_stages(parameters, integrator, first, substeps_now(integrator))
    elif integrator.large:
        for substep in rolled(1 if integrator.discrete else substeps_now(integrator)):
            take_large_substep(parameters, integrator, first, substep, may_keep)
        for k in range(first, integrator.T + 1):
            normalise(integrator, integrator.f[k])
            to_tangent(integrator, integrator.f[k], integrator.J[k])
    else:
        for k in lanes(first, integrator.T + 1):
            integrate_stage(parameters, integrator, k, keeps_stage(integrator, k, may_keep))
