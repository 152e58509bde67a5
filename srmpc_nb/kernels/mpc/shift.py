"""Moving a plan on by one sample."""

from ..dynamics.states import error_between, move_state
from ..fields import Limits, Plan
from ..language import Array, inline, kernel, rolled
from ..levels import RELAXED
from ..linalg.matrix import copy, fill, loaded
from ..objectives.fields import BackOffs, Loss
from ..qp.data import Solution, StageQP
from ..qp.scaling import row_of
from ..sqp.fields import Step
from ..stages import Stages, delay_of, shift
from .fields import Search


@inline
def shift_before_end(stages: Stages, slopes: Array) -> None:
    """The last stage keeps its own, which is the terminal cost's and belongs to no other."""
    end = loaded(slopes[stages.T])
    shift(stages, slopes, stages.T - 1)
    copy(slopes[stages.T], end)


@kernel
def shift_plan(plan: Plan, limits: Limits, backoffs: BackOffs, qp: StageQP, solution: Solution) -> None:
    """The last state and input are repeated, with the sides of their limits."""
    if plan.long_stages:
        for k in range(plan.T):
            move_state(plan.x[k], 1.0 / plan.stage_samples[k], error_between(plan.x[k + 1], plan.x[k]))
    else:
        shift(plan, plan.x, plan.T)
    shift(plan, plan.u, plan.T - 1)
    if solution.has_costates:
        shift_before_end(plan, solution.costate)
    for j in rolled(qp.n_pieces):
        row = row_of(qp, j)
        for field in (solution.side, solution.multiplier):
            shift(plan, field[:, j], int(limits.last_stage[row]))
            if limits.first_stage[row] > 0.0:
                field[int(limits.first_stage[row]) - 1, j] = 0.0
    for j in rolled(backoffs.n_recorded):
        for face in rolled(2):
            shift(plan, backoffs.limit_multiplier[:, face, j], int(limits.last_stage[limits.n_fed + j]))


@inline
def shift_levels(limits: Limits, search: Search) -> None:
    for field in (limits.levels.level, search.best_level):
        shift(limits, field, limits.T - 1)
        for i in range(limits.nu):
            if delay_of(limits, i) > 0:
                field[delay_of(limits, i) - 1, i] = RELAXED
    search.decided = max(search.decided - 1, 0)


@kernel
def shift_memory(limits: Limits, loss: Loss, backoffs: BackOffs, step: Step) -> None:
    """All else that the SQP and the objective keep for each stage."""
    if step.nonlinear:
        shift(loss, step.last_step[:, : loss.nx], loss.T)
        shift(loss, step.last_step[:, loss.nx :], loss.T - 1)
        fill(step.last_step[loss.T, loss.nx :], 0.0)
        for i in range(loss.nu):
            if delay_of(loss, i) > 0:
                step.last_step[delay_of(loss, i) - 1, loss.nx + i] = 0.0
    if loss.learns:
        shift_before_end(loss, loss.relaxed_gradient)
    if loss.dual:
        shift(loss, backoffs.saturation, loss.T - 1)
    for j in rolled(backoffs.n_guarded):
        row = limits.n_fed + j
        shift(loss, backoffs.row_weight[:, row], int(limits.last_stage[row]))
        if limits.first_stage[row] > 0.0:
            backoffs.row_weight[int(limits.first_stage[row]) - 1, row] = 0.0
