"""Feedback from the crossings that the filter sees to the margins.

Adaptation makes the next sample's spread right. What a wrong model adds over a dead time or a slow input
shows only in how often the limit is crossed.
"""

import math

from ..codes import ESTIMATE_INCONSISTENT, FAULT, INFEASIBLE, RISK_EXCEEDED, STATE_ROW
from ..language import dormant, rolled
from ..linalg.matrix import clip
from ..linalg.normal import normal
from ..plan import point
from ..sqp.nlp import Nlp
from .margins import has_margin
from .spreads import rows_at

TOLERATED = 1.5  # times the stated risk, so that chance alone widens next to nothing
STEP = 0.02  # of γ, for a sample that is surely beyond
WIDEST = 1.0
EXPLAINED = FAULT | INFEASIBLE | RISK_EXCEEDED | ESTIMATE_INCONSISTENT  # no margin would have helped


@dormant
def count_crossings(nlp: Nlp) -> None:
    """At the corrected estimate of the sample that has ended."""
    limits, backoffs, estimator = nlp.limits, nlp.backoffs, nlp.estimator
    z = point(nlp, estimator.estimate, nlp.plan.u[0], nlp.plan.forecast[0])
    values, variances = rows_at(nlp, z, estimator.cov)
    for j in rolled(backoffs.n_guarded):
        row, before = limits.n_fed + j, backoffs.widening[j]
        if limits.row_kind[row] == STATE_ROW and has_margin(limits, backoffs, row):
            beyond = max(values[row] - limits.upper[row], limits.lower[row] - values[row])
            chance = normal(beyond / (math.sqrt(max(variances[row], 0.0)) + nlp.tol.tiny))[0]
            excess = chance - TOLERATED * normal(before - backoffs.quantile[j])[0]
            if excess < 0.0 or (excess > 0.0 and not nlp.sqp.status & EXPLAINED):
                backoffs.widening[j] = clip(before + STEP * excess, 0.0, WIDEST)
                backoffs.quantile[j] += backoffs.widening[j] - before
