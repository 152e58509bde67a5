"""What Python and C read of a plan, one number at a time. None of it changes the controller."""

import math

from ..codes import INFEASIBLE, NOT_CONVERGED, QP_ITERATION_LIMIT, SOFT_BOUND_EXCEEDED
from ..estimator.fields import Filter, Noise
from ..estimator.noise import adapted_values
from ..fields import Limits, Plan
from ..language import Pointer, buffer, empty, rare, rolled
from ..limits import is_hard
from ..linalg.matrix import copy, dot
from ..objectives.fields import BackOffs, Loss
from ..plan import stage_point
from ..qp.data import Solution, StageQP
from ..qp.scaling import row_of
from ..sqp.flags import excesses, filter_jitter
from ..sqp.nlp import Nlp
from ..stages import delay_of


@rare
def planned_reading(plan: Plan, noise: Noise, k: int, i: int) -> float:
    """A sensor sees the input of the stage before."""
    z, readings = stage_point(plan, k), empty(plan.ny)
    if not noise.nonlinear_sensor:
        return dot(noise.sensor_matrix[i], z)
    for j in range(plan.nu):
        z[plan.ne + j] = plan.u[max(k - 1, 0), j] if k > 0 else plan.u_held[j]
    noise.sensor.value(z, readings)
    return readings[i]


@rare
def planned_reading_std(loss: Loss, backoffs: BackOffs, k: int, i: int) -> float:
    return math.sqrt(max(backoffs.reading_variance[k, i], 0.0)) if loss.dual else math.nan


@rare
def planned_multiplier(
    plan: Plan, limits: Limits, qp: StageQP, solution: Solution, k: int, row: int
) -> float:
    """Of all of a row's pieces."""
    total, i = 0.0, row % plan.nu
    for j in rolled(qp.n_pieces):
        total += solution.multiplier[k, j] if row_of(qp, j) == row else 0.0
    if (
        plan.nv > 0 and row < limits.n_fed and k == delay_of(plan, i)
    ):  # in the QP, this input's rate limit is a bound
        on_bound = plan.u[k, i] <= limits.u_min[i] or plan.u[k, i] >= limits.u_max[i]
        total = (
            solution.multiplier[k, i]
            if (on_bound and row < plan.nu) or (not on_bound and row >= plan.nu)
            else 0.0
        )
    return total


@rare
def reported_violation(nlp: Nlp, k: int, row: int) -> float:
    """By how much the plan is beyond a limit that a flag speaks of, or else 0."""
    limits = nlp.limits
    flags = INFEASIBLE | NOT_CONVERGED | QP_ITERATION_LIMIT if is_hard(limits, row) else SOFT_BOUND_EXCEEDED
    if limits.n_rows > limits.n_fed and nlp.sqp.status & flags:
        return excesses(
            nlp.plan, limits, nlp.scales, k, filter_jitter(nlp.plan, nlp.integrator, nlp.noise, nlp.estimator)
        )[row]
    return 0.0


@rare
def adapted_value(f: Filter, n: int) -> float:
    return adapted_values(f)[n]


@rare
def adapted_into(f: Filter, out: Pointer) -> None:
    """All at once, for Python."""
    values = adapted_values(f)
    copy(buffer(out, len(values)), values)
