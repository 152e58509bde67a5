"""Getting round things. A plan that ends against an obstacle may be a local minimum that no step leaves.

Unless it soon slides past, a second plan starts from other inputs, gets two iterations of ordinary MPC in
each sample, and takes over once it is clearly cheaper. The first start is the plan itself, nudged off any
line of symmetry.
"""

import math

from .damping import control_step, retreat
from .dynamics.substeps import integrate
from .language import inline, kernel, lanes, rare, rolled
from .matrix import clip, copy, loaded
from .plan import NO_GRADIENT, follow_inputs, load_plan, price_plan, relinearise, shift_plan, take_step
from .qp.convex import measure_inputs
from .qp.margins import margin_of
from .qp.rows import is_hard, least_firmness
from .qp.solve import solve_qp
from .stages import add_up, delay_of
from .workspace import FAULT, Workspace

ITERATIONS = 2
LIFE = 4  # samples
EAGER_ATTEMPTS = 24  # after so many, the obstacle may be just where the plant should be
PAUSE = 16  # samples between the later ones
NUDGE, PUSH, LEAP = 0.002, 0.03, 0.4  # in the first attempt, the second and the rest, as shares of a range
GOOD_PACE = 0.7  # as a share of the plan's fastest
MARGIN = 0.002  # the share of the cost that the rival must save
STRICTNESS = 100.0  # how dear a deeper violation is: a way through the obstacle is always cheaper


@inline
def commit(ws: Workspace) -> None:
    """A plan that the user gave stands for a horizon."""
    ws.rival_age, ws.attempts = -ws.T, 0


@inline
def ends_at_obstacle(ws: Workspace) -> bool:
    pressed = 0.0
    for j in rolled(len(ws.obstacles)):
        for k in range(ws.T - ws.T // 8 - 1, ws.T + 1):
            pressed += abs(ws.side[k, ws.obstacles[j]])
    return pressed > 0.0


@rare
def slides_past(ws: Workspace) -> bool:
    """Whether the plan ends at a good pace, in the states that the obstacles depend on."""
    fastest, pace = 0.0, 0.0
    for k in range(ws.T):
        pace = 0.0
        for j in ws.obstacle_states:
            pace += (ws.x[k + 1, j] - ws.x[k, j]) * (ws.x[k + 1, j] - ws.x[k, j])
        fastest = max(fastest, pace)
    return pace > GOOD_PACE * GOOD_PACE * fastest


@kernel
def swap_plans(ws: Workspace) -> None:
    for k in lanes(0, ws.T + 1):
        for pair in ws.rivalled:
            first = loaded(pair[0][k])
            copy(pair[0][k], pair[1][k])
            copy(pair[1][k], first)
    ws.step_share, ws.rival_share = ws.rival_share, ws.step_share


@inline
def scatter(number: int) -> float:
    """Of either sign and a size between 0.25 and 1, with no pattern that matters."""
    n = number % 1009
    even = ((n * n * 317 + n * 571 + 97) % 1009) / 504.0 - 1.0
    return 0.75 * even + (0.25 if even > 0.0 else -0.25)


@inline
def copy_sent_inputs(ws: Workspace) -> None:
    for i in range(ws.nu):
        for sent in range(delay_of(ws, i)):
            ws.u[sent, i] = ws.rival_u[sent, i]


@rare
def start_rival(ws: Workspace) -> None:
    """With the plans swapped. Each input is moved by one amount in each half of the horizon."""
    for k in range(ws.delay, ws.T):
        half = 0 if 2 * k < ws.T + ws.delay else 1
        for i in rolled(ws.nu):
            rest = clip(ws.u_ref[k, i], ws.u_min[i], ws.u_max[i])
            base = rest if ws.attempts % 3 == 2 and ws.R[i, i] > 0.0 else ws.rival_u[k, i]
            size = min(ws.u_max[i] - ws.u_min[i], 10.0 * ws.scale[ws.ne + i])
            size *= NUDGE if ws.attempts == 0 else PUSH if ws.attempts == 1 else LEAP
            ws.u[k, i] = base + size * scatter((2 * ws.attempts + half) * ws.nu + i)
    ws.step_share = 1.0
    copy_sent_inputs(ws)
    follow_inputs(ws)


@kernel
def price_and_violation(ws: Workspace) -> None:
    """The first two totals: the plan's cost, and its violation of the hard limits in `ws.row_unit`."""
    load_plan(ws)
    price_plan(ws)
    for k in lanes(0, ws.T + 1):
        violation = 0.0
        for j in range(ws.nu + ws.nv, ws.n_rows):
            beyond = max(ws.over[k, j], ws.under[k, j]) + (margin_of(ws, k, j) if ws.guards else 0.0)
            violation += ws.row_unit[j] * max(beyond, 0.0) if is_hard(ws, j) else 0.0
        ws.tally[k, 0] += ws.tally[k, 1]
        ws.tally[k, 1] = violation
    add_up(ws)


@kernel
def improve_rival(ws: Workspace) -> float:
    """With the plans swapped. How much the last iteration changed its cost, or ∞ if one failed."""
    cost, change = math.inf, math.inf
    for iteration in rolled(ITERATIONS):
        if iteration > 0 and ws.step_share < 1.0:
            retreat(ws, 0)
        ws.status = 0
        relinearise(ws, NO_GRADIENT)
        if ws.status & FAULT or solve_qp(ws, 1) & FAULT:
            return math.inf
        control_step(ws)
        take_step(ws)
        price_and_violation(ws)
        cost, change = ws.totals[0], abs(ws.totals[0] - cost)
    return change


@kernel
def challenge(ws: Workspace) -> None:
    """In `prepare`, once the plan is integrated. It is again afterwards."""
    if ws.rival_age < 0:
        ws.rival_age += 1
        return
    if not ends_at_obstacle(ws):
        ws.rival_age, ws.attempts, ws.slides = 0, 0, 0
        return
    if ws.rival_age == 0 and ws.attempts == 0 and ws.slides < ws.T and slides_past(ws):
        ws.slides += 1
        return
    status, reversals, setbacks, E = ws.status, ws.reversals, ws.setbacks, ws.E
    for j in range(ws.nu + ws.nv, ws.n_rows):
        ws.row_unit[j] = least_firmness(ws, j)
    price_and_violation(ws)
    cost, violation = ws.totals[0], ws.totals[1]
    if ws.rival_age == 0:
        measure_inputs(ws)
    swap_plans(ws)
    if ws.rival_age == 0:
        start_rival(ws)
    else:
        shift_plan(ws)
        copy_sent_inputs(ws)
    doubt = improve_rival(ws)
    # The rival does not probe, and so saves what the plan pays for that.
    saving = cost - ws.totals[0] - doubt - MARGIN * abs(cost) - (1.0 if ws.dual else 2.0) * abs(E)
    wins = saving > 0.0 and STRICTNESS * (ws.totals[1] - violation) < math.sqrt(saving)
    ws.rival_age += 1
    if wins:
        ws.rival_age = 0
    elif ws.rival_age == min(2 + ws.attempts, LIFE) or not doubt < math.inf:
        ws.attempts = ws.attempts % 1000000 + 1
        ws.rival_age = 0 if ws.attempts < EAGER_ATTEMPTS else -PAUSE
    if not wins:
        swap_plans(ws)
    ws.status, ws.reversals, ws.setbacks, ws.E = status, reversals, setbacks, E
    load_plan(ws)
    integrate(ws, 0)
