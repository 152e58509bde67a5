"""The setters' quick way, the terminal cost in the kernels, and deadlines."""

import copy
import functools
import pickle

import numpy as np
import pytest
from allocations import result_in_a_new_process
from cases import everything_on, linear_problem
from test_tracking import biased

import srmpc_nb as sr
from bench.memory import peak_bytes

ROWS = np.linspace([0.1, -0.2], [0.5, 0.3], 7)
CHANGES = [
    ("set_reference", {"x_ref": ROWS, "u_ref": 0.1 * ROWS[:6], "output_ref": ROWS[0]}),
    ("set_forecast", {"p3": ROWS[:, 0].copy(), "p5": np.array([0.4])}),
    ("set_params", {"p0": 0.45, "p1": np.float64(0.2)}),
    (
        "set_bounds",
        {"u_max": np.array([0.2, np.inf]), "du_max": np.array([0.05, 0.2]), "x_min": np.array([-1.0, -2])},
    ),
    ("set_constraint", {"name": "circle", "upper": np.array([0.05]), "risk": 0.1}),
    (
        "set_constraint",
        {"name": "constraints[1]", "lower": np.array([-0.1, -2]), "penalty": np.array([0.0, 2])},
    ),
]


def running():
    controller = sr.Controller(everything_on(), [0, 0], 0.01, objective="nominal", qp_solver="riccati")
    sr.simulate(controller, 3)
    return controller


def settings_of(controller):
    problem = controller.problem
    limits = [
        [c._rows(field) for field in ("lower", "upper", "penalty", "risk")] for c in problem.constraints
    ]
    names = ("x_ref", "u_ref", "output_ref", "u_max", "du_max", "x_min")
    return [getattr(problem, name) for name in names], dict(problem.forecast), problem.model.params, limits


def setter_peaks():
    rounds, peaks = [None] * 200, []

    def loop(function):
        for _ in rounds:
            function()

    for setter, changes in CHANGES:
        arguments = ", ".join(f"{key}={key}" for key in changes)
        call = eval(f"lambda: controller.{setter}({arguments})", changes | {"controller": running()})
        peaks.append([peak_bytes(functools.partial(loop, each)) for each in (call, lambda: None, call)])
    return peaks


def test_setters_allocate_nothing_for_arrays():
    peaks = result_in_a_new_process(setter_peaks)
    for (setter, _), (_, empty_loop, setting) in zip(CHANGES, peaks, strict=True):
        assert setting <= empty_loop, setter


@pytest.mark.parametrize(("setter", "changes"), CHANGES)
def test_arrays_do_what_lists_do(setter, changes):
    quick, slow = running(), running()
    getattr(slow, setter)(
        **{k: v if k == "name" else np.array(v, ndmin=1).tolist() for k, v in changes.items()}
    )
    given = copy.deepcopy(changes)
    for _ in range(3):  # previews alternate between two tables
        getattr(quick, setter)(**given)
    for value in given.values():
        if isinstance(value, np.ndarray):
            value[...] = np.nan  # the controller has its own copy
    runs = [sr.simulate(controller, 12) for controller in (quick, slow)]
    np.testing.assert_allclose(runs[0].u, runs[1].u, atol=1e-9)
    assert np.abs(runs[0].u - sr.simulate(running(), 12).u).max() > 1e-4
    np.testing.assert_equal(settings_of(quick), settings_of(slow))


@pytest.mark.parametrize(
    ("setter", "changes", "message"),
    [
        ("set_reference", {"x_ref": ROWS, "u_ref": np.array([np.nan, 0])}, "u_ref must not contain NaN"),
        ("set_forecast", {"p5": np.array([np.inf]), "p3": np.zeros(7)}, "p5.*must be finite"),
        ("set_forecast", {"p0": np.zeros(7), "p3": np.zeros(7)}, "'p0' is not in the Problem's forecast"),
        ("set_params", {"p0": np.nan, "p1": 0.3}, "p0.*NaN"),
        ("set_params", {"p3": 0.1, "p0": 0.3}, "follows its forecast"),
        ("set_bounds", {"u_min": np.ones(2), "du_max": np.ones(2)}, "leave no room"),
        ("set_constraint", {"name": "circle", "upper": 0.3, "penalty": 0.0}, "nor both 0"),
        ("set_constraint", {"name": "circle", "risk": 0.7}, "risk of the constraint 'circle'"),
    ],
)
def test_a_refused_array_changes_nothing(setter, changes, message):
    controller, untouched = running(), running()
    with pytest.raises(ValueError, match=message):
        getattr(controller, setter)(**changes)
    np.testing.assert_equal(settings_of(controller), settings_of(untouched))
    np.testing.assert_array_equal(sr.simulate(controller, 5).u, sr.simulate(untouched, 5).u)


@functools.cache
def robot():
    def rates(x, u, p):
        return [u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), p[0] * u[1]]

    model = sr.Model.from_ode(rates, nx=3, nu=2, dt=0.1, params={"steering": 1.0})
    return sr.Problem(model, horizon=10, Q=[10, 10, 1], R=0.1, W=1e-5, V=1e-4, u_ref=[1, 0], P_N="lqr")


def terminal_in_force(controller):
    controller.prepare()
    return np.array(controller._ws.P_N)


def test_lqr_follows_in_the_kernels_and_the_last_one_stands(tmp_path):
    controller, rng = sr.Controller(robot(), np.zeros(3), 1e-4, objective="nominal"), np.random.default_rng(0)
    for _ in range(30):
        controller.set_reference(x_ref=rng.normal(size=3), u_ref=rng.uniform(0.02, 2, 2))
        controller.set_params(steering=rng.uniform(0.5, 2))
        if rng.random() < 0.3:
            controller.set_weights(Q=10 ** rng.uniform(-3, 3, 3))
        last = terminal_in_force(controller)
        np.testing.assert_allclose(last, controller.problem.P_N, rtol=0, atol=1e-8 * last.max())
    controller.set_reference(x_ref=[0, 0, 0], u_ref=[0, 0])
    np.testing.assert_array_equal(terminal_in_force(controller), last)
    np.testing.assert_array_equal(controller.problem.P_N, last)
    controller.save(tmp_path / "stopped")
    restored = sr.Controller(robot(), np.zeros(3), 1e-4, objective="nominal")
    restored.restore(tmp_path / "stopped")
    for each in (restored, pickle.loads(pickle.dumps(controller))):
        np.testing.assert_array_equal(terminal_in_force(each), last)
        each.set_reference(u_ref=np.array([1.0, 0]))
        np.testing.assert_allclose(terminal_in_force(each), each.problem.P_N, atol=1e-8 * last.max())
        each.set_weights(P_N=2)
        each.set_reference(u_ref=np.array([2.0, 0]))
        np.testing.assert_array_equal(terminal_in_force(each), 2 * np.eye(3))


@pytest.mark.slow
def test_lqr_with_outputs_and_a_bias_state_follows_too():
    controller = sr.Controller(biased(), np.zeros(3), 1e-4, objective="nominal", qp_solver="riccati")
    controller.set_params(gain=0.6)
    controller.set_weights(output_weight=9, Q=[0.3, 0.1, 0], R=0.2)
    controller.set_reference(x_ref=np.array([1.0, -1, 0.5]), u_ref=np.array([0.4]))
    np.testing.assert_allclose(terminal_in_force(controller), controller.problem.P_N, atol=1e-8)
    np.testing.assert_allclose(controller._ws.terminal_centre, controller.problem._terminal_centre, atol=1e-7)


def crowded(**options):
    problem = linear_problem([[1, 0.3], [-0.3, 1]], np.eye(2), R=0.01, u_min=-0.2, u_max=0.2, du_max=0.05)
    controller = sr.Controller(problem, [0, 0], 1, objective="nominal", qp_solver="riccati", **options)
    controller.prepare()
    return controller, controller.feedback_state([0.5, -0.4])


def test_only_a_strict_budget_stops_the_solver():
    """The budget is too short for any machine."""
    (free, u), (late, u_late), (strict, u_strict) = (
        crowded(**o) for o in ({}, {"budget_us": 1e-3}, {"budget_us": 1e-3, "strict_budget": True})
    )
    np.testing.assert_array_equal(u_late, u)
    assert (free.status, late.status) == (0, sr.Status.OVER_BUDGET)
    assert strict.status == sr.Status.OVER_BUDGET | sr.Status.QP_ITERATION_LIMIT
    assert np.abs(u_strict).max() <= 0.05
    np.testing.assert_array_equal(crowded(budget_us=1e9, strict_budget=True)[0].plan_u, free.plan_u)
    with pytest.raises(ValueError, match="strict_budget needs a budget"):
        crowded(strict_budget=True)


def test_further_iterations_stop_for_the_budget():
    def inputs(**options):
        return sr.simulate(sr.Controller(robot(), [0, 1, 2], 1e-2, objective="nominal", **options), 10).u

    np.testing.assert_array_equal(inputs(iterations=50, budget_us=1e-3), inputs())
    np.testing.assert_array_equal(inputs(iterations=50, budget_us=1e9), inputs(iterations=50))
    assert np.abs(inputs(iterations=50) - inputs()).max() > 1e-3
