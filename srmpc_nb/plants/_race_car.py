"""The 1:43 car of Kloeser, Schoels, Sartor, Zanelli, Frison and Diehl (2020), with their figures."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..model import Model, checks
from ..problem.constraint import Constraint
from ..problem.problem import Problem

# A circuit of two chicanes and two hairpins, as the length and the curvature of each piece.
_HALF = ((1.3, 0.0), (np.pi / 8, 4.0), (0.3, 0.0), (np.pi / 8, -4.0), (0.6, 0.0), (np.pi / 4, 4.0))
TRACK = _HALF * 2
POINTS = 256  # of the table of curvatures


def accelerations(x: Any) -> tuple[Any, Any]:
    """Along the car and across it."""
    speed, duty, steering = x[3], x[4], x[5]
    force = (0.28 - 0.05 * speed) * duty - 0.006 * speed**2 - 0.011 * np.tanh(5 * speed)
    return force / 0.043, 15.5 * speed**2 * steering + force / 0.043 * np.sin(steering / 2)


def race_car(track: Sequence[tuple[float, float]] = TRACK) -> Problem:
    """Lap a track of (length, curvature) pieces that is 0.24 m wide, at no more than 4 m/s² either way.

    Start from `x0=(-0.7, 0, 0, 0, 0, 0)` and `cov0=1e-8`. The reference runs away from the car: before each
    sample, set `x_ref` to the problem's own, with the distance that the car has gained added to its column 0.
    """
    lengths, curvatures = checks.table("track", track, 2).reshape(-1, 2).T
    if not (lengths > 0).all():
        raise ValueError(f"each piece of the track needs a positive length, got {lengths}")
    lap = lengths.sum()
    places = np.arange(POINTS) * lap / POINTS
    table = curvatures[np.searchsorted(lengths.cumsum(), places, "right")]

    def rates(x: Any, u: Any, p: Any) -> list[Any]:
        distance, offset, heading, speed, _, steering = x
        curvature, course = np.interp(distance, places, table, period=lap), heading + steering / 2
        gain = speed * np.cos(course) / (1 - curvature * offset)
        turn = 15.5 * speed * steering - curvature * gain
        return [gain, speed * np.sin(course), turn, accelerations(x)[0] * np.cos(steering / 2), u[0], u[1]]

    names: dict[str, Any] = {
        "state_names": ("distance", "offset", "heading", "speed", "duty", "steering"),
        "input_names": ("duty rate", "steering rate"),
    }
    x_ref = np.zeros((51, 6))
    x_ref[:, 0] = np.linspace(-0.7, 2.3, 51)
    widest = np.array([np.inf, 0.12, np.inf, np.inf, 1, 0.4])
    return Problem(
        Model.from_ode(rates, nx=6, nu=2, dt=0.02, substeps=3, **names),
        horizon=50,
        Q=[0.1, 1e-8, 1e-8, 1e-8, 1e-3, 5e-3],
        R=[1e-3, 5e-3],
        P_N=[0.1, 0.2, 2e-10, 2e-10, 1e-4, 4e-5],
        x_ref=x_ref,
        u_min=[-10, -2],
        u_max=[10, 2],
        x_min=-widest,
        x_max=widest,
        constraints=[Constraint(lambda x, u, p: accelerations(x), -4, 4, name="grip")],
        W=np.array([1e-4, 1e-3, 1e-2, 1e-2, 1e-5, 1e-5]) ** 2,
        V=np.array([2e-3, 2e-3, 2e-2, 3e-2, 1e-3, 1e-3]) ** 2,
    )
