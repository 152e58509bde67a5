"""The dual objective in closed loop: its costs, and whether its risk is honest."""

import copy
import dataclasses
import functools

import numpy as np
import pytest
import real_problems
from cases import STARTS

import srmpc_nb as sr
from bench import problems

ROOM_START = [21, 19], [0.01, 0.25]


def runs_of(problem, x0, variances, seeds, steps, **options):
    """Each starts from a state, and has a gain, drawn as the controller believes."""
    controller, runs = sr.Controller(problem, x0, variances, **options), []
    for seed in range(seeds):
        rng = np.random.default_rng([seed, 1])
        drawn = {
            name: rng.normal(problem.model.params[name], e.variance**0.5)
            for name, e in problem.estimate.items()
        }
        start, plant = rng.normal(x0, np.sqrt(variances)), problem.model.with_params(drawn)
        runs.append(sr.simulate(copy.copy(controller), steps, seed=seed, true_x0=start, plant=plant))
    return runs


def costs_of(*arguments, **options):
    runs = runs_of(*arguments, **options)
    assert np.mean([run.status != 0 for run in runs]) < 0.003
    return np.array([run.mean_cost for run in runs])


def test_the_wall():
    costs = costs_of(sr.plants.wall(), [4, 2, np.pi], [0.01, 0.01, (np.pi / 100) ** 2], 200, 20, iterations=5)
    assert costs.mean() <= 0.75
    assert np.median(costs) <= 0.68


def test_light_and_dark():
    assert costs_of(sr.plants.light_and_dark(), [0, 0], 0.1, 20, 300).mean() <= 0.27


def test_the_room():
    assert costs_of(sr.plants.room(), *ROOM_START, 50, 100).mean() <= 0.37


@pytest.mark.parametrize(
    ("name", "other", "most"),
    [
        ("reactor", "self-reflective", 1.03),
        ("lamp", "self-reflective", 1.03),
        ("jacketed_reactor", "nominal", 1.05),
        ("cart_pole", "nominal", 1.05),
        ("quadrotor", "nominal", 1.05),
    ],
)
@pytest.mark.slow("quadrotor", "cart_pole")
def test_it_is_no_worse_on_the_other_plants(name, other, most):
    problem = problems.problem_named(name)
    start = STARTS.get(name) or (problems.case_named(name).x0, 1e-3)
    costs = {}
    for objective in ("dual", other):
        controller = sr.Controller(problem, *start, objective=objective)
        runs = [sr.simulate(copy.copy(controller), 600, seed=seed) for seed in range(8)]
        costs[objective] = np.array([np.mean([run.cost[first:] for run in runs]) for first in (0, 300)])
    assert (costs["dual"] <= most * costs[other]).all()


def hard(problem, risk):
    limits = [
        dataclasses.replace(c, penalty=None, linear_penalty=None, risk=risk) for c in problem.constraints
    ]
    return problem.replace(constraints=limits)


@functools.cache
def tank():
    """A level that drains through a hole should be low, and its square root is what the sensor reads."""

    def rates(x, u, p):
        return [u[0] - 0.5 * np.sqrt(x[0]) + x[1], -0.2 * x[1]]

    model = sr.Model.from_ode(rates, nx=2, nu=1, dt=0.5, measure=lambda x, u, p: np.sqrt(x[0]))
    floor = sr.Constraint(lambda x, u, p: x[0] ** 1.5, lower=1, name="comfort")
    return sr.Problem(
        model, horizon=12, Q=[1, 0], R=0.1, W=[4e-4, 2e-4], V=2e-4, u_min=0, u_max=2, constraints=[floor]
    )


@pytest.mark.parametrize("risk", [0.1, 0.05, 0.01])
@pytest.mark.parametrize("plant", ["room", "room with a delay", "tank"])
def test_the_risk_is_honest(plant, risk):
    problem, start = (tank(), ([1.2, 0], [1e-3, 1e-3])) if plant == "tank" else (sr.plants.room(), ROOM_START)
    problem = hard(problem, risk).replace(input_delay=2 * ("delay" in plant))
    runs = runs_of(problem, *start, 10, 1500)
    assert 0.5 * risk < np.mean([run.violation["comfort"][50:] > 0 for run in runs]) < 1.5 * risk
    assert np.mean([run.status[50:] != 0 for run in runs]) < 1e-3


def test_compare_shows_each_share_beside_its_risk():
    problem = hard(sr.plants.room(), 0.05)
    controllers = {name: sr.Controller(problem, *ROOM_START, objective=name) for name in ("nominal", "dual")}
    result = sr.compare(controllers, 1000, seeds=3, workers=1, progress=False)
    assert result.limits["nominal"]["comfort"] == pytest.approx((0.5, 0.05), abs=0.04)
    assert result.limits["dual"]["comfort"] == pytest.approx((0.05, 0.05), abs=0.015)
    assert str(result).splitlines()[-1].split() == [
        "dual",
        "comfort",
        f"{result.limits['dual']['comfort'].share:.2%}",
        "5%",
    ]


def test_the_robot_gets_round_the_disc_at_its_risk():
    problem, _, x0 = real_problems.robot()
    runs = runs_of(problem, x0, 1e-4, 20, 90)
    assert sum(run.x[-1, 0] > 6.5 for run in runs) >= 18
    assert np.mean([run.violation["disc"] > 0 for run in runs]) < 0.01


def test_margins_along_a_disc_rarely_take_damped_steps():
    """Their rows nearly depend on each other, so whole steps cycle. With no pivots, 8 steps take over 12."""
    problem, _, x0 = real_problems.robot()
    rounds = []
    for offset in (0.05, 0.15, 0.3, -0.2):
        controller = sr.Controller(problem, x0, 1e-3, qp_solver="riccati")
        controller.set_params(centre=[2.5, offset])
        for y in sr.simulate(copy.deepcopy(controller), 60).y:
            controller.prepare()
            controller.feedback(y)
            rounds.append(controller.report.factorisations)
    assert np.count_nonzero(np.array(rounds) > 12) <= 2


def test_the_range_to_one_beacon_never_locks_onto_the_mirror_image():
    model = sr.Model.from_map(
        lambda x, u, p: x + 0.5 * u, nx=2, nu=2, measure=lambda x, u, p: np.hypot(x[0] - 3, x[1])
    )
    problem = sr.Problem(model, horizon=15, Q=1, R=0.1, W=0.01, V=1e-4, u_min=-2, u_max=2)
    for run in runs_of(problem, [0, 0], 0.1, 20, 500, objective="dual"):
        assert np.abs(run.x - run.x_hat)[400:].mean() < 0.5
