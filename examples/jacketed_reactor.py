"""Move a reactor's product concentration under a rate cost and a soft temperature bound.

This plant has little to learn, so ordinary MPC is the better objective for it.
"""

import srmpc_nb as sr

problem = sr.plants.jacketed_reactor()
controller = sr.Controller(problem, x0=[0.8, 0.5, 134.14, 130], cov0=0.01, objective="nominal")
for target in (0.6, 0.8):
    x_ref = problem.x_ref.copy()
    x_ref[1] = target
    controller.set_reference(x_ref=x_ref)
    run = sr.simulate(controller, 200)
    print(f"c_B for a target of {target}: {run.x[100:, 1].mean():.3f}")
    print(f"highest T_R on the way to {target}: {run.x[:, 2].max():.1f}")
