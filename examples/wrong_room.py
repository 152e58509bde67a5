"""A room that is not its model. `python examples/wrong_room.py room.png` also draws it."""

import sys

import numpy as np

import srmpc_nb as sr

SAMPLES = 1500  # of each of three spells


def rates(x, u, p):
    air, wall = x
    return [(wall - air) / 2 + (p["outside"] - air) / 20 + 0.6 * u[0], (air - wall) / 10]


model = sr.Model.from_ode(rates, nx=2, nu=1, dt=0.5, params={"outside": 5}, state_names=("air", "wall"))
problem = sr.Problem(
    model,
    horizon=16,
    cost=lambda x, u, p: 0.1 * u[0] + 0.005 * u[0] ** 2,
    constraints=[sr.Constraint(lambda x, u, p: x[0], lower=20, risk=0.01, name="comfort")],
    u_min=0,
    u_max=8,
    C=[[1, 0]],
    W=[0.01, 0.002],
    V=0.01,
)
colder = problem.replace(model=model.with_params(outside=-5))
SPELLS = {
    "as modelled": problem,
    "10 K colder": colder,
    "colder, with draughts": colder.replace(W=9 * problem.W),
}


def live_through(adapt):
    """A run for each spell. Nothing tells the controller of the change."""
    controller, x, runs = sr.Controller(problem, [21, 20.5], [0.01, 0.25], adapt=adapt), [21, 20.5], []
    for seed, plant in enumerate(SPELLS.values()):
        runs.append(sr.simulate(controller, SAMPLES, plant=plant, true_x0=x, seed=seed))
        x = plant.model.step(runs[-1].x[-1], runs[-1].u[-1])
    return runs


def draw(stories, path):
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(2, sharex=True, sharey=True, figsize=(9, 4.6), layout="constrained")
    for panel, (title, runs) in zip(panels, stories.items(), strict=True):
        air = np.concatenate([run.x[:, 0] for run in runs])
        panel.plot(air, color="tab:blue", linewidth=0.4)
        panel.plot(np.flatnonzero(air < 20), air[air < 20], ".", color="tab:red", markersize=2)
        panel.axhline(20, color="black", linewidth=1)
        for n, (spell, run) in enumerate(zip(SPELLS, runs, strict=True)):
            panel.axvline(n * SAMPLES, color="0.6", linewidth=0.8)
            panel.text(
                (n + 0.03) * SAMPLES, 22.1, f"{spell}: {np.mean(run.x[:, 0] < 20):.1%} too cold", size=9
            )
        panel.set(title=title, ylabel="air, °C", xlim=(0, len(air)), ylim=(18.8, 22.5))
    panels[-1].set_xlabel("sample")
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    stories = {"adapt=False": live_through(False), "the default": live_through(None)}
    for title, runs in stories.items():
        for spell, run in zip(SPELLS, runs, strict=True):
            print(f"{title}, {spell}, too cold, %: {100 * np.mean(run.x[:, 0] < 20):.1f}")
    found = stories["the default"][-1].adapted
    print(f"W that it found, over the stated: {found.W[-1, 0] / problem.W[0, 0]:.1f}")
    if len(sys.argv) > 1:
        draw(stories, sys.argv[1])
