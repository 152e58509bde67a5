"""Back-offs that give a little, which a long search needs to settle the weights.

The QP holds each spread fixed. Where more margins are active than the inputs can hold, the least change of a
spread throws their multipliers from one to the other, and the weights follow for ever. In truth a heavier
weight narrows its spread, by about γ² / (w + 1 / aᵀH⁻¹a) of back-off for a unit of the multiplier. So each
piece becomes a spring around its last multiplier: the proximal method of multipliers, which moves no optimum.
"""

from ..fields import Limits
from ..language import lanes, rare, rolled
from ..linalg.matrix import clip
from ..qp.data import QpWork, Solution, StageQP
from ..sqp.fields import Scales
from .fields import BackOffs
from .margins import has_margin

SOFTER = 0.3  # than that, since a weight narrows the spreads of its neighbours too


@rare
def make_springs(
    limits: Limits, backoffs: BackOffs, qp: StageQP, solution: Solution, work: QpWork, scales: Scales
) -> float:
    """Of pieces that are placed. Returns how far the plan is from their rest, in the rows' scales."""
    residual = 0.0
    for j in rolled(2 * backoffs.n_guarded):
        row, piece, gamma = limits.n_fed + j // 2, qp.n_rows + j, backoffs.quantile[j // 2]
        if has_margin(limits, backoffs, row):
            worst = 0.0
            for k in lanes(0, qp.T + 1):
                last, price = solution.multiplier[k, piece], qp.price[piece] * qp.stage_factor[k, j]
                stiffness = work.row_scale[k, row] * work.row_scale[k, row] + backoffs.row_weight[k, row]
                # No gain acts before a row's first stage, and a margin that yields goes on paying its price.
                spring = qp.curvature[piece] * qp.stage_factor[k, j]
                if_free = min(SOFTER * stiffness / (gamma * gamma), spring)
                spring = if_free if k > limits.first_stage[row] and abs(last) < price else spring
                qp.over[k, piece] += clip(last, -price, price) / spring
                qp.under[k, piece] -= clip(last, -price, price) / spring
                qp.stage_factor[k, j] = spring
                pulled = max(qp.over[k, piece], 0.0) - max(qp.under[k, piece], 0.0)
                worst = max(worst, abs(pulled - last / spring))
            qp.price[piece], qp.curvature[piece] = 0.0, 1.0
            residual = max(residual, worst / scales.limit_scale[row])
    return residual
