"""A badly scaled stirred tank with a cooling jacket. The figures are those of do-mpc's CSTR example."""

from typing import Any

import numpy as np

from ..model import Model
from ..problem.problem import Problem

HEAT_CAPACITY = 0.9342 * 3.01  # of a litre of the mixture


def rates(x: Any, u: Any, p: Any) -> list[Any]:
    c_A, c_B, T_R, T_K = x
    flow, heat = u
    feed, feed_temperature, kA = p
    kelvin = T_R + 273.15
    k1, k3 = 1.287e12 * np.exp(-9758.3 / kelvin), 9.043e9 * np.exp(-8560 / kelvin)
    absorbed = 4.2 * k1 * c_A - 11 * k1 * c_B - 41.85 * k3 * c_A**2
    to_jacket = kA * (T_R - T_K)
    return [
        flow * (feed - c_A) - k1 * c_A - k3 * c_A**2,
        -flow * c_B + k1 * (c_A - c_B),
        flow * (feed_temperature - T_R) - (absorbed + to_jacket / 10.01) / HEAT_CAPACITY,
        (heat + to_jacket) / 10,
    ]


def jacketed_reactor() -> Problem:
    """Bring c_B to 0.6 with a soft bound of 140 °C on T_R. Time is in hours; both temperatures are measured.

    Start from `x0=(0.8, 0.5, 134.14, 130)` and `cov0=0.01`.
    """
    model = Model.from_ode(
        rates,
        nx=4,
        nu=2,
        dt=0.005,
        substeps=2,
        params={"c_A_in": 5.1, "T_in": 130.0, "kA": 866.88},
        state_names=("c_A", "c_B", "T_R", "T_K"),
        input_names=("F", "Q"),
    )
    return Problem(
        model,
        horizon=20,
        Q=[0, 2, 0, 0],
        R=0,
        R_du=[2e-5, 5e-10],
        C=np.eye(2, 4, 2),
        W=[1e-5, 1e-5, 1e-3, 1e-3],
        V=0.01,
        x_ref=[0.8, 0.6, 134.14, 130],
        u_min=[5, -8500],
        u_max=[100, 0],
        x_max=[np.inf, np.inf, 140, np.inf],
        x_penalty=100,
    )
