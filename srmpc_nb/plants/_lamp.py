"""The smallest plant on which probing pays, with hand-derived derivatives."""

from numba import njit

from ..model import Model
from ..model.checks import Floats
from ..problem.problem import Problem


@njit
def rhs(x: Floats, u: Floats, p: Floats, out: Floats) -> None:
    out[0] = -x[0] + x[1] * u[1]
    out[1] = u[0] - p[0] * x[1]


@njit
def jacobian(x: Floats, u: Floats, p: Floats, out: Floats) -> None:
    out[0, 0], out[0, 1], out[0, 3] = -1.0, u[1], x[1]
    out[1, 1], out[1, 2] = -p[0], 1.0


@njit
def hessian(x: Floats, u: Floats, p: Floats, out: Floats) -> None:
    out[0, 1, 3] = out[0, 3, 1] = 1.0


def lamp() -> Problem:
    """A level that is observable only while a lamp is on. With the lamp off, the objective has a saddle.

    Start from `x0=(0, 0)` and `cov0=(0, 0.1)`.
    """
    model = Model.from_njit(
        rhs,
        jacobian,
        hessian,
        nx=2,
        nu=2,
        dt=0.5,
        substeps=1,
        params={"leak": 0.1},
        state_names=("glow", "level"),
        input_names=("pump", "lamp"),
    )
    return Problem(
        model,
        horizon=15,
        Q=[0.1, 1],
        R=[0.1, 1],
        C=[[1, 0]],
        W=[1e-6, 0.05],
        V=1e-4,
        u_min=[-2, -1],
        u_max=[2, 1],
    )
