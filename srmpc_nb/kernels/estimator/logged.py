"""The filter along a log, a chunk at a time. A piece starts with a row's readings, or carries a gap on."""

import math

from ..codes import MODEL_NOT_FINITE, NOT_CONVERGED
from ..dynamics.substeps import integrate
from ..language import inline, kernel, zeros
from ..linalg.matrix import copy, dot, fill, is_finite, product
from ..plan import point
from .fields import Filter, Logged
from .gate import residual, start_gate
from .kalman import advance_filter, expect_readings, open_sample, present_slot
from .noise import adapted_values
from .presence import screen_readings
from .readings import correct
from .watch import whiten


@kernel
def start_log(f: Filter) -> None:
    """From an estimate and its covariance, with all else that lasts cleared."""
    start_gate(f.estimator, f.gate)
    open_sample(f)
    advance_filter(f, True)


@inline
def filter_row(f: Filter, log: Logged, n: int) -> None:
    estimator = f.estimator
    if not expect_readings(f):
        estimator.status |= MODEL_NOT_FINITE
    screen_readings(f.noise, estimator, False)
    correct(f, present_slot(f))
    whitened = zeros(f.ny)
    for i in range(f.ny):
        whitened[i] = estimator.innovation[i] if estimator.used[i] > 0.0 else 0.0
        log.row_precision[n, i] = estimator.S_factor[i, i] if estimator.used[i] > 0.0 else 1.0
    whiten(estimator, whitened)
    copy(log.row_residual[n], whitened)
    if f.integrator.replaying:
        copy(log.row_used[n], estimator.used)
        copy(log.row_std[n], estimator.spread)
        copy(log.row_estimate[n], estimator.estimate)
        copy(log.row_cov[n], estimator.cov)
        copy(
            log.row_adapted[n],
            adapted_values(f),
        )


@inline
def free_row(f: Filter, log: Logged, n: int) -> None:
    plan, noise, estimator = f.plan, f.noise, f.estimator
    if noise.nonlinear_sensor:
        noise.sensor.value(point(f, estimator.estimate, plan.u_held, plan.forecast[0]), estimator.y_expected)
    else:
        copy(estimator.y_expected, product(noise.sensor_matrix, estimator.estimate))
    for i in range(f.ny):
        estimator.innovation[i] = residual(noise, i, estimator.y[i], estimator.y_expected[i])
        log.row_residual[n, i] = 0.0 if math.isnan(estimator.y[i]) else estimator.innovation[i]


@inline
def integrate_piece(f: Filter) -> None:
    plan, parameters, integrator = f.plan, f.parameters, f.integrator
    copy(integrator.z[0], point(f, f.estimator.estimate, plan.u_held, plan.forecast[0]))
    parameters.lenient = 0
    if integrator.chooses_substeps and integrator.kinked and is_finite(integrator.motion_checked[0]):
        fill(integrator.motion_checked, 0.0)  # any row may cross a kink. A search has made them infinite
    integrate(parameters, integrator, f.noise, 0)
    if integrator.has_roots and not is_finite(dot(integrator.f[0], integrator.f[0])):
        parameters.lenient = 1
        integrate(parameters, integrator, f.noise, 0)
    if integrator.chooses_substeps and integrator.unresolved:
        f.estimator.status |= NOT_CONVERGED


@kernel
def follow_log(f: Filter, log: Logged, pieces: int) -> None:
    estimator, past, filtering = f.estimator, f.past, f.integrator.replaying or log.filtering != 0
    for n in range(pieces):
        copy(f.plan.forecast[0], log.piece_forecast[n])
        if past.has_window:
            copy(past.past_forecast[past.newest], log.piece_forecast[n])
        if log.piece_reads[n]:
            copy(estimator.y, log.piece_y[n])
            if filtering:
                filter_row(f, log, n)
            else:
                free_row(f, log, n)
            copy(log.row_innovation[n], estimator.innovation)
            copy(log.row_expected[n], estimator.y_expected)
            log.row_status[n], estimator.status = estimator.status, 0
        if log.piece_stretch[n] > 0.0:
            f.integrator.stretch = log.piece_stretch[n]
            copy(f.plan.u_held, log.piece_u[n])
            open_sample(f)
            integrate_piece(f)
            if filtering:
                advance_filter(f, False)
            else:
                copy(estimator.estimate[: f.nx], f.integrator.f[0])
