"""Margins that give way, the flag that says so, and how a risk is stated."""

import copy
import dataclasses
import pickle
import runpy

import numpy as np
import pytest
from cases import BACK_ENDS, scalar_problem
from compilers import ROOT
from exported import REFUSED, Exported

import srmpc_nb as sr

RISK = sr.Status.RISK_EXCEEDED
CART = sr.Model.from_ode(lambda x, u, p: [x[1], u[0]], nx=2, nu=1, dt=0.1, state_names=["place", "speed"])
SPREAD = np.sqrt(0.01 + 0.81 * 0.006)  # of `scalar_problem` one sample ahead


def noiseless(controller, x, steps):
    """The states, and the status of each step."""
    states, status = [np.array(x, float)], []
    for _ in range(steps):
        controller.prepare()
        states.append(controller.problem.model.step(states[-1], controller.feedback(states[-1])))
        status.append(int(controller.status))
    return np.array(states), np.array(status)


def cart(**changes):
    settings = {"Q": [1, 0.1], "R": 0.1, "x_ref": [2, 0], "u_min": -1, "u_max": 1, "W": [0, 1e-5], "V": 1e-4}
    return sr.Problem(CART, horizon=20, **settings | changes)


@pytest.mark.parametrize("solver", BACK_ENDS)
@pytest.mark.parametrize(("spreads", "flags"), [(1, RISK), (2, RISK), (2.5, 0), (4, 0)])
def test_a_corridor_narrower_than_its_margins_sets_the_flag_and_no_other(spreads, flags, solver):
    problem = scalar_problem(x_ref=1, x_min=-spreads * SPREAD, x_max=spreads * SPREAD)
    run = sr.simulate(sr.Controller(problem, [0], 0.015, qp_solver=solver), 2000)
    assert set(run.status[5:] & ~sr.Status.ESTIMATE_INCONSISTENT) == {flags}
    assert (np.mean(run.x > problem.x_max) > 0.015) == bool(flags)
    assert (RISK in run.flags) == bool(flags)


def test_the_plot_names_the_flag():
    run = sr.simulate(sr.Controller(scalar_problem(x_min=-0.1, x_max=0.1), [0], 0.015), 20)
    assert "risk exceeded" in [
        text.get_text() for panel in run.plot().axes for text in panel.get_yticklabels()
    ]


@pytest.mark.parametrize("precision", ["double", "single"])
def test_the_flag_and_the_setter_in_c(precision):
    controller = sr.Controller(scalar_problem(x_min=-0.2, x_max=0.2), [0], 0.015, qp_solver="riccati")
    chip = Exported(controller, precision)
    assert set(noiseless(chip, [0], 10)[1]) == {RISK}
    assert chip.call("set_x_risk", [0.6]) == REFUSED
    assert chip.call("set_x_risk", [0.1]) == 0
    assert not noiseless(chip, [0], 10)[1].any()


def test_the_flag_lasts_as_long_as_the_input_cannot_reach_the_margin():
    problem = scalar_problem(x_ref=2, x_max=1, u_min=0, u_max=0.3)
    states, status = noiseless(sr.Controller(problem, [1.05], 0.015), [1.05], 20)
    assert status[0] == RISK
    assert not status[5:].any()
    assert states[-1, 0] < 1 - 2.3 * SPREAD


@pytest.mark.parametrize("most", [0.3, 1, 100])
def test_riding_a_limit_that_the_input_reaches_late_sets_no_flag(most):
    problem = cart(x_ref=[0.1, 0], x_max=[0, np.inf], u_min=-most, u_max=most, W=[1e-6, 1e-4], R=1e-3)
    run = sr.simulate(sr.Controller(problem, [-0.2, 0], 1e-4), 20_000)
    assert 0.001 < np.mean(run.x[:, 0] > 0) < 0.015
    assert np.mean(run.status & RISK != 0) < 0.01


@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e4, 3e6), (1e-4, 0)])
def test_a_margin_does_not_drive_a_cart_off_its_target(unit, origin):
    """It may not reverse, so no steady state has a margin on its speed."""
    problem = cart(x_min=[-np.inf, 0], x_ref=[origin, 0], u_min=-unit, u_max=unit, W=[0, 1e-5 * unit**2])
    controller = sr.Controller(problem.replace(V=1e-4 * unit**2), [origin - unit, 0], 1e-4 * unit**2)
    states, status = noiseless(controller, [origin - unit, 0], 1000)
    assert abs(states[-1, 0] - origin) < 0.05 * unit
    assert not status[5:15].any()
    assert set(status[-100:]) == {RISK}


def test_a_margin_that_a_steady_state_has_room_for_stays():
    controller = sr.Controller(cart(x_min=[-np.inf, -0.1], x_ref=[-50, 0]), [0, 0], 1e-4)
    states, status = noiseless(controller, [0, 0], 200)
    assert states[-1, 1] + 0.1 == pytest.approx(2.33 * controller.plan_std[1, 1], rel=0.01)
    assert not status.any()


@pytest.mark.parametrize("solver", [*BACK_ENDS, "condensed"])
def test_a_later_margin_does_not_take_that_of_the_input_that_is_sent(solver):
    """The place needs more room than the cart may make by reversing."""
    problem = cart(x_ref=[0.5, 0], x_max=[1, np.inf], x_min=[-np.inf, -0.05], W=[1e-3, 1e-5])
    controller = sr.Controller(problem, [0.8, 0], 1e-4, qp_solver=solver)
    states, _ = noiseless(controller, [0.8, 0], 10)
    assert (controller.plan_x[:, 0] + 2.33 * controller.plan_std[:, 0]).max() > 1
    assert states[-1, 1] + 0.05 == pytest.approx(2.33 * controller.plan_std[1, 1], rel=0.02)


def test_the_spread_counts_the_feedback_that_another_limit_forbids():
    problem = cart(x_ref=[0.5, 0], x_max=[1, np.inf], x_min=[-np.inf, -0.2], W=[1e-2, 1e-4])
    run = sr.simulate(sr.Controller(problem, [0.5, 0], 1e-4), 20_000)
    assert np.mean(run.x[:, 0] > 1) < 0.02  # it is 6% under ordinary MPC


@pytest.mark.parametrize(("R", "W"), [(1, 0.15), (0.1, 0.08)])
def test_a_margin_that_no_steady_state_has_room_for_does_not_switch_the_input_off(R, W):
    """A slow drug lowers a level, which rests at 3 with none. With no feedback, its margin is wider."""
    model = sr.Model.from_map(
        lambda x, u, p: [0.98 * x[0] + 0.06 - 0.04 * x[1], 0.95 * x[1] + 0.05 * u[0]], nx=2, nu=1
    )
    limits = {"u_min": 0, "u_max": 20, "x_min": [0, -np.inf], "x_ref": [1, 1], "u_ref": 1}
    problem = sr.Problem(model, horizon=60, Q=[1, 0], R=R, W=[W, 0], V=1e-3, **limits)
    states, status = noiseless(sr.Controller(problem, [1, 1], 1e-3), [1, 1], 600)
    assert states[100:, 0].mean() < 1.5
    assert np.mean(status == RISK) > 0.95


BATTERY = sr.Model.from_map(
    lambda x, u, p: x + 0.25 * (0.95 * u[0] - u[1] / 0.95), nx=1, nu=2, params={"price": 0.1}
)


def battery(end, prices):
    return sr.Problem(
        BATTERY,
        **{"horizon": 20, "u_min": 0, "u_max": 3, "x_min": 0, "x_max": 10, "W": 2.5e-5, "V": 1e-4},
        cost=lambda x, u, p: p["price"] * (u[0] - u[1]),
        forecast={"price": prices},
        constraints=[sr.Constraint(lambda x, u, p: x[0], end, end, terminal=True)],
    )


def test_a_margin_yields_to_a_terminal_equality_with_no_flag():
    controller = sr.Controller(battery(10, [0.1]), [5], 0)
    assert not noiseless(controller, [5], 10)[1].any()
    assert controller.plan_x[-1, 0] == pytest.approx(10, abs=1e-5)


@pytest.mark.parametrize("slope", [0.001, 0.002, 0.005, -0.002])
def test_solve_converges_where_stages_tie_for_a_margin(slope):
    plan = sr.solve(battery(5, 0.1 + slope * np.arange(21)), [5], 0)
    assert plan.converged
    assert (np.minimum(plan.x, 10 - plan.x)[1:] >= 2.32 * plan.std[1:]).all()


TRACKS = {
    "winding": [
        *[(1.0, 0), (0.79, -4), (0.5, 0), (0.79, 4), (0.4, 0), (0.39, -4), (1.2, 0)],
        *[(0.39, -4), (0.6, 0), (0.79, -4), (0.8, 0), (0.39, 4), (0.7, 0)],
    ],
    "quick": [(0.5, 0), (0.4, -5), (0.4, 5), (0.4, -5), (2, 0), (0.7, 4.5), (1.5, 0), (1.57, 2), (0.5, 0)],
}


@pytest.mark.parametrize(("track", "most"), [("winding", 5.6), ("quick", 4.4)])
@pytest.mark.slow("quick")
def test_the_car_laps_at_its_risk(track, most):
    """Ordinary MPC takes 5.1 s and 4.0 s, and is beyond a limit in a quarter of the samples."""
    times, share, _ = runpy.run_path(ROOT / "examples" / "race_car.py")["race"](TRACKS[track], "dual")
    assert times.mean() <= most
    assert times.max() <= 1.1 * most
    assert share <= 0.015


def test_x_risk_has_a_setter(tmp_path):
    controller = sr.Controller(scalar_problem(x_ref=2, x_max=1), [0], 0.015)
    fresh = copy.copy(controller)
    for risk, quantile in ((0.1, 1.2816), (0.001, 3.0902)):
        controller.set_bounds(x_risk=risk)
        states, _ = noiseless(controller, controller.x_hat, 40)
        assert 1 - states[-1, 0] == pytest.approx(quantile * SPREAD, rel=0.01)
    with pytest.raises(ValueError, match="x_risk must be above 0"):
        controller.set_bounds(x_max=5, x_risk=0.7)
    controller.save(tmp_path / "saved")
    fresh.restore(tmp_path / "saved")
    assert (fresh.problem.x_max, fresh.problem.x_risk) == (1, 0.001)
    with pytest.raises(ValueError, match="x_risk has no limit to go with"):
        sr.Controller(scalar_problem(), [0], 1).set_bounds(x_risk=0.1)


def level(x, u, p):
    return x[0]


@pytest.mark.parametrize("risk", [0.01, 0.1])
def test_a_risk_beside_a_penalty_is_refused(risk):
    for name in ("penalty", "linear_penalty"):
        with pytest.raises(ValueError, match="'top' cannot have both risk and the penalty"):
            sr.Constraint(level, upper=1, risk=risk, name="top", **{name: 5})
    with pytest.raises(ValueError, match="both x_risk and x_penalty"):
        scalar_problem(x_max=1, x_penalty=5, x_risk=risk)
    with pytest.raises(ValueError, match="both x_risk and x_penalty"):
        sr.Controller(scalar_problem(x_max=1, x_penalty=5), [0], 1).set_bounds(x_risk=risk)
    hard = sr.Constraint(level, upper=1, risk=0.05, name="top")
    controller = sr.Controller(scalar_problem(constraints=[hard]), [0], 1)
    with pytest.raises(ValueError, match="cannot have both"):
        controller.set_constraint("top", risk=risk, penalty=5.0)
    assert controller.problem.constraints[0].penalty is None
    controller.set_constraint("top", penalty=5.0)
    with pytest.raises(ValueError, match="cannot have both"):
        controller.set_constraint("top", risk=risk)
    assert controller.problem.constraints[0].penalty == 5


def test_a_risk_that_was_left_out_stays_so():
    constraint = pickle.loads(pickle.dumps(sr.Constraint(level, upper=1)))
    assert dataclasses.replace(constraint, penalty=5).risk == constraint.risk == 0.01
