"""How an objective's own term enters the QP: by its gradient alone, relaxed.

A term that falls as 1/u² has three times the nominal curvature at the optimum, so steps on its gradient g
would diverge. The QP gets ĝ instead, which each iteration moves the share β of the way to g. That damps what
the term does to the plan, and leaves feedback, tracking and limits as quick as in ordinary MPC. It needs no
Hessian.
"""

from ..codes import LEARNING_SKIPPED
from ..dynamics.fields import Passes
from ..language import Array, discard, empty, inline, kernel, lanes
from ..linalg.matrix import add, clip, copy, difference, dot, fill
from ..qp.data import StageQP
from ..sqp.fields import Scales, Step
from ..sqp.nlp import Nlp
from ..stages import Stages, is_whole
from .damping import STEEPEST, adapt_damping
from .fields import Cost, Loss
from .spreads import follow_spreads
from .sweeps import run_sweeps
from .turns import judge_lag

# Where the plan comes from: a shift, a step within the sample, nowhere new, or a step that is to keep ĝ.
SHIFTED, ITERATED, KEPT, HELD = range(4)

# β. From sample to sample, noise hides the term's curvature. This is stable up to 6 times the nominal one.
IN_REAL_TIME = 0.3
LEAST, GROWTH = 0.01, 2.0


@inline
def is_flat(cost: Cost, loss: Loss) -> bool:
    return loss.flat_loss and cost.barrier[0] == 0.0


@inline
def controlled_part(stages: Stages, g: Array) -> Array:
    """Of a vector in z, that in (x, u)."""
    part = empty(stages.nx + stages.nu)
    copy(part[: stages.nx], g[: stages.nx])
    copy(part[stages.nx :], g[stages.ne :])
    return part


@kernel
def note_loss_slope(passes: Passes, loss: Loss, step: Step, shifts: int) -> None:
    """Once the plan has taken a step. L's own slope is the QP's without ĝ."""
    slope, relaxed = 0.0, 0.0
    if loss.learning:
        for k in lanes(0, step.T + 1):
            shared = k >= shifts and k <= step.T - shifts
            slope += dot(controlled_part(step, passes.g[k]), step.last_step[k]) if shared else 0.0
            relaxed += dot(loss.relaxed_gradient[k], step.last_step[k])
    loss.loss_slope, step.cost_slope = slope, step.cost_slope - relaxed


@kernel
def relax_gradient(
    passes: Passes, loss: Loss, qp: StageQP, step: Step, scales: Scales, shifted: int
) -> float:
    """β is 1 / (1 + h), where the term had h times the QP's curvature along the last step.

    Returns the share of that step that should stand.
    """
    share = min(GROWTH * loss.relaxation, IN_REAL_TIME if shifted or not step.nonlinear else 1.0)
    fresh, stands = loss.relaxation == 0.0, 1.0
    if loss.in_turns:
        judge_lag(passes, loss)
    if step.nonlinear and step.step_length > 0.0 and not fresh and is_whole(loss):
        slope = 0.0
        for k in lanes(0, loss.T + 1 - 2 * shifted):
            slope += dot(controlled_part(loss, passes.g[k]), step.last_step[k])
        curvature = step.step_length * (step.model_curvature + 2.0 * step.further_gain) + loss.tol.tiny
        own = slope - loss.loss_slope
        share = clip(curvature / (curvature + abs(own)), min(LEAST, share), share)
        length, damps = step.step_length, own > STEEPEST * curvature or loss.damping > 0.0
        if damps and adapt_damping(loss, qp, step, scales, own / length, curvature / length, shifted):
            stands = curvature / (curvature + own)
    for k in lanes(0, loss.T + 1):
        g = controlled_part(loss, passes.g[k])
        for a in range(len(g)):
            loss.relaxed_gradient[k, a] = (
                g[a] if fresh else loss.relaxed_gradient[k, a] + share * (g[a] - loss.relaxed_gradient[k, a])
            )
    loss.relaxation = IN_REAL_TIME if fresh else share
    return stands


@kernel
def evaluate_loss(nlp: Nlp, origin: int) -> float:
    """The sweeps and ĝ. Where the term has no meaning it is left out, with a flag.

    Returns the share of the last step that should stand.
    """
    if nlp.backoffs.guards:  # which read these only after sweeps of this call
        discard(nlp.passes.M, nlp.sweeps.Sigma_plus)
    loss, backoffs = nlp.loss, nlp.backoffs
    if origin == HELD:
        return 1.0
    wanted = not loss.paused and (
        not (loss.idle_sweeps and is_flat(nlp.cost, loss)) or loss.always_sweeps != 0
    )
    loss.status &= ~LEARNING_SKIPPED
    loss.learning = 1 if wanted and run_sweeps(nlp) else 0
    if backoffs.guards:
        follow_spreads(nlp, origin == SHIFTED, origin == ITERATED)
    if not loss.learning:
        loss.status |= LEARNING_SKIPPED if wanted else 0
        loss.E, loss.relaxation = 0.0, loss.relaxation if loss.paused else 0.0
        for k in lanes(0, nlp.T + 1):
            fill(loss.sigma[k], 0.0)
            if loss.dual:
                for field in (
                    backoffs.row_spread,
                    backoffs.state_variance,
                    backoffs.row_weight,
                    backoffs.saturation,
                ):
                    fill(field[k], 0.0)
    elif origin != KEPT or loss.relaxation == 0.0:
        return relax_gradient(nlp.passes, loss, nlp.qp, nlp.step, nlp.scales, 1 if origin == SHIFTED else 0)
    return 1.0


@kernel
def add_loss(passes: Passes, loss: Loss, qp: StageQP, scales: Scales, held: bool) -> None:
    """To the QP's gradient."""
    lag = 0.0
    if loss.learning:
        for k in lanes(0, qp.T + 1):
            add(qp.gradient[k, qp.nv :], 1.0, loss.relaxed_gradient[k])
            behind = difference(controlled_part(qp, passes.g[k]), loss.relaxed_gradient[k])
            for a in range(len(behind)):
                lag = max(lag, abs(behind[a]) * scales.variable_scale[a])
    loss.loss_residual = 0.0 if held else lag / scales.cost_scale
