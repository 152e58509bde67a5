"""A hand-derived model with a third derivative and a sensor, in a form that traces and one that does not."""

import numpy as np
from numba import njit

import srmpc_nb as sr

GAINS = np.array([0.4, 0.4])


def sine_rates(x, u, p, m=np):
    return [-x[0] + 0.4 * m.sin(x[0] + 2 * u[0])]


def sine_measure(x, u, p, m=np):
    return [x[0] * (1 + u[0])]


def hand_derived_sine(gain_at, with_third):
    """φ = −x + 0.4 sin(x + 2u), and y = x (1 + u)."""

    @njit
    def rhs(x, u, p, out):
        out[0] = -x[0] + gain_at(x[0]) * np.sin(x[0] + 2 * u[0])

    @njit
    def jacobian(x, u, p, out):
        slope = gain_at(x[0]) * np.cos(x[0] + 2 * u[0])
        out[0, 0], out[0, 1] = slope - 1, 2 * slope

    @njit
    def hessian(x, u, p, out):
        for a, b in np.ndindex(2, 2):
            out[0, a, b] = -gain_at(x[0]) * np.sin(x[0] + 2 * u[0]) * 2 ** (a + b)

    @njit
    def third(x, u, p, out):
        for a, b, c in np.ndindex(2, 2, 2):
            out[0, a, b, c] = -gain_at(x[0]) * np.cos(x[0] + 2 * u[0]) * 2 ** (a + b + c)

    @njit
    def measure(x, u, p, out):
        out[0] = x[0] * (1 + u[0])

    @njit
    def measure_jacobian(x, u, p, out):
        out[0, 0], out[0, 1] = 1 + u[0], x[0]

    @njit
    def measure_hessian(x, u, p, out):
        out[0, 0, 1] = out[0, 1, 0] = 1

    sensor = {"measure": measure, "measure_jacobian": measure_jacobian, "measure_hessian": measure_hessian}
    return sr.Model.from_njit(
        rhs, jacobian, hessian, nx=1, nu=1, ny=1, dt=0.4, third=third if with_third else None, **sensor
    )


@njit
def constant_gain(x):
    return 0.4


@njit
def looked_up_gain(x):
    return GAINS[int(abs(x)) % 2]  # cannot be traced
