"""A controller's start: from a state and its covariance, from a user's plan, or from what was saved."""

import math

from ..codes import FAULT, FRESH, MODEL_NOT_FINITE, PREPARED
from ..dynamics.states import align
from ..dynamics.substeps import forget_substeps
from ..estimator.gate import start_gate
from ..estimator.kalman import expect_readings
from ..estimator.ranges import keep_unit_norm
from ..fields import Limits, Plan
from ..language import inline, kernel, rare, rolled
from ..levels import nearest_level, note_input
from ..linalg.matrix import clip, copy, fill
from ..objectives.fields import Cost
from ..objectives.loss import ITERATED, KEPT
from ..objectives.lqr import follow_lqr
from ..objectives.spreads import WANTED
from ..objectives.tail import start_tail
from ..qp.data import QpSettings
from ..sqp.fields import Sqp
from ..sqp.linearise import build_qp, find_gaps, linearise, load_plan
from ..sqp.nlp import Nlp
from ..sqp.start import (
    ROUGH,
    clip_inputs,
    converge,
    disturb_plan,
    follow_inputs,
    hold_states,
    solve_by_stages,
    usual_ceiling,
)
from ..stages import delay_of
from ..workspace import Workspace
from .fields import Pending, Sample, SecondPlan
from .multistart import PART_OF_WORK, choose_first_start, commit
from .search import adopt_levels
from .settings import adopt_settings, derive_settings

FIRST_LINEARISATIONS = 250  # the ceiling on the work for a first plan


@inline
def resting_input(cost: Cost, limits: Limits, i: int) -> float:
    """What is taken to have acted before the first sample."""
    value = clip(cost.u_ref[0, i], limits.u_min[i], limits.u_max[i])
    if limits.levels.has_discrete:
        bounds = limits.levels.level_bounds[
            i, nearest_level(limits.levels, i, value, limits.u_min[i], limits.u_max[i])
        ]
        value = clip(value, bounds[0], bounds[1])
    return value


@rare
def start_inputs(plan: Plan, sample: Sample) -> None:
    """Before the first sample, the last answer has been acting for ever."""
    copy(plan.u_held, sample.answer)
    for i in range(plan.nu):
        for k in range(delay_of(plan, i)):
            plan.u[k, i] = sample.answer[i]


@rare
def rest_plan(nlp: Nlp, sample: Sample) -> None:
    """The inputs at their reference, and the states at the estimate."""
    hold_states(nlp)
    for i in rolled(nlp.nu):
        for k in range(delay_of(nlp, i), nlp.T):
            # With no weight on an input, its reference means nothing.
            rest = (
                nlp.cost.u_ref[k, i] if nlp.cost.R[i, i] > 0.0 or sample.phase == FRESH else sample.answer[i]
            )
            nlp.plan.u[k, i] = clip(rest, nlp.limits.u_min[i], nlp.limits.u_max[i])


@rare
def start_state(nlp: Nlp, pending: Pending, sample: Sample) -> None:
    """From an estimate and its covariance, with all else that lasts cleared. The plan rests there."""
    plan, estimator, limits = nlp.plan, nlp.estimator, nlp.limits
    adopt_settings(nlp, pending)
    keep_unit_norm(estimator)
    align(nlp.quaternion_states, nlp.cost.x_ref[nlp.T], estimator.estimate)
    start_gate(estimator, nlp.gate)
    fill(estimator.innovation, math.nan)
    for i in rolled(nlp.nu):
        sample.answer[i] = resting_input(nlp.cost, limits, i)
        if limits.levels.has_discrete:
            note_input(limits.levels, i, sample.answer[i], True)
    start_inputs(plan, sample)
    rest_plan(nlp, sample)
    clip_inputs(plan, limits)
    if estimator.filters:
        expect_readings(nlp)


@rare
def adopt_plan(nlp: Nlp, pending: Pending, second: SecondPlan) -> None:
    pending.replanned = 0
    for i in range(nlp.nu):
        for k in range(delay_of(nlp, i), nlp.T):
            nlp.plan.u[k, i] = pending.new_plan[min(k - delay_of(nlp, i), nlp.T - nlp.longest_delay - 1), i]
    follow_inputs(nlp)
    if second.has_obstacles:
        commit(second)


@inline
def adopt_given_plan(ws: Workspace) -> None:
    """In a running controller."""
    adopt_plan(ws, ws.pending, ws.second)
    if ws.search.has_discrete:
        adopt_levels(ws.plan, ws.limits, ws.search)


@rare
def plan_first(nlp: Nlp, pending: Pending, second: SecondPlan, tolerance: float, most: int) -> None:
    """A local minimum within `most` linearisations, from the plan as it is or from the guess in `new_plan`.

    The ordinary problem comes first, since an objective's own term may mean nothing far from its solution,
    and since that shows where the plant rests, and so whether it needs a tail. A guess stands in for it if it
    can.
    """
    integrator, loss, sqp = nlp.integrator, nlp.loss, nlp.sqp
    solve_by_stages(nlp.settings, usual_ceiling(nlp.limits))
    guessed = pending.replanned != 0
    if nlp.backoffs.spreads_move:
        nlp.backoffs.wants_slopes = WANTED
    sqp.linearisations, sqp.steps_taken, sqp.factorised_qps, sqp.status, sqp.runaway, loss.paused = (
        0,
        0,
        0,
        0,
        0,
        1,
    )
    if guessed:
        adopt_plan(nlp, pending, second)
        if loss.learns:
            loss.paused = 0
            build_qp(nlp, linearise(nlp), ITERATED)
            loss.paused = 1 if sqp.status else 0
    elif not integrator.linear:
        choose_first_start(nlp, second, most)
    converge(nlp, ROUGH if nlp.step.nonlinear else tolerance, most - most // PART_OF_WORK)
    if nlp.cost.has_tail and not sqp.status & FAULT and start_tail(nlp):
        converge(nlp, ROUGH, most - most // PART_OF_WORK)
    if nlp.step.nonlinear and not sqp.status & FAULT:
        disturb_plan(nlp.plan, integrator, nlp.limits, nlp.work, nlp.scales)
    loss.paused = 0
    loss.damping = 1.0 if loss.learns and nlp.step.nonlinear else 0.0  # until the term shows its curvature
    if integrator.chooses_substeps:  # the search may have been where the plan is not
        forget_substeps(integrator)
    converge(nlp, tolerance, most)


@inline
def follow_reference(nlp: Nlp, pending: Pending, changed: int) -> None:
    """A terminal cost ties a quaternion to the other states, so it is found for the plan's sign."""
    align(nlp.quaternion_states, nlp.cost.x_ref[nlp.T], nlp.plan.x[nlp.T])
    if nlp.terminal.follows_lqr and nlp.terminal.lqr[0] > 0.0 and follow_lqr(nlp, changed):
        copy(pending.new.P_N, nlp.cost.P_N)
        copy(pending.new.terminal_centre, nlp.cost.terminal_centre)


@rare
def start_controller(nlp: Nlp, pending: Pending, second: SecondPlan) -> None:
    """The first plan, as the constructor and `reset` find it. The status is left clear."""
    cost = nlp.cost
    if len(nlp.quaternion_states) > 0:
        follow_reference(nlp, pending, 0)
    if cost.has_tail:
        cost.tail_counts, nlp.terminal.tail_stages = 0, 0
        fill(cost.tail, 0.0)
        derive_settings(nlp)
    plan_first(nlp, pending, second, nlp.tol.aim, FIRST_LINEARISATIONS)
    if nlp.sqp.status & FAULT:
        hold_states(nlp)
    nlp.sqp.status = 0


@inline
def use_own_solver(limits: Limits, settings: QpSettings, sqp: Sqp) -> None:
    settings.back_end = sqp.qp_solver
    settings.most_factorisations = sqp.qp_iterations if sqp.qp_iterations > 0 else usual_ceiling(limits)


@inline
def take_in_disturbance(nlp: Nlp) -> bool:
    """Whether it is new. The last step is judged by the d that it was planned with."""
    planned, moved = nlp.integrator.planned_disturbance, 0.0
    for j in range(nlp.nx):
        moved += abs(nlp.adaptation.disturbance[j] - planned[j])
    copy(planned, nlp.adaptation.disturbance)
    return moved > 0.0


@kernel
def await_measurement(nlp: Nlp, finite: bool, origin: int) -> None:
    """The end of `prepare`, once the plan is linearised and the filter has moved on."""
    sqp = nlp.sqp
    if nlp.estimator.filters and not expect_readings(nlp):
        sqp.status |= MODEL_NOT_FINITE
    if nlp.adaptation.adapts and take_in_disturbance(nlp):
        find_gaps(nlp.plan, nlp.integrator, nlp.qp)
    use_own_solver(nlp.limits, nlp.settings, sqp)
    if not sqp.status & FAULT:
        build_qp(nlp, finite, origin)
    sqp.linearisations = 1


@rare
def resume(nlp: Nlp, sample: Sample) -> None:
    """Recompute what is derived, and the scratch of a prepared step, from the lasting state."""
    derive_settings(nlp)
    load_plan(nlp.plan, nlp.parameters, nlp.integrator, nlp.estimator)
    if sample.phase == PREPARED:
        await_measurement(nlp, linearise(nlp), KEPT)
