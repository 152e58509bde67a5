"""The two halves of a real-time step."""

import math

from .damping import control_step, retreat
from .dynamics.substeps import age_substeps, integrate
from .filter.estimator import expect_readings, predict
from .filter.gate import CALM_SAMPLES, CORRECTED, RETURNED
from .filter.readings import correct, given_cov_is_wrong, take_state
from .language import clock_us, inline, kernel, lanes, rare, rolled
from .matrix import add_product, clip, copy, entry_sum, fill, is_finite, loaded, product, symmetric
from .plan import (
    NEW_GRADIENT,
    SAME_GRADIENT,
    build_qp,
    follow_inputs,
    load_plan,
    nudge_plan,
    price_plan,
    relinearise,
    restart_plan,
    roll_out,
    shift_plan,
    shift_weights,
    take_step,
)
from .previews import advance_previews
from .projection import project_inputs
from .qp.margins import adapt_weights
from .qp.solve import solve_qp
from .qp.stage import is_preconditioned
from .qp.verdict import judge_limits
from .rival import challenge, commit
from .settings import adopt_settings, derive_settings
from .stages import add_up, delay_of, elapsed_us, first_total, is_running, point
from .tail import follow_tail
from .terminal import follow_lqr
from .workspace import (
    ANSWERED,
    FAULT,
    FRESH,
    MEASUREMENT_MISSING,
    MODEL_NOT_FINITE,
    NOT_CONVERGED,
    OVER_BUDGET,
    PREPARED,
    QP_FAILED,
    Workspace,
)

# What a feedback kernel returns. After a refusal nothing has changed.
DONE, NOT_PREPARED, NOT_A_COVARIANCE = range(3)

FAILURES_BEFORE_REST = 3  # then the plan's inputs are suspect too
SLOWER = 1.5  # than the last that the next iteration may turn out
FIRST_ITERATIONS = 40
RUNAWAY = 1e18  # an input beyond this is following a cost that has no minimum
CONVERGED = 1e-13, 1e-6


@inline
def start_feedback(ws: Workspace) -> None:
    ws.started, ws.allowed_us = clock_us(ws), min(ws.budget_us - ws.prepare_us, ws.feedback_budget_us)


@inline
def send_answer(ws: Workspace) -> None:
    for i in range(ws.nu):
        ws.u[delay_of(ws, i), i] = ws.answer[i]


@rare
def start_inputs(ws: Workspace) -> None:
    """Before the first sample, the last answer has been acting for ever."""
    copy(ws.u_held, ws.answer)
    for i in range(ws.nu):
        for k in range(delay_of(ws, i)):
            ws.u[k, i] = ws.answer[i]


@rare
def start_state(ws: Workspace) -> None:
    """From an estimate and its covariance, with all else that lasts cleared. The plan rests there."""
    adopt_settings(ws)
    copy(ws.trusted_estimate, ws.estimate)
    for cov in (ws.trusted_cov, ws.prior_cov):
        copy(cov, ws.cov)
    copy(ws.theta, ws.estimate[ws.nx :])
    fill(ws.innovation, math.nan)
    ws.calm, ws.step_share = CALM_SAMPLES, 1.0
    for k in range(ws.T + 1):
        copy(ws.x[k], ws.estimate[: ws.nx])
        for i in rolled(ws.nu):
            ws.u[k, i] = clip(ws.u_ref[k, i], ws.u_min[i], ws.u_max[i])
    copy(ws.answer, ws.u[0])
    start_inputs(ws)
    expect_readings(ws)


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
    if not expect_readings(ws):
        ws.status |= MODEL_NOT_FINITE
    if not ws.status & FAULT:
        build_qp(ws, NEW_GRADIENT)


@rare
def resume(ws: Workspace) -> None:
    """Recompute what is derived, and the scratch of a prepared step, from the lasting state."""
    derive_settings(ws)
    if ws.phase == PREPARED:
        load_plan(ws)
        integrate(ws, 0)
        await_measurement(ws)


@rare
def adopt_plan(ws: Workspace) -> None:
    ws.replanned = 0
    for i in range(ws.nu):
        for k in range(delay_of(ws, i), ws.T):
            ws.u[k, i] = ws.new_plan[min(k - delay_of(ws, i), ws.T - ws.longest_delay - 1), i]
    follow_inputs(ws)
    if ws.has_obstacles:
        commit(ws)
    load_plan(ws)
    integrate(ws, 0)


@rare
def post_plan(ws: Workspace) -> None:
    """`ws.new_plan` is for the next input to be chosen, even if its step is prepared."""
    ws.replanned = 1
    if ws.phase == PREPARED:
        ws.status &= ~FAULT
        adopt_plan(ws)
        await_measurement(ws)


@inline
def plan_cost(ws: Workspace) -> float:
    load_plan(ws)
    price_plan(ws)
    add_up(ws)
    return ws.totals[0] + ws.totals[1]


@rare
def plan_again(ws: Workspace) -> None:
    """The constructor's plan was for other settings. Go on from it or from u_ref, whichever is cheaper."""
    status, cost = ws.status, plan_cost(ws)
    for k in lanes(0, ws.T + 1):  # both are free until the plan is linearised
        copy(ws.new_plan[k], ws.u[k])
        copy(ws.defect[k], ws.x[k])
    restart_plan(ws, 1)
    roll_out(ws)
    if not plan_cost(ws) < cost:
        for k in lanes(0, ws.T + 1):
            copy(ws.u[k], ws.new_plan[k])
            copy(ws.x[k], ws.defect[k])
    load_plan(ws)
    integrate(ws, 0)
    await_measurement(ws)
    ws.allowed_us = math.inf  # a first step may overrun, but must not start from a stale plan
    improve_plan(ws, FIRST_ITERATIONS)
    ws.status = status


@kernel
def prepare(ws: Workspace, applied: int) -> None:
    """All that does not need the measurement. If `applied`, `ws.u_applied` replaces the last answer."""
    ws.started, ws.allowed_us, ws.status = clock_us(ws), 0.5 * ws.budget_us, 0  # the rest is for `feedback`
    advance_previews(ws)
    outdated = ws.phase == FRESH and ws.settings_changed != 0 and not ws.replanned
    changed = ws.settings_changed
    if changed:
        adopt_settings(ws)
    if ws.follows_lqr and ws.lqr[0] > 0.0:
        follow_lqr(ws, changed)
    if ws.chooses_substeps:
        age_substeps(ws)
    if ws.has_tail and ws.open_ended[0] > 0.0:
        follow_tail(ws, changed)
    for i in range(ws.nu):
        if ws.phase == FRESH:
            ws.answer[i] = clip(ws.u_ref[0, i], ws.u_min[i], ws.u_max[i])
        if applied:
            if is_finite(ws.u_applied[i]):
                ws.answer[i] = ws.u_applied[i]
            else:
                ws.status |= MEASUREMENT_MISSING
    copy(ws.applied, ws.answer)
    ws.samples += 1.0
    if ws.phase == FRESH:
        start_inputs(ws)
    else:
        send_answer(ws)
        copy(ws.u_held, ws.u[0])
        shift_plan(ws)
        if ws.dual:
            shift_weights(ws)
        for i in range(ws.ny):
            ws.wait[i] = (ws.wait[i] if ws.wait[i] > 0 else ws.measure_every[i]) - 1
    copy(ws.theta, ws.estimate[ws.nx :])
    if (ws.controls_steps or ws.guards) and outdated:
        plan_again(ws)
    if ws.controls_steps:
        nudge_plan(ws)
    load_plan(ws)
    copy(ws.z[ws.T], point(ws, ws.estimate, ws.u_held, ws.forecast_held))
    integrate_plan(ws)
    if ws.phase != FRESH and not predict(ws):
        ws.status |= MODEL_NOT_FINITE
    if ws.replanned:
        adopt_plan(ws)
    if ws.has_obstacles and not ws.status & FAULT:
        challenge(ws)
    await_measurement(ws)
    if ws.phase == FRESH:
        copy(ws.trusted_y, ws.y_expected)
    ws.phase = PREPARED
    ws.prepare_us = elapsed_us(ws)


@kernel
def record_step(ws: Workspace) -> bool:
    """Before a further iteration: whether the QP's step is more than rounding.

    With a held gradient, the model of E stays centred where it was taken, so it gets this step's pull.
    """
    for k in lanes(0, ws.T + 1):
        dw, moved = loaded(ws.dw[k]), 0.0
        for i in range(ws.nz):
            moved += 1.0 if abs(dw[ws.nv + i]) > CONVERGED[ws.single] * abs(ws.z[k, i]) else 0.0
        ws.tally[k, 0] = moved if is_running(ws, k) else 0.0
        if ws.hold_gradient and is_preconditioned(ws):
            add_product(ws.drag[k], 1.0 if is_running(ws, k) else 0.0, ws.blocks[k], dw)
            if ws.curved_noise:
                pull = product(symmetric(ws.noise_curvature[k]), dw[ws.nv :])
                for i in range(ws.nz):
                    ws.drag[k, ws.nv + i] += pull[i] if is_running(ws, k) else 0.0
    if ws.hold_gradient:
        ws.gamma_start = ws.gamma
    return first_total(ws) > 0.0


@inline
def rebuild(ws: Workspace, gradient: int) -> None:
    """The QP again, once the measurement is in."""
    if ws.dual and ws.phase == PREPARED:
        copy(ws.cov_corrected, ws.cov)
    relinearise(ws, gradient)


@inline
def runs_away(ws: Workspace) -> bool:
    furthest = 0.0
    for k in range(ws.T):
        for i in range(ws.nu):
            furthest = max(furthest, abs(ws.u[k, i] + ws.dw[k, ws.nc + i]))
    return furthest > RUNAWAY


@kernel
def improve_plan(ws: Workspace, iterations: int) -> None:
    """The real-time iterations at the corrected estimate."""
    before = -ws.prepare_us  # the first iteration began there
    for iteration in range(iterations):
        if iteration > 0:
            if ws.controls_steps and not ws.hold_gradient and ws.step_share < 1.0:
                retreat(ws, 0)
            rebuild(ws, SAME_GRADIENT if ws.hold_gradient else NEW_GRADIENT)
        if not ws.status & FAULT:
            outcome = solve_qp(ws, 0)
            ws.status |= outcome
        if ws.traced_costs and not ws.status & FAULT and runs_away(ws):
            ws.status |= QP_FAILED
        if ws.status & FAULT:
            return
        if len(ws.curved_inputs) > 0:
            project_inputs(ws)
        again = iteration + 1 < iterations and record_step(ws)
        if ws.controls_steps:
            control_step(ws)
        take_step(ws)
        if ws.dual:
            adapt_weights(ws)
        if again and ws.allowed_us < math.inf:
            now = elapsed_us(ws)
            again, before = now + SLOWER * (now - before) < ws.allowed_us, now
        if not again:
            break
    if ws.n_rows > ws.nu + ws.nv:
        ws.status |= judge_limits(ws)


@kernel
def answer(ws: Workspace) -> None:
    """Leave a finite input inside its limits in `ws.answer`, whatever went wrong."""
    improve_plan(ws, ws.iterations)
    if ws.status & FAULT:
        ws.failures = min(ws.failures + 1, FAILURES_BEFORE_REST)
        restart_plan(ws, 1 if ws.failures == FAILURES_BEFORE_REST else 0)
    else:
        ws.failures = 0
    if ws.has_roots and ws.lenient:
        ws.status |= MODEL_NOT_FINITE
    if ws.chooses_substeps and ws.unresolved:
        ws.status |= NOT_CONVERGED
    for i in range(ws.nu):
        value = ws.u[delay_of(ws, i), i]
        if ws.nv > 0:
            value = clip(value, ws.answer[i] - ws.du_max[i], ws.answer[i] + ws.du_max[i])
        value = value if is_finite(value) else ws.answer[i]
        # Bounds that were set since `prepare` hold already.
        ws.answer[i] = clip(value, ws.new.u_min[i], ws.new.u_max[i])
    send_answer(ws)
    ws.phase = ANSWERED


@inline
def account(ws: Workspace) -> None:
    ws.feedback_us = elapsed_us(ws)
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
    start_feedback(ws)
    outcome = correct(ws)
    if outcome != CORRECTED:
        # The QP was built too far from here to be of use.
        restart_plan(ws, 1 if outcome == RETURNED else 0)
        copy(ws.theta, ws.estimate[ws.nx :])
        rebuild(ws, NEW_GRADIENT)
    answer(ws)
    account(ws)
    return DONE


@kernel
def feedback_state(ws: Workspace, with_cov: int) -> int:
    """The same from an outside estimate in `ws.given_x` and, if `with_cov`, `ws.given_cov`."""
    if ws.phase != PREPARED:
        return NOT_PREPARED
    start_feedback(ws)
    if with_cov and given_cov_is_wrong(ws):
        return NOT_A_COVARIANCE
    take_state(ws, with_cov)
    answer(ws)
    account(ws)
    return DONE
