"""A network is trained on a plant's samples, and its weights are then the controller's model.

Any framework will do for the training. The model needs only the weights, as NumPy arrays.
"""

import numpy as np
from scipy.optimize import minimize

import srmpc_nb as sr

WIDTH, CHANGE = 64, 0.1  # units in each of two layers, and the size of a level's change in a sample
SHAPES = [(WIDTH, 3), (WIDTH,), (WIDTH, WIDTH), (WIDTH,), (2, WIDTH), (2,)]


def two_tanks(x, u, p):
    between, out = 0.4 * np.sqrt(np.maximum(x, 0))
    return [u[0] - between, between - out]


def layers(weights, z):
    W1, b1, W2, b2, W3, b3 = weights
    first = np.tanh((z - 0.5) @ W1.T + b1)
    second = np.tanh(first @ W2.T + b2)
    return first, second, second @ W3.T + b3


def trained(z, change, rng):
    def unpacked(flat):
        ends = np.cumsum([np.prod(shape) for shape in SHAPES])
        return [part.reshape(shape) for part, shape in zip(np.split(flat, ends), SHAPES, strict=False)]

    def loss(flat):
        weights = unpacked(flat)
        first, second, answer = layers(weights, z)
        error = answer - change
        at_second = error @ weights[4] * (1 - second**2)
        at_first = at_second @ weights[2] * (1 - first**2)
        pairs = (at_first, z - 0.5), (at_second, first), (error, second)
        slopes = [part.ravel() for after, before in pairs for part in (after.T @ before, after.sum(0))]
        return 0.5 * np.sum(error**2), np.concatenate(slopes)

    start = np.concatenate([rng.normal(0, shape[-1] ** -0.5, shape).ravel() for shape in SHAPES])
    return unpacked(minimize(loss, start, jac=True, method="L-BFGS-B", options={"maxiter": 300}).x)


if __name__ == "__main__":
    plant, rng = sr.Model.from_ode(two_tanks, nx=2, nu=1, dt=0.5), np.random.default_rng(0)
    z = rng.uniform([0.1, 0.1, 0], [1.3, 1.1, 0.8], (600, 3))
    change = np.array([plant.step(row[:2], row[2:]) - row[:2] for row in z]) / CHANGE
    weights = trained(z[:500], change[:500], rng)
    print(f"the network's error, mm: {1e3 * CHANGE * np.std(layers(weights, z[500:])[2] - change[500:]):.2f}")

    model = sr.Model.from_map(
        lambda x, u, p: x + CHANGE * layers(weights, np.concatenate([x, u]))[2], nx=2, nu=1
    )
    limits = {"u_min": 0, "u_max": 0.8, "x_max": [1.2, 0.8]}
    problem = sr.Problem(model, horizon=20, Q=[0, 1], R=0.1, x_ref=1, u_ref=0.35, W=1e-5, V=1e-4, **limits)
    run = sr.simulate(sr.Controller(problem, [0.3, 0.3], 1e-3), 2000, plant=plant)
    print(f"level: {run.x[100:, 1].mean():.3f}")
    print(f"samples too full, %: {100 * np.mean(run.x[:, 1] > 0.8):.1f}")
    print(f"median step, ms: {np.median(run.step_us) / 1e3:.2f}")
