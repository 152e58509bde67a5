"""A point in the plane whose sensor works only in the light."""

from ..model import Model
from ..problem.problem import Problem


def light_and_dark() -> Problem:
    """The target is the origin, but the sensor is accurate only where the first state is near 1.

    Start from `x0=(0, 0)` and `cov0=0.1`.
    """
    return Problem(
        Model.from_map(lambda x, u, p: x + 0.5 * u, nx=2, nu=2, state_names=("across", "along")),
        horizon=15,
        Q=[0.2, 1],
        R=0.05,
        W=[0.001, 0.05],
        V=lambda x, u, p: 0.01 + 20 * (1 - x[0]) ** 2,
        u_min=-2,
        u_max=2,
    )
