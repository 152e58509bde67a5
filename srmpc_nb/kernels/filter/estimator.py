"""The extended Kalman filter. All of the update but the innovation is ready before the measurement."""

import math

from ..dynamics.integrator import estimated_transition
from ..language import inline, kernel
from ..matrix import (
    add,
    add_lower,
    add_product,
    copy,
    copy_symmetric,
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
from .sensor import drop_reading, kalman_gain, linearise_sensor

CALM_SAMPLES = 10  # so many readings in a row must fit before an estimate is trusted
STALLS_BETWEEN_RETURNS = 10


@inline
def return_to_trusted(ws: Workspace) -> None:
    copy(ws.estimate, ws.trusted_estimate)
    copy(ws.cov, ws.trusted_cov)


@kernel
def predict(ws: Workspace) -> bool:
    """Move the filter on, with the integrator's result in the spare stage. Whether that was finite."""
    cov = lower_sandwich(estimated_transition(ws, ws.T), ws.cov)
    add_lower(cov, ws.W_estimated)
    if is_finite(entry_sum(ws.f[ws.T]) + entry_sum(cov)):
        copy(ws.estimate[: ws.nx], ws.f[ws.T])
        copy_symmetric(ws.cov, cov)
        ws.stalls = 0
        return True
    # A bad reading may have led here, and no sensor may see the state at fault. Or the plant is really
    # here, and readings need some samples to lead the estimate out.
    if ws.stalls == 0:
        return_to_trusted(ws)
    add(ws.cov, 1.0, ws.W_estimated)
    ws.stalls = (ws.stalls + 1) % STALLS_BETWEEN_RETURNS
    return False


@kernel
def update_gain(ws: Workspace) -> None:
    """The gain and the corrected covariance for the readings in use, in Joseph's form, which stays PSD."""
    C, V = loaded(ws.C_now), loaded(ws.V)
    for i in range(ws.ny):
        if ws.used[i] == 0.0:
            drop_reading(i, C, V)
    S = loaded(V)
    G = kalman_gain(product(C, ws.cov), C, S)
    rest = identity(ws.ne, ws.ne)
    add_product(rest, -1.0, G, C)
    cov = lower_sandwich(rest, ws.cov)
    add_lower(cov, lower_sandwich(G, V))
    copy_symmetric(ws.cov_corrected, cov)
    copy(ws.filter_gain, G)
    copy(ws.S_factor, S)


@kernel
def expect_readings(ws: Workspace) -> bool:
    """Linearise the sensor at the predicted estimate, and expect every due reading. Whether it was finite."""
    copy(ws.prior_cov, ws.cov)
    if ws.nonlinear_sensor:
        copy(ws.C_now, linearise_sensor(ws, point(ws, ws.estimate, ws.u_held, ws.forecast[0]), ws.y_expected))
    else:
        copy(ws.C_now, ws.sensor_matrix)
        copy(ws.y_expected, product(ws.sensor_matrix, ws.estimate))
    for i in range(ws.ny):
        ws.used[i] = 1.0 if ws.wait[i] == 0 else 0.0
        ws.spread[i] = math.sqrt(quadratic(ws.cov, ws.C_now[i]) + ws.V[i, i])
    update_gain(ws)
    if not is_finite(entry_sum(ws.y_expected) + entry_sum(ws.spread)):
        return False
    if ws.calm >= CALM_SAMPLES:
        copy(ws.trusted_estimate, ws.estimate)
        copy(ws.trusted_cov, ws.cov)
        copy(ws.trusted_y, ws.y_expected)
    return True
