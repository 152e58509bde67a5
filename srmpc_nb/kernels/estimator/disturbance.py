"""The disturbance d in x⁺ = f(x, u) + d + w, beside the filter of (x, θ).

No sensor reads d, so that filter's update stays as it is. Its prediction gains d, and in place of W

    W + A Σ_xd + Σ_dx Aᵀ + Σ_dd

Plans take the same sum for white noise, so d has no room in the QP or in the sweeps.
"""

import math

from ..dynamics.parameters import estimated_transition
from ..dynamics.states import cov_to_tangent
from ..language import Array, dormant, empty, inline, rolled, zeros
from ..linalg.matrix import (
    add,
    add_lower_product,
    add_product,
    convex_part,
    copy,
    copy_symmetric,
    dot,
    factorise,
    fill,
    identity,
    inverse,
    loaded,
    product,
    quadratic,
    scaled,
    solved,
)
from .fields import Adaptation, Filter
from .noise import at_drift, at_errors, least_W_factor, noise_rows, sensor_cov, stated_process_cov
from .sensor import linearise_sensor

FIRST_DRIFT = 1e-4  # q. The other factors start from 1
LEAST_REACH = 0.01  # of W in each reading within nx samples, as a share of the innovation's variance
FIRST_RAISE = math.log(30)  # of a W that is all floor. The likelihood is too flat to climb from there
HIDDEN = 0.01  # the share of that which comes of a state that is not read. Its drift does the rest
LEAK = 0.02  # how much less than constant a disturbance is, in judging what the readings show of it
FADING = 0.1  # of d's standard deviation over the memory, so that none grows for ever


@inline
def stretch_of(f: Filter) -> float:
    return f.integrator.stretch if f.integrator.logged else 1.0


@inline
def stated_now(f: Filter) -> Array:
    W = stated_process_cov(f, noise_rows(f.noise.process_noise, f.integrator.z[f.T]))
    cov_to_tangent(f, f.integrator.f[f.T], W)
    return W


@inline
def sensor_slope_now(f: Filter) -> Array:
    """Of every sensor, whether it was read or not."""
    if f.noise.nonlinear_sensor:
        return linearise_sensor(f.noise, f.integrator.z[f.T], empty(f.ny))
    return f.noise.sensor_matrix


@inline
def factored_innovation_cov(C_Sigma: Array, C: Array, V: Array) -> Array:
    """A reading that was not used has zeros in C and V, and gets a variance of 1."""
    S = loaded(V)
    for i in range(len(S)):
        S[i, i] = S[i, i] if S[i, i] > 0.0 else 1.0
    add_lower_product(S, 1.0, C_Sigma, C.T)
    factorise(S)
    return S


@inline
def log_determinant(factor: Array) -> float:
    total = 0.0
    for i in rolled(len(factor)):
        total -= math.log(factor[i, i])
    return total


@dormant
def find_floor(f: Filter) -> None:
    """Share the states out among the sensors. Where those of one have hardly any W to scale, add to it."""
    floor, W, C = f.adaptation.W_floor, stated_now(f), sensor_slope_now(f)
    V = sensor_cov(f.noise, noise_rows(f.noise.sensor_noise, f.integrator.z[f.T]))
    A = estimated_transition(f.integrator, f.parameters, f.T)[: f.nx, : f.nx]
    share, effect, total = f.adaptation.W_share, zeros(f.ny, f.nx), zeros(f.nx)
    for i in rolled(f.ny):
        std = math.sqrt(quadratic(f.estimator.prior_cov, C[i]) + V[i, i] + f.tol.tiny)
        row = scaled(1.0 / std, C[i, : f.nx])
        for _ in rolled(f.nx):
            for j in range(f.nx):
                effect[i, j] += row[j] * row[j]
            copy(row, product(A.T, row))
        for j in rolled(f.nx):
            share[i, j] = (1.0 if C[i, j] != 0.0 else HIDDEN) * effect[i, j]
        add(total, 1.0, share[i])
    fill(floor, 0.0)
    for i in rolled(f.ny):
        lack = LEAST_REACH
        for j in rolled(f.nx):
            share[i, j] = share[i, j] / total[j] if total[j] > 0.0 else 1.0 / f.ny
            lack -= share[i, j] * effect[i, j] * W[j, j]
        for j in rolled(f.nx):
            if lack > 0.0 and effect[i, j] > 0.0:
                f.adaptation.log_factors[j] += share[i, j] * (lack / LEAST_REACH) * FIRST_RAISE
                floor[j] += (
                    (1.0 if C[i, j] != 0.0 else HIDDEN) * lack * share[i, j] * share[i, j] / effect[i, j]
                )


@dormant
def correct_disturbance(f: Filter) -> None:
    """With the last readings. Leaves S⁻¹, K and F for the disturbed state."""
    adaptation, ne, nd = f.adaptation, f.ne, f.adaptation.nd
    C, C_Sigma = adaptation.seen_C, empty(f.ny, nd)
    copy(C_Sigma[:, :ne], product(C, f.estimator.prior_cov))
    copy(C_Sigma[:, ne:], product(C, adaptation.cross_cov))
    S = factored_innovation_cov(C_Sigma[:, :ne], C, adaptation.seen_V)
    adaptation.log_determinant = log_determinant(S)
    copy(adaptation.S_inverse, solved(S, identity(f.ny, f.ny)))
    G = product(C_Sigma.T, adaptation.S_inverse)
    add_product(adaptation.disturbance, 1.0, G[ne:], adaptation.seen_innovation)
    add_product(adaptation.cross_cov, -1.0, G[:ne], C_Sigma[:, ne:])
    add_product(adaptation.disturbance_cov, -1.0, G[ne:], C_Sigma[:, ne:])
    F, K, A = zeros(nd, nd), adaptation.gain_ahead, estimated_transition(f.integrator, f.parameters, f.T)
    copy(F[:ne, :ne], A)
    copy(K[:ne], product(A, G[:ne]))
    add(K[: f.nx], stretch_of(f), G[ne:])
    copy(K[ne:], scaled(kept_share(f), G[ne:]))
    for j in range(f.nx):
        F[j, ne + j], F[ne + j, ne + j] = stretch_of(f), kept_share(f)
    add_product(F[:, :ne], -1.0, K, C)
    copy(adaptation.closed_filter, F)


@inline
def kept_share(f: Filter) -> float:
    return 1.0 - FADING * stretch_of(f) / f.adaptation.adapt_memory


@dormant
def find_shapes(f: Filter) -> None:
    """d drifts as W does, but only in the part that the readings show: all of W less what they leave open."""
    adaptation, nx = f.adaptation, f.nx
    W, roots = loaded(stated_now(f)[:nx, :nx]), empty(nx)
    for j in range(nx):
        W[j, j] += adaptation.W_floor[j]
        roots[j] = math.exp(0.5 * adaptation.log_factors[j])
    for j in range(nx):
        for m in range(nx):
            W[j, m] *= roots[j] * roots[m]
    settling = scaled(-1.0, adaptation.closed_filter[:nx, :nx])
    for j in range(nx):
        settling[j, j] += 1.0 + LEAK
    shown, rest = product(sensor_slope_now(f)[:, :nx], inverse(settling)), loaded(W)
    for i in rolled(f.ny):
        column = product(rest, shown[i])
        variance = dot(shown[i], column)
        if variance > f.tol.resolution * quadratic(W, shown[i]) + f.tol.tiny:
            for j in rolled(nx):
                add(rest[j], -column[j] / variance, column)
    copy(adaptation.W_adapted, stated_now(f))
    copy(adaptation.W_adapted[:nx, :nx], W)
    for j in range(f.nt if f.parameters.decays else 0):
        adaptation.W_adapted[nx + j, nx + j] *= math.exp(
            f.parameters.is_error[j] * adaptation.log_factors[at_errors(f)]
        )
    add(W, -1.0, rest)
    copy_symmetric(adaptation.drift_shape, W)


@inline
def drift_factor(adaptation: Adaptation) -> float:
    return FIRST_DRIFT * math.exp(adaptation.log_factors[at_drift(adaptation)])


@dormant
def predict_disturbance(f: Filter) -> None:
    """Its covariances, and what they add to that of (x, θ)."""
    adaptation, nx, stretch, kept = f.adaptation, f.nx, stretch_of(f), kept_share(f)
    cross = product(estimated_transition(f.integrator, f.parameters, f.T), adaptation.cross_cov)
    W = stated_now(f)
    varying = scaled(least_W_factor(adaptation) if f.noise.process_noise.n_rows > 0 else 0.0, W[:nx, :nx])
    copy(W, adaptation.W_adapted)
    add(W[:, :nx], 1.0, cross)
    add(cross[:nx], stretch, adaptation.disturbance_cov)
    add(W[:nx], 1.0, cross.T)
    copy_symmetric(adaptation.W_effective, scaled(stretch, W))
    add(W[:nx, :nx], -1.0, varying)  # the sweeps add that, at each stage's own point
    add(
        W[:nx, :nx], float(f.delay), adaptation.disturbance_cov
    )  # d's error adds up until an input can answer
    copy_symmetric(adaptation.W_planned, convex_part(W))
    copy(adaptation.cross_cov, scaled(kept, cross))
    following = scaled(kept * kept, adaptation.disturbance_cov)
    add(following, stretch * drift_factor(adaptation), adaptation.drift_shape)
    copy_symmetric(adaptation.disturbance_cov, following)
