"""The model's parameters, and θ: those of them that are estimated, though no input controls them.

θ⁺ = decay · θ + drift. An entry is a learnt parameter, whose decay is 1, or the error of a forecast. θ has a
covariance in the filter and in the sweeps, and no room in the QP.
"""

from ..language import Array, inline, zeros
from ..linalg.matrix import copy, identity
from ..roles import fixed, lasting, setting
from ..stages import Stages
from .jacobians import Jacobians, jacobian


class Parameters(Stages):
    """All that a traced function reads besides its point."""

    n_params: int
    learnt: Array  # where θ stands among the parameters
    forecast_at: Array  # and where the forecasts do
    is_error: Array  # 1 for each entry of θ that is added to a forecast
    decays: bool  # whether any is
    params: Array = setting("n_params")
    theta_min: Array = fixed("nt")
    theta_max: Array = fixed("nt")
    drift: Array = fixed("nt")  # its variance in one sample
    decay: Array = fixed("nt", when="decays")
    stage_decay: Array = fixed("stage", "nt", when="decays_by_stage")
    callbacks: Array = fixed(7, whole=True, when="untraced")  # the addresses of the model's functions
    lenient: int = lasting(whole=True)  # for this step, the root of a negative number is 0


@inline
def decay_theta(parameters: Parameters, theta: Array) -> None:
    """Move it on one sample."""
    for j in range(parameters.nt if parameters.decays else 0):
        theta[j] *= parameters.decay[j]


@inline
def stage_decay(parameters: Parameters, k: int, j: int) -> float:
    if not parameters.decays:
        return 1.0
    return parameters.stage_decay[k, j] if parameters.long_stages else parameters.decay[j]


@inline
def decay_by_stage(parameters: Parameters, k: int, theta: Array) -> None:
    for j in range(parameters.nt if parameters.decays else 0):
        theta[j] *= stage_decay(parameters, k, j)


@inline
def estimated_transition(slopes: Jacobians, parameters: Parameters, k: int) -> Array:
    """A for the estimated state (x, θ), over one sample. It is not to be written to."""
    if slopes.nt == 0:
        return jacobian(slopes, k)[:, : slopes.ne]
    A = identity(slopes.ne, slopes.ne)
    copy(A[: slopes.nx], jacobian(slopes, k)[:, : slopes.ne])
    for j in range(slopes.nt if parameters.decays else 0):
        A[slopes.nx + j, slopes.nx + j] = parameters.decay[j]
    return A


@inline
def stage_transition(slopes: Jacobians, parameters: Parameters, k: int) -> Array:
    """The same over a stage of the plan."""
    A = estimated_transition(slopes, parameters, k)
    for j in range(slopes.nt if parameters.decays and parameters.long_stages else 0):
        A[slopes.nx + j, slopes.nx + j] = stage_decay(parameters, k, j)
    return A


@inline
def augmented_jacobian(slopes: Jacobians, parameters: Parameters, k: int) -> Array:
    """[A B] for all states, (previous input, x, θ). It is not to be written to."""
    if slopes.na == slopes.nx:
        return jacobian(slopes, k)
    J = zeros(slopes.na, slopes.naw)
    for i in range(slopes.nv):
        J[i, slopes.na + i] = 1.0
    copy(J[slopes.nv : slopes.nc, slopes.nv :], jacobian(slopes, k))
    for j in range(slopes.nt):
        J[slopes.nc + j, slopes.nc + j] = stage_decay(parameters, k, j)
    return J
