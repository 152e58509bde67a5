"""The two halves of a real-time step."""

import math

from ..codes import (
    ANSWERED,
    FAULT,
    FRESH,
    INFEASIBLE,
    MEASUREMENT_MISSING,
    MEASUREMENT_REJECTED,
    MODEL_NOT_FINITE,
    NOT_CONVERGED,
    OTHERS_CHANGED,
    OVER_BUDGET,
    PREPARED,
)
from ..dynamics.substeps import age_substeps
from ..estimator.fields import Estimator
from ..estimator.gate import CORRECTED, RETURNED
from ..estimator.kalman import advance_filter, expect_readings, open_sample, present_slot
from ..estimator.late import take_late_readings
from ..estimator.noise import is_awake
from ..estimator.presence import advance_schedule, note_presence, screen_readings
from ..estimator.readings import correct, take_state
from ..fields import Limits, Plan
from ..language import clock_us, inline, kernel, rare
from ..levels import admitted, note_input, rate_origin
from ..linalg.matrix import clip, copy, entry_sum, is_finite
from ..objectives.crossings import count_crossings
from ..objectives.fields import Cost
from ..objectives.loss import KEPT, SHIFTED
from ..objectives.tail import follow_tail
from ..objectives.turns import begin_turn, end_turn
from ..plan import point
from ..qp.solve import forget_qp
from ..sqp.driver import iterate
from ..sqp.fields import Sqp
from ..sqp.flags import judge_limits
from ..sqp.linearise import build_qp, evaluate_stages, integrate_plan, linearise, load_plan
from ..sqp.merit import price_step, search_line
from ..sqp.nlp import Nlp
from ..sqp.risk import judge_risk
from ..sqp.scales import LIFE
from ..sqp.start import hold_states, nudge_plan
from ..stages import delay_of
from ..validity import SINGULAR, is_overload
from ..workspace import Workspace
from .fields import Pending, Sample, Search, SecondPlan
from .multistart import try_second_plan
from .previews import advance_previews
from .search import search_levels
from .settings import adopt_settings, is_at_least
from .shift import shift_levels, shift_memory, shift_plan
from .start import (
    adopt_given_plan,
    await_measurement,
    follow_reference,
    rest_plan,
    resting_input,
    start_controller,
    start_inputs,
    take_in_disturbance,
)

# What a feedback kernel returns. After a refusal nothing has changed.
DONE, NOT_PREPARED, NOT_A_COVARIANCE, NO_FILTER = range(4)

NO_ACTUATOR = 100.0  # times its furthest bound, beyond which an input that was applied is a code
FAILURES_BEFORE_REST = 3  # then the plan's inputs are suspect too
CORRECTIONS = 12  # linearisations that a step may add, where the model does not bear out its input
TRIES_PER_ITERATION = 4  # and that each iteration may take on average


@inline
def send_answer(plan: Plan, sample: Sample) -> None:
    for i in range(plan.nu):
        plan.u[delay_of(plan, i), i] = sample.answer[i]


@inline
def take_applied(cost: Cost, limits: Limits, sqp: Sqp, sample: Sample, applied: bool) -> None:
    for i in range(sample.nu):
        if sample.phase == FRESH:
            sample.answer[i] = resting_input(cost, limits, i)
        if applied:
            value, size = sample.u_applied[i], max(abs(limits.u_min[i]), abs(limits.u_max[i]))
            if not is_finite(value):
                sqp.status |= MEASUREMENT_MISSING
            elif is_overload(value) or (
                abs(value) > NO_ACTUATOR * size and limits.u_max[i] > limits.u_min[i]
            ):
                sqp.status |= MEASUREMENT_REJECTED
            else:
                sample.answer[i] = value
        if limits.levels.has_discrete:
            note_input(limits.levels, i, sample.answer[i], sample.phase == FRESH)
    copy(sample.applied, sample.answer)


@rare
def plan_again(nlp: Nlp, pending: Pending, second: SecondPlan) -> None:
    """The constructor's plan was for other settings."""
    status = nlp.sqp.status
    if nlp.estimator.filters:
        expect_readings(nlp)
    start_controller(nlp, pending, second)
    nlp.sqp.status = status


@kernel
def prepare(ws: Workspace, applied: bool) -> None:
    """All that does not need the measurement. If `applied`, `u_applied` replaces the last answer."""
    plan, parameters, integrator, noise, estimator, cost, limits = (
        ws.plan,
        ws.parameters,
        ws.integrator,
        ws.noise,
        ws.estimator,
        ws.cost,
        ws.limits,
    )
    backoffs, solution, step, sqp, pending, second, sample = (
        ws.backoffs,
        ws.solution,
        ws.step,
        ws.sqp,
        ws.pending,
        ws.second,
        ws.sample,
    )
    forget_qp(solution, ws.work)
    began, changed = clock_us(), pending.settings_changed
    watching = backoffs.counts_crossings and (is_awake(ws.adaptation) or entry_sum(backoffs.widening) > 0.0)
    if watching and sample.phase == ANSWERED:
        count_crossings(ws)
    sqp.status = 0
    if step.nonlinear and cost.varying_cost and step.step_length > 0.0:  # while the cost is still the same
        if ws.long_stages:
            search_line(ws, linearise(ws), 1, True)
        else:
            load_plan(plan, parameters, integrator, estimator)
            price_step(plan, cost, limits, step)
    same_problem = advance_previews(plan, ws.previews) and changed & OTHERS_CHANGED == 0
    if changed:
        adopt_settings(ws, pending)
    follow_reference(ws, pending, changed)
    if integrator.chooses_substeps:
        age_substeps(integrator)
    if cost.has_tail and cost.open_ended[0] > 0.0:
        follow_tail(ws, changed)
    take_applied(cost, limits, sqp, sample, applied)
    sample.samples += 1.0
    if sample.phase == FRESH:
        start_inputs(plan, sample)
        if (step.nonlinear or backoffs.guards) and changed and not pending.replanned:
            plan_again(ws, pending, second)
    else:
        send_answer(plan, sample)
        copy(plan.u_held, plan.u[0])
        shift_plan(plan, limits, backoffs, ws.qp, solution)
        shift_memory(limits, ws.loss, backoffs, step)
        if ws.search.has_discrete:
            shift_levels(limits, ws.search)
        if sample.phase == PREPARED:
            note_presence(noise, estimator, False)
        advance_schedule(noise)
    if ws.in_turns:
        begin_turn(ws, sample.phase == ANSWERED and changed == 0 and not pending.replanned)
    open_sample(ws)
    if step.nonlinear and ws.scales.scales_age == 0:
        nudge_plan(plan, limits, ws.scales)
    ws.scales.scales_age = min(ws.scales.scales_age + 1, LIFE)
    load_plan(plan, parameters, integrator, estimator)
    copy(integrator.z[ws.T], point(ws, estimator.estimate, plan.u_held, ws.previews.forecast_held))
    integrate_plan(ws)
    advance_filter(ws, sample.phase == FRESH)
    finite = evaluate_stages(plan, integrator, cost, limits, ws.qp)
    if pending.replanned:
        adopt_given_plan(ws)
        finite = linearise(ws)
    if step.nonlinear and step.step_length > 0.0:
        finite = search_line(ws, finite, 1, same_problem and not ws.long_stages)
    if second.has_obstacles and finite and not sqp.status & FAULT and try_second_plan(ws, second):
        finite = linearise(ws)
    await_measurement(ws, finite, KEPT if sample.phase == FRESH else SHIFTED)
    if ws.in_turns:
        end_turn(ws)
    if estimator.filters and sample.phase == FRESH:
        copy(ws.gate.trusted_y, estimator.y_expected)
    sample.phase, step.step_length = PREPARED, 0.0
    sample.prepare_us = clock_us() - began


@inline
def note_corrected(nlp: Nlp) -> None:
    """For a further iteration's sweeps."""
    if nlp.loss.dual:
        copy(nlp.estimator.cov_corrected, nlp.estimator.cov)
        nlp.estimator.awaiting = 0


@kernel
def answer(nlp: Nlp, pending: Pending, search: Search, sample: Sample, began: float) -> None:
    """Leave a finite input inside its limits in `answer`, whatever went wrong."""
    integrator, limits, sqp = nlp.integrator, nlp.limits, nlp.sqp
    nlp.settings.deadline_us = began + min(sample.budget_us - sample.prepare_us, sample.feedback_budget_us)
    nlp.settings.round_us, sqp.steps_taken, sqp.factorised_qps = sample.prepare_us, 0, 0
    note_corrected(nlp)
    if search.has_discrete:
        search_levels(nlp, search)
    iterate(nlp, sqp.iterations, sqp.tolerance, TRIES_PER_ITERATION * sqp.iterations + CORRECTIONS, True)
    if sqp.status & FAULT:
        sample.failures, sqp.kkt_residual = min(sample.failures + 1, FAILURES_BEFORE_REST), math.inf
        if sample.failures == FAILURES_BEFORE_REST:
            rest_plan(nlp, sample)
        else:
            hold_states(nlp)
    else:
        sample.failures = 0
        if limits.n_rows > limits.n_fed:
            sqp.status |= judge_limits(nlp)
        if nlp.backoffs.guards and nlp.qp.has_hard_rows and nlp.loss.learning and not sqp.status & INFEASIBLE:
            sqp.status |= judge_risk(nlp)
    if integrator.has_roots and nlp.parameters.lenient:
        sqp.status |= MODEL_NOT_FINITE
    if integrator.chooses_substeps and integrator.unresolved:
        sqp.status |= NOT_CONVERGED
    for i in range(nlp.nu):
        value = nlp.plan.u[delay_of(nlp, i), i]
        if nlp.nv > 0:
            low = rate_origin(limits.levels, i, sample.answer[i], -1.0) - limits.du_max[i]
            value = clip(value, low, rate_origin(limits.levels, i, sample.answer[i], 1.0) + limits.du_max[i])
        value = value if is_finite(value) else sample.answer[i]
        # Bounds that were set since `prepare` hold already.
        sample.answer[i] = clip(value, pending.new.u_min[i], pending.new.u_max[i])
        if search.has_discrete:
            sample.answer[i] = admitted(limits.levels, i, value, pending.new.u_min[i], pending.new.u_max[i])
    send_answer(nlp.plan, sample)
    sample.phase, sample.feedback_us = ANSWERED, clock_us() - began
    sample.worst_us = max(sample.worst_us, sample.prepare_us + sample.feedback_us)
    sample.steps += 1.0
    if (
        sample.prepare_us + sample.feedback_us > sample.budget_us
        or sample.feedback_us > sample.feedback_budget_us
    ):
        sqp.status |= OVER_BUDGET
        sample.overruns += 1.0


@kernel
def feedback(nlp: Nlp, pending: Pending, search: Search, sample: Sample, late: bool) -> int:
    """From the measurement in `y` to the input in `answer`. If it may be `late`, `age` says by how much."""
    if not nlp.estimator.filters:
        return NO_FILTER
    if sample.phase != PREPARED:
        return NOT_PREPARED
    began = clock_us()
    screen_readings(nlp.noise, nlp.estimator, late)
    outcome = take_late_readings(nlp) if late else CORRECTED
    outcome = max(outcome, correct(nlp, present_slot(nlp)))
    note_presence(nlp.noise, nlp.estimator, True)
    if outcome != CORRECTED:  # the QP was built too far from here to be of use
        if outcome == RETURNED:
            rest_plan(nlp, sample)
        else:
            hold_states(nlp)
        if nlp.adaptation.adapts:
            take_in_disturbance(nlp)
        note_corrected(nlp)
        build_qp(nlp, linearise(nlp), KEPT)
    answer(nlp, pending, search, sample, began)
    return DONE


@rare
def given_cov_is_wrong(estimator: Estimator, pending: Pending) -> bool:
    """Whether an outside covariance is finite but asymmetric or indefinite."""
    return is_finite(entry_sum(estimator.given_cov)) and not is_at_least(
        pending, estimator.given_cov, SINGULAR
    )


@kernel
def feedback_state(nlp: Nlp, pending: Pending, search: Search, sample: Sample, with_cov: bool) -> int:
    """The same from an outside estimate in `given_x` and, if `with_cov`, `given_cov`."""
    if sample.phase != PREPARED:
        return NOT_PREPARED
    began = clock_us()
    if with_cov and not nlp.estimator.filters:
        return NO_FILTER
    if with_cov and given_cov_is_wrong(nlp.estimator, pending):
        return NOT_A_COVARIANCE
    take_state(nlp, with_cov)
    answer(nlp, pending, search, sample, began)
    return DONE
