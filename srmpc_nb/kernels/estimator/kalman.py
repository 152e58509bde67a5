"""The extended Kalman filter. All of the update but the innovation is ready before the measurement.

Each product A Σ Aᵀ gets a bound on its own rounding added to its diagonal. So Σ stays a covariance however
wide it is, and forgets only what its digits could not hold.
"""

import math

from ..codes import MODEL_NOT_FINITE
from ..dynamics.parameters import decay_theta, estimated_transition
from ..fields import Plan
from ..language import Array, inline, rare
from ..linalg.matrix import (
    add,
    add_lower,
    add_product,
    copy,
    copy_symmetric,
    dot,
    entry_sum,
    identity,
    is_finite,
    loaded,
    lower_sandwich,
    product,
    quadratic,
    symmetric,
)
from ..plan import point
from .adaptation import adapt, decouple
from .disturbance import stretch_of
from .fields import Estimator, Filter, Noise
from .noise import derive_noise, is_awake, noise_rows, process_cov, sensor_cov
from .presence import is_due
from .ranges import clip_to_range, keep_unit_norm, project_to_range
from .second_order import add_second_order
from .sensor import drop_reading, kalman_gain, linearise_sensor, rounding_of, sensor_times
from .window import forget_window, linearise_path, open_slot, refine_window, remember

STALLS_BETWEEN_RETURNS = 10


@rare
def start_afresh(f: Filter) -> None:
    """After an estimate or a covariance that the filter's own recursion did not give."""
    forget_window(f.past)
    if is_awake(f.adaptation):
        decouple(f)


@rare
def stop_learning(f: Filter) -> None:
    """For this sample. A late reading may still come."""
    if f.past.moving_horizon:
        forget_window(f.past)
    if is_awake(f.adaptation):
        decouple(f)


@rare
def return_to_trusted(f: Filter) -> None:
    copy(f.estimator.estimate, f.gate.trusted_estimate)
    copy(f.estimator.cov, f.gate.trusted_cov)
    if f.adaptation.adapts:
        copy(f.adaptation.disturbance, f.gate.trusted_disturbance)
        copy(f.adaptation.log_factors, f.gate.trusted_factors)
        derive_noise(f)
    start_afresh(f)


@rare
def project_estimate(f: Filter) -> None:
    project_to_range(f, f.estimator.estimate, f.estimator.cov)


@inline
def keep_in_range(f: Filter) -> None:
    if not f.estimator.filters:
        clip_to_range(f, f.estimator.estimate)
    elif f.estimator.has_range or f.past.moving_horizon:
        project_estimate(f)
    keep_unit_norm(f.estimator)


@inline
def transformed_cov(estimator: Estimator, A: Array) -> Array:
    """The lower triangle of A Σ Aᵀ."""
    cov = lower_sandwich(A, estimator.cov)
    for i in range(estimator.ne):
        cov[i, i] += rounding_of(estimator, A[i], estimator.cov)
    return cov


@rare
def predict(f: Filter, slot: int) -> bool:
    """Move the filter on, with the integrator's result in the spare stage. Whether that was finite."""
    integrator, estimator, adaptation = f.integrator, f.estimator, f.adaptation
    cov = transformed_cov(estimator, estimated_transition(integrator, f.parameters, f.T))
    x = loaded(integrator.f[f.T])
    finite = is_finite(dot(x, x) + entry_sum(symmetric(cov)))
    if adaptation.adapts and finite and (is_awake(adaptation) or f.watch.alarm[0] != 0):
        adapt(f)
    W = process_cov(integrator, f.noise, noise_rows(f.noise.process_noise, integrator.z[f.T]), f.T)
    if finite and is_finite(entry_sum(W)):
        if is_awake(adaptation):
            copy(W, adaptation.W_effective)
            add(x, stretch_of(f), adaptation.disturbance)
        if f.past.moving_horizon:
            copy(f.past.past_W[slot], W)
        add_lower(cov, 1.0, W)
        copy(estimator.estimate[: f.nx], x)
        decay_theta(f.parameters, estimator.estimate[f.nx :])
        copy_symmetric(estimator.cov, cov)
        estimator.stalls = 0
        return True
    # A bad reading may have led here, and no sensor may see the state at fault. Or the plant is really
    # here, and readings need some samples to lead the estimate out.
    if estimator.stalls == 0:
        return_to_trusted(f)
    if is_finite(entry_sum(W)):
        add(estimator.cov, 1.0, W)
    start_afresh(f)
    estimator.stalls = (estimator.stalls + 1) % STALLS_BETWEEN_RETURNS
    return False


@inline
def predict_state(f: Filter) -> bool:
    """With no filter. It stands in for a state that does not come."""
    x = loaded(f.integrator.f[f.T])
    finite = is_finite(dot(x, x))
    if finite:
        copy(f.estimator.estimate, x)
    return finite


@inline
def open_sample(f: Filter) -> None:
    """Before the integrator is loaded for it."""
    if f.past.has_window:
        open_slot(f)
        if f.past.moving_horizon:
            linearise_path(f)


@inline
def present_slot(f: Filter) -> int:
    return f.past.newest if f.past.has_window else 0


@inline
def advance_filter(f: Filter, first: bool) -> None:
    """To the prior of the sample that is open. The `first` has its prior already."""
    if not f.estimator.filters:
        if not first and not predict_state(f):
            f.estimator.status |= MODEL_NOT_FINITE
    elif not first and not predict(f, present_slot(f)):
        f.estimator.status |= MODEL_NOT_FINITE
    if f.past.has_window:
        if f.past.moving_horizon and f.past.filled > 1:
            refine_window(f)
        remember(f.past, f.past.newest)
    keep_in_range(f)


@rare
def update_gain(noise: Noise, estimator: Estimator) -> None:
    """The gain and the corrected covariance for the readings in use, in Joseph's form."""
    C, V = loaded(estimator.C_now), loaded(estimator.V_now)
    for i in range(estimator.ny):
        if estimator.used[i] == 0.0:
            drop_reading(i, C, V)
    S = loaded(V)
    G = kalman_gain(noise, sensor_times(noise, C, estimator.cov), C, S)
    rest = identity(estimator.ne, estimator.ne)
    add_product(rest, -1.0, G, C)
    cov = transformed_cov(estimator, rest)
    add_lower(cov, 1.0, lower_sandwich(G, V))
    copy_symmetric(estimator.cov_corrected, cov)
    copy(estimator.filter_gain, G)
    copy(estimator.S_factor, S)


@inline
def is_sound(estimator: Estimator) -> bool:
    """A covariance from outside, or from a function W, may be indefinite."""
    least = math.inf
    for i in range(estimator.ny):
        least = min(least, estimator.S_factor[i, i])
    for j in range(estimator.ne):
        least = min(least, estimator.cov_corrected[j, j])
    return least >= 0.0


@rare
def linearise_readings(plan: Plan, noise: Noise, estimator: Estimator) -> None:
    z = point(plan, estimator.estimate, plan.u_held, plan.forecast[0])
    if noise.nonlinear_sensor:
        copy(estimator.C_now, linearise_sensor(noise, z, estimator.y_expected))
    else:
        copy(estimator.C_now, noise.sensor_matrix)
        copy(estimator.y_expected, product(noise.sensor_matrix, estimator.estimate))
    copy(estimator.V_now, sensor_cov(noise, noise_rows(noise.sensor_noise, z)))
    if estimator.second_order:
        add_second_order(plan, noise, estimator)
    for i in range(plan.ny):
        # Even an exact sensor is no better than the arithmetic.
        last_digits = plan.tol.rounding * estimator.y_expected[i]
        estimator.V_now[i, i] += plan.tol.rounding * estimator.V_now[i, i] + rounding_of(
            plan, estimator.C_now[i], estimator.cov
        )
        estimator.V_now[i, i] += last_digits * last_digits + plan.tol.tiny
        estimator.used[i] = 1.0 if is_due(noise, i) else 0.0
        estimator.spread[i] = math.sqrt(quadratic(estimator.cov, estimator.C_now[i]) + estimator.V_now[i, i])
    update_gain(noise, estimator)


@rare
def expect_readings(f: Filter) -> bool:
    """Linearise the sensor at the predicted estimate, and expect every due reading. Whether it was finite."""
    plan, noise, estimator = f.plan, f.noise, f.estimator
    linearise_readings(plan, noise, estimator)
    if not is_sound(estimator):
        for i in range(plan.ne):
            for j in range(plan.ne):
                estimator.cov[i, j] = plan.ne * abs(estimator.cov[i, j]) if i == j else 0.0
        start_afresh(f)
        linearise_readings(plan, noise, estimator)
    if noise.dual:
        estimator.awaiting = 1
    copy(estimator.prior_cov, estimator.cov)
    return is_finite(entry_sum(estimator.y_expected) + entry_sum(estimator.spread))
