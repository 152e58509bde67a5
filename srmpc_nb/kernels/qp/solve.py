"""One solver for every kind of row. docs/method.md derives it.

    minimise    Σ_k ½ Δw_kᵀ H_k Δw_k + gradient_kᵀ Δw_k + penalties + γ_0 e + ½ ρ e²,      e = Σ_k g_kᵀ Δz_k
    subject to  Δξ_0 = estimate − plan,      Δξ_{k+1} = J_k Δw_k + gap_k,      the hard rows.

Each round takes Newton's step on the augmented Lagrangian, with the rows on the sides that the last round or
the last sample left. While that is bold, the rows are very stiff and steps are whole: a primal-dual
active-set method, which moves many rows at once but can cycle. If it stops gaining, the solver turns careful:
it softens the rows, searches each line, and stiffens them again. That converges. If the stiffest rows cannot
be brought to their limits, the hard ones turn elastic, which gives their least violation.
"""

import math

from ..language import inline, kernel, lanes, rare, rolled
from ..matrix import copy, fill, is_finite
from ..stages import elapsed_us
from ..workspace import CALLBACK, INPUT_ROW, QP_FAILED, QP_ITERATION_LIMIT, RATE_ROW, RICCATI, Workspace
from .dense import consult
from .firmness import measure_rows
from .forces import (
    ACTIVE,
    ERROR,
    HARD_CHANGES,
    SOFT_CHANGES,
    STIFF_ROWS,
    TOLERANCE,
    UNSETTLED,
    classify,
    move_iterate,
    project_direction,
    recentre,
    search_line,
)
from .margins import limits_give, place_margins
from .newton import NO_CHANGE, find_direction
from .riccati import sweep_forward
from .rows import is_hard, least_firmness, load_rows, rank_of

# Values of τ.
SOFTEST = 1e2, 1e1
BOLD = 1e8, 1e3
ELASTIC = 1e10, 1e4
STIFFEST = 1e12, 1e5
STIFFENING = 1e2, 1e1
STIFFEST_RATE = 1e13, 2e5

ROUGH = 1e-6, 1e-2  # a stride beyond this share of the iterate leaves stiff rows' rounding in it

PATIENCE = 3  # bold rounds that may pass with no fewer changes than the best so far
HOLDS = 4  # times that limits may push their margins back
QUICK = 30  # factorisations
REFINEMENTS = 3  # rounds on the same sides, each of which gains what stiff rows cost the factorisation


@kernel
def set_stiffness(ws: Workspace) -> None:
    """From τ. The inputs' limits come first, and a bound costs the factorisation no digits."""
    root = math.sqrt(ws.tau)
    if ws.guards:
        ws.stiffest_apron = ws.tau if ws.tau < BOLD[ws.single] else math.inf
    for j in rolled(ws.n_rows):
        rate = min(ws.tau * math.sqrt(root), STIFFEST_RATE[ws.single])
        ws.stiffness[j] = (
            ws.tau * root if ws.row_kind[j] == INPUT_ROW else rate if ws.row_kind[j] == RATE_ROW else ws.tau
        )


@rare
def start_afresh(ws: Workspace) -> None:
    """Forget the multipliers, which a set of rows that contradict each other makes huge."""
    set_stiffness(ws)
    for k in lanes(0, ws.T + 1):
        fill(ws.multiplier[k], 0.0)


@kernel
def prepare_qp(ws: Workspace) -> bool:
    """All of the solve that does not need the estimate. Whether the QP can be solved."""
    if not ws.measured and not measure_rows(ws):
        return False
    load_rows(ws)
    for j in rolled(ws.n_rows):
        ws.spring[j] = ws.penalty[j] if ws.penalty[j] > 0.0 and ws.linear_penalty[j] == 0.0 else math.inf
    if ws.has_caps:
        copy(ws.cap, ws.linear_penalty)
        copy(ws.beyond_cap, ws.penalty)
    if ws.dual:
        place_margins(ws)
    for k in lanes(0, ws.T + 1):
        fill(ws.dw[k], 0.0)
        for j in rolled(ws.n_rows):
            over, under, side = ws.over[k, j], ws.under[k, j], ws.side[k, j]
            side = side if (over if side > 0.0 else under) > -math.inf else 0.0
            if ws.has_caps:
                side = 0.5 * side if abs(side) > 1.0 and ws.cap[j] == 0.0 else side
            ws.side[k, j] = 1.0 if side == 0.0 and over + under == 0.0 else side
            ws.multiplier[k, j] = ws.multiplier[k, j] if side != 0.0 else 0.0
    ws.tau, ws.closing, ws.loose, ws.gamma = BOLD[ws.single], 1, 0, ws.gamma_start
    set_stiffness(ws)
    return find_direction(ws, ws.T) or (measure_rows(ws) and find_direction(ws, ws.T))


@rare
def turn_elastic(ws: Workspace) -> bool:
    """Give each hard row one quadratic penalty for all of its stages. Whether there was any."""
    found = False
    for j in range(ws.nu + ws.nv, ws.n_rows):
        if is_hard(ws, j) and ws.spring[j] == math.inf:
            least = least_firmness(ws, j)
            ws.spring[j], found = ELASTIC[ws.single] * rank_of(ws, j) * least * least, True
    return found


@inline
def last_change(ws: Workspace) -> int:
    """The last stage at which `classify` moved a row."""
    last = NO_CHANGE
    for k in range(ws.T + 1):
        last = k if ws.tally[k, HARD_CHANGES] + ws.tally[k, SOFT_CHANGES] > 0.0 else last
    return last


@inline
def is_late(ws: Workspace, rounds: int) -> bool:
    """Whether to stop for the deadline. Until some rounds have shown their time, `prepare` bounds it."""
    elapsed = elapsed_us(ws)
    return elapsed + (2.0 * elapsed / rounds if rounds > 2 else ws.prepare_us) > ws.allowed_us


@kernel
def solve_qp(ws: Workspace, quick: int) -> int:
    """Leave the solution for the current estimate in `ws.dw`. Returns status bits.

    If `quick`, there is no dense solver and little patience.
    """
    allowed = min(ws.qp_iterations, QUICK if quick else 100000000)
    careful, searching, elastic = 0, False, False
    stale, factorisations, consulted, waited, refined, holds = NO_CHANGE, 1, 0, 0, 0, 0
    fewest, error = math.inf, math.inf
    outcome = QP_ITERATION_LIMIT
    for rounds in range(4 * allowed + 16):
        if rounds > 0:
            factorisations += 0 if stale == NO_CHANGE else 1
            if factorisations > allowed or (ws.strict_budget and is_late(ws, rounds)):
                break
            if not find_direction(ws, stale):
                if careful:
                    outcome = QP_FAILED
                    break
                # Rows that were measured long ago may be too stiff for the factorisation.
                careful, stale, ws.tau = 1, ws.T, SOFTEST[ws.single]
                measure_rows(ws)
                start_afresh(ws)
                continue
        sweep_forward(ws)
        project_direction(ws)
        if not is_finite(ws.extent):
            outcome = QP_FAILED
            break
        ws.length = 1.0
        if searching:
            search_line(ws)
        move_iterate(ws)
        classify(ws, careful)
        changes = ws.totals[HARD_CHANGES] + ws.totals[SOFT_CHANGES]
        stale = last_change(ws) if changes > 0.0 else NO_CHANGE

        if ws.dense and ws.back_end != RICCATI and not (careful or quick or consulted):
            # A solver in Python runs in every step, so that a broken one shows before it is needed.
            due = ws.totals[HARD_CHANGES] > 0.0 and ws.totals[SOFT_CHANGES] == 0.0
            if (due and factorisations < allowed) or ws.back_end == CALLBACK:
                consulted, stale, refined = 1, ws.T, 0
                if not consult(ws):
                    outcome = QP_FAILED
                    break
                factorisations -= 1
                continue

        arrived = searching and ws.stride <= TOLERANCE[ws.single] * ws.extent
        if (changes > 0.0 or ws.length < 1.0) and not arrived:
            refined, searching = 0, careful > 0
            waited, fewest = 0 if changes < fewest else waited + 1, min(fewest, changes)
            if waited > PATIENCE and not careful:
                careful, stale, error, ws.tau = 1, ws.T, math.inf, SOFTEST[ws.single]
                start_afresh(ws)
            continue

        # This is the minimum for the present multipliers.
        refined += 1
        rough = (
            ws.totals[STIFF_ROWS] > 0.0 and ws.stride > ROUGH[ws.single] * ws.extent and refined < REFINEMENTS
        )
        settled, before, error = ws.totals[UNSETTLED] == 0.0, error, ws.totals[ERROR]
        if ws.totals[ACTIVE] > 0.0:
            recentre(ws)
        if settled and not rough:
            if not (ws.guards and ws.has_caps and holds < HOLDS and not quick and limits_give(ws, 0)):
                outcome = 0
                break
            if ws.guards:
                limits_give(ws, 1)
            holds, refined, waited, fewest, error = holds + 1, 0, 0, math.inf, 0.0
        searching = False
        if error == 0.0:
            error = math.inf
        elif ws.tau < STIFFEST[ws.single] and (ws.tau < BOLD[ws.single] or error > 0.03 * before):
            stale, refined, error, ws.tau = ws.T, 0, math.inf, ws.tau * STIFFENING[ws.single]
            set_stiffness(ws)
        elif error > 0.5 * before:
            if ws.dual or not (ws.general and turn_elastic(ws)):
                break
            elastic, careful, waited, fewest = True, 0, 0, math.inf
            stale, refined, error, ws.tau = ws.T, 0, math.inf, ELASTIC[ws.single]
            start_afresh(ws)
    ws.strained = 1 if outcome != 0 or elastic else 0
    if ws.strained:
        start_afresh(ws)
    if outcome == QP_FAILED:
        ws.measured = 0
    return outcome
