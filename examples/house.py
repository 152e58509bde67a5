"""A house with a heat pump, a battery and solar panels, planned two days ahead in quarter hours.

`python examples/house.py house.png` also draws the run.
"""

import sys

import numpy as np

import srmpc_nb as sr

DT, DAYS = 0.25, 4  # hours in a sample, and days of the run
PEAK_CHARGE = 1.0  # for each kW of the run's highest power from the grid
SELLING = 0.06  # for a kWh, where buying one costs the tariff


def step(x, u, p):
    air, wall, stored, _ = x
    heat_pump, charging, _, next_peak = u
    warming = (wall - air) / 3 + (p["outside"] - air) / 20 + 0.7 * heat_pump
    return [air + DT * warming, wall + DT * (air - wall) / 10, stored + DT * charging, next_peak]


def grid(x, u, p):
    return p["load"] + u[0] + u[1]


def meter(x, u, p):
    """None may be negative. Both inputs cost money, so each is as low as that allows."""
    _, _, bought, next_peak = u
    return [bought - grid(x, u, p), next_peak - bought, next_peak - x[3]]


def bill(x, u, p):
    _, _, bought, next_peak = u
    sold = bought - grid(x, u, p)
    return DT * (p["tariff"] * bought - SELLING * sold) + PEAK_CHARGE * (next_peak - x[3])


hour = np.arange(round((DAYS + 2) * 24 / DT)) * DT % 24
sun = 2.5 * np.sin((hour - 6) * np.pi / 12).clip(0) ** 3
forecast = {
    "outside": 6 - 4 * np.cos((hour - 3) * np.pi / 12),
    "load": 0.4 + 2.5 * np.exp(-((hour - 18.5) ** 2) / 3) - sun,
    "tariff": np.select([hour < 6, (hour >= 16) & (hour < 21)], [0.15, 0.45], 0.28),
    "floor": np.where((hour >= 7) & (hour < 22), 20, 17),
}
model = sr.Model.from_map(
    step,
    nx=4,
    nu=4,
    params={name: rows[0] for name, rows in forecast.items()},
    state_names=("air", "wall", "stored", "peak"),
    input_names=("heat pump", "charging", "bought", "next peak"),
)
problem = sr.Problem(
    model,
    stage_samples=[1] * 16 + [4] * 20 + [8] * 12,
    discrete={"heat pump": sr.Discrete([0, (1.2, 3)], dwell=[2, 4], switch_cost=0.02)},
    cost=bill,
    constraints=[
        sr.Constraint(lambda x, u, p: x[0] - p["floor"], lower=0, name="comfort"),
        sr.Constraint(meter, lower=0, risk=0.5, name="meter"),  # it only counts, and needs no margin
    ],
    u_min=[0, -3, 0, 0],
    u_max=[3, 3, 12, 12],
    x_min=[-np.inf, -np.inf, 0, -np.inf],
    x_max=[23, np.inf, 7, np.inf],
    forecast=forecast,
    estimate={"outside": sr.Estimate(4, correlation=0.98)},
    C=[[1, 0, 0, 0], [0, 0, 1, 0]],
    W=[0.002, 0.0005, 0, 0],
    V=[0.0025, 1e-4],
)

for name, objective in {"ordinary MPC": "nominal", "dual control": "dual"}.items():
    controller = sr.Controller(problem, x0=[20, 20, 3, 0], cov0=[0.01, 0.25, 0, 0], objective=objective)
    run = sr.simulate(controller, round(DAYS * 24 / DT))
    print(f"{name}, the bill: {run.bill:.2f}")
    print(f"{name}, the peak, kW: {run.x[-1, 3]:.2f}")
    print(f"{name}, switches: {run.switches['heat pump']}")
    print(f"{name}, samples too cold: {np.count_nonzero(run.violation['comfort'])}")

if len(sys.argv) > 1:
    run.plot().savefig(sys.argv[1], dpi=70)
