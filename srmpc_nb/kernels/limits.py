"""The user's limits, as the rows of a stage: input bounds, rate limits, state bounds, constraints."""

import math

from .codes import INPUT_ROW, MIXED_ROW, STATE_ROW, TERMINAL_ROW
from .dynamics.fields import Integrator
from .fields import Limits, Plan
from .language import Array, empty, inline, kernel, lanes, rolled
from .levels import bounds_at_level, derive_levels, rate_origin
from .linalg.matrix import add, clip, copy, entry_sum, fill, is_finite, loaded
from .plan import stage_point
from .qp.data import StageQP
from .qp.rows import simple_rows
from .stages import delay_of


@inline
def derive_rows(limits: Limits, qp: StageQP) -> None:
    """The settings as rows, and the stages at which each holds."""
    fill(limits.lower, 0.0)
    copy(limits.lower[: qp.nu], limits.u_min)
    copy(limits.upper[: qp.nu], limits.u_max)
    add(limits.lower[qp.nu : limits.n_fed], -1.0, limits.du_max)
    copy(limits.upper[qp.nu : limits.n_fed], limits.du_max)
    copy(limits.lower[limits.n_fed : limits.n_simple], limits.x_min)
    copy(limits.upper[limits.n_fed : limits.n_simple], limits.x_max)
    copy(limits.lower[limits.n_simple :], limits.c_lower)
    copy(limits.upper[limits.n_simple :], limits.c_upper)
    fill(limits.penalty[: limits.n_fed], 0.0)
    copy(limits.penalty[limits.n_fed : limits.n_simple], limits.x_penalty)
    copy(limits.penalty[limits.n_simple :], limits.c_penalty)
    fill(limits.linear_penalty[: limits.n_simple], 0.0)
    copy(limits.linear_penalty[limits.n_simple :], limits.c_linear_penalty)
    for j in rolled(limits.n_rows):
        kind = limits.row_kind[j]
        free = delay_of(qp, j % qp.nu) if j < limits.n_fed else qp.delay
        first = free if kind == INPUT_ROW or kind == MIXED_ROW else free + 1
        limits.first_stage[j] = qp.T if kind == TERMINAL_ROW else first
        limits.last_stage[j] = qp.T if kind == STATE_ROW or kind == TERMINAL_ROW else qp.T - 1
        qp.curvature[j], qp.price[j], qp.row_magnitude[j] = limits.penalty[j], limits.linear_penalty[j], 0.0
        for limit in (limits.lower[j], limits.upper[j]):
            # A limit that is far from the plan is never active, and must not blunt the other.
            nearer = is_finite(limit) and (qp.row_magnitude[j] == 0.0 or abs(limit) < qp.row_magnitude[j])
            qp.row_magnitude[j] = abs(limit) if nearer else qp.row_magnitude[j]
        for k in range(qp.T + 1 if limits.long_stages else 0):
            qp.row_factor[k, j] = samples_counted(limits, k, j)
    if limits.levels.has_discrete:
        derive_levels(limits.levels, limits.u_min, limits.u_max)


@inline
def samples_counted(limits: Limits, k: int, j: int) -> float:
    """Those for which a row's penalty stands: a state's are the ones that lead up to it."""
    if not limits.long_stages:
        return 1.0
    kind = limits.row_kind[j]
    return (
        limits.samples_before[k]
        if kind == STATE_ROW
        else limits.stage_samples[k]
        if kind == MIXED_ROW
        else 1.0
    )


@inline
def holds(limits: Limits, k: int, j: int) -> bool:
    return k >= limits.first_stage[j] and k <= limits.last_stage[j]


@inline
def is_hard(limits: Limits, j: int) -> bool:
    return limits.penalty[j] == 0.0 and limits.linear_penalty[j] == 0.0


@inline
def is_limited(limits: Limits, j: int) -> bool:
    return limits.upper[j] < math.inf or limits.lower[j] > -math.inf


@inline
def violation_of(limits: Limits, j: int, value: float) -> float:
    return max(0.0, max(value - limits.upper[j], limits.lower[j] - value))


@inline
def penalty_of(limits: Limits, j: int, violation: float) -> float:
    return violation * (0.5 * limits.penalty[j] * violation + limits.linear_penalty[j])


@inline
def row_values(plan: Plan, limits: Limits, k: int) -> Array:
    """At the plan, once its constraints are evaluated."""
    values = simple_rows(limits.pattern, loaded(plan.u[k]), plan.u_before[k], plan.x[k, : limits.n_bounded])
    copy(values[limits.n_simple :], limits.c[k])
    return values


@inline
def input_bounds(limits: Limits, k: int, i: int) -> tuple[float, float]:
    """At the level that this stage has."""
    if limits.levels.has_discrete:
        return bounds_at_level(limits.levels, k, i)
    return limits.u_min[i], limits.u_max[i]


@inline
def first_limit(plan: Plan, limits: Limits, i: int, sign: float) -> float:
    """The first input's rate limit is a bound too. Where the two conflict, the true bound wins."""
    low, high = input_bounds(limits, delay_of(plan, i), i)
    before = rate_origin(limits.levels, i, plan.u_before[delay_of(plan, i), i], sign)
    return clip(before + sign * limits.du_max[i], low, high)


@inline
def input_limits(plan: Plan, limits: Limits, k: int, i: int) -> tuple[float, float]:
    """Those of its row in the QP."""
    low, high = input_bounds(limits, k, i)
    if plan.nv == 0:
        return low, high
    first = k == delay_of(plan, i)
    return first_limit(plan, limits, i, -1.0) if first else low, first_limit(
        plan, limits, i, 1.0
    ) if first else high


@kernel
def evaluate_constraints(plan: Plan, limits: Limits, qp: StageQP) -> bool:
    """Where one does not hold it is 0. Whether all are finite."""
    total, at = 0.0, limits.constraints.jacobian_at
    for k in lanes(0, plan.T + 1):
        c, c_z = empty(limits.constraints.n_rows), empty(limits.constraints.n_jacobian)
        limits.constraints.slope(stage_point(plan, k), c, c_z)
        for j in range(limits.constraints.n_rows):
            c[j] = c[j] if holds(limits, k, limits.n_simple + j) else 0.0
        for e in range(limits.constraints.n_jacobian):
            c_z[e] = c_z[e] if holds(limits, k, limits.n_simple + at[e, 0]) else 0.0
        copy(limits.c[k], c)
        copy(qp.c_z[k], c_z)
        total += entry_sum(c) + entry_sum(c_z)
    return is_finite(total)


@kernel
def load_rows(plan: Plan, integrator: Integrator, limits: Limits, qp: StageQP) -> None:
    """How far the plan is beyond each limit, and how large the terms of each constraint are."""
    for k in lanes(0, plan.T + 1):
        values = row_values(plan, limits, k)
        for j in rolled(qp.n_rows):
            held = holds(limits, k, j)
            qp.over[k, j] = values[j] - limits.upper[j] if held else -math.inf
            qp.under[k, j] = limits.lower[j] - values[j] if held else -math.inf
        for i in rolled(plan.nu if limits.levels.has_discrete else 0):
            low, high = input_bounds(limits, k, i)
            qp.over[k, i] = values[i] - high if holds(limits, k, i) else -math.inf
            qp.under[k, i] = low - values[i] if holds(limits, k, i) else -math.inf
    for i in range(plan.nv):
        first = delay_of(plan, i)
        qp.over[first, i] = plan.u[first, i] - first_limit(plan, limits, i, 1.0)
        qp.under[first, i] = first_limit(plan, limits, i, -1.0) - plan.u[first, i]
    at = qp.pattern.entries
    for j in rolled(limits.constraints.n_rows):
        largest = 0.0
        for k in lanes(0, plan.T + 1):
            terms = abs(limits.c[k, j])
            for e in range(qp.pattern.row_start[j], qp.pattern.row_start[j + 1]):
                a = at[e, 2] - plan.nv
                terms += abs(qp.c_z[k, at[e, 0]] * integrator.z[k, a if a < plan.nx else a + plan.nt])
            largest = max(largest, terms)
        qp.row_magnitude[limits.n_simple + j] = largest
