"""The Temperature Control Lab: an Arduino board with two heaters, and a thermistor on each."""

from typing import Any

import numpy as np

from ..model import Model
from ..problem.problem import Problem

READING_STEP = 0.3223


def rates(x: Any, u: Any, p: Any) -> list[Any]:
    H1, H2, T1, T2 = x
    ambient, power1, power2 = p
    exchange = (H1 - H2) / 100
    return [
        power1 * u[0] / 5720 + (ambient - H1) / 20 - exchange,
        power2 * u[1] / 5720 + (ambient - H2) / 20 + exchange,
        (H1 - T1) / 140,
        (H2 - T2) / 140,
    ]


def tclab() -> Problem:
    """Hold the thermistors at 45 °C and 35 °C. Time is in seconds, and the inputs in percent.

    Start from `x0=(21, 21, 21, 21)` and `cov0=1`.
    """
    model = Model.from_ode(
        rates,
        nx=4,
        nu=2,
        dt=2.0,
        params={"ambient": 21.0, "P1": 200.0, "P2": 100.0},
        state_names=("H1", "H2", "T1", "T2"),
        input_names=("Q1", "Q2"),
    )
    return Problem(
        model,
        horizon=50,
        Q=[0, 0, 1, 1],
        R=0,
        R_du=0.05,
        C=np.eye(2, 4, 2),
        W=[0.02, 0.02, 1e-3, 1e-3],
        V=READING_STEP**2 / 12,
        x_ref=[45, 35, 45, 35],
        u_min=0,
        u_max=100,
    )
