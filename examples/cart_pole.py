"""Swing a pole up and balance it. Give a file name to get a plot."""

import math
import sys

import srmpc_nb as sr

controller = sr.Controller(sr.plants.cart_pole(), x0=[0, math.pi, 0, 0], cov0=1e-4, qp_solver="riccati")
run = sr.simulate(controller, 150)
print(f"mean cost: {run.mean_cost:.2f}")
print(f"last angle, rad: {run.x[-1, 1]:.3f}")
if sys.argv[1:]:
    run.plot().savefig(sys.argv[1])
