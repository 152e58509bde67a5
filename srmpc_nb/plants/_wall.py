"""The robot of Messerer, Baumgärtner and Diehl (arXiv 2209.07973), with their figures."""

from typing import Any

import numpy as np

from ..model import Model
from ..problem.constraint import Constraint
from ..problem.problem import Problem


def rates(x: Any, u: Any, p: Any) -> list[Any]:
    return [u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]]


def sensor_variances(x: Any, u: Any, p: Any) -> Any:
    blur = 1 + 10 * (np.sqrt(x[1] ** 2 + 1e-4) - 0.01)
    return (blur * np.array([0.01, 0.01, np.pi / 100])) ** 2


def wall() -> Problem:
    """Get as near to the wall at r_x = 0 as is safe. The robot sees best on the line r_y = 0.

    Start from `x0=(4, 2, π)` and `cov0=(0.01, 0.01, (π/100)²)`. Five `iterations` suit it.
    """
    names: dict[str, Any] = {"state_names": ("r_x", "r_y", "heading"), "input_names": ("speed", "turn rate")}
    return Problem(
        Model.from_ode(rates, nx=3, nu=2, dt=0.3, **names),
        horizon=10,
        cost=lambda x, u, p: x[0] + 1e-6 * (u @ u),
        terminal_cost=lambda x, p: x[0],
        constraints=[Constraint(lambda x, u, p: x[0], lower=0, linear_penalty=1000, name="wall")],
        W=0.09 * np.array([0.1, 0.1, np.pi / 100]) ** 2,
        V=sensor_variances,
        u_min=[-3, -np.pi / 2],
        u_max=[3, np.pi / 2],
    )
