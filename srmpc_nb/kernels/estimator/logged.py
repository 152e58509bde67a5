"""The filter along a log, a chunk at a time. A piece starts with a row's readings, or carries a gap on."""

import math

from ..codes import MODEL_NOT_FINITE, NOT_CONVERGED
from ..dynamics.fields import Integrator
from ..dynamics.parameters import Parameters
from ..dynamics.substeps import integrate
from ..fields import Plan
from ..language import inline, kernel, zeros
from ..linalg.matrix import copy, dot, fill, is_finite, product, solve_lower
from ..plan import point
from .fields import Estimator, Logged, Noise
from .gate import residual
from .kalman import expect_readings, predict
from .readings import correct


@inline
def filter_row(
    plan: Plan,
    parameters: Parameters,
    integrator: Integrator,
    noise: Noise,
    estimator: Estimator,
    log: Logged,
    n: int,
) -> None:
    """With S = L D Lᵀ, the innovations are whitened as D^-½ L⁻¹ ν."""
    if not expect_readings(plan, noise, estimator):
        estimator.status |= MODEL_NOT_FINITE
    correct(plan, parameters, integrator, noise, estimator)
    whitened = zeros(plan.ny)
    for i in range(plan.ny):
        whitened[i] = estimator.innovation[i] if estimator.used[i] > 0.0 else 0.0
    solve_lower(estimator.S_factor, whitened)
    for i in range(plan.ny):
        log.past_precision[n, i] = estimator.S_factor[i, i] if estimator.used[i] > 0.0 else 1.0
        log.past_residual[n, i] = whitened[i] * math.sqrt(log.past_precision[n, i])
    if integrator.replaying:
        copy(log.past_used[n], estimator.used)
        copy(log.past_spread[n], estimator.spread)
        copy(log.past_estimate[n], estimator.estimate)
        copy(log.past_cov[n], estimator.cov)


@inline
def free_row(plan: Plan, noise: Noise, estimator: Estimator, log: Logged, n: int) -> None:
    if noise.nonlinear_sensor:
        noise.sensor.value(
            point(plan, estimator.estimate, plan.u_held, plan.forecast[0]), estimator.y_expected
        )
    else:
        copy(estimator.y_expected, product(noise.sensor_matrix, estimator.estimate))
    for i in range(plan.ny):
        estimator.innovation[i] = residual(noise, estimator, i, estimator.y_expected[i])
        log.past_residual[n, i] = 0.0 if math.isnan(estimator.y[i]) else estimator.innovation[i]


@kernel
def follow_log(
    plan: Plan,
    parameters: Parameters,
    integrator: Integrator,
    noise: Noise,
    estimator: Estimator,
    log: Logged,
    pieces: int,
) -> None:
    for n in range(pieces):
        copy(plan.forecast[0], log.piece_forecast[n])
        if log.piece_reads[n]:
            copy(estimator.y, log.piece_y[n])
            if integrator.replaying or log.filtering:
                filter_row(plan, parameters, integrator, noise, estimator, log, n)
            else:
                free_row(plan, noise, estimator, log, n)
            copy(log.past_innovation[n], estimator.innovation)
            copy(log.past_expected[n], estimator.y_expected)
            log.past_status[n], estimator.status = estimator.status, 0
        if log.piece_stretch[n] > 0.0:
            integrator.stretch = log.piece_stretch[n]
            copy(plan.u_held, log.piece_u[n])
            copy(integrator.z[0], point(plan, estimator.estimate, plan.u_held, plan.forecast[0]))
            parameters.lenient = 0
            if integrator.chooses_substeps and integrator.kinked and is_finite(integrator.motion_checked[0]):
                fill(
                    integrator.motion_checked, 0.0
                )  # any row may cross a kink. A search has made them infinite
            integrate(parameters, integrator, noise, 0)
            if integrator.has_roots and not is_finite(dot(integrator.f[0], integrator.f[0])):
                parameters.lenient = 1
                integrate(parameters, integrator, noise, 0)
            if integrator.chooses_substeps and integrator.unresolved:
                estimator.status |= NOT_CONVERGED
            if not (integrator.replaying or log.filtering):
                copy(estimator.estimate[: plan.nx], integrator.f[0])
            elif not predict(parameters, integrator, noise, estimator):
                estimator.status |= MODEL_NOT_FINITE
