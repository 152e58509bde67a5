"""The extended Kalman filter. All of the update but the innovation is ready before the measurement.

Each product A Σ Aᵀ gets a bound on its own rounding added to its diagonal. So Σ stays a covariance however
wide it is, and forgets only what its digits could not hold.
"""

import math

from ..dynamics.integrator import estimated_transition
from ..language import Array, inline, rare
from ..matrix import (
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
from ..stages import point
from ..workspace import Workspace
from .noise import noise_rows, process_cov, sensor_cov
from .second_order import add_second_order
from .sensor import drop_reading, kalman_gain, linearise_sensor, rounding_of

STALLS_BETWEEN_RETURNS = 10


@inline
def return_to_trusted(ws: Workspace) -> None:
    copy(ws.estimate, ws.trusted_estimate)
    copy(ws.cov, ws.trusted_cov)


@inline
def transformed_cov(ws: Workspace, A: Array) -> Array:
    """The lower triangle of A Σ Aᵀ."""
    cov = lower_sandwich(A, ws.cov)
    for i in range(ws.ne):
        cov[i, i] += rounding_of(ws, A[i], ws.cov)
    return cov


@rare
def predict(ws: Workspace) -> bool:
    """Move the filter on, with the integrator's result in the spare stage. Whether that was finite."""
    cov = transformed_cov(ws, estimated_transition(ws, ws.T))
    W = process_cov(ws, noise_rows(ws, ws.process_noise, ws.z[ws.T]))
    add_lower(cov, W)
    if is_finite(dot(ws.f[ws.T], ws.f[ws.T]) + entry_sum(cov)):
        copy(ws.estimate[: ws.nx], ws.f[ws.T])
        copy_symmetric(ws.cov, cov)
        ws.stalls = 0
        return True
    # A bad reading may have led here, and no sensor may see the state at fault. Or the plant is really
    # here, and readings need some samples to lead the estimate out.
    if ws.stalls == 0:
        return_to_trusted(ws)
    if is_finite(entry_sum(W)):
        add(ws.cov, 1.0, W)
    ws.stalls = (ws.stalls + 1) % STALLS_BETWEEN_RETURNS
    return False


@rare
def update_gain(ws: Workspace) -> None:
    """The gain and the corrected covariance for the readings in use, in Joseph's form."""
    C, V = loaded(ws.C_now), loaded(ws.V_now)
    for i in range(ws.ny):
        if ws.used[i] == 0.0:
            drop_reading(i, C, V)
    S = loaded(V)
    G = kalman_gain(product(C, ws.cov), C, S)
    rest = identity(ws.ne, ws.ne)
    add_product(rest, -1.0, G, C)
    cov = transformed_cov(ws, rest)
    add_lower(cov, lower_sandwich(G, V))
    copy_symmetric(ws.cov_corrected, cov)
    copy(ws.filter_gain, G)
    copy(ws.S_factor, S)


@inline
def is_sound(ws: Workspace) -> bool:
    """A covariance from outside, or from a function W, may be indefinite."""
    least = math.inf
    for i in range(ws.ny):
        least = min(least, ws.S_factor[i, i])
    for j in range(ws.ne):
        least = min(least, ws.cov_corrected[j, j])
    return least >= 0.0


@rare
def linearise_readings(ws: Workspace) -> None:
    z = point(ws, ws.estimate, ws.u_held, ws.forecast[0])
    if ws.nonlinear_sensor:
        copy(ws.C_now, linearise_sensor(ws, z, ws.y_expected))
    else:
        copy(ws.C_now, ws.sensor_matrix)
        copy(ws.y_expected, product(ws.sensor_matrix, ws.estimate))
    copy(ws.V_now, sensor_cov(ws, noise_rows(ws, ws.sensor_noise, z)))
    if ws.second_order:
        add_second_order(ws)
    for i in range(ws.ny):
        # Even an exact sensor is no better than the arithmetic.
        last_digits = ws.rounding * ws.y_expected[i]
        ws.V_now[i, i] += ws.rounding * ws.V_now[i, i] + rounding_of(ws, ws.C_now[i], ws.cov)
        ws.V_now[i, i] += last_digits * last_digits + ws.tiny
        ws.used[i] = 1.0 if ws.wait[i] == 0 else 0.0
        ws.spread[i] = math.sqrt(quadratic(ws.cov, ws.C_now[i]) + ws.V_now[i, i])
    update_gain(ws)


@rare
def expect_readings(ws: Workspace) -> bool:
    """Linearise the sensor at the predicted estimate, and expect every due reading. Whether it was finite."""
    linearise_readings(ws)
    if not is_sound(ws):
        for i in range(ws.ne):
            for j in range(ws.ne):
                ws.cov[i, j] = ws.ne * abs(ws.cov[i, j]) if i == j else 0.0
        linearise_readings(ws)
    copy(ws.prior_cov, ws.cov)
    return is_finite(entry_sum(ws.y_expected) + entry_sum(ws.spread))
