"""The filter and the angles that follow from a problem, and the problems that cannot be meant."""

import copy
import math
import tracemalloc

import numpy as np
import pytest
from cases import linear_problem, scalar_problem
from compilers import require
from exported import Exported
from numba import njit
from scipy import optimize, signal, sparse

import srmpc_nb as sr
from srmpc_nb.problem.angles import periods
from srmpc_nb.problem.filtering import chosen_filter
from srmpc_nb.problem.lowering import layout_of
from srmpc_nb.problem.start import check_hand_derived

ORDINARY = {"objective": "nominal", "qp_solver": "riccati"}


def test_the_papers_objective_keeps_a_plant_whose_noise_depends_on_the_state():
    controller = sr.Controller(sr.plants.light_and_dark(), [0, 0], 0.1, objective="self-reflective")
    assert np.mean([sr.simulate(copy.copy(controller), 300, seed=seed).mean_cost for seed in range(5)]) < 0.3


@pytest.mark.parametrize(
    ("changes", "given", "expected"),
    [
        ({}, None, "ekf"),
        ({"V": lambda x, u, p: 1 + u[0] ** 2 + p[0] ** 2}, None, "ekf"),
        ({"V": lambda x, u, p: 1 + x[0] ** 2}, None, "second-order"),
        ({"V": lambda x, u, p: 1 + p[0] ** 2, "estimate": {"a": sr.Estimate(1)}}, None, "second-order"),
        ({"V": lambda x, u, p: 1 + x[0] ** 2}, "ekf", "ekf"),
    ],
)
def test_the_filter_follows_from_the_noise(changes, given, expected):
    assert chosen_filter(scalar_problem(**changes), "nominal", given) == expected


def heading(**changes):
    problem = scalar_problem(**{"angle_states": [0], "x_ref": np.pi, "W": 1e-4, "V": 1e-4} | changes)
    return problem.replace(model=problem.model.with_params(a=1))


@pytest.mark.parametrize("turn", [math.tau, 360, -4096])
def test_a_heading_is_held_where_its_reading_wraps(turn):
    unit = turn / math.tau
    controller = sr.Controller(heading(C=[[unit]], V=1e-4 * unit**2), [3], 1e-4, **ORDINARY)
    rng, angle = np.random.default_rng(0), 3.0
    for k in range(200):
        controller.prepare()
        compass = unit * math.remainder(angle + 0.01 * rng.normal(), math.tau)
        angle += controller.feedback([compass])[0] + 0.01 * rng.normal()
        assert controller.status == 0 and (k < 10 or abs(angle - np.pi) < 0.07)


def test_which_readings_wrap():
    def measure(x, u, p):
        bearing = np.arctan2(x[1], 2) - x[0]
        return [
            x[0] + p[0],
            bearing,
            np.sin(x[0]),
            x[1],
            x[1] + 0.3 * x[0],
            np.arctan2(np.sin(x[0]), np.cos(x[0])),
        ]

    model = sr.Model.from_map(lambda x, u, p: x + u, nx=2, nu=2, measure=measure, params={"offset": 0.1})
    problem = sr.Problem(model, horizon=5, Q=1, R=1, W=1, V=1, angle_states=[0])
    np.testing.assert_allclose(periods(problem) / math.tau, [1, 1, 0, 0, 0, 1])
    np.testing.assert_allclose(periods(problem.replace(angles=[3])) / math.tau, [1, 1, 0, 1, 0, 1])
    assert not periods(problem.replace(angles=[]).replace(Q=2)).any()


@pytest.mark.parametrize("where", ["Python", "double", "single"])
def test_an_overload_code_is_no_angle(where):
    controller = sr.Controller(heading(), [3], 1e-4, **ORDINARY)
    if where != "Python":
        require("cc")
        controller = Exported(controller, where)
    for code in [9.9e37, -3.4e38, 1e20, 2.0**31] * 5:
        for answer in (controller.feedback, controller.feedback_state):
            controller.prepare()
            answer([code])
            assert controller.status == sr.Status.MEASUREMENT_REJECTED
    controller.prepare()
    controller.feedback([np.pi + 100 * math.tau])
    assert controller.status == 0


def test_a_constraint_needs_a_limit_though_it_may_be_infinite():
    for limits in ({}, {"lower": None, "upper": None}):
        with pytest.raises(ValueError, match="neither lower nor upper"):
            sr.Constraint(lambda x, u, p: 3 - x[0], **limits)
    problem = scalar_problem(constraints=[sr.Constraint(lambda x, u, p: x[0], upper=math.inf)])
    assert problem.replace(Q=2).constraints[0].upper == math.inf


def by_hand(slope=1.0, curvature=1.0, origin=0.0, traced=True):
    table = np.ones(2)

    @njit
    def rhs(x, u, p, out):
        out[0] = (-((x[0] - origin) ** 3) + p[0] * x[0] + u[0]) * (1.0 if traced else table[int(x[0] > 9e9)])

    @njit
    def jacobian(x, u, p, out):
        out[0, 0], out[0, 1] = -3 * (x[0] - origin) ** 2 + slope * p[0], 1.0

    @njit
    def hessian(x, u, p, out):
        out[0, 0, 0] = -6 * curvature * (x[0] - origin)

    model = sr.Model.from_njit(rhs, jacobian, hessian, nx=1, nu=1, dt=None, params={"a": 0.0})
    assert bool(model._equations.traced) == traced
    return sr.Problem(model, horizon=5, Q=1, R=1, W=1e-4, V=1e-4, x_ref=origin)


@pytest.mark.parametrize("traced", [True, False])
def test_a_slip_in_a_derivative_is_refused_though_the_start_and_a_parameter_of_0_hide_it(traced):
    with pytest.raises(ValueError, match=r"jacobian is wrong at out\[0, 0\]"):
        sr.solve(by_hand(slope=-1.0, traced=traced), [0], 1e-4)
    with pytest.raises(ValueError, match=r"hessian is wrong at out\[0, 0, 0\]"):
        sr.Controller(by_hand(curvature=0.5, traced=traced), [0], 1e-4)


def test_a_derivative_that_is_not_used_or_is_only_rounded_passes():

    for problem, objective in [
        (by_hand(curvature=0.0), 0),
        (by_hand(slope=1.0001, curvature=1.0001), 1),
        (by_hand(origin=5e6), 1),
        (by_hand(origin=5e6, traced=False), 1),
    ]:
        assert check_hand_derived(problem, layout_of(problem, objective, "controller"), problem.x_ref) is None


def test_a_replay_refuses_a_slip_too():
    with pytest.raises(ValueError, match="jacobian is wrong"):
        sr.replay(by_hand(slope=-1.0), sr.Log([0, 1], [0, 0], [0, 0]), [0], 1)


def two_feeds(**limits):
    model = sr.Model.from_ode(
        lambda x, u, p: [u[0] - x[0], u[1] - x[1], x[0] + x[1] - x[2]], nx=3, nu=2, dt=0.1
    )
    return sr.Problem(model, horizon=5, Q=1, R=1, W=0, V=1, **limits)


@pytest.mark.parametrize(
    ("limits", "first"),
    [
        ({"x_max": [1, 9, 9]}, 1),
        ({"x_max": [1, 9, 9], "x_penalty": 1}, 3),
        ({"constraints": [sr.Constraint(lambda x, u, p: u[1] - x[0], lower=2)]}, 2),
        ({"constraints": [sr.Constraint(lambda x, u, p: x[0] ** 2, upper=4, terminal=True)]}, 2),
        ({"constraints": [sr.Constraint(lambda x, u, p: x[0] ** 2, upper=16)]}, 3),
        ({"constraints": [sr.Constraint(lambda x, u, p: x[0], upper=1, penalty=1)]}, 3),
    ],
)
def test_a_steady_state_keeps_the_hard_limits(limits, first):
    x, u = sr.steady_state(two_feeds(**limits), {2: 6})
    np.testing.assert_allclose([*x, *u], [first, 6 - first, 6, first, 6 - first], atol=1e-9)


def test_a_steady_state_beyond_the_hard_limits_is_refused():
    with pytest.raises(ValueError, match="outside its hard bounds"):
        sr.steady_state(two_feeds(x_max=5), {2: 6})
    with pytest.raises(ValueError, match="no steady state"):
        sr.steady_state(two_feeds(constraints=[sr.Constraint(lambda x, u, p: u, upper=2)]), {2: 6})


def test_a_steady_state_is_found_whenever_linear_programming_finds_one():
    rng = np.random.default_rng(0)
    for _ in range(40):
        A, B, row = rng.uniform(-0.5, 0.5, (2, 2)), rng.normal(size=(2, 2)), rng.normal(size=4)
        low, least = rng.uniform(-2, 1, 4), rng.normal()
        bounds = {"x_min": low[:2], "x_max": low[:2] + 2, "u_min": low[2:], "u_max": low[2:] + 2}
        limit = sr.Constraint(lambda x, u, p, row=row: row[:2] @ x + row[2:] @ u, lower=least)
        problem, rest = linear_problem(A, B, constraints=[limit], **bounds), np.c_[A - np.eye(2), B]
        if optimize.linprog([0] * 4, [-row], [-least], rest, [0, 0], np.c_[low, low + 2]).success:
            z = np.concatenate(sr.steady_state(problem))
            assert (
                abs(rest @ z).max() < 1e-8
                and row @ z > least - 1e-8
                and (abs(z - low - 1) <= 1 + 1e-12).all()
            )
        else:
            with pytest.raises(ValueError, match="no steady state"):
                sr.steady_state(problem)


_LARGE = sparse.eye(3000, format="csr"), np.ones((3000, 1)), np.broadcast_to(1.0, (3000, 3000))


@pytest.mark.parametrize(
    ("make", "limit"),
    [
        (lambda: sr.Model.from_linear(*_LARGE[:2], dt=1, continuous=True), 256),
        (lambda: sr.Model.from_linear(_LARGE[2], _LARGE[1]), 256),
        (lambda: sr.Model.from_linear(np.eye(2), sparse.eye(2, 10**6)), 32),
        (lambda: sr.Model.from_lti(signal.lti([1], np.ones(3000)), dt=1), 256),
        (lambda: scalar_problem(C=np.broadcast_to(1.0, (10**6, 1))), 64),
    ],
)
def test_a_size_past_its_limit_is_refused_before_memory_is_taken(make, limit):
    scalar_problem()
    tracemalloc.start()
    with pytest.raises(ValueError, match=f"limit of {limit}"):
        make()
    assert tracemalloc.get_traced_memory()[1] < 2e6
