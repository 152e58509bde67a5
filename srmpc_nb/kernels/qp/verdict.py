"""Whether a plan leaves its limits by more than the filter can tell."""

import math

from ..language import empty, kernel, lanes, zeros
from ..stages import add_up, stage_point
from ..workspace import INFEASIBLE, SOFT_BOUND_EXCEEDED, Workspace
from .rows import is_hard

# A plan that rides a soft limit is beyond it by its force over the penalty, and by the estimate's jitter,
# which its later stages have had time to correct.
SOFT_SHARE = 1e-3
FIRST_DEVIATIONS, LAST_DEVIATIONS = 3.0, 0.5
HARD_SHARE = 1e-3  # of what a soft limit is allowed


@kernel
def judge_limits(ws: Workspace) -> int:
    """Status bits, once the plan has taken the QP's step."""
    jitter = zeros(ws.nz)
    for a in range(ws.ne):
        jitter[a] = math.sqrt(abs(ws.cov[a, a]) + ws.W_estimated[a, a])
    for k in lanes(0, ws.T + 1):
        z, slack, allowed = stage_point(ws, k), empty(ws.nz), zeros(ws.limits.n_rows)
        soft, hard = 0.0, 0.0
        deviations = FIRST_DEVIATIONS + (LAST_DEVIATIONS - FIRST_DEVIATIONS) * ws.number[k] / ws.T
        for a in range(ws.nz):
            slack[a] = deviations * jitter[a] + SOFT_SHARE * abs(z[a])
        for i in range(ws.n_bounded):
            if ws.soft_bounds:
                soft += 1.0 if max(z[i] - ws.x_max[i], ws.x_min[i] - z[i]) > slack[i] else 0.0
            else:
                row = ws.nu + ws.nv + i
                beyond = max(ws.over[k, row], ws.under[k, row]) > HARD_SHARE * slack[i]
                hard += 1.0 if beyond and ws.spring[row] < math.inf else 0.0
        for e in range(ws.limits.n_jacobian):
            allowed[ws.limits.jacobian_at[e, 0]] += abs(ws.c_z[k, e]) * slack[ws.limits.jacobian_at[e, 1]]
        for j in range(ws.n_simple, ws.n_rows):
            violation, room = max(ws.over[k, j], ws.under[k, j]), allowed[j - ws.n_simple]
            if is_hard(ws, j):
                hard += 1.0 if violation > HARD_SHARE * room and ws.spring[j] < math.inf else 0.0
            else:
                soft += 1.0 if violation > room else 0.0
        ws.tally[k, 0], ws.tally[k, 1] = soft, hard
    add_up(ws)
    return (SOFT_BOUND_EXCEEDED if ws.totals[0] > 0.0 else 0) | (INFEASIBLE if ws.totals[1] > 0.0 else 0)
