"""Algorithm 1: the learning term, E or D, and its gradient along the plan."""

from ..dynamics.curvature import hessian_pass, reverse_pass, trace_pass
from ..language import kernel
from ..matrix import is_finite
from ..workspace import D_CRITERION, E_CRITERION, Workspace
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
from .omega import costate_sweep, omega_sweep
from .traced_cost import add_cost_adjoints, add_cost_hessians
from .varying_noise import add_noise_terms


@kernel
def run_sweeps(ws: Workspace) -> bool:
    """E, σ and g from the integrator's first pass and the costs. Whether they mean anything."""
    covariance_sweep(ws)
    definite = True
    if ws.reflects:
        costate_sweep(ws)
        hessian_pass(ws)
    if ws.has_gains and ws.varying_cost:
        add_cost_hessians(ws)
    if ws.reflects:
        definite = omega_sweep(ws)
        adjoint_forward_sweep(ws)
        trace_pass(ws)
        costate_adjoint_sweep(ws)
    if ws.dual:
        gain_sweep(ws)
        adjoint_forward_sweep(ws)
        ws.E = expected_cost(ws)
    elif ws.objective == D_CRITERION or ws.objective == E_CRITERION:
        ws.E = nonlinear_criterion(ws)
    else:
        ws.E = linear_criterion(ws)
    start_gradient(ws)
    if ws.steers_filter:
        adjoint_backward_sweep(ws)
    if ws.varying_noise:
        add_noise_terms(ws)
    if ws.n_reach > 0:
        reverse_pass(ws)
    end_gradient(ws)
    if ws.has_gains and ws.varying_cost:
        add_cost_adjoints(ws)
    if ws.dual and ws.limits.n_hessian > 0:
        add_constraint_adjoints(ws)
    if ws.dual and ws.adapting:
        measure_spreads(ws)
    return is_finite(ws.E + gradient_sweep(ws)) and definite
