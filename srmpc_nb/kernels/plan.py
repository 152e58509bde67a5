"""The plan, a multiple-shooting iterate: its shift, its linearisation and its repair."""

from .cost import evaluate_costs
from .dynamics.integrator import integrate
from .language import kernel, lanes
from .learning.sweeps import run_sweeps
from .matrix import clip, copy, fill, loaded
from .qp.solve import prepare_qp
from .workspace import LEARNING_SKIPPED, MODEL_NOT_FINITE, NOMINAL, QP_FAILED, Workspace


@kernel
def shift_plan(ws: Workspace) -> None:
    """Move on one sample, and repeat the last state and input."""
    copy(ws.u[ws.delay], ws.answer)
    copy(ws.u_held, ws.u[0])
    last_x, last_u = loaded(ws.x[ws.T]), loaded(ws.u[ws.T - 1])
    for k in lanes(0, ws.T):
        copy(ws.x[k], ws.x[k + 1])
        copy(ws.u[k], ws.u[k + 1])
    copy(ws.x[ws.T], last_x)
    copy(ws.u[ws.T - 1], last_u)


@kernel
def load_plan(ws: Workspace) -> None:
    """Make the plan the integrator's argument."""
    for k in lanes(0, ws.T):
        copy(ws.z[k, : ws.nx], ws.x[k])
        copy(ws.z[k, ws.nx : ws.ne], ws.theta)
        copy(ws.z[k, ws.ne :], ws.u[k])
    if ws.nv > 0 or ws.nonlinear_sensor:
        copy(ws.u_before[0], ws.u_held)
        for stage in range(1, ws.T):
            copy(ws.u_before[stage], ws.u[stage - 1])


@kernel
def restart_plan(ws: Workspace, inputs_too: int) -> None:
    """Put every state at the estimate: a plan with one absurd state would fail again and again."""
    for k in range(ws.T + 1):
        copy(ws.x[k], ws.estimate[: ws.nx])
    if inputs_too:
        for k in range(ws.delay, ws.T):
            for i in range(ws.nu):
                # With no weight on an input, its reference means nothing.
                rest = ws.u_ref[k, i] if ws.R[i, i] > 0.0 else ws.answer[i]
                ws.u[k, i] = clip(rest, ws.u_min[i], ws.u_max[i])


@kernel
def learn(ws: Workspace) -> None:
    """Put E into the QP, or leave it out for this sample and say so."""
    ws.status &= ~LEARNING_SKIPPED
    ws.learning = 1 if run_sweeps(ws) else 0
    if not ws.learning:
        ws.status |= LEARNING_SKIPPED
        ws.E = 0.0
        for k in lanes(0, ws.T + 1):
            fill(ws.g[k], 0.0)
            fill(ws.sigma[k], 0.0)
    ws.rho = 0.5 / ws.E if ws.E > 1e-100 else 0.0


@kernel
def build_qp(ws: Workspace, same_gradient: int) -> None:
    """From the integrator's first pass to a QP that waits for the estimate."""
    if not evaluate_costs(ws):
        ws.status |= MODEL_NOT_FINITE
        return
    if not same_gradient:
        ws.gamma_start = 1.0
        if ws.hold_gradient:
            for k in lanes(0, ws.T):
                fill(ws.drag[k], 0.0)
        if ws.objective != NOMINAL:
            learn(ws)
    if not prepare_qp(ws):
        ws.status |= QP_FAILED


@kernel
def relinearise(ws: Workspace, same_gradient: int) -> None:
    """Build the QP again at the present plan, within one sample."""
    load_plan(ws)
    integrate(ws, 0)
    build_qp(ws, same_gradient)


@kernel
def roll_out(ws: Workspace) -> None:
    """Make the plan's states follow from its first state and its inputs."""
    load_plan(ws)
    for k in range(ws.T):
        copy(ws.z[ws.T], ws.z[k])
        copy(ws.z[ws.T, : ws.nx], ws.x[k])
        integrate(ws, ws.T)
        copy(ws.x[k + 1], ws.f[ws.T])
