"""The benchmark's cases as srmpc_nb problems. `bench.revision` imports this under older revisions too."""

import functools

import numpy as np

import srmpc_nb as sr
from bench import cases
from srmpc_nb import Controller, Estimate, Model, Problem, plants
from srmpc_nb.plants import _reactor

SOLVERS = ("riccati", "quadprog")
LONG_HORIZON = 200
TIGHT_ROOM = 0.145 * np.array([1.0, 1.0, 0.2])  # about u_ref; the third feed is the smallest

CASES = {
    case.name: case
    for case in (
        cases.REACTOR,
        cases.CART_POLE,
        cases.QUADROTOR,
        cases.CHAIN,
        cases.SHORT_CHAIN,
        cases.JACKETED_REACTOR,
    )
}


def from_case(case):
    model = Model.from_ode(case.rates, nx=case.nx, nu=case.nu, dt=case.dt, substeps=case.substeps)
    shared = ("horizon", "Q", "R", "P_N", "W", "V", "C", "x_ref", "u_ref", "u_min", "u_max", "barrier")
    return Problem(model, **{name: getattr(case, name) for name in shared})


def _reactor_rates(x, u, p):
    rates = [0.0] * 3
    _reactor.rhs.py_func(x, u, p, rates)
    return rates


def _traced(reactor):
    """The same equations and parameters, with every derivative left to the library."""
    by_hand = reactor.model
    sizes = {name: getattr(by_hand, name) for name in ("nx", "nu", "dt", "substeps", "params")}
    return reactor.replace(model=Model.from_ode(_reactor_rates, **sizes))


def _tightened(reactor):
    lower = np.maximum(reactor.u_ref - TIGHT_ROOM, reactor.u_min)
    return reactor.replace(barrier=0, u_min=lower, u_max=reactor.u_ref + TIGHT_ROOM)


def _fenced(reactor, rows):
    """Inside a polygon round the target, whose sides the plan often meets."""
    angles = 2 * np.pi * np.arange(rows) / rows
    sides = sr.Constraint(lambda x, u, p: np.cos(angles) * (u[0] - 0.6) + np.sin(angles) * u[1], upper=0.2)
    return reactor.replace(barrier=0, constraints=[sides])


_REACTOR_VARIANTS = {
    **{f"{rows}_rows": functools.partial(_fenced, rows=rows) for rows in (8, 80)},
    "traced": _traced,
    "tightened": _tightened,
    "no_barrier": lambda reactor: reactor.replace(barrier=0),
    "rate_limits": lambda reactor: reactor.replace(barrier=0, du_max=[0.02, 0.05, 0.005]),
    "soft_bounds": lambda reactor: reactor.replace(
        barrier=0, x_min=[-np.inf, 4.9, -np.inf], x_max=[0.95, 5.1, np.inf], x_penalty=100
    ),
}


@functools.cache
def problem_named(name):
    """A case, as the library ships it if it does, or else one of the reactor's variants."""
    if name in _REACTOR_VARIANTS:
        return _REACTOR_VARIANTS[name](problem_named("reactor"))
    return getattr(plants, name)() if name in plants.__all__ else from_case(CASES[name])


def case_named(name):
    return cases.REACTOR if name in _REACTOR_VARIANTS else CASES[name]


def new_controller(name, solver, objective="self-reflective", horizon=None):
    problem, case = problem_named(name), case_named(name)
    if horizon is not None:
        problem = problem.replace(horizon=horizon)
    return Controller(problem, case.x0, case.cov0, qp_solver=solver, objective=objective)


@functools.cache
def _unicycle(substeps):
    def rates(x, u, p):
        return [u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), p["gain"] * u[1]]

    return Model.from_ode(rates, nx=3, nu=2, dt=0.1, substeps=substeps, params={"gain": 1.0})


def wheeled_robot(substeps=None):
    """With its start. It joins a winding path, and its inputs are on their bounds until it has."""
    heading = 0.8 * np.sin(0.05 * np.arange(400))
    path = np.c_[0.08 * np.cumsum([np.cos(heading), np.sin(heading)], axis=1).T, heading]
    limits = {"u_ref": [0.8, 0], "u_min": [0, -2], "u_max": [1.5, 2]}
    problem = Problem(
        _unicycle(substeps), horizon=10, Q=[10, 10, 1], R=0.1, W=1e-5, V=1e-4, x_ref=path, **limits
    )
    return problem, [-0.5, -0.5, 0], 1e-3


def robot_and_disc(offset, substeps=None):
    """Its radius is 0.3, and its centre is `offset` beside the path."""
    problem, *start = wheeled_robot(substeps)
    centre = problem.x_ref[60, :2] + [0, offset]
    disc = sr.Constraint(lambda x, u, p: (x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2, lower=0.09)
    return problem.replace(constraints=[disc]), *start


def robot_among_discs():
    """It looks twice as far ahead, and its path runs through three discs."""
    problem, *start = wheeled_robot(substeps=1)
    centres = problem.x_ref[[50, 100, 150], :2] + [[0, 0.15], [0, -0.15], [0, 0.2]]
    discs = sr.Constraint(lambda x, u, p: [(x[0] - a) ** 2 + (x[1] - b) ** 2 for a, b in centres], lower=0.09)
    return problem.replace(horizon=20, constraints=[discs]), *start


def wall():
    start = [4, 2, np.pi], [0.01, 0.01, (np.pi / 100) ** 2]
    return Controller(plants.wall(), *start, iterations=5)


def planar_quadrotor(substeps=None):
    """It learns its mass while it flies between two points, with its rotors at their limits."""

    def rates(x, u, p):
        lift = (u[0] + u[1]) / p["mass"]
        return [x[3], x[4], x[5], -lift * np.sin(x[2]), lift * np.cos(x[2]) - 9.81, 20 * (u[0] - u[1])]

    model = Model.from_ode(rates, nx=6, nu=2, dt=0.05, substeps=substeps, params={"mass": 1.0})
    x_ref = np.outer(np.arange(400) // 60 % 2, [1, 1, 0, 0, 0, 0])
    settings = {"Q": [10, 10, 1, 1, 1, 0.1], "R": 0.1, "x_ref": x_ref, "u_ref": 4.905, "u_min": 0, "u_max": 8}
    noise = {"C": np.eye(3, 6), "W": np.repeat([1e-6, 1e-3], 3), "V": 1e-4}
    problem = Problem(
        model, horizon=10, estimate={"mass": Estimate(0.01, 1e-6, lower=0.3)}, **settings, **noise
    )
    return problem, np.zeros(6), 1e-3
