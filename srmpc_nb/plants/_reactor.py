"""The case study of Feng and Houska, with hand-derived derivatives. p is (D, k1, …, k5)."""

from numba import njit

from ..model import Model
from ..model.checks import Floats
from ..problem.problem import Problem


@njit
def rhs(x: Floats, u: Floats, p: Floats, out: Floats) -> None:
    D, k1, k2, k3, k4, k5 = p
    reaction = x[1] * x[2]
    out[0] = -(D + k1) * x[0] - k2 * reaction + u[0]
    out[1] = -D * x[1] - k3 * reaction + k4 * x[0] + u[1]
    out[2] = -D * x[2] - k5 * reaction + u[2]


@njit
def jacobian(x: Floats, u: Floats, p: Floats, out: Floats) -> None:
    D, k1, k2, k3, k4, k5 = p
    out[0, 0], out[0, 1], out[0, 2] = -(D + k1), -k2 * x[2], -k2 * x[1]
    out[1, 0], out[1, 1], out[1, 2] = k4, -D - k3 * x[2], -k3 * x[1]
    out[2, 1], out[2, 2] = -k5 * x[2], -D - k5 * x[1]
    for i in range(3):
        out[i, 3 + i] = 1.0


@njit
def hessian(x: Floats, u: Floats, p: Floats, out: Floats) -> None:
    _, _, k2, k3, _, k5 = p
    out[0, 1, 2] = out[0, 2, 1] = -k2
    out[1, 1, 2] = out[1, 2, 1] = -k3
    out[2, 1, 2] = out[2, 2, 1] = -k5


def reactor() -> Problem:
    """Three substances, of which only the first is measured. Feeding the third reveals the second.

    Start from `x0=(1, 5, 0)` and `cov0=0`.
    """
    model = Model.from_njit(
        rhs,
        jacobian,
        hessian,
        nx=3,
        nu=3,
        dt=0.5,
        substeps=2,
        params={"D": 0.1, "k1": 0.5, "k2": 0.5, "k3": 0.1, "k4": 0.5, "k5": 0.1},
        state_names=("z1", "z2", "z3"),
        input_names=("feed1", "feed2", "feed3"),
    )
    return Problem(
        model,
        horizon=20,
        Q=1,
        R=[1, 1, 100],
        C=[[1, 0, 0]],
        W=[0, 0.64, 0],
        V=2.5e-5,
        x_ref=[1, 5, 0],
        u_ref=[0.6, 0, 0],
        u_min=[0, -1, 0],
        barrier=0.001,
    )
