"""The dual objective's numbers: against automatic differentiation, closed forms and Monte Carlo."""

import copy

import matplotlib
import numpy as np
import pytest
from cases import (
    BACK_ENDS,
    everything_on,
    linear_problem,
    noisy_everything,
    scalar_problem,
    twisted_measure,
    twisted_problem,
    twisted_rates,
)
from dual_oracle import loss_and_gradient
from scipy import integrate, stats

import srmpc_nb as sr
from srmpc_nb.kernels.linalg import normal
from srmpc_nb.offline.plan import _started

matplotlib.use("Agg")

X0, COV0 = np.array([0.2, -0.3]), np.array([[0.1, 0.02], [0.02, 0.05]])


def assert_exact(found, expected):
    assert np.abs(expected[1]).max() > 1e-5
    assert found[0] == pytest.approx(expected[0], rel=1e-9)
    np.testing.assert_allclose(found[1], expected[1], rtol=0, atol=1e-9 * np.abs(expected[1]).max())


@pytest.mark.parametrize("changes", [{}, {"measure_every": [2, 3]}, {"horizon": 1}, {"horizon": 23}], ids=str)
def test_d_of_a_problem_with_no_limits(changes):
    rng = np.random.default_rng(0)
    problem = twisted_problem(rng, **changes)
    u = rng.uniform(-0.3, 0.3, (problem.horizon, 2))
    found = sr.expected_loss(problem, X0, COV0, u, objective="dual")
    assert_exact(found, loss_and_gradient(problem, twisted_rates, twisted_measure, X0, COV0, u))


@pytest.mark.parametrize("seed", range(3))
def test_d_with_every_variant_and_any_weights(seed):
    rng, problem = np.random.default_rng(seed), noisy_everything(measure_every=[1, 2], input_delay=1 + seed)
    u = rng.uniform(-0.2, 0.2, (6, 2))
    ws = _started(problem, X0, COV0, "dual", u)
    stage = np.arange(len(ws.row_weight))[:, None]
    held = (ws.first_stage <= stage) & (stage <= ws.last_stage)
    ws.u[ws.delay : ws.T] = u
    ws.set(row_weight=held * rng.exponential(size=held.shape), saturation=rng.random(ws.saturation.shape))
    ws.run("roll_out", int(ws.T))
    for kernel in ("linearise", "run_sweeps"):
        ws.run(kernel)
    weights = np.array(ws.row_weight[: ws.T + 1])
    weights[-1, :4] = 0
    expected = loss_and_gradient(problem, twisted_rates, twisted_measure, X0, COV0, u, weights=weights)
    assert_exact((ws.E, ws.sigma[ws.delay : ws.T]), expected)


@pytest.mark.slow
def test_the_papers_e_with_any_cost_and_noise():
    problem, u = noisy_everything(), np.random.default_rng(0).uniform(-0.2, 0.2, (6, 2))
    found = sr.expected_loss(problem, X0, COV0, u, objective="self-reflective")
    assert_exact(found, loss_and_gradient(problem, twisted_rates, twisted_measure, X0, COV0, u, dual=False))


def test_the_normal_distribution():
    z = np.linspace(-7.9, 7.9, 201)
    np.testing.assert_allclose(
        [normal.normal(each) for each in z], np.c_[stats.norm.cdf(z), stats.norm.pdf(z)], rtol=1e-9
    )
    for risk in (0.5, 0.49, 0.1, 0.01, 1e-6, 1e-14):
        assert normal.quantile(risk) == pytest.approx(stats.norm.isf(risk), abs=1e-9)


A, B = np.array([[1, 0.2], [-0.1, 1.02]]), np.array([[0.1, 0], [0.3, 0.2]])
NOISY = {"C": [[1, 0]], "W": [0.01, 0.02], "V": 0.05, "R": 0.3, "R_du": 0.2, "horizon": 8}


@pytest.mark.parametrize("solver", BACK_ENDS)
@pytest.mark.slow("quadprog")
def test_on_a_linear_plant_with_no_limits_it_is_ordinary_mpc(solver):
    problem = linear_problem(A, B, **NOISY)
    dual, ordinary = (
        sr.Controller(problem, [1, -1], 0.1, objective=o, qp_solver=solver) for o in ("dual", "nominal")
    )
    np.testing.assert_allclose(sr.simulate(dual, 100).u, sr.simulate(ordinary, 100).u, atol=1e-12)
    assert dual.expected_loss > 0


@pytest.mark.parametrize("delay", [0, 2])
@pytest.mark.slow("2")
def test_the_spreads_are_those_of_monte_carlo(delay):
    """With no rate weight and the terminal cost of LQR, the loop's gains are those of the plan."""
    problem = linear_problem(A, B, **NOISY | {"R_du": 0, "P_N": "lqr", "input_delay": delay})
    controller, rng, runs = (
        sr.Controller(problem, [0, 0], 0.3, objective="dual", qp_solver="riccati"),
        np.random.default_rng(0),
        [],
    )
    controller.prepare()
    controller.feedback([0.0])
    std, cov, stages = controller.plan_std, controller.cov, delay + 8
    x = rng.multivariate_normal([0, 0], cov, 3000)
    for seed, start in enumerate(x @ A.T + rng.normal(0, np.sqrt([0.01, 0.02]), x.shape)):
        runs.append(sr.simulate(copy.copy(controller), stages, seed=seed, true_x0=start).x)
    found = np.r_[x.std(axis=0)[None], np.std(runs, axis=0)]
    np.testing.assert_allclose(found[delay:], std, rtol=0.05)


def test_the_filters_covariance_along_the_plan():
    problem = linear_problem(A, B, **NOISY)
    expected, C = [0.3 * np.eye(2)], np.eye(1, 2)
    for _ in range(8):
        P = expected[-1]
        expected.append(A @ (P - P @ C.T @ C @ P / (P[0, 0] + 0.05)) @ A.T + problem.W)
    for objective in ("dual", "nominal", "self-reflective"):
        controller = sr.Controller(problem, [0, 0], 0.3, objective=objective, qp_solver="riccati")
        controller.prepare()
        controller.feedback([0.25])
        np.testing.assert_allclose(controller.plan_cov, expected, rtol=1e-10)
        assert controller.innovation.tolist() == [0.25]
        assert (controller.plan_std is None) == (objective != "dual")


def one_step_to_a_limit(**limit):
    """x⁺ = u + w, which would like to be at 1 and should stay below 0. Its spread is 0.1."""
    problem = scalar_problem(
        horizon=1, R=1e-12, x_ref=1, constraints=[sr.Constraint(lambda x, u, p: x[0], upper=0, **limit)]
    )
    return problem.replace(model=problem.model.with_params(a=0))


@pytest.mark.parametrize(
    "prices",
    [{"penalty": 300}, {"linear_penalty": 3}, {"linear_penalty": 1e6}, {"penalty": 2, "linear_penalty": 0.5}],
    ids=str,
)
def test_a_soft_limit_costs_its_mean_penalty(prices):
    rho, price = prices.get("penalty", 0), prices.get("linear_penalty", 0)

    def cost(u):
        penalty = integrate.quad(
            lambda v: v * (rho * v / 2 + price) * stats.norm.pdf(v, u, 0.1), 0, 2, epsabs=1e-13
        )[0]
        return ((u - 1) ** 2 + 0.01 + 1) / 2 + penalty

    plan = sr.solve(one_step_to_a_limit(**prices), [0], 0)
    assert plan.converged
    assert plan.cost == pytest.approx(cost(plan.u.item()), rel=1e-8)
    assert plan.cost < min(cost(plan.u.item() + step) for step in (-1e-3, 1e-3))


@pytest.mark.parametrize("risk", [0.5, 0.1, 1e-6])
def test_a_hard_limit_keeps_its_quantile(risk):
    plan = sr.solve(one_step_to_a_limit(risk=risk), [0], 0)
    assert plan.converged
    assert plan.std[1, 0] == pytest.approx(0.1)
    assert plan.x[1, 0] == pytest.approx(-0.1 * stats.norm.isf(risk), abs=1e-9)


@pytest.mark.parametrize("solver", BACK_ENDS)
def test_margins_give_way_before_limits(solver):
    controller = sr.Controller(one_step_to_a_limit(name="top"), [0], 0, qp_solver=solver)
    for lowest, status in ((-1, 0), (-0.1, sr.Status.RISK_EXCEEDED), (0.2, sr.Status.INFEASIBLE), (-1, 0)):
        controller.set_bounds(u_min=lowest)
        controller.prepare()
        assert controller.feedback([0.0])[0] == pytest.approx(
            max(lowest, -0.1 * stats.norm.isf(0.01)), abs=1e-8
        )
        assert controller.status == status
    controller.set_constraint("top", risk=0.5)
    controller.prepare()
    assert controller.feedback([0.0])[0] == pytest.approx(0, abs=1e-9)


def test_a_sudden_push_does_not_cross_a_limit_that_was_far_away():
    controller = sr.Controller(one_step_to_a_limit(linear_penalty=1e4).replace(x_ref=-5), [0], 0)
    sr.simulate(controller, 5)
    controller.set_reference(x_ref=5)
    inputs = sr.simulate(controller, 5).u[:, 0]
    assert inputs.max() < -0.1
    assert inputs[2] == pytest.approx(0.1 * stats.norm.ppf((5 - inputs[2]) / 1e4), abs=2e-3)


def test_the_default_follows_the_problem():
    plain = scalar_problem()
    for problem, objective, kind in (
        (plain, "self-reflective", "ekf"),
        (one_step_to_a_limit(), "dual", "second-order"),
    ):
        controller = sr.Controller(problem, [0], 1)
        assert (controller.objective, controller.filter) == (objective, kind)
    choose = sr.problem.objective.chosen_objective
    for name in ("cost", "outputs", "W", "V"):
        assert choose(plain.replace(**{name: lambda x, u, p: x[0] ** 2}), None) == "dual"
    assert choose(plain.replace(x_max=1, x_penalty=1), None) == "dual"
    assert choose(plain.replace(u_max=1, du_max=1), None) == "self-reflective"
    with pytest.raises(ValueError, match='filter must be "ekf", "second-order", '):
        sr.Controller(plain, [0], 1, filter="ukf")


@pytest.mark.parametrize("phase", ["prepared", "answered"])
def test_every_feature_is_restored_bit_for_bit(phase, tmp_path):
    controller, restored = (sr.Controller(noisy_everything(), [0, 0], 0.01) for _ in range(2))
    controller.set_constraint("circle", upper=0.12, risk=0.05)
    sr.simulate(controller, 9)
    if phase == "prepared":
        controller.prepare()
    controller.save(tmp_path / "state")
    restored.restore(tmp_path / "state")
    np.testing.assert_array_equal(restored.plan_cov, controller.plan_cov)
    runs = [sr.simulate(each, 40, seed=1) for each in (controller, restored)]
    np.testing.assert_array_equal(runs[0].u, runs[1].u)
    assert not (runs[0].status & (sr.Status.FAULT | sr.Status.LEARNING_SKIPPED)).any()
    with pytest.raises(ValueError, match="it differs in W, V"):
        sr.Controller(everything_on(), [0, 0], 0.01).restore(tmp_path / "state")

    runs[0].save(tmp_path / "run")
    for name, value in vars(sr.Run.load(tmp_path / "run")).items():
        np.testing.assert_equal(value, getattr(runs[0], name))
    labels = [panel.get_ylabel() for panel in runs[0].plot().axes]
    assert {"circle", "constraints[1]", "outputs[1]", "p3"} <= set(labels)


def test_a_plans_picture_has_its_tube_and_limits():
    plan = sr.solve(sr.plants.room(), [21, 19], [0.01, 0.25])
    *_, comfort = plan.plot().axes
    assert comfort.get_ylabel() == "comfort"
    assert [line.get_ydata()[0] for line in comfort.lines if line.get_label() == "bound"] == [20]
    corners = comfort.collections[0].get_paths()[0].vertices[:, 1]
    assert corners.min() == pytest.approx((plan.x - 1.96 * plan.std)[1:, 0].min())
