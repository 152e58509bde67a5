"""How a stage's input moves the spread of the rows that it acts on first, as through an uncertain gain.

That slope belongs to no row of the QP. But along the way in which the QP moves a row by Δ, the variance is

    s²(Δ) = s² + 2 p Δ + κ Δ²

so the Δ that keep c + Δ + γ s(Δ) inside the limit are an interval, and the back-off's piece gets its ends.
What the piece then holds of the slope leaves the gradient. So p and κ shape the steps, and move no optimum.
"""

import math

from ..codes import MIXED_ROW
from ..dynamics.parameters import augmented_jacobian
from ..dynamics.substeps import following_state, integrate_unchecked
from ..estimator.noise import noise_rows, stage_cov
from ..fields import Limits
from ..language import Array, discard, empty, inline, lanes, rare, rolled, zeros
from ..limits import holds, row_values
from ..linalg.matrix import (
    add,
    add_lower,
    copy,
    copy_lower,
    fill,
    is_finite,
    lower_sandwich,
    scaled,
    symmetric,
)
from ..plan import stage_point
from ..qp.data import StageQP
from ..qp.riccati import forget_factors
from ..qp.rows import add_rows, row_variances
from ..sqp.long_stages import follow_long_stages
from ..sqp.nlp import Nlp
from ..stages import delay_of, stagewise
from .fields import BackOffs
from .margins import NEAR, has_margin, limit_backoffs, spread_of, widest_backoff

WANTED, NEEDED = 1, 2  # p and κ: for as long as they matter, or for the rest of this sample anyway
DIFFERENCE = 0.1  # of an input's scale
NEGLIGIBLE = 0.1  # γ √κ, the most that a back-off changes when its row changes by 1


@inline
def rows_at(nlp: Nlp, z: Array, cov: Array) -> tuple[Array, Array]:
    """The values and variances of all rows, with this covariance of (x, θ), or of (x, θ, u)."""
    limits = nlp.limits
    values, c_z, whole = zeros(limits.n_rows), empty(limits.constraints.n_jacobian), zeros(nlp.naw, nlp.naw)
    copy(values[limits.n_fed : limits.n_simple], z[: limits.n_bounded])
    if limits.constraints.n_rows > 0:
        limits.constraints.slope(z, values[limits.n_simple :], c_z)
    copy_lower(whole[nlp.nv : nlp.nv + len(cov), nlp.nv : nlp.nv + len(cov)], cov)
    return values, row_variances(nlp.sweeps.augmented_pattern, c_z, whole)


@inline
def rows_acted_on(nlp: Nlp, k: int, following: Array, cov: Array) -> tuple[Array, Array]:
    """From the integrator's stage k: those of its own mixed rows, and of the other rows at the next point."""
    integrator, limits = nlp.integrator, nlp.limits
    J = augmented_jacobian(integrator, nlp.parameters, k)[nlp.nv :, nlp.nv :]
    later = lower_sandwich(J[:, : len(cov)], cov)
    W = stage_cov(integrator, nlp.noise, noise_rows(nlp.noise.process_noise, integrator.z[k]), k)
    add_lower(later, 1.0, W)
    copy(following[: nlp.nx], following_state(integrator, k))
    values, variances = rows_at(nlp, following, later)
    if limits.has_mixed_rows:
        now = rows_at(nlp, integrator.z[k], cov)
        for j in range(limits.n_simple, limits.n_rows):
            values[j] = now[0][j] if limits.row_kind[j] == MIXED_ROW else values[j]
            variances[j] = now[1][j] if limits.row_kind[j] == MIXED_ROW else variances[j]
    return values, variances


@inline
def lag_of(limits: Limits, row: int) -> int:
    """The stages from an input to the first at which it acts on this row."""
    return 0 if limits.row_kind[row] == MIXED_ROW else 1


@rare
def move_input(nlp: Nlp, i: int, change: float, place: int) -> None:
    """Integrate the plan with one input changed in every stage, and note the rows in this place."""
    integrator, backoffs, first = nlp.integrator, nlp.backoffs, nlp.limits.n_fed
    for k in lanes(0, nlp.T + 1):
        copy(integrator.z[k], stage_point(nlp.plan, k))
        integrator.z[k, nlp.ne + i] += change
    integrate_unchecked(nlp.parameters, integrator, 0)
    if nlp.long_stages:
        follow_long_stages(nlp, False)
    for k in stagewise(nlp, 0, nlp.T):
        cov = scaled(2.0, symmetric(nlp.passes.M[k, nlp.nv :, nlp.nv :]))
        values, variances = rows_acted_on(nlp, k, stage_point(nlp.plan, k + 1), cov)
        copy(backoffs.moved_value[k, place], values[first:])
        copy(backoffs.moved_variance[k, place], variances[first:])


@rare
def add_input(nlp: Nlp, i: int, change: float) -> bool:
    """Its part in each row's move, and the curvature that ½ w s² has in it. Whether that is most of it.

    The QP moves each input by its effect on the row, over its own stiffness.
    """
    backoffs, matters = nlp.backoffs, False
    for k in range(delay_of(nlp, i), nlp.T):
        stiffness, curvature = (nlp.work.row_scale[k, i] * change) * (nlp.work.row_scale[k, i] * change), 0.0
        for j in rolled(backoffs.n_guarded):
            row, c, v = nlp.limits.n_fed + j, backoffs.moved_value[k, :, j], backoffs.moved_variance[k, :, j]
            at, effect, bend = k + lag_of(nlp.limits, row), 0.5 * (c[2] - c[0]), 0.5 * (v[2] + v[0]) - v[1]
            way = effect / stiffness
            backoffs.own_variance[at, j] += way * effect
            backoffs.spread_slope[at, j] += way * 0.25 * (v[2] - v[0])
            backoffs.spread_bend[at, j] += way * way * bend
            curvature += backoffs.row_weight[at, row] * bend if bend > 0.0 and is_finite(bend) else 0.0
        nlp.qp.input_curvature[k, i] += curvature / change / change
        matters = matters or curvature > 0.5 * stiffness
    return matters


@rare
def scale_to_rows(nlp: Nlp) -> bool:
    """p and κ for a unit of the row, of which later stages' own inputs make a part. Whether any matters."""
    limits, backoffs, matters = nlp.limits, nlp.backoffs, False
    for j in rolled(backoffs.n_guarded):
        row, gamma = limits.n_fed + j, backoffs.quantile[j]
        for k in range(nlp.T + 1):
            s, scale, share = (
                spread_of(backoffs, k, row),
                nlp.work.row_scale[k, row],
                1.0 / backoffs.own_variance[k, j],
            )
            first = k <= nlp.delay + lag_of(limits, row)
            p = (share if first else min(share, scale * scale)) * backoffs.spread_slope[k, j]
            # Later, feedback would adapt to the change and undo most of the bend, so the tangent is nearer.
            kappa = max(share * (share * backoffs.spread_bend[k, j]) if first else 0.0, (p / s) * (p / s))
            counts = (
                is_finite(p + kappa)
                and holds(limits, k, row)
                and has_margin(limits, backoffs, row)
                and gamma * s < widest_backoff(limits, backoffs, k, row)
            )
            backoffs.spread_slope[k, j], backoffs.spread_bend[k, j] = (
                p if counts else 0.0,
                kappa if counts else 0.0,
            )
            value = row_values(nlp.plan, limits, k)[row]
            near = min(limits.upper[row] - value, value - limits.lower[row]) < NEAR * gamma * s
            matters = matters or (counts and near and gamma * math.sqrt(kappa) > NEGLIGIBLE)
    return matters


@rare
def measure_slopes(nlp: Nlp, may_stop: bool) -> None:
    """After the sweeps, by differences. It goes on from sample to sample while they matter."""
    discard(nlp.backoffs.moved_value, nlp.backoffs.moved_variance, nlp.backoffs.own_variance)
    backoffs, limits, matters = nlp.backoffs, nlp.limits, not may_stop
    for k in lanes(0, nlp.T + 1):
        for field in (backoffs.own_variance, backoffs.spread_slope, backoffs.spread_bend):
            fill(field[k], 0.0)
    if nlp.loss.shares_factors:
        forget_factors(nlp.work)
    for i in rolled(nlp.nu):
        change = DIFFERENCE * nlp.scales.variable_scale[nlp.nx + i]
        move_input(nlp, i, -change, 0)
        move_input(nlp, i, change, 2)
        move_input(nlp, i, 0.0, 1)
        matters = add_input(nlp, i, change) or matters
    backoffs.sloped = 1 if scale_to_rows(nlp) or matters else 0
    backoffs.wants_slopes = WANTED * backoffs.sloped if may_stop else backoffs.wants_slopes
    for k in lanes(0, nlp.T + 1):
        weights, held = zeros(limits.n_rows), zeros(nlp.naw)
        for j in range(backoffs.n_guarded):
            weights[limits.n_fed + j] = backoffs.row_weight[k, limits.n_fed + j] * backoffs.spread_slope[k, j]
        add_rows(nlp.sweeps.augmented_pattern, nlp.qp.c_z[k], held, weights)
        add(nlp.passes.g[k], -1.0 if backoffs.sloped else 0.0, held[nlp.nv :])


@inline
def follow_spreads(nlp: Nlp, new_sample: bool, iterated: bool) -> None:
    """After the sweeps: what the back-offs need besides the spreads."""
    backoffs = nlp.backoffs
    fill(backoffs.steady_backoff, math.inf)
    if nlp.qp.has_hard_rows and nlp.loss.learning:
        limit_backoffs(nlp, new_sample)
    if backoffs.spreads_move:
        backoffs.sloped = 0
        fill(backoffs.first_spread, -1.0)
        if nlp.loss.learning:
            copy_lower(backoffs.first_cov, nlp.sweeps.Sigma_plus[nlp.delay])
        if nlp.loss.learning and backoffs.wants_slopes and backoffs.any_margin:
            # An ordinary plan's later spreads come of a first input that will not stand, so they wait once.
            if iterated and nlp.loss.relaxation == 0.0 and nlp.step.step_length == 0.0:
                fill(backoffs.steady_backoff[:, 1], 0.0)
            # Whether they matter shows only once there are weights. `solve` has no check to bring them back.
            optional = backoffs.wants_slopes == WANTED and nlp.loss.always_sweeps == 0
            measure_slopes(nlp, new_sample or (optional and nlp.loss.relaxation > 0.0))


@inline
def safe_moves(distance: float, gamma: float, s: float, p: float, kappa: float) -> tuple[float, float]:
    """The least and the most t with t + γ s(t) ≤ distance, or twice the t that comes nearest to that."""
    alpha, centre, room = 1.0 - gamma * gamma * kappa, -p / kappa, distance
    if alpha < 0.0:  # the back-off outruns the row, on both sides
        room = max(distance, centre + math.sqrt(max(s * s + p * centre, 0.0) * -alpha / kappa))
    beta, free = room + gamma * gamma * p, (room - gamma * s) * (room + gamma * s)
    root = math.sqrt(max(beta * beta - alpha * free, 0.0))
    most = free / (beta + root) if beta > 0.0 else (beta - root) / alpha
    least = (beta + root) / alpha if beta > 0.0 else free / (beta - root)
    return min(least, most) if alpha < 0.0 else -math.inf, most


@rare
def bend_pieces(
    limits: Limits, backoffs: BackOffs, qp: StageQP, k: int, j: int, drift: float, exact: bool
) -> None:
    """Of a row that moves by `drift` under the same inputs. Unless that is `exact`, only the nearer end."""
    row, gamma = limits.n_fed + j, backoffs.quantile[j]
    if backoffs.spread_bend[k, j] == 0.0:
        return
    for face in rolled(2):
        sign, s, piece = 1.0 - 2.0 * face, spread_of(backoffs, k, row), qp.n_rows + 2 * j + face
        beyond, p = qp.under[k, row] if face else qp.over[k, row], sign * backoffs.spread_slope[k, j]
        least, most = safe_moves(-beyond - sign * drift, gamma, s, p, backoffs.spread_bend[k, j])
        if is_finite(beyond + most):
            ahead = -most - sign * drift if exact or s + gamma * p > 0.0 else -math.inf
            behind = least + sign * drift if exact or s + gamma * p <= 0.0 else -math.inf
            qp.over[k, piece], qp.under[k, piece] = behind if face else ahead, ahead if face else behind


@rare
def bend_backoffs(limits: Limits, backoffs: BackOffs, qp: StageQP) -> None:
    for j in rolled(backoffs.n_guarded):
        for k in range(qp.T + 1):
            bend_pieces(limits, backoffs, qp, k, j, 0.0, False)
