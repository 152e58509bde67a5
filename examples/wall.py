"""Dual control beside ordinary MPC at a wall. `python examples/wall.py wall.png` also draws them."""

import copy
import sys

import numpy as np

import srmpc_nb as sr

problem = sr.plants.wall()
x0, cov0 = np.array([4, 2, np.pi]), np.array([0.1, 0.1, np.pi / 100]) ** 2
starts = np.random.default_rng(0).normal(x0, np.sqrt(cov0), (20, 3))

runs = {}
for name, objective in {"ordinary MPC": "nominal", "dual control": "dual"}.items():
    controller = sr.Controller(problem, x0, cov0, objective=objective, iterations=5)
    runs[name] = [sr.simulate(copy.copy(controller), 20, seed=k, true_x0=x) for k, x in enumerate(starts)]
    print(f"{name}, mean cost: {np.mean([run.mean_cost for run in runs[name]]):.2f}")
    inside = np.mean([run.violation["wall"] > 0 for run in runs[name]])
    print(f"{name}, samples in the wall, %: {100 * inside:.1f}")

if len(sys.argv) > 1:
    import matplotlib.pyplot as plt

    figure, (paths, gaps) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    for (name, group), colour in zip(runs.items(), ("tab:orange", "tab:blue"), strict=True):
        for run in group:
            style = {
                "color": colour,
                "linewidth": 0.8,
                "alpha": 0.6,
                "label": name if run is group[0] else None,
            }
            paths.plot(run.x[:, 0], run.x[:, 1], **style)
            gaps.plot(run.time, run.x[:, 0], **style)
    paths.axvspan(-1, 0, color="0.8", label="the wall")
    paths.axhline(0, color="tab:green", linestyle=":", label="where it sees best")
    paths.set(
        xlim=(-0.5, 4.3), xlabel="distance from the wall", ylabel="position along it", title="20 runs each"
    )
    paths.legend(frameon=False, loc="center right")
    gaps.axhspan(-1, 0, color="0.8")
    gaps.set(
        ylim=(-0.3, 0.6), xlabel="time", ylabel="distance from the wall", title="The same runs, near the wall"
    )
    figure.savefig(sys.argv[1], dpi=110)
