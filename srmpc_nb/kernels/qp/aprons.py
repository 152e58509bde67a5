"""Under the dual objective each limit has an apron: a one-sided spring beside its row."""

from ..language import Array, any_lane, inline, rolled
from ..workspace import Workspace


@inline
def beyond(ws: Workspace, k: int, face: int, j: int) -> float:
    """How far a guarded row is past the point where it starts to push. Face 0 is its upper limit."""
    return ws.over[k, ws.n_fed + j] if face == 0 else ws.under[k, ws.n_fed + j]


@inline
def compression(ws: Workspace, k: int, face: int, j: int) -> float:
    return beyond(ws, k, face, j) + ws.apron_start[k, face, j]


@inline
def eased(ws: Workspace, k: int, j: int, weight: float) -> float:
    """While the solver has softened the rows, an apron is no stiffer than they are."""
    return min(weight, ws.stiffest_apron * ws.firmness[k, ws.n_fed + j] * ws.firmness[k, ws.n_fed + j])


@inline
def apron_force(ws: Workspace, k: int, face: int, j: int) -> float:
    weight = eased(ws, k, j, ws.apron_weight[k, face, j])
    return weight * compression(ws, k, face, j) if weight > 0.0 else 0.0


@inline
def add_aprons(ws: Workspace, k: int, forces: Array) -> None:
    for j in rolled(ws.n_guarded):
        if any_lane(ws.apron_weight[k, 0, j] + ws.apron_weight[k, 1, j] > 0.0):
            forces[ws.n_fed + j] += apron_force(ws, k, 0, j) - apron_force(ws, k, 1, j)
            for face in (0, 1):
                ws.weight[k, ws.n_fed + j] += eased(ws, k, j, ws.apron_weight[k, face, j])


@inline
def engage_apron(ws: Workspace, k: int, face: int, j: int, slack: float) -> float:
    """It starts to push once it is compressed by more than `slack`. Returns 1 for a change."""
    before = ws.apron_weight[k, face, j]
    weight = ws.apron[k, face, j] if compression(ws, k, face, j) > (0.0 if before > 0.0 else slack) else 0.0
    ws.apron_weight[k, face, j] = weight
    return 1.0 if weight != before else 0.0


@inline
def apron_surplus(ws: Workspace, k: int, face: int, j: int) -> tuple[float, float]:
    """At `ws.length` along the direction: what its change of side adds to the slope, and its curvature."""
    move = ws.moves[k, ws.n_fed + j] if face == 0 else -ws.moves[k, ws.n_fed + j]
    compressed = compression(ws, k, face, j) + ws.length * move
    weight = eased(ws, k, j, ws.apron[k, face, j]) if compressed > 0.0 else 0.0
    change = weight - eased(ws, k, j, ws.apron_weight[k, face, j])
    return change * compressed * move if change != 0.0 else 0.0, weight * move * move
