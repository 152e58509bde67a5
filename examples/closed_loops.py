"""The closed-loop tables of docs/evidence.md. It compiles a dozen controllers, which takes some minutes."""

import copy
import dataclasses

import numpy as np

import srmpc_nb as sr

# The problem, the start's mean and variances, runs, samples, iterations.
CASES = {
    "wall": (sr.plants.wall(), [4, 2, np.pi], [0.01, 0.01, (np.pi / 100) ** 2], 200, 20, 5),
    "wall, one iteration": (sr.plants.wall(), [4, 2, np.pi], [0.01, 0.01, (np.pi / 100) ** 2], 200, 20, 1),
    "light and dark": (sr.plants.light_and_dark(), [0, 0], [0.1, 0.1], 20, 300, 1),
    "room": (sr.plants.room(), [21, 19], [0.01, 0.25], 50, 100, 1),
}


def runs_of(problem, x0, variances, count, samples, iterations, objective):
    """The true start and the true values of learnt parameters are drawn as the controller believes."""
    controller = sr.Controller(problem, x0, variances, objective=objective, iterations=iterations)
    for seed in range(count):
        yield sr.simulate(copy.copy(controller), samples, seed=seed, from_prior=True)


for name, case in CASES.items():
    for objective in ("nominal", "self-reflective", "dual"):
        runs = list(runs_of(*case, objective))
        costs = [run.mean_cost for run in runs]
        figures = f"mean {np.mean(costs):.3g}, median {np.median(costs):.3g}"
        for limit in runs[0].violation:
            figures += f", beyond the limit {np.mean([run.violation[limit] > 0 for run in runs]):.1%}"
        print(f"{name}, {objective}: {figures}")

room, x0, variances = CASES["room"][:3]
for objective, risk in [("nominal", 0.5), ("dual", 0.1), ("dual", 0.05), ("dual", 0.01)]:
    hard = dataclasses.replace(room.constraints[0], linear_penalty=None, risk=risk)
    runs = runs_of(room.replace(constraints=[hard]), x0, variances, 10, 1500, 1, objective)
    share = np.mean([run.violation["comfort"][50:] > 0 for run in runs])
    print(f"hard room, {objective}, risk {risk:.0%}: too cold in {share:.2%}")
