"""Stages that last several samples, against the same problem with a stage for each sample."""

import os

import casadi as ca
import numpy as np
import pytest

import srmpc_nb as sr
from bench.peers.highs import optimum
from bench.schedules import TWO_DAYS, closed_loop, house, ours_in_the_loop, pump

LONG = int(os.environ.get("SRMPC_LONG", "1"))


def random_lengths(rng, count):
    return [1, *rng.integers(1, 6, count - 1).tolist()]


def test_solve_finds_the_optimum_of_linprog_with_a_peak_charge():
    for seed in range(6 * LONG):
        lengths = random_lengths(np.random.default_rng(seed), 20)
        case = house(seed, dt=0.25).replace(discrete={}, horizon=None, stage_samples=lengths)
        plan = sr.solve(case.problem(), case.x0, 0, objective="nominal")
        assert plan.converged and plan.u.shape == (20, 3)
        assert plan.cost == pytest.approx(optimum(case)[0], rel=1e-7), seed


def test_dwell_times_count_in_samples():
    for seed in range(6 * LONG):
        lengths = random_lengths(np.random.default_rng(seed), 8)
        case = pump(seed, dwell=[3, 4], switch_cost=0.1, volume=4).replace(
            horizon=None, stage_samples=lengths
        )
        plan = sr.solve(case.problem(), case.x0, 0, objective="nominal")
        assert plan.converged and plan.cost == pytest.approx(optimum(case)[0], rel=1e-7), seed


def test_the_closed_loop_costs_what_it_does_with_a_stage_for_each_sample():
    case, bills = house(dt=0.25, horizon=192).replace(discrete={}), []
    for each in (case, case.replace(horizon=None, stage_samples=TWO_DAYS)):
        controller = sr.Controller(each.problem(), case.x0, 0, objective="nominal")
        bills.append(closed_loop(each, ours_in_the_loop(controller), 288)[0])
    assert bills[1] == pytest.approx(bills[0], rel=0.01)


def swing(x, u, p):
    return [x[1], -np.sin(x[0]) - 0.3 * x[1] + u[0] * (1 + 0.3 * x[0]) + p["wind"]]


def swinging(lengths, **changes):
    time = np.arange(200)
    arguments = {
        "stage_samples": lengths,
        "forecast": {"wind": 0.3 * np.sin(time / 3)},
        "x_ref": np.c_[0.8 + 0.3 * np.cos(time / 5), 0 * time],
        "u_ref": 0.1 * np.sin(time / 2),
        "outputs": lambda x, u, p: [np.sin(x[0]) + 0.2 * u[0]],
        "output_ref": 0.5 + 0.2 * np.sin(time / 4),
        "cost": lambda x, u, p: 0.1 * np.exp(x[1]) + 0.2 * p["wind"] * u[0],
        **{"Q": [1, 0.1], "R": 0.1, "R_du": 0.2, "P_N": [3, 1], "u_min": -1, "u_max": 0.9},
        **{"x_max": [0.95, np.inf], "x_penalty": 4, "W": [1e-5, 1e-3], "V": 1e-3, "C": [[1, 0]]},
    }
    model = sr.Model.from_ode(swing, nx=2, nu=1, dt=0.2, substeps=1, params={"wind": 0})
    return sr.Problem(model, **arguments | changes)


def by_ipopt(problem):
    def rates(x, u, wind):
        return ca.vertcat(x[1], -ca.sin(x[0]) - 0.3 * x[1] + u * (1 + 0.3 * x[0]) + wind)

    inputs, x, cost, before, now = ca.SX.sym("u", problem.horizon), ca.SX.zeros(2), 0, 0, 0
    for u, length in zip(ca.vertsplit(inputs), problem.stage_samples, strict=True):
        cost, before = cost + 0.1 * (u - before) ** 2, u
        for _ in range(length):
            wind, error = problem.forecast["wind"][now], x - problem.x_ref[now]
            cost += 0.5 * error[0] ** 2 + 0.05 * error[1] ** 2 + 0.05 * (u - problem.u_ref[now, 0]) ** 2
            cost += 0.5 * (ca.sin(x[0]) + 0.2 * u - problem.output_ref[now, 0]) ** 2
            cost += 0.1 * ca.exp(x[1]) + 0.2 * wind * u
            slopes = [rates(x, u, wind)]
            for share in (0.1, 0.1, 0.2):
                slopes.append(rates(x + share * slopes[-1], u, wind))
            x, now = x + 0.2 / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]), now + 1
        cost += length * 2 * ca.fmax(x[0] - 0.95, 0) ** 2
    error = x - problem.x_ref[now]
    cost += 1.5 * error[0] ** 2 + 0.5 * error[1] ** 2
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-12}}
    found = ca.nlpsol("s", "ipopt", {"x": inputs, "f": cost}, options)(x0=0.3, lbx=-1, ubx=0.9)
    return float(found["f"]), np.array(found["x"])


def test_every_term_of_a_nonlinear_problem_counts_for_each_sample():
    for seed in range(4 * LONG):
        problem = swinging(random_lengths(np.random.default_rng(seed), 9))
        plan, (cost, u) = sr.solve(problem, [0, 0], 0, objective="nominal"), by_ipopt(problem)
        assert plan.converged and plan.cost == pytest.approx(cost, rel=1e-7)
        assert plan.u == pytest.approx(u, abs=1e-5)


@pytest.mark.parametrize(
    "objective", ["nominal", "dual", "self-reflective", sr.ExperimentDesign("A", 1)], ids=str
)
@pytest.mark.slow("self-reflective", "Design")
def test_a_control_horizon_costs_little_in_closed_loop(objective):
    runs = [
        sr.simulate(sr.Controller(swinging(lengths), [0, 0], 0.01, objective=objective), 150)
        for lengths in ([1] * 20, [1, 1, 1, 1, 2, 2, 4, 8])
    ]
    assert runs[1].mean_cost == pytest.approx(runs[0].mean_cost, rel=0.02)
    assert set(runs[1].flags) <= set(runs[0].flags) | {sr.Status.SOFT_BOUND_EXCEEDED}


def drifting(lengths, **changes):
    model = sr.Model.from_map(
        lambda x, u, p: [0.9 * x[0] + 0.2 * x[1] + p["load"], 0.8 * x[1] + u[0]],
        nx=2,
        nu=1,
        params={"load": 0},
    )
    arguments = {"forecast": {"load": 0}, "estimate": {"load": sr.Estimate(0.02, correlation=0.8)}}
    arguments |= {
        "Q": [1, 0.5],
        "P_N": 1,
        "R": 1,
        "W": [0.01, 0.03],
        "V": 0.05,
        "C": [[1, 0]],
        "x_max": [1, 9],
    }
    return sr.Problem(model, stage_samples=lengths, **arguments | changes)


def test_noise_counts_for_each_sample():
    """With no readings there is no feedback either, so holding the input changes nothing."""
    lengths = [1, 3, 1, 5, 2]
    fine, coarse = (
        sr.solve(drifting(each, measure_every=0, x_max=[np.inf] * 2), [0, 0], 0.1)
        for each in ([1] * 12, lengths)
    )
    ends = np.cumsum([0, *lengths])
    assert coarse.cov == pytest.approx(fine.cov[ends]) and coarse.std == pytest.approx(fine.std[ends])
    assert coarse.cost == pytest.approx(fine.cost)


def test_readings_count_for_each_sample():
    """Of a constant, all readings are worth the same whenever they come."""
    model = sr.Model.from_map(lambda x, u, p: [x[0], u[0]], nx=2, nu=1)
    problem = sr.Problem(
        model, stage_samples=[1, 6, 3, 1, 1], Q=1, R=1, W=0, V=1, C=[[1, 0]], measure_every=2
    )
    for objective in ("dual", "nominal"):
        controller = sr.Controller(problem, [0, 0], 1, objective=objective)
        controller.prepare()
        # Samples 0, 2, 4 … have a reading, and a stage sees those up to the start of the one before.
        assert 1 / controller.plan_cov[:, 0, 0] == pytest.approx([1, 2, 2, 5, 7, 7])


@pytest.mark.parametrize("delay", [0, 2])
def test_the_risk_is_kept_at_the_same_cost(delay):
    runs = [
        sr.simulate(
            sr.Controller(drifting(each, x_ref=[2, 1], u_ref=0.2, input_delay=delay), [0, 0], 0.1), 6000
        )
        for each in ([1] * 16, [1, 1, 1, 1, 2, 2, 4, 4])
    ]
    assert (runs[1].x[:, 0] > 1).mean() < 0.014
    assert runs[1].mean_cost == pytest.approx(runs[0].mean_cost, rel=0.02)


def test_a_new_preview_has_a_row_for_each_sample():
    problem = swinging([1, 2, 5])
    wind, fresh = (
        np.linspace(0, -1, 9),
        sr.Controller(problem, [0, 0], 0.01, objective="nominal", iterations=30),
    )
    fresh.set_forecast(wind=wind)
    fresh.prepare()
    fresh.feedback_state([0, 0])
    expected = sr.solve(problem.replace(forecast={"wind": wind}), [0, 0], 0, objective="nominal")
    assert fresh.plan_u == pytest.approx(expected.u, abs=1e-6)
    assert expected.plot().axes[0].lines[0].get_xdata() == pytest.approx([0, 0.2, 0.6, 1.6])


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"stage_samples": [2, 2]}, ValueError, "stage_samples must start with 1"),
        ({"stage_samples": [1, 0]}, ValueError, "each of stage_samples must be at least 1"),
        ({"stage_samples": [1, 1.5]}, TypeError, "each of stage_samples"),
        ({"stage_samples": []}, ValueError, "length of stage_samples"),
        ({"stage_samples": 4}, TypeError, "stage_samples must list"),
        ({"stage_samples": [1, 10**6]}, ValueError, "past the limit"),
        ({"horizon": 4}, ValueError, "horizon must be the length of stage_samples, 2"),
        ({"horizon": None, "stage_samples": None}, TypeError, "needs horizon"),
    ],
)
def test_lengths_that_cannot_be_meant_are_refused(changes, error, message):
    with pytest.raises(error, match=message):
        drifting([1, 3]).replace(**changes)


def test_the_horizon_follows_the_lengths():
    problem = drifting(None, horizon=5)
    assert problem.stage_samples == (1,) * 5 and problem.replace(stage_samples=[1, 4]).horizon == 2
    assert drifting([1, 1]).replace(horizon=3).stage_samples == (1, 1, 1)
