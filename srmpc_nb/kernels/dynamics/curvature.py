"""The integrator's other three passes: Hessian, trace and reverse. They reuse the points of the first.

S_s counts only in the rows of the curved variables and the columns in their reach. An implicit stage depends
on its own slope, which costs each pass one solve with I − a_ss φ_x. As in the first pass, a large plant's
matrices are worked on outside the lanes.
"""

from ..language import Array, empty, inline, kernel, lanes, rolled, unrolled, zeros
from ..linalg.matrix import add, add_lower_product, copy, dot, fill, loaded, product, symmetric
from ..linalg.sparse import solve_sparse
from ..stages import turn_start, turn_stop
from ..traced import Function, add_jacobian_transposed
from .fields import Integrator, Passes
from .integrator import combine, kept_substeps, reached, retrace
from .parameters import Parameters
from .scheme import kept_at, rk_a, rk_b


@inline
def sensitivity(integrator: Integrator, k: int, point: int) -> Array:
    """S_s."""
    S = empty(integrator.dynamics.n_curved, integrator.n_reach)
    copy(S[: integrator.n_carried], integrator.points.S[kept_at(integrator, k), point])
    for c in range(integrator.n_carried, len(S)):
        fill(S[c], 0.0)
        S[c, integrator.place_in_reach[integrator.dynamics.curved[c]]] = 1.0
    return S


@inline
def times_sensitivity(integrator: Integrator, k: int, point: int, row: Array, c: int) -> float:
    """Its product with row c of S_s."""
    if c < integrator.n_carried:
        total = dot(row, integrator.points.S[kept_at(integrator, k), point, c])
    else:
        total = row[integrator.place_in_reach[integrator.dynamics.curved[c]]]
    return total


@inline
def hessian_times(phi: Function, H_s: Array, B: Array) -> Array:
    """H_s B, among the curved variables."""
    out = zeros(phi.n_curved, B.shape[1])
    for q in range(phi.n_pairs):
        a, b = phi.pair_at[q, 0], phi.pair_at[q, 1]
        add(out[a], H_s[q], B[b])
        if a != b:
            add(out[b], H_s[q], B[a])
    return out


@inline
def from_later_stages(integrator: Integrator, s: int, seed: Array, later: Array) -> Array:
    """b_s · seed + Σ_{j>s} a_js · later[j]."""
    out = empty(len(seed)) if seed.ndim == 1 else empty(len(seed), seed.shape[1])
    span = s + 1, min(s + 1 + integrator.rk_band, integrator.rk_stages)
    combine(integrator, out, rk_b(integrator, s), seed, integrator.rk_a[:, s], later, span)
    return out


@inline
def for_first_sample(integrator: Integrator, k: int, adjoint: Array) -> Array:
    """From that of the stage's end. A long stage takes each of its samples to curve as its first does."""
    return product(integrator.summed_effect[k].T, adjoint) if integrator.long_stages else loaded(adjoint)


@inline
def add_point_hessian(integrator: Integrator, k: int, point: int, H_s: Array, H: Array) -> None:
    S = sensitivity(integrator, k, point)
    add_lower_product(H, 1.0, S.T, hessian_times(integrator.dynamics, H_s, S))


@inline
def store_hessian(integrator: Integrator, passes: Passes, k: int, H: Array) -> None:
    if integrator.n_reach < integrator.nz:
        fill(passes.H[k], 0.0)
    for a in range(integrator.n_reach):
        for b in range(a + 1):
            passes.H[k, integrator.reach[a], integrator.reach[b]] = H[a, b]


@kernel
def hessian_pass(parameters: Parameters, integrator: Integrator, passes: Passes) -> None:
    """H = ∇²(λ_{k+1}ᵀ f) = Σ_s S_sᵀ H_s S_s."""
    points = integrator.points
    phi = integrator.dynamics
    for k in lanes(0, integrator.T):
        at = kept_at(integrator, k)
        if integrator.retraces:
            retrace(parameters, integrator, k)
        lam = for_first_sample(integrator, k, passes.lam[k + 1])
        H = zeros(integrator.n_reach, integrator.n_reach)
        pulled = empty(integrator.rk_stages, integrator.nx)
        for substep in reversed(rolled(kept_substeps(integrator))):
            for s in reversed(rolled(integrator.rk_stages)):
                point = substep * integrator.rk_stages + s
                mu = from_later_stages(integrator, s, lam, pulled)
                if integrator.implicit:
                    solve_sparse(integrator.newton, points.factors[at, point], mu, True)
                pulled_s = zeros(integrator.nx)
                add_jacobian_transposed(phi, pulled_s, points.phi_z[at, point], mu)
                copy(pulled[s], pulled_s)
                H_s = zeros(phi.n_pairs)
                if phi.by_direction:
                    phi.weighted_hessian(points.zeta[at, point], mu, H_s)
                else:
                    phi_zz = empty(phi.n_hessian)
                    phi.hessian(points.zeta[at, point], phi_zz)
                    for e in range(phi.n_hessian):
                        H_s[phi.hessian_at[e, 1]] += mu[phi.hessian_at[e, 0]] * phi_zz[e]
                    if passes.reflects:
                        copy(passes.phi_zz[k, point], phi_zz)
                if passes.reflects:
                    copy(passes.mu[k, point], mu)
                if passes.reflects or integrator.large:
                    copy(passes.H_s[k, point], H_s)
                if not integrator.large:
                    add_point_hessian(integrator, k, point, H_s, H)
            for s in rolled(integrator.rk_stages):
                add(lam, 1.0, pulled[s])
        if not integrator.large:
            store_hessian(integrator, passes, k, H)
    if integrator.large:
        for k in range(integrator.T):
            H = zeros(integrator.n_reach, integrator.n_reach)
            for point in rolled(kept_substeps(integrator) * integrator.rk_stages):
                add_point_hessian(integrator, k, point, passes.H_s[k, point], H)
            store_hessian(integrator, passes, k, H)


@inline
def adjoint_in_reach(integrator: Integrator, passes: Passes, k: int) -> Array:
    """M."""
    M = symmetric(passes.M[k, integrator.nv :, integrator.nv :])
    return reached(integrator, reached(integrator, M).T).T


@inline
def keep_point_adjoint(integrator: Integrator, passes: Passes, k: int, point: int, M: Array) -> None:
    """S_s M, and M_s. A pair off the diagonal stands for both of its entries."""
    phi, SM = integrator.dynamics, product(sensitivity(integrator, k, point), M)
    for q in range(phi.n_pairs):
        a, b = phi.pair_at[q, 0], phi.pair_at[q, 1]
        passes.M_s[k, point, q] = (1.0 if a == b else 2.0) * times_sensitivity(integrator, k, point, SM[a], b)
    copy(passes.SM[k, point], SM)


@kernel
def trace_pass(integrator: Integrator, passes: Passes) -> None:
    """trace_i = tr(M ∇²f_i): the scheme run on d, with slope φ_x d_s + [tr(M_s ∇²φ_i)]_i."""
    points = integrator.points
    phi = integrator.dynamics
    if integrator.large:
        for k in range(integrator.T):
            M = adjoint_in_reach(integrator, passes, k)
            for point in rolled(kept_substeps(integrator) * integrator.rk_stages):
                keep_point_adjoint(integrator, passes, k, point, M)
    for k in lanes(0, integrator.T):
        M = empty(0) if integrator.large else adjoint_in_reach(integrator, passes, k)
        d = zeros(integrator.nx)
        slopes = empty(integrator.rk_stages, integrator.nx)
        for substep in rolled(kept_substeps(integrator)):
            for s in rolled(integrator.rk_stages):
                point = substep * integrator.rk_stages + s
                if not integrator.large:
                    keep_point_adjoint(integrator, passes, k, point, M)
                M_s = loaded(passes.M_s[k, point])
                d_s = loaded(d)
                for j in range(max(s - integrator.rk_band, 0), s):
                    add(d_s, rk_a(integrator, s, j), slopes[j])
                slope = zeros(integrator.nx)
                if phi.by_direction:
                    phi.traces(points.zeta[k, point], M_s, slope)
                for e in range(0 if phi.by_direction else phi.n_hessian):
                    slope[phi.hessian_at[e, 0]] += passes.phi_zz[k, point, e] * M_s[phi.hessian_at[e, 1]]
                for e in range(phi.n_jacobian):
                    if phi.jacobian_at[e, 1] < integrator.nx:
                        slope[phi.jacobian_at[e, 0]] += points.phi_z[k, point, e] * d_s[phi.jacobian_at[e, 1]]
                if integrator.implicit:
                    solve_sparse(integrator.newton, points.factors[k, point], slope, False)
                    add(d_s, rk_a(integrator, s, s), slope)
                copy(slopes[s], slope)
                for c in range(integrator.n_bending):
                    passes.d[k, point, c] = d_s[phi.curved[c]]
            for s in rolled(integrator.rk_stages):
                add(d, rk_b(integrator, s), slopes[s])
        copy(passes.trace[k], product(integrator.summed_effect[k], d) if integrator.long_stages else d)


@inline
def pull_sensitivity(integrator: Integrator, out: Array, phi_z: Array, K_bar: Array) -> None:
    """out = φ_xᵀ K̄_s."""
    phi = integrator.dynamics
    for a in unrolled(integrator.nx):
        row = zeros(integrator.n_reach)
        for n in range(phi.column_start[a], phi.column_start[a + 1]):
            add(row, phi_z[phi.by_column[n]], K_bar[phi.jacobian_at[phi.by_column[n], 0]])
        copy(out[a], row)


@inline
def carry_back(integrator: Integrator, passes: Passes, k: int, substep: int, J_bar: Array, KS: Array) -> None:
    """J̄ through one substep. `KS` gets K̄_s S_sᵀ at the bent entries."""
    points, phi = integrator.points, integrator.dynamics
    at = kept_at(integrator, k)
    S_bars = empty(integrator.rk_stages, integrator.nx, integrator.n_reach)
    for s in reversed(rolled(integrator.rk_stages)):
        point = substep * integrator.rk_stages + s
        K_bar = from_later_stages(integrator, s, J_bar, S_bars)
        HSM = hessian_times(phi, passes.H_s[k, point], passes.SM[k, point]) if passes.reflects else K_bar
        if integrator.implicit:
            for c in range(integrator.n_carried if passes.reflects else 0):
                add(K_bar[phi.curved[c]], 2.0 * rk_a(integrator, s, s), HSM[c])
            solve_sparse(integrator.newton, points.factors[at, point], K_bar, True)
        for e in unrolled(phi.n_bent):
            KS[s, e] = times_sensitivity(integrator, k, point, K_bar[phi.bent_at[e, 0]], phi.bent_at[e, 1])
        if point > 0:
            pull_sensitivity(integrator, S_bars[s], points.phi_z[at, point], K_bar)
            for c in range(integrator.n_carried if passes.reflects else 0):
                add(S_bars[s, phi.curved[c]], 2.0, HSM[c])
    if substep > 0:
        for s in rolled(integrator.rk_stages):
            add(J_bar, 1.0, S_bars[s])


@inline
def point_adjoint(integrator: Integrator, passes: Passes, k: int, point: int, KS: Array) -> Array:
    """Σ_i ∇²φ_i S_s K̄_s[i]ᵀ + H_s (d_s, 0) + ∇_ζ tr(M_s H_s): all of ζ̄_s but φ_ζᵀ k̄_s."""
    points = integrator.points
    phi = integrator.dynamics
    at = kept_at(integrator, k)
    if passes.reflects:
        for e in range(phi.n_bent):
            if phi.bent_at[e, 1] < integrator.n_bending:
                KS[e] += passes.mu[k, point, phi.bent_at[e, 0]] * passes.d[k, point, phi.bent_at[e, 1]]
    zeta_bar = zeros(integrator.nz)
    if phi.by_direction:
        phi.jacobian_gradient(points.zeta[at, point], KS, zeta_bar)
    else:
        phi_zz = passes.phi_zz[k, point] if passes.reflects else empty(phi.n_hessian)
        if not passes.reflects:
            phi.hessian(points.zeta[at, point], phi_zz)
        for e in unrolled(phi.n_hessian):
            a, b = phi.pair_at[phi.hessian_at[e, 1], 0], phi.pair_at[phi.hessian_at[e, 1], 1]
            zeta_bar[phi.curved[a]] += phi_zz[e] * KS[phi.bends_at[e, 1]]
            if a != b:
                zeta_bar[phi.curved[b]] += phi_zz[e] * KS[phi.bends_at[e, 0]]
    if passes.reflects:
        phi.third(points.zeta[at, point], passes.mu[k, point], passes.M_s[k, point], zeta_bar)
    return zeta_bar


@kernel
def reverse_pass(parameters: Parameters, integrator: Integrator, passes: Passes) -> None:
    """g += ∇_z [⟨J̄, J⟩ + ⟨M, ∇²(λᵀf)⟩], where only the paper's objective has the second term.

    Jᵀ x̄_{k+1} is left out, so that stages are independent.
    """
    points, phi, count = integrator.points, integrator.dynamics, integrator.rk_stages
    first, stop = turn_start(integrator), turn_stop(integrator, integrator.T)
    if integrator.large:
        for k in range(first, stop):
            J_bar = for_first_sample(integrator, k, passes.J_bar[k])
            for substep in reversed(rolled(kept_substeps(integrator))):
                carry_back(integrator, passes, k, substep, J_bar, passes.KS[k, substep * count :])
    for k in lanes(first, stop):
        at = kept_at(integrator, k)
        if integrator.retraces:
            retrace(parameters, integrator, k)
        J_bar = empty(0) if integrator.large else for_first_sample(integrator, k, passes.J_bar[k])
        z_bar, zeta_bars = zeros(integrator.nz), empty(count, integrator.nx)
        for substep in reversed(rolled(kept_substeps(integrator))):
            KS = passes.KS[k, substep * count :] if integrator.large else empty(count, phi.n_bent)
            if not integrator.large:
                carry_back(integrator, passes, k, substep, J_bar, KS)
            x_bar = loaded(z_bar[: integrator.nx])
            for s in reversed(rolled(integrator.rk_stages)):
                point = substep * integrator.rk_stages + s
                k_bar = from_later_stages(integrator, s, x_bar, zeta_bars)
                zeta_bar = point_adjoint(integrator, passes, k, point, KS[s])
                if integrator.implicit:
                    add(k_bar, rk_a(integrator, s, s), zeta_bar[: integrator.nx])
                    solve_sparse(integrator.newton, points.factors[at, point], k_bar, True)
                add_jacobian_transposed(phi, zeta_bar, points.phi_z[at, point], k_bar)
                copy(zeta_bars[s], zeta_bar[: integrator.nx])
                add(z_bar, 1.0, zeta_bar)
        add(passes.g[k], 1.0, z_bar)
