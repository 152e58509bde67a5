"""One sample of a live loop, into a ring outside the record. It is compiled only for a `Recorder`."""

import math

from .cost import quadratic_cost, traced_cost
from .language import Array, buffer, empty, inline, kernel, zeros
from .matrix import copy, loaded
from .qp.rows import penalty_of, simple_rows
from .stages import point
from .workspace import ANSWERED, MEASUREMENT_MISSING, TERMINAL_ROW, Workspace

CAPACITY, WIDTH, COUNT, HEADER = range(4)  # the words before the ring

# What a row starts with. The arrays follow.
RESTARTS, SAMPLE, STATUS, STEP_US, COST, SCALARS = range(6)


@inline
def cost_now(ws: Workspace) -> float:
    """At the estimate and the input that acts, as a simulation would score them."""
    x, theta, before = loaded(ws.x[0]), loaded(ws.theta), loaded(ws.u_before[0])
    copy(ws.x[0], ws.estimate[: ws.nx])
    copy(ws.theta, ws.estimate[ws.nx :])
    copy(ws.u_before[0], ws.u_held)
    cost = quadratic_cost(ws, 0, zeros(ws.nw))
    if ws.traced_costs:
        cost += traced_cost(ws, 0, empty(ws.costs.n_rows), empty(ws.costs.n_jacobian))
    values = simple_rows(ws, ws.u[0], ws.u_held, ws.estimate[: ws.n_bounded])
    if ws.limits.n_rows > 0:
        ws.limits.value(ws, point(ws, ws.estimate, ws.u[0], ws.forecast[0]), values[ws.n_simple :])
    for j in range(ws.n_fed, ws.n_rows):
        if ws.row_kind[j] != TERMINAL_ROW:
            cost += penalty_of(ws, j, max(0.0, max(values[j] - ws.upper[j], ws.lower[j] - values[j])))
    copy(ws.x[0], x)
    copy(ws.theta, theta)
    copy(ws.u_before[0], before)
    return cost


@inline
def append(row: Array, start: int, values: Array) -> int:
    for i in range(len(values)):
        row[start + i] = values[i]
    return start + len(values)


@kernel
def record_sample(ws: Workspace, address: int) -> None:
    """A sample that was prepared and not answered is lost, and its input held."""
    header = buffer(address, HEADER)
    count, capacity, answered = int(header[COUNT]), int(header[CAPACITY]), ws.phase == ANSWERED
    ring = buffer(address + 8 * HEADER, capacity, int(header[WIDTH]))
    last = ring[(count + capacity - 1) % capacity]
    if count > 0 and last[SAMPLE] == ws.samples and last[RESTARTS] == ws.restarts:
        count -= 1
    row, header[COUNT] = ring[count % capacity], count + 1
    row[RESTARTS], row[SAMPLE], row[COST] = ws.restarts, ws.samples, cost_now(ws)
    row[STATUS] = ws.status if answered else ws.status | MEASUREMENT_MISSING
    row[STEP_US] = ws.prepare_us + (ws.feedback_us if answered else 0.0)
    variances, readings = empty(ws.ne), empty(ws.ny)
    for j in range(ws.ne):
        variances[j] = ws.cov[j, j]
    for i in range(ws.ny):
        readings[i] = ws.y[i] if answered and not math.isnan(ws.innovation[i]) else math.nan
    start = SCALARS
    for values in (
        ws.estimate,
        variances,
        readings,
        ws.answer,
        ws.applied,
        ws.u[0],
        ws.x_ref[0],
        ws.u_ref[0],
        ws.output_ref[0],
        ws.params,
        ws.forecast[0],
        ws.u_min,
        ws.u_max,
        ws.x_min,
        ws.x_max,
        ws.c_lower,
        ws.c_upper,
    ):
        start = append(row, start, values)
