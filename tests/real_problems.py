"""Problems as users bring them. Each function takes a math module last, so that CasADi can run it too."""

import functools
from typing import NamedTuple

import numpy as np

import srmpc_nb as sr


class Case(NamedTuple):
    problem: sr.Problem
    rates: object
    x0: list


def _case(rates, x0, dt, params=None, substeps=1, **settings):
    nu = len(settings["u_min"])
    model = sr.Model.from_ode(rates, nx=len(x0), nu=nu, dt=dt, params=params, substeps=substeps)
    return Case(sr.Problem(model, **{"W": 1e-6, "V": 1e-6} | settings), rates, x0)


@functools.cache
def economic_reactor():
    """Diehl, Amrit and Rawlings' A → B, which sells B and buys its feed."""

    def rates(x, u, p, m=np):
        return [u[0] / 10 * (1 - x[0]) - 0.4 * x[0], -u[0] / 10 * x[1] + 0.4 * x[0]]

    def cost(x, u, p, m=np):
        return -(2 * u[0] * x[1] - 0.5 * u[0])

    return _case(rates, [1, 0.1], 0.5, horizon=20, u_min=[0], u_max=20, cost=cost)


@functools.cache
def fed_batch():
    """Biomass, substrate, product and volume, with Haldane's kinetics."""

    def rates(x, u, p, m=np):
        growth, dilution = 0.02 * x[1] / (0.05 + x[1] + x[1] ** 2 / 5), u[0] / x[3]
        uptake = growth * x[0] / 0.5 + 0.004 * x[0] / 1.2
        return [
            (growth - dilution) * x[0],
            dilution * (200 - x[1]) - uptake,
            0.004 * x[0] - dilution * x[2],
            u[0],
        ]

    settings = {"cost": lambda x, u, p, m=np: -x[2], "terminal_cost": lambda x, p, m=np: -x[2], "R_du": 1}
    settings |= {"x_min": [-np.inf, 0, -np.inf, -np.inf], "x_max": [3.7, np.inf, 3, np.inf], "x_penalty": 1e3}
    return _case(rates, [1, 0.5, 0, 120], 1, substeps=4, horizon=20, u_min=[0], u_max=0.2, **settings)


@functools.cache
def building():
    def rates(x, u, p, m=np):
        return [(x[1] - x[0]) / 2 + (p["outside"] - x[0]) / 20 + p["gain"] * u[0], (x[0] - x[1]) / 10]

    hour = np.arange(400) / 2 % 24
    forecast = {
        "outside": 5 - 4 * np.cos((hour - 3) * np.pi / 12),
        "price": np.where((hour > 16) & (hour < 21), 0.4, np.where(hour < 6, 0.08, 0.15)),
        "floor": np.where((hour >= 7) & (hour < 22), 20, 17),
    }
    settings = {
        "cost": lambda x, u, p, m=np: p["price"] * u[0],
        "constraints": [sr.Constraint(lambda x, u, p, m=np: x[0] - p["floor"], lower=0, name="comfort")],
        "C": [[1, 0]],
    }
    params = {"gain": 0.6, "outside": 5, "price": 0.1, "floor": 20}
    return _case(rates, [21, 19], 0.5, params, horizon=48, u_min=[0], u_max=8, forecast=forecast, **settings)


@functools.cache
def robot():
    """Its reference runs through a disc."""

    def rates(x, u, p, m=np):
        return [u[0] * m.cos(x[2]), u[0] * m.sin(x[2]), u[1]]

    def clearance(x, u, p, m=np):
        return (x[0] - p["centre"][0]) ** 2 + (x[1] - p["centre"][1]) ** 2

    settings = {"Q": [10, 10, 1], "R": 0.1, "u_ref": [0.8, 0], "u_min": [0, -2], "u_max": [1.5, 2]}
    settings |= {"x_ref": np.outer(np.arange(150), [0.08, 0, 0]), "angle_states": [2], "W": 1e-5, "V": 1e-4}
    settings |= {"constraints": [sr.Constraint(clearance, lower=0.25, name="disc")]}
    return _case(rates, [0, 0, 0], 0.1, {"centre": [2.5, 0.05]}, horizon=20, **settings)


@functools.cache
def car():
    """Position, heading and speed. Braking and turning share the tyres' grip."""

    def rates(x, u, p, m=np):
        return [x[3] * m.cos(x[2]), x[3] * m.sin(x[2]), x[3] * m.tan(u[1]) / 2.7, u[0]]

    def grip(x, u, p, m=np):
        return u[0] ** 2 + (x[3] ** 2 * m.tan(u[1]) / 2.7) ** 2

    settings = {
        "Q": [0, 5, 1, 1],
        "R": [0.01, 1],
        "x_ref": [0, 4, 0, 8],
        "u_min": [-9, -0.5],
        "u_max": [4, 0.5],
    }
    settings |= {"constraints": [sr.Constraint(grip, upper=36, name="grip")]}
    return _case(rates, [0, 0, 0, 15], 0.1, horizon=20, **settings)


@functools.cache
def pendulum():
    """It must end upright and at rest."""

    def rates(x, u, p, m=np):
        return [x[1], 5 * m.sin(x[0]) - 0.1 * x[1] + u[0]]

    at_rest = sr.Constraint(lambda x, u, p, m=np: [x[0], x[1]], 0, 0, terminal=True)
    return _case(rates, [1.5, 0], 0.1, horizon=20, Q=0.1, R=1, u_min=[-6], u_max=6, constraints=[at_rest])


@functools.cache
def arm():
    """Two links, whose tip follows a circle."""

    def rates(x, u, p, m=np):
        return [x[2], x[3], u[0] - x[2], u[1] - x[3]]

    def tip(x, u, p, m=np):
        return [m.cos(x[0]) + m.cos(x[0] + x[1]), m.sin(x[0]) + m.sin(x[0] + x[1]), 0.1 * u[0]]

    turn = 0.1 * np.arange(200)
    path = np.c_[1 + 0.5 * np.cos(turn), 0.5 * np.sin(turn), 0 * turn]
    settings = {"outputs": tip, "output_weight": [50, 50, 1], "output_ref": path, "R": [0, 0.01]}
    return _case(rates, [0.3, 1.2, 0, 0], 0.1, horizon=20, u_min=[-4, -4], u_max=4, **settings)
