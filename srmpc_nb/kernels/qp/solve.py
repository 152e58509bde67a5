"""The QP's outer loop: a primal active-set method that starts from the last sample's solution.

Each round minimises over the working set, clipping the inputs on the way. If nothing needed clipping, it
releases the limits with a wrong multiplier, or is done. Otherwise it takes the clipped plan, and with it many
limits at once, where that lowers the cost, and else goes only as far as the first limit. So the cost never
rises and the best plan is always feasible. A dense solver deals with the input limits itself, which leaves
this loop the soft bounds; they need no slack variables.
"""

import math

from ..language import kernel, lanes
from ..matrix import clip, copy, entry_sum, is_finite
from ..workspace import QP_FAILED, QP_ITERATION_LIMIT, RICCATI, Workspace
from .condense import condense
from .dense import solve_dense
from .riccati import factorise_qp, follow_gains
from .working_set import (
    count_soft_surprises,
    guess_working_set,
    keep_trial,
    release_limits,
    step_to_first_block,
    trial_cost,
)


@kernel
def refactorise(ws: Workspace) -> bool:
    if not factorise_qp(ws):
        return False
    if ws.back_end != RICCATI:
        condense(ws)
    return True


@kernel
def prepare_qp(ws: Workspace) -> bool:
    """All of the solve that does not need the estimate. Whether the QP can be solved."""
    for k in lanes(0, ws.T + 1):
        copy(ws.lower[k], ws.u_min)
        copy(ws.upper[k], ws.u_max)
        copy(ws.best_x[k], ws.x[k])
        copy(ws.best_u[k], ws.u[k])
    for sent in range(ws.delay):
        copy(ws.lower[sent], ws.u[sent])
        copy(ws.upper[sent], ws.u[sent])
    for i in range(ws.nv):
        # The first input's rate limit is a bound too. Where the two conflict, the true bound wins.
        before = ws.u_before[ws.delay, i]
        ws.lower[ws.delay, i] = clip(before - ws.du_max[i], ws.u_min[i], ws.u_max[i])
        ws.upper[ws.delay, i] = clip(before + ws.du_max[i], ws.u_min[i], ws.u_max[i])
    guess_working_set(ws)
    return refactorise(ws)


@kernel
def solve_qp(ws: Workspace) -> int:
    """Leave the solution for the current estimate in the best plan. Returns status bits."""
    best_cost, remembered, minima = math.inf, 0.0, 0
    careful = False
    for rounds in range(ws.qp_iterations):
        if rounds > 0 and not refactorise(ws):
            return QP_FAILED
        if ws.back_end != RICCATI and not solve_dense(ws):
            return QP_FAILED
        clipped = follow_gains(ws, 1)
        if not is_finite(entry_sum(ws.trial_x[ws.T])):
            return QP_FAILED
        if ws.back_end != RICCATI:
            clipped = 0  # only the solver's overshoot
        surprises = clipped
        if ws.soft:
            surprises += count_soft_surprises(ws)

        if surprises == 0:
            keep_trial(ws)
            released = 0.0
            if ws.back_end == RICCATI and ws.n_held > 0:
                released = release_limits(ws)
            # The very same sum means the same working set. If single steps lead back to it too,
            # the multipliers are only rounding.
            if released == 0.0 or (careful and released == remembered):
                return 0
            careful = careful or released == remembered
            minima += 1
            if minima & (minima - 1) == 0:  # Brent's rule, which finds a cycle of any length
                remembered = released
            best_cost = trial_cost(ws)
            continue

        cost = trial_cost(ws)
        if rounds == 0 or (cost < best_cost and not careful):
            best_cost = cost
            keep_trial(ws)
            guess_working_set(ws)
        else:
            if clipped > 0:
                follow_gains(ws, 0)
            step_to_first_block(ws)
            best_cost = trial_cost(ws)
            keep_trial(ws)
    return QP_ITERATION_LIMIT
