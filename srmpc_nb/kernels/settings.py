"""What the setters changed comes into force here, so that it cannot disturb a step that is prepared."""

from .cost import derive_hessians
from .language import rare
from .matrix import clip, copy, fill
from .qp.margins import derive_quantiles
from .qp.rows import derive_rows
from .workspace import Workspace

# The bits of ws.settings_changed. A light change leaves the rows' units near enough as they are.
WEIGHTY, LIGHT = 1, 2


@rare
def derive_settings(ws: Workspace) -> None:
    derive_hessians(ws)
    derive_rows(ws)
    derive_quantiles(ws)
    fill(ws.W_estimated, 0.0)
    copy(ws.W_estimated[: ws.nx, : ws.nx], ws.W)
    for j in range(ws.nt):
        ws.W_estimated[ws.nx + j, ws.nx + j] = ws.drift[j]


@rare
def adopt_settings(ws: Workspace) -> None:
    ws.measured = 0 if ws.settings_changed & WEIGHTY else ws.measured
    ws.settings_changed = 0
    for twins in ws.settings:
        copy(twins[0], twins[1])
    derive_settings(ws)
    for j in range(ws.nt):
        if ws.new_theta[j]:
            ws.new_theta[j] = 0
            value = clip(ws.params[ws.learnt[j]], ws.theta_min[j], ws.theta_max[j])
            ws.estimate[ws.nx + j] = value
            ws.trusted_estimate[ws.nx + j] = value
