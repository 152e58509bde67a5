"""Heat a building on a tariff. `python examples/building.py building.png` also draws the run."""

import sys

import numpy as np

import srmpc_nb as sr


def rates(x, u, p):
    air, wall = x
    return [(wall - air) / 2 + (p["outside"] - air) / 20 + 0.6 * u[0], (air - wall) / 10]


def bill(x, u, p):
    return 0.5 * p["price"] * u[0]  # a sample is half an hour


def above_floor(x, u, p):
    return x[0] - p["floor"]


hour = np.arange(8 * 48) / 2 % 24  # a week, and a day more for the last plans
forecast = {
    "outside": 5 - 4 * np.cos((hour - 3) * np.pi / 12),
    "price": np.select([hour < 6, (hour >= 16) & (hour < 21)], [0.08, 0.4], 0.15),
    "floor": np.where((hour >= 7) & (hour < 22), 20, 17),
}
model = sr.Model.from_ode(
    rates,
    nx=2,
    nu=1,
    dt=0.5,
    params={"outside": 5, "price": 0.15, "floor": 20},
    state_names=("air", "wall"),
    input_names=("heat",),
)
problem = sr.Problem(
    model,
    horizon=48,
    cost=bill,
    constraints=[sr.Constraint(above_floor, lower=0, risk=0.01, name="comfort")],
    x_max=[24, np.inf],
    u_min=0,
    u_max=8,
    forecast=forecast,
    C=[[1, 0]],
    W=[0.01, 0.002],
    V=0.01,
)

for name, objective in {"ordinary MPC": "nominal", "dual control": "dual"}.items():
    controller = sr.Controller(problem, x0=[19, 19], cov0=[0.01, 0.25], objective=objective)
    run = sr.simulate(controller, 7 * 48)
    print(f"{name}, the week's bill: {run.cost.sum():.2f}")
    print(f"{name}, samples too cold: {np.count_nonzero(run.violation['comfort'])}")
    print(f"{name}, samples too warm: {np.count_nonzero(run.x[:, 0] > 24)}")

if len(sys.argv) > 1:
    run.plot().savefig(sys.argv[1], dpi=90)
