"""Wood and Berry's column, in minutes: both compositions reach their targets although the gains are wrong."""

import numpy as np
from scipy.signal import lti

import srmpc_nb as sr


def column(scale):
    channels = [[(12.8, 16.7), (-18.9, 21.0)], [(6.6, 10.9), (-19.4, 14.4)]]  # gain and time constant
    system = [[lti(scale * gain, [lag, 1]) for gain, lag in row] for row in channels]
    return sr.Model.from_lti(system, dt=1, dead_time=[[1, 3], [7, 3]], input_names=["reflux", "steam"])


model = column(1)
goal = {"outputs": model.measure, "output_ref": [1, 0.5], "R_du": 20, "u_min": -1, "u_max": 1}
problem = sr.Problem(model, horizon=22, W=0, V=1e-6, estimate={"bias": sr.Estimate(1, 1e-4)}, **goal)
run = sr.simulate(sr.Controller(problem, np.zeros(model.nx), 0), 150, plant=column(0.8))
print(f"top, for a target of 1: {run.y[-20:, 0].mean():.3f}")
print(f"bottom, for a target of 0.5: {run.y[-20:, 1].mean():.3f}")
