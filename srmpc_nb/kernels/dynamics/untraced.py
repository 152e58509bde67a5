"""The model's functions for hand-derived code that cannot be traced: calls by address, with no sparsity."""

from ..language import Array, call, inline, zeros
from ..matrix import copy, loaded
from ..workspace import Workspace

# Indices into ws.callbacks.
RHS, JACOBIAN, HESSIAN, THIRD, MEASURE, MEASURE_JACOBIAN, MEASURE_HESSIAN = range(7)

DIFFERENCE_STEP = 6e-6  # the cube root of the machine precision


@inline
def evaluate(ws: Workspace, function: int, z: Array, out: Array) -> Array:
    call(ws.callbacks[function], loaded(z), ws.params, out)
    return out


@inline
def model_value(ws: Workspace, z: Array, phi: Array) -> None:
    copy(phi, evaluate(ws, RHS, z, zeros(ws.nx)))


@inline
def model_slope(ws: Workspace, z: Array, phi: Array, phi_z: Array) -> None:
    model_value(ws, z, phi)
    copy(phi_z, evaluate(ws, JACOBIAN, z, zeros(ws.nx * ws.nz)))


@inline
def model_hessian(ws: Workspace, z: Array, phi_zz: Array) -> None:
    dense = evaluate(ws, HESSIAN, z, zeros(ws.nx, ws.nz, ws.nz))
    for e in range(ws.n_hessian):
        q = ws.hessian_at[e, 1]
        phi_zz[e] = dense[ws.hessian_at[e, 0], ws.pair_at[q, 0], ws.pair_at[q, 1]]


@inline
def contracted(ws: Workspace, dense: Array, mu: Array, M_s: Array) -> float:
    """tr(M_s ∇²(μᵀφ)) for a dense ∇²φ."""
    total = 0.0
    for i in range(ws.nx):
        for q in range(ws.n_pairs):
            total += mu[i] * M_s[q] * dense[i, ws.pair_at[q, 0], ws.pair_at[q, 1]]
    return total


@inline
def model_third(ws: Workspace, z: Array, mu: Array, M_s: Array, out: Array) -> None:
    if ws.callbacks[THIRD] != 0:
        dense = evaluate(ws, THIRD, z, zeros(ws.nx, ws.nz, ws.nz, ws.nz))
        for c in range(ws.nz):
            out[c] += contracted(ws, dense[:, :, :, c], mu, M_s)
    else:
        for c in range(ws.nz):
            step = DIFFERENCE_STEP * max(abs(z[c]), 1.0)
            for side in range(-1, 2, 2):
                moved = loaded(z)
                moved[c] += side * step
                hessian = evaluate(ws, HESSIAN, moved, zeros(ws.nx, ws.nz, ws.nz))
                out[c] += side * contracted(ws, hessian, mu, M_s) / (2.0 * step)


@inline
def model_sensor(ws: Workspace, z: Array, h: Array, C: Array) -> None:
    copy(h, evaluate(ws, MEASURE, z, zeros(ws.ny)))
    copy(C, evaluate(ws, MEASURE_JACOBIAN, z, zeros(ws.ny, ws.nz))[:, : ws.ne])


@inline
def model_sensor_adjoint(ws: Workspace, z: Array, C_bar: Array, out: Array) -> None:
    dense = evaluate(ws, MEASURE_HESSIAN, z, zeros(ws.ny, ws.nz, ws.nz))
    for c in range(ws.nz):
        out[c] = 0.0
        for i in range(ws.ny):
            for j in range(ws.ne):
                out[c] += C_bar[i, j] * dense[i, j, c]
