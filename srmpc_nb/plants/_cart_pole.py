"""An unstable, saturating plant with little to learn."""

from typing import Any

import numpy as np

from ..model import Model
from ..problem.problem import Problem


def rates(x: Any, u: Any, p: Any) -> list[Any]:
    _, angle, speed, spin = x
    cart, bob, length, gravity = p
    sin, cos = np.sin(angle), np.cos(angle)
    inertia = cart + bob * sin**2
    push = u[0] - bob * length * spin**2 * sin
    return [
        speed,
        spin,
        (push + bob * gravity * sin * cos) / inertia,
        (push * cos + (cart + bob) * gravity * sin) / (length * inertia),
    ]


def cart_pole() -> Problem:
    """A pole on a cart, upright at angle 0, in SI units. Position and angle are measured.

    For a swing-up, start from `x0=(0, π, 0, 0)` and `cov0=1e-4`.
    """
    model = Model.from_ode(
        rates,
        nx=4,
        nu=1,
        dt=0.02,
        params={"M": 1.0, "m": 0.1, "l": 0.8, "g": 9.81},
        state_names=("p", "theta", "v", "omega"),
        input_names=("F",),
    )
    terminal = np.array([2e3, 2e3, 0.02, 0.02])
    return Problem(
        model,
        horizon=40,
        Q=0.02 * terminal,
        P_N=terminal,
        R=4e-4,
        C=np.eye(2, 4),
        W=[0, 0, 1e-4, 1e-4],
        V=1e-6,
        u_min=-80,
        u_max=80,
    )
