"""References and forecasts of any length, angles, and outputs with no offset."""

import functools

import numpy as np
import pytest
from cases import scalar_problem
from scipy.linalg import solve_discrete_are

import srmpc_nb as sr

ORDINARY = {"objective": "nominal", "qp_solver": "riccati"}


def test_a_heading_turns_the_short_way():
    problem = scalar_problem(x_ref=np.radians(1), angle_states=[0], W=1e-12, V=1e-12)
    problem = problem.replace(model=problem.model.with_params(a=1))
    controller = sr.Controller(problem, [np.radians(359)], 1e-12, **ORDINARY)
    run = sr.simulate(controller, 30)
    assert np.degrees(run.u.sum()) == pytest.approx(2, abs=1e-3)
    assert run.cost.max() < 1e-3
    controller.prepare()
    assert abs(controller.feedback_state([np.radians(1)])[0]) < 1e-5


@functools.cache
def pushed():
    def step(x, u, p):
        return [u[0] + p["push"] @ p["mix"]]

    model = sr.Model.from_map(step, nx=1, nu=1, params={"mix": [1, -2], "push": [0, 0]})
    rng = np.random.default_rng(0)
    tables = {"x_ref": rng.normal(size=80), "forecast": {"push": rng.normal(size=(50, 2))}}
    return sr.Problem(model, horizon=5, Q=1, R=1e-12, W=0, V=1e-20, **tables)


def held(rows, count):
    return rows[np.minimum(np.arange(count), len(rows) - 1)]


@pytest.mark.parametrize("delay", [0, 2])
def test_a_deadbeat_loop_follows_long_tables(delay):
    problem = pushed().replace(input_delay=delay)
    run = sr.simulate(sr.Controller(problem, [0], 0, **ORDINARY), 100)
    np.testing.assert_array_equal(run.x_ref, held(problem.x_ref, 100))
    np.testing.assert_array_equal(run.forecast["push"], held(problem.forecast["push"], 100))
    np.testing.assert_allclose(run.x[delay + 1 :], run.x_ref[delay + 1 :], atol=1e-9)


def test_new_tables_start_at_the_next_sample_and_outlast_a_restart(tmp_path):
    controller, restarted = (sr.Controller(pushed(), [0], 0, **ORDINARY) for _ in range(2))
    sr.simulate(controller, 7)
    push = np.outer(np.arange(30), [1, 0])
    controller.set_forecast(push=push)
    sr.simulate(controller, 3)
    assert controller.params["push"].tolist() == [2, 0]
    controller.save(tmp_path / "state")
    restarted.restore(tmp_path / "state")
    run = sr.simulate(restarted, 40)
    np.testing.assert_array_equal(run.forecast["push"], held(push[3:], 40))
    np.testing.assert_allclose(run.x[1:], pushed().x_ref[11:50], atol=1e-9)


def test_a_forecast_that_is_wrong():
    problem = pushed().replace(W=1)
    truth = problem.forecast["push"] + [0.25, 0]
    controller = sr.Controller(problem, [0], 0, **ORDINARY)
    options = {"plant": pushed(), "plant_forecast": {"push": truth}}
    result = sr.compare({"only": controller}, 20, seeds=1, workers=1, progress=False, **options)
    run = sr.simulate(controller, 20, **options)
    np.testing.assert_allclose(run.x[1:] - run.x_ref[1:], 0.25, atol=1e-9)
    assert result.costs["only"][0] == run.mean_cost


A, B, C = np.array([[0.9, 0.2], [0, 0.8]]), np.array([[0.1], [0.5]]), np.array([[1.0, 0.3]])


@functools.cache
def biased():
    """The last state is a bias on the output."""
    model = sr.Model.from_map(
        lambda x, u, p: [*(A @ x[:2] + p[0] * B @ u), x[2]], nx=3, nu=1, params={"gain": 1}
    )
    outputs = {"outputs": lambda x, u, p: C @ x[:2] + x[2], "output_weight": 4, "C": np.c_[C, 1]}
    return sr.Problem(model, horizon=2, R_du=0.5, P_N="lqr", W=[1e-8, 1e-8, 1e-4], V=1e-6, **outputs)


def test_lqr_with_outputs_gives_the_infinite_horizons_input():
    problem = biased().replace(R=0.5, R_du=0)
    P = solve_discrete_are(A, B, 4 * C.T @ C, 0.5)
    gain = np.linalg.solve(0.5 + B.T @ P @ B, B.T @ P @ A)
    plan = sr.solve(problem, [1, -2, 0], 0, objective="nominal")
    np.testing.assert_allclose(plan.u[0], -gain @ [1, -2], atol=1e-9)


def test_lqr_with_a_bias_state_leaves_no_offset():
    problem = biased().replace(output_ref=2)
    plant = problem.replace(model=problem.model.with_params(gain=0.8), W=0)
    controller = sr.Controller(problem, [0, 0, 0], 1e-4, **ORDINARY)
    for target in (2, -1):
        controller.set_reference(output_ref=target)
        run = sr.simulate(controller, 400, plant=plant)
        assert run.outputs[200:].mean() == pytest.approx(target, abs=1e-3)
