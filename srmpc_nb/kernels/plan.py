"""The plan, a multiple-shooting iterate: its shift, its QP, its step and its repair."""

from .cost import add_traced_gradients, price_stages, quadratic_gradients
from .damping import retreat, shift_last_step
from .dynamics.substeps import integrate
from .language import kernel, lanes, rare, rolled
from .learning.sweeps import run_sweeps
from .matrix import add, clip, copy, difference, entry_sum, fill, is_finite
from .qp.convex import measure_scales, set_stage_hessians, update_costates
from .qp.firmness import measure_rows
from .qp.margins import price_spreads, record_forces
from .qp.rows import evaluate_constraints, first_limit, load_rows, price_rows
from .qp.solve import prepare_qp
from .stages import delay_of, first_total, number_of, shift, stage_point
from .workspace import LEARNING_SKIPPED, MODEL_NOT_FINITE, QP_FAILED, Workspace

# What `build_qp` does about E.
NEW_GRADIENT, SAME_GRADIENT, NO_GRADIENT = range(3)

NUDGE = 100.0, 4.0  # times the rounding of an input
RETREATS = 4  # halvings of a step that has left the domain of a cost or a constraint


@kernel
def shift_plan(ws: Workspace) -> None:
    """Move on one sample, and repeat the last state and input, with the sides of their limits."""
    shift(ws, ws.x, ws.T)
    shift(ws, ws.u, ws.T - 1)
    for j in rolled(ws.n_rows):
        for field in (ws.side, ws.multiplier):
            shift(ws, field[:, j], int(ws.last_stage[j]))
            if ws.first_stage[j] > 0.0:
                field[int(ws.first_stage[j]) - 1, j] = 0.0
    for j in rolled(ws.n_guarded):
        for face in (0, 1):
            shift(ws, ws.force[:, face, j], int(ws.last_stage[ws.n_fed + j]))
    if ws.economic:
        shift(ws, ws.costate, ws.T)
    if ws.controls_steps:
        shift_last_step(ws)
        if ws.step_share < 1.0:
            retreat(ws, 0)


@kernel
def shift_weights(ws: Workspace) -> None:
    """Those of D, which a rival shares."""
    shift(ws, ws.saturation, ws.T - 1)
    for j in range(ws.n_fed, ws.n_rows):
        shift(ws, ws.row_weight[:, j], int(ws.last_stage[j]))
        if ws.first_stage[j] > 0.0:
            ws.row_weight[int(ws.first_stage[j]) - 1, j] = 0.0


@kernel
def nudge_plan(ws: Workspace) -> None:
    """On a saddle the gradient is 0 by symmetry. This is far below any noise, and grows only on a saddle."""
    for k in lanes(0, ws.T):
        for i in range(ws.nu):
            u, room = ws.u[k, i], ws.u_max[i] - ws.u_min[i]
            size = (
                NUDGE[ws.single]
                * ws.rounding
                * (min(min(room, 1.0), 1.0 / ws.firmness[k, i]) + abs(u))
                * (1.0 + 0.37 * i)
            )
            moved = u + size if u + size < ws.u_max[i] else u - size
            ws.u[k, i] = moved if number_of(ws, k) >= delay_of(ws, i) and moved > ws.u_min[i] else u


@kernel
def load_plan(ws: Workspace) -> None:
    """Make the plan the integrator's argument."""
    copy(ws.u[ws.T], ws.u[ws.T - 1])
    for k in lanes(0, ws.T + 1):
        copy(ws.z[k], stage_point(ws, k))
    if ws.sees_input_before:
        copy(ws.u_before[0], ws.u_held)
        for stage in range(ws.T):
            copy(ws.u_before[stage + 1], ws.u[stage])


@rare
def restart_plan(ws: Workspace, inputs_too: int) -> None:
    """Put every state at the estimate: a plan with one absurd state would fail again and again."""
    for k in lanes(0, ws.T + 1):
        copy(ws.x[k], ws.estimate[: ws.nx])
        fill(ws.side[k], 0.0)
        fill(ws.multiplier[k], 0.0)
        fill(ws.force[k], 0.0)
        if ws.economic:
            fill(ws.costate[k], 0.0)
        if ws.controls_steps:
            fill(ws.last_step[k], 0.0)
    ws.measured = 0
    if inputs_too:
        for i in range(ws.nu):
            for stage in range(delay_of(ws, i), ws.T):
                # With no weight on an input, its reference means nothing.
                rest = ws.u_ref[stage, i] if ws.R[i, i] > 0.0 else ws.answer[i]
                ws.u[stage, i] = clip(rest, ws.u_min[i], ws.u_max[i])


@kernel
def evaluate_stages(ws: Workspace) -> bool:
    """Gaps, gradients and constraints, after the integrator's first pass. Whether all is finite."""
    for k in lanes(0, ws.T):
        defect = difference(ws.f[k], ws.x[k + 1])
        copy(ws.defect[k], defect)
        ws.tally[k, 0] = entry_sum(defect) + entry_sum(ws.J[k])
    ws.tally[ws.T, 0] = 0.0
    quadratic_gradients(ws)
    if ws.traced_costs:
        add_traced_gradients(ws)
    if ws.limits.n_rows > 0:
        evaluate_constraints(ws)
    return is_finite(first_total(ws))


@kernel
def learn(ws: Workspace, gradient: int) -> None:
    """Put E into the QP, or leave it out for this sample and say so."""
    needed = not ws.idle_sweeps or ws.barrier[0] > 0.0 or ws.probing == 2
    wanted = ws.probing != 0 and gradient == NEW_GRADIENT and needed
    ws.status &= ~LEARNING_SKIPPED
    ws.learning = 1 if wanted and run_sweeps(ws) else 0
    if not ws.learning:
        ws.status |= LEARNING_SKIPPED if wanted else 0
        ws.E = 0.0
        for k in lanes(0, ws.T + 1):
            fill(ws.g[k], 0.0)
            fill(ws.sigma[k], 0.0)
            if ws.dual and gradient == NEW_GRADIENT:
                for field in (ws.row_spread, ws.state_variance, ws.row_weight, ws.saturation):
                    fill(field[k], 0.0)
    ws.rho = 0.5 / ws.E if ws.tiny < ws.E else 0.0


@kernel
def add_curvature(ws: Workspace) -> int:
    """All that a QP needs beyond the quadratic terms, and the rows' units for it. Returns status bits."""
    if ws.varying_hessian or ws.traced_costs:
        measure_scales(ws)
    if ws.varying_hessian:
        set_stage_hessians(ws)
        if not is_finite(first_total(ws)):
            return MODEL_NOT_FINITE
    learning, ws.learning = ws.learning, 0
    convex = measure_rows(ws)
    ws.learning = learning
    return 0 if convex else QP_FAILED


@kernel
def build_qp(ws: Workspace, gradient: int) -> None:
    """From the integrator's first pass to a QP that waits for the estimate."""
    finite = evaluate_stages(ws)
    if ws.general and ws.controls_steps:
        for _ in rolled(RETREATS):
            if finite:
                break
            retreat(ws, 1)
            load_plan(ws)
            integrate(ws, 0)
            finite = evaluate_stages(ws)
    if not finite:
        ws.status |= MODEL_NOT_FINITE
        return
    if ws.general:
        fault = add_curvature(ws)
        if fault:
            ws.status |= fault
            return
    if ws.learns and gradient != SAME_GRADIENT:
        ws.gamma_start = 1.0
        learn(ws, gradient)
    if ws.hold_gradient:
        for k in lanes(0, ws.T + 1):
            if gradient == SAME_GRADIENT:
                add(ws.gradient[k], 1.0, ws.drag[k])
            else:
                fill(ws.drag[k], 0.0)
    if not prepare_qp(ws):
        ws.status |= QP_FAILED


@kernel
def relinearise(ws: Workspace, gradient: int) -> None:
    """Build the QP again at the present plan, within one sample."""
    load_plan(ws)
    integrate(ws, 0)
    build_qp(ws, gradient)


@kernel
def take_step(ws: Workspace) -> None:
    """Move the plan by the QP's step. Its inputs end inside their limits, even if the QP was not solved."""
    if ws.guards:
        record_forces(ws)
    if ws.economic and not ws.strained:
        update_costates(ws)
    for k in lanes(0, ws.T + 1):
        add(ws.x[k], 1.0, ws.dw[k, ws.nv : ws.nv + ws.nx])
        for i in range(ws.nu):
            side, value = ws.side[k, i], clip(ws.u[k, i] + ws.dw[k, ws.nc + i], ws.u_min[i], ws.u_max[i])
            value = ws.u_max[i] if side > 0.0 else ws.u_min[i] if side < 0.0 else value
            # With rate terms the first input's limits may be nearer than these.
            free = number_of(ws, k) > delay_of(ws, i) if ws.nv > 0 else number_of(ws, k) >= delay_of(ws, i)
            ws.u[k, i] = value if free else ws.u[k, i]
    for i in range(ws.nv):
        first = delay_of(ws, i)
        low, high, side = first_limit(ws, i, -1.0), first_limit(ws, i, 1.0), ws.side[first, i]
        value = clip(ws.u[first, i] + ws.dw[first, ws.nc + i], low, high)
        ws.u[first, i] = high if side > 0.0 else low if side < 0.0 else value
        for stage in range(first + 1, ws.T):
            before = ws.u[stage - 1, i]
            ws.u[stage, i] = clip(ws.u[stage, i], before - ws.du_max[i], before + ws.du_max[i])
    copy(ws.x[0], ws.estimate[: ws.nx])
    copy(ws.theta, ws.estimate[ws.nx :])


@rare
def roll_out(ws: Workspace) -> None:
    """Make the plan's states follow from its first state and its inputs."""
    load_plan(ws)
    for k in range(ws.T):
        copy(ws.z[ws.T], stage_point(ws, k))
        integrate(ws, ws.T)
        copy(ws.x[k + 1], ws.f[ws.T])


@rare
def follow_inputs(ws: Workspace) -> None:
    """Start again from the plan's inputs, clipped. Where they lead nowhere finite, the states stay put."""
    for i in range(ws.nu):
        for k in range(delay_of(ws, i), ws.T):
            ws.u[k, i] = clip(ws.u[k, i], ws.u_min[i], ws.u_max[i])
    restart_plan(ws, 0)
    roll_out(ws)
    if not is_finite(entry_sum(ws.x[ws.T])):
        restart_plan(ws, 0)


@kernel
def price_plan(ws: Workspace) -> None:
    """Each stage's cost and its penalties, in the tally's first two columns."""
    if ws.limits.n_rows > 0:
        evaluate_constraints(ws)
    load_rows(ws)
    price_rows(ws)
    if ws.guards:
        price_spreads(ws)
    price_stages(ws)
