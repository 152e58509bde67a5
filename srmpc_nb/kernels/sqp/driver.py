"""The iterations, for a first plan, for `solve`, for a second plan and for a real-time step alike."""

import math

from ..codes import FAULT, NOT_CONVERGED, QP_FAILED, QP_ITERATION_LIMIT
from ..dynamics.states import error_between
from ..fields import Plan
from ..language import clock_us, inline, kernel, lanes, rare, rolled
from ..limits import load_rows
from ..linalg.matrix import add, copy, fill
from ..objectives.backoffs import adapt_weights, place_backoffs, record_multipliers
from ..objectives.fields import BackOffs, Cost
from ..objectives.loss import HELD, ITERATED, note_loss_slope
from ..objectives.proximal import make_springs
from ..qp.data import (
    FAILED,
    INACCURATE,
    NO_FEASIBLE_POINT,
    RICCATI,
    SOLVED,
    STOPPED,
    QpWork,
    Solution,
    StageQP,
)
from ..qp.riccati import find_costates, forget_factors
from ..qp.scaling import scale_rows
from ..qp.solve import find_direction, prepare_qp, solve_qp
from .fields import Sqp, Step, is_long_search
from .first_input import AGREES, LIMITS_KEPT, MARGINS_KEPT, MOVED, check_first_input, follow_model
from .linearise import build_qp, linearise, plan_magnitude, take_in_theta
from .merit import predict_merit, search_line, take_step
from .nlp import Nlp
from .risk import bend_first_backoffs
from .scales import measure_step

BORNE_OUT = AGREES | LIMITS_KEPT | MARGINS_KEPT
SLOWER = 1.5  # than the last that the next iteration may turn out
CANCELLED = 1e-3  # a step that leaves so little of the plan leaves its own error in what remains
JAMMED = 500.0  # times the Hessian. A line search that keeps asking for more has met a kink, not a curve
RUNAWAY = 1e18  # the square of an input beyond this overflows a float. It follows a cost that has no minimum


@inline
def is_exact(cost: Cost, backoffs: BackOffs, qp: StageQP, work: QpWork, step: Step) -> bool:
    """Whether the QP was the problem itself."""
    return (
        not step.nonlinear
        and not backoffs.guards
        and cost.barrier[0] == 0.0
        and not (qp.may_be_singular and work.regularised)
    )


@inline
def runs_away(plan: Plan, solution: Solution, sqp: Sqp) -> bool:
    for i in rolled(plan.nu):
        furthest = 0.0
        for k in lanes(0, plan.T):
            furthest = max(furthest, abs(plan.u[k, i] + solution.dw[k, plan.nc + i]))
        sqp.runaway = i + 1 if furthest > RUNAWAY else sqp.runaway if i > 0 else 0
    return sqp.runaway > 0


@inline
def cancels_plan(plan: Plan, qp: StageQP, solution: Solution) -> bool:
    return plan_magnitude(plan, qp, solution, True) < CANCELLED * qp.magnitude


@inline
def load_initial(nlp: Nlp) -> None:
    fill(nlp.qp.initial, 0.0)
    copy(nlp.qp.initial[nlp.nv :], error_between(nlp.estimator.estimate[: nlp.nx], nlp.plan.x[0]))


@inline
def solve_from_estimate(nlp: Nlp) -> None:
    backoffs, qp, solution, work = nlp.backoffs, nlp.qp, nlp.solution, nlp.work
    if backoffs.spreads_move and backoffs.sloped:
        bend_first_backoffs(nlp)
    convex = True
    if backoffs.guards and qp.has_hard_rows and is_long_search(nlp.sqp) and nlp.loss.learning:
        unsettled = make_springs(nlp.limits, backoffs, qp, solution, work, nlp.scales)
        nlp.loss.loss_residual = max(nlp.loss.loss_residual, unsettled)
        convex = prepare_qp(qp, solution, nlp.settings, work)
    nlp.sqp.qp_outcome = solve_qp(qp, solution, nlp.settings, work) if convex else FAILED


@rare
def solve_again(nlp: Nlp, regularises: bool) -> None:
    """From the sides that the solver found, by stages.

    A trace of curvature passes for definite, and yet leaves a step so long that limits lose their digits.
    """
    qp, solution, settings, work = nlp.qp, nlp.solution, nlp.settings, nlp.work
    if qp.may_be_singular and regularises:
        for k in lanes(0, nlp.T):
            add(qp.input_curvature[k], 1.0, qp.floor)
        forget_factors(work)
        scale_rows(qp, work)
        work.regularised = 1
    back_end, settings.back_end = settings.back_end, RICCATI
    nlp.sqp.factorised_qps += solution.factorisations
    for k in lanes(0, nlp.T + 1):
        fill(solution.multiplier[k], 0.0)
    load_rows(nlp.plan, nlp.integrator, nlp.limits, qp)
    if nlp.loss.dual:
        place_backoffs(nlp.plan, nlp.limits, nlp.loss, nlp.backoffs, qp, solution, work, nlp.scales)
    if prepare_qp(qp, solution, settings, work):
        solve_from_estimate(nlp)
    settings.back_end = back_end


@kernel
def find_step(nlp: Nlp) -> None:
    """Solve the QP from the estimate, and measure the residual that the plan has before that step."""
    backoffs, qp, solution = nlp.backoffs, nlp.qp, nlp.solution
    work, sqp = nlp.work, nlp.sqp
    load_initial(nlp)
    solve_from_estimate(nlp)
    for attempt in rolled(2 if qp.may_be_singular else 1):
        if sqp.qp_outcome == INACCURATE:
            solve_again(nlp, attempt > 0)
    sqp.factorised_qps += solution.factorisations
    if sqp.qp_outcome >= INACCURATE or (qp.may_be_singular and runs_away(nlp.plan, solution, sqp)):
        sqp.status |= QP_FAILED
        return
    # The multipliers of rows that give way are the solver's own, and say nothing of the cost.
    strained = sqp.qp_outcome == NO_FEASIBLE_POINT or (
        sqp.qp_outcome == STOPPED and work.tau > nlp.tol.whole_steps
    )
    yielded = (backoffs.guards or (backoffs.n_recorded > 0 and not strained)) and record_multipliers(
        nlp.limits, backoffs, qp, solution, work
    )
    if solution.has_costates and sqp.qp_outcome == SOLVED and not yielded:
        find_costates(qp, solution, work)
    if strained:
        for k in lanes(0, nlp.T + 1):
            fill(solution.multiplier[k], 0.0)
    exact = is_exact(nlp.cost, backoffs, qp, work, nlp.step) and sqp.qp_outcome != STOPPED
    step = measure_step(nlp) if qp.n_rows > nlp.limits.n_fed or qp.may_be_singular or not exact else 0.0
    if exact:
        sqp.kkt_residual = max(solution.primal_residual, nlp.tol.rounding * work.tau * solution.dual_residual)
    else:
        sqp.kkt_residual = max(step, nlp.loss.loss_residual if nlp.loss.learns else 0.0)


@inline
def follow_step(nlp: Nlp, iteration: int, shifts: int) -> None:
    loss, step = nlp.loss, nlp.step
    if step.nonlinear:
        predict_merit(nlp, 0 if nlp.long_stages else shifts)
    take_step(nlp.plan, nlp.estimator, nlp.limits, nlp.solution, step, nlp.sqp)
    if step.nonlinear and loss.learns:
        note_loss_slope(nlp.passes, loss, step, shifts)
    if loss.dual and not loss.paused:
        adapt_weights(nlp.limits, nlp.backoffs, 0 if is_long_search(nlp.sqp) else iteration)


@inline
def meets(nlp: Nlp, tolerance: float) -> bool:
    sqp = nlp.sqp
    enough = max(max(tolerance, nlp.tol.stalled), sqp.acceptable if is_long_search(sqp) else 0.0)
    return sqp.qp_outcome != STOPPED and (
        is_exact(nlp.cost, nlp.backoffs, nlp.qp, nlp.work, nlp.step) or sqp.kkt_residual <= enough
    )


@inline
def is_blind(backoffs: BackOffs, found: int) -> bool:
    """Whether the step broke a margin, with no slopes to show it what it does to the spreads."""
    return backoffs.spreads_move and found & MARGINS_KEPT == 0 and backoffs.sloped == 0


@inline
def build_next_qp(nlp: Nlp, stepped: bool, judges: bool, holds: bool) -> None:
    finite = linearise(nlp)
    if not stepped:
        nlp.step.step_length = 0.0
    elif nlp.step.nonlinear:
        finite = search_line(nlp, finite, 0, judges)
    build_qp(nlp, finite, HELD if holds else ITERATED)


@kernel
def iterate(nlp: Nlp, wanted: int, tolerance: float, most: int, real_time: bool) -> None:
    """From a QP that is built, take up to `wanted` steps, and fewer once the residual is below `tolerance`.

    A tolerance above 0 is checked after the last of them too. In real time, further steps follow while the
    model does not bear out the first input. All end once the sample has had its `most` linearisations.
    """
    qp, settings, step, sqp = nlp.qp, nlp.settings, nlp.step, nlp.sqp
    moved = nlp.nt > 0 and not sqp.status & FAULT and take_in_theta(nlp)
    if moved and not find_direction(qp, nlp.solution, nlp.work):
        sqp.status |= QP_FAILED
    timed = settings.deadline_us < math.inf and (wanted > 1 or settings.strict_budget != 0)
    before, found = clock_us() - settings.round_us if timed else 0.0, BORNE_OUT
    for n in range(most + 1):
        if not sqp.status & FAULT:
            find_step(nlp)
        if sqp.status & FAULT:
            return
        met, last, late = meets(nlp, tolerance), sqp.linearisations >= most, False
        if timed:
            now = clock_us()
            late, before = now + SLOWER * (now - before) > settings.deadline_us and n + 1 < wanted, now
            last = last or (
                settings.strict_budget != 0 and (late or now + settings.round_us > settings.deadline_us)
            )
        # A QP after the last step wanted only checks it.
        length = 0.0 if tolerance > 0.0 and n >= wanted and not met else 1.0
        done = met or late or last or (n >= wanted if tolerance > 0.0 else n + 1 >= wanted)
        if step.nonlinear and done and real_time:
            found = check_first_input(nlp, length)
            if found & BORNE_OUT != BORNE_OUT and last and n > 0 and length > 0.0:
                length = 0.0  # the plan that the last line search left is the best one known
                found = check_first_input(nlp, length)
            # That no plan is feasible may be true only of the tangents, where the plan was before.
            doubted = sqp.qp_outcome == NO_FEASIBLE_POINT and n == 0 and not met
            done = (found & BORNE_OUT == BORNE_OUT and not doubted) or last
        elif met and n == 0 and not last and cancels_plan(nlp.plan, qp, nlp.solution):
            done, nlp.scales.scales_age = False, 0
        if done and length == 0.0:
            step.step_length = 0.0
            break
        steps = done or not is_blind(nlp.backoffs, found)  # a blind one is found again
        if steps:
            sqp.steps_taken += 0 if met and n > 0 else 1
            follow_step(nlp, n, 1 if done and real_time else 0)
        if done:
            break
        holds = nlp.loss.hold_gradient != 0 and real_time and found & MARGINS_KEPT != 0
        build_next_qp(nlp, steps, n > 0 or not moved, holds)
        found = found if steps else BORNE_OUT
    if step.nonlinear and real_time:
        follow_model(nlp.plan, nlp.integrator, found & MOVED != 0)
    if step.nonlinear:  # only a line search makes a longer step safe
        qp.hessian_scale = max(qp.hessian_scale, 1.0)
    unmet = tolerance > 0.0 and not (sqp.kkt_residual <= tolerance and sqp.qp_outcome != STOPPED)
    unmet = unmet or (
        step.nonlinear and step.has_kinks and qp.hessian_scale > JAMMED and sqp.kkt_residual > 1.0
    )
    sqp.status |= NOT_CONVERGED if unmet or found & BORNE_OUT != BORNE_OUT else 0
    sqp.status |= QP_ITERATION_LIMIT if sqp.qp_outcome == STOPPED else 0
