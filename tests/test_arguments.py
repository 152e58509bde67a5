"""A mistake in the program raises, names the argument and changes nothing."""

import pickle
import tracemalloc
from array import array

import numpy as np
import pytest
from cases import LAMP_START, lamp_rates

import srmpc_nb as sr

ERRORS = (ValueError, TypeError)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Q": [1, 2, 3]}, r"Q must be .*\(2,\).*got shape \(3,\)"),
        ({"Q": [1, np.nan]}, "Q must not contain NaN"),
        ({"Q": [[1, 2], [2, 1]]}, "Q must be positive semi-definite.*indefinite"),
        ({"Q": [1e6, -1e-6]}, "Q must be positive semi-definite"),
        ({"Q": [[1, 0.5], [0, 1]]}, "Q must be symmetric"),
        ({"Q": "1"}, "Q must be a real number"),
        ({"Q": 1j}, "Q must be a real number"),
        ({"R": [1, 0]}, "R must be positive definite"),
        ({"R": [1, 0], "R_du": [1, 0]}, r"R \+ R_du"),
        ({"V": -1}, "V must be positive semi-definite"),
        ({"C": None, "V": [[1, 2], [2, 1]]}, "V must be positive semi-definite.*indefinite"),
        ({"W": np.inf}, "W must be finite"),
        ({"C": [[1, 0, 0]]}, "C must have shape"),
        ({"P_N": "care"}, "P_N must be"),
        ({"u_min": [3, 0]}, "u_min and u_max leave no room for pump"),
        ({"u_max": [np.nan, 1]}, "u_max must not contain NaN"),
        ({"x_ref": np.zeros((15, 3))}, r"x_ref .*\(samples, 2\)"),
        ({"x_ref": np.zeros((0, 2))}, r"x_ref .*\(0, 2\)"),
        ({"horizon": 0}, "horizon must be at least 1"),
        ({"horizon": 2.5}, "horizon must be an integer"),
        ({"barrier": -1}, "barrier"),
        ({"du_max": 0}, "du_max must be positive"),
        ({"x_max": 1, "x_penalty": 0}, "x_penalty"),
        ({"x_max": 1, "x_risk": 0.6}, "x_risk"),
        ({"measure_every": -1}, "measure_every"),
        ({"angles": [1]}, "angles"),
        ({"input_delay": -1}, "input_delay"),
        ({"estimate": {"drip": sr.Estimate(1)}}, "estimate names 'drip'.*leak"),
        ({"estimate": {"leak": sr.Estimate(1, lower=1)}}, "estimate: leak"),
        ({"estimate": {"leak": 1}}, "estimate must map"),
        ({"horizont": 3}, "horizont"),
    ],
)
def test_a_bad_problem(lamp, changes, message):
    with pytest.raises(ERRORS, match=message):
        lamp.replace(**changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x0": [0, 0, 0]}, r"x0 must have shape \(2,\), got shape \(3,\)"),
        ({"x0": [0, np.nan]}, "x0"),
        ({"cov0": -1}, "cov0"),
        ({"cov0": None}, "cov0"),
        ({"objective": "robust"}, "objective"),
        ({"objective": sr.ExperimentDesign("A", np.ones((3, 2, 2)))}, "weight must hold 16"),
        ({"qp_solver": "oracle"}, "qp_solver must be one that is installed.*riccati"),
        ({"qp_iterations": 5}, "qp_iterations needs"),
        ({"budget_us": 0}, "budget_us"),
        ({"iterations": 0}, "iterations"),
        ({"hold_gradient": True}, "hold_gradient"),
        ({"outlier_gate": np.nan}, "outlier_gate"),
    ],
)
def test_a_bad_controller(lamp, changes, message):
    with pytest.raises(ERRORS, match=message):
        sr.Controller(lamp, **{"x0": [0, 0], "cov0": 0.1} | changes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: c.feedback([0, 0]), r"y must have shape \(1,\)"),
        (lambda c: c.feedback(array("d")), "y must have shape"),
        (lambda c: c.feedback(None), "y must be a real number"),
        (lambda c: c.feedback(["0"]), "y must be a real number"),
        (lambda c: c.feedback([0], out=np.empty(3)), r"out must have shape \(2,\)"),
        (lambda c: c.feedback([0], out=np.empty(2, int)), "out must be a writable buffer of floats"),
        (lambda c: c.feedback([0], out=np.broadcast_to(0.0, 2)), "out .*read-only"),
        (lambda c: c.feedback([0], out=(0, 0)), "out must be"),
        (lambda c: c.feedback_state([0]), "x must have shape"),
        (lambda c: c.feedback_state([0, 0], cov=np.eye(3)), "cov must be"),
        (lambda c: c.prepare([0]), "u_applied must have shape"),
        (lambda c: c.set_reference(x_ref=[1, 1], u_ref=[np.nan, 0]), "u_ref"),
        (lambda c: c.set_bounds(u_min=5), "u_min and u_max"),
        (lambda c: c.set_bounds(du_max=1), "du_max cannot be turned on"),
        (lambda c: c.set_bounds(x_max=1), "x_max cannot be turned on"),
        (lambda c: c.set_weights(Q=5, R=-1), "R must"),
        (lambda c: c.set_noise(V=-1), "V must"),
        (lambda c: c.set_params(drip=1), "no parameter 'drip'"),
        (lambda c: c.set_params(leak=np.nan), "leak"),
        (lambda c: c.reset([0], 1), "x0"),
    ],
)
def test_a_bad_call_changes_nothing(lamp, call, message):
    controller, twin = (sr.Controller(lamp, *LAMP_START) for _ in range(2))
    controller.prepare()
    with pytest.raises(ERRORS, match=message):
        call(controller)
    np.testing.assert_array_equal(sr.simulate(controller, 5).u, sr.simulate(twin, 5).u)


def test_calls_out_of_order(lamp):
    controller, twin = (sr.Controller(lamp, *LAMP_START) for _ in range(2))
    for _ in range(2):
        for call in (lambda: controller.feedback([0.5]), lambda: controller.feedback_state([1, 1])):
            with pytest.raises(RuntimeError, match=r"needs a prepare\(\)"):
                call()
        np.testing.assert_array_equal(sr.simulate(controller, 5).u, sr.simulate(twin, 5).u)


@pytest.mark.parametrize("solver", ["quadprog", "riccati"])
def test_the_forms_that_people_write(lamp, solver):
    odd = {"Q": np.float32([[1], [2]]), "R": np.eye(2, dtype=int), "C": [1, 0], "x_ref": np.array([[0], [1]])}
    odd |= {"u_min": (-2, 0.5), "u_max": array("f", [2, 0.5]), "horizon": np.int64(15)}
    plain = {"Q": [1.0, 2.0], "R": 1.0, "x_ref": [0.0, 1.0], "u_min": [-2, 0.5], "u_max": [2, 0.5]}
    runs = [
        sr.simulate(sr.Controller(lamp.replace(**changes), x0, cov0, qp_solver=solver), 20)
        for changes, x0, cov0 in ((odd, [[0], [0]], np.eye(2, dtype=int)), (plain, [0.0, 0.0], 1.0))
    ]
    np.testing.assert_array_equal(runs[0].u, runs[1].u)
    assert (runs[0].u[:, 1] == 0.5).all()
    assert not runs[0].status.any()


def test_a_problem_is_immutable_and_keeps_its_own_arrays(lamp):
    Q = np.eye(2)
    problem = lamp.replace(Q=Q)
    Q[0, 0] = 9
    assert problem.replace(R=2).Q[0, 0] == 1
    with pytest.raises(AttributeError, match="replace"):
        problem.horizon = 3
    with pytest.raises(ValueError, match="read-only"):
        problem.Q[0, 0] = 2
    assert pickle.loads(pickle.dumps(problem)).replace(Q=3).P_N[1, 1] == 3


def test_sizes_past_the_limit_take_no_memory(lamp):
    wide = sr.Model.from_ode(lambda x, u, p: np.sin(x * u), nx=20, nu=20, dt=1, substeps=1000)
    long = sr.Problem(wide, horizon=2000, Q=1, R=1, W=1, V=1)
    tracemalloc.start()
    for make, message in [
        (lambda: lamp.replace(horizon=10**9), "horizon is past the limit of 2039"),
        (lambda: sr.Model.from_ode(lamp_rates, nx=10**6, nu=2, dt=1), "nx is past the limit of 256"),
        (lambda: sr.Model.from_ode(lamp_rates, nx=2, nu=33, dt=1), "nu is past the limit of 32"),
        (lambda: sr.Controller(long, np.zeros(20), 1), "GiB.*horizon"),
    ]:
        with pytest.raises(ValueError, match=message):
            make()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**20
