"""Curvature for the QP, where an objective's own term has so much more than L that relaxing it is not enough.

That is so between two inputs that cost next to nothing and do the same, if their gains are uncertain.
"""

from ..language import inline, lanes, rare, rolled
from ..linalg.matrix import is_finite
from ..qp.data import StageQP
from ..sqp.fields import Scales, Step
from .fields import Loss

STEEPEST = 20.0  # the term's curvature over L's, up to which no damping is needed
BAND = 2.0  # the factor by which a damping may be off
# A damping up to 1 gives each input that many times this share of the curvature that the cost has in it.
# More would slow the feedback, so beyond 1 it is the least ω, which leaves the gains as they are.
IN_INPUTS = 0.1
TELLING = 0.01  # of the cost's scale. Below it, what a new sample did to the term hides what the step did
FADING = 0.02  # in a sample. In an iteration, and above 1, it halves


@rare
def adapt_damping(
    loss: Loss, qp: StageQP, step: Step, scales: Scales, own: float, modelled: float, shifted: int
) -> bool:
    """From the term's `own` curvature along the last step, and the QP's. Whether it rose.

    One step says little of the other directions, in which L may have only the inputs' weights.
    """
    in_inputs, in_weights, share = loss.tol.tiny, 0.0, min(loss.damping, 1.0)
    for i in rolled(loss.nu):
        moved = 0.0
        for k in lanes(0, loss.T):
            moved += step.last_step[k, loss.nx + i] * step.last_step[k, loss.nx + i]
        in_inputs += IN_INPUTS * scales.input_stiffness[i] * moved
        in_weights += qp.common_hessian[qp.nc + i, qp.nc + i] * moved
    plain = max(modelled / max(loss.damping, 1.0) - share * in_inputs, 0.0)
    rises = own > STEEPEST * plain + BAND * (modelled - plain) and is_finite(own)
    rises = rises and (shifted == 0 or own > TELLING * scales.cost_scale)
    if rises:
        needed = own / (plain + in_inputs) if own > plain + in_inputs else (own - plain) / in_inputs
        loss.damping = min(needed, max(1.0, STEEPEST * loss.damping)) if shifted else needed
    elif BAND * own < modelled - plain or own < STEEPEST * in_weights:
        loss.damping *= 1.0 - FADING if shifted and loss.damping <= 1.0 else 0.5
        loss.damping = (
            loss.damping
            if STEEPEST * loss.damping * in_inputs > in_weights + loss.tol.resolution * in_inputs
            else 0.0
        )
    return rises


@inline
def add_damping(loss: Loss, qp: StageQP, scales: Scales) -> None:
    if loss.learning and loss.damping > 0.0:
        qp.hessian_scale = max(qp.hessian_scale, loss.damping)
        for i in rolled(qp.nu):
            for k in lanes(0, qp.T):
                qp.input_curvature[k, i] += min(loss.damping, 1.0) * IN_INPUTS * scales.input_stiffness[i]
