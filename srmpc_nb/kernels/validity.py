"""What makes a setting valid. Python's checks run these same functions, and then say what is wrong."""

import math

from .language import Array, buffer, empty, inline, kernel, rare, rolled
from .matrix import add, copy, entry_sum, factorise, is_finite, loaded
from .workspace import Workspace

# What a weight or a covariance can be, from the best to the worst.
DEFINITE, SINGULAR, INDEFINITE, ASYMMETRIC = range(4)

# These apply with a unit diagonal, so that units do not matter.
ASYMMETRY = 1e-6, 1e-5
ROUNDED_EIGENVALUE = 1e-7, 1e-5
LEAST_EIGENVALUE = 1e-12, 1e-6

ROW_SPAN = 4096


@inline
def judge_matrix(A: Array, single: bool) -> int:
    largest, scale = 0.0, empty(len(A))
    for i in rolled(len(A)):
        largest = max(largest, abs(A[i, i]))
    for i in rolled(len(A)):
        scale[i] = math.sqrt(abs(A[i, i]) if A[i, i] != 0.0 else 1e-6 * largest if largest > 0.0 else 1e-30)
    verdict = INDEFINITE
    for attempt in rolled(2):
        shifted = empty(len(A), len(A))
        for i in rolled(len(A)):
            for j in range(i + 1):
                shifted[i, j] = 0.5 * (A[i, j] / scale[i] + A[j, i] / scale[i]) / scale[j]
            shifted[i, i] += ROUNDED_EIGENVALUE[single] if attempt == 0 else -LEAST_EIGENVALUE[single]
        if factorise(shifted):
            verdict = SINGULAR if attempt == 0 else DEFINITE
    for i in rolled(len(A)):
        for j in range(i):
            if abs(A[i, j] - A[j, i]) > ASYMMETRY[single] * scale[i] * scale[j]:
                verdict = ASYMMETRIC
    return verdict


@rare
def judge_candidate(ws: Workspace, size: int) -> int:
    """One copy of the code serves every size, since a multiple of the identity can fill the rest."""
    A, largest = ws.candidate, 0.0
    for i in range(size):
        largest = max(largest, abs(A[i, i]))
    for i in range(size, len(A)):
        for j in range(i + 1):
            A[i, j], A[j, i] = 0.0, 0.0
        A[i, i] = largest
    return judge_matrix(A, ws.single) if is_finite(entry_sum(A)) else ASYMMETRIC


@inline
def is_at_least(ws: Workspace, A: Array, verdict: int) -> bool:
    copy(ws.candidate[: len(A), : len(A)], A)
    return len(A) == 0 or judge_candidate(ws, len(A)) <= verdict


@inline
def leaves_room(low: float, high: float) -> bool:
    return low <= high and low < math.inf and high > -math.inf


@inline
def is_rate_limit(value: float) -> bool:
    return value > 0.0


@inline
def is_weight(value: float) -> bool:
    return value >= 0.0 and value < math.inf


@inline
def is_risk(value: float) -> bool:
    return value > 0.0 and value <= 0.5


@inline
def softens(penalty: float, low: float, high: float) -> bool:
    """Whether a penalty will do for a state's soft bounds."""
    return is_weight(penalty) and (penalty > 0.0 or not (is_finite(low) or is_finite(high)))


@kernel
def are_finite(ws: Workspace, address: int) -> bool:
    """The doubles at this address, of which the first counts the rest."""
    values, faults = buffer(address, 1 + int(buffer(address, 1)[0])), 0.0
    for i in range(len(values)):
        faults += 0.0 if is_finite(values[i]) else 1.0
    return faults == 0.0


@rare
def limits_are_valid(ws: Workspace, soft_rows: int) -> bool:
    """The pending bounds, constraints and parameters. `soft_rows` is first · ROW_SPAN + count."""
    valid = True
    for i in rolled(ws.n_params):
        valid = valid and is_finite(ws.new.params[i])
    for j in range(ws.nt):
        value = ws.new.params[ws.learnt[j]]
        valid = valid and value >= ws.theta_min[j] and value <= ws.theta_max[j]
    for i in rolled(ws.nu):
        valid = valid and leaves_room(ws.new.u_min[i], ws.new.u_max[i])
    for i in rolled(ws.nv):
        valid = valid and is_rate_limit(ws.new.du_max[i])
    for j in rolled(ws.n_bounded):
        valid = valid and leaves_room(ws.new.x_min[j], ws.new.x_max[j])
        valid = valid and (
            not ws.soft_bounds or softens(ws.new.x_penalty[j], ws.new.x_min[j], ws.new.x_max[j])
        )
    for j in rolled(ws.limits.n_rows):
        penalty, price, place = ws.new.c_penalty[j], ws.new.c_linear_penalty[j], j - soft_rows // ROW_SPAN
        valid = valid and leaves_room(ws.new.c_lower[j], ws.new.c_upper[j]) and is_risk(ws.new.c_risk[j])
        valid = valid and is_weight(penalty) and is_weight(price)
        valid = valid and (penalty + price > 0.0 or place < 0 or place >= soft_rows % ROW_SPAN)
    return valid


@rare
def settings_are_valid(ws: Workspace) -> bool:
    """The check of the setters in C. One that refuses leaves every byte as it was, even of scratch."""
    input_weight, borrowed = loaded(ws.new.R), loaded(ws.candidate)
    add(input_weight[: ws.nv, : ws.nv], 1.0, ws.new.R_du)
    valid = ws.traced_costs or is_at_least(ws, input_weight, DEFINITE)
    for matrix in (ws.new.Q, ws.new.P_N, ws.new.R, ws.new.R_du, ws.new.output_weight, ws.new.W, ws.new.V):
        valid = valid and is_at_least(ws, matrix, SINGULAR)
    copy(ws.candidate, borrowed)
    return valid and is_weight(ws.new.barrier[0]) and limits_are_valid(ws, 0)
