"""A room whose heat costs money, and whose heater's gain is not well known."""

from typing import Any

from ..model import Model
from ..problem.constraint import Constraint
from ..problem.estimate import Estimate
from ..problem.problem import Problem


def rates(x: Any, u: Any, p: Any) -> list[Any]:
    air, wall = x
    return [(wall - air) / 2 + (5 - air) / 20 + p["gain"] * u[0], (air - wall) / 10 + (5 - wall) / 100]


def room() -> Problem:
    """Keep the air above 20 °C with the least heat. Only the air is measured.

    Start from `x0=(21, 19)` and `cov0=(0.01, 0.25)`.
    """
    names: dict[str, Any] = {"state_names": ("air", "wall"), "input_names": ("heat",)}
    return Problem(
        Model.from_ode(rates, nx=2, nu=1, dt=0.5, params={"gain": 0.6}, **names),
        horizon=16,
        cost=lambda x, u, p: 0.1 * u[0] + 0.005 * u[0] ** 2,
        constraints=[Constraint(lambda x, u, p: x[0], lower=20, linear_penalty=10, name="comfort")],
        estimate={"gain": Estimate(0.01, drift_variance=1e-5)},
        C=[[1, 0]],
        W=[0.01, 0.002],
        V=0.01,
        u_min=0,
        u_max=8,
    )
