"""One change of sides in each round, for a QP that is nearly a linear program. Whole steps cycle there.

The sides that a solve starts from are optimal for some QP. On a straight path from that to this one, each
piece's t moves in a straight line to where the round's whole step puts it, until the first reaches a border.
That piece alone changes its side. This is a parametric active-set method, and takes few rounds from a good
start.
"""

import math

from ..language import inline, kernel, lanes, rolled
from ..linalg.matrix import clip
from .data import QpWork, Solution, StageQP
from .pieces import NO_CHANGE, eta_of, factor_of, is_in_play, judge_piece, note_findings, slopes_at_limits


@inline
def price_of(qp: StageQP, k: int, j: int) -> float:
    return qp.price[j] * factor_of(qp, k, j) if qp.has_prices and qp.price[j] > 0.0 else math.inf


@inline
def present_ends(qp: StageQP, solution: Solution, work: QpWork, k: int, j: int) -> tuple[float, float]:
    return slopes_at_limits(qp, solution, work, k, j, eta_of(qp, work, k, j))


@inline
def on_segment(t: float, side: float, price: float) -> float:
    return max(t, price) if side > 1.0 else clip(t, 0.0, price) if side > 0.0 else min(t, 0.0)


@kernel
def start_path(qp: StageQP, solution: Solution, work: QpWork, continues: bool) -> None:
    """At the iterate, or if it `continues` at the last one's end. Each piece is put where its side says."""
    for k in lanes(0, qp.T + 1):
        for j in rolled(qp.n_pieces):
            side, price = solution.side[k, j], price_of(qp, k, j)
            up, down = present_ends(qp, solution, work, k, j)
            if continues:
                up = work.homotopy[k, 0, j] if work.homotopy[k, 0, j] > -math.inf else up
                down = work.homotopy[k, 1, j] if work.homotopy[k, 1, j] > -math.inf else down
            work.homotopy[k, 0, j] = on_segment(solution.multiplier[k, j] if side > 0.0 else up, side, price)
            work.homotopy[k, 1, j] = on_segment(
                -solution.multiplier[k, j] if side < 0.0 else down, -side, price
            )


@inline
def next_side(side: float, wanted: float) -> float:
    return side + 1.0 if wanted > side else side - 1.0


@inline
def share_to_border(qp: StageQP, solution: Solution, work: QpWork, k: int, j: int, wanted: float) -> float:
    side = solution.side[k, j]
    up, down = present_ends(qp, solution, work, k, j)
    both = side + next_side(side, wanted)
    now, then = work.homotopy[k, 0, j] if both > 0.0 else work.homotopy[k, 1, j], up if both > 0.0 else down
    border = price_of(qp, k, j) if abs(both) > 2.0 else 0.0
    share = (border - now) / (then - now)
    return min(share, 1.0) if share > 0.0 else 0.0


@kernel
def pivot(qp: StageQP, solution: Solution, work: QpWork, length: float) -> None:
    """In place of `classify`."""
    least, worst, excess, stiffest = math.inf, 0.0, 0.0, 0.0
    for k in lanes(0, qp.T + 1):
        first, piece, side = math.inf, 0.0, 0.0
        for j in rolled(qp.n_pieces):
            if is_in_play(qp, solution, k, j, 0.0):
                wanted, changes, error, beyond, stiffness = judge_piece(qp, solution, work, k, j, length)
                share = share_to_border(qp, solution, work, k, j, wanted) if changes else math.inf
                piece, side = float(j) if share < first else piece, wanted if share < first else side
                first = min(first, share)
                worst = max(worst, error)
                stiffest = max(stiffest, stiffness)
                excess += beyond
                solution.side[k, j] = solution.side[k, j] if changes else wanted
        work.first_change[k, 0], work.first_change[k, 1], work.first_change[k, 2] = first, piece, side
        least = min(least, first)
    share, stale = min(least, 1.0), NO_CHANGE
    for k in lanes(0, qp.T + 1):
        for j in rolled(qp.n_pieces):
            ends = present_ends(qp, solution, work, k, j)
            for face in (0, 1):
                now = work.homotopy[k, face, j]
                moved = now + share * (ends[face] - now)
                work.homotopy[k, face, j] = moved if abs(moved) < math.inf else -math.inf
    for stage in range(qp.T + 1 if least < math.inf else 0):
        if work.first_change[stage, 0] == least:
            stale, changed = stage, int(work.first_change[stage, 1])
            solution.side[stage, changed] = next_side(
                solution.side[stage, changed], work.first_change[stage, 2]
            )
            if solution.side[stage, changed] == 0.0:
                solution.multiplier[stage, changed] = 0.0
            break
    work.hard_changes, work.soft_changes, work.stale = 0.0, 0.0 if stale == NO_CHANGE else 1.0, stale
    note_findings(solution, work, worst, excess, stiffest)
