"""A 1:43 car at the limit of its grip. `python examples/race_car.py car.png` also draws a lap."""

import copy
import sys

import numpy as np

import srmpc_nb as sr

# The length and the curvature of each piece: two chicanes and two hairpins.
TRACK = [(1.3, 0), (np.pi / 8, 4), (0.3, 0), (np.pi / 8, -4), (0.6, 0), (np.pi / 4, 4)] * 2
START = np.array([-0.7, 0, 0, 0, 0, 0])


def drive(problem, controller, length, seed):
    """A flying lap. Returns the true states, and in each sample the plan with its spread."""
    rng, x, states, plans = np.random.default_rng(seed), START, [], []
    while x[0] < length and len(states) < 1000:
        y = rng.multivariate_normal(x, problem.V)
        controller.set_reference(x_ref=problem.x_ref + (y[0] - START[0]) * np.eye(6)[0])
        controller.prepare()
        u = controller.feedback(y)
        states.append(x)
        plans.append((controller.plan_x, controller.plan_std))
        x = rng.multivariate_normal(problem.model.step(x, u), problem.W)
    return np.array(states), plans


def race(track, objective, seeds=8):
    """The laps' times, the share of samples beyond the limit that was crossed most, and the last lap."""
    problem, length = sr.plants.race_car(track), sum(piece[0] for piece in track)
    controller = sr.Controller(problem, START, 1e-8, objective=objective, qp_solver="riccati")
    laps = [drive(problem, copy.copy(controller), length, seed) for seed in range(seeds)]
    x = np.concatenate([states for states, _ in laps])
    speed, duty, steering = x[:, 3:].T
    along = ((0.28 - 0.05 * speed) * duty - 0.006 * speed**2 - 0.011 * np.tanh(5 * speed)) / 0.043
    across = 15.5 * speed**2 * steering + along * np.sin(steering / 2)
    beyond = np.abs(np.c_[x, along, across]) > [*problem.x_max, 4, 4]
    times = [problem.model.dt * np.count_nonzero(states[:, 0] > 0) for states, _ in laps]
    return np.array(times), beyond.mean(axis=0).max(), laps[-1]


def on_the_map(distance, offset):
    lengths, curvatures = np.transpose(TRACK)
    places = np.linspace(0, lengths.sum(), 4000)
    angles = np.interp(places, np.r_[0, lengths.cumsum()], np.r_[0, (lengths * curvatures).cumsum()])
    centre = np.cumsum(np.exp(1j * angles)) * places[1]
    here, angle = (np.interp(distance % places[-1], places, values) for values in (centre, angles))
    point = here + 1j * np.exp(1j * angle) * offset
    return point.real, point.imag


def draw(states, plans, path):
    import matplotlib.pyplot as plt

    figure, panel = plt.subplots(figsize=(8, 4.6), layout="constrained")
    whole = np.linspace(0, sum(piece[0] for piece in TRACK), 1000)
    for side in (-0.12, 0.12):
        panel.plot(*on_the_map(whole, side), color="0.3", linewidth=1)
    lap = np.flatnonzero(states[:, 0] > 0)
    for k in lap[:-30:60]:
        x, std = plans[k]
        edges = np.r_[x[:, 1] + 2.33 * std[:, 1], (x[:, 1] - 2.33 * std[:, 1])[::-1]]
        label = "a plan's tube, at a risk of 1%" if k == lap[0] else None
        panel.fill(
            *on_the_map(np.r_[x[:, 0], x[::-1, 0]], edges), color="tab:orange", alpha=0.35, label=label
        )
    line = panel.scatter(*on_the_map(states[lap, 0], states[lap, 1]), c=states[lap, 3], s=7, zorder=3)
    figure.colorbar(line, label="speed, m/s", shrink=0.8)
    panel.set(aspect="equal", xlabel="m", ylabel="m")
    panel.legend(frameon=False, loc="upper left")
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    for name, objective in {"ordinary MPC": "nominal", "dual control": "dual"}.items():
        times, share, last_lap = race(TRACK, objective)
        print(f"{name}, mean lap, s: {times.mean():.2f}")
        print(f"{name}, samples beyond the worst limit, %: {100 * share:.1f}")
    if len(sys.argv) > 1:
        draw(*last_lap, sys.argv[1])
