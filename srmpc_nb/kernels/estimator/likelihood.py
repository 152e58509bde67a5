"""Recursive maximum likelihood for the factors' logarithms, and the filter that keeps the stated noise.

With ∂ for the slope of the filter's recursion in one direction, and α = S⁻¹ ν:

    score = ½ αᵀ ∂S α − ½ tr(S⁻¹ ∂S) − αᵀ ∂ν          ∂x⁺ = F ∂x + (F ∂Σ Cᵀ − K ∂V) α
    F_ij = ½ tr(S⁻¹ ∂_iS S⁻¹ ∂_jS) + ∂_iνᵀ S⁻¹ ∂_jν      ∂Σ⁺ = F ∂Σ Fᵀ + K ∂V Kᵀ + ∂W

A sensor's own directions keep no ∂Σ, which would cost a matrix each. That in b does without. That in a takes
the symmetric part of ξ mᵀ, where m = ∂Σ Cᵢᵀ in the common a, and ξ is the sensor's share of m / (Cᵢ m). Their
scores still have a mean of 0 where the noise is right.
"""

import math

from ..dynamics.parameters import estimated_transition
from ..language import Array, dormant, empty, inline, rolled, zeros
from ..linalg.matrix import (
    add,
    add_lower,
    add_product,
    clip,
    copy,
    copy_symmetric,
    dot,
    entry_sum,
    factorise,
    fill,
    identity,
    loaded,
    lower_sandwich,
    product,
    quadratic,
    scaled,
    solve_factored,
    solved,
)
from .disturbance import drift_factor, factored_innovation_cov, log_determinant, stated_now, stretch_of
from .fields import Adaptation, Filter
from .gate import is_idle
from .noise import at_drift, at_errors, at_sensor
from .sensor import next_cov
from .watch import MISTUNED

ON_W, ON_DRIFT, ON_V, ON_ERRORS = range(4)  # the common directions. The sensors' own follow: in b, then in a

LARGEST = 6.0  # standard deviations. One larger innovation would fill F for long
LONGEST_STEP = 0.5
RIDGE, DRIFT_RIDGE = 1e-2, 1e-3  # on F: what the readings hardly show moves slowly
LEAST_FACTOR, MOST_FACTOR = math.log(1e-3), math.log(1e12)  # over their first values

FIRST_AGE = 10.0  # after an alarm the factors move as if they rested on so many samples
HASTY = 0.25  # the share of the memory that counts while they seem mistuned
OLDEST = 5.0  # memories, up to which the age of the factors is counted


@inline
def weighed_innovation(adaptation: Adaptation) -> Array:
    """α."""
    alpha = product(adaptation.S_inverse, adaptation.seen_innovation)
    squares = dot(alpha, adaptation.seen_innovation) / (LARGEST * LARGEST + adaptation.ny - 1.0)
    return scaled(1.0 / math.sqrt(max(squares, 1.0)), alpha)


@inline
def own_process_slopes(adaptation: Adaptation) -> tuple[Array, Array]:
    """m and ξ, with a row for each sensor."""
    m = product(adaptation.seen_C, adaptation.cov_slope[ON_W, : adaptation.ne])
    xi = zeros(adaptation.ny, adaptation.nx)
    for i in rolled(adaptation.ny):
        size = dot(adaptation.seen_C[i], m[i, : adaptation.ne])
        if size > 0.0:
            for j in range(adaptation.nx):
                xi[i, j] = adaptation.W_share[i, j] * (m[i, j] / size)
    return m, xi


@inline
def add_own_process_terms(
    adaptation: Adaptation, alpha: Array, ratios: Array, score: Array, information: Array
) -> None:
    """Into those directions' rows. Their ∂S is the symmetric part of p gᵀ, with p = C ξ and g = C m."""
    ny, own, C, S_inverse = adaptation.ny, adaptation.n_common, adaptation.seen_C, adaptation.S_inverse
    m, xi = own_process_slopes(adaptation)
    p, g = product(xi, C[:, : adaptation.nx].T), product(m[:, : adaptation.ne], C.T)
    p_S, g_S = product(p, S_inverse), product(g, S_inverse)
    pp, gg, pg = product(p_S, p.T), product(g_S, g.T), product(p_S, g.T)
    for n in rolled(adaptation.n_common):
        p_ratio = product(p, ratios[n])
        for i in rolled(ny):
            information[i, n] += 0.5 * dot(p_ratio[i], g_S[i])
    for i in rolled(ny):
        score[i] += 0.5 * (dot(p[i], alpha) * dot(g[i], alpha) - pg[i, i])
        for j in range(ny):
            information[i, own + j] += 0.5 * (adaptation.seen_V[j, j] * p_S[i, j]) * g_S[i, j]
        for j in range(i + 1):
            information[i, own + ny + j] += 0.25 * (pp[i, j] * gg[i, j] + pg[i, j] * pg[j, i])


@inline
def add_variance_terms(adaptation: Adaptation, alpha: Array, score: Array, information: Array) -> None:
    """Those in ∂S, into the lower triangle."""
    ny, ne, C, V, S_inverse = (
        adaptation.ny,
        adaptation.ne,
        adaptation.seen_C,
        adaptation.seen_V,
        adaptation.S_inverse,
    )
    own = adaptation.n_common
    ratios = empty(own, ny, ny)
    for n in rolled(adaptation.n_common):
        S_slope = product(product(C, adaptation.cov_slope[n, :ne, :ne]), C.T)
        add(S_slope, 1.0 if n == ON_V else 0.0, V)
        copy(ratios[n], product(S_inverse, S_slope))
        score[n] += 0.5 * (quadratic(S_slope, alpha) - dot(S_inverse, S_slope))
        for m in range(n + 1):
            information[n, m] += 0.5 * dot(ratios[n], ratios[m].T)
    if adaptation.n_directions > own:
        for i in rolled(ny):
            score[own + i] += 0.5 * V[i, i] * (alpha[i] * alpha[i] - S_inverse[i, i])
            for n in rolled(adaptation.n_common):
                information[own + i, n] += 0.5 * V[i, i] * dot(ratios[n, i], S_inverse[i])
            for j in range(i + 1):
                information[own + i, own + j] += (
                    0.5 * (V[i, i] * S_inverse[i, j]) * (V[j, j] * S_inverse[i, j])
                )
        add_own_process_terms(adaptation, alpha, ratios, score[own + ny :], information[own + ny :])


@inline
def move_factors(f: Filter, steps: Array, telling: Array) -> None:
    """By a step in each direction. q is relative to the a, which its slope holds still."""
    adaptation, own, moves = f.adaptation, f.adaptation.n_common, empty(len(f.adaptation.log_factors))
    fill(moves[: f.nx], steps[ON_W])
    fill(moves[f.nx :], steps[ON_V])
    for i in rolled(f.ny if adaptation.n_directions > own else 0):
        moves[at_sensor(f, i)] = (steps[ON_V] + steps[own + i]) * telling[i]
        add(moves[: f.nx], steps[own + f.ny + i] * telling[i], adaptation.W_share[i])
    if f.parameters.decays:
        moves[at_errors(f)] = steps[ON_ERRORS]
    moves[at_drift(f)] = steps[ON_DRIFT] - entry_sum(moves[: f.nx]) / f.nx
    for m in rolled(len(moves)):
        moved = adaptation.log_factors[m] + clip(moves[m], -LONGEST_STEP, LONGEST_STEP)
        adaptation.log_factors[m] = clip(moved, LEAST_FACTOR, MOST_FACTOR)


@dormant
def tune_factors(f: Filter) -> None:
    """One step of Fisher's scoring, unless no sensor has shown any noise."""
    adaptation, n, telling = f.adaptation, f.adaptation.n_directions, zeros(f.ny)
    for i in rolled(f.ny):
        telling[i] = 1.0 if adaptation.seen_V[i, i] > 0.0 and not is_idle(f.gate, i) else 0.0
    if dot(telling, telling) == 0.0:
        return
    alpha, shifts = (
        weighed_innovation(adaptation),
        product(adaptation.estimate_slope[:, : f.ne], adaptation.seen_C.T),
    )
    score, information = product(shifts, alpha), lower_sandwich(shifts, adaptation.S_inverse)
    add_variance_terms(adaptation, alpha, score, information)
    adaptation.tuning_age[0] = min(adaptation.tuning_age[0] + 1.0, OLDEST * adaptation.adapt_memory)
    memory = (
        max(HASTY * adaptation.adapt_memory, FIRST_AGE)
        if f.watch.alarm[0] & MISTUNED
        else adaptation.adapt_memory
    )
    share = 1.0 / min(adaptation.tuning_age[0], memory)
    mean = scaled(1.0 - share, adaptation.fisher)
    add_lower(mean, share, information)
    copy_symmetric(adaptation.fisher, mean)
    steps = scaled(share, score)
    for m in rolled(n):
        mean[m, m] += DRIFT_RIDGE if m == ON_DRIFT else RIDGE
    if factorise(mean):
        solve_factored(mean, steps)
        move_factors(f, steps, telling)


@dormant
def predict_slopes(f: Filter) -> None:
    adaptation, nx, ne = f.adaptation, f.nx, f.ne
    F, K, V, alpha = (
        adaptation.closed_filter,
        adaptation.gain_ahead,
        adaptation.seen_V,
        weighed_innovation(adaptation),
    )
    pull, moved = product(adaptation.seen_C.T, alpha), loaded(adaptation.estimate_slope)
    own = adaptation.n_common
    if adaptation.n_directions > own:
        m, xi = own_process_slopes(adaptation)
        for i in rolled(f.ny):
            add(moved[own + f.ny + i], 0.5 * dot(xi[i], pull[:nx]), m[i])
            add(moved[own + f.ny + i, :nx], 0.5 * dot(m[i, :ne], pull), xi[i])
    for n in rolled(adaptation.n_common):
        add_product(moved[n], 1.0, adaptation.cov_slope[n, :, :ne], pull)
        following = lower_sandwich(F, adaptation.cov_slope[n])
        if n == ON_W:
            add_lower(following[:nx, :nx], stretch_of(f), adaptation.W_adapted[:nx, :nx])
        elif n == ON_DRIFT:
            add_lower(following[ne:, ne:], stretch_of(f) * drift_factor(adaptation), adaptation.drift_shape)
        elif n == ON_V:
            add_lower(following, 1.0, lower_sandwich(K, V))
        else:
            for j in range(nx, ne if f.parameters.decays else nx):
                following[j, j] += stretch_of(f) * f.parameters.is_error[j - nx] * adaptation.W_adapted[j, j]
        copy_symmetric(adaptation.cov_slope[n], following)
    copy(adaptation.estimate_slope, product(moved, F.T))
    add_product(adaptation.estimate_slope[ON_V], -1.0, K, product(V, alpha))
    for i in rolled(f.ny if adaptation.n_directions > own else 0):
        add(adaptation.estimate_slope[own + i], -V[i, i] * alpha[i], K[:, i])


@dormant
def follow_stated_filter(f: Filter) -> float:
    """To first order about ours, once d is corrected. Returns the log of our likelihood over its own."""
    adaptation, C, nu = f.adaptation, f.adaptation.seen_C, f.adaptation.seen_innovation
    A, V = estimated_transition(f.integrator, f.parameters, f.T), loaded(adaptation.seen_V)
    for i in rolled(f.ny):
        for j in rolled(f.ny):
            V[i, j] /= f.noise.V_root[i] * f.noise.V_root[j]
    C_Sigma, theirs = product(C, adaptation.stated_cov), loaded(nu)
    add_product(theirs, -1.0, C, adaptation.stated_error)
    S = factored_innovation_cov(C_Sigma, C, V)
    S_inverse = solved(S, identity(f.ny, f.ny))
    gain = log_determinant(S) + quadratic(S_inverse, theirs)
    gain -= adaptation.log_determinant + quadratic(adaptation.S_inverse, nu)
    G, error = product(C_Sigma.T, S_inverse), loaded(adaptation.stated_error)
    add_product(error, 1.0, G, theirs)
    add_product(error, -1.0, f.estimator.prior_cov, product(C.T, product(adaptation.S_inverse, nu)))
    copy(adaptation.stated_error, product(A, error))
    add(adaptation.stated_error[: f.nx], -stretch_of(f), adaptation.disturbance)
    next_cov(adaptation.stated_cov, loaded(A), product(A, G), C, V, scaled(stretch_of(f), stated_now(f)))
    return 0.5 * gain
