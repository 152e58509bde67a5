"""The Runge-Kutta schemes, as coefficients for a step of length 1."""

from typing import Any

import numpy as np

# Alexander's three-stage scheme (1977): third order, L-stable, and its last stage is its result.
_GAMMA = 0.435866521508458999416
_WEIGHTS = [-(6 * _GAMMA**2 - 16 * _GAMMA + 1) / 4, (6 * _GAMMA**2 - 20 * _GAMMA + 5) / 4, _GAMMA]

SCHEMES = {
    "map": (np.zeros((1, 1)), np.ones(1)),
    "rk4": (np.diag([0.5, 0.5, 1.0], -1), np.array([1.0, 2.0, 2.0, 1.0]) / 6),
    "implicit": (np.array([[_GAMMA, 0, 0], [(1 - _GAMMA) / 2, _GAMMA, 0], _WEIGHTS]), np.array(_WEIGHTS)),
}

RK4_RADIUS = 2.6  # RK4 damps every decaying mode with |rate · step| below this


def growth(integrator: str, rates_times_step: Any) -> Any:
    """The factor by which one step multiplies each mode."""
    a, b = SCHEMES[integrator]
    points: list[Any] = []
    for s, row in enumerate(a):
        earlier = sum(weight * point for weight, point in zip(row, points, strict=False))
        points.append((1 + rates_times_step * earlier) / (1 - rates_times_step * row[s]))
    return 1 + rates_times_step * (b @ np.array(points))
