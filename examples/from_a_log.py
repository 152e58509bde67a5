"""From a step test's file to a closed loop. Give it a folder, and it also draws there."""

import sys
import tempfile
from pathlib import Path

import numpy as np

import srmpc_nb as sr

guess = sr.plants.tclab_fitted()
board = guess.replace(  # stands in for the real one, which we know only by its log
    model=guess.model.with_params(gain1=0.005, gain2=0.0025, ambient=21, tau_cooling=110, tau_sensor=25),
    W=[0.004, 0.004, 0, 0],
    V=0.01,
)


def write_step_test(path):
    rng, x, rows = np.random.default_rng(0), np.full(4, 21.0), []
    for k, u in enumerate(np.repeat(rng.uniform(0, 80, (15, 2)), 80, axis=0)):
        rows.append([2 * k, *u, *rng.normal(x[2:], np.sqrt(np.diag(board.V)))])
        x = rng.normal(board.model.step(x, u), np.sqrt(np.diag(board.W)))
    np.savetxt(path, rows, "%.2f", ",", header="Time (s),Q1 (%),Q2 (%),T1 (C),T2 (C)", comments="")


with tempfile.TemporaryDirectory() as folder:
    write_step_test(path := Path(folder, "step test.csv"))
    log = sr.read_log(path, time="Time (s)", inputs=["Q1 (%)", "Q2 (%)"], readings=["T1 (C)", "T2 (C)"])

found = sr.fit(guess, log, params=list(guess.model.params), x0=[21] * 4)
for name, value in found.params.items():
    print(f"{name}, truly {board.model.params[name]:g}: {value:.4g}")
    print(f"{name}, standard error: {found.std[name]:.2g}")

run = sr.simulate(sr.Controller(found.problem, [21] * 4, 1), 600, plant=board)
print(f"T1, for a target of 45 °C: {run.x[300:, 2].mean():.1f}")
print(f"T2, for a target of 35 °C: {run.x[300:, 3].mean():.1f}")

if len(sys.argv) > 1:
    Path(sys.argv[1]).mkdir(exist_ok=True)
    for name, result in {
        "fit": found,
        "replay": sr.replay(found.problem, log, found.x0, 0.1),
        "run": run,
    }.items():
        result.plot().savefig(Path(sys.argv[1], f"{name}.png"))
