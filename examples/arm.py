"""An arm from its URDF file reaches for a point, within its joints' speeds and torques.

`python examples/arm.py panda.urdf panda_hand` takes another file, and the name of its last link.
"""

import runpy
import sys
from pathlib import Path

import numpy as np

import srmpc_nb as sr

HERE = Path(__file__).parent
Arm = runpy.run_path(str(HERE / "urdf.py"))["Arm"]


def reaching(path=HERE / "arm.urdf", tip="hand"):
    """The arm, its problem and its start. Encoders read the angles, and the speeds are estimated."""
    arm = Arm(path, tip)
    n, room = arm.n, arm.upper - arm.lower
    pose = arm.lower + room * np.resize([0.5, 0.6, 0.55, 0.7], n)
    start, goal = np.r_[pose, np.zeros(n)], arm.hand(pose + 0.08 * room * np.resize([1, -1, 1], n))

    def outputs(x, u, p):
        return [arm.hand(x[:n]), (u - arm.terms(x[:n], np.zeros(n))[1]) / arm.effort]

    problem = sr.Problem(
        sr.Model.from_ode(arm.rates, nx=2 * n, nu=n, dt=0.01),
        horizon=20,
        outputs=outputs,
        output_ref=np.r_[goal, np.zeros(n)],
        output_weight=[1e3] * 3 + [2] * n,
        Q=[0.1] * n + [0.5] * n,
        x_ref=start,
        u_ref=arm.terms(pose, np.zeros(n))[1],
        **{"u_min": -arm.effort, "u_max": arm.effort},
        **{"x_min": np.r_[arm.lower, -arm.speed], "x_max": np.r_[arm.upper, arm.speed]},
        **{"W": [1e-9] * n + [1e-5] * n, "V": 1e-8, "C": np.eye(n, 2 * n)},
    )
    return arm, problem, start


if __name__ == "__main__":
    arm, problem, start = reaching(*sys.argv[1:])
    run = sr.simulate(sr.Controller(problem, start, 1e-6), 200)
    miss = np.linalg.norm(run.outputs[-1, :3] - problem.output_ref[:3])
    print(f"the hand's last miss, mm: {1e3 * miss:.1f}")
    speeds = np.max(np.abs(run.x[:, arm.n :]) / arm.speed, axis=1)
    print(f"top speed, over its limit: {speeds.max():.3f}")
    print(f"samples with a joint too fast, %: {100 * np.mean(speeds > 1):.1f}")
    print(f"median step, ms: {np.median(run.step_us) / 1e3:.1f}")
