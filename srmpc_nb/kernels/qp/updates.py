"""The factors after a few rows' weights have changed, in O(n²) for each stage and change.

A change δ a aᵀ of a stage's Hessian, with a = (a_ξ, b), adds σ v vᵀ to P and σ Y⁻¹ b vᵀ to K, where

    v = a_ξ − Kᵀ b        σ = δ / (1 + δ bᵀ Y⁻¹ b)

So it changes the Hessian of the stage before by σ (Jᵀ v)(Jᵀ v)ᵀ.
"""

import math

from ..dynamics.jacobians import pull_back
from ..language import Array, inline, kernel, lanes, unrolled, zeros
from ..linalg.matrix import (
    add,
    add_product,
    copy,
    copy_lower,
    dot,
    factorise,
    loaded,
    product,
    solve_factored,
    solved,
    symmetric,
)
from .data import QpWork, StageQP
from .rows import add_rows

UPDATE_ROWS = 2.5  # an update takes as long as this many of the rows of a stage's factorisation


@inline
def updates_pay(qp: StageQP, work: QpWork, top: int) -> bool:
    """Over factorising from this stage. A stiff row would leave its rounding behind when it goes."""
    stages = 0.0
    for k in lanes(0, top + 1):
        for j in range(qp.n_rows):
            change, scale = work.weight[k, j] - work.factorised_weight[k, j], work.row_scale[k, j]
            is_safe = abs(change) < (math.inf if j < qp.nu else qp.tol.stiff * scale * scale)
            stages += 0.0 if change == 0.0 else float(k) + 1.0 if is_safe else math.inf
    return UPDATE_ROWS * stages < qp.nw * (top + 1)


@inline
def add_outer(out: Array, scale: float, a: Array, b: Array) -> None:
    for i in unrolled(len(a)):
        add(out[i], scale * a[i], b)


@inline
def bounded_Y(qp: StageQP, work: QpWork, k: int) -> Array:
    Y = symmetric(work.unbounded_Y[k])
    for i in range(qp.nu):
        Y[i, i] += work.factorised_weight[k, i]
    return Y


@inline
def change_bound(qp: StageQP, work: QpWork, k: int, i: int, change: float) -> float:
    """In its own stage, where it is so stiff that the sums above would cancel. Returns σ."""
    X, inverse = product(bounded_Y(qp, work, k), work.gain[k]), zeros(qp.nu)
    work.factorised_weight[k, i], inverse[i] = work.weight[k, i], 1.0
    Y = bounded_Y(qp, work, k)
    factorise(Y)
    if change > 0.0:
        solve_factored(work.Y_factor[k], inverse)
    else:  # σ = δ (1 − δ bᵀ Y⁻¹ b) with the new Y
        solve_factored(Y, inverse)
    copy_lower(work.Y_factor[k], Y)
    copy(work.gain[k], solved(Y, X))
    return change / (1.0 + change * inverse[i]) if change > 0.0 else change * (1.0 - change * inverse[i])


@kernel
def update_row(qp: StageQP, work: QpWork, last: int, j: int) -> bool:
    """Whether that cost few digits. If not, the factors are spoilt up to this stage."""
    a, unit = zeros(qp.nw), zeros(qp.n_rows)
    change, unit[j] = work.weight[last, j] - work.factorised_weight[last, j], 1.0
    add_rows(qp.pattern, qp.c_z[last], a, unit)
    v = loaded(a[: qp.nc])
    if last < qp.T and j < qp.nu:
        copy(v, work.gain[last, j])
        change = change_bound(qp, work, last, j, change)
    work.factorised_weight[last, j] = work.weight[last, j]
    for k in reversed(range(qp.delay, last + 1)):
        if k < last:
            copy(a, zeros(qp.nw))
            pull_back(qp, k, a, v)
        if k < last or (k < qp.T and j >= qp.nu):
            b, y = loaded(a[qp.nc :]), loaded(a[qp.nc :])
            copy(v, a[: qp.nc])
            add_product(v, -1.0, work.gain[k].T, b)
            solve_factored(work.Y_factor[k], y)
            growth = 1.0 + change * dot(b, y)
            add_outer(work.unbounded_Y[k], change, b, b)
            change /= growth
            add_outer(work.gain[k], change, y, v)
            Y = bounded_Y(qp, work, k)
            if not (factorise(Y) and growth * qp.tol.stiff > 1.0 and growth < qp.tol.stiff):
                return False
            copy_lower(work.Y_factor[k], Y)
        add_outer(work.cost_to_go[k], change, v, v)
    return True


@inline
def update_factors(qp: StageQP, work: QpWork, top: int) -> bool:
    """For all changes up to this stage. Whether that was worth trying, and worked."""
    worked = updates_pay(qp, work, top)
    work.last_updated = max(work.last_updated, top if worked else -1)
    for k in range(qp.delay, top + 1 if worked else 0):
        for j in range(qp.n_rows):
            if worked and work.weight[k, j] != work.factorised_weight[k, j]:
                worked = update_row(qp, work, k, j)
    return worked
