"""`srmpc-nb demo`: the paper's reactor in closed loop."""

import numpy as np

from ..sim.closed_loop import simulate
from ..sim.tables import format_table
from .case_study import NOISE, ORDINARY, SELF_REFLECTIVE, reactor_controllers


def demo(steps: int, seed: int, budget_us: float) -> None:
    print(
        "A reactor holds three substances, and only the first is measured. The second shows\n"
        "only while the third is fed, which ordinary MPC sees no reason to do.\n",
        flush=True,
    )
    controllers = reactor_controllers(budget_us)
    print(
        f"{steps} steps of each controller under the same noise, with a budget of {budget_us:g} us:\n",
        flush=True,
    )
    rows, costs = [["controller", "mean cost", "median us", "99% us", "worst us", "overruns"]], {}
    for name, controller in controllers.items():
        run = simulate(controller, steps, seed=seed, noise=NOISE)
        costs[name] = run.mean_cost
        times = (f"{time:.1f}" for time in np.percentile(run.step_us, [50, 99, 100]))
        rows.append([name, f"{run.mean_cost:.3f}", *times, str(controller.timing.overruns)])
    print(format_table(rows))
    if costs[ORDINARY] > 0:
        share = costs[SELF_REFLECTIVE] / costs[ORDINARY]
        print(f"\nSelf-reflective MPC cost {share:.2f} times as much as ordinary MPC.")
