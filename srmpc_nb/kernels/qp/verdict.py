"""Whether a plan leaves its limits by more than the filter can tell."""

import math

from ..filter.noise import noise_rows, process_cov
from ..language import empty, inline, kernel, lanes, zeros
from ..matrix import is_finite, loaded
from ..stages import add_up, number_of, stage_point
from ..workspace import INFEASIBLE, SOFT_BOUND_EXCEEDED, TERMINAL_ROW, Workspace
from .rows import is_hard

# A plan that rides a soft limit is beyond it by its force over the penalty, and by the estimate's jitter,
# which its later stages have had time to correct.
SOFT_SHARE = 1e-3
FIRST_DEVIATIONS, LAST_DEVIATIONS = 3.0, 0.5
HARD_SHARE = 1e-3, 5e-2  # of what a soft limit is allowed


@inline
def violation_of(ws: Workspace, k: int, j: int) -> float:
    """Of the limit itself, whatever became of its margin."""
    over, under = ws.over[k, j], ws.under[k, j]
    if ws.guards:
        over, under = over - ws.margin[k, 0, j - ws.n_fed], under - ws.margin[k, 1, j - ws.n_fed]
    return max(over, under)


@inline
def gives(ws: Workspace, j: int) -> bool:
    """Whether the QP could leave a hard limit."""
    return ws.guards or ws.spring[j] < math.inf


@kernel
def judge_limits(ws: Workspace) -> int:
    """Status bits, once the plan has taken the QP's step."""
    jitter, W = zeros(ws.nz), process_cov(ws, noise_rows(ws, ws.process_noise, stage_point(ws, 0)))
    for a in range(ws.ne):
        jitter[a] = math.sqrt(abs(ws.cov[a, a]) + W[a, a])
    for k in lanes(0, ws.T + 1):
        z, slack, allowed = stage_point(ws, k), empty(ws.nz), zeros(ws.limits.n_rows)
        soft, hard = 0.0, 0.0
        deviations = FIRST_DEVIATIONS + (LAST_DEVIATIONS - FIRST_DEVIATIONS) * number_of(ws, k) / ws.T
        for a in range(ws.nz):
            slack[a] = deviations * jitter[a] + SOFT_SHARE * abs(z[a])
        for i in range(ws.n_bounded):
            if ws.soft_bounds:
                soft += 1.0 if max(z[i] - ws.x_max[i], ws.x_min[i] - z[i]) > slack[i] else 0.0
            else:
                row = ws.nu + ws.nv + i
                hard += (
                    1.0
                    if violation_of(ws, k, row) > HARD_SHARE[ws.single] * slack[i] and gives(ws, row)
                    else 0.0
                )
        c, c_z = empty(ws.limits.n_rows), loaded(ws.c_z[k])
        if ws.curved_limits:
            ws.limits.slope(ws, z, c, c_z)
        for e in range(ws.limits.n_jacobian):
            allowed[ws.limits.jacobian_at[e, 0]] += (
                abs(c_z[e]) if is_finite(c_z[e]) else abs(ws.c_z[k, e])
            ) * slack[ws.limits.jacobian_at[e, 1]]
        for j in range(ws.n_simple, ws.n_rows):
            violation, room = violation_of(ws, k, j), allowed[j - ws.n_simple]
            if is_hard(ws, j):
                hard += 1.0 if violation > HARD_SHARE[ws.single] * room and gives(ws, j) else 0.0
                if ws.curved_limits:  # the next sample can mend what the tangent missed, except at the start
                    missed = max(c[j - ws.n_simple] - ws.upper[j], ws.lower[j] - c[j - ws.n_simple])
                    due = number_of(ws, k) == ws.first_stage[j] and ws.row_kind[j] != TERMINAL_ROW
                    hard += 1.0 if due and missed > room else 0.0
            else:
                soft += 1.0 if violation > room else 0.0
        ws.tally[k, 0], ws.tally[k, 1] = soft, hard
    add_up(ws)
    return (SOFT_BOUND_EXCEEDED if ws.totals[0] > 0.0 else 0) | (INFEASIBLE if ws.totals[1] > 0.0 else 0)
