"""The filter along a log, a chunk at a time. A piece starts with a row's readings, or carries a gap on."""

import math

from .dynamics.substeps import integrate
from .filter.estimator import expect_readings, predict
from .filter.gate import residual
from .filter.readings import correct
from .language import inline, kernel, zeros
from .matrix import copy, dot, fill, is_finite, product, solve_lower
from .stages import point
from .workspace import MODEL_NOT_FINITE, NOT_CONVERGED, Workspace


@inline
def filter_row(ws: Workspace, n: int) -> None:
    """With S = L D Lᵀ, the innovations are whitened as D^-½ L⁻¹ ν."""
    if not expect_readings(ws):
        ws.status |= MODEL_NOT_FINITE
    correct(ws)
    whitened = zeros(ws.ny)
    for i in range(ws.ny):
        whitened[i] = ws.innovation[i] if ws.used[i] > 0.0 else 0.0
    solve_lower(ws.S_factor, whitened)
    for i in range(ws.ny):
        ws.past_precision[n, i] = ws.S_factor[i, i] if ws.used[i] > 0.0 else 1.0
        ws.past_residual[n, i] = whitened[i] * math.sqrt(ws.past_precision[n, i])
    if ws.replaying:
        copy(ws.past_used[n], ws.used)
        copy(ws.past_spread[n], ws.spread)
        copy(ws.past_estimate[n], ws.estimate)
        copy(ws.past_cov[n], ws.cov)


@inline
def free_row(ws: Workspace, n: int) -> None:
    if ws.nonlinear_sensor:
        ws.sensor.value(ws, point(ws, ws.estimate, ws.u_held, ws.forecast[0]), ws.y_expected)
    else:
        copy(ws.y_expected, product(ws.sensor_matrix, ws.estimate))
    for i in range(ws.ny):
        ws.innovation[i] = residual(ws, i, ws.y_expected[i])
        ws.past_residual[n, i] = 0.0 if math.isnan(ws.y[i]) else ws.innovation[i]


@kernel
def follow_log(ws: Workspace, pieces: int) -> None:
    for n in range(pieces):
        copy(ws.forecast[0], ws.piece_forecast[n])
        if ws.piece_reads[n]:
            copy(ws.y, ws.piece_y[n])
            if ws.replaying or ws.filtering:
                filter_row(ws, n)
            else:
                free_row(ws, n)
            copy(ws.past_innovation[n], ws.innovation)
            copy(ws.past_expected[n], ws.y_expected)
            ws.past_status[n], ws.status = ws.status, 0
        if ws.piece_stretch[n] > 0.0:
            ws.stretch = ws.piece_stretch[n]
            copy(ws.u_held, ws.piece_u[n])
            copy(ws.z[0], point(ws, ws.estimate, ws.u_held, ws.forecast[0]))
            ws.lenient = 0
            if ws.chooses_substeps and ws.kinked and is_finite(ws.motion_checked[0]):
                fill(ws.motion_checked, 0.0)  # any row may cross a kink. A search has made them infinite
            integrate(ws, 0)
            if ws.has_roots and not is_finite(dot(ws.f[0], ws.f[0])):
                ws.lenient = 1
                integrate(ws, 0)
            if ws.chooses_substeps and ws.unresolved:
                ws.status |= NOT_CONVERGED
            if not (ws.replaying or ws.filtering):
                copy(ws.estimate[: ws.nx], ws.f[0])
            elif not predict(ws):
                ws.status |= MODEL_NOT_FINITE
