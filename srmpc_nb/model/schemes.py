"""The Runge-Kutta schemes, as coefficients for a step of length 1."""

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


def rk4_growth(rate_times_step: complex) -> float:
    """The factor by which one RK4 step multiplies a mode."""
    return float(abs(np.polyval([1 / 24, 1 / 6, 1 / 2, 1, 1], rate_times_step)))
