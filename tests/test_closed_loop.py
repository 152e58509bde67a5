"""What the controller achieves on whole plants."""

import numpy as np
import pytest
from cases import (
    BACK_ENDS,
    LAMP_START,
    OBJECTIVES,
    REACTOR_START,
    STARTS,
    close_loop,
    hidden_load,
    scalar_problem,
)
from scipy.integrate import solve_ivp

import srmpc_nb as sr


def mean_cost(problem, start, seeds=8, steps=2500, **options):
    runs = [
        sr.simulate(sr.Controller(problem, *start, **options), steps, seed=seed, noise="uniform")
        for seed in range(seeds)
    ]
    assert not any((run.status & sr.Status.FAULT).any() for run in runs)
    return np.mean([run.mean_cost for run in runs])


def test_reactor(reactor):
    cost = mean_cost(reactor, REACTOR_START)
    assert cost == pytest.approx(1.086, rel=0.03)  # what the second release costs
    assert cost <= 0.4 * mean_cost(reactor.replace(barrier=0), REACTOR_START, objective="nominal")
    assert mean_cost(reactor, REACTOR_START, qp_solver="riccati") == pytest.approx(cost, rel=1e-8)


def test_lamp_from_its_saddle(lamp):
    cost = mean_cost(lamp, LAMP_START)
    assert cost == pytest.approx(0.0702, rel=0.03)  # what the second release costs
    assert mean_cost(lamp, LAMP_START, qp_solver="riccati") == pytest.approx(cost, rel=1e-8)


@pytest.mark.parametrize("solver", BACK_ENDS)
def test_the_lamp_still_probes_after_a_move(lamp, solver):
    controller = sr.Controller(lamp.replace(u_ref=[0, 0.8]), *LAMP_START, qp_solver=solver)
    sr.simulate(controller, 100)
    controller.set_reference(u_ref=0)
    assert sr.simulate(controller, 10_000, noise="uniform").mean_cost <= 0.10


@pytest.mark.slow
def test_a_long_horizon_still_probes(lamp):
    assert mean_cost(lamp.replace(horizon=240), LAMP_START, 1, 5000, qp_solver="riccati") <= 0.085


def test_the_hidden_load_is_learnt():
    problem = hidden_load()
    truth = problem.model.with_params(theta=1.3)
    learning, ordinary = (
        sr.simulate(sr.Controller(problem, [0, 0], 0, objective=objective), 3000, plant=truth)
        for objective in OBJECTIVES
    )
    assert learning.params["theta"].mean() == pytest.approx(1.3, rel=0.05)
    assert learning.mean_cost <= 0.1 * ordinary.mean_cost


def test_a_learnt_parameter_stays_inside_its_bounds():
    problem = hidden_load(estimate={"theta": sr.Estimate(0.1, 1e-3, lower=0.9, upper=1.1)})
    for truth, bound in ((1.3, 1.1), (0.5, 0.9)):
        run = sr.simulate(
            sr.Controller(problem, [0, 0], 0), 200, plant=problem.model.with_params(theta=truth)
        )
        assert 0.9 <= run.params["theta"].min() <= run.params["theta"].max() <= 1.1
        assert bound in run.params["theta"]


@pytest.mark.parametrize("solver", BACK_ENDS)
def test_the_cart_pole_swings_up_and_learning_costs_it_nothing(solver):
    costs = []
    for objective in OBJECTIVES:
        controller = sr.Controller(
            sr.plants.cart_pole(), *STARTS["cart_pole"], objective=objective, qp_solver=solver
        )
        swing = sr.simulate(controller, 150)
        assert swing.mean_cost <= 17
        assert np.abs(swing.x[-1, :2]).max() < 0.05
        costs.append([swing.mean_cost, sr.simulate(controller, 2000, seed=1).mean_cost])
    np.testing.assert_allclose(*costs, rtol=0.02)


@pytest.mark.parametrize("solver", BACK_ENDS)
@pytest.mark.slow
def test_the_cart_pole_balances_with_300_stages(solver):
    """As well as ordinary MPC does with 40, under the same noise."""

    def cost(horizon, objective):
        problem = sr.plants.cart_pole().replace(horizon=horizon)
        controller = sr.Controller(problem, [0, 0.2, 0, 0], 1e-4, objective=objective, qp_solver=solver)
        run = sr.simulate(controller, 1000)
        assert not (run.status & sr.Status.FAULT).any()
        assert np.abs(run.x[200:, 1]).max() < 0.1
        return run.cost[200:].mean()

    for objective in OBJECTIVES:
        assert cost(300, objective) == pytest.approx(cost(40, "nominal"), rel=0.02)


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("solver", BACK_ENDS)
@pytest.mark.slow("self-reflective")
def test_the_jacketed_reactor_reaches_its_target(objective, solver):
    problem = sr.plants.jacketed_reactor()
    run = sr.simulate(
        sr.Controller(problem, *STARTS["jacketed_reactor"], objective=objective, qp_solver=solver), 300
    )
    assert not (run.status & sr.Status.FAULT).any()
    assert run.x[100:, 1].mean() == pytest.approx(0.6, abs=0.005)
    assert run.x[:, 2].max() < 140.2


def test_the_jacketed_reactor_steps_as_do_mpc_does():
    following = sr.plants.jacketed_reactor().model.step(
        STARTS["jacketed_reactor"][0], [10.20775168, -108.913805]
    )
    np.testing.assert_allclose(
        following, [0.79745183, 0.54270538, 133.9604487, 131.3698983], atol=1e-4, rtol=0
    )


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.slow
def test_a_badly_scaled_exothermic_reactor_started_far_away(objective):
    """In mol/m³, K and W. With the input at its reference it ignites, and RK4's roll-out overflows."""

    def rates(x, u, p):
        reaction = 7.2e10 * np.exp(-8750 / x[1]) * x[0]
        return [1000 - x[0] - reaction, 350 - x[1] + 0.2092 * reaction + 2.092 * (300 + u[0] / 1e4 - x[1])]

    model = sr.Model.from_ode(rates, nx=2, nu=1, dt=0.05, substeps=2)
    limits = {"u_min": -5e5, "u_max": 5e5, "x_ref": [500, 350]}
    problem = sr.Problem(model, horizon=20, Q=[1e-4, 0.1], R=1e-11, C=[[0, 1]], W=[1, 1e-3], V=1e-2, **limits)
    x_ref, u_ref = sr.steady_state(problem, states={1: 350})
    x = start = np.array([950.0, 350.0])
    for _ in range(20):
        x = model.step(x, u_ref)
    assert not np.abs(x).max() < 1e4
    run = sr.simulate(
        sr.Controller(problem.replace(x_ref=x_ref, u_ref=u_ref), start, [100, 0.01], objective=objective), 300
    )
    np.testing.assert_allclose(run.x[200:].mean(axis=0), x_ref, rtol=0.005)


def stiff_rates(x, u, p):
    return [-x[0] + x[1], -1e5 * (x[1] + x[1] ** 3 - u[0])]


@pytest.mark.slow
def test_a_stiff_plant_needs_the_implicit_integrator():
    settings = {
        "horizon": 15,
        "Q": [1, 0],
        "R": 0.01,
        "C": [[1, 0]],
        "W": 1e-6,
        "V": 1e-6,
        "x_ref": 1,
        "u_ref": 2,
    }
    explicit, implicit = (
        sr.Model.from_ode(stiff_rates, nx=2, nu=1, dt=0.2, integrator=i) for i in ("rk4", "implicit")
    )
    with pytest.raises(ValueError, match=r'unstable.*integrator="implicit".*substeps='):
        sr.Controller(sr.Problem(explicit, **settings), [0, 0], 0.01)

    class Accurate:
        def step(self, x, u):
            return solve_ivp(lambda t, x: stiff_rates(x, u, ()), (0, 0.2), x, "Radau", rtol=1e-8).y[:, -1]

    np.testing.assert_allclose(implicit.step([0.2, 1], [2]), Accurate().step([0.2, 1], [2]), atol=1e-4)
    controller = sr.Controller(sr.Problem(implicit, **settings), [0, 0], 0.01)
    x, _, status = close_loop(controller, np.zeros(2), 40, plant=Accurate())
    assert not (status & sr.Status.FAULT).any()
    np.testing.assert_allclose(x[-1], 1, atol=1e-3)


def tank():
    def rates(x, u, p):
        return [u[0] - 0.5 * np.sqrt(x[0]) + np.log(p[0])]

    model = sr.Model.from_ode(rates, nx=1, nu=1, dt=0.2, params={"poison": 1})
    return sr.Problem(model, horizon=15, Q=1, R=0, R_du=0.1, W=0, V=1e-4, x_ref=1, u_min=0, u_max=2)


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("cov0", [0, 0.01])
def test_a_tank_fills_from_exactly_empty(objective, cov0):
    for seed in range(4):
        run = sr.simulate(sr.Controller(tank(), [0], cov0, objective=objective), 80, seed=seed)
        assert run.x[-1, 0] == pytest.approx(1, abs=0.01)
        assert not run.status[10:].any()


@pytest.mark.parametrize("solver", BACK_ENDS)
def test_a_model_that_returns_nan_flags_and_recovers(solver):
    controller = sr.Controller(tank().replace(W=1e-4), [1], 0.01, qp_solver=solver)
    close_loop(controller, np.ones(1), 30)
    controller.set_params(poison=-1)
    _, u, status = close_loop(controller, np.ones(1), 5, corrupt=lambda k, y: [1.0])
    assert (status & sr.Status.MODEL_NOT_FINITE).all()
    assert ((u >= 0) & (u <= 2)).all()
    controller.set_params(poison=1)
    x, _, status = close_loop(controller, np.ones(1), 40)
    assert not status.any()
    assert x[-1, 0] == pytest.approx(1, abs=0.01)
    controller.prepare()
    controller.feedback([-1.5])
    assert controller.status == sr.Status.MEASUREMENT_REJECTED
    assert controller.x_hat[0] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("solver", BACK_ENDS)
def test_one_state_one_input_one_sensor_one_stage(solver):
    controller = sr.Controller(scalar_problem(horizon=1, u_min=-1), [1], 0, qp_solver=solver)
    controller.prepare()
    assert controller.feedback(1.0) == pytest.approx([-0.45])
    controller.prepare()
    assert controller.feedback_state([10]) == [-1]


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("u_ref", [0, 0.05])
@pytest.mark.parametrize("noisy", [False, True])
def test_two_tanks_fill_from_empty(objective, u_ref, noisy):
    """The integrator dips below empty here, and only the second level is weighed or measured."""

    def rates(x, u, p):
        return [u[0] - 0.5 * np.sqrt(x[0]), 0.5 * np.sqrt(x[0]) - 0.4 * np.sqrt(x[1])]

    class Real:
        def step(self, x, u):
            for _ in range(50):
                x = (x + 0.01 * np.array(rates(x.clip(0), u, ()))).clip(0)
            return x

    settings = {"Q": [0, 1], "R": 1e-3, "C": [[0, 1]], "W": 1e-6, "V": 1e-4, "u_min": 0, "u_max": 1}
    model = sr.Model.from_ode(rates, nx=2, nu=1, dt=0.5)
    problem = sr.Problem(model, horizon=20, x_ref=[0, 1], u_ref=u_ref, **settings)
    controller = sr.Controller(problem, [0, 0], 1e-4, objective=objective)
    rng = np.random.default_rng(0) if noisy else None
    x, _, status = close_loop(controller, np.zeros(2), 150, rng=rng, plant=Real())
    assert x[-1, 1] == pytest.approx(1, abs=0.03)
    assert not status[75:].any()
