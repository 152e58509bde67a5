"""Nothing leaves the filter or the plan stuck. SRMPC_LONG multiplies the size of the random tests."""

import functools
import os

import numpy as np
import pandas as pd
import pytest
from cases import LAMP_START

import srmpc_nb as sr
from srmpc_nb import Status

LONG = int(os.environ.get("SRMPC_LONG", "1"))
BURSTS = ["outage", "spikes", "stuck", "jump", "wrong input"]
STEPS = 600


@functools.cache
def _linear():
    def step(x, u, p):
        return p["A"].reshape(3, 3) @ x + p["B"].reshape(3, 2) @ u

    return sr.Model.from_map(step, nx=3, nu=2, params={"A": np.zeros(9), "B": np.zeros(6)})


def linear(A, B, **settings):
    model = _linear().with_params(A=np.ravel(A), B=np.ravel(B))
    return sr.Problem(model, **{"horizon": 5, "Q": 1, "R": 0.1, "W": 1e-4, "V": 1e-4} | settings)


def samples_until_back(seed):
    """Of our filter and of a plain one. An ideal regulator holds the plant, so both see the same data."""
    rng = np.random.default_rng(seed)
    A, B, C = rng.normal(size=(3, 3)), rng.normal(size=(3, 2)), rng.normal(size=(2, 3))
    A *= rng.uniform(0.7, 1.2) / np.abs(np.linalg.eigvals(A)).max()
    C[1] *= rng.random() < 0.5  # or there is one sensor
    w, gate = 10 ** rng.uniform(-7, -3), rng.choice([4, 5, 30, 1000, np.inf])
    problem = linear(A, B, C=C, W=w, P_N="lqr")
    K = np.linalg.solve(problem.R + B.T @ problem.P_N @ B, B.T @ problem.P_N @ A)
    controller = sr.Controller(
        problem, np.zeros(3), 1e-2, objective="nominal", qp_solver="riccati", outlier_gate=gate
    )
    bursts = [
        (rng.choice(BURSTS), range(first, first + rng.choice([1, 3, 6, 20, 60])), 10 ** rng.uniform(-1, 7))
        for first in rng.integers(30, 90, rng.integers(1, 4))
    ]
    end = max(span.stop for _, span, _ in bursts)
    x, plain, P, u, wrong = np.zeros(3), np.zeros(3), 1e-2 * np.eye(3), np.zeros(2), []
    for k in range(STEPS):
        told, y = u.copy(), None
        now = [(kind, size) for kind, span, size in bursts if k in span]
        x = A @ x + B @ u + rng.normal(0, w**0.5, 3) * (k > 0)
        for kind, size in now:
            x = x + size * rng.normal(size=3) * (kind == "jump")
            told += size * rng.normal(size=2) * (kind == "wrong input")
        y = C @ x + rng.normal(0, 0.01, 2)
        for kind, size in now:
            y = {
                "outage": y * np.nan,
                "spikes": y + size * rng.normal(size=2),
                "stuck": np.r_[size, y[1]],
            }.get(kind, y)
        plain, P = (A @ plain + B @ told, A @ P @ A.T + problem.W) if k else (plain, P)
        seen = C[~np.isnan(y)]
        S, innovation = seen @ P @ seen.T + 1e-4 * np.eye(len(seen)), y[~np.isnan(y)] - seen @ plain
        G = P @ seen.T @ np.linalg.inv(S)
        rest = np.eye(3) - G @ seen
        plain, P = plain + G @ innovation, rest @ P @ rest.T + 1e-4 * G @ G.T
        controller.prepare(told)
        controller.feedback(y)
        ours, theirs = (error @ np.linalg.solve(P, error) for error in (controller.x_hat - x, plain - x))
        lasting_flag = controller.status & ~Status.MEASUREMENT_REJECTED if gate < 10 else controller.status
        # A narrow gate now and then rejects a healthy reading, as it must. That is a new upset.
        unlucky = theirs <= 36 and (innovation**2 > gate**2 * np.diag(S)).any()
        wrong.append([ours > 64 or lasting_flag != 0, theirs > 36 or unlucky])
        u = -K @ x
    return [max([end, *np.flatnonzero(column)]) for column in np.transpose(wrong)]


def test_the_filter_is_back_within_100_samples_of_a_plain_one():
    """Back is within 6 standard deviations for the plain filter, and within 8 and with no flag for ours."""
    times = np.array([samples_until_back(seed) for seed in range(100 * LONG)])
    late = np.flatnonzero(times[:, 0] > times[:, 1] + 100).tolist()
    assert not late, f"the seeds {late}"
    assert (times[:, 1] < STEPS - 100).mean() > 0.9


def test_frequent_lone_spikes_never_open_the_gate():
    controller = sr.Controller(linear(0.9 * np.eye(3), np.eye(3, 2)), np.zeros(3), 1e-4, objective="nominal")
    for k in range(300):
        controller.prepare()
        controller.feedback([500.0 * (k % 4 == 3), 0, 0])
        assert np.abs(controller.x_hat).max() == 0


def test_with_no_gate_every_finite_reading_counts():
    problem = linear(np.eye(3), np.eye(3, 2))
    controller = sr.Controller(problem, np.zeros(3), 1e-4, objective="nominal", outlier_gate=np.inf)
    controller.prepare()
    controller.feedback([2e20, np.inf, 0])
    np.testing.assert_allclose(controller.x_hat, [1e20, 0, 0])
    assert controller.status & Status.MEASUREMENT_REJECTED


@pytest.mark.parametrize("blind", [400, 3000, 9000])
def test_the_cart_pole_is_found_again_after_it_has_fallen_unseen(blind):
    pole, rng = sr.plants.cart_pole(), np.random.default_rng(0)
    controller = sr.Controller(pole, np.zeros(4), 1e-4)
    for k in range(blind + 400):
        controller.prepare(None if k < blind else [0.0])
        controller.feedback(1e-3 * rng.normal(size=2) * (np.nan if 20 <= k < blind else 1))
        assert (
            np.linalg.eigvalsh(controller.cov / np.outer(*[np.sqrt(controller.cov.diagonal())] * 2)).min()
            > -1e-15
        )
    assert controller.status == 0
    assert np.abs(controller.x_hat[:2]).max() < 0.01


@pytest.mark.parametrize("variance", [1e16, 1e30, 1e100])
def test_a_prior_that_says_nothing(variance):
    run = sr.simulate(sr.Controller(sr.plants.cart_pole(), np.zeros(4), variance), 300, true_x0=[0.05] * 4)
    assert not run.status[100:].any()


@pytest.mark.parametrize(
    "y",
    [
        np.ma.array([7.0, 0.2, 0], mask=[1, 0, 0]),
        np.ma.array([7, 0.2, 0], mask=[1, 0, 0], dtype=np.float32)[:, None],
        [np.ma.masked, 0.2, 0],
        (pd.NA, 0.2, 0),
        pd.Series([None, 0.2, 0], dtype="Float64"),
        pd.DataFrame({"a": pd.array([None], "Int64"), "b": 0.2, "c": 0}).iloc[0],
    ],
    ids=lambda y: type(y).__name__,
)
def test_readings_that_are_marked_as_missing(y):
    controller = sr.Controller(linear(np.eye(3), np.eye(3, 2)), [3, 0, 0], 1, objective="nominal")
    controller.prepare()
    controller.feedback(y)
    np.testing.assert_allclose(controller.x_hat, [3, 0.2, 0], atol=1e-4)
    assert controller.status == Status.MEASUREMENT_MISSING


@pytest.mark.parametrize("objective", ["self-reflective", "dual"])
@pytest.mark.parametrize("later", [False, True])
@pytest.mark.parametrize("how", ["wide prior", "bounds", "one-sided bounds", "noise", "dark plan"])
def test_probing_starts_whatever_the_constructor_saw(lamp, how, later, objective):
    first, cov0 = {
        "wide prior": (lamp, 1e8),
        "noise": (lamp.replace(W=0), 0),
        "dark plan": (lamp, LAMP_START[1]),
    }.get(how, (lamp.replace(u_min=[-2, 0], u_max=[2, 0]), LAMP_START[1]))
    controller = sr.Controller(first, [0, 0], cov0, objective=objective)
    if later:
        sr.simulate(controller, 50)
    controller.set_bounds(u_min=lamp.u_min, u_max=[2, 0] if how == "one-sided bounds" else lamp.u_max)
    controller.set_noise(W=lamp.W)
    if how == "dark plan":
        controller.set_plan(np.zeros((15, 2)))
    assert sr.simulate(controller, 3000).cost[200:].mean() < 0.1  # ordinary MPC costs 0.25


@functools.cache
def _robot():
    model = sr.Model.from_ode(
        lambda x, u, p: [u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]], nx=3, nu=2, dt=0.1
    )
    return sr.Problem(
        model, horizon=20, Q=[10, 10, 1], R=0.1, W=1e-5, V=1e-4, u_min=[-1.5, -2], u_max=[1.5, 2]
    )


@pytest.mark.parametrize("start", [0, 2, 4])
def test_a_reference_set_before_the_first_step_gives_the_same_input(start):
    turn = start + 0.04 * np.arange(21)
    references = {"x_ref": np.c_[2 * np.cos(turn), 2 * np.sin(turn), turn + np.pi / 2], "u_ref": [0.8, 0.4]}
    x0 = references["x_ref"][0] + 0.1
    early, late = (
        sr.Controller(p, x0, 1e-4, objective="nominal") for p in (_robot().replace(**references), _robot())
    )
    late.set_reference(**references)
    for controller in (early, late):
        controller.prepare()
    np.testing.assert_allclose(late.feedback(x0), early.feedback(x0), atol=1e-3)


def test_a_robot_at_rest_leaves_for_a_target_at_its_side():
    """No slope points there."""
    controller = sr.Controller(_robot(), np.zeros(3), 1e-4, objective="nominal")
    for k in range(150):
        if k == 5:
            controller.set_reference(x_ref=[0, 1, 0])
        controller.prepare()
        controller.feedback_state(controller.x_hat)
    assert controller.x_hat[1] > 0.8


def test_a_model_with_no_slope_at_the_start_is_named():
    names = {"state_names": ["speed", "slip"], "input_names": ["push"]}
    model = sr.Model.from_ode(lambda x, u, p: [u[0], -np.arctan2(x[1], x[0])], nx=2, nu=1, dt=0.1, **names)
    with pytest.warns(RuntimeWarning, match="the slope of the equation of slip in speed, slip"):
        sr.Controller(sr.Problem(model, horizon=5, Q=1, R=1, W=1, V=1), [0, 0], 1, objective="nominal")
