"""Step control. Where the QP lacks curvature that the problem has, whole steps alternate between two plans.

The input is always the QP's, so feedback and limits are untouched. Only the point at which the next QP is
built stays behind: if a step is r times the one before, a share of 1 / (1 − r) of it would have been right.
Steps that are far too long wander instead of alternating, and open gaps that cost more than they gained.
"""

from .dynamics.integrator import advance
from .language import inline, kernel, lanes, rare, zeros
from .matrix import add, copy, fill, product
from .qp.riccati import first_step
from .stages import add_up, delay_of, number_of, shift
from .workspace import Workspace

REVERSAL = -0.5
REVERSALS = 6  # in a row before a tracking problem is damped. Any other is at once
UNCHECKED = 2  # of those, noise may explain so many: to tell takes a sweep
SETBACK, MOST_SETBACKS = 4, 12  # such a step counts so much, and any other takes 1 away
STRONGEST_CUT = 0.25
RECOVERY = 1.25
LEAST_SHARE = 0.01


@inline
def shift_last_step(ws: Workspace) -> None:
    shift(ws, ws.last_step[:, : ws.nx], ws.T)
    shift(ws, ws.last_step[:, ws.nx :], ws.T - 1)
    fill(ws.last_step[ws.T, ws.nx :], 0.0)
    for i in range(ws.nu):
        if delay_of(ws, i) > 0:
            ws.last_step[delay_of(ws, i) - 1, ws.nx + i] = 0.0


@rare
def retreat(ws: Workspace, halve: int) -> None:
    """Take back the part of the last step that is not to be followed, or else half of what was followed."""
    back = 0.5 * ws.step_share if halve else 1.0 - ws.step_share
    if halve:
        ws.step_share -= back
    for k in lanes(0, ws.T + 1):
        add(ws.x[k], -back, ws.last_step[k, : ws.nx])
        add(ws.u[k], -back, ws.last_step[k, ws.nx :])


@inline
def unit_of(ws: Workspace, k: int, i: int) -> float:
    """Late stages count less, since each shift disturbs them."""
    return ws.firmness[k, i] * (ws.T - number_of(ws, k))


@rare
def overlap_from_estimate(ws: Workspace) -> float:
    """The part of a step's overlap with the last that is only the feedback on a new estimate."""
    dw, total = zeros(ws.nw), 0.0
    copy(dw[: ws.nc], first_step(ws))
    for k in range(ws.T):
        if k >= ws.delay:
            copy(dw[ws.nc :], product(ws.gain[k], dw[: ws.nc]))
        for i in range(ws.nu):
            total += dw[ws.nc + i] * ws.last_step[k, ws.nx + i] * unit_of(ws, k, i) * unit_of(ws, k, i)
        copy(dw[: ws.nc], advance(ws, k, dw))
    return total


@kernel
def control_step(ws: Workspace) -> None:
    """Set the share of the QP's step that the next linearisation follows, before the plan takes the step."""
    for k in lanes(0, ws.T):
        overlap, size, whole, early = 0.0, 0.0, 0.0, ws.T - number_of(ws, k)
        for i in range(ws.nu):
            before = ws.last_step[k, ws.nx + i] * unit_of(ws, k, i)
            overlap += before * ws.dw[k, ws.nc + i] * unit_of(ws, k, i)
            size += before * before
            whole += ws.u[k, i] * unit_of(ws, k, i) * ws.u[k, i] * unit_of(ws, k, i)
        gap = 0.0  # twice its cost
        for j in range(ws.nx):
            gap += ws.defect[k, j] * (2.0 * ws.gradient[k + 1, ws.nv + j] + ws.Q[j, j] * ws.defect[k, j])
        ws.tally[k, 0], ws.tally[k, 1], ws.tally[k, 2] = overlap, size, gap * early * (early - 1.0)
        ws.tally[k, 3] = whole
    fill(ws.tally[ws.T], 0.0)
    add_up(ws)
    size = ws.totals[1]
    real = size > ws.rounding * ws.totals[3]  # a step that is only rounding must decide nothing
    overlap = ws.totals[0] if real else 0.0
    setback = ws.totals[2] > size and real and ws.step_share == 1.0
    ws.setbacks = ws.setbacks + SETBACK if setback else max(ws.setbacks - 1, 0)
    due = ws.general or ws.reversals + 1 >= REVERSALS or ws.step_share < 1.0
    if (due or ws.reversals >= UNCHECKED) and overlap < REVERSAL * size:
        overlap = max(overlap, overlap - overlap_from_estimate(ws))
    reversed_step = overlap < REVERSAL * size
    ws.reversals = min(ws.reversals + 1, REVERSALS) if reversed_step else 0
    if ws.setbacks >= MOST_SETBACKS:
        ws.step_share, ws.setbacks = STRONGEST_CUT, MOST_SETBACKS - 1
    elif due and reversed_step:
        ws.step_share = max(ws.step_share * max(size / (size - overlap), STRONGEST_CUT), LEAST_SHARE)
    else:
        ws.step_share = min(RECOVERY * ws.step_share, 1.0)
    for k in lanes(0, ws.T + 1):
        copy(ws.last_step[k, : ws.nx], ws.dw[k, ws.nv : ws.nv + ws.nx])
        copy(ws.last_step[k, ws.nx :], ws.dw[k, ws.nc :])
    fill(ws.last_step[0, : ws.nx], 0.0)
