"""One sample of a live loop, into a ring outside the record. It is compiled only for a `Recorder`."""

import math

from ..codes import ANSWERED, MEASUREMENT_MISSING, TERMINAL_ROW
from ..estimator.fields import Estimator
from ..estimator.noise import adapted_values
from ..fields import Limits, Plan
from ..language import Array, buffer, empty, inline, kernel, zeros
from ..limits import penalty_of, violation_of
from ..linalg.matrix import copy, loaded
from ..objectives.fields import Cost
from ..objectives.nominal import quadratic_cost, traced_cost
from ..plan import point
from ..qp.rows import simple_rows
from ..sqp.nlp import Nlp
from .fields import Sample

CAPACITY, WIDTH, COUNT, HEADER = range(4)  # the words before the ring

# What a row starts with. The arrays follow.
RESTARTS, SAMPLE, STATUS, STEP_US, COST, SCALARS = range(6)


@inline
def cost_now(plan: Plan, estimator: Estimator, cost: Cost, limits: Limits) -> float:
    """At the estimate and the input that acts, as a simulation would score them."""
    x, theta, before = loaded(plan.x[0]), loaded(plan.theta[0]), loaded(plan.u_before[0])
    copy(plan.x[0], estimator.estimate[: plan.nx])
    copy(plan.theta[0], estimator.estimate[plan.nx :])
    copy(plan.u_before[0], plan.u_held)
    total = quadratic_cost(plan, cost, 0, zeros(plan.nw))
    if cost.traced_costs:
        total += traced_cost(plan, cost, 0, empty(cost.costs.n_rows), empty(cost.costs.n_jacobian))
    values = simple_rows(limits.pattern, plan.u[0], plan.u_held, estimator.estimate[: limits.n_bounded])
    if limits.constraints.n_rows > 0:
        limits.constraints.value(
            point(plan, estimator.estimate, plan.u[0], plan.forecast[0]), values[limits.n_simple :]
        )
    for j in range(limits.n_fed, limits.n_rows):
        if limits.row_kind[j] != TERMINAL_ROW:
            total += penalty_of(limits, j, violation_of(limits, j, values[j]))
    copy(plan.x[0], x)
    copy(plan.theta[0], theta)
    copy(plan.u_before[0], before)
    return total


@inline
def append(row: Array, start: int, values: Array) -> int:
    for i in range(len(values)):
        row[start + i] = values[i]
    return start + len(values)


@kernel
def record_sample(nlp: Nlp, sample: Sample, address: int) -> None:
    """A sample that was prepared and not answered is lost, and its input held."""
    plan, estimator, cost, limits = nlp.plan, nlp.estimator, nlp.cost, nlp.limits
    header = buffer(address, HEADER)
    count, capacity, answered = int(header[COUNT]), int(header[CAPACITY]), sample.phase == ANSWERED
    ring = buffer(address + 8 * HEADER, capacity, int(header[WIDTH]))
    last = ring[(count + capacity - 1) % capacity]
    if count > 0 and last[SAMPLE] == sample.samples and last[RESTARTS] == sample.restarts:
        count -= 1
    row, header[COUNT] = ring[count % capacity], count + 1
    row[RESTARTS], row[SAMPLE], row[COST] = (
        sample.restarts,
        sample.samples,
        cost_now(plan, estimator, cost, limits),
    )
    row[STATUS] = nlp.sqp.status if answered else nlp.sqp.status | MEASUREMENT_MISSING
    row[STEP_US] = sample.prepare_us + (sample.feedback_us if answered else 0.0)
    variances, readings = empty(nlp.ne), empty(nlp.ny)
    for j in range(nlp.ne):
        variances[j] = estimator.cov[j, j] if estimator.filters else 0.0
    for i in range(nlp.ny):
        readings[i] = estimator.y[i] if answered and not math.isnan(estimator.innovation[i]) else math.nan
    start = SCALARS
    for values in (
        estimator.estimate,
        variances,
        readings,
        sample.answer,
        sample.applied,
        plan.u[0],
        cost.x_ref[0],
        cost.u_ref[0],
        cost.output_ref[0],
        nlp.parameters.params,
        plan.forecast[0],
        limits.u_min,
        limits.u_max,
        limits.x_min,
        limits.x_max,
        limits.c_lower,
        limits.c_upper,
        adapted_values(nlp),
    ):
        start = append(row, start, values)
