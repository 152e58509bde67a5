"""Plants that are not their model. Each problem has one hard limit, x[0] ≥ its `FLOOR`, at a risk of 1%."""

import copy
import functools

import numpy as np

import srmpc_nb as sr

ROOM = sr.Model.from_ode(
    lambda x, u, p: [(x[1] - x[0]) / 2 + (p["outside"] - x[0]) / 20 + p["gain"] * u[0], (x[0] - x[1]) / 10],
    nx=2,
    nu=1,
    dt=0.5,
    params={"outside": 5.0, "gain": 0.6},
)
CART = sr.Model.from_map(
    lambda x, u, p: x + 0.1 * np.array([x[1], 0]) + np.array([0.005, 0.1]) * (u[0] / p["mass"] + p["slope"]),
    nx=2,
    nu=1,
    params={"mass": 1.0, "slope": 0.0},
)
TANKS = sr.Model.from_ode(
    lambda x, u, p: [
        0.5 * np.sqrt(x[1]) - p["drain"] * np.sqrt(x[0]) - p["leak"],
        p["pump"] * u[0] - 0.5 * np.sqrt(x[1]),
    ],
    nx=2,
    nu=1,
    dt=0.5,
    substeps=1,
    params={"drain": 0.4, "leak": 0.0, "pump": 1.0},
)
FLOOR = {"room": 20, "cart": 0, "tanks": 1}
START = {"room": ([21, 20.5], [0.01, 0.25]), "cart": ([0.3, 0], 1e-4), "tanks": ([1.3, 0.8], 1e-3)}


@functools.cache
def stated(name):
    shared = {"C": [[1, 0]], "x_min": [FLOOR[name], -np.inf]}
    if name == "room":
        settings = {"cost": lambda x, u, p: 0.1 * u[0] + 0.005 * u[0] ** 2, "W": [0.01, 0.002], "V": 0.01}
        return sr.Problem(ROOM, horizon=16, u_min=0, u_max=8, **settings | shared)
    if name == "cart":
        settings = {"Q": [10, 0.1], "R": 0.04, "P_N": [50, 6], "x_ref": [-0.1, 0], "W": [0, 1e-4], "V": 1e-4}
        return sr.Problem(CART, horizon=20, u_min=-3, u_max=3, **settings | shared)
    settings = {"Q": [1, 0], "R": 0.1, "P_N": [1, 0], "x_ref": 0.5, "u_ref": 0.4, "W": 1e-4, "V": 4e-4}
    return sr.Problem(TANKS, horizon=20, u_min=0.05, u_max=2, **settings | shared)


def real(name, w=1, v=1, **params):
    problem = stated(name)
    return problem.replace(model=problem.model.with_params(**params), W=w * problem.W, V=v * problem.V)


@functools.cache
def _controller(name, options):
    return sr.Controller(stated(name), *START[name], qp_solver="riccati", **dict(options))


def controller(name, **options):
    return copy.copy(_controller(name, tuple(options.items())))


def run_loop(controller, plant, steps, *, x=None, seed=0, read=lambda k, y: y, push=lambda k: 0):
    """The true states and the statuses. `read` makes the faults of the sensor, and `push` moves the plant."""
    rng, states, statuses = np.random.default_rng(seed), [], []
    x = np.array(controller.x_hat if x is None else x)
    w, v = (np.sqrt(noise.diagonal()) for noise in (plant.W, plant.V))
    for k in range(steps):
        controller.prepare()
        u = controller.feedback(read(k, rng.normal(plant.C @ x, v)))
        x = rng.normal(plant.model.step(x, u), w) + push(k)
        states.append(x)
        statuses.append(int(controller.status))
    return np.array(states), np.array(statuses)


def factors(controller):
    """On W and on V."""
    found, problem = controller.adapted, controller.problem
    return np.r_[found.W[-1, -1] / problem.W[-1, -1], found.V.diagonal() / problem.V.diagonal()]
