"""Nonlinear plants with a limit on their reading, and logs of them, for `identify`."""

from typing import NamedTuple

import numpy as np

import srmpc_nb as sr


class Case(NamedTuple):
    step: object
    W: list
    V: float
    u_max: float
    floor: float  # of the first state, which is read
    x0: list
    delay: int = 0


def _room(x, u, p):
    air, wall = x
    return [air + 0.25 * (wall - air) - 0.0016 * (air - 5) ** 2 + 0.3 * u[0], wall + 0.05 * (air - wall)]


def _tanks(x, u, p):
    lower, upper = np.sqrt(x[0] ** 2 + 0.01) ** 0.5, np.sqrt(x[1] ** 2 + 0.01) ** 0.5
    return [x[0] + 0.2 * (upper - lower), x[1] + 0.2 * (u[0] - upper)]


def _valve(x, u, p):
    return [0.9 * x[0] + 0.1 * x[1], 0.6 * x[1] + 0.4 * (u[0] + 2 * u[0] ** 2)]


def _exchanger(x, u, p):
    return [x[0] + 0.3 * u[0] * (90 - x[0]) - 0.1 * (x[0] - 20)]


def _reactor(x, u, p):
    return [x[0] + 0.2 * (u[0] * (2 - x[0]) - 0.5 * x[0] ** 2)]


def _fan(x, u, p):
    return [0.8 * x[0] + 0.2 * x[1] ** 2, 0.7 * x[1] + 0.3 * np.tanh(2 * u[0])]


CASES = {
    "reactor": Case(_reactor, [1e-4], 1e-4, 2, 1.1, [1]),
    "fan": Case(_fan, [1e-5, 1e-4], 4e-4, 1, 0.4, [0.5, 0.7], delay=2),
    "room": Case(_room, [0.01, 0.002], 0.01, 3, 20, [20, 20]),
    "tanks": Case(_tanks, [1e-4, 1e-3], 4e-4, 2.5, 2.5, [2, 2]),
    "valve": Case(_valve, [1e-4, 4e-4], 1e-4, 1, 0.6, [1, 1], delay=3),
    "exchanger": Case(_exchanger, [0.04], 0.09, 1, 62, [60], delay=1),
}


def run(case, law, steps, rng):
    """`law(k, y)` gives the input. Returns the inputs, the readings, and the first state."""
    x, line, rows = np.array(case.x0, float), [case.u_max / 2] * case.delay, []
    for k in range(steps):
        y = rng.normal(x[0], case.V**0.5)
        line.append(law(k, y))
        rows.append((line[-1], y, x[0]))
        x = rng.normal(case.step(x, [line.pop(0)], None), np.sqrt(case.W))
    return np.array(rows).T


def step_test(case, rng, steps=2000):
    levels = rng.uniform(0.1, 0.9, steps) * case.u_max
    u, y, _ = run(case, lambda k, y: levels[k // 25], steps, rng)
    return sr.Log(np.arange(steps), u, y)


def margins(case, controller, steps, rng):
    """How far the state is inside its limit in each sample, after the first 200."""

    def law(k, y):
        controller.prepare()
        return controller.feedback([y])[0]

    return run(case, law, steps + 200, rng)[2, 200:] - case.floor


def terms(case, reading):
    return {
        "horizon": 24,
        "cost": lambda x, u, p: u[0],
        "u_min": 0,
        "u_max": case.u_max,
        "constraints": [sr.Constraint(reading, lower=case.floor, risk=0.01)],
    }


def true_controller(case):
    nx = len(case.x0)
    model, own = sr.Model.from_map(case.step, nx=nx, nu=1), terms(case, lambda x, u, p: x[0])
    problem = sr.Problem(model, W=case.W, V=case.V, C=np.eye(1, nx), input_delay=case.delay, **own)
    return sr.Controller(problem, case.x0, case.W)
