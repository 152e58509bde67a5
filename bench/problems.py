"""The benchmark's cases as srmpc_nb problems."""

import functools

import numpy as np

from bench import cases
from srmpc_nb import Controller, Model, Problem, plants
from srmpc_nb.plants import _reactor

SOLVERS = ("riccati", "quadprog")
LONG_HORIZON = 200
TIGHT_ROOM = 0.145 * np.array([1.0, 1.0, 0.2])  # about u_ref; the third feed is the smallest

CASES = {
    case.name: case
    for case in (cases.REACTOR, cases.CART_POLE, cases.QUADROTOR, cases.CHAIN, cases.JACKETED_REACTOR)
}


def _from_case(case):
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


_REACTOR_VARIANTS = {
    "traced": _traced,
    "tightened": _tightened,
    "no_barrier": lambda reactor: reactor.replace(barrier=0),
}


@functools.cache
def problem_named(name):
    """A case, as the library ships it if it does, or else one of the reactor's variants."""
    if name in _REACTOR_VARIANTS:
        return _REACTOR_VARIANTS[name](problem_named("reactor"))
    return getattr(plants, name)() if name in plants.__all__ else _from_case(CASES[name])


def case_named(name):
    return cases.REACTOR if name in _REACTOR_VARIANTS else CASES[name]


def new_controller(name, solver, objective="self-reflective", horizon=None):
    problem, case = problem_named(name), case_named(name)
    if horizon is not None:
        problem = problem.replace(horizon=horizon)
    return Controller(problem, case.x0, case.cov0, qp_solver=solver, objective=objective)
