"""The part of the QP's Hessian that changes with the plan: the Lagrangian's, made convex."""

from ..dynamics.curvature import hessian_pass
from ..language import Array, discard, empty, inline, kernel, lanes
from ..linalg.matrix import copy, entry_sum, is_finite, loaded
from ..objectives.backoffs import row_multiplier
from ..objectives.convex import convex_hessian
from ..objectives.traced_cost import later_hessian, second_derivatives, traced_hessian
from ..plan import stage_point
from ..traced import add_hessians
from .fields import is_long_search
from .nlp import Nlp

LEAST_MOVE = 0.01  # beside the variable that moved most, both in their scales


@inline
def expected_moves(nlp: Nlp, k: int) -> Array:
    """Of (x, u). The shift that makes H convex is least in those that move most.

    Under a price it may be a thousand times their true curvature, and the end of a search then crawls.
    """
    moves = loaded(nlp.scales.variable_scale)
    if nlp.step.nonlinear and nlp.qp.may_be_singular and is_long_search(nlp.sqp):
        largest = nlp.tol.tiny
        for a in range(len(moves)):
            largest = max(largest, abs(nlp.step.last_step[k, a]) / moves[a])
        for a in range(len(moves)):
            moves[a] = max(abs(nlp.step.last_step[k, a]) / largest, LEAST_MOVE * moves[a])
    return moves


@kernel
def set_stage_hessians(nlp: Nlp) -> bool:
    """With the last QP's multipliers. Whether they are finite."""
    passes, cost, limits, sqp = nlp.passes, nlp.cost, nlp.limits, nlp.sqp
    if cost.exact_hessian:
        discard(passes.lam, passes.H)
        for k in lanes(0, nlp.T + 1):
            copy(passes.lam[k], nlp.solution.costate[k])
        hessian_pass(nlp.parameters, nlp.integrator, passes)
    entries = 0.0
    for k in lanes(0, nlp.T + 1):
        H, multipliers = later_hessian(cost, k), empty(limits.constraints.n_rows)
        if cost.varying_cost:
            own = traced_hessian(cost, k, second_derivatives(nlp.plan, cost, k))
            for a in range(nlp.nx + nlp.nu):
                sqp.cost_diagonal[k, a] = abs(own[a, a] if a < nlp.nx else own[a + nlp.nt, a + nlp.nt])
        if cost.exact_hessian:
            for a in range(nlp.nz):
                for b in range(a + 1):
                    H[a, b] += passes.H[k, a, b] if k < nlp.T else 0.0
        for j in range(limits.constraints.n_rows):
            multipliers[j] = row_multiplier(limits, nlp.backoffs, nlp.solution, k, limits.n_simple + j)
        for term in ((cost.costs, cost.cost_mu[k]), (limits.constraints, multipliers)):
            if term[0].n_hessian > 0:
                second = empty(term[0].n_hessian)
                term[0].hessian(stage_point(nlp.plan, k), second)
                add_hessians(term[0], H, second, term[1])
        total = convex_hessian(
            cost,
            nlp.scales,
            expected_moves(nlp, k),
            k,
            H,
            cost.exact_hessian or cost.costs.n_hessian + limits.constraints.n_hessian > 0,
        )
        if nlp.sweeps.curved_noise and nlp.loss.learning:
            for a in range(nlp.nz):
                for b in range(a + 1):
                    total[a, b] += nlp.sweeps.noise_curvature[k, a, b] if k < nlp.T else 0.0
        for a in range(nlp.nx + nlp.nu):
            row = a if a < nlp.nx else a + nlp.nt
            for b in range(a + 1):
                nlp.qp.stage_hessian[k, a, b] = total[row, b if b < nlp.nx else b + nlp.nt]
            for j in range(nlp.nt if sqp.varying_hessian else 0):
                sqp.theta_hessian[k, a, j] = total[max(row, nlp.nx + j), min(row, nlp.nx + j)]
        entries += entry_sum(total)
    return is_finite(entries)
