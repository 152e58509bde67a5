"""The back-off γ s of a hard row, and how wide it may be."""

import math

from ..dynamics.jacobians import jacobian
from ..dynamics.parameters import stage_transition
from ..dynamics.states import error_between
from ..dynamics.substeps import following_state
from ..estimator.noise import stage_cov
from ..fields import Limits
from ..language import Array, empty, inline, kernel, lanes, rare, rolled, zeros
from ..limits import holds, is_hard, is_limited, row_values
from ..linalg.matrix import copy, fill, loaded, product, quadratic, symmetric
from ..linalg.normal import quantile
from ..qp.rows import add_rows
from ..sqp.nlp import Nlp
from .fields import BackOffs

UNBOUNDED = 1e3  # scales, for which a variable with no bound can move
NEAR = 2.0  # back-offs from its limit, within which a row's may come to matter


@inline
def derive_quantiles(limits: Limits, backoffs: BackOffs) -> None:
    fill(backoffs.quantile, 0.0)
    for j in rolled(backoffs.n_guarded):
        if j >= limits.n_bounded:
            backoffs.quantile[j] = quantile(limits.c_risk[j - limits.n_bounded])
        elif limits.hard_bounds:
            backoffs.quantile[j] = quantile(limits.x_risk[j])
        if backoffs.counts_crossings and backoffs.quantile[j] > 0.0:
            backoffs.quantile[j] += backoffs.widening[j]
        earlier = j > 0 and backoffs.any_margin != 0
        backoffs.any_margin = 1 if earlier or has_margin(limits, backoffs, limits.n_fed + j) else 0


@inline
def spread_of(backoffs: BackOffs, k: int, row: int) -> float:
    return backoffs.row_spread[k, row] + backoffs.tol.tiny


@inline
def has_margin(limits: Limits, backoffs: BackOffs, row: int) -> bool:
    """An equality has no inside to keep to."""
    return (
        is_hard(limits, row)
        and is_limited(limits, row)
        and limits.upper[row] > limits.lower[row]
        and backoffs.quantile[row - limits.n_fed] > 0.0
    )


@inline
def widest_backoff(limits: Limits, backoffs: BackOffs, k: int, row: int) -> float:
    steady = backoffs.steady_backoff[row - limits.n_fed]
    return min(
        0.499 * (limits.upper[row] - limits.lower[row]),
        steady[1] if k > limits.first_stage[row] else steady[0],
    )


@inline
def backoff_of(limits: Limits, backoffs: BackOffs, k: int, row: int, s: float) -> float:
    return min(backoffs.quantile[row - limits.n_fed] * s, widest_backoff(limits, backoffs, k, row))


@inline
def steady_system(nlp: Nlp, k: int) -> Array:
    """Rows (slope in (x, u), value): first of f − x in the scales, which is 0 at rest, then of the limits."""
    limits, n, at = nlp.limits, nlp.nx + nlp.nu, nlp.qp.pattern.entries
    E, J = zeros(nlp.nx + nlp.backoffs.n_guarded, n + 1), jacobian(nlp.integrator, k)
    motion, values = (
        error_between(following_state(nlp.integrator, k), nlp.plan.x[k]),
        row_values(nlp.plan, limits, k),
    )
    for i in rolled(nlp.nx):
        unit = 1.0 / nlp.scales.variable_scale[i]
        for a in rolled(n):
            E[i, a] = unit * (J[i, a if a < nlp.nx else a + nlp.nt] - (1.0 if a == i else 0.0))
        E[i, n] = unit * motion[i]
    for j in rolled(nlp.backoffs.n_guarded):
        E[nlp.nx + j, n] = values[limits.n_fed + j]
        if j < limits.n_bounded:
            E[nlp.nx + j, j] = 1.0
    for e in rolled(len(at)):
        E[nlp.nx + at[e, 1] - limits.n_fed, at[e, 2] - nlp.nv] = nlp.qp.c_z[k, at[e, 0]]
    return E


@inline
def eliminate(nlp: Nlp, E: Array, reach: Array) -> None:
    """Each equation takes the variable that can do most for it out of the rows below."""
    n = len(reach)
    for i in rolled(nlp.nx):
        pivot, largest = 0, 0.0
        for a in rolled(n):
            if abs(E[i, a]) * reach[a] > largest:
                pivot, largest = a, abs(E[i, a]) * reach[a]
        if largest > UNBOUNDED * nlp.tol.accumulated:
            for below in range(i + 1, len(E)):
                factor = E[below, pivot] / E[i, pivot]
                for a in rolled(n + 1):
                    E[below, a] -= factor * E[i, a]


@rare
def find_steady_range(nlp: Nlp, k: int) -> None:
    """The least and the most of each row over the steady states of the model as it is linearised there."""
    limits, n = nlp.limits, nlp.nx + nlp.nu
    E, low, high, reach = steady_system(nlp, k), empty(n), empty(n), empty(n)
    for a in rolled(n):
        high[a] = UNBOUNDED * nlp.scales.variable_scale[a]
        low[a] = -high[a]
        if a >= nlp.nx:
            low[a] = max(low[a], limits.u_min[a - nlp.nx] - nlp.plan.u[k, a - nlp.nx])
            high[a] = min(high[a], limits.u_max[a - nlp.nx] - nlp.plan.u[k, a - nlp.nx])
        reach[a] = high[a] - low[a]
    eliminate(nlp, E, reach)
    for j in rolled(nlp.backoffs.n_guarded):
        row, ends = E[nlp.nx + j], nlp.backoffs.steady_range[j]
        least, most = row[n], row[n]
        for a in rolled(n):
            least += min(row[a] * low[a], row[a] * high[a])
            most += max(row[a] * low[a], row[a] * high[a])
        ends[0], ends[1] = min(ends[0], least), max(ends[1], most)


@rare
def spread_at_bound(nlp: Nlp, row: int, end: int) -> float:
    """The steady state with the most room has no feedback left. That counts once the plan mostly has none."""
    backoffs, least = nlp.backoffs, math.inf
    for i in rolled(nlp.nu):
        total = 0.0
        for k in lanes(0, nlp.T):
            total += backoffs.saturation[k, i]
        least = min(least, total)
    if least < 0.5 * nlp.T:
        return backoffs.row_spread[end, row]
    weights, a, variance = zeros(nlp.limits.n_rows), zeros(nlp.naw), 0.0
    weights[row] = 1.0
    add_rows(nlp.sweeps.augmented_pattern, nlp.qp.c_z[end], a, weights)
    v = loaded(a[nlp.nv : nlp.na])
    for k in reversed(range(end)):
        variance += quadratic(stage_cov(nlp.integrator, nlp.noise, nlp.sweeps.W_rows[k], k), v)
        copy(v, product(stage_transition(nlp.integrator, nlp.parameters, k).T, v))
    return math.sqrt(abs(variance + quadratic(symmetric(nlp.sweeps.Sigma_plus[0]), v)))


@kernel
def limit_backoffs(nlp: Nlp, new_sample: bool) -> None:
    """A back-off that no steady state has room for would keep the plant moving, or an input on its bound.

    It then grows no further than at its first stage. That holds for a horizon, since the plan that follows
    has more feedback and narrower spreads. If the row is the same at every steady state, as a speed is, the
    back-off shrinks to the room there. A forecast may pass, so it must leave no room at either end.
    """
    limits, backoffs, end, known = nlp.limits, nlp.backoffs, nlp.T - 1, False
    values = row_values(nlp.plan, limits, end)
    for j in rolled(backoffs.n_guarded):
        row, widest = limits.n_fed + j, math.inf
        margin = backoffs.quantile[j] * backoffs.row_spread[end, row]
        first = backoffs.quantile[j] * backoffs.row_spread[int(limits.first_stage[row]), row]
        above, below = limits.upper[row] - values[row], values[row] - limits.lower[row]
        if (
            has_margin(limits, backoffs, row)
            and holds(limits, end, row)
            and min(above, below) < NEAR * margin
        ):
            if not known:
                fill(backoffs.steady_range[:, 0], math.inf)
                fill(backoffs.steady_range[:, 1], -math.inf)
                for place in rolled(2 if nlp.n_forecast > 0 else 1):
                    find_steady_range(nlp, min(nlp.delay + 1, end) if place else end)
                known = True
            least, most = backoffs.steady_range[j, 0], backoffs.steady_range[j, 1]
            room = limits.upper[row] - least if above < below else most - limits.lower[row]
            # Where no input's bound is in the way, feedback can narrow the later spreads to the first.
            needed = first
            if most - least >= first:
                needed = max(margin, backoffs.quantile[j] * spread_at_bound(nlp, row, end))
            widest = max(room, most - least) if abs(room) < needed else math.inf
        if new_sample:
            backoffs.cramped_for[j] = (
                float(nlp.T) if widest < math.inf else max(backoffs.cramped_for[j] - 1.0, 0.0)
            )
        backoffs.steady_backoff[j, 0] = widest
        if widest < math.inf or backoffs.cramped_for[j] > 0.0:
            backoffs.steady_backoff[j, 1] = min(first, widest)
