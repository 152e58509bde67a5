"""The integrator's other three passes: Hessian, trace and reverse. They reuse the points of the first.

S_s counts only in the rows of the curved variables and the columns in their reach. An implicit stage depends
on its own slope, which costs each pass one product with (I − a_ss φ_x)⁻¹.
"""

from ..language import Array, empty, inline, kernel, lanes, panels, rolled, zeros
from ..matrix import add, add_lower_product, copy, dot, fill, loaded, product, scaled
from ..traced import Function, add_jacobian_transposed
from ..workspace import Workspace
from .integrator import panel_width, rk_a, rk_b


@inline
def columns(A: Array, first: int, width: int) -> Array:
    out = empty(len(A), width)
    for m in range(width):
        copy(out[:, m], A[:, first + m])
    return out


@inline
def sensitivity(ws: Workspace, k: int, point: int, first: int, width: int) -> Array:
    """So many columns of S_s."""
    S = empty(ws.dynamics.n_curved, width)
    for m in range(width):
        copy(S[: ws.n_carried, m], ws.S[k, point, :, first + m])
        for c in range(ws.n_carried, len(S)):
            S[c, m] = 1.0 if ws.place_in_reach[ws.dynamics.curved[c]] == first + m else 0.0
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
def from_later_stages(ws: Workspace, s: int, seed: Array, later: Array) -> Array:
    """b_s · seed + Σ_{j>s} a_js · later[j]."""
    out = scaled(rk_b(ws, s), seed)
    for j in range(s + 1, min(s + 1 + ws.rk_band, ws.rk_stages)):
        add(out, rk_a(ws, j, s), later[j])
    return out


@kernel
def hessian_pass(ws: Workspace) -> None:
    """H = ∇²(λ_{k+1}ᵀ f) = Σ_s S_sᵀ H_s S_s."""
    phi = ws.dynamics
    for k in lanes(0, ws.T):
        lam = loaded(ws.lam[k + 1])
        H = zeros(ws.n_reach, ws.n_reach)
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
                S = sensitivity(ws, k, point, 0, ws.n_reach)
                add_lower_product(H, 1.0, S.T, hessian_times(phi, H_s, S))
                if ws.reflects:
                    copy(ws.mu[k, point], mu)
                    copy(ws.phi_zz[k, point], phi_zz)
                    copy(ws.H_s[k, point], H_s)
            for s in rolled(ws.rk_stages):
                add(lam, 1.0, pulled[s])
        if ws.n_reach < ws.nz:
            fill(ws.H[k], 0.0)
        for a in range(ws.n_reach):
            for b in range(a + 1):
                ws.H[k, ws.reach[a], ws.reach[b]] = H[a, b]


@kernel
def trace_pass(ws: Workspace) -> None:
    """trace_i = tr(M ∇²f_i): the scheme run on d, with slope φ_x d_s + [tr(M_s ∇²φ_i)]_i."""
    phi = ws.dynamics
    for k in lanes(0, ws.T):
        M = empty(ws.n_reach, ws.n_reach)
        for row in range(ws.n_reach):
            for column in range(row + 1):
                M[row, column] = ws.M[k, ws.reach[row], ws.reach[column]]
                M[column, row] = M[row, column]
        d = zeros(ws.nx)
        slopes = empty(ws.rk_stages, ws.nx)
        for substep in rolled(ws.substeps):
            for s in rolled(ws.rk_stages):
                point = substep * ws.rk_stages + s
                S = sensitivity(ws, k, point, 0, ws.n_reach)
                SM = product(S, M)
                M_s = empty(phi.n_pairs)
                for q in range(phi.n_pairs):
                    a, b = phi.pair_at[q, 0], phi.pair_at[q, 1]
                    # A pair off the diagonal stands for both of its entries.
                    M_s[q] = (1.0 if a == b else 2.0) * dot(SM[a], S[b])
                d_s = loaded(d)
                for j in range(max(s - ws.rk_band, 0), s):
                    add(d_s, rk_a(ws, s, j), slopes[j])
                slope = zeros(ws.nx)
                for e in range(phi.n_hessian):
                    slope[phi.hessian_at[e, 0]] += ws.phi_zz[k, point, e] * M_s[phi.hessian_at[e, 1]]
                for e in range(phi.n_jacobian):
                    if phi.jacobian_at[e, 1] < ws.nx:
                        slope[phi.jacobian_at[e, 0]] += ws.phi_z[k, point, e] * d_s[phi.jacobian_at[e, 1]]
                if ws.implicit:
                    slope = product(ws.newton_inverse[k, point], slope)
                    add(d_s, rk_a(ws, s, s), slope)
                copy(slopes[s], slope)
                copy(ws.SM[k, point], SM)
                copy(ws.M_s[k, point], M_s)
                for c in range(ws.n_bending):
                    ws.d[k, point, c] = d_s[phi.curved[c]]
            for s in rolled(ws.rk_stages):
                add(d, rk_b(ws, s), slopes[s])
        copy(ws.trace[k], d)


@inline
def carry_back(ws: Workspace, k: int, substep: int, J_bar: Array, first: int, KS: Array) -> None:
    """The columns of J̄ from `first` on, through one substep. Adds K̄_s S_sᵀ to `KS`, at the bent entries."""
    phi, width = ws.dynamics, J_bar.shape[1]
    S_bars = empty(ws.rk_stages, ws.nx, width)
    for s in reversed(rolled(ws.rk_stages)):
        point = substep * ws.rk_stages + s
        K_bar, S_bar = from_later_stages(ws, s, J_bar, S_bars), zeros(ws.nx, width)
        if ws.reflects:
            HSM = hessian_times(phi, ws.H_s[k, point], columns(ws.SM[k, point], first, width))
            for c in range(ws.n_carried):
                add(S_bar[phi.curved[c]], 2.0, HSM[c])
        if ws.implicit:
            add(K_bar, rk_a(ws, s, s), S_bar)
            K_bar = product(ws.newton_inverse[k, point].T, K_bar)
        add_jacobian_transposed(phi, S_bar, ws.phi_z[k, point], K_bar)
        copy(S_bars[s], S_bar)
        S = sensitivity(ws, k, point, first, width)
        for e in range(phi.n_bent):
            KS[s, e] += dot(K_bar[phi.bent_at[e, 0]], S[phi.bent_at[e, 1]])
    if substep > 0:
        for s in rolled(ws.rk_stages):
            add(J_bar, 1.0, S_bars[s])


@inline
def point_adjoint(ws: Workspace, k: int, point: int, KS: Array) -> Array:
    """Σ_i ∇²φ_i S_s K̄_s[i]ᵀ + H_s (d_s, 0) + ∇_ζ tr(M_s H_s): all of ζ̄_s but φ_ζᵀ k̄_s."""
    phi = ws.dynamics
    phi_zz = ws.phi_zz[k, point] if ws.reflects else empty(phi.n_hessian)
    if ws.reflects:
        for e in range(phi.n_bent):
            if phi.bent_at[e, 1] < ws.n_bending:
                KS[e] += ws.mu[k, point, phi.bent_at[e, 0]] * ws.d[k, point, phi.bent_at[e, 1]]
    else:
        phi.hessian(ws, ws.zeta[k, point], phi_zz)
    zeta_bar = zeros(ws.nz)
    for e in range(phi.n_hessian):
        a, b = phi.pair_at[phi.hessian_at[e, 1], 0], phi.pair_at[phi.hessian_at[e, 1], 1]
        zeta_bar[phi.curved[a]] += phi_zz[e] * KS[phi.bends_at[e, 1]]
        if a != b:
            zeta_bar[phi.curved[b]] += phi_zz[e] * KS[phi.bends_at[e, 0]]
    if ws.reflects:
        phi.third(ws, ws.zeta[k, point], ws.mu[k, point], ws.M_s[k, point], zeta_bar)
    return zeta_bar


@kernel
def reverse_pass(ws: Workspace) -> None:
    """g += ∇_z [⟨J̄, J⟩ + ⟨M, ∇²(λᵀf)⟩], where only the paper's objective has the second term.

    Jᵀ x̄_{k+1} is left out, so that stages are independent.
    """
    phi, width = ws.dynamics, panel_width(ws, ws.n_reach)
    for k in lanes(0, ws.T):
        J_bar, z_bar = empty(ws.n_reach // width, ws.nx, width), zeros(ws.nz)
        copy(J_bar[:, :, 0].T if ws.large else J_bar[0], ws.J_bar[k])
        zeta_bars = empty(ws.rk_stages, ws.nx)
        for substep in reversed(rolled(ws.substeps)):
            KS, x_bar = zeros(ws.rk_stages, phi.n_bent), loaded(z_bar[: ws.nx])
            for panel in panels(len(J_bar)):
                carry_back(ws, k, substep, J_bar[panel], panel * width, KS)
            for s in reversed(rolled(ws.rk_stages)):
                point = substep * ws.rk_stages + s
                k_bar = from_later_stages(ws, s, x_bar, zeta_bars)
                zeta_bar = point_adjoint(ws, k, point, KS[s])
                if ws.implicit:
                    add(k_bar, rk_a(ws, s, s), zeta_bar[: ws.nx])
                    k_bar = product(ws.newton_inverse[k, point].T, k_bar)
                add_jacobian_transposed(phi, zeta_bar, ws.phi_z[k, point], k_bar)
                copy(zeta_bars[s], zeta_bar[: ws.nx])
                add(z_bar, 1.0, zeta_bar)
        add(ws.g[k], 1.0, z_bar)
