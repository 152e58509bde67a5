"""With no `P_N`, a plant that can be held is held, and a loop that Q holds is left as it is."""

import copy
import functools

import numpy as np
import pytest
from cases import BACK_ENDS, linear_ode, linear_problem, scipy_step
from compilers import require
from exported import Exported
from scipy.linalg import block_diag, expm, solve_discrete_are

import srmpc_nb as sr

ORDINARY = {"objective": "nominal", "qp_solver": "riccati"}
FALLING = np.array([[1, 0.02], [0.2, 1]]), np.array([[0, 0], [0.02, 0]])


def first_input(problem, x, **options):
    controller = sr.Controller(problem, x, 0, **options)
    controller.prepare()
    return controller.feedback_state(x)


def pendulum_rates(x, u, p):
    return [x[1], -p[0] * np.sin(x[0]) - 0.1 * x[1] + u[0]]


@functools.cache
def pendulum():
    return sr.Model.from_ode(pendulum_rates, nx=2, nu=1, dt=0.02, params={"g": 9.81})


def pendulum_problem(**changes):
    settings = {"horizon": 15, "Q": [1, 0.1], "R": 0.1, "W": 1e-8, "V": 1e-6, "angle_states": [0]}
    return sr.Problem(pendulum(), **settings | changes)


@pytest.mark.parametrize("solver", BACK_ENDS)
@pytest.mark.parametrize("R_du", [0, 30])
def test_where_q_would_let_the_plant_fall_the_input_is_that_of_an_endless_horizon(solver, R_du):
    (A, B), x = FALLING, np.array([0.1, -0.05])
    # The previous input is a state, and the input's change the input.
    F, G = np.block([[A, B], [np.zeros((2, 2)), np.eye(2)]]), np.r_[B, np.eye(2)]
    Q, cross, R = (
        block_diag(np.eye(2), 0.1 * np.eye(2)),
        np.r_[np.zeros((2, 2)), 0.1 * np.eye(2)],
        (0.1 + R_du) * np.eye(2),
    )
    P = solve_discrete_are(F, G, Q, R, s=cross)
    expected = -np.linalg.solve(R + G.T @ P @ G, (G.T @ P @ F + cross.T) @ np.r_[x, 0, 0])
    found = first_input(linear_problem(A, B, R=0.1, R_du=R_du), x, qp_solver=solver)
    np.testing.assert_allclose(found, expected, rtol=2e-3, atol=1e-9)


@pytest.mark.parametrize("A", [[[0.9, 0.1], [0, 0.99]], [[1, 0.1], [0, 1]], [[1.1, 0.2], [0, 0.9]]])
def test_a_loop_that_q_holds_keeps_its_inputs(A):
    problem = linear_problem(A, [[0, 0.1], [0.1, 0]], R=0.1, x_ref=[1, 0])
    left_out, given = (
        sr.simulate(sr.Controller(p, [0, 1], 1e-4), 300) for p in (problem, problem.replace(P_N=1))
    )
    np.testing.assert_allclose(left_out.u, given.u, rtol=0, atol=1e-12)


def test_a_loop_with_a_whole_family_of_rests_keeps_its_inputs():
    """Two inputs with no weight serve one target, so one of the loop's modes neither grows nor decays."""
    rng = np.random.default_rng(0)
    for _ in range(20):
        A, B = np.diag(rng.uniform(0.5, 0.97, 2)) + np.diag([0.1], 1), rng.uniform(0.1, 1, (2, 2))
        problem = linear_problem(A, B, Q=[1, 0], R=0, R_du=10 ** rng.uniform(-1, 1, 2), x_ref=[1, 0])
        left_out, given = (first_input(p, [0.1, 0.2]) for p in (problem, problem.replace(P_N=problem.Q)))
        np.testing.assert_allclose(left_out, given, rtol=1e-9)


def test_a_p_n_that_is_given_stands_even_if_the_plant_falls():
    problem = linear_problem(*FALLING, R=0.1)
    held = sr.Controller(problem, [0.01, 0], 1e-4)
    assert abs(sr.simulate(copy.copy(held), 300).x).max() < 2
    held.set_weights(P_N=1)
    for controller in (held, sr.Controller(problem.replace(P_N=1), [0.01, 0], 1e-4)):
        assert abs(sr.simulate(controller, 300).x).max() > 100


def test_in_c_the_tail_outlasts_a_reset_and_gives_way_to_a_p_n():
    require("cc")
    controller = sr.Controller(pendulum_problem(x_ref=[np.pi, 0]), [3, 0], 1e-6, **ORDINARY)
    chip = Exported(controller)
    assert chip.call("reset", [3, 0], 1e-6 * np.eye(2)) == 0
    inputs = []
    for _ in range(2):
        for each in (controller, chip):
            each.prepare()
            inputs.append(each.feedback([3, 0])[0])
        controller.set_weights(P_N=1)
        assert chip.call("set_weights", None, None, np.eye(2), None, None, None) == 0
    np.testing.assert_allclose(inputs[1::2], inputs[::2], rtol=1e-3)
    assert inputs[2] < 0.7 * inputs[0]


def test_solve_plans_with_the_controllers_terminal_cost():
    problem = linear_problem(*FALLING, R=0.1)
    np.testing.assert_allclose(sr.solve(problem, [0.1, 0], 0).u[0], first_input(problem, [0.1, 0]), atol=1e-6)


@pytest.mark.parametrize("change", [{"reference": {"x_ref": np.array([np.pi, 0])}}, {"params": {"g": -9.81}}])
def test_a_plant_that_a_setter_turns_upside_down_is_held_in_python_and_in_c(change):
    require("cc")
    controller = sr.Controller(pendulum_problem(), [0.1, 0], 1e-6, **ORDINARY)
    chip, ((setter, values),) = Exported(controller), change.items()
    getattr(controller, f"set_{setter}")(**values)
    if setter == "params":
        assert chip.call("set_param", 0, -9.81) == 0
    else:
        assert chip.call("set_reference", values["x_ref"], 1, None, 0) == 0
    run = sr.simulate(controller, 600)
    assert abs(np.sin((run.x[-100:, 0] - run.x_ref[-1, 0]) / 2)).max() < 0.01
    assert not run.flags
    for k, y in enumerate(run.y):
        chip.prepare(run.u[k - 1] if k else None)
        np.testing.assert_allclose(chip.feedback(y), run.u[k], atol=1e-5)


def test_a_preview_that_leads_to_where_the_plant_is_unstable_ends_held(tmp_path):
    path = np.c_[np.r_[np.zeros(50), np.linspace(0, np.pi, 200)], np.zeros(250)]
    controller = sr.Controller(pendulum_problem(x_ref=path), [0, 0], 1e-6, **ORDINARY)
    restored = copy.copy(controller)
    sr.simulate(controller, 230)
    controller.save(tmp_path / "on the way")
    restored.restore(tmp_path / "on the way")
    run = sr.simulate(controller, 400)
    assert abs(run.x[-100:, 0] - np.pi).max() < 0.02
    np.testing.assert_array_equal(sr.simulate(restored, 400).u, run.u)


def test_a_weight_that_lets_the_plant_fall_brings_the_tail():
    controller = sr.Controller(linear_problem(*FALLING, R=1e-4), [0.01, 0], 1e-4)
    assert not controller._ws.tail_counts
    controller.set_weights(R=1)
    assert abs(sr.simulate(controller, 500).x).max() < 2


def test_a_plant_that_is_learnt_to_be_unstable_is_held():
    problem = linear_problem([[0.95, 0], [0, 0.5]], [[0.02, 0], [0, 0]], V=1e-6, horizon=5)
    controller = sr.Controller(
        problem.replace(estimate={"p0": sr.Estimate(0.01)}), [0.1, 0], 1e-6, **ORDINARY
    )
    assert abs(sr.simulate(controller, 1000, plant=problem.model.with_params(p0=1.02)).x).max() < 1


def test_a_state_that_no_input_moves_does_not_keep_the_others_from_being_held():
    """`"lqr"` has no solution here."""
    problem = linear_problem([[1.02, 0], [0, 1]], [[0.01, 0], [0, 0]], R=1)
    with pytest.raises(ValueError, match="no solution"):
        problem.replace(P_N="lqr")
    assert abs(sr.simulate(sr.Controller(problem, [1, 1], 1e-4), 600).x[-100:, 0]).max() < 0.3


def test_an_output_of_an_unstable_plant_reaches_its_target_whatever_x_ref_is():
    model = linear_ode([[0, 0.02], [0.1, 0]], [0, 0.02])
    problem = sr.Problem(
        model,
        horizon=8,
        outputs=lambda x, u, p: 1e3 * x[0],
        output_weight=1e-6,
        output_ref=500,
        R_du=10,
        W=1e-10,
        V=1e-8,
    )
    run = sr.simulate(sr.Controller(problem, [0, 0], 1e-8), 600)
    np.testing.assert_allclose(run.outputs[-50:], 500, atol=2)


def test_the_papers_gradient_is_exact_with_a_tail():
    problem = pendulum_problem(x_ref=[np.pi, 0], R_du=3, C=[[1, 0]], W=1e-3, V=1e-3, horizon=6, u_ref=0.1)
    u, x0 = np.random.default_rng(0).normal(size=(6, 1)), [2.5, 0.3]
    loss, gradient = sr.expected_loss(problem, x0, 0.01, u)
    assert loss > 10 * sr.expected_loss(problem.replace(P_N=problem.Q), x0, 0.01, u)[0]
    for k, step in enumerate(1e-3 * np.eye(6)[:, :, None]):
        above, below = (sr.expected_loss(problem, x0, 0.01, u + side * step)[0] for side in (1, -1))
        assert (above - below) / 2e-3 == pytest.approx(
            gradient[k, 0], rel=1e-3, abs=1e-4 * abs(gradient).max()
        )


@pytest.mark.parametrize("seed", range(40))
def test_a_random_plant_with_every_default_returns_to_its_rest_within_its_limits(seed):
    """Time constants from 0.2 to 100 samples. Half of the plants have an unstable mode."""
    rng = np.random.default_rng(seed)
    rates = -1 / (0.2 * 500 ** rng.random(2))
    rates[0] = min(-rates[0], 0.5) if seed % 2 else rates[0]
    rates[1] *= 2 if 0.5 < rates[1] / rates[0] < 2 else 1
    basis = np.diag(10 ** rng.uniform(-3, 3, 2)) @ (np.eye(2) + 0.3 * rng.uniform(-1, 1, (2, 2)))
    A, B = basis @ np.diag(rates) @ np.linalg.inv(basis), basis @ abs(rates)
    size, x = abs(basis).sum(axis=1), basis @ rng.uniform(-0.3, 0.3, 2)
    limits = {"u_min": -1, "u_max": 1, "x_min": -size, "x_max": size}
    noise = {"W": (1e-5 * size) ** 2, "V": (1e-4 * size) ** 2}
    problem = sr.Problem(
        linear_ode(A, B), horizon=10, Q=size**-2.0, R=10 ** rng.uniform(-2, 1), **limits, **noise
    )
    controller, states = sr.Controller(problem, x, noise["V"]), []
    whole = expm(np.r_[np.c_[A, B], np.zeros((1, 3))])
    np.testing.assert_allclose(
        whole[:2] @ [*x, 1], scipy_step(lambda x, u, p: A @ x + B, x, 1, 0, 1), rtol=1e-6
    )
    for _ in range(1500):
        controller.prepare()
        u = controller.feedback(x + 1e-4 * size * rng.normal(size=2))
        assert controller.status == 0 and abs(u[0]) <= 1
        states.append(x := whole[:2] @ [*x, *u])
    assert (abs(np.array(states)) <= size).all()
    assert (abs(x) < 3e-3 * size).all()


def test_a_pendulum_that_is_asked_only_for_speed_keeps_turning():
    """It passes its unstable top again and again, and that angle is no place to rest."""
    problem = pendulum_problem(Q=[0, 1], R=0.001, x_ref=[0, 3], x_max=[np.inf, 2])
    run = sr.simulate(sr.Controller(problem, [2.9, 2], 1e-6, **ORDINARY), 2000)
    assert run.x[:, 1].min() > 1.5


def test_outputs_that_outweigh_x_ref_reach_their_target():
    """The tail is needed on the way, and is wrong if it stays linearised at x_ref."""
    outputs = {"outputs": lambda x, u, p: np.cos(x[0]), "output_ref": -0.5, "output_weight": 100}
    problem = pendulum_problem(horizon=5, Q=[0.01, 1], R=1e-3, x_ref=[2.9, 0], **outputs)
    run = sr.simulate(sr.Controller(problem, [2.9, 0], 1e-6, **ORDINARY), 600)
    assert run.outputs[-50:].mean() == pytest.approx(-0.5, abs=0.01)
