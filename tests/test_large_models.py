"""Tables, roots and tapes under every objective and in C, and the limits on a model's size."""

import copy
import functools
import time
from unittest import mock

import casadi as ca
import numpy as np
import pytest
from exported import Exported
from scipy.interpolate import CubicSpline

import srmpc_nb as sr
from srmpc_nb.model import derivatives, printing

KNOTS = np.sort(np.random.default_rng(0).uniform(-1, 5, 50))
VALVE = sr.traceable(CubicSpline(KNOTS, np.tanh(KNOTS)))
OBJECTIVES = ["nominal", "dual", "self-reflective", sr.ExperimentDesign("A", 1.0)]


def flow(x, p):
    return sr.root(lambda q: q + p["drag"] * q**3 - x[0] + 0.2 * x[1], 0)


def circuit(x, u, p):
    return [
        VALVE(u[0]) * np.sqrt(1 + x[1] ** 2) - flow(x, p),
        flow(x, p) - np.where(x[1] > -5, x[1], np.log(-x[1] - 4) - 5) + p["leak"],
    ]


@functools.cache
def built(objective, as_tape):
    """A controller, and the expected loss of some inputs with its gradient."""
    with mock.patch.object(printing, "LONGEST_LINE", 0 if as_tape else 10**6):
        model = sr.Model.from_ode(
            circuit,
            nx=2,
            nu=1,
            dt=0.3,
            substeps=1,
            params={"drag": 0.5, "leak": 0},
            measure=lambda x, u, p: flow(x, p),
        )
        problem = sr.Problem(
            model,
            horizon=6,
            cost=lambda x, u, p: (flow(x, p) - 0.7) ** 2 + 0.05 * u[0] ** 2,
            constraints=[sr.Constraint(lambda x, u, p: VALVE(x[1]), upper=0.5)],
            estimate={"drag": sr.Estimate(0.01, lower=0)},
            forecast={"leak": 0.02 * np.sin(np.arange(60))},
            **{"W": 1e-4, "V": 1e-3, "u_min": 0, "u_max": 2},
        )
        return sr.Controller(problem, [0.3, 0.2], 1e-2, objective=objective, qp_solver="riccati")


@pytest.mark.parametrize("objective", OBJECTIVES, ids=["nominal", "dual", "paper", "design"])
@pytest.mark.slow("design", "nominal")
def test_a_tape_and_its_c_run_the_loop_that_a_line_does(objective):
    line, tape = (built(objective, as_tape) for as_tape in (False, True))
    assert tape._ws.layout.model.dynamics.by_direction and not line._ws.layout.model.dynamics.by_direction
    expected, found = (sr.simulate(copy.copy(loop), 40) for loop in (line, tape))
    assert not (expected.status & sr.Status.FAULT).any()
    np.testing.assert_allclose(found.u, expected.u, atol=1e-7)
    for loop in (line, tape) if objective == "dual" else ():
        with mock.patch.object(printing, "LONGEST_LINE", 0 if loop is tape else 10**6):
            exported = Exported(loop)
        for y, u in zip(expected.y, expected.u, strict=True):
            exported.prepare()
            np.testing.assert_allclose(exported.feedback(y), u, atol=1e-6)


def test_a_fit_differentiates_through_a_root_and_a_table():
    problem = built("dual", False).problem.replace(estimate=None, forecast=None)
    rng, x, rows = np.random.default_rng(0), np.array([0.3, 0.2]), []
    for u in rng.uniform(0, 2, 40).repeat(5):
        rows.append([u, *problem.model.measure(x, [u])])
        x = problem.model.step(x, [u])
    u, y = np.transpose(rows)
    guess = problem.replace(model=problem.model.with_params(drag=0.1))
    found = sr.fit(
        guess, sr.Log(0.3 * np.arange(200), u, y), params=["drag"], x0=[0.3, 0.2], method="simulation"
    )
    assert found.params["drag"] == pytest.approx(0.5, rel=1e-5)


def network(width):
    rng = np.random.default_rng(width)
    weights = [rng.normal(size=shape) / shape[1] ** 0.5 for shape in [(width, 3), (width, width), (2, width)]]

    def step(x, u, p):
        return 0.9 * x + 0.2 * weights[2] @ np.tanh(weights[1] @ np.tanh(weights[0] @ np.concatenate([x, u])))

    return step, weights


def test_a_network_has_casadis_slopes_and_code_that_does_not_grow_with_it():
    sources = []
    for width in (48, 96):
        step, weights = network(width)
        model, z = sr.Model.from_map(step, nx=2, nu=1), ca.MX.sym("z", 3)
        f = 0.9 * z[:2] + 0.2 * ca.DM(weights[2]) @ ca.tanh(
            ca.DM(weights[1]) @ ca.tanh(ca.DM(weights[0]) @ z)
        )
        expected = ca.Function("f", [z], [ca.horzcat(f, ca.jacobian(f, z))])([0.3, -0.8, 0.5]).full()
        found = np.column_stack([model.step([0.3, -0.8], [0.5]), *model.linearize([0.3, -0.8], [0.5])])
        np.testing.assert_allclose(found, expected, atol=1e-13)
        sources.append(model._stepper.code((2, 0), contractions=("jacobian_gradient",)).dynamics.sources)
    assert [source.count("\n") for source in sources[0]] == [source.count("\n") for source in sources[1]]


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x, u, p: x[0] * np.arange(10**5), "100,000 rows"),
        (lambda x, u, p: np.sum(x[0] * np.arange(10**6)), "over 150,000 operations"),
        (network(1000)[0], "over 150,000 operations"),
    ],
)
def test_what_is_too_large_is_refused_at_once(function, cause):
    began = time.process_time()
    with pytest.raises(ValueError, match=cause):
        sr.Model.from_map(function, nx=2, nu=1)
    assert time.process_time() - began < 2


def test_so_is_a_jacobian_that_is(monkeypatch):
    monkeypatch.setattr(derivatives, "MOST_OPERATIONS", 1000)
    with pytest.raises(ValueError, match="a derivative that is needed takes about"):
        sr.Model.from_map(network(20)[0], nx=2, nu=1).step([0, 0], [0])


@pytest.mark.parametrize(
    "steps", [np.round, np.floor, np.sign, lambda u: u > 0.5, lambda u: np.where(u > 0, 2, 0)]
)
def test_an_input_with_no_slope_is_refused_by_name(steps):
    model = sr.Model.from_map(
        lambda x, u, p: 0.9 * x + u[0] + x * steps(u[1]), nx=1, nu=2, input_names=["a", "stage"]
    )
    with pytest.raises(ValueError, match="'stage' has no slope"):
        sr.Controller(sr.Problem(model, horizon=5, Q=1, R=1, W=0, V=1), [0], 0)


def test_a_plan_that_is_stuck_on_a_kink_is_flagged():
    """The least peak is 1.40, which a running maximum hides from all stages but one."""
    load = 1 + 3 * np.exp(-((np.arange(25) - 18) ** 2) / 4)
    model = sr.Model.from_map(
        lambda x, u, p: [x[0] + u[0], np.maximum(x[1], u[0] + p["load"])], nx=2, nu=1, params={"load": 1}
    )
    costs = {"cost": lambda x, u, p: 0.2 * u[0], "terminal_cost": lambda x, p: 2 * x[1]}
    limits = {"x_min": [0, -np.inf], "x_max": [8, np.inf], "u_min": -3, "u_max": 3}
    problem = sr.Problem(model, horizon=24, forecast={"load": load}, W=0, V=1e-4, **costs, **limits)
    loop = sr.Controller(problem, [2, 1], 0, objective="nominal")
    loop.prepare()
    loop.feedback([2, 1])
    assert loop.plan_x[-1, 1] > 1.5
    assert loop.status & sr.Status.NOT_CONVERGED
