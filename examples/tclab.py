"""Hold a simulated TCLab at two temperatures while it learns the room's. tclab_serial.py drives a board."""

import srmpc_nb as sr

problem = sr.plants.tclab().replace(estimate={"ambient": sr.Estimate(9, 1e-4, lower=5, upper=40)})
x_ref, _ = sr.steady_state(problem, states={"T1": 45, "T2": 35})
controller = sr.Controller(problem.replace(x_ref=x_ref), x0=[21] * 4, cov0=9)
run = sr.simulate(controller, 900, plant=problem.model.with_params(ambient=25), true_x0=[25] * 4)
print(f"T1, °C: {run.x[600:, 2].mean():.1f}")
print(f"T2, °C: {run.x[600:, 3].mean():.1f}")
print(f"learnt ambient, °C: {controller.params['ambient']:.1f}")
