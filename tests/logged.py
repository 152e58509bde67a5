"""Simulated logs of plants whose truth is known."""

import functools

import numpy as np

import srmpc_nb as sr


@functools.cache
def lags():
    """Two lags in series, both measured."""

    def step(x, u, p):
        return [
            p["a"] * x[0] + p["gain"] * p["valve"] * u[0] + p["load"],
            p["b"] * x[1] + (1 - p["b"]) * x[0],
        ]

    params = {"a": 0.8, "b": 0.6, "gain": 0.5, "valve": 1.0, "load": 0.0}
    return sr.Problem(
        sr.Model.from_map(step, nx=2, nu=1, params=params),
        horizon=10,
        Q=1,
        R=1,
        W=[0.01, 0.004],
        V=[0.02, 0.005],
    )


def pendulum_rates(x, u, p):
    return [x[1], -p["gravity"] * np.sin(x[0]) - p["friction"] * x[1] + p["gain"] * u[0]]


@functools.cache
def pendulum(integrator="rk4"):
    params = {"gravity": 4.0, "friction": 0.5, "gain": 2.0}
    model = sr.Model.from_ode(pendulum_rates, nx=2, nu=1, dt=0.1, params=params, integrator=integrator)
    return sr.Problem(model, horizon=10, Q=1, R=1, C=[[1, 0]], W=[0, 1e-3], V=4e-4)


def with_params(problem, **values):
    return problem.replace(model=problem.model.with_params(values))


def simulated(problem, rows, seed, x0=(0.3, 0), feedback=None, size=1.0):
    """Under steps of random size and length, on top of a feedback of the readings."""
    rng, model = np.random.default_rng(seed), problem.model
    u = size * np.repeat(rng.uniform(-1, 1, rows), rng.integers(3, 25, rows))[:rows, None]
    process, y = (rng.normal(0, np.sqrt(np.diag(cov)), (rows, len(cov))) for cov in (problem.W, problem.V))
    x = np.array(x0, float)
    for k in range(rows):
        y[k] += problem.C @ x
        u[k] += feedback(y[k]) if feedback else 0
        x = model.step(x, u[k]) + process[k]
    return sr.Log(np.arange(rows) * (model.dt or 2.0), u, y)
