"""Discrete inputs: the search against HiGHS and enumeration, and what it refuses."""

import copy
import itertools
import math
import os
import pickle

import numpy as np
import pytest
from scipy.optimize import minimize

import srmpc_nb as sr
from bench.peers.highs import ends_of, highs_in_the_loop, level_at, optimum
from bench.schedules import Case, closed_loop, house, ours_in_the_loop, pump
from srmpc_nb import Status

LONG = int(os.environ.get("SRMPC_LONG", "1"))
TOGETHER = sr.Discrete([0, (0.7, 1)], 2)


def two_pumps(seed):
    """Two tanks in a row, with two discrete inputs, a valve, rate limits, a soft limit and a random unit."""
    rng = np.random.default_rng(seed)
    unit, money = 10 ** rng.uniform(-3, 3, 2)
    levels = [0, 0.5 * unit, (0.8 * unit, unit)], [(-0.1 * unit, 0.1 * unit), 0.6 * unit]
    discrete = {
        i: sr.Discrete(each, rng.integers(1, 4, len(each)).tolist(), money * rng.choice([0, 0.05, 0.3]))
        for i, each in enumerate(levels)
    }
    arguments = {
        "horizon": 7,
        "forecast": {"demand": rng.uniform(0.1, 0.6, 9), "price": money * rng.uniform(0.2, 1.5, 9)},
        "cost": lambda x, u, p: p["price"] * (u[0] + 0.7 * u[1] + 0.2 * u[2]) / p["unit"],
        "terminal_cost": lambda x, p: -p["money"] * (x[0] + 0.5 * x[1]),
        "constraints": [sr.Constraint(lambda x, u, p: x[1], lower=0.4, linear_penalty=0.5 * money)],
        "u_min": np.array([0, -0.1, 0]) * unit,
        "u_max": np.array([1, 0.6, 0.5]) * unit,
        "du_max": np.array([rng.choice([0.5, 0.8, 2]), 0.6, 0.3]) * unit,
        "x_min": 0,
        "x_max": [1.5, 2],
        "discrete": discrete,
    }

    def step(x, u, p):
        return [x[0] + (u[0] - u[2]) / p["unit"] - 0.1, 0.9 * x[1] + (u[1] + u[2]) / p["unit"] - p["demand"]]

    return Case(step, rng.uniform(0.4, 1.2, 2), 3, arguments, {"unit": unit, "money": money})


def random_pump(seed, horizon=10):
    rng = np.random.default_rng(seed)
    levels = [(0, 1), (0, (0.7, 1)), (0, 0.5, 1)][seed % 3]
    dwell = rng.integers(1, 4, len(levels)).tolist()
    return pump(
        seed, levels, dwell, rng.choice([0, 0.1, 0.4]), rng.uniform(0.6, 1) * (max(dwell) + 1.5), horizon
    )


def broken_dwell_times(discrete, values):
    """The samples at which a level was left too early. The first has lasted for ever."""
    levels = [level_at(discrete, value) for value in values]
    runs = [(level, len(list(run))) for level, run in itertools.groupby(levels)]
    dwell, ends = np.broadcast_to(discrete.dwell, len(discrete.levels)), np.cumsum([n for _, n in runs])
    return [end for (level, n), end in zip(runs[1:-1], ends[1:-1], strict=True) if n < dwell[level]]


def is_admissible(discrete, values):
    ends, values = ends_of(discrete), np.reshape(values, (-1, 1))
    return bool(((ends[:, 0] <= values) & (values <= ends[:, 1])).any(axis=1).all())


def assert_keeps_levels(case, u):
    for i, discrete in case.arguments["discrete"].items():
        assert is_admissible(discrete, u[:, i])
        assert not broken_dwell_times(discrete, np.r_[0, u[:, i]])


@pytest.mark.parametrize("family", [random_pump, two_pumps, lambda seed: house(seed, 3, 0.05, horizon=8)])
def test_solve_finds_the_optimum_of_milp(family):
    for seed in range(10 * LONG):
        case = family(seed)
        plan, best = (
            sr.solve(case.problem(), case.x0, 0, objective="nominal", max_nodes=math.inf),
            optimum(case),
        )
        assert plan.report.search_ended and plan.report.discrete_stages == len(plan.u)
        assert plan.converged == (best is not None), seed
        assert_keeps_levels(case, plan.u)
        if best:
            assert plan.cost == pytest.approx(best[0], rel=1e-6, abs=1e-6 * case.params.get("money", 1)), seed


def test_a_controller_with_no_ceiling_plans_the_optimum_too():
    for seed in range(10 * LONG):
        case = random_pump(seed)
        controller = sr.Controller(case.problem(), case.x0, 0, objective="nominal", max_nodes=math.inf)
        bill = closed_loop(case, lambda x, now, *_, c=controller, x0=case.x0: _planned(c, x0)[now], 10)[0]
        assert controller.report.search_ended
        assert bill == pytest.approx(optimum(case)[0], abs=2e-3), seed


def _planned(controller, x0):
    if not controller.timing.steps:
        controller.prepare()
        controller.feedback_state(x0)
    return controller.plan_u


def draining(x, u, p):
    """The pump's flow is not linear in its speed, and neither is the outflow in the level."""
    return [x[0] + p["flow"] * u[0] ** 2 + 0.1 * u[0] - 0.3 * np.sqrt(x[0] + 0.1) + 0.1 * u[1]]


def drained_cost(x, u, p):
    return p["price"] * (u[0] + p["bend"] * u[0] ** 2) + 2 * (x[0] - 1) ** 2 + 0.5 * u[1] ** 2


def nonlinear_tank(seed, valve=0):
    rng = np.random.default_rng(seed)
    params = {"flow": rng.uniform(0.3, 0.8), "bend": rng.uniform(-0.4, 0.5), "price": 1}
    return sr.Problem(
        sr.Model.from_map(draining, nx=1, nu=2, params=params),
        horizon=6,
        cost=drained_cost,
        terminal_cost=lambda x, p: 4 * (x[0] - 1) ** 2,
        forecast={"price": rng.uniform(0.1, 1, 7)},
        discrete={0: sr.Discrete([0, 0.6, 1], int(rng.integers(1, 3)), rng.choice([0, 0.1]))},
        **{"u_min": [0, -valve], "u_max": [1, valve], "x_max": 1.6, "W": 1e-4, "V": 1e-4},
    ), rng.uniform(0.5, 1.5, 1)


def enumerated(problem, x0):
    (discrete,), valve, costs = problem.discrete.values(), problem.u_max[1], []

    def run(speeds, valves):
        x, total, states = x0, discrete.switch_cost * np.count_nonzero(np.diff([0, *speeds])), []
        for u, price in zip(np.c_[speeds, valves], problem.forecast["price"], strict=False):
            p = problem.model.params | {"price": price}
            total, x = total + drained_cost(x, u, p), draining(np.maximum(x, -0.1), u, p)
            states.append(x[0])
        return total + 4 * (x[0] - 1) ** 2, 1.6 - np.array(states)

    for speeds in itertools.product(discrete.levels, repeat=6):
        if not broken_dwell_times(discrete, [0, *speeds]):
            costs.append((*run(speeds, np.zeros(6)), speeds))
    if not valve:
        return min(cost for cost, room, _ in costs if room.min() >= 0)
    return min(
        minimize(
            lambda v, s=speeds: run(s, v)[0],
            np.zeros(6),
            bounds=[(-valve, valve)] * 6,
            constraints={"type": "ineq", "fun": lambda v, s=speeds: run(s, v)[1]},
            tol=1e-12,
        ).fun
        for _, _, speeds in sorted(costs, key=lambda each: each[0])[:25]
    )


def test_solve_finds_the_optimum_of_enumeration_on_a_nonlinear_plant():
    for seed in range(12 * LONG):
        problem, x0 = nonlinear_tank(seed, valve=0.3 * (seed % 4 == 0))
        plan = sr.solve(problem, x0, 0, objective="nominal", max_nodes=math.inf)
        assert plan.converged and plan.cost == pytest.approx(enumerated(problem, x0), rel=1e-6), seed


def test_a_controller_switches_on_a_pump_whose_flow_has_no_slope_when_it_is_off():
    for seed in range(4 * LONG):
        problem, x0 = nonlinear_tank(seed)
        problem = problem.replace(W=0, V=1e-12, forecast={"price": np.resize(problem.forecast["price"], 60)})
        run = sr.simulate(sr.Controller(problem, x0, 0, objective="nominal"), 40)
        exact = sr.simulate(sr.Controller(problem, x0, 0, objective="nominal", max_nodes=math.inf), 40)
        assert run.switches["u[0]"] > 0 and not run.flags
        assert run.bill < 1.03 * exact.bill and np.abs(run.x[10:] - 1).max() < 0.7


def test_more_nodes_only_improve_a_plan():
    case = pump(4, switch_cost=0.5, volume=2.5, horizon=40)
    plans = [sr.solve(case.problem(), case.x0, 0, objective="nominal", max_nodes=n) for n in (1, 300, 3000)]
    for plan, ceiling in zip(plans, (1, 300, 3000), strict=True):
        assert plan.converged and not plan.report.search_ended and plan.report.nodes <= ceiling
        assert_keeps_levels(case, plan.u)
    assert plans[0].cost >= plans[1].cost >= plans[2].cost
    assert plans[0].cost < 1.03 * optimum(case)[0]


@pytest.mark.parametrize("case", [house(3, horizon=12), *(random_pump(seed, 16) for seed in (20, 21, 22))])
def test_the_closed_loop_costs_within_3_percent_of_milp(case):
    controller = sr.Controller(case.problem(), case.x0, 0, objective="nominal")
    bill, x, u = closed_loop(case, ours_in_the_loop(controller), 48)
    assert_keeps_levels(case, u)
    assert (x > np.array(case.arguments["x_min"]) - 1e-7).all()
    assert (x < np.array(case.arguments["x_max"]) + 1e-7).all()
    assert bill < 1.03 * closed_loop(case, highs_in_the_loop(case), 48)[0]


def test_the_ceiling_and_the_budget_bound_a_step():
    case, depths = random_pump(22, 20), []
    for options in ({"budget_us": 1e-3}, {"max_nodes": 1}, {"max_nodes": 30}, {}):
        controller, reports = sr.Controller(case.problem(), case.x0, 0, objective="nominal", **options), []
        for _ in range(20):
            sr.simulate(controller, 1)
            reports.append(controller.report)
        # The input that is sent gets its level at any price.
        assert max(report.nodes for report in reports) <= max(options.get("max_nodes", 200), 4)
        assert min(report.discrete_stages for report in reports) >= 1
        assert not reports[0].search_ended or not options
        depths.append(np.mean([report.discrete_stages for report in reports]))
    assert depths[0] == depths[1] == 1 < depths[2] < depths[3]


def test_where_no_sequence_is_feasible_the_least_violation_wins():
    case = pump(0, dwell=3, volume=3, horizon=12)
    controller = sr.Controller(case.problem(), [-1.5], 0, objective="nominal")
    run = sr.simulate(controller, 12)
    assert (run.u[:2] == 1).all() and run.status[0] == Status.INFEASIBLE and not run.status[4:].any()


@pytest.mark.parametrize("levels", [(0, 1), (0, (0.7, 1))])
def test_the_dual_objective_keeps_the_risk_through_a_dwell_time(levels):
    case = pump(7, levels, dwell=3, volume=4)
    forecast = {name: np.resize(rows[:24], 3100) for name, rows in case.arguments["forecast"].items()}
    problem = case.problem().replace(W=0.05**2, V=0.02**2, forecast=forecast)
    margin = 2.33 * np.sqrt(3 * 0.05**2 + 0.02**2)  # for three samples with no feedback
    dual, nominal, by_hand = (
        sr.simulate(sr.Controller(each, case.x0, 1e-3, objective=objective), 3000)
        for each, objective in (
            (problem, None),
            (problem, "nominal"),
            (problem.replace(x_min=margin, x_max=4 - margin), "nominal"),
        )
    )
    beyond = [max((run.x < 0).mean(), (run.x > 4).mean()) for run in (dual, nominal)]
    assert beyond[0] < 0.013 and beyond[1] > 2 * beyond[0]
    assert dual.bill < by_hand.bill and not dual.flags
    assert_keeps_levels(case, dual.u)
    # A leak that the model lacks is adapted away.
    leaking = {"demand": forecast["demand"] + 0.08}
    run = sr.simulate(sr.Controller(problem, case.x0, 1e-3), 3000, plant_forecast=leaking)
    assert run.has_adapted and (run.x[200:] < 0).mean() < 0.015


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (([0, (0.5, 1), 0.8],), ValueError, "overlap"),
        (([(0, 0.5), (0.5, 1)],), ValueError, "overlap"),
        (([0, 0],), ValueError, "overlap"),
        (([0, (1, 0.5)],), ValueError, "range"),
        (([0, (0.2, 0.5, 1)],), ValueError, "range"),
        (([0, (1, math.inf)],), ValueError, "levels must be finite"),
        (([0, math.nan],), ValueError, "NaN"),
        (([],), ValueError, "number of levels"),
        ((1,), TypeError, "levels must list"),
        (([0, "on"],), TypeError, "levels"),
        *(
            (([0, 1], dwell), ValueError, "dwell must be a positive whole")
            for dwell in (0, -1, 1.5, "2", True, [1, 0])
        ),
        (([0, 1], math.nan), ValueError, "dwell"),
        (([0, 1], [1, 2, 3]), ValueError, "one for each of the 2 levels"),
        (([0, 1], 1, -1), ValueError, "switch_cost"),
    ],
)
def test_levels_that_cannot_be_meant_are_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        sr.Discrete(*arguments)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"u_max": 0.9}, ValueError, r"level \(0.7, 1\), which is outside its bounds"),
        ({"u_min": 0.1}, ValueError, "level 0, which is outside"),
        ({"du_max": 0.5}, ValueError, r"du_max is 0.5 .* between its levels 0 and \(0.7, 1\)"),
        ({"discrete": {"pump": TOGETHER}}, ValueError, "discrete names 'pump'"),
        ({"discrete": {1: TOGETHER}}, ValueError, "an index in discrete"),
        ({"discrete": {0: TOGETHER, "u[0]": TOGETHER}}, ValueError, "twice"),
        ({"discrete": {0: [0, 1]}}, TypeError, "Discrete objects"),
    ],
)
def test_a_problem_that_cannot_be_meant_is_refused(changes, error, message):
    with pytest.raises(error, match=message):
        pump().problem().replace(**changes)


def on_off_tank(**changes):
    return sr.Problem(
        sr.Model.from_map(lambda x, u, p: [x[0] + u[0] - 0.35], nx=1, nu=1),
        **{"cost": lambda x, u, p: u[0], "x_min": 0, "x_max": 2.5, "W": 1e-3, "V": 1e-6} | changes,
        discrete={0: sr.Discrete([0, 1], dwell=2)},
    )


@pytest.mark.parametrize(
    ("changes", "off"),
    [
        ({"horizon": 12, "du_max": 1}, 0.01),
        ({"stage_samples": [1, 1, 6, 8, 8]}, 0),
        ({"stage_samples": [1] * 4 + [4] * 5}, 0),
    ],
    ids=[
        "an actuator just beyond its levels",
        "stages longer than the tank lasts",
        "stages of two dwell times",
    ],
)
def test_an_on_off_pump_keeps_its_tank_inside_the_limits(changes, off):
    controller, level, applied = sr.Controller(on_off_tank(**changes), [1], 0, objective="nominal"), 1, None
    for _ in range(60):
        controller.prepare(applied)
        u = controller.feedback([level])
        applied = u + off * (2 * u - 1)
        level += applied[0] - 0.35
        assert -0.02 < level < 2.52
        assert not controller.status & sr.Status.INFEASIBLE


def test_max_nodes_is_checked():
    problem = pump().problem()
    for call in (sr.Controller, sr.solve):
        for wrong in (0, 2.5, math.nan, "many"):
            with pytest.raises((TypeError, ValueError), match="max_nodes"):
                call(problem, [1], 0, max_nodes=wrong)
        with pytest.raises(ValueError, match="the Problem has none"):
            call(problem.replace(discrete=None), [1], 0, max_nodes=10)


def test_levels_may_come_in_any_order_and_stand_for_the_bounds():
    case = pump(1, dwell=[1, 3], volume=2.5, horizon=10)
    turned = case.problem().replace(
        u_min=None, u_max=None, discrete={"u[0]": sr.Discrete([(0.7, 1), 0], [3, 1])}
    )
    assert (turned.u_min, turned.u_max) == (0, 1)
    assert sr.solve(turned, case.x0, 0, objective="nominal").cost == pytest.approx(optimum(case)[0])


def test_a_setter_may_rule_out_some_levels_but_not_all():
    case = pump(horizon=10)
    controller = sr.Controller(case.problem(), case.x0, 0, objective="nominal")
    with pytest.raises(ValueError, match="no level within its bounds"):
        controller.set_bounds(u_min=0.2, u_max=0.5)
    controller.set_bounds(u_max=0.8)
    twins = controller, copy.copy(controller), pickle.loads(pickle.dumps(controller))
    runs = [sr.simulate(each, 30) for each in twins]
    assert controller.problem.u_max == 0.8 == runs[0].u.max()
    assert all((run.u == runs[0].u).all() for run in runs)


def test_runs_and_comparisons_show_the_switches_and_the_bill(tmp_path):
    case = pump(2, dwell=2, switch_cost=0.3, volume=3, horizon=12)
    problem = case.problem().replace(V=1e-14)
    controller = sr.Controller(problem, case.x0, 0, objective="nominal")
    live, recorder = copy.copy(controller), None
    run = sr.simulate(copy.copy(controller), 30)
    changes = np.diff(np.r_[0, run.u[:, 0]] > 0)
    assert run.switches == {"u[0]": changes.sum()} and changes.sum() > 3
    assert run.bill == pytest.approx(
        run.u[:, 0] @ case.arguments["forecast"]["price"][:30] + 0.3 * changes.sum()
    )

    recorder = sr.Recorder(live, 30)
    for y in run.y:
        live.prepare()
        live.feedback(y)
        recorder.record()
    run.save(tmp_path / "run.npz")
    for other in (recorder.run(), sr.Run.load(tmp_path / "run.npz")):
        assert (other.switched["u[0]"] == changes).all() and other.bill == pytest.approx(run.bill)
    run.to_csv(tmp_path / "run.csv")
    assert '"switched.u[0]"' in (tmp_path / "run.csv").read_text("utf-8-sig")
    labels = [panel.get_ylabel() for panel in run.plot().axes]
    assert "bill so far" in labels and any(f"{changes.sum()} switches" in label for label in labels)

    found = sr.compare({"ours": controller}, 30, seeds=2, workers=1, progress=False)
    assert found.switches == {"ours": {"u[0]": changes.sum()}}
    assert found.bill("ours").mean == pytest.approx(run.bill)
    assert (
        "switches of u[0]" in repr(found)
        and "switches" in found.plot().axes[0].get_yticklabels()[0].get_text()
    )
