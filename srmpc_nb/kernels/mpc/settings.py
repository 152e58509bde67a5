"""What the setters changed comes into force here, so that it cannot disturb a step that is prepared."""

from ..codes import WEIGHTS_CHANGED
from ..dynamics.integrator import forget_slopes
from ..estimator.noise import derive_noise
from ..estimator.window import forget_window
from ..language import Array, Pointer, buffer, inline, rare
from ..limits import derive_rows
from ..linalg.matrix import clip, copy, entry_sum, is_finite, loaded
from ..objectives.margins import derive_quantiles
from ..objectives.nominal import derive_hessians
from ..sqp.nlp import Nlp
from ..validity import ASYMMETRIC, SINGULAR, judge_matrix
from .fields import Pending


@rare
def derive_settings(nlp: Nlp) -> None:
    limits = nlp.limits
    derive_hessians(nlp.cost, limits, nlp.qp, nlp.work)
    derive_rows(limits, nlp.qp)
    derive_quantiles(limits, nlp.backoffs)
    derive_noise(nlp)
    forget_slopes(nlp.integrator)


@rare
def adopt_settings(nlp: Nlp, pending: Pending) -> None:
    parameters = nlp.parameters
    if pending.settings_changed & WEIGHTS_CHANGED:  # nothing that went by the old ones holds
        nlp.work.scaled, nlp.scales.cost_scale, nlp.loss.relaxation, nlp.step.step_length = 0, 0.0, 0.0, 0.0
    pending.settings_changed = 0
    for twins in pending.twins:
        copy(twins[0], twins[1])
    derive_settings(nlp)
    for j in range(nlp.nt):
        if pending.new_theta[j]:
            pending.new_theta[j] = 0
            value = clip(
                parameters.params[parameters.learnt[j]], parameters.theta_min[j], parameters.theta_max[j]
            )
            nlp.estimator.estimate[nlp.nx + j] = value
            nlp.gate.trusted_estimate[nlp.nx + j] = value
            forget_window(nlp.past)


@rare
def judge_candidate(pending: Pending, size: int) -> int:
    """One copy of the code serves every size, since a multiple of the identity can fill the rest."""
    A, largest = pending.candidate, 0.0
    for i in range(size):
        largest = max(largest, abs(A[i, i]))
    for i in range(size, len(A)):
        for j in range(i + 1):
            A[i, j], A[j, i] = 0.0, 0.0
        A[i, i] = largest
    return judge_matrix(A, pending.tol) if is_finite(entry_sum(A)) else ASYMMETRIC


@inline
def is_at_least(pending: Pending, A: Array, verdict: int) -> bool:
    copy(pending.candidate[: len(A), : len(A)], A)
    return len(A) == 0 or judge_candidate(pending, len(A)) <= verdict


@rare
def is_weight_matrix(pending: Pending, values: Pointer, size: int) -> bool:
    """Or a covariance, or 0 for none. The check leaves every byte as it was, even of scratch."""
    if values == 0 or size == 0:
        return True
    borrowed = loaded(pending.candidate)
    for i in range(size):
        for j in range(size):
            pending.candidate[i, j] = buffer(values, size, size)[i, j]
    verdict = judge_candidate(pending, size)
    copy(pending.candidate, borrowed)
    return verdict <= SINGULAR
