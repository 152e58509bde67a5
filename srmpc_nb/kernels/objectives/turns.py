"""On a large plant, the stages take turns to have their part of the dual gradient g found anew.

That part is most of the sweeps' work, and ĝ only follows it slowly. The gains and the spreads, on which the
risk rests, are found for all stages in every sample. So is g, for as long as ĝ is far from it.
"""

from ..dynamics.fields import Passes
from ..language import inline, lanes
from ..sqp.nlp import Nlp
from ..stages import has_turn, is_whole, stagewise, turn_start, turn_stop
from .fields import Loss

BLOCK = 8  # stages in a turn, which is one SIMD value
# Of a stage's share of D: what the lag of ĝ may be worth over one spread. It then costs about the square.
NEGLIGIBLE_LAG = 0.1


@inline
def begin_turn(nlp: Nlp, may: bool) -> None:
    """At the start of `prepare`. The turns go backwards, as Σ̄ does."""
    loss, sqp = nlp.loss, nlp.sqp
    plain = loss.relaxation > 0.0 and loss.damping == 0.0 and sqp.iterations == 1 and sqp.tolerance == 0.0
    if nlp.backoffs.spreads_move:
        plain = plain and nlp.backoffs.wants_slopes == 0
    if may and plain and loss.settled:
        before = min(loss.turn, nlp.T) if loss.turn > 0 else nlp.T
        loss.turn = (before - 1) // BLOCK * BLOCK
        stop = loss.turn + BLOCK
        nlp.skipped_first, nlp.skipped_last = loss.turn, nlp.T + 1 - stop if stop < nlp.T else 0
    else:
        loss.turn = 0


@inline
def end_turn(nlp: Nlp) -> None:
    nlp.skipped_first, nlp.skipped_last = 0, 0


@inline
def hold_other_stages(passes: Passes, loss: Loss) -> None:
    """Their g is ĝ."""
    for k in lanes(0, 0 if is_whole(loss) else loss.T + 1):
        own = has_turn(loss, k)
        for a in range(loss.nz):
            held = loss.relaxed_gradient[k, a if a < loss.nx else max(a - loss.nt, 0)]
            passes.g[k, a] = passes.g[k, a] if own else held


@inline
def judge_lag(passes: Passes, loss: Loss) -> None:
    """Before ĝ moves."""
    worth, count = 0.0, 0.0
    for k in stagewise(loss, turn_start(loss), turn_stop(loss, loss.T)):
        count += 1.0
        for a in range(loss.nx + loss.nu):
            j = a if a < loss.nx else a + loss.nt
            lag = passes.g[k, j] - loss.relaxed_gradient[k, a]
            worth += 2.0 * passes.M[k, loss.nv + j, loss.nv + j] * lag * lag
    allowed = NEGLIGIBLE_LAG * loss.E / loss.T
    loss.settled = 1 if worth < count * allowed * allowed else 0
