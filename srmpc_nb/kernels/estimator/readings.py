"""The measurement update and its guards against missing, absurd and ill-fitting readings."""

import math

from ..codes import ESTIMATE_INCONSISTENT, MEASUREMENT_MISSING, MEASUREMENT_REJECTED, MODEL_NOT_FINITE
from ..dynamics.fields import Integrator
from ..dynamics.parameters import Parameters
from ..dynamics.states import move_state
from ..dynamics.substeps import next_state
from ..fields import Plan
from ..language import Array, empty, inline, rare, rolled
from ..linalg.matrix import (
    add,
    clip,
    copy,
    copy_symmetric,
    difference,
    dot,
    entry_sum,
    fill,
    is_finite,
    loaded,
    product,
    solve_lower,
)
from ..plan import point
from .fields import Estimator, Noise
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
from .kalman import return_to_trusted, update_gain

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
def model_survives(
    plan: Plan, parameters: Parameters, integrator: Integrator, estimator: Estimator, steps: int
) -> bool:
    """Whether the model is finite at the corrected estimate, and for so many steps on from it."""
    state, phi = loaded(estimator.corrected), empty(plan.nx)
    integrator.dynamics.value(point(plan, state, plan.u_held, plan.forecast[0]), phi)
    for _ in range(steps):
        copy(
            state[: plan.nx],
            next_state(parameters, integrator, point(plan, state, plan.u_held, plan.forecast[0])),
        )
    return is_finite(entry_sum(phi) + dot(state, state))


@inline
def track_misfit(estimator: Estimator, innovation: Array, count: float) -> None:
    whitened = loaded(innovation)
    solve_lower(estimator.S_factor, whitened)
    squared = 0.0
    for i in range(estimator.ny):
        squared += whitened[i] * whitened[i] * estimator.S_factor[i, i] / count
    squared /= estimator.leeway if estimator.uncertain_noise else 1.0
    estimator.misfit += MISFIT_WEIGHT * (min(squared, MISFIT_CAP) - estimator.misfit)
    estimator.calm = min(estimator.calm + 1, CALM_SAMPLES) if squared < FITTING * FITTING else 0


@rare
def correct(
    plan: Plan, parameters: Parameters, integrator: Integrator, noise: Noise, estimator: Estimator
) -> int:
    """Correct the estimate with `y`. Returns CORRECTED, JUMPED or RETURNED."""
    due = entry_sum(estimator.used)
    copy(estimator.corrected, estimator.estimate)
    outcome, suspect = CORRECTED, False
    for i in rolled(plan.ny):
        estimator.innovation[i] = (
            residual(noise, estimator, i, estimator.y_expected[i]) if estimator.used[i] > 0.0 else math.nan
        )
        size = abs(estimator.innovation[i])
        if estimator.used[i] == 0.0:
            continue
        if math.isnan(estimator.y[i]):
            estimator.used[i] = 0.0
            estimator.status |= MEASUREMENT_MISSING
        elif size <= estimator.outlier_gate * estimator.spread[i] and is_finite(size):
            pass_reading(estimator, i)
        else:
            outcome = max(outcome, judge_outlier(noise, estimator, i))
        suspect = suspect or (estimator.used[i] > 0.0 and size > SUSPECT * estimator.spread[i])
    if outcome == RETURNED:
        return_to_trusted(estimator)
        fill(estimator.doubt, 0.0)
        for sensor in range(plan.ny):
            estimator.gate_open[sensor] = 0
        estimator.calm, estimator.returns = 0, estimator.returns + 1
        estimator.status |= ESTIMATE_INCONSISTENT
        return RETURNED

    count = entry_sum(estimator.used)
    if count < due:
        update_gain(estimator)
    innovation, jump = empty(plan.ny), difference(estimator.corrected, estimator.estimate)
    for i in range(plan.ny):
        innovation[i] = (
            estimator.innovation[i] - dot(estimator.C_now[i], jump) if estimator.used[i] > 0.0 else 0.0
        )
    error = product(estimator.filter_gain, innovation)
    move_state(estimator.corrected[: plan.nx], 1.0, error[: plan.nx])
    add(estimator.corrected[plan.nx :], 1.0, error[plan.nx :])
    for j in range(plan.nt):
        estimator.corrected[plan.nx + j] = clip(
            estimator.corrected[plan.nx + j], parameters.theta_min[j], parameters.theta_max[j]
        )
    if count > 0.0 or outcome == JUMPED:
        steps = SUSPECT_STEPS if suspect or outcome == JUMPED else 0
        if not (
            is_finite(WIDENING * entry_sum(estimator.cov_corrected))
            and model_survives(plan, parameters, integrator, estimator, steps)
        ):
            estimator.status |= MEASUREMENT_REJECTED
            return CORRECTED
        copy(estimator.estimate, estimator.corrected)
        copy(estimator.cov, estimator.cov_corrected)
    if count > 0.0:
        track_misfit(estimator, innovation, count)
    if outcome == JUMPED:
        add(estimator.cov, WIDENING - 1.0, estimator.cov)
        estimator.calm = 0
        for i in range(plan.ny):
            estimator.gate_open[i] = 1 if estimator.doubt[i] == LET_GO else estimator.gate_open[i]
    elif count > 0.0:
        trust_estimate(estimator)
    if estimator.misfit > MISFIT_LIMIT or outcome == JUMPED:
        estimator.status |= ESTIMATE_INCONSISTENT
    return outcome


@rare
def take_state(
    plan: Plan, parameters: Parameters, integrator: Integrator, estimator: Estimator, with_cov: bool
) -> None:
    """Adopt an outside estimate. With no covariance, assume that it is as good as the filter's would be."""
    copy(estimator.corrected, estimator.estimate)
    fill(estimator.innovation, math.nan)
    for j in range(plan.nx):
        if math.isnan(estimator.given_x[j]):
            estimator.status |= MEASUREMENT_MISSING
        else:
            estimator.corrected[j] = estimator.given_x[j]
    for j in plan.angle_states:
        estimator.corrected[j] = estimator.estimate[j] + angle_from(
            plan, estimator.corrected[j], estimator.estimate[j], math.tau
        )
    if not model_survives(plan, parameters, integrator, estimator, 0):
        estimator.status |= MEASUREMENT_REJECTED
        return
    copy(estimator.estimate, estimator.corrected)
    if with_cov and is_finite(entry_sum(estimator.given_cov)):
        copy_symmetric(estimator.cov, estimator.given_cov)
    else:
        estimator.status |= MEASUREMENT_MISSING if with_cov else 0
        if is_finite(entry_sum(estimator.cov_corrected)):
            copy(estimator.cov, estimator.cov_corrected)
    if not estimator.status & MODEL_NOT_FINITE:
        trust_estimate(estimator)
