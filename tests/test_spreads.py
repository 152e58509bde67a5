"""Back-offs that the plan moves: the risk of the input that is sent, and the optimum that `solve` finds."""

import copy
import functools

import casadi as ca
import numpy as np
import pytest
from cases import BACK_ENDS
from exported import Exported
from scipy.linalg import expm
from scipy.stats import norm

import srmpc_nb as sr

NOISE = 1e-4
LAG = sr.Model.from_map(lambda x, u, p: p["a"] * x + p["b"] * u, nx=1, nu=1, params={"a": 0.8, "b": 0.5})


def uncertain_gain(spread, **changes):
    settings = {"horizon": 15, "Q": 1, "R": 0.01, "x_ref": 1.2, "x_max": 1, "u_min": -3, "u_max": 3}
    learnt = {"b": sr.Estimate(spread**2)}
    return sr.Problem(LAG, W=NOISE, V=NOISE, estimate=learnt, **settings | changes)


def act(controller, y):
    controller.prepare()
    return controller.feedback(np.array(y, float))


def risk_of(u, spread, x=0.0):
    """The next state is exactly Gaussian. One reading has halved the first variance."""
    return norm.sf(1, 0.8 * x + 0.5 * u, np.sqrt((spread * u) ** 2 + 1.32 * NOISE))


@pytest.mark.parametrize("solver", BACK_ENDS)
@pytest.mark.parametrize(
    ("spread", "target"), [(0.25, 1.2), (0.5, 1.2), (1, 1.2), (0.5, -3), (1, -3), (2, -3)]
)
def test_the_first_input_goes_as_far_as_its_risk_allows(spread, target, solver):
    """Even on the way down, since the gain may have the other sign."""
    controller = sr.Controller(uncertain_gain(spread, x_ref=target), [0], NOISE, qp_solver=solver)
    u = act(controller, [0])[0]
    assert u * target > 0
    assert risk_of(u, spread) == pytest.approx(0.01, rel=0.02)
    assert controller.status == 0


@pytest.mark.parametrize("target", [1.2, -3])
@pytest.mark.parametrize("side", ["python", "double", "single"])
def test_so_does_one_that_follows_a_new_target(side, target):
    """The plan was at rest, where the spread has no slope."""
    controller = sr.Controller(uncertain_gain(1, x_ref=0), [0], NOISE, qp_solver="riccati")
    if side != "python":
        controller = exported_at_rest(side).restarted()
    controller.prepare()
    if side == "python":
        controller.feedback_state([0])
        controller.set_reference(x_ref=target)
    else:
        controller.feedback_state([0.0])
        assert controller.call("set_reference", [target], 1, None, 0) == 0
    controller.prepare([0.0])
    u = controller.feedback(np.zeros(1))[0]
    assert u * target > 0
    assert 0.005 < risk_of(u, 1) < 0.013
    assert controller.status == 0


@functools.cache
def exported_at_rest(precision):
    return Exported(sr.Controller(uncertain_gain(1, x_ref=0), [0], NOISE, qp_solver="riccati"), precision)


@pytest.mark.parametrize("x", [-1.5, -0.5, 0.6])
def test_and_one_that_follows_a_jump_of_the_estimate(x):
    controller = sr.Controller(uncertain_gain(0.5), [0], NOISE)
    controller.prepare()
    u = controller.feedback_state([x], cov=np.diag([NOISE / 2, 0.25]))[0]
    assert u > 0
    assert 0.002 < risk_of(u, 0.5, x) < 0.013  # near the limit, later stages hold it back too


@pytest.mark.parametrize("unit", [1e-5, 1e5])
def test_the_inputs_unit_does_not_matter(unit):
    problem = uncertain_gain(0.5 * unit, R=0.01 * unit**2, u_min=-3 / unit, u_max=3 / unit)
    controller = sr.Controller(problem.replace(model=LAG.with_params(b=0.5 * unit)), [0], NOISE)
    assert risk_of(unit * act(controller, [0])[0], 0.5) == pytest.approx(0.01, rel=0.02)


def test_two_inputs_share_the_risk_by_what_is_known_of_each():
    """In a limit on the load that they draw together, which is a row of their own stage."""
    model = sr.Model.from_map(lambda x, u, p: 0.5 * x + u[0] + u[1], nx=1, nu=2, params={"draw": [1.0, 1.0]})
    load = sr.Constraint(lambda x, u, p: p["draw"] @ u, upper=1, name="load")
    learnt = {"draw": sr.Estimate(0.3**2)}
    problem = sr.Problem(
        model, horizon=5, Q=1, R=[1e-3, 4e-3], x_ref=5, W=NOISE, V=NOISE, estimate=learnt, constraints=[load]
    )
    u = act(sr.Controller(problem, [0], NOISE), [0])
    assert norm.sf(1, u.sum(), 0.3 * np.linalg.norm(u)) == pytest.approx(0.01, rel=0.05)
    assert u[0] == pytest.approx(u[1], rel=0.02)


def test_noise_that_the_input_makes_counts_too():
    problem = uncertain_gain(1).replace(estimate=None, W=lambda x, u, p: NOISE + u[0] ** 2)
    assert risk_of(act(sr.Controller(problem, [0], NOISE), [0])[0], 1) == pytest.approx(0.01, rel=0.05)


def test_caution_ends_with_the_doubt():
    def step_cost(objective):
        controller = sr.Controller(uncertain_gain(0.5), [0], NOISE, objective=objective)
        sr.simulate(controller, 1000)
        controller.set_reference(x_ref=-1)
        return sr.simulate(controller, 100).cost.sum()

    assert step_cost("dual") < 1.05 * step_cost("nominal")


@pytest.mark.parametrize("objective", ["dual", "self-reflective"])
@pytest.mark.parametrize("R", [1e-2, 1e-4, 1e-6])
def test_two_cheap_inputs_with_uncertain_gains_do_not_run_apart(objective, R):
    """Along their difference the objective's own term has up to 50,000 times the cost's curvature."""
    model = sr.Model.from_map(lambda x, u, p: 0.5 * x + p["g"] @ u, nx=1, nu=2, params={"g": [1.0, 1.0]})
    learnt = {"g": sr.Estimate(0.09)}
    problem = sr.Problem(model, horizon=5, Q=1, R=[R, 4 * R], x_ref=5, W=NOISE, V=0.1, estimate=learnt)
    costs = []
    for each in (objective, "nominal"):
        controller = sr.Controller(problem, [0], NOISE, objective=each)
        runs = [sr.simulate(copy.copy(controller), 100, seed=seed, from_prior=True) for seed in range(20)]
        assert max(np.abs(run.u).max() for run in runs) < 10
        costs.append(np.mean([run.mean_cost for run in runs]))
    assert costs[0] < 1.05 * costs[1]


def by_ipopt(spread, V, target, horizon, start):
    """The least expected cost over the inputs and the feedback gains, with each stage's risk at 1%."""
    opti = ca.Opti()
    u, K = opti.variable(horizon), opti.variable(horizon, 2)
    x, Sigma, cost, C = 0, ca.diag(ca.DM([NOISE, spread**2])), 0, ca.DM([[1, 0]])
    W, B, P = ca.diag(ca.DM([NOISE, 0])), ca.DM([0.5, 0]), None
    for k in range(horizon):
        Sigma = Sigma - Sigma @ C.T @ C @ Sigma / (Sigma[0, 0] + V)
        P = Sigma if P is None else P
        known, A = P - Sigma, ca.blockcat([[0.8, u[k]], [0, 1]])
        cost += ((x - target) ** 2 + P[0, 0] + 0.1 * (u[k] ** 2 + K[k, :] @ known @ K[k, :].T)) / 2
        closed = A - B @ K[k, :]
        x, P, Sigma = (
            0.8 * x + 0.5 * u[k],
            closed @ known @ closed.T + A @ Sigma @ A.T + W,
            A @ Sigma @ A.T + W,
        )
        opti.subject_to(x + norm.isf(0.01) * ca.sqrt(P[0, 0]) <= 1)
    cost += ((x - target) ** 2 + P[0, 0]) / 2
    opti.minimize(cost + 1e-12 * ca.sumsqr(K))
    opti.set_initial(u, start)
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-11})
    found = opti.solve()
    return found.value(u), found.value(cost)


@pytest.mark.parametrize(
    ("spread", "V", "target"),
    [(0.1, 1e-4, 1.2), (0.5, 1e-4, 1.2), (0.5, 0.1, 1.2), (1, 0.01, 1.2), (1, 1e-4, -3)],
)
def test_solve_finds_ipopts_optimum(spread, V, target):
    problem = uncertain_gain(spread, horizon=5, R=0.1, P_N=1, x_ref=target, u_min=None, u_max=None)
    plan = sr.solve(problem.replace(V=V), [0], NOISE)
    u, cost = by_ipopt(spread, V, target, 5, 0.1 * np.sign(target))
    assert plan.converged
    np.testing.assert_allclose(plan.u[:, 0], u, atol=1e-5)
    assert plan.cost == pytest.approx(cost, rel=1e-6)


COUPLED = sr.Model.from_map(
    lambda x, u, p: p["A"].reshape(2, 2) @ x + p["gain"] * p["B"] * u[0],
    nx=2,
    nu=1,
    params={"A": np.zeros(4), "B": np.zeros(2), "gain": 1.0},
)


def random_plant(seed):
    """A lag, a lag behind another or a cart, with a target beyond its limit. Odd priors are wide."""
    rng = np.random.default_rng(seed)
    leak, spring, drag, push = rng.uniform([0.05, 0, 0.1, 0.3], [0.3, 0.3, 0.5, 1])
    rates = [
        [[-leak, 0.1, push], [-0.1, -drag, 0]],
        [[-leak, 0.3, 0], [-spring, -drag, push]],
        [[0, 0.3, 0], [0, -drag, push]],
    ][seed % 3]
    step, most = expm(np.r_[rates, np.zeros((1, 3))]), rng.choice([1.5, 3, 10])
    return sr.Problem(
        COUPLED.with_params(A=step[:2, :2].ravel(), B=step[:2, 2]),
        **{"horizon": 15, "Q": [1, 0.1], "R": 10 ** rng.uniform(-2.5, -0.5), "u_min": -most, "u_max": most},
        **{"W": 10 ** rng.uniform(-5, -3, 2), "V": 10 ** rng.uniform(-5, -2.5, 2)},
        x_ref=[rng.uniform(1.1, 1.5), 0],
        x_max=[1, np.inf],
        estimate={"gain": sr.Estimate((0.3 if seed % 2 else 0.05) ** 2)},
    )


def closed_loops(problem, **options):
    """The mean cost, whether each sample was beyond the limit, and the status of the step before it."""
    controller = sr.Controller(problem, [0, 0], NOISE, qp_solver="riccati", **options)
    runs = [sr.simulate(copy.copy(controller), 250, seed=seed, from_prior=True) for seed in range(24)]
    beyond, status = np.array([(run.x[1:, 0] > 1, run.status[:-1]) for run in runs]).transpose(1, 0, 2)
    return np.mean([run.mean_cost for run in runs]), beyond, status


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow(*map(str, range(6, 12)))
def test_it_keeps_the_risk_for_what_the_best_fixed_margin_costs(seed):
    problem = random_plant(seed)
    cost, beyond, status = closed_loops(problem)
    assert beyond[status == 0].mean() < 0.013
    assert np.mean(status != 0) < 0.005
    narrow, wide, best = 0, 0.6, np.nan
    for _ in range(8):
        margin = (narrow + wide) / 2
        fixed, crossed, _ = closed_loops(problem.replace(x_max=[1 - margin, np.inf]), objective="nominal")
        narrow, wide, best = (margin, wide, best) if crossed.mean() > 0.01 else (narrow, margin, fixed)
    assert cost <= 1.05 * best


@pytest.mark.parametrize("curvature", [0, 1])
def test_solve_converges_where_more_margins_are_active_than_the_inputs_can_hold(curvature):
    """The car passes from the limit of its grip to that of its motor."""
    plan = sr.solve(sr.plants.race_car([(6.28, curvature)]), [-0.7, 0, 0, 0, 0, 0], 1e-8)
    assert plan.converged
    assert (plan.x + norm.isf(0.01) * plan.std)[:, 4].max() == pytest.approx(1, abs=1e-5)


def test_solve_converges_where_an_input_costs_next_to_nothing():
    assert sr.solve(sr.plants.wall(), [4, 2, np.pi], [0.01, 0.01, 1e-3]).converged
