"""Noise that depends on the state and the input, exact sensors, and the second-order filter."""

import functools

import numpy as np
import pytest
from cases import linear_problem, scalar_problem

import srmpc_nb as sr


def process_noise(x, u, p):
    return [[0.01 + 0.1 * u[0] ** 2, 0.002], [0.002, 0.02 + 0.01 * x[0] ** 2]]


def sensor_noise(x, u, p):
    return [0.01 + 0.3 * x[1] ** 2 + u[1] ** 2, 0.02 + 0.1 * (x[0] - x[1]) ** 2]


@functools.cache
def curved():
    model = sr.Model.from_map(
        lambda x, u, p: 0.8 * x + u, nx=2, nu=2, measure=lambda x, u, p: [x[0] * x[1], x[0] + x[0] ** 2]
    )
    return sr.Problem(model, horizon=5, Q=1, R=1, W=process_noise, V=sensor_noise, x_ref=[1, 0.5])


@pytest.mark.parametrize("kind", ["ekf", "second-order"])
def test_the_filter_against_its_formulas(kind):
    """The readings and V are quadratic, so the second-order terms are their exact Gaussian moments."""
    x, P, u = np.array([0.7, -0.4]), np.array([[0.2, 0.05], [0.05, 0.1]]), np.zeros(2)
    controller, rng = (
        sr.Controller(curved(), x, P, objective="nominal", filter=kind),
        np.random.default_rng(0),
    )
    hessians = np.array([[[0, 1], [1, 0]], [[2, 0], [0, 0]]]) * (kind != "ekf")
    for _ in range(20):
        C, HP = np.array([[x[1], x[0]], [1 + 2 * x[0], 0]]), hessians @ P
        V = np.diag(sensor_noise(x, u, None)) + np.einsum("iab,jba->ij", HP, HP) / 2
        V += np.diag([0.3 * P[1, 1], 0.1 * (P[0, 0] + P[1, 1] - 2 * P[0, 1])]) * (kind != "ekf")
        innovation, G = rng.normal(0, 0.2, 2), P @ C.T @ np.linalg.inv(C @ P @ C.T + V)
        controller.prepare()
        u = controller.feedback(
            [x[0] * x[1], x[0] + x[0] ** 2] + np.trace(HP, axis1=1, axis2=2) / 2 + innovation
        )
        x, P = x + G @ innovation, P - G @ C @ P
        np.testing.assert_allclose(controller.innovation, innovation, atol=1e-12)
        np.testing.assert_allclose(np.c_[controller.x_hat, controller.cov], np.c_[x, P], atol=1e-12)
        x, P = 0.8 * x + u, 0.64 * P + process_noise(x, u, None)


def test_simulate_draws_the_noise_of_the_true_state():
    run = sr.simulate(sr.Controller(curved(), [1, 0.5], 0.01, objective="nominal"), 4000)
    x, u = run.x, run.u
    disturbances = x[1:] - 0.8 * x[:-1] - u[:-1]
    roots = np.linalg.cholesky([process_noise(*point, None) for point in zip(x[:-1], u[:-1], strict=True)])
    errors = (run.y - np.c_[x[:, 0] * x[:, 1], x[:, 0] + x[:, 0] ** 2])[1:]
    white = np.c_[
        np.linalg.solve(roots, disturbances[..., None])[..., 0],
        errors / np.sqrt(sensor_noise(x[1:].T, u[:-1].T, None)).T,
    ]
    np.testing.assert_allclose(np.cov(white.T), np.eye(4), atol=0.07)


def test_a_wide_prior_does_not_swamp_the_second_order_filter():
    problem = curved().replace(x_ref=[2, 2])
    controller = sr.Controller(problem, [2, 2], 1e16, objective="nominal", filter="second-order")
    assert sr.simulate(controller, 200).x_std[100:].max() < 1


@pytest.mark.parametrize("objective", ["nominal", "self-reflective", "dual"])
@pytest.mark.parametrize("W", [0, [0, 0.01]], ids=str)
def test_exact_sensors_even_redundant_ones(objective, W):
    problem = linear_problem([[1, 0.2], [0, 0.9]], np.eye(2), C=[[1, 0], [2, 0]], V=0, W=W)
    run = sr.simulate(sr.Controller(problem, [0, 0], 1, objective=objective), 200, true_x0=[1, -1])
    assert not run.status.any()
    np.testing.assert_allclose(run.x_hat[:, 0], run.x[:, 0], atol=1e-12)
    assert np.abs(run.x[100:]).max() < 0.6


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        ({"W": lambda x, u, p: [1, 2]}, "W must return one variance"),
        ({"V": lambda x, u, p: x[0] - 1}, "V at the start must be positive semi-definite"),
        ({"V": lambda x, u, p: 1 / x[0]}, "V is not finite at the start"),
    ],
)
def test_a_bad_noise_function_is_named(noise, message):
    with pytest.raises(ValueError, match=message):
        sr.Controller(scalar_problem(**noise), [0], 1)


def test_a_setter_cannot_replace_a_function():
    with pytest.raises(ValueError, match="cannot change W to or from a function"):
        sr.Controller(curved(), [1, 0.5], 0.01, objective="nominal").set_noise(W=1)
