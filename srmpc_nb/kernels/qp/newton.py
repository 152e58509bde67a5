"""The part of a round of the solver that needs no estimate."""

from ..language import kernel
from ..workspace import Workspace
from .forces import weigh_rows
from .riccati import factorise_qp, sweep_back

NO_CHANGE = -2


@kernel
def find_direction(ws: Workspace, stale: int) -> bool:
    """`stale` is the last stage whose weights have changed. Whether the QP was convex and finite."""
    weigh_rows(ws)
    return (stale == NO_CHANGE or factorise_qp(ws, stale)) and sweep_back(ws)
