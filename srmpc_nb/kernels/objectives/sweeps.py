"""Algorithm 1: the learning term, E or D, and its gradient along the plan."""

from ..codes import D_CRITERION, E_CRITERION
from ..dynamics.curvature import hessian_pass, reverse_pass, trace_pass
from ..language import discard, kernel
from ..linalg.matrix import is_finite
from ..sqp.nlp import Nlp
from .adjoint import (
    adjoint_backward_sweep,
    adjoint_forward_sweep,
    costate_adjoint_sweep,
    end_gradient,
    gradient_sweep,
    start_gradient,
)
from .covariance import covariance_sweep
from .design import linear_criterion, nonlinear_criterion
from .dual import add_constraint_adjoints, expected_cost, gain_sweep, measure_spreads
from .omega import costate_sweep, is_credible, omega_sweep
from .traced_cost import add_cost_adjoints, add_cost_hessians
from .turns import hold_other_stages
from .varying_noise import add_noise_terms


@kernel
def run_sweeps(nlp: Nlp) -> bool:
    """E, σ and g from the integrator's first pass and the costs. Whether they mean anything."""
    plan, integrator, passes, cost = nlp.plan, nlp.integrator, nlp.passes, nlp.cost
    limits, loss, sweeps, qp = nlp.limits, nlp.loss, nlp.sweeps, nlp.qp
    discard(sweeps, passes)
    covariance_sweep(nlp)
    definite = True
    if passes.reflects:
        costate_sweep(integrator, passes, qp)
        hessian_pass(integrator, passes)
    if loss.has_gains and cost.varying_cost:
        add_cost_hessians(plan, passes, cost, loss, nlp.scales)
    if passes.reflects:
        definite = omega_sweep(nlp.parameters, integrator, passes, cost, sweeps, qp)
        adjoint_forward_sweep(nlp)
        trace_pass(integrator, passes)
        costate_adjoint_sweep(integrator, passes, sweeps)
        definite = definite and is_credible(passes, sweeps, nlp.scales)
    if loss.dual:
        definite = gain_sweep(nlp)
        adjoint_forward_sweep(nlp)
        loss.E = expected_cost(integrator, nlp.noise, loss, sweeps)
        for k in range(nlp.T if nlp.long_stages else 0):
            loss.E += cost.later_noise_cost[k]
    elif loss.objective == D_CRITERION or loss.objective == E_CRITERION:
        loss.E = nonlinear_criterion(loss, sweeps)
    else:
        loss.E = linear_criterion(loss, sweeps)
    start_gradient(plan, passes, cost, limits, loss, sweeps)
    if loss.steers_filter:
        adjoint_backward_sweep(nlp)
    if sweeps.varying_noise:
        add_noise_terms(plan, integrator, passes, nlp.noise, sweeps)
    if integrator.n_reach > 0:
        reverse_pass(integrator, passes)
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
