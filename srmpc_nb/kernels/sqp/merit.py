"""The merit function, and the line search on it, which is the one thing that limits a step.

    merit = L + ĝᵀz + Σ_k λ_{k+1}ᵀ gap_k + Σ_kj μ_kj c_kj + ½ ρ (‖gaps‖² + ‖violations‖²)

λ and μ are the QP's, and the norms are in the scales. So the merit falls along every QP's step, by an amount
that the QP predicts. A step stands if it gains a tenth of that. What it fell short by also shows how much
curvature the QP lacked, and the next QP's Hessian is scaled up by as much.

A real-time step is judged in the next sample, from the linearisation that that makes anyway. The plan has
then been shifted, so only the stages count that both plans have, and whose input is not yet sent. Long
stages are other samples after a shift, so their step is judged before it.
"""

import math

from ..dynamics.states import move_state
from ..estimator.fields import Estimator
from ..fields import Limits, Plan
from ..language import Array, any_lane, empty, inline, kernel, lanes, rolled
from ..limits import first_limit, holds, input_bounds, row_values, violation_of
from ..linalg.matrix import clip, copy, dot, loaded
from ..objectives.backoffs import row_multiplier
from ..objectives.fields import Cost
from ..objectives.nominal import price_stages
from ..qp.data import STOPPED, Solution, StageQP
from ..qp.hessian import common_curvature, curvature_along, slope_along
from ..qp.rows import row_moves
from ..stages import delay_of
from .fields import Scales, Sqp, Step
from .linearise import linearise, shorten_step
from .nlp import Nlp

PENALTY = 3.0  # ρ, over the cost's scale. Gaps add up along a plan
SUFFICIENT = 0.1
SHORTEST, LONGEST = 0.1, 0.5  # shares of a step that failed, for the next try
TRIES, TRIES_IN_REAL_TIME = 10, 3
HARMLESS = 0.1  # a loss of this share of the cost's scale is not worth linearising a real-time step again
TOLERATED = 4.0 / 3.0  # so much more curvature than the QP has still contracts quickly
MOST_CHANGE = 8.0  # of the Hessian's scale, in one step
LEAST_SCALE, MOST_SCALE = 0.01, 1e8


@inline
def gap_terms(qp: StageQP, solution: Solution, k: int, weights: Array) -> tuple[float, float]:
    """The Lagrangian's, and the penalty."""
    gap, penalty = loaded(qp.gap[k]), 0.0
    for i in range(qp.nx):
        penalty += weights[i] * gap[i] * gap[i]
    return dot(gap, solution.costate[k + 1]), penalty


@inline
def gap_weights(scales: Scales) -> Array:
    weights = empty(scales.nx)
    for i in range(scales.nx):
        weights[i] = 0.5 * PENALTY * scales.cost_scale / scales.variable_scale[i] / scales.variable_scale[i]
    return weights


@inline
def row_penalty(limits: Limits, scales: Scales, j: int, value: float) -> float:
    violation = violation_of(limits, j, value) * (1.0 / scales.limit_scale[j])
    return 0.5 * PENALTY * scales.cost_scale * violation * violation


@inline
def row_terms(limits: Limits, scales: Scales, j: int, multiplier: float, value: float) -> float:
    return multiplier * value + row_penalty(limits, scales, j, value)


@kernel
def predict_merit(nlp: Nlp, shifts: int) -> None:
    """Along the QP's step, before the plan takes it. `shifts` is 1 if the next sample is to judge it."""
    limits, qp, solution = nlp.limits, nlp.qp, nlp.solution
    scales, step = nlp.scales, nlp.step
    weights, before, after, closed = gap_weights(scales), 0.0, 0.0, 0.0
    for i in range(nlp.nx):
        closed += weights[i] * qp.initial[nlp.nv + i] * qp.initial[nlp.nv + i]
    if not nlp.integrator.linear:
        for k in lanes(shifts * (1 + nlp.longest_delay), nlp.T - shifts):
            priced, penalty = gap_terms(qp, solution, k, weights)
            before += priced + penalty
            closed += penalty
    if limits.n_rows > limits.n_fed:
        for k in lanes(0, nlp.T + 1):
            values = row_values(nlp.plan, limits, k)
            moves = row_moves(limits.pattern, qp.c_z[k], loaded(solution.dw[k]))
            for j in range(limits.n_fed, limits.n_rows):
                now, then = values[j], values[j] + moves[j]
                mu = row_multiplier(limits, nlp.backoffs, solution, k, j)
                if any_lane(abs(mu) + violation_of(limits, j, now) + violation_of(limits, j, then) > 0.0):
                    gain = row_penalty(limits, scales, j, now) - row_penalty(limits, scales, j, then)
                    closed += gain if holds(limits, k, j) else 0.0
                    counts = (
                        limits.is_curved[j] > 0
                        and holds(limits, k, j)
                        and k >= limits.first_stage[j] + shifts
                    )
                    before += row_terms(limits, scales, j, mu, now) if counts else 0.0
                    after += row_terms(limits, scales, j, mu, then) if counts else 0.0
    common, slope = common_curvature(qp, solution), slope_along(qp, solution)
    curvature = curvature_along(qp, solution, common)
    step.terms_before, step.terms_after, step.step_length = before, after, 1.0
    step.model_curvature, step.further_gain = curvature, max(-slope - curvature, 0.0) + max(closed, 0.0)
    step.cost_slope, step.cost_curvature = slope, common
    step.cost_before = (
        price_stages(nlp.plan, nlp.cost, limits) if nlp.cost.varying_cost or not shifts else 0.0
    )


@kernel
def price_step(plan: Plan, cost: Cost, limits: Limits, step: Step) -> None:
    """The curvature that L really has along the step. In real time, weights alone need no pricing."""
    length = step.step_length
    step.cost_curvature = (
        2.0
        * (price_stages(plan, cost, limits) - step.cost_before - length * step.cost_slope)
        / (length * length)
    )


@kernel
def shortfall(nlp: Nlp, shifted: int) -> float:
    """How much higher the merit is than the QP said, at a plan that is linearised."""
    limits, step = nlp.limits, nlp.step
    weights, length, terms = gap_weights(nlp.scales), step.step_length, 0.0
    if not nlp.integrator.linear:
        for k in lanes(shifted * nlp.longest_delay, nlp.T - 2 * shifted):
            priced, penalty = gap_terms(nlp.qp, nlp.solution, k, weights)
            terms += priced + penalty
    if limits.has_curved_rows:
        for k in lanes(0, nlp.T + 1):
            for j in range(limits.n_simple, limits.n_rows):
                counts = (
                    limits.is_curved[j] > 0
                    and k >= limits.first_stage[j]
                    and k <= limits.last_stage[j] - shifted
                )
                mu = row_multiplier(limits, nlp.backoffs, nlp.solution, k, j)
                terms += (
                    row_terms(limits, nlp.scales, j, mu, limits.c[k, j - limits.n_simple]) if counts else 0.0
                )
    expected = (1.0 - length) * step.terms_before + length * step.terms_after
    return terms - expected + 0.5 * length * length * (step.cost_curvature - step.model_curvature)


@kernel
def take_step(
    plan: Plan, estimator: Estimator, limits: Limits, solution: Solution, step: Step, sqp: Sqp
) -> None:
    """The whole of the QP's. An input ends inside its limits, and just on one that holds it."""
    for k in lanes(0, plan.T + 1):
        move_state(plan.x[k], 1.0, solution.dw[k, plan.nv : plan.nc])
        for i in range(plan.nu):
            side = solution.side[k, i] if sqp.qp_outcome != STOPPED else 0.0
            least, most = input_bounds(limits, k, i)
            value = clip(plan.u[k, i] + solution.dw[k, plan.nc + i], least, most)
            value = most if side > 0.0 else least if side < 0.0 else value
            # With rate terms the first input's limits may be nearer than these.
            free = k > delay_of(plan, i) if plan.nv > 0 else k >= delay_of(plan, i)
            plan.u[k, i] = value if free else plan.u[k, i]
        if step.nonlinear:
            copy(step.last_step[k], solution.dw[k, plan.nv :])
    for i in range(plan.nv):
        first = delay_of(plan, i)
        low, high = first_limit(plan, limits, i, -1.0), first_limit(plan, limits, i, 1.0)
        side = solution.side[first, i] if sqp.qp_outcome != STOPPED else 0.0
        value = clip(plan.u[first, i] + solution.dw[first, plan.nc + i], low, high)
        plan.u[first, i] = high if side > 0.0 else low if side < 0.0 else value
        for stage in range(first + 1, plan.T):
            before = plan.u[stage - 1, i]
            plan.u[stage, i] = clip(plan.u[stage, i], before - limits.du_max[i], before + limits.du_max[i])
            if limits.levels.has_discrete:
                bounds = input_bounds(limits, stage, i)
                plan.u[stage, i] = clip(plan.u[stage, i], bounds[0], bounds[1])
    copy(plan.x[0], estimator.estimate[: plan.nx])


@inline
def expected_gain(step: Step) -> float:
    length = step.step_length
    return length * ((1.0 - 0.5 * length) * step.model_curvature + step.further_gain)


@inline
def scale_hessian(qp: StageQP, step: Step, excess: float, least: float) -> None:
    """From the merit's `excess` over what the QP said."""
    length = step.step_length
    ratio = 1.0 + 2.0 * excess / (length * length * (step.model_curvature + 2.0 * step.further_gain))
    needed = qp.hessian_scale * ratio
    wanted = clip(1.0, needed / TOLERATED, needed * TOLERATED)
    wanted = (
        clip(wanted, qp.hessian_scale / MOST_CHANGE, qp.hessian_scale * MOST_CHANGE)
        if needed > 0.0
        else 0.5 * qp.hessian_scale
    )
    qp.hessian_scale = clip(wanted, least, MOST_SCALE)


@kernel
def search_line(nlp: Nlp, linearised: bool, shifted: int, judges: bool) -> bool:
    """Shorten the last step until it stands. The plan is linearised before and after, and finite if so.

    Unless it `judges`, the problem has changed since, and the plan need only stay inside the functions'
    domain.
    """
    scales, step = nlp.scales, nlp.step
    finite, noise = (
        linearised,
        nlp.tol.accumulated * (abs(step.cost_before) + nlp.T * scales.cost_scale * scales.remoteness),
    )
    for trial in rolled(TRIES):
        share = LONGEST
        if finite:
            gain = expected_gain(step)
            if not judges or gain < noise:
                break
            if not shifted or nlp.long_stages:
                price_step(nlp.plan, nlp.cost, nlp.limits, step)
            excess = shortfall(nlp, 0 if nlp.long_stages else shifted)
            stands = excess <= (1.0 - SUFFICIENT) * gain + (HARMLESS * scales.cost_scale if shifted else 0.0)
            stands = stands or trial + 1 >= (TRIES_IN_REAL_TIME if shifted else TRIES)
            if trial == 0:
                # Only a merit that sees all stages, and every term's curvature, may ask for longer steps.
                partial = shifted != 0 or (nlp.loss.learns and nlp.loss.learning != 0)
                scale_hessian(nlp.qp, step, excess, 1.0 if partial else LEAST_SCALE)
            if stands:
                break
            share = clip(gain / (gain + excess), SHORTEST, LONGEST) if excess < math.inf else SHORTEST
        shorten_step(nlp.plan, step, share)
        finite = linearise(nlp)
    return finite
