"""A wheeled robot whose reference runs through a disc. `python examples/robot.py robot.png` draws it."""

import sys

import numpy as np

import srmpc_nb as sr

RADIUS, SPEED, DT, SAMPLES = 0.5, 0.8, 0.1, 75


def rates(x, u, p):
    return [u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]]


def squared_distance(x, u, p):
    offset = x[:2] - p["centre"]
    return offset @ offset


model = sr.Model.from_ode(rates, nx=3, nu=2, dt=DT, params={"centre": [2.5, 0.05]})
problem = sr.Problem(
    model,
    horizon=20,
    Q=[10, 10, 1],
    R=0.1,
    x_ref=np.outer(np.arange(SAMPLES + 20), [SPEED * DT, 0, 0]),
    u_ref=[SPEED, 0],
    angle_states=[2],
    constraints=[sr.Constraint(squared_distance, lower=RADIUS**2, name="disc")],
    u_min=[0, -2],
    u_max=[1.5, 2],
    W=1e-5,
    V=1e-4,
)

x0, cov0 = [0, 0, 0], 1e-4
by_itself, told = sr.Controller(problem, x0, cov0), sr.Controller(problem, x0, cov0)
approach = sr.simulate(told, 15)
told.set_plan(np.repeat([[1, 1], [1, -1]], [6, 14], axis=0))  # bear left, and then right
paths = {
    "by itself": sr.simulate(by_itself, SAMPLES).x,
    "told to pass on the left": np.vstack([approach.x, sr.simulate(told, SAMPLES - 15).x]),
}
for name, path in paths.items():
    gaps = np.hypot(*(path[:, :2] - model.params["centre"]).T) - RADIUS
    print(f"{name}, least gap: {gaps.min():.3f}")
    print(f"{name}, y at the disc: {path[gaps.argmin(), 1]:.2f}")
    print(f"{name}, last x: {path[-1, 0]:.2f}")

if len(sys.argv) > 1:
    import matplotlib.pyplot as plt

    figure, panel = plt.subplots(figsize=(8, 2.2), layout="constrained")
    panel.add_patch(plt.Circle(model.params["centre"], RADIUS, color="0.8"))
    panel.plot(*problem.x_ref[:SAMPLES, :2].T, ":", color="grey", label="reference")
    for name, path in paths.items():
        panel.plot(*path[:, :2].T, ".-", markersize=3, linewidth=1, label=name)
    panel.set(aspect="equal", xlabel="x", ylabel="y")
    figure.legend(frameon=False, loc="outside lower center", ncols=3)
    figure.savefig(sys.argv[1], dpi=100)
