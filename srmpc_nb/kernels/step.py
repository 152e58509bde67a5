"""The two halves of a real-time step."""

from .dynamics.integrator import integrate, load_point
from .filter.estimator import expect_readings, predict
from .filter.readings import CORRECTED, RETURNED, correct, given_cov_is_wrong, take_state
from .language import clock_us, inline, kernel, lanes
from .matrix import add_product, clip, copy, copy_lower, difference, dot, entry_sum, is_finite
from .plan import build_qp, load_plan, relinearise, restart_plan, shift_plan
from .qp.riccati import stage_step
from .qp.solve import solve_qp
from .qp.working_set import soft_cost
from .settings import adopt_settings
from .workspace import (
    ANSWERED,
    FAULT,
    FRESH,
    MEASUREMENT_MISSING,
    MODEL_NOT_FINITE,
    OVER_BUDGET,
    PREPARED,
    SOFT_BOUND_EXCEEDED,
    Workspace,
)

# What a feedback kernel returns. After a refusal nothing has changed.
DONE, NOT_PREPARED, NOT_A_COVARIANCE = range(3)

FAILURES_BEFORE_REST = 3  # then the plan's inputs are suspect too
CONVERGED = 1e-13


@inline
def elapsed_us(ws: Workspace, started: float) -> float:
    elapsed = clock_us(ws) - started
    return elapsed + 4294967296.0 if elapsed < 0.0 else elapsed


@kernel
def start_inputs(ws: Workspace) -> None:
    """Before the first sample, the last answer has been acting for ever."""
    copy(ws.u_held, ws.answer)
    for k in range(ws.delay):
        copy(ws.u[k], ws.answer)


@inline
def integrate_plan(ws: Workspace) -> None:
    """Near an empty tank the integrator's points dip below 0, and holding the input would never lead out."""
    ws.lenient = 0
    integrate(ws, 0)
    if ws.has_roots:
        total = 0.0
        for k in range(ws.T + 1):
            total += entry_sum(ws.f[k]) + entry_sum(ws.J[k])
        if not is_finite(total):
            ws.lenient = 1
            integrate(ws, 0)


@kernel
def await_measurement(ws: Workspace) -> None:
    """The end of `prepare`, once the plan is integrated and the filter has moved on."""
    copy_lower(ws.Sigma[0], ws.cov)
    if not expect_readings(ws):
        ws.status |= MODEL_NOT_FINITE
    if not ws.status & FAULT:
        build_qp(ws, 0)


@kernel
def resume(ws: Workspace) -> None:
    """Recompute the scratch of a prepared step from the lasting state."""
    if ws.phase == PREPARED:
        load_plan(ws)
        integrate(ws, 0)
        await_measurement(ws)


@kernel
def prepare(ws: Workspace, applied: int) -> None:
    """All that does not need the measurement. If `applied`, `ws.u_applied` replaces the last answer."""
    started = clock_us(ws)
    ws.status = 0
    adopt_settings(ws)
    for i in range(ws.nu):
        if ws.phase == FRESH:
            ws.answer[i] = clip(ws.u_ref[0, i], ws.u_min[i], ws.u_max[i])
        if applied:
            if is_finite(ws.u_applied[i]):
                ws.answer[i] = ws.u_applied[i]
            else:
                ws.status |= MEASUREMENT_MISSING
    if ws.phase == FRESH:
        start_inputs(ws)
    else:
        shift_plan(ws)
        for i in range(ws.ny):
            ws.wait[i] = (ws.wait[i] if ws.wait[i] > 0 else ws.measure_every[i]) - 1
    copy(ws.theta, ws.estimate[ws.nx :])
    load_plan(ws)
    load_point(ws, ws.T, ws.estimate, ws.u_held)
    integrate_plan(ws)
    if ws.phase != FRESH and not predict(ws):
        ws.status |= MODEL_NOT_FINITE
    await_measurement(ws)
    ws.phase = PREPARED
    ws.prepare_us = elapsed_us(ws, started)


@kernel
def record_step(ws: Workspace) -> bool:
    """Before a further iteration: whether the step to the best plan was more than rounding.

    With a held gradient, the model of E stays centred where it was taken, so it gets this step's pull.
    """
    moved = False
    e = dot(ws.g[ws.T, : ws.nx], difference(ws.best_x[ws.T], ws.x[ws.T]))
    for k in range(ws.T):
        dw = stage_step(ws, k, ws.best_x, ws.best_u)
        for i in range(ws.nz):
            moved = moved or abs(dw[ws.nv + i]) > CONVERGED * abs(ws.z[k, i])
        if ws.hold_gradient and ws.learning:
            add_product(ws.drag[k], 1.0, ws.blocks[k], dw)
            e += dot(ws.g[k], dw[ws.nv :])
    if ws.hold_gradient:
        ws.gamma_start += ws.rho * e
    return moved


@kernel
def improve_plan(ws: Workspace) -> None:
    """The real-time iterations at the corrected estimate."""
    for iteration in range(ws.iterations):
        if iteration > 0:
            relinearise(ws, ws.hold_gradient)
        if not ws.status & FAULT:
            outcome = solve_qp(ws)
            ws.status |= outcome
        if ws.status & FAULT:
            return
        again = False
        if iteration + 1 < ws.iterations:
            again = record_step(ws)
        for k in lanes(0, ws.T + 1):
            copy(ws.x[k], ws.best_x[k])
            copy(ws.u[k], ws.best_u[k])
        copy(ws.theta, ws.estimate[ws.nx :])
        if not again:
            return


@kernel
def answer(ws: Workspace) -> None:
    """Leave a finite input inside its limits in `ws.answer`, whatever went wrong."""
    improve_plan(ws)
    if ws.status & FAULT:
        ws.failures = min(ws.failures + 1, FAILURES_BEFORE_REST)
        restart_plan(ws, 1 if ws.failures == FAILURES_BEFORE_REST else 0)
    else:
        ws.failures = 0
    if ws.has_roots and ws.lenient:
        ws.status |= MODEL_NOT_FINITE
    for i in range(ws.nu):
        value = ws.u[ws.delay, i]
        if ws.nv > 0:
            value = clip(value, ws.answer[i] - ws.du_max[i], ws.answer[i] + ws.du_max[i])
        # Bounds that were set since `prepare` hold already.
        ws.answer[i] = clip(value, ws.new_u_min[i], ws.new_u_max[i])
    copy(ws.u[ws.delay], ws.answer)
    if ws.soft:
        for k in range(ws.T + 1):
            if soft_cost(ws, ws.x[k]) > 0.0:
                ws.status |= SOFT_BOUND_EXCEEDED
    ws.phase = ANSWERED


@inline
def account(ws: Workspace, started: float) -> None:
    ws.feedback_us = elapsed_us(ws, started)
    ws.worst_us = max(ws.worst_us, ws.prepare_us + ws.feedback_us)
    ws.steps += 1.0
    if ws.prepare_us + ws.feedback_us > ws.budget_us or ws.feedback_us > ws.feedback_budget_us:
        ws.status |= OVER_BUDGET
        ws.overruns += 1.0


@kernel
def feedback(ws: Workspace) -> int:
    """From the measurement in `ws.y` to the input in `ws.answer`."""
    if ws.phase != PREPARED:
        return NOT_PREPARED
    started = clock_us(ws)
    outcome = correct(ws)
    if outcome != CORRECTED:
        # The QP was built too far from here to be of use.
        restart_plan(ws, 1 if outcome == RETURNED else 0)
        copy(ws.theta, ws.estimate[ws.nx :])
        relinearise(ws, 0)
    answer(ws)
    account(ws, started)
    return DONE


@kernel
def feedback_state(ws: Workspace, with_cov: int) -> int:
    """The same from an outside estimate in `ws.given_x` and, if `with_cov`, `ws.given_cov`."""
    if ws.phase != PREPARED:
        return NOT_PREPARED
    started = clock_us(ws)
    if with_cov and given_cov_is_wrong(ws):
        return NOT_A_COVARIANCE
    take_state(ws, with_cov)
    answer(ws)
    account(ws, started)
    return DONE
