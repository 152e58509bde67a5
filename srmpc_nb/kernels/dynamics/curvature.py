"""The integrator's other three passes: Hessian, trace and reverse. They reuse the points of the first.

Only the curved variables have rows in `ws.S` and `ws.SM`. An implicit stage depends on its own slope, which
costs each pass one product with (I − a_ss φ_x)⁻¹.
"""

from ..language import Array, empty, inline, kernel, lanes, rolled, zeros
from ..matrix import add, add_lower_product, copy, copy_lower, dot, loaded, product, scaled, symmetric
from ..traced import Function, add_jacobian_transposed
from ..workspace import Workspace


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
def from_later_stages(ws: Workspace, s: int, seed: Array, later: Array) -> Array:
    """b_s · seed + Σ_{j>s} a_js · later[j]."""
    out = scaled(ws.rk_b[s], seed)
    for j in range(s + 1, min(s + 1 + ws.rk_band, ws.rk_stages)):
        add(out, ws.rk_a[j, s], later[j])
    return out


@kernel
def hessian_pass(ws: Workspace) -> None:
    """H = ∇²(λ_{k+1}ᵀ f) = Σ_s S_sᵀ H_s S_s."""
    phi = ws.dynamics
    for k in lanes(0, ws.T):
        lam = loaded(ws.lam[k + 1])
        H = zeros(ws.nz, ws.nz)
        pulled = empty(ws.rk_stages, ws.nx)
        for substep in reversed(rolled(ws.substeps)):
            for s in reversed(rolled(ws.rk_stages)):
                point = substep * ws.rk_stages + s
                mu = from_later_stages(ws, s, lam, pulled)
                if ws.implicit:
                    mu = product(ws.newton_inverse[k, point].T, mu)
                pulled_s = zeros(ws.nx)
                add_jacobian_transposed(phi, pulled_s, ws.phi_z[k, point], mu)
                copy(pulled[s], pulled_s)
                phi_zz = empty(phi.n_hessian)
                phi.hessian(ws, ws.zeta[k, point], phi_zz)
                H_s = zeros(phi.n_pairs)
                for e in range(phi.n_hessian):
                    H_s[phi.hessian_at[e, 1]] += mu[phi.hessian_at[e, 0]] * phi_zz[e]
                S = loaded(ws.S[k, point])
                add_lower_product(H, 1.0, S.T, hessian_times(phi, H_s, S))
                if ws.reflects:
                    copy(ws.mu[k, point], mu)
                    copy(ws.phi_zz[k, point], phi_zz)
                    copy(ws.H_s[k, point], H_s)
            for s in rolled(ws.rk_stages):
                add(lam, 1.0, pulled[s])
        copy_lower(ws.H[k], H)


@kernel
def trace_pass(ws: Workspace) -> None:
    """trace_i = tr(M ∇²f_i): the scheme run on d, with slope φ_x d_s + [tr(M_s ∇²φ_i)]_i."""
    phi = ws.dynamics
    for k in lanes(0, ws.T):
        M = symmetric(ws.M[k])
        d = zeros(ws.nx)
        slopes = empty(ws.rk_stages, ws.nx)
        for substep in rolled(ws.substeps):
            for s in rolled(ws.rk_stages):
                point = substep * ws.rk_stages + s
                S = loaded(ws.S[k, point])
                SM = product(S, M)
                M_s = empty(phi.n_pairs)
                for q in range(phi.n_pairs):
                    a, b = phi.pair_at[q, 0], phi.pair_at[q, 1]
                    # A pair off the diagonal stands for both of its entries.
                    M_s[q] = (1.0 if a == b else 2.0) * dot(SM[a], S[b])
                d_s = loaded(d)
                for j in range(max(s - ws.rk_band, 0), s):
                    add(d_s, ws.rk_a[s, j], slopes[j])
                slope = zeros(ws.nx)
                for e in range(phi.n_hessian):
                    slope[phi.hessian_at[e, 0]] += ws.phi_zz[k, point, e] * M_s[phi.hessian_at[e, 1]]
                for e in range(phi.n_jacobian):
                    if phi.jacobian_at[e, 1] < ws.nx:
                        slope[phi.jacobian_at[e, 0]] += ws.phi_z[k, point, e] * d_s[phi.jacobian_at[e, 1]]
                if ws.implicit:
                    slope = product(ws.newton_inverse[k, point], slope)
                    add(d_s, ws.rk_a[s, s], slope)
                copy(slopes[s], slope)
                copy(ws.SM[k, point], SM)
                copy(ws.M_s[k, point], M_s)
                for c in range(phi.n_curved):
                    if phi.curved[c] < ws.nx:
                        ws.d[k, point, c] = d_s[phi.curved[c]]
            for s in rolled(ws.rk_stages):
                add(d, ws.rk_b[s], slopes[s])
        copy(ws.trace[k], d)


@inline
def point_adjoint(ws: Workspace, k: int, point: int, K_bar: Array) -> Array:
    """Σ_i ∇²φ_i S_s K̄_s[i]ᵀ + H_s (d_s, 0) + ∇_ζ tr(M_s H_s): all of ζ̄_s but φ_ζᵀ k̄_s."""
    phi = ws.dynamics
    phi_zz = ws.phi_zz[k, point] if ws.reflects else empty(phi.n_hessian)
    if not ws.reflects:
        phi.hessian(ws, ws.zeta[k, point], phi_zz)
    KS = empty(ws.nx, phi.n_curved)
    for e in range(phi.n_bent):
        i, a = phi.bent_at[e, 0], phi.bent_at[e, 1]
        KS[i, a] = dot(K_bar[i], ws.S[k, point, a])
        if ws.reflects and phi.curved[a] < ws.nx:
            KS[i, a] += ws.mu[k, point, i] * ws.d[k, point, a]
    zeta_bar = zeros(ws.nz)
    for e in range(phi.n_hessian):
        row, q = phi.hessian_at[e, 0], phi.hessian_at[e, 1]
        first, second = phi.pair_at[q, 0], phi.pair_at[q, 1]
        zeta_bar[phi.curved[first]] += phi_zz[e] * KS[row, second]
        if first != second:
            zeta_bar[phi.curved[second]] += phi_zz[e] * KS[row, first]
    if ws.reflects:
        phi.third(ws, ws.zeta[k, point], ws.mu[k, point], ws.M_s[k, point], zeta_bar)
    return zeta_bar


@kernel
def reverse_pass(ws: Workspace) -> None:
    """g += ∇_z [⟨J̄, J⟩ + ⟨M, ∇²(λᵀf)⟩], where only the paper's objective has the second term.

    Jᵀ x̄_{k+1} is left out, so that stages are independent.
    """
    phi = ws.dynamics
    for k in lanes(0, ws.T):
        J_bar = loaded(ws.J_bar[k])
        z_bar = zeros(ws.nz)
        S_bars = empty(ws.rk_stages, ws.nx, ws.nz)
        zeta_bars = empty(ws.rk_stages, ws.nx)
        for substep in reversed(rolled(ws.substeps)):
            x_bar = loaded(z_bar[: ws.nx])
            for s in reversed(rolled(ws.rk_stages)):
                point = substep * ws.rk_stages + s
                K_bar = from_later_stages(ws, s, J_bar, S_bars)
                k_bar = from_later_stages(ws, s, x_bar, zeta_bars)
                S_bar = zeros(ws.nx, ws.nz)
                if ws.reflects:
                    HSM = hessian_times(phi, scaled(2.0, ws.H_s[k, point]), ws.SM[k, point])
                    for c in range(phi.n_curved):
                        if phi.curved[c] < ws.nx:
                            copy(S_bar[phi.curved[c]], HSM[c])
                if ws.implicit:
                    add(K_bar, ws.rk_a[s, s], S_bar)
                    K_bar = product(ws.newton_inverse[k, point].T, K_bar)
                add_jacobian_transposed(phi, S_bar, ws.phi_z[k, point], K_bar)
                zeta_bar = point_adjoint(ws, k, point, K_bar)
                if ws.implicit:
                    add(k_bar, ws.rk_a[s, s], zeta_bar[: ws.nx])
                    k_bar = product(ws.newton_inverse[k, point].T, k_bar)
                add_jacobian_transposed(phi, zeta_bar, ws.phi_z[k, point], k_bar)
                copy(S_bars[s], S_bar)
                copy(zeta_bars[s], zeta_bar[: ws.nx])
                add(z_bar, 1.0, zeta_bar)
            if substep > 0:
                for s in rolled(ws.rk_stages):
                    add(J_bar, 1.0, S_bars[s])
        add(ws.g[k], 1.0, z_bar)
