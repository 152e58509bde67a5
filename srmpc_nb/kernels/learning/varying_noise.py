"""Where W or V is a function, ⟨W̄, W⟩ + ⟨V̄, V⟩ gives the QP a slope and a curvature.

With the gains held, the loss is linear in W and V, and better gains can only lower it. So this curvature is
enough to keep a step from overshooting, and unlike the constructor's blocks it moves with the plan.
"""

import math

from ..language import Array, empty, inline, kernel, lanes, zeros
from ..matrix import add, add_lower, clip, copy_lower, fill
from ..traced import Function, add_hessians, add_jacobian_transposed
from ..workspace import Workspace
from .covariance import reading_point


@inline
def convex_part(H: Array) -> Array:
    """H itself if it is convex. An LDLᵀ in which no pivot is negative, or takes more than a later one has."""
    out, column = zeros(len(H), len(H)), empty(len(H))
    for b in range(len(H)):
        root = math.sqrt(max(0.0, H[b, b]))
        for a in range(b, len(H)):
            most = math.sqrt(max(0.0, H[a, a]))
            column[a] = clip(H[a, b] / root, -most, most) if root > 0.0 else 0.0
        for a in range(b, len(H)):
            for m in range(b, a + 1):
                out[a, m] += column[a] * column[m]
                H[a, m] -= column[a] * column[m]
    return out


@inline
def add_terms(ws: Workspace, f: Function, z: Array, bar: Array, span: Array, g: Array, H: Array) -> None:
    """Those in the variables from span[0] up to span[1]."""
    slopes, z_bar, curved = empty(f.n_jacobian), zeros(ws.nz), zeros(ws.nz, ws.nz)
    if f.n_jacobian > 0:
        f.slope(ws, z, empty(f.n_rows), slopes)
        add_jacobian_transposed(f, z_bar, slopes, bar)
        add(g[span[0] : span[1]], 1.0, z_bar[span[0] : span[1]])
    if f.n_hessian > 0:
        second = empty(f.n_hessian)
        f.hessian(ws, z, second)
        add_hessians(f, curved, second, bar)
        add_lower(H[span[0] : span[1], span[0] : span[1]], curved[span[0] : span[1], span[0] : span[1]])


@kernel
def add_noise_terms(ws: Workspace) -> None:
    """A sensor sees the input of the stage before."""
    fill(ws.V_bar[ws.T], 0.0)
    for k in lanes(0, ws.T):
        g, H = zeros(ws.nz), zeros(ws.nz, ws.nz)
        following = reading_point(ws, k + 1)
        add_terms(ws, ws.process_noise, ws.z[k], ws.W_bar[k], (0, ws.nz), g, H)
        add_terms(ws, ws.sensor_noise, reading_point(ws, k), ws.V_bar[k], (0, ws.ne), g, H)
        add_terms(ws, ws.sensor_noise, following, ws.V_bar[k + 1], (ws.ne, ws.nz), g, H)
        add(ws.g[k], 1.0, g)
        if ws.curved_noise:
            copy_lower(ws.noise_curvature[k], convex_part(H))
