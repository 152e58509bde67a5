"""The measurement update and its guards against missing, absurd and ill-fitting readings."""

import math

from ..codes import ESTIMATE_INCONSISTENT, MEASUREMENT_MISSING, MEASUREMENT_REJECTED, MODEL_NOT_FINITE
from ..dynamics.states import align, inner, move_state
from ..dynamics.substeps import next_state
from ..language import Array, empty, inline, rare, rolled
from ..linalg.matrix import (
    add,
    copy,
    copy_symmetric,
    difference,
    dot,
    entry_sum,
    fill,
    is_finite,
    loaded,
    product,
)
from ..plan import point
from ..validity import is_overload
from .adaptation import note_readings
from .fields import Filter
from .gate import (
    CALM_SAMPLES,
    CORRECTED,
    JUMPED,
    RETURNED,
    angle_from,
    is_inside,
    judge_outlier,
    pass_reading,
    residual,
    trust_estimate,
)
from .kalman import return_to_trusted, start_afresh, stop_learning, update_gain
from .noise import is_awake
from .ranges import clip_to_range, keep_unit_norm, project_to_range
from .watch import MISFIT, count_repeats, uses_stuck_sensor, watch_innovations, whiten
from .window import note_update

# In standard deviations of the innovation.
FITTING = 5.0
SUSPECT = 30.0  # beyond this, the model must survive a few steps from the corrected estimate
SUSPECT_STEPS = 3
WIDENING = 25.0  # of the covariance when the gate lets go, since hidden states may have jumped too
MOST_WIDENING = 1e6


@rare
def model_survives(f: Filter, steps: int) -> bool:
    """Whether the model is finite at the corrected estimate, and for so many steps on from it."""
    plan, state, phi = f.plan, loaded(f.estimator.corrected), empty(f.nx)
    f.integrator.dynamics.value(point(f, state, plan.u_held, plan.forecast[0]), phi)
    for _ in range(steps):
        copy(
            state[: f.nx],
            next_state(f.parameters, f.integrator, point(f, state, plan.u_held, plan.forecast[0])),
        )
    return is_finite(entry_sum(phi) + dot(state, state))


@inline
def gate_readings(f: Filter) -> tuple[int, bool]:
    """Mark those to use, and find their gain. Returns what the gate did, and whether one is suspect."""
    estimator, outcome, suspect, changed = f.estimator, CORRECTED, False, False
    for i in rolled(f.ny):
        expected = estimator.used[i]
        estimator.innovation[i] = residual(f.noise, i, estimator.y[i], estimator.y_expected[i])
        estimator.used[i], size = 1.0, abs(estimator.innovation[i])
        if f.watch.watches and not math.isnan(estimator.y[i]):
            count_repeats(f, i)
        if math.isnan(estimator.y[i]):
            estimator.used[i] = 0.0
        elif is_inside(estimator, f.gate, i):
            pass_reading(estimator, f.gate, i)
        else:
            outcome = max(outcome, judge_outlier(f.noise, estimator, f.gate, i))
        suspect = suspect or (estimator.used[i] > 0.0 and size > SUSPECT * estimator.spread[i])
        changed = changed or estimator.used[i] != expected
    if changed:
        update_gain(f.noise, estimator)
    return outcome, suspect


@inline
def judge_fit(f: Filter, innovation: Array, count: float) -> None:
    whiten(f.estimator, innovation)
    squared = dot(innovation, innovation) / (f.estimator.leeway if f.estimator.uncertain_noise else 1.0)
    f.gate.calm = min(f.gate.calm + 1, CALM_SAMPLES) if squared < FITTING * FITTING * count else 0
    if f.watch.watches:
        watch_innovations(f, innovation)


@inline
def widen_after_jump(f: Filter) -> None:
    """After a return, the plant has moved unseen: hidden states as far as the reading, and θ not at all."""
    cov, most = f.estimator.cov, WIDENING
    if f.gate.returns == 0:
        add(cov, WIDENING - 1.0, cov)
    else:
        for i in rolled(f.ny):
            size = f.gate.jumped_by[i] / f.estimator.spread[i]
            most = max(most, min(size * size, MOST_WIDENING))
        add(cov[: f.nx, : f.nx], most - 1.0, cov[: f.nx, : f.nx])


@rare
def correct(f: Filter, slot: int) -> int:
    """Correct the estimate with `y`, in which NaN is no reading. Returns CORRECTED, JUMPED or RETURNED."""
    estimator, gate = f.estimator, f.gate
    copy(estimator.corrected, estimator.estimate)
    if f.past.has_window:
        copy(f.past.past_y[slot], estimator.y)
    align(f.noise.quaternion_readings, estimator.y, estimator.y_expected)
    outcome, suspect = gate_readings(f)
    if outcome == RETURNED:
        return_to_trusted(f)
        fill(gate.usual_size, 0.0)
        fill(gate.jumped_by, 0.0)
        gate.calm, gate.returns = 0, gate.returns + 1
        estimator.status |= ESTIMATE_INCONSISTENT
        return RETURNED

    count, innovation = entry_sum(estimator.used), empty(f.ny)
    jump = difference(estimator.corrected, estimator.estimate)
    for i in range(f.ny):
        innovation[i] = (
            estimator.innovation[i] - dot(estimator.C_now[i], jump) if estimator.used[i] > 0.0 else 0.0
        )
    error = product(estimator.filter_gain, innovation)
    move_state(estimator.corrected[: f.nx], 1.0, error[: f.nx])
    add(estimator.corrected[f.nx :], 1.0, error[f.nx :])
    project_to_range(f, estimator.corrected, estimator.cov_corrected)
    stuck = uses_stuck_sensor(f)
    if stuck:  # Schmidt's filter, which only considers θ
        copy(estimator.corrected[f.nx :], estimator.estimate[f.nx :])
        copy(estimator.cov_corrected[f.nx :, f.nx :], estimator.cov[f.nx :, f.nx :])
    if count > 0.0 or outcome == JUMPED:
        steps = SUSPECT_STEPS if suspect or outcome == JUMPED else 0
        if is_finite(MOST_WIDENING * entry_sum(estimator.cov_corrected)) and model_survives(f, steps):
            copy(estimator.estimate, estimator.corrected)
            copy(estimator.cov, estimator.cov_corrected)
            keep_unit_norm(estimator)
        else:
            estimator.status |= MEASUREMENT_REJECTED
            fill(estimator.used, 0.0)
            outcome, count = CORRECTED, 0.0
    note_update(f, slot)
    if count > 0.0:
        judge_fit(f, innovation, count)
    if outcome == JUMPED:
        widen_after_jump(f)
        gate.calm = 0
        start_afresh(f)
    elif stuck:
        stop_learning(f)
    elif count > 0.0:
        trust_estimate(f)
        if is_awake(f.adaptation):
            note_readings(f)
    if outcome == JUMPED or stuck or (f.watch.watches and f.watch.alarm[0] & MISFIT != 0):
        estimator.status |= ESTIMATE_INCONSISTENT
    return outcome


@rare
def take_state(f: Filter, with_cov: bool) -> None:
    """Adopt an outside estimate. With no covariance, assume that it is as good as the filter's would be."""
    estimator, overload = f.estimator, False
    copy(estimator.corrected, estimator.estimate)
    fill(estimator.innovation, math.nan)
    fill(estimator.y, math.nan)
    for j in range(f.nx):
        overload = overload or is_overload(estimator.given_x[j])
        if math.isnan(estimator.given_x[j]):
            estimator.status |= MEASUREMENT_MISSING
        else:
            estimator.corrected[j] = estimator.given_x[j]
    for j in f.angle_states:
        estimator.corrected[j] = estimator.estimate[j] + angle_from(
            f, estimator.corrected[j], estimator.estimate[j], math.tau
        )
    align(f.quaternion_states, estimator.corrected, estimator.estimate)
    for q in f.quaternion_states:  # no rotation is 0
        overload = overload or inner(q, estimator.corrected, estimator.corrected) < f.tol.resolution
    clip_to_range(f, estimator.corrected)
    if overload or not model_survives(f, 0):
        estimator.status |= MEASUREMENT_REJECTED
        return
    copy(estimator.estimate, estimator.corrected)
    if estimator.filters:
        if with_cov and is_finite(entry_sum(estimator.given_cov)):
            copy_symmetric(estimator.cov, estimator.given_cov)
        else:
            estimator.status |= MEASUREMENT_MISSING if with_cov else 0
            if is_finite(entry_sum(estimator.cov_corrected)):
                copy(estimator.cov, estimator.cov_corrected)
    keep_unit_norm(estimator)
    start_afresh(f)
    if estimator.filters and not estimator.status & MODEL_NOT_FINITE:
        trust_estimate(f)
