"""The plan, a multiple-shooting iterate, and the point that it gives each stage."""

from .fields import Plan
from .language import Array, empty, inline
from .linalg.matrix import copy
from .stages import Stages


@inline
def point(stages: Stages, state: Array, u: Array, forecast: Array) -> Array:
    z = empty(stages.n_point)
    copy(z[: stages.ne], state)
    copy(z[stages.ne : stages.nz], u)
    copy(z[stages.nz :], forecast)
    return z


@inline
def stage_point(plan: Plan, k: int) -> Array:
    """At stage T its input means nothing."""
    state = empty(plan.ne)
    copy(state[: plan.nx], plan.x[k])
    copy(state[plan.nx :], plan.theta[k])
    return point(plan, state, plan.u[k], plan.forecast[k])
