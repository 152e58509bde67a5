"""Swing up Gymnasium's pendulum. It needs the gym extra. Give a file name to get a plot."""

import sys

import numpy as np

import srmpc_nb as sr

model = sr.Model.from_ode(
    lambda x, u, p: [x[1], 15 * np.sin(x[0]) + 3 * u[0]],
    nx=2,
    nu=1,
    dt=0.05,
    state_names=("angle", "speed"),
    input_names=("torque",),
)
problem = sr.Problem(
    model,
    horizon=40,
    # The motor is too weak to lift the pendulum. Its energy tells a short plan how far the swing has got.
    outputs=lambda x, u, p: [x[1] ** 2 / 30 + np.cos(x[0]) - 1, np.sin(x[0] / 2)],
    output_weight=[3, 4],
    Q=[0, 0.05],
    angle_states=["angle"],
    R=0.01,
    u_min=-2,
    u_max=2,
    W=[1e-3, 1e-2],  # the environment takes Euler steps, and so is not quite this model
    V=1e-4,
)
plant = sr.GymPlant(
    "Pendulum-v1",
    readings=lambda seen: [np.arctan2(seen[1], seen[0]), seen[2]],  # it shows a cosine, a sine and the speed
    true_state=lambda env: env.state,
)


def swing_up(seed):
    """The environment draws its start from the seed, and the controller does not know it."""
    controller = sr.Controller(problem, [0, 0], [3, 1], objective="nominal", qp_solver="riccati")
    return sr.simulate(controller, 200, plant=plant, seed=seed)


if __name__ == "__main__":
    runs = [swing_up(seed) for seed in range(20)]
    upright = [np.cos(run.x[-40:, 0]).min() > np.cos(0.1) for run in runs]
    print(f"episodes that end upright, of 20: {sum(upright)}")
    print(f"mean return: {np.mean([run.plant['reward'].sum() for run in runs]):.0f}")
    if sys.argv[1:]:
        runs[0].plot().savefig(sys.argv[1])
