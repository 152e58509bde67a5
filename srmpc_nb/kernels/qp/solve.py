"""One solver for every kind of row. docs/method.md derives it.

Each round takes Newton's step on the augmented Lagrangian, with the pieces on the sides that the last round
or the last solve left. At first the pieces are very stiff and steps are whole: a primal-dual active-set
method, which moves many rows at once but can cycle. If it stops gaining over a few pieces, the solver pivots.
If that fails too, it damps the steps: it softens the pieces, searches each direction, and stiffens them
again. That converges. If the stiffest pieces cannot be brought to their limits, the hard ones are relaxed,
which gives their least violation.
"""

import math

from ..language import clock_us, discard, inline, kernel, lanes, rare, rolled
from ..linalg.matrix import fill, is_finite
from .condensed import condense
from .data import (
    CONDENSED,
    DUAL_ALWAYS,
    DUAL_ON_DEMAND,
    FAILED,
    INACCURATE,
    NO_FEASIBLE_POINT,
    SOLVED,
    STOPPED,
    QpSettings,
    QpWork,
    Solution,
    StageQP,
)
from .dense import solve_condensed, solve_dual_form
from .incumbent import keep_best
from .pieces import (
    NO_CHANGE,
    classify,
    magnitude_of,
    move_iterate,
    pay_prices,
    project_direction,
    search_direction,
    update_multipliers,
    weigh_rows,
)
from .pivoting import pivot, start_path
from .riccati import factorise_qp, sweep_back, sweep_forward
from .scaling import least_scale, scale_rows

PATIENCE = 3  # rounds of whole steps that may pass with no fewer changes than the best so far
PIVOTS, FEW_CHANGES = 16, 4  # damping takes about so many rounds, in which pivots mostly settle so many sides
REFINEMENTS = 6  # rounds on the same sides, each of which gains what stiff rows cost the factorisation
SLOW, STALLED = 0.03, 0.5  # shares of its error that an update of the multipliers may leave


@kernel
def set_stiffness(qp: StageQP, solution: Solution, work: QpWork, tau: float, afresh: bool) -> None:
    """The inputs' limits come first, and a bound costs the factorisation no digits.

    `afresh` forgets the multipliers, which pieces that contradict each other make huge.
    """
    root = math.sqrt(tau)
    work.tau, work.stale = tau, qp.T
    for j in rolled(qp.n_pieces):
        rate = min(tau * math.sqrt(root), qp.tol.stiffest_rate)
        work.stiffness[j] = tau * root if j < qp.nu else rate if j < qp.nu + qp.nv else tau
    if afresh:
        for k in lanes(0, qp.T + 1):
            fill(solution.multiplier[k], 0.0)


@kernel
def find_direction(qp: StageQP, solution: Solution, work: QpWork) -> bool:
    """The part of a round that does not need `initial`. Whether the QP was convex and finite."""
    weigh_rows(qp, solution, work)
    stale, work.stale = work.stale, NO_CHANGE
    solution.factorisations += 0 if stale == NO_CHANGE else 1
    return (stale == NO_CHANGE or factorise_qp(qp, work, stale, False)) and sweep_back(qp, solution, work)


@kernel
def prepare_qp(qp: StageQP, solution: Solution, settings: QpSettings, work: QpWork) -> bool:
    """All of the solve that does not need `initial`, once the rows are scaled. Whether it can go on.

    If the vectors change after this, `find_direction` takes them in.
    """
    for j in rolled(qp.n_pieces):
        work.spring[j] = qp.curvature[j] if qp.curvature[j] > 0.0 and qp.price[j] == 0.0 else math.inf
    for k in lanes(0, qp.T + 1):
        fill(solution.dw[k], 0.0)
        for j in rolled(qp.n_pieces):
            over, under, side = qp.over[k, j], qp.under[k, j], solution.side[k, j]
            side = side if (over if side > 0.0 else under) > -math.inf else 0.0
            if qp.has_prices:
                side = 0.5 * side if abs(side) > 1.0 and qp.price[j] == 0.0 else side
            solution.side[k, j] = 1.0 if side == 0.0 and over + under == 0.0 else side
            solution.multiplier[k, j] = solution.multiplier[k, j] if side != 0.0 else 0.0
    work.longest_stride = 0.0
    work.closing, work.loose, solution.factorisations = 1, 0, 0
    work.damped = 1 if solution.stopped_at > 0.0 else 0
    set_stiffness(qp, solution, work, solution.stopped_at if work.damped else qp.tol.whole_steps, False)
    if work.has_condensed_form and settings.back_end == CONDENSED:
        condense(qp, solution, work)
    return find_direction(qp, solution, work) or damp(qp, solution, work, True)


@rare
def damp(qp: StageQP, solution: Solution, work: QpWork, rescales: bool) -> bool:
    """Soften the pieces. Rows that were scaled long ago may also be too stiff for the factorisation."""
    work.damped = 1
    convex = not rescales or scale_rows(qp, work)
    set_stiffness(qp, solution, work, qp.tol.softest, True)
    return convex and (not rescales or find_direction(qp, solution, work))


@inline
def pivots(qp: StageQP, work: QpWork) -> bool:
    return qp.may_pivot and work.regularised != 0 and work.damped == 0


@inline
def is_late(settings: QpSettings, began: float, rounds: int) -> bool:
    now = clock_us()
    return now + (2.0 * (now - began) / rounds if rounds > 2 else settings.round_us) > settings.deadline_us


@kernel
def minimise(qp: StageQP, solution: Solution, settings: QpSettings, work: QpWork, consults: bool) -> int:
    """The rounds, from a direction that is found. `consults` lets a dense solver correct the first."""
    began = clock_us() if settings.strict_budget else 0.0
    searches, waited, refined, fewest, error = False, 0, 0, math.inf, math.inf
    paid, singly, patience = False, pivots(qp, work), PATIENCE
    if pivots(qp, work):
        patience = qp.T * qp.n_rows
        start_path(qp, solution, work, settings.among_nodes and settings.continues != 0)
        if settings.among_nodes:
            settings.continues = 0
    for rounds in range(1, 4 * min(settings.most_factorisations, 100000000) + 16):
        sweep_forward(qp, solution, work)
        project_direction(qp, solution, work)
        if not is_finite(work.extent):
            return FAILED
        length = search_direction(qp, solution, work) if searches else 1.0
        move_iterate(qp, solution, work, length)
        if qp.has_path and singly and not work.damped:
            pivot(qp, solution, work, length)
        else:
            classify(qp, solution, work, length)
        changes = work.hard_changes + work.soft_changes
        arrived = searches and work.stride <= qp.tol.bound * work.extent + work.dual_noise
        due = work.hard_changes > 0.0 and work.soft_changes == 0.0 and settings.most_factorisations > 1
        if work.has_dual_form and consults and not work.damped and (due or settings.back_end == DUAL_ALWAYS):
            consults = False
            if not solve_dual_form(qp, solution, work, settings.back_end == DUAL_ALWAYS):
                return FAILED
            if pivots(qp, work):
                start_path(qp, solution, work, False)
        elif (changes > 0.0 or length < 1.0) and not arrived:
            searches, refined = work.damped != 0, 0
            waited, fewest = 0 if changes < fewest else waited + 1, min(fewest, changes)
            cycles = waited > 0 and changes <= FEW_CHANGES
            if qp.pivots_on_cycles and cycles and not (singly or work.damped):
                singly, patience = True, PIVOTS
                start_path(qp, solution, work, False)
            if waited > patience and not work.damped:
                damp(qp, solution, work, False)
        else:  # this is the minimum for the present multipliers
            if work.stiffest_active > 0.0:
                update_multipliers(qp, solution, work)
            stiff, size = work.stiffest_active > qp.tol.stiff, work.extent + work.dual_noise / qp.tol.bound
            solution.dual_residual = work.stride / size if stiff else 0.0
            searches, refined = False, refined + 1
            if work.excess == 0.0:
                if solution.dual_residual <= qp.tol.refinement:
                    return SOLVED
                if refined > REFINEMENTS:
                    return STOPPED
            elif work.tau < qp.tol.stiffest and (work.tau < qp.tol.whole_steps or work.excess > SLOW * error):
                set_stiffness(qp, solution, work, work.tau * qp.tol.stiffening, False)
                refined, work.excess = 0, 0.0
            elif work.excess > STALLED * error:
                if paid or not (qp.has_prices and pay_prices(qp, solution, work)):
                    return NO_FEASIBLE_POINT
                paid, refined, work.excess = True, 0, 0.0
            error = work.excess if work.excess > 0.0 else math.inf
        spent = work.stale != NO_CHANGE and solution.factorisations >= settings.most_factorisations
        if spent or (settings.strict_budget and is_late(settings, began, rounds)):
            return STOPPED
        if not (find_direction(qp, solution, work) or (not work.damped and damp(qp, solution, work, True))):
            return FAILED
    return STOPPED


@rare
def relax(qp: StageQP, solution: Solution, settings: QpSettings, work: QpWork) -> int:
    """Give each hard row but the inputs' one stiff curvature for all of its stages, and minimise that."""
    found = False
    for j in range(qp.nu + qp.nv, qp.n_rows):
        if qp.curvature[j] == 0.0 and qp.price[j] == 0.0:
            least, found = least_scale(qp, work, j), True
            work.spring[j] = qp.tol.relaxed * (qp.tol.yielding if qp.yields[j] else 1.0) * least * least
    if not found or solution.factorisations >= settings.most_factorisations:
        return STOPPED
    work.damped = 0
    set_stiffness(qp, solution, work, qp.tol.relaxed, True)
    if not (find_direction(qp, solution, work) or damp(qp, solution, work, True)):
        return FAILED
    outcome = minimise(qp, solution, settings, work, False)
    return NO_FEASIBLE_POINT if outcome == SOLVED else STOPPED if outcome == NO_FEASIBLE_POINT else outcome


@inline
def has_lost_digits(qp: StageQP, work: QpWork) -> bool:
    """Beside the step, the plan and the narrowest range of an input."""
    narrowest = math.inf
    for i in range(qp.nu):
        width = -(qp.over[qp.T - 1, i] + qp.under[qp.T - 1, i]) * work.row_scale[qp.T - 1, i]
        narrowest = min(narrowest, width) if width > 0.0 else narrowest
    size = work.extent + magnitude_of(qp, work) + (narrowest if narrowest < math.inf else 0.0)
    return qp.tol.epsilon * work.longest_stride > qp.tol.drift * size


@kernel
def solve_qp(qp: StageQP, solution: Solution, settings: QpSettings, work: QpWork) -> int:
    """After `prepare_qp`. Returns how it ended.

    A dense solver need not cope with a QP that has no feasible point. On any other, its failure stands.
    """
    if qp.pivots_on_cycles and not settings.among_nodes:
        discard(work.homotopy, work.first_change)
    broken, outcome, solution.stopped_at = False, FAILED, 0.0
    if work.has_condensed_form and settings.back_end == CONDENSED:
        broken = not solve_condensed(qp, solution, work) or not find_direction(qp, solution, work)
    if not broken:
        consults = settings.back_end == DUAL_ON_DEMAND or settings.back_end == DUAL_ALWAYS
        outcome = minimise(qp, solution, settings, work, consults)
    if work.has_dual_form and outcome == FAILED and settings.back_end == DUAL_ALWAYS:
        broken = True
        if find_direction(qp, solution, work):
            outcome = minimise(qp, solution, settings, work, False)
    if outcome == NO_FEASIBLE_POINT and settings.among_nodes and settings.gives_up:
        return outcome
    if outcome == NO_FEASIBLE_POINT:
        outcome = relax(qp, solution, settings, work) if qp.has_hard_rows else STOPPED
    if outcome == FAILED or (broken and outcome != NO_FEASIBLE_POINT):
        work.scaled = 0
        return FAILED
    if has_lost_digits(qp, work):
        return INACCURATE
    if outcome == STOPPED:  # whole steps may be cycling, which too few rounds in each solve would never show
        solution.stopped_at = min(work.tau, qp.tol.whole_steps) if work.damped else qp.tol.softest
        keep_best(qp, solution, work)
    return outcome


@kernel
def forget_qp(solution: Solution, work: QpWork) -> None:
    """Until the next QP is prepared, other scratch may use the solver's memory."""
    discard(solution, work)
