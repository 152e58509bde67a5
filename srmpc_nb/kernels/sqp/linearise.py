"""From a plan to its QP."""

import math

from ..codes import MODEL_NOT_FINITE, QP_FAILED
from ..dynamics.fields import Integrator
from ..dynamics.jacobians import jacobian, jacobians_sum
from ..dynamics.parameters import Parameters, decay_by_stage
from ..dynamics.states import error_between, move_state
from ..dynamics.substeps import following_state, integrate, move_points
from ..estimator.fields import Estimator
from ..fields import Limits, Plan
from ..language import discard, empty, inline, kernel, lanes, rare, rolled, zeros
from ..limits import evaluate_constraints, load_rows
from ..linalg.matrix import add, add_product, copy, entry_sum, is_finite, loaded
from ..objectives.backoffs import place_backoffs
from ..objectives.damping import add_damping
from ..objectives.fields import Cost
from ..objectives.loss import HELD, add_loss, evaluate_loss
from ..objectives.nominal import add_traced_gradients, quadratic_gradients, tail_counts
from ..plan import stage_point
from ..qp.data import Solution, StageQP
from ..qp.riccati import forget_factors
from ..qp.rows import row_moves
from ..qp.scaling import row_of, scale_rows
from ..qp.solve import forget_qp, prepare_qp
from .fields import Step
from .hessian import set_stage_hessians
from .long_stages import follow_long_stages, move_long_stages
from .nlp import Nlp
from .scales import controlled_values, measure_scales, set_floors


@inline
def plan_theta(plan: Plan, parameters: Parameters, estimator: Estimator) -> None:
    """From its estimate."""
    theta = loaded(estimator.estimate[plan.nx :])
    for k in range(plan.T + 1 if plan.nt > 0 else 0):
        copy(plan.theta[k], theta)
        decay_by_stage(parameters, k, theta)


@kernel
def load_plan(plan: Plan, parameters: Parameters, integrator: Integrator, estimator: Estimator) -> None:
    """Make the plan the integrator's argument."""
    plan_theta(plan, parameters, estimator)
    copy(plan.u[plan.T], plan.u[plan.T - 1])
    for k in lanes(0, plan.T + 1):
        copy(integrator.z[k], stage_point(plan, k))
    if plan.sees_input_before:
        copy(plan.u_before[0], plan.u_held)
        for stage in range(plan.T):
            copy(plan.u_before[stage + 1], plan.u[stage])


@inline
def integrate_all_samples(nlp: Nlp) -> bool:
    """Whether the integrator chose its substeps again."""
    integrator = nlp.integrator
    chose = integrate(nlp.parameters, integrator, nlp.noise, 0)
    chose = (nlp.long_stages and follow_long_stages(nlp, True)) or chose
    if integrator.constant_slopes:
        unresolved = integrator.chooses_substeps and integrator.unresolved != 0
        integrator.slopes_known = 0 if unresolved or (nlp.long_stages and nlp.cost.barrier[0] > 0.0) else 1
    return chose


@kernel
def integrate_plan(nlp: Nlp) -> None:
    """Once it is loaded. Near an empty tank the points dip below 0, and a held input never leads out."""
    parameters, integrator = nlp.parameters, nlp.integrator
    discard(integrator.points)
    forget_qp(nlp.solution, nlp.work)
    nlp.sqp.linearisations += 1
    parameters.lenient = 0
    if integrator.constant_slopes and integrator.slopes_known:
        move_points(parameters, integrator, 0)
        if nlp.long_stages:
            move_long_stages(nlp)
    elif integrate_all_samples(nlp) and nlp.qp.steady:
        nlp.work.factorised = 0
    if integrator.has_roots:
        total = jacobians_sum(integrator, nlp.T + 1)
        for k in lanes(0, nlp.T + 1):
            total += entry_sum(integrator.f[k])
        if not is_finite(total):
            parameters.lenient = 1
            integrate_all_samples(nlp)


@kernel
def find_gaps(plan: Plan, integrator: Integrator, qp: StageQP) -> bool:
    """Whether they and J are finite."""
    total = jacobians_sum(integrator, plan.T)
    for k in lanes(0, plan.T):
        gap = error_between(following_state(integrator, k), plan.x[k + 1])
        copy(qp.gap[k], gap)
        total += entry_sum(gap)
    return is_finite(total)


@kernel
def evaluate_stages(plan: Plan, integrator: Integrator, cost: Cost, limits: Limits, qp: StageQP) -> bool:
    """Gaps, gradients and constraints, after the integrator's first pass. Whether all is finite."""
    finite = find_gaps(plan, integrator, qp)
    quadratic_gradients(plan, cost, limits, qp)
    if cost.traced_costs:
        finite = add_traced_gradients(plan, cost, qp) and finite
    if plan.long_stages:
        total = 0.0
        for k in lanes(0, plan.T):
            total += cost.later_cost[k] + entry_sum(cost.later_gradient[k])
        finite = finite and is_finite(total)
    if limits.constraints.n_rows > 0:
        finite = evaluate_constraints(plan, limits, qp) and finite
    return finite


@kernel
def linearise(nlp: Nlp) -> bool:
    """Whether the plan is inside the domain of every function."""
    load_plan(nlp.plan, nlp.parameters, nlp.integrator, nlp.estimator)
    integrate_plan(nlp)
    return evaluate_stages(nlp.plan, nlp.integrator, nlp.cost, nlp.limits, nlp.qp)


@inline
def plan_magnitude(plan: Plan, qp: StageQP, solution: Solution, stepped: bool) -> float:
    """In the norm of H, before the QP's step or after it."""
    total = 0.0
    for k in lanes(0, plan.T):
        values = controlled_values(plan, k)
        if stepped:
            add(values, 1.0, solution.dw[k, plan.nv :])
        for a in range(len(values)):
            curvature = qp.common_hessian[plan.nv + a, plan.nv + a]
            curvature += qp.stage_hessian[k, a, a] if qp.has_stage_hessian else 0.0
            values[a] *= curvature * values[a]
        total += entry_sum(values)
    return math.sqrt(abs(total))


@rare
def shorten_step(plan: Plan, step: Step, share: float) -> None:
    back = (share - 1.0) * step.step_length
    step.step_length *= share
    for k in lanes(0, plan.T + 1):
        move_state(plan.x[k], back, step.last_step[k, : plan.nx])
        add(plan.u[k], back, step.last_step[k, plan.nx :])


@inline
def evaluate_term(nlp: Nlp, origin: int) -> bool:
    """The objective's own, which the line search did not see. If it shows a step far too long, after less.

    Returns whether the plan is still finite.
    """
    finite = True
    if not nlp.step.nonlinear:
        evaluate_loss(nlp, origin)
    for attempt in rolled(2 if nlp.step.nonlinear else 0):
        share = evaluate_loss(nlp, origin)
        if share == 1.0 or attempt > 0:
            break
        shorten_step(nlp.plan, nlp.step, share)
        finite, nlp.loss.relaxation = linearise(nlp), 0.0
        if not finite:
            break
    if nlp.step.nonlinear:
        add_damping(nlp.loss, nlp.qp, nlp.scales)
    return finite


@kernel
def build_qp(nlp: Nlp, finite: bool, origin: int) -> None:
    """From a plan that is linearised to a QP that waits for the estimate, or else to a flag."""
    loss, qp, work = nlp.loss, nlp.qp, nlp.work
    scales, sqp = nlp.scales, nlp.sqp
    if not finite:
        sqp.status |= MODEL_NOT_FINITE
        return
    if not qp.steady:
        forget_factors(work)
    if scales.cost_scale == 0.0:
        measure_scales(nlp, False)
    if qp.may_be_singular:
        set_floors(qp, scales)
    if loss.learns and not evaluate_term(nlp, origin):
        sqp.status |= MODEL_NOT_FINITE
        return
    if qp.steady and (nlp.cost.barrier[0] > 0.0 or work.regularised):
        forget_factors(work)
    if loss.shares_factors and (qp.hessian_scale != 1.0 or loss.damping > 0.0):
        forget_factors(work)
    kept = qp.steady and work.factorised != 0 and not qp.may_be_singular
    if qp.has_stage_hessian and not kept and not set_stage_hessians(nlp):
        sqp.status |= MODEL_NOT_FINITE
        return
    qp.magnitude = plan_magnitude(nlp.plan, qp, nlp.solution, False)
    load_rows(nlp.plan, nlp.integrator, nlp.limits, qp)
    if (sqp.rescales or not work.scaled) and not scale_rows(qp, work):
        sqp.status |= QP_FAILED
        return
    if loss.learns:
        add_loss(nlp.passes, loss, qp, scales, origin == HELD)
    if loss.dual:
        place_backoffs(nlp.plan, nlp.limits, loss, nlp.backoffs, qp, nlp.solution, work, scales)
    if not prepare_qp(qp, nlp.solution, nlp.settings, work):
        sqp.status |= QP_FAILED


@kernel
def take_in_theta(nlp: Nlp) -> bool:
    """Move the QP's vectors to the estimate of θ, to first order. Whether that differs from the plan's."""
    plan, limits, qp = nlp.plan, nlp.limits, nlp.qp
    change, theta, moved = empty(nlp.nt), loaded(nlp.estimator.estimate[nlp.nx :]), 0.0
    for j in range(nlp.nt):
        moved += abs(theta[j] - plan.theta[0, j])
    if moved == 0.0:
        return False
    for k in range(nlp.T + 1):
        copy(change, error_between(theta, plan.theta[k]))
        copy(plan.theta[k], theta)
        decay_by_stage(nlp.parameters, k, theta)
        add_product(qp.gap[k], 1.0, jacobian(nlp.integrator, k)[:, nlp.nx : nlp.ne], change)
        if nlp.sqp.varying_hessian:
            add_product(qp.gradient[k, nlp.nv :], 1.0, nlp.sqp.theta_hessian[k], change)
        if limits.constraints.n_rows > 0:
            dw = zeros(nlp.naw)
            copy(dw[nlp.nc : nlp.na], change)
            moves = row_moves(nlp.sweeps.augmented_pattern, qp.c_z[k], dw)
            add(limits.c[k], 1.0, moves[limits.n_simple :])
            for j in range(limits.n_simple, qp.n_pieces):
                qp.over[k, j] += moves[row_of(qp, j)]
                qp.under[k, j] -= moves[row_of(qp, j)]
    if tail_counts(nlp.cost):
        add_product(qp.gradient[nlp.T, : nlp.nc], 1.0, nlp.cost.tail[1 : 1 + nlp.nc, 1 + nlp.nc :], change)
    return True
