"""The dual objective's own parts of the sweeps:

    D = ½ tr(P_0 Σ⁺_0) + Σ_k ½ tr(P_{k+1} W_k) + Σ_k ½ tr(Φ_k Σ⁺_k)

Sweep 2 has no λ, and takes H_k = ∇²l + Σ_j w_kj ∇c_j ∇c_jᵀ + r_k. 2 M_k is the closed loop's covariance.
"""

import math

from ..dynamics.fields import Integrator, Passes
from ..dynamics.parameters import Parameters, augmented_jacobian, stage_transition
from ..estimator.fields import Noise
from ..estimator.noise import stage_cov
from ..estimator.sensor import linearise_sensor, sensed_states
from ..fields import Limits, Plan
from ..language import Array, empty, inline, is_lane, kernel, lanes, rolled, zeros
from ..levels import is_committed
from ..linalg.matrix import (
    add,
    add_lower,
    add_product,
    copy,
    copy_lower,
    copy_symmetric,
    dot,
    entry_sum,
    fill,
    loaded,
    lower_product,
    lower_quadratic,
    lower_sandwich,
    product,
    quadratic,
    scaled,
    symmetric,
)
from ..linalg.riccati import is_singular, note_diagonal, regularisation, riccati_step
from ..plan import stage_point
from ..qp.data import StageQP
from ..qp.riccati import keep_factors, keep_unbounded
from ..qp.rows import add_curvature_of_others, add_row_curvature, row_variances
from ..sqp.nlp import Nlp
from ..stages import has_turn, stagewise, start_of, turn_start, turn_stop
from ..traced import add_jacobian_gradient, dense_jacobian
from .adjoint import closed_loop_sweep
from .covariance import reading_point, sensor_slope
from .fields import BackOffs, Loss, Sweeps
from .nominal import augmented_stage, augmented_terminal_hessian

# Of the cost's own curvature in a row. A large plant drops such a weight, and so can share its factors.
NEGLIGIBLE = 1e-3


@inline
def feedback_lost(backoffs: BackOffs, k: int, j: int) -> float:
    """1/p − 1, for the row of an input's bounds or of its rate limit."""
    return backoffs.saturation[k, j] / max(1.0 - backoffs.saturation[k, j], backoffs.tol.least_feedback)


@inline
def add_limit_curvature(nlp: Nlp, k: int, H: Array) -> bool:
    """The traced cost's Hessian, and the weights w. Whether it added none of those."""
    limits, weights = nlp.limits, zeros(nlp.limits.n_rows)
    if nlp.cost.varying_cost:
        add_lower(H[nlp.nv :, nlp.nv :], 1.0, nlp.passes.H[k])
    for j in range(limits.n_fed, limits.n_rows):
        weight, scale = nlp.backoffs.row_weight[k, j], nlp.work.row_scale[k, j]
        weights[j] = 0.0 if nlp.in_turns and weight < NEGLIGIBLE * scale * scale else weight
    add_curvature_of_others(nlp.sweeps.augmented_pattern, nlp.qp.c_z[k], H, weights)
    return entry_sum(weights) == 0.0


@inline
def add_saturation(nlp: Nlp, k: int, H: Array) -> bool:
    """r = Y_ii (1/p − 1), so that an input gives the share p of its feedback. Whether all r are 0."""
    limits, backoffs, nu = nlp.limits, nlp.backoffs, nlp.nu
    Y, weights = H[nlp.na :, nlp.na :], zeros(limits.n_rows)
    for i in range(nu):
        backoffs.Y_diagonal[k, i] = Y[i, i]
    for j in range(limits.n_fed):
        lost = feedback_lost(backoffs, k, j)
        if limits.levels.has_discrete and j < nu and is_committed(limits.levels, k, j % nu):
            lost = 1.0 / nlp.tol.least_feedback
        weights[j] = 0.0 if nlp.in_turns and lost < NEGLIGIBLE else Y[j % nu, j % nu] * lost
    copy(backoffs.row_weight[k, : limits.n_fed], weights[: limits.n_fed])
    add_row_curvature(nlp.sweeps.augmented_pattern, nlp.qp.c_z[k], H, weights)
    return entry_sum(weights[: limits.n_fed]) == 0.0


@inline
def hand_to_qp(nlp: Nlp, shared_from: int) -> None:
    """Its factors from this stage on, which are those for no weights."""
    nlp.work.factorised = 1
    for k in lanes(0, nlp.T + 1):
        fill(nlp.work.factorised_weight[k], 0.0 if k >= shared_from else math.inf)


@kernel
def gain_sweep(nlp: Nlp) -> bool:
    """Sweep 2: P, K, X and the terms of D in P. Whether every Y was definite.

    Inputs already sent keep K = 0. Like the QP, it starts again with more curvature if a Y is singular.
    """
    cost, sweeps, backoffs, qp, work = nlp.cost, nlp.sweeps, nlp.backoffs, nlp.qp, nlp.work
    largest, added, definite = zeros(nlp.nu), zeros(nlp.nu), False
    for attempt in rolled(2 if qp.may_be_singular else 1):
        end = augmented_terminal_hessian(cost, qp, nlp.naw)
        shared_from = nlp.T if add_limit_curvature(nlp, nlp.T, end) else nlp.T + 1
        P, total = symmetric(end[: nlp.na, : nlp.na]), 0.0
        if nlp.loss.shares_factors:
            copy(work.cost_to_go[nlp.T], P)
        for k in reversed(range(nlp.T)):
            if nlp.loss.steers_filter and has_turn(nlp, k):
                copy_lower(sweeps.P[k + 1], P)
            W = stage_cov(nlp.integrator, nlp.noise, sweeps.W_rows[k], k)
            total += dot(P[nlp.nv :, nlp.nv :], W)
            stage, K = augmented_stage(nlp.parameters, nlp.integrator, qp, k, P), zeros(nlp.nu, nlp.na)
            free = add_limit_curvature(nlp, k, stage)
            Y = stage[nlp.na :, nlp.na :]
            if qp.may_be_singular:
                for i in range(nlp.nu):
                    Y[i, i] += added[i]
                if k >= nlp.longest_delay:
                    note_diagonal(Y, largest)
            free = add_saturation(nlp, k, stage) and free
            shares = nlp.loss.shares_factors and free and shared_from == k + 1
            if shares:
                keep_unbounded(work, k, Y)
            if backoffs.delayed and k < nlp.delay:
                copy_symmetric(P, stage[: nlp.na, : nlp.na])
            else:
                definite = riccati_step(stage, P, K)
                if qp.may_be_singular and attempt == 0:
                    definite = definite and not is_singular(nlp.tol, Y, largest, qp.floor)
                if not definite:
                    break
            if shares:
                keep_factors(work, k, P, K, Y)
                shared_from = k
            copy(sweeps.K[k], K)
            copy(sweeps.X[k], stage[nlp.na :, nlp.nv : nlp.na])
        nlp.loss.E = 0.5 * (total + dot(P[nlp.nv :, nlp.nv :], symmetric(sweeps.Sigma_plus[0])))
        if definite:
            if nlp.loss.shares_factors:
                hand_to_qp(nlp, shared_from)
            break
        for i in range(nlp.nu if qp.may_be_singular else 0):
            added[i] = regularisation(nlp.tol, largest[i], qp.floor[i])
    return definite


@kernel
def seed_regrets(noise: Noise, loss: Loss, sweeps: Sweeps) -> None:
    """The seeds ∂/∂Σ_k of D's terms in Φ_k = Xᵀ K: ½ (I − GC)ᵀ Φ_k (I − GC)."""
    for k in stagewise(loss, turn_start(loss), turn_stop(loss, loss.T)):
        K, X, G = (
            loaded(sweeps.K[k, :, loss.nv :]),
            scaled(0.5 * loss.curiosity, sweeps.X[k]),
            sweeps.G_T[k].T,
        )
        for factor in (K, X):
            add_product(factor, -1.0, product(factor, G), sensor_slope(noise, sweeps, k))
        copy_lower(sweeps.Sigma_bar[k], lower_product(X.T, K))
    fill(sweeps.Sigma_bar[loss.T], 0.0)


@kernel
def add_constraint_adjoints(
    plan: Plan, passes: Passes, limits: Limits, backoffs: BackOffs, qp: StageQP
) -> None:
    """g += ∇ Σ_j w_j ∇c_jᵀ M ∇c_j."""
    for k in stagewise(plan, turn_start(plan), turn_stop(plan, plan.T + 1)):
        second, g = empty(limits.constraints.n_hessian), zeros(plan.nz)
        limits.constraints.hessian(stage_point(plan, k), second)
        C = dense_jacobian(limits.constraints, qp.c_z[k], plan.nz)
        for j in range(limits.constraints.n_rows):
            copy(C[j], scaled(2.0 * backoffs.row_weight[k, limits.n_simple + j], C[j]))
        add_jacobian_gradient(
            limits.constraints, g, second, product(C, symmetric(passes.M[k, plan.nv :, plan.nv :]))
        )
        add(passes.g[k], 1.0, g)


@kernel
def age_information(parameters: Parameters, integrator: Integrator, noise: Noise, sweeps: Sweeps) -> None:
    """An input is chosen some samples before it acts. Replace each Σ⁺ by the covariance known then."""
    for k in reversed(range(integrator.delay, integrator.T)):
        chosen = max(k - integrator.longest_delay, 0)
        for later in range(chosen + 1, k if integrator.long_stages else 0):
            known = start_of(integrator, later) + integrator.longest_delay <= start_of(integrator, k)
            chosen = later if known else chosen
        Sigma = symmetric(sweeps.Sigma_plus[chosen])
        for stage in range(chosen, k):
            following = lower_sandwich(stage_transition(integrator, parameters, stage), Sigma)
            add_lower(following, 1.0, stage_cov(integrator, noise, sweeps.W_rows[stage], stage))
            copy_symmetric(Sigma, following)
        copy_lower(sweeps.Sigma_plus[k], Sigma)


@inline
def reading_variances(plan: Plan, noise: Noise, k: int, P_bar: Array) -> Array:
    """2 C P̄ Cᵀ, from the lower triangle of P̄."""
    C, variances = noise.sensor_matrix, empty(plan.ny)
    if noise.nonlinear_sensor:
        C = linearise_sensor(noise, reading_point(plan, k), empty(plan.ny))
    for i in rolled(plan.ny):
        first, stop = sensed_states(noise, i)
        variances[i] = 2.0 * lower_quadratic(P_bar[first:stop, first:stop], C[i, first:stop])
    return variances


@inline
def variances_from_input(
    plan: Plan, parameters: Parameters, integrator: Integrator, noise: Noise, k: int, M: Array
) -> Array:
    """What this stage's input adds to those of the next readings, which see it."""
    slopes, variances = empty(noise.sensor.n_jacobian), empty(plan.ny)
    noise.sensor.slope(reading_point(plan, k + 1), empty(plan.ny), slopes)
    C = dense_jacobian(noise.sensor, slopes, plan.nz)
    with_states = product(augmented_jacobian(integrator, parameters, k)[plan.nv :], M[:, plan.na :])
    for i in range(plan.ny):
        cross = dot(C[i, : plan.ne], product(with_states, C[i, plan.ne :]))
        variances[i] = 4.0 * cross + 2.0 * quadratic(M[plan.na :, plan.na :], C[i, plan.ne :])
    return variances


@kernel
def measure_spreads(nlp: Nlp) -> None:
    """The closed loop's standard deviation of every row, once the gradient is done with Σ⁺ and P̄."""
    parameters, integrator, noise = nlp.parameters, nlp.integrator, nlp.noise
    sweeps, backoffs = nlp.sweeps, nlp.backoffs
    if backoffs.delayed:
        age_information(parameters, integrator, noise, sweeps)
        for chosen in range(nlp.longest_delay + 1):
            fill(
                sweeps.K[chosen], 0.0
            )  # these have no spread, and the root of its rounding would count as one
        closed_loop_sweep(nlp)
    for k in stagewise(nlp, 0, nlp.T + 1):
        M = nlp.passes.M[k]
        halves = row_variances(sweeps.augmented_pattern, nlp.qp.c_z[k], M)
        for j in range(nlp.qp.n_rows):
            backoffs.row_spread[k, j] = math.sqrt(max(0.0, 2.0 * halves[j]))
        for i in range(nlp.nx):
            backoffs.state_variance[k, i] = 2.0 * M[nlp.nv + i, nlp.nv + i]
        copy(backoffs.reading_variance[k], reading_variances(nlp.plan, noise, k, M[nlp.nv :, nlp.nv :]))
        if sweeps.sensor_sees_input and (is_lane(k) or k < nlp.T):
            copy(
                sweeps.from_input[k],
                variances_from_input(nlp.plan, parameters, integrator, noise, k, symmetric(M)),
            )
    for k in range(nlp.T if sweeps.sensor_sees_input else 0):
        add(backoffs.reading_variance[k + 1], 1.0, sweeps.from_input[k])
