"""Algorithm 1: the learning term, E or D, and its gradient along the plan."""

from ..codes import D_CRITERION, E_CRITERION
from ..dynamics.curvature import hessian_pass, reverse_pass, trace_pass
from ..language import discard, kernel
from ..linalg.matrix import is_finite
from ..sqp.nlp import Nlp
from .adjoint import (
    add_filter_adjoints,
    closed_loop_sweep,
    costate_adjoint_sweep,
    covariance_adjoint_sweep,
    end_gradient,
    gradient_sweep,
    start_gradient,
    start_jacobian_adjoint,
)
from .covariance import covariance_sweep
from .design import linear_criterion, nonlinear_criterion
from .dual import add_constraint_adjoints, gain_sweep, measure_spreads, seed_regrets
from .omega import costate_sweep, is_credible, omega_sweep
from .traced_cost import add_cost_adjoints, add_cost_hessians
from .turns import hold_other_stages
from .varying_noise import add_noise_terms


@kernel
def run_sweeps(nlp: Nlp) -> bool:
    """E, σ and g from the integrator's first pass and the costs. Whether they mean anything."""
    plan, integrator, passes, cost = nlp.plan, nlp.integrator, nlp.passes, nlp.cost
    limits, loss, sweeps, qp = nlp.limits, nlp.loss, nlp.sweeps, nlp.qp
    discard(sweeps, passes, nlp.solution, nlp.work)  # the QP is built afterwards
    discard(qp.over, qp.under, qp.stage_factor)
    if loss.dual:
        discard(nlp.backoffs.wanted)
    if qp.has_stage_hessian and not qp.steady:
        discard(qp.stage_hessian)
    covariance_sweep(nlp)
    definite = True
    if passes.reflects:
        costate_sweep(integrator, passes, qp)
        hessian_pass(nlp.parameters, integrator, passes)
    if loss.has_gains and cost.varying_cost:
        add_cost_hessians(plan, passes, cost, loss, nlp.scales)
    if passes.reflects:
        definite = omega_sweep(nlp.parameters, integrator, passes, cost, sweeps, qp)
    if loss.dual:
        definite = gain_sweep(nlp)
    regret = closed_loop_sweep(nlp) if loss.has_gains else 0.0
    if loss.has_gains and integrator.n_reach > 0:
        start_jacobian_adjoint(nlp.parameters, integrator, passes, sweeps)
    if passes.reflects:
        trace_pass(integrator, passes)
        costate_adjoint_sweep(integrator, passes, sweeps)
        definite = definite and is_credible(passes, sweeps, nlp.scales)
    if loss.dual:
        loss.E += 0.5 * regret
        for k in range(nlp.T if nlp.long_stages else 0):
            loss.E += cost.later_noise_cost[k]
    elif loss.objective == D_CRITERION or loss.objective == E_CRITERION:
        loss.E = nonlinear_criterion(loss, sweeps)
    else:
        loss.E = linear_criterion(loss, sweeps)
    start_gradient(plan, passes, cost, limits, loss, sweeps)
    if loss.steers_filter:
        if loss.dual:
            seed_regrets(nlp.noise, loss, sweeps)
        covariance_adjoint_sweep(nlp)
        add_filter_adjoints(nlp)
    if sweeps.varying_noise:
        add_noise_terms(plan, integrator, passes, nlp.noise, sweeps)
    if integrator.n_reach > 0:
        reverse_pass(nlp.parameters, integrator, passes)
    end_gradient(passes, cost, sweeps, qp)
    if loss.has_gains and cost.varying_cost:
        add_cost_adjoints(plan, passes, cost, loss, sweeps)
    if loss.dual and limits.constraints.n_hessian > 0:
        add_constraint_adjoints(plan, passes, limits, nlp.backoffs, qp)
    if loss.dual:
        measure_spreads(nlp)
    if nlp.in_turns:
        hold_other_stages(passes, loss)
    return is_finite(loss.E + gradient_sweep(integrator, passes, loss)) and definite
