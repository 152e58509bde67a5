"""A first plan, and how a plan starts again."""

import math

from ..dynamics.fields import Integrator
from ..dynamics.jacobians import advance
from ..dynamics.parameters import Parameters, decay_theta
from ..dynamics.states import move_state
from ..dynamics.substeps import next_state
from ..estimator.fields import Estimator
from ..fields import Limits, Plan
from ..language import inline, kernel, lanes, rare, rolled, zeros
from ..linalg.matrix import add_product, clip, copy, entry_sum, fill, is_finite, loaded
from ..objectives.backoffs import adapt_weights
from ..objectives.loss import ITERATED
from ..plan import stage_point
from ..qp.data import RICCATI, QpSettings, QpWork
from ..stages import delay_of
from .driver import iterate
from .fields import Scales
from .linearise import build_qp, linearise, load_plan
from .long_stages import forecast_columns
from .nlp import Nlp

ROUGH = 1e-4  # the residual of a plan that only leads to the next
DISTURBANCE = 0.02  # of an input's scale
SETTLING_ROUNDS = 1000


@inline
def usual_ceiling(limits: Limits) -> int:
    """On a QP's factorisations: enough for every limit to enter the active set and leave it again, twice."""
    return 100 + 4 * (limits.T - limits.delay) * limits.n_rows


@inline
def solve_by_stages(settings: QpSettings, most_factorisations: int) -> None:
    """With no dense solver and no deadline."""
    settings.back_end, settings.most_factorisations, settings.deadline_us = (
        RICCATI,
        most_factorisations,
        math.inf,
    )


@inline
def uneven(i: int) -> float:
    """A factor that no two inputs share, so that no symmetry survives it."""
    return 1.0 + 0.37 * i


@rare
def forget_steps(nlp: Nlp) -> None:
    """All that the SQP has learnt about a plan that is gone."""
    solution = nlp.solution
    for k in lanes(0, nlp.T + 1):
        for field in (solution.side, solution.multiplier, nlp.backoffs.limit_multiplier):
            fill(field[k], 0.0)
        if solution.has_costates:
            fill(solution.costate[k], 0.0)
    nlp.work.scaled, nlp.scales.cost_scale, nlp.step.step_length, nlp.loss.relaxation = 0, 0.0, 0.0, 0.0
    solution.stopped_at = 0.0
    if nlp.qp.scales_hessian:
        nlp.qp.hessian_scale = 1.0


@rare
def hold_states(nlp: Nlp) -> None:
    """Put every state at the estimate: a plan with one absurd state would fail again and again."""
    for k in lanes(0, nlp.T + 1):
        copy(nlp.plan.x[k], nlp.estimator.estimate[: nlp.nx])
    forget_steps(nlp)


@rare
def roll_out(
    plan: Plan, parameters: Parameters, integrator: Integrator, estimator: Estimator, stop: int
) -> bool:
    """Make the states up to this stage follow from the first and the inputs. Whether they stay finite."""
    load_plan(plan, parameters, integrator, estimator)
    for k in range(stop):
        z = stage_point(plan, k)
        if plan.long_stages:
            for sample in range(plan.stage_start[k] + 1, plan.stage_start[k + 1]):
                copy(z[: plan.nx], next_state(parameters, integrator, z))
                decay_theta(parameters, z[plan.nx : plan.ne])
                copy(z[plan.nz :], forecast_columns(plan, plan.sample_rows[sample]))
        copy(plan.x[k + 1], next_state(parameters, integrator, z))
    return is_finite(entry_sum(plan.x[stop]))


@inline
def clip_inputs(plan: Plan, limits: Limits) -> None:
    for i in rolled(plan.nu):
        for k in range(delay_of(plan, i), plan.T):
            value = plan.u[k, i]
            if plan.nv > 0:
                before = plan.u[max(k - 1, 0), i] if k > 0 else plan.u_held[i]
                value = clip(value, before - limits.du_max[i], before + limits.du_max[i])
            plan.u[k, i] = clip(value, limits.u_min[i], limits.u_max[i])


@rare
def follow_inputs(nlp: Nlp) -> None:
    """Start again from the plan's inputs. Where they lead nowhere finite, the states stay put."""
    clip_inputs(nlp.plan, nlp.limits)
    hold_states(nlp)
    if nlp.integrator.chooses_substeps:  # a roll-out takes those that were chosen last
        linearise(nlp)
    if not roll_out(nlp.plan, nlp.parameters, nlp.integrator, nlp.estimator, nlp.T):
        hold_states(nlp)


@kernel
def nudge_plan(plan: Plan, limits: Limits, scales: Scales) -> None:
    """On a saddle or a kink the gradient is 0 by symmetry. This is far below noise, and grows only there."""
    for k in lanes(0, plan.T):
        for i in range(plan.nu):
            u = plan.u[k, i]
            size = (
                plan.tol.nudge * scales.variable_scale[plan.nx + i] + plan.tol.rounding * abs(u)
            ) * uneven(i)
            moved = u + size if u + size < limits.u_max[i] else u - size
            plan.u[k, i] = moved if k >= delay_of(plan, i) and moved > limits.u_min[i] else u


@rare
def disturb_plan(plan: Plan, integrator: Integrator, limits: Limits, work: QpWork, scales: Scales) -> None:
    """Move each input, under the last QP's feedback. Only from a minimum do the iterations lead back."""
    dw = zeros(plan.nw)
    for k in range(plan.T + 1):
        move_state(plan.x[k], 1.0, dw[plan.nv : plan.nc])
        fill(dw[plan.nc :], 0.0)
        if k >= plan.delay and k < plan.T:
            add_product(dw[plan.nc :], -1.0, work.gain[k], loaded(dw[: plan.nc]))
            for i in rolled(plan.nu):
                u, size = plan.u[k, i], DISTURBANCE * scales.variable_scale[plan.nx + i] * uneven(i)
                moved = u + dw[plan.nc + i] + (size if u + size < limits.u_max[i] else -size)
                plan.u[k, i] = clip(moved, limits.u_min[i], limits.u_max[i]) if k >= delay_of(plan, i) else u
                dw[plan.nc + i] = plan.u[k, i] - u
        if k < plan.T:
            copy(dw[: plan.nc], advance(integrator, k, dw))


@rare
def converge(nlp: Nlp, tolerance: float, most: int) -> None:
    nlp.sqp.status, nlp.step.step_length, nlp.sqp.kkt_residual = 0, 0.0, math.inf
    build_qp(nlp, linearise(nlp), ITERATED)
    iterate(nlp, most, tolerance, most, False)
    nlp.step.step_length = 0.0


@rare
def settle_weights(nlp: Nlp) -> None:
    """Evaluate the objective at the plan. Under D, with the weights that this plan asks for."""
    loss = nlp.loss
    solve_by_stages(nlp.settings, 1)
    for n in rolled(SETTLING_ROUNDS if loss.dual else 1):
        nlp.sqp.status, loss.relaxation = 0, 0.0
        build_qp(nlp, linearise(nlp), ITERATED)
        if nlp.sqp.status or loss.loss_residual < nlp.tol.stalled:
            break
        if loss.dual:
            adapt_weights(nlp.limits, nlp.backoffs, n)
