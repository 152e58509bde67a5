"""The risk of the input that is returned, under the dual objective."""

import math

from ..codes import RISK_EXCEEDED, TERMINAL_ROW
from ..dynamics.jacobians import advance
from ..dynamics.substeps import integrate_unchecked
from ..language import discard, kernel, lanes, rare, rolled, zeros
from ..levels import samples_owed
from ..linalg.matrix import add, copy, loaded, symmetric
from ..objectives.margins import UNBOUNDED, backoff_of, has_margin, spread_of
from ..objectives.spreads import NEEDED, bend_pieces, lag_of, rows_acted_on
from ..qp.rows import row_moves
from ..stages import delay_of, samples_in, start_of
from .nlp import Nlp

# In units of s. At a risk of 1% they make it 1.3% and 1.5%.
UNFORESEEN, GIVEN_WAY = 0.1, 0.15


@rare
def bend_first_backoffs(nlp: Nlp) -> None:
    """Once the estimate is known, and so how far the rows move under the plan's own input."""
    limits, qp, dw = nlp.limits, nlp.qp, zeros(nlp.nw)
    copy(dw[: nlp.nc], qp.initial)
    for k in range(nlp.delay + 2):
        moves = row_moves(limits.pattern, qp.c_z[k], dw)
        for j in rolled(nlp.backoffs.n_guarded):
            if k == nlp.delay + lag_of(limits, limits.n_fed + j):
                bend_pieces(limits, nlp.backoffs, qp, k, j, moves[limits.n_fed + j], True)
        copy(dw[: nlp.nc], advance(qp, k, dw))
        add(dw[nlp.nv : nlp.nc], 1.0, qp.gap[k])


@kernel
def keeps_first_margins(nlp: Nlp) -> bool:
    """At the model's points in `z`: whether the input has widened no spread beyond the room for it."""
    discard(nlp.integrator.points)
    integrator, limits, backoffs, kept = nlp.integrator, nlp.limits, nlp.backoffs, True
    following, spare = loaded(integrator.z[nlp.delay + 1]), loaded(integrator.z[nlp.T])
    copy(integrator.z[nlp.T], integrator.z[nlp.delay])
    integrate_unchecked(nlp.parameters, integrator, nlp.T)
    values, variances = rows_acted_on(nlp, nlp.T, following, symmetric(backoffs.first_cov))
    copy(integrator.z[nlp.T], spare)
    for j in rolled(backoffs.n_guarded):
        row = limits.n_fed + j
        k, s = nlp.delay + lag_of(limits, row), math.sqrt(abs(variances[row]))
        if has_margin(limits, backoffs, row) and k == limits.first_stage[row]:
            margin, planned = backoff_of(limits, backoffs, k, row, s), backoffs.row_spread[k, row]
            room = min(limits.upper[row] - values[row], values[row] - limits.lower[row])
            wider = margin - max(room, backoff_of(limits, backoffs, k, row, planned))
            kept = kept and not wider > UNFORESEEN * s + nlp.tol.tangent * nlp.scales.limit_scale[row]
            backoffs.first_spread[j] = s
    backoffs.wants_slopes = backoffs.wants_slopes if kept else NEEDED
    return kept


@rare
def deciding_stage(nlp: Nlp, row: int, last: int) -> int:
    """The first at which this input can move the row by its back-off, or else where it comes nearest to that.

    Earlier ones are the earlier inputs' doing, and what noise has since taken of their margins was the risk.
    """
    limits, dw, best, most = nlp.limits, zeros(nlp.nu, nlp.nw), last, 0.0
    for k in range(nlp.delay, last + 1):
        reach = 0.0
        for i in rolled(nlp.nu):
            span = min(limits.u_max[i] - limits.u_min[i], UNBOUNDED * nlp.scales.variable_scale[nlp.nx + i])
            span = min(span, 2.0 * limits.du_max[i]) if nlp.nv > 0 else span
            first = k == delay_of(nlp, i)
            if limits.levels.has_discrete:  # a dwell time that is running was an earlier input's doing too
                free = delay_of(nlp, i) + max(
                    samples_owed(limits.levels, i, limits.u_min[i], limits.u_max[i]), 0.0
                )
                first = start_of(nlp, k) <= free and start_of(nlp, k) + samples_in(nlp, k) > free
            dw[i, nlp.nc + i] = 0.5 * span if first else 0.0
            reach += abs(row_moves(limits.pattern, nlp.qp.c_z[k], dw[i])[row])
            copy(dw[i, : nlp.nc], advance(nlp.qp, k, dw[i]))
        share = reach / (nlp.backoffs.quantile[row - limits.n_fed] * spread_of(nlp.backoffs, k, row))
        if k >= limits.first_stage[row] and share > most:
            best, most = k, share
        if most >= 1.0:
            break
    return best


@kernel
def judge_risk(nlp: Nlp) -> int:
    """The status bit, for the plan that the QP left."""
    limits, backoffs, qp = nlp.limits, nlp.backoffs, nlp.qp
    for j in rolled(backoffs.n_guarded):
        row, gamma = limits.n_fed + j, backoffs.quantile[j] - GIVEN_WAY
        if has_margin(limits, backoffs, row) and limits.row_kind[row] != TERMINAL_ROW:
            slack, worst = nlp.tol.tangent * nlp.scales.limit_scale[row], -math.inf
            if backoffs.spreads_move and backoffs.first_spread[j] >= 0.0:
                backoffs.row_spread[int(limits.first_stage[row]), row] = backoffs.first_spread[j]
            for k in lanes(0, nlp.T + 1):
                worst = max(
                    worst, max(qp.over[k, row], qp.under[k, row]) + gamma * backoffs.row_spread[k, row]
                )
            if worst > slack:
                stage = deciding_stage(nlp, row, int(limits.last_stage[row]))
                beyond = max(qp.over[stage, row], qp.under[stage, row])
                if beyond + gamma * backoffs.row_spread[stage, row] > slack:
                    return RISK_EXCEEDED
    return 0
