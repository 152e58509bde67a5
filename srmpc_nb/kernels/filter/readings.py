"""The measurement update and its guards against missing, absurd and ill-fitting readings."""

import math

from ..dynamics.integrator import integrate
from ..language import empty, inline, kernel, rolled
from ..matrix import (
    add,
    add_product,
    clip,
    copy,
    copy_symmetric,
    difference,
    dot,
    entry_sum,
    fill,
    is_finite,
    loaded,
    solve_lower,
)
from ..stages import point, wrapped
from ..validity import SINGULAR, judge_matrix
from ..workspace import ESTIMATE_INCONSISTENT, MEASUREMENT_MISSING, MEASUREMENT_REJECTED, Workspace
from .estimator import CALM_SAMPLES, return_to_trusted, update_gain

# In standard deviations of the innovation.
FITTING = 5.0
SUSPECT = 30.0  # beyond this, the model must survive a few steps from the corrected estimate
NEVER_REAL = 1e12
SUSPECT_STEPS = 3
AGREEING_READINGS = 5  # the gate lets go at this many
DOUBT = 25.0  # and multiplies the covariance by this, since hidden states may have jumped too

# The running mean of the normalised squared innovation, which is 1 for a filter that is right.
MISFIT_WEIGHT = 0.1
MISFIT_CAP = 16.0  # one reading alone cannot raise the flag
MISFIT_LIMIT = 4.5

# What the readings did to the estimate.
CORRECTED, JUMPED, RETURNED = range(3)


@inline
def residual(ws: Workspace, i: int, expected: float) -> float:
    value = ws.y[i] - expected
    return wrapped(value) if ws.wraps[i] else value


@inline
def jump_to_reading(ws: Workspace, i: int) -> None:
    """Move only the states that sensor i sees. The Kalman gain would scale the jump into the hidden ones."""
    direction = empty(ws.ne)
    for j in range(ws.ne):
        direction[j] = (ws.cov[j, j] + 1e-100) * ws.C_now[i, j]
    so_far = dot(ws.C_now[i], difference(ws.corrected, ws.estimate))
    length = (ws.innovation[i] - so_far) / dot(direction, ws.C_now[i])
    for j in range(ws.ne):
        ws.corrected[j] += length * direction[j]


@kernel
def judge_outlier(ws: Workspace, i: int) -> int:
    """Decide on a reading beyond the gate. It stays in use only while the filter catches up with a jump."""
    value, size = ws.innovation[i], abs(ws.innovation[i])
    if ws.calm < CALM_SAMPLES and abs(residual(ws, i, ws.trusted_y[i])) < 0.1 * size:
        return RETURNED  # the readings that upset the filter were the wrong ones
    if size <= ws.tolerated[i]:
        return CORRECTED
    ws.used[i] = 0.0
    possible = size < NEVER_REAL * ws.spread[i]
    agrees = abs(value - ws.last_rejected[i]) <= 0.5 * max(size, abs(ws.last_rejected[i]))
    ws.streak[i] = min(ws.streak[i] + 1, AGREEING_READINGS) if possible and agrees else 1
    ws.last_rejected[i] = value if possible else 0.0
    if ws.streak[i] < AGREEING_READINGS:
        ws.status |= MEASUREMENT_REJECTED
        return CORRECTED
    jump_to_reading(ws, i)
    return JUMPED


@kernel
def model_survives(ws: Workspace, steps: int) -> bool:
    """Whether the model is finite at the corrected estimate, and for so many steps on from it."""
    state, phi = loaded(ws.corrected), empty(ws.nx)
    ws.dynamics.value(ws, point(ws, state, ws.u_held, ws.forecast[0]), phi)
    for _ in range(steps):
        copy(ws.z[ws.T], point(ws, state, ws.u_held, ws.forecast[0]))
        integrate(ws, ws.T)
        copy(state[: ws.nx], ws.f[ws.T])
    return is_finite(entry_sum(phi) + dot(state, state))


@inline
def track_misfit(ws: Workspace, count: float) -> None:
    whitened = loaded(ws.innovation)
    solve_lower(ws.S_factor, whitened)
    squared = 0.0
    for i in range(ws.ny):
        squared += whitened[i] * whitened[i] * ws.S_factor[i, i] / count
    ws.misfit += MISFIT_WEIGHT * (min(squared, MISFIT_CAP) - ws.misfit)
    ws.calm = min(ws.calm + 1, CALM_SAMPLES) if squared < FITTING * FITTING else 0


@kernel
def correct(ws: Workspace) -> int:
    """Correct the estimate with `ws.y`. Returns CORRECTED, JUMPED or RETURNED."""
    due = entry_sum(ws.used)
    copy(ws.corrected, ws.estimate)
    outcome, suspect = CORRECTED, False
    for i in rolled(ws.ny):
        ws.innovation[i] = residual(ws, i, ws.y_expected[i])
        if ws.used[i] == 0.0:
            continue
        if math.isnan(ws.y[i]):
            ws.used[i] = 0.0
            ws.status |= MEASUREMENT_MISSING
        elif abs(ws.innovation[i]) <= ws.outlier_gate * ws.spread[i]:
            ws.streak[i] = 0
            if ws.calm == CALM_SAMPLES:
                ws.tolerated[i] = 0.0
        else:
            outcome = max(outcome, judge_outlier(ws, i))
        suspect = suspect or (ws.used[i] > 0.0 and abs(ws.innovation[i]) > SUSPECT * ws.spread[i])
    if outcome == RETURNED:
        return_to_trusted(ws)
        fill(ws.tolerated, 0.0)
        ws.status |= ESTIMATE_INCONSISTENT
        return RETURNED

    count = entry_sum(ws.used)
    if count < due:
        update_gain(ws)
    sizes, jump = loaded(ws.innovation), difference(ws.corrected, ws.estimate)
    for i in range(ws.ny):
        ws.innovation[i] = ws.innovation[i] - dot(ws.C_now[i], jump) if ws.used[i] > 0.0 else 0.0
    add_product(ws.corrected, 1.0, ws.filter_gain, ws.innovation)
    for j in range(ws.nt):
        ws.corrected[ws.nx + j] = clip(ws.corrected[ws.nx + j], ws.theta_min[j], ws.theta_max[j])
    if count > 0.0 or outcome == JUMPED:
        if not model_survives(ws, SUSPECT_STEPS if suspect or outcome == JUMPED else 0):
            ws.status |= MEASUREMENT_REJECTED
            return CORRECTED
        copy(ws.estimate, ws.corrected)
        copy(ws.cov, ws.cov_corrected)
    if count > 0.0:
        track_misfit(ws, count)
    if outcome == JUMPED:
        ws.calm = 0
        add(ws.cov, DOUBT - 1.0, ws.cov)
        for i in range(ws.ny):
            if ws.streak[i] == AGREEING_READINGS:
                ws.streak[i] = 0
                ws.tolerated[i] = 2.0 * abs(sizes[i])
    if ws.misfit > MISFIT_LIMIT or outcome == JUMPED:
        ws.status |= ESTIMATE_INCONSISTENT
    return outcome


@kernel
def given_cov_is_wrong(ws: Workspace) -> bool:
    """Whether an outside covariance is finite but asymmetric or indefinite."""
    return is_finite(entry_sum(ws.given_cov)) and judge_matrix(ws.given_cov) > SINGULAR


@kernel
def take_state(ws: Workspace, with_cov: int) -> None:
    """Adopt an outside estimate. With no covariance, assume that it is as good as the filter's would be."""
    copy(ws.corrected, ws.estimate)
    for j in range(ws.nx):
        if math.isnan(ws.given_x[j]):
            ws.status |= MEASUREMENT_MISSING
        else:
            ws.corrected[j] = ws.given_x[j]
    for j in ws.angle_states:
        ws.corrected[j] = ws.estimate[j] + wrapped(ws.corrected[j] - ws.estimate[j])
    if not model_survives(ws, 0):
        ws.status |= MEASUREMENT_REJECTED
        return
    copy(ws.estimate, ws.corrected)
    if with_cov and is_finite(entry_sum(ws.given_cov)):
        copy_symmetric(ws.cov, ws.given_cov)
        return
    if with_cov:
        ws.status |= MEASUREMENT_MISSING
    if is_finite(entry_sum(ws.cov_corrected)):
        copy(ws.cov, ws.cov_corrected)
