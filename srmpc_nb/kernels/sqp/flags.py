"""Whether a plan leaves the user's limits, as they really are, by enough to matter."""

import math

from ..codes import INFEASIBLE, SOFT_BOUND_EXCEEDED
from ..dynamics.fields import Integrator
from ..estimator.fields import Estimator, Noise
from ..estimator.noise import noise_rows, process_cov
from ..fields import Limits, Plan
from ..language import Array, empty, inline, kernel, lanes, zeros
from ..limits import holds, is_hard, violation_of
from ..linalg.matrix import is_finite
from ..plan import stage_point
from ..qp.data import NO_FEASIBLE_POINT
from .fields import Scales
from .nlp import Nlp

# In the filter's jitter. A plan that rides a soft limit is beyond it by that, which its later stages have had
# time to correct. A hard limit that the QP has to give up by far less makes no difference to the plant.
FIRST_DEVIATIONS, LAST_DEVIATIONS = 3.0, 0.5
HARD_DEVIATIONS = 0.003
SOFT_SHARE = 1e-3  # of its scale. Riding a soft limit leaves its multiplier over its penalty


@inline
def filter_jitter(plan: Plan, integrator: Integrator, noise: Noise, estimator: Estimator) -> Array:
    jitter, W = (
        zeros(plan.nz),
        process_cov(integrator, noise, noise_rows(noise.process_noise, stage_point(plan, 0)), 0),
    )
    for a in range(plan.ne):
        jitter[a] = math.sqrt((abs(estimator.cov[a, a]) if estimator.filters else 0.0) + W[a, a])
    return jitter


@inline
def rows_on_model(limits: Limits, z: Array, jitter: Array) -> tuple[Array, Array, Array]:
    """For each row after the inputs' own: its value at this point, its jitter, and the size of its terms."""
    values, jitters, sizes = zeros(limits.n_rows), zeros(limits.n_rows), zeros(limits.n_rows)
    for i in range(limits.n_bounded):
        values[limits.n_fed + i], jitters[limits.n_fed + i], sizes[limits.n_fed + i] = (
            z[i],
            jitter[i],
            abs(z[i]),
        )
    if limits.constraints.n_rows > 0:
        c_z = empty(limits.constraints.n_jacobian)
        limits.constraints.slope(z, values[limits.n_simple :], c_z)
        for e in range(limits.constraints.n_jacobian):
            j, a = (
                limits.n_simple + limits.constraints.jacobian_at[e, 0],
                limits.constraints.jacobian_at[e, 1],
            )
            slope = abs(c_z[e]) if is_finite(c_z[e]) else 0.0
            jitters[j] += slope * jitter[a]
            sizes[j] += slope * abs(z[a])
    return values, jitters, sizes


@inline
def excesses(plan: Plan, limits: Limits, scales: Scales, k: int, jitter: Array) -> Array:
    """Each row's violation at the plan, or 0 where that is too small to matter."""
    values, jitters, sizes = rows_on_model(limits, stage_point(plan, k), jitter)
    deviations = FIRST_DEVIATIONS + (LAST_DEVIATIONS - FIRST_DEVIATIONS) / plan.T * float(k)
    for j in range(limits.n_fed, limits.n_rows):
        violation, hard = violation_of(limits, j, values[j]), is_hard(limits, j)
        slack = (
            HARD_DEVIATIONS * jitters[j]
            if hard
            else deviations * jitters[j] + SOFT_SHARE * scales.limit_scale[j]
        )
        slack += plan.tol.accumulated * (sizes[j] + abs(values[j])) + plan.tol.tangent * scales.limit_scale[j]
        # A state that is beyond a soft bound already is worth a flag, though no input can help it.
        counts = holds(limits, k, j) or (limits.soft_bounds and j < limits.n_simple)
        values[j] = violation if violation > slack and counts else 0.0
    return values


@kernel
def judge_limits(nlp: Nlp) -> int:
    """Status bits, for the plan as it is returned."""
    limits = nlp.limits
    gave_way, any_soft = nlp.sqp.qp_outcome == NO_FEASIBLE_POINT, False
    for j in range(limits.n_fed, limits.n_rows):
        any_soft = any_soft or not is_hard(limits, j)
    if not (gave_way or any_soft):
        return 0
    jitter, soft, hard = filter_jitter(nlp.plan, nlp.integrator, nlp.noise, nlp.estimator), 0.0, 0.0
    for k in lanes(0, nlp.T + 1):
        beyond = excesses(nlp.plan, limits, nlp.scales, k, jitter)
        for j in range(limits.n_fed, limits.n_rows):
            hard += beyond[j] if is_hard(limits, j) else 0.0
            soft += 0.0 if is_hard(limits, j) else beyond[j]
    return (SOFT_BOUND_EXCEEDED if soft > 0.0 else 0) | (INFEASIBLE if hard > 0.0 and gave_way else 0)
