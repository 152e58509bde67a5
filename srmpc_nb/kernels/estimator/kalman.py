"""The extended Kalman filter. All of the update but the innovation is ready before the measurement.

Each product A Σ Aᵀ gets a bound on its own rounding added to its diagonal. So Σ stays a covariance however
wide it is, and forgets only what its digits could not hold.
"""

import math

from ..dynamics.fields import Integrator
from ..dynamics.parameters import Parameters, decay_theta, estimated_transition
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
)
from ..plan import point
from .fields import Estimator, Noise
from .noise import noise_rows, process_cov, sensor_cov
from .second_order import add_second_order
from .sensor import drop_reading, kalman_gain, linearise_sensor, rounding_of

STALLS_BETWEEN_RETURNS = 10


@inline
def return_to_trusted(estimator: Estimator) -> None:
    copy(estimator.estimate, estimator.trusted_estimate)
    copy(estimator.cov, estimator.trusted_cov)


@inline
def transformed_cov(estimator: Estimator, A: Array) -> Array:
    """The lower triangle of A Σ Aᵀ."""
    cov = lower_sandwich(A, estimator.cov)
    for i in range(estimator.ne):
        cov[i, i] += rounding_of(estimator, A[i], estimator.cov)
    return cov


@rare
def predict(parameters: Parameters, integrator: Integrator, noise: Noise, estimator: Estimator) -> bool:
    """Move the filter on, with the integrator's result in the spare stage. Whether that was finite."""
    cov = transformed_cov(estimator, estimated_transition(integrator, parameters, integrator.T))
    W = process_cov(integrator, noise, noise_rows(noise.process_noise, integrator.z[integrator.T]))
    add_lower(cov, 1.0, W)
    if is_finite(dot(integrator.f[integrator.T], integrator.f[integrator.T]) + entry_sum(cov)):
        copy(estimator.estimate[: integrator.nx], integrator.f[integrator.T])
        decay_theta(parameters, estimator.estimate[integrator.nx :])
        copy_symmetric(estimator.cov, cov)
        estimator.stalls = 0
        return True
    # A bad reading may have led here, and no sensor may see the state at fault. Or the plant is really
    # here, and readings need some samples to lead the estimate out.
    if estimator.stalls == 0:
        return_to_trusted(estimator)
    if is_finite(entry_sum(W)):
        add(estimator.cov, 1.0, W)
    estimator.stalls = (estimator.stalls + 1) % STALLS_BETWEEN_RETURNS
    return False


@rare
def update_gain(estimator: Estimator) -> None:
    """The gain and the corrected covariance for the readings in use, in Joseph's form."""
    C, V = loaded(estimator.C_now), loaded(estimator.V_now)
    for i in range(estimator.ny):
        if estimator.used[i] == 0.0:
            drop_reading(i, C, V)
    S = loaded(V)
    G = kalman_gain(product(C, estimator.cov), C, S)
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
        estimator.used[i] = 1.0 if noise.wait[i] == 0 else 0.0
        estimator.spread[i] = math.sqrt(quadratic(estimator.cov, estimator.C_now[i]) + estimator.V_now[i, i])
    update_gain(estimator)


@rare
def expect_readings(plan: Plan, noise: Noise, estimator: Estimator) -> bool:
    """Linearise the sensor at the predicted estimate, and expect every due reading. Whether it was finite."""
    linearise_readings(plan, noise, estimator)
    if not is_sound(estimator):
        for i in range(plan.ne):
            for j in range(plan.ne):
                estimator.cov[i, j] = plan.ne * abs(estimator.cov[i, j]) if i == j else 0.0
        linearise_readings(plan, noise, estimator)
    copy(estimator.prior_cov, estimator.cov)
    return is_finite(entry_sum(estimator.y_expected) + entry_sum(estimator.spread))
