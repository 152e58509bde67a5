"""The integrator's other three passes: Hessian, trace and reverse. They reuse the points of the first.

S_s counts only in the rows of the curved variables and the columns in their reach. An implicit stage depends
on its own slope, which costs each pass one product with (I − a_ss φ_x)⁻¹.
"""

from ..language import Array, empty, inline, kernel, lanes, panels, rolled, zeros
from ..linalg.matrix import add, add_lower_product, copy, dot, fill, loaded, product, scaled
from ..stages import turn_start, turn_stop
from ..traced import Function, add_jacobian_transposed
from .fields import Integrator, Passes
from .integrator import panel_width, rk_a, rk_b


@inline
def columns(A: Array, first: int, width: int) -> Array:
    out = empty(len(A), width)
    for m in range(width):
        copy(out[:, m], A[:, first + m])
    return out


@inline
def sensitivity(integrator: Integrator, k: int, point: int, first: int, width: int) -> Array:
    """So many columns of S_s."""
    S = empty(integrator.dynamics.n_curved, width)
    for m in range(width):
        copy(S[: integrator.n_carried, m], integrator.points.S[k, point, :, first + m])
        for c in range(integrator.n_carried, len(S)):
            S[c, m] = 1.0 if integrator.place_in_reach[integrator.dynamics.curved[c]] == first + m else 0.0
    return S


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
    out = scaled(rk_b(integrator, s), seed)
    for j in range(s + 1, min(s + 1 + integrator.rk_band, integrator.rk_stages)):
        add(out, rk_a(integrator, j, s), later[j])
    return out


@inline
def for_first_sample(integrator: Integrator, k: int, adjoint: Array) -> Array:
    """From that of the stage's end. A long stage takes each of its samples to curve as its first does."""
    return product(integrator.summed_effect[k].T, adjoint) if integrator.long_stages else loaded(adjoint)


@kernel
def hessian_pass(integrator: Integrator, passes: Passes) -> None:
    """H = ∇²(λ_{k+1}ᵀ f) = Σ_s S_sᵀ H_s S_s."""
    points = integrator.points
    phi = integrator.dynamics
    for k in lanes(0, integrator.T):
        lam = for_first_sample(integrator, k, passes.lam[k + 1])
        H = zeros(integrator.n_reach, integrator.n_reach)
        pulled = empty(integrator.rk_stages, integrator.nx)
        for substep in reversed(rolled(integrator.substeps)):
            for s in reversed(rolled(integrator.rk_stages)):
                point = substep * integrator.rk_stages + s
                mu = from_later_stages(integrator, s, lam, pulled)
                if integrator.implicit:
                    mu = product(points.newton_inverse[k, point].T, mu)
                pulled_s = zeros(integrator.nx)
                add_jacobian_transposed(phi, pulled_s, points.phi_z[k, point], mu)
                copy(pulled[s], pulled_s)
                H_s = zeros(phi.n_pairs)
                if phi.by_direction:
                    phi.weighted_hessian(points.zeta[k, point], mu, H_s)
                else:
                    phi_zz = empty(phi.n_hessian)
                    phi.hessian(points.zeta[k, point], phi_zz)
                    for e in range(phi.n_hessian):
                        H_s[phi.hessian_at[e, 1]] += mu[phi.hessian_at[e, 0]] * phi_zz[e]
                    if passes.reflects:
                        copy(passes.phi_zz[k, point], phi_zz)
                S = sensitivity(integrator, k, point, 0, integrator.n_reach)
                add_lower_product(H, 1.0, S.T, hessian_times(phi, H_s, S))
                if passes.reflects:
                    copy(passes.mu[k, point], mu)
                    copy(passes.H_s[k, point], H_s)
            for s in rolled(integrator.rk_stages):
                add(lam, 1.0, pulled[s])
        if integrator.n_reach < integrator.nz:
            fill(passes.H[k], 0.0)
        for a in range(integrator.n_reach):
            for b in range(a + 1):
                passes.H[k, integrator.reach[a], integrator.reach[b]] = H[a, b]


@kernel
def trace_pass(integrator: Integrator, passes: Passes) -> None:
    """trace_i = tr(M ∇²f_i): the scheme run on d, with slope φ_x d_s + [tr(M_s ∇²φ_i)]_i."""
    points = integrator.points
    phi = integrator.dynamics
    for k in lanes(0, integrator.T):
        M = empty(integrator.n_reach, integrator.n_reach)
        for row in range(integrator.n_reach):
            for column in range(row + 1):
                M[row, column] = passes.M[k, integrator.reach[row], integrator.reach[column]]
                M[column, row] = M[row, column]
        d = zeros(integrator.nx)
        slopes = empty(integrator.rk_stages, integrator.nx)
        for substep in rolled(integrator.substeps):
            for s in rolled(integrator.rk_stages):
                point = substep * integrator.rk_stages + s
                S = sensitivity(integrator, k, point, 0, integrator.n_reach)
                SM = product(S, M)
                M_s = empty(phi.n_pairs)
                for q in range(phi.n_pairs):
                    a, b = phi.pair_at[q, 0], phi.pair_at[q, 1]
                    # A pair off the diagonal stands for both of its entries.
                    M_s[q] = (1.0 if a == b else 2.0) * dot(SM[a], S[b])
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
                    slope = product(points.newton_inverse[k, point], slope)
                    add(d_s, rk_a(integrator, s, s), slope)
                copy(slopes[s], slope)
                copy(passes.SM[k, point], SM)
                copy(passes.M_s[k, point], M_s)
                for c in range(integrator.n_bending):
                    passes.d[k, point, c] = d_s[phi.curved[c]]
            for s in rolled(integrator.rk_stages):
                add(d, rk_b(integrator, s), slopes[s])
        copy(passes.trace[k], product(integrator.summed_effect[k], d) if integrator.long_stages else d)


@inline
def carry_back(
    integrator: Integrator, passes: Passes, k: int, substep: int, J_bar: Array, first: int, KS: Array
) -> None:
    """The columns of J̄ from `first` on, through one substep. Adds K̄_s S_sᵀ to `KS`, at the bent entries."""
    points = integrator.points
    phi, width = integrator.dynamics, J_bar.shape[1]
    S_bars = empty(integrator.rk_stages, integrator.nx, width)
    for s in reversed(rolled(integrator.rk_stages)):
        point = substep * integrator.rk_stages + s
        K_bar, S_bar = from_later_stages(integrator, s, J_bar, S_bars), zeros(integrator.nx, width)
        if passes.reflects:
            HSM = hessian_times(phi, passes.H_s[k, point], columns(passes.SM[k, point], first, width))
            for c in range(integrator.n_carried):
                add(S_bar[phi.curved[c]], 2.0, HSM[c])
        if integrator.implicit:
            add(K_bar, rk_a(integrator, s, s), S_bar)
            K_bar = product(points.newton_inverse[k, point].T, K_bar)
        add_jacobian_transposed(phi, S_bar, points.phi_z[k, point], K_bar)
        copy(S_bars[s], S_bar)
        S = sensitivity(integrator, k, point, first, width)
        for e in range(phi.n_bent):
            KS[s, e] += dot(K_bar[phi.bent_at[e, 0]], S[phi.bent_at[e, 1]])
    if substep > 0:
        for s in rolled(integrator.rk_stages):
            add(J_bar, 1.0, S_bars[s])


@inline
def point_adjoint(integrator: Integrator, passes: Passes, k: int, point: int, KS: Array) -> Array:
    """Σ_i ∇²φ_i S_s K̄_s[i]ᵀ + H_s (d_s, 0) + ∇_ζ tr(M_s H_s): all of ζ̄_s but φ_ζᵀ k̄_s."""
    points = integrator.points
    phi = integrator.dynamics
    if passes.reflects:
        for e in range(phi.n_bent):
            if phi.bent_at[e, 1] < integrator.n_bending:
                KS[e] += passes.mu[k, point, phi.bent_at[e, 0]] * passes.d[k, point, phi.bent_at[e, 1]]
    zeta_bar = zeros(integrator.nz)
    if phi.by_direction:
        phi.jacobian_gradient(points.zeta[k, point], KS, zeta_bar)
    else:
        phi_zz = passes.phi_zz[k, point] if passes.reflects else empty(phi.n_hessian)
        if not passes.reflects:
            phi.hessian(points.zeta[k, point], phi_zz)
        for e in range(phi.n_hessian):
            a, b = phi.pair_at[phi.hessian_at[e, 1], 0], phi.pair_at[phi.hessian_at[e, 1], 1]
            zeta_bar[phi.curved[a]] += phi_zz[e] * KS[phi.bends_at[e, 1]]
            if a != b:
                zeta_bar[phi.curved[b]] += phi_zz[e] * KS[phi.bends_at[e, 0]]
    if passes.reflects:
        phi.third(points.zeta[k, point], passes.mu[k, point], passes.M_s[k, point], zeta_bar)
    return zeta_bar


@kernel
def reverse_pass(integrator: Integrator, passes: Passes) -> None:
    """g += ∇_z [⟨J̄, J⟩ + ⟨M, ∇²(λᵀf)⟩], where only the paper's objective has the second term.

    Jᵀ x̄_{k+1} is left out, so that stages are independent.
    """
    points = integrator.points
    phi, width = integrator.dynamics, panel_width(integrator, integrator.n_reach)
    for k in lanes(turn_start(integrator), turn_stop(integrator, integrator.T)):
        J_bar, z_bar = empty(integrator.n_reach // width, integrator.nx, width), zeros(integrator.nz)
        given = (
            for_first_sample(integrator, k, passes.J_bar[k]) if integrator.long_stages else passes.J_bar[k]
        )
        copy(J_bar[:, :, 0].T if integrator.large else J_bar[0], given)
        zeta_bars = empty(integrator.rk_stages, integrator.nx)
        for substep in reversed(rolled(integrator.substeps)):
            KS, x_bar = zeros(integrator.rk_stages, phi.n_bent), loaded(z_bar[: integrator.nx])
            for panel in panels(len(J_bar)):
                carry_back(integrator, passes, k, substep, J_bar[panel], panel * width, KS)
            for s in reversed(rolled(integrator.rk_stages)):
                point = substep * integrator.rk_stages + s
                k_bar = from_later_stages(integrator, s, x_bar, zeta_bars)
                zeta_bar = point_adjoint(integrator, passes, k, point, KS[s])
                if integrator.implicit:
                    add(k_bar, rk_a(integrator, s, s), zeta_bar[: integrator.nx])
                    k_bar = product(points.newton_inverse[k, point].T, k_bar)
                add_jacobian_transposed(phi, zeta_bar, points.phi_z[k, point], k_bar)
                copy(zeta_bars[s], zeta_bar[: integrator.nx])
                add(z_bar, 1.0, zeta_bar)
        add(passes.g[k], 1.0, z_bar)
