"""What every loop over the stages needs: a stage's point, whether it is the last, and sums over them."""

import math

from .language import Array, clock_us, empty, inline, is_lane, kernel, lanes, zeros
from .matrix import add, copy, loaded
from .workspace import Workspace


@inline
def point(ws: Workspace, state: Array, u: Array, forecast: Array) -> Array:
    z = empty(ws.n_point)
    copy(z[: ws.ne], state)
    copy(z[ws.ne : ws.nz], u)
    copy(z[ws.nz :], forecast)
    return z


@inline
def stage_point(ws: Workspace, k: int) -> Array:
    """The plan's. At stage T its input means nothing."""
    state = empty(ws.ne)
    copy(state[: ws.nx], ws.x[k])
    copy(state[ws.nx :], ws.theta)
    return point(ws, state, ws.u[k], ws.forecast[k])


@inline
def number_of(ws: Workspace, k: int) -> float:
    return ws.number[k] if is_lane(k) else k


@inline
def is_running(ws: Workspace, k: int) -> bool:
    return number_of(ws, k) < ws.T


@inline
def delay_of(ws: Workspace, i: int) -> int:
    """The first stage at which an input is still to be chosen."""
    return ws.delays[i] if ws.mixed_delays else ws.delay


@inline
def elapsed_us(ws: Workspace) -> float:
    return clock_us(ws) - ws.started


@inline
def wrapped(angle: float) -> float:
    return angle - math.tau * math.floor(angle / math.tau + 0.5)


@inline
def shift(ws: Workspace, field: Array, last: int) -> None:
    """Move on one stage, and repeat the last."""
    if field.ndim == 1:
        value = field[last]
        for k in lanes(0, ws.T):
            field[k] = field[k + 1]
        field[last] = value
    else:
        kept = loaded(field[last])
        for k in lanes(0, ws.T):
            copy(field[k], field[k + 1])
        copy(field[last], kept)


@kernel
def add_up(ws: Workspace) -> None:
    """The totals of the tally's columns, over the stages 0 … T."""
    totals = zeros(len(ws.totals))
    for k in range(ws.T + 1):
        add(totals, 1.0, ws.tally[k])
    copy(ws.totals, totals)


@kernel
def first_total(ws: Workspace) -> float:
    """That of the first column alone."""
    total = 0.0
    for k in range(ws.T + 1):
        total += ws.tally[k, 0]
    return total
