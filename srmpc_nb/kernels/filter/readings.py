"""The measurement update and its guards against missing, absurd and ill-fitting readings."""

import math

from ..dynamics.substeps import integrate_unchecked
from ..language import Array, empty, inline, rare, rolled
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
from ..stages import point
from ..validity import SINGULAR, is_at_least
from ..workspace import (
    ESTIMATE_INCONSISTENT,
    MEASUREMENT_MISSING,
    MEASUREMENT_REJECTED,
    MODEL_NOT_FINITE,
    Workspace,
)
from .estimator import return_to_trusted, update_gain
from .gate import (
    CALM_SAMPLES,
    CORRECTED,
    JUMPED,
    LET_GO,
    RETURNED,
    angle_from,
    judge_outlier,
    pass_reading,
    residual,
    trust_estimate,
)

# In standard deviations of the innovation.
FITTING = 5.0
SUSPECT = 30.0  # beyond this, the model must survive a few steps from the corrected estimate
SUSPECT_STEPS = 3
WIDENING = 25.0  # of the covariance when the gate lets go, since hidden states may have jumped too

# The running mean of the normalised squared innovation, which is 1 for a filter that is right.
MISFIT_WEIGHT = 0.1
MISFIT_CAP = 16.0  # one reading alone cannot raise the flag
MISFIT_LIMIT = 4.5


@rare
def model_survives(ws: Workspace, steps: int) -> bool:
    """Whether the model is finite at the corrected estimate, and for so many steps on from it."""
    state, phi = loaded(ws.corrected), empty(ws.nx)
    ws.dynamics.value(ws, point(ws, state, ws.u_held, ws.forecast[0]), phi)
    for _ in range(steps):
        copy(ws.z[ws.T], point(ws, state, ws.u_held, ws.forecast[0]))
        integrate_unchecked(ws, ws.T)
        copy(state[: ws.nx], ws.f[ws.T])
    return is_finite(entry_sum(phi) + dot(state, state))


@inline
def track_misfit(ws: Workspace, innovation: Array, count: float) -> None:
    whitened = loaded(innovation)
    solve_lower(ws.S_factor, whitened)
    squared = 0.0
    for i in range(ws.ny):
        squared += whitened[i] * whitened[i] * ws.S_factor[i, i] / count
    squared /= ws.leeway if ws.uncertain_noise else 1.0
    ws.misfit += MISFIT_WEIGHT * (min(squared, MISFIT_CAP) - ws.misfit)
    ws.calm = min(ws.calm + 1, CALM_SAMPLES) if squared < FITTING * FITTING else 0


@rare
def correct(ws: Workspace) -> int:
    """Correct the estimate with `ws.y`. Returns CORRECTED, JUMPED or RETURNED."""
    due = entry_sum(ws.used)
    copy(ws.corrected, ws.estimate)
    outcome, suspect = CORRECTED, False
    for i in rolled(ws.ny):
        ws.innovation[i] = residual(ws, i, ws.y_expected[i]) if ws.used[i] > 0.0 else math.nan
        size = abs(ws.innovation[i])
        if ws.used[i] == 0.0:
            continue
        if math.isnan(ws.y[i]):
            ws.used[i] = 0.0
            ws.status |= MEASUREMENT_MISSING
        elif size <= ws.outlier_gate * ws.spread[i] and is_finite(size):
            pass_reading(ws, i)
        else:
            outcome = max(outcome, judge_outlier(ws, i))
        suspect = suspect or (ws.used[i] > 0.0 and size > SUSPECT * ws.spread[i])
    if outcome == RETURNED:
        return_to_trusted(ws)
        fill(ws.doubt, 0.0)
        for sensor in range(ws.ny):
            ws.gate_open[sensor] = 0
        ws.calm, ws.returns = 0, ws.returns + 1
        ws.status |= ESTIMATE_INCONSISTENT
        return RETURNED

    count = entry_sum(ws.used)
    if count < due:
        update_gain(ws)
    innovation, jump = empty(ws.ny), difference(ws.corrected, ws.estimate)
    for i in range(ws.ny):
        innovation[i] = ws.innovation[i] - dot(ws.C_now[i], jump) if ws.used[i] > 0.0 else 0.0
    add_product(ws.corrected, 1.0, ws.filter_gain, innovation)
    for j in range(ws.nt):
        ws.corrected[ws.nx + j] = clip(ws.corrected[ws.nx + j], ws.theta_min[j], ws.theta_max[j])
    if count > 0.0 or outcome == JUMPED:
        steps = SUSPECT_STEPS if suspect or outcome == JUMPED else 0
        if not (is_finite(WIDENING * entry_sum(ws.cov_corrected)) and model_survives(ws, steps)):
            ws.status |= MEASUREMENT_REJECTED
            return CORRECTED
        copy(ws.estimate, ws.corrected)
        copy(ws.cov, ws.cov_corrected)
    if count > 0.0:
        track_misfit(ws, innovation, count)
    if outcome == JUMPED:
        add(ws.cov, WIDENING - 1.0, ws.cov)
        ws.calm = 0
        for i in range(ws.ny):
            ws.gate_open[i] = 1 if ws.doubt[i] == LET_GO else ws.gate_open[i]
    elif count > 0.0:
        trust_estimate(ws)
    if ws.misfit > MISFIT_LIMIT or outcome == JUMPED:
        ws.status |= ESTIMATE_INCONSISTENT
    return outcome


@rare
def given_cov_is_wrong(ws: Workspace) -> bool:
    """Whether an outside covariance is finite but asymmetric or indefinite."""
    return is_finite(entry_sum(ws.given_cov)) and not is_at_least(ws, ws.given_cov, SINGULAR)


@rare
def take_state(ws: Workspace, with_cov: int) -> None:
    """Adopt an outside estimate. With no covariance, assume that it is as good as the filter's would be."""
    copy(ws.corrected, ws.estimate)
    fill(ws.innovation, math.nan)
    for j in range(ws.nx):
        if math.isnan(ws.given_x[j]):
            ws.status |= MEASUREMENT_MISSING
        else:
            ws.corrected[j] = ws.given_x[j]
    for j in ws.angle_states:
        ws.corrected[j] = ws.estimate[j] + angle_from(ws, ws.corrected[j], ws.estimate[j], math.tau)
    if not model_survives(ws, 0):
        ws.status |= MEASUREMENT_REJECTED
        return
    copy(ws.estimate, ws.corrected)
    if with_cov and is_finite(entry_sum(ws.given_cov)):
        copy_symmetric(ws.cov, ws.given_cov)
    else:
        ws.status |= MEASUREMENT_MISSING if with_cov else 0
        if is_finite(entry_sum(ws.cov_corrected)):
            copy(ws.cov, ws.cov_corrected)
    if not ws.status & MODEL_NOT_FINITE:
        trust_estimate(ws)
