"""Late readings, the moving-horizon filter, and the range of a state."""

import copy
import functools

import casadi as ca
import numpy as np
import pytest
from exported import Exported
from wrong_plants import START, real, stated

import srmpc_nb as sr
from srmpc_nb import Status

MOVING = {"filter": "moving-horizon"}
NAN = np.nan


@functools.cache
def with_a_laboratory(name):
    """The second state is read only now and then."""
    return stated(name).replace(C=np.eye(2), V=[stated(name).V[0, 0], 1e-4], measure_every=[1, 0])


@functools.cache
def _controller(name, options):
    return sr.Controller(with_a_laboratory(name), *START[name], qp_solver="riccati", **dict(options))


def controller(name, **options):
    return copy.copy(_controller(name, tuple(options.items())))


def record(name, steps, **changes):
    plant = real(name, **changes)
    plant = plant.replace(C=np.eye(2), V=[plant.V[0, 0], 1e-4], measure_every=[1, 7])
    return sr.simulate(controller(name), steps, plant=plant)


def feed(loop, run, delay):
    """The laboratory's results come so late. Returns the estimates."""
    estimates = []
    for k, y in enumerate(run.y):
        loop.prepare(run.u[k - 1] if k else None)
        loop.feedback([y[0], run.y[k - delay, 1] if k >= delay else NAN], age=[0, delay])
        estimates.append(np.r_[loop.estimate] if isinstance(loop, Exported) else loop.x_hat)
        assert not loop.status & (Status.MEASUREMENT_MISSING | Status.MEASUREMENT_REJECTED)
    return np.array(estimates)


def kalman_filter(problem, run, x, P):
    (A, B), estimates = problem.model.linearize(x, [0]), []
    offset = problem.model.step([0, 0], [0])
    for y, u in zip(run.y, run.u, strict=True):
        used = ~np.isnan(y)
        C = problem.C[used]
        G = P @ C.T @ np.linalg.inv(C @ P @ C.T + problem.V[np.ix_(used, used)])
        x, P = x + G @ (y[used] - C @ x), P - G @ C @ P
        estimates.append(x)
        x, P = A @ x + B @ u + offset, A @ P @ A.T + problem.W
    return np.array(estimates)


@pytest.mark.parametrize("delay", [0, 1, 4, 6])
@pytest.mark.parametrize("options", [{}, MOVING], ids=["ekf", "moving-horizon"])
def test_on_a_linear_plant_it_is_the_kalman_filter(options, delay):
    run, loop = record("room", 60), controller("room", window=6, **options)
    expected = kalman_filter(loop.problem, run, np.array(START["room"][0]), np.diag(START["room"][1]))
    all_in = np.arange(60) % 7 >= delay
    np.testing.assert_allclose(feed(loop, run, delay)[all_in], expected[all_in], rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "options", "changes"),
    [("tanks", {}, {"w": 9, "leak": 0.1}), ("room", MOVING, {"w": 9, "outside": -5})],
    ids=["nonlinear", "moving-horizon"],
)
def test_a_late_reading_gives_what_it_would_have_on_time_while_the_filter_adapts(name, options, changes):
    run, all_in = record(name, 300, **changes), np.arange(300) % 7 >= 4
    np.testing.assert_allclose(
        feed(controller(name, window=6, **options), run, 4)[all_in], run.x_hat[all_in], atol=1e-8
    )
    assert run.has_adapted


def test_a_sensor_that_is_always_late_keeps_the_risk_with_no_flag():
    loop, plant = sr.Controller(stated("room"), *START["room"], window=2), real("room", outside=-5)
    rng, x, readings, beyond, flagged = np.random.default_rng(0), np.array([21, 20.5]), [NAN, NAN], 0, 0
    for _ in range(10_000):
        readings.append(rng.normal(x[0], 0.1))
        loop.prepare()
        x = rng.normal(plant.model.step(x, loop.feedback([readings[-3]], age=2)), [0.1, 0.002**0.5])
        beyond, flagged = beyond + (x[0] < 20), flagged + (loop.status != 0)
    assert 10 < beyond <= 150
    assert flagged < 100


@pytest.mark.parametrize(("window", "age", "y"), [(0, 1, 20.5), (6, 7, 20.5), (6, np.inf, 20.5), (6, 3, 85)])
def test_one_that_is_too_old_or_absurd_is_rejected(window, age, y):
    first, second = (controller("room", window=window) for _ in range(2))
    for loop in (first, second):
        sr.simulate(loop, 20)
        loop.prepare()
    assert first.feedback([20.3, y], age=[0, age]) == pytest.approx(second.feedback([20.3, NAN]), abs=1e-9)
    assert (first.status, second.status) == (Status.MEASUREMENT_REJECTED, 0)


@pytest.mark.parametrize("age", [-1, 0.5, [0, 1, 2], "old"])
def test_an_age_that_cannot_be_meant_changes_nothing(age):
    loop = controller("room", window=6)
    loop.prepare()
    with pytest.raises((TypeError, ValueError), match="age"):
        loop.feedback([21, 20], age=age)
    assert np.isfinite(loop.feedback([21, 20], age=np.array([0, 0]))).all()


def test_plans_do_not_count_on_a_sensor_with_no_schedule():
    ours, without = controller("room"), sr.Controller(stated("room"), *START["room"], qp_solver="riccati")
    runs = [sr.simulate(loop, 30, plant=loop.problem.replace(V=0)) for loop in (ours, without)]
    np.testing.assert_allclose(runs[0].u, runs[1].u, atol=1e-9)
    np.testing.assert_allclose(ours.plan_cov, without.plan_cov, atol=1e-12)
    assert np.isnan(runs[0].y[:, 1]).all()
    assert not runs[0].status.any()


@pytest.mark.parametrize("options", [{}, MOVING], ids=["ekf", "moving-horizon"])
def test_the_window_is_saved(options, tmp_path):
    first, second, other = (controller("room", window=window, **options) for window in (6, 6, 0))
    feed(first, record("room", 23), 4)
    first.save(tmp_path / "saved")
    for loop in (second, other):
        loop.restore(tmp_path / "saved")
    for loop in (first, second, other):
        loop.prepare()
        loop.feedback([20.3, 20.2], age=[0, 3])
    np.testing.assert_array_equal(first.x_hat, second.x_hat)
    assert (second.status, other.status) == (0, Status.MEASUREMENT_REJECTED)


@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-9), ("single", 1e-3)])
def test_the_c_has_both(precision, tolerance):
    run, loop = record("tanks", 100, w=9, leak=0.1), controller("tanks", window=6, **MOVING)
    np.testing.assert_allclose(feed(Exported(loop, precision), run, 4), feed(loop, run, 4), atol=tolerance)


def test_a_replay_has_the_controllers_moving_horizon():
    loop = controller("tanks", window=6, **MOVING)
    run = sr.simulate(loop, 100, plant=real("tanks", w=9, leak=0.1).replace(C=np.eye(2), V=1e-4))
    replayed = sr.replay(loop.problem, sr.Log(run.time, run.u, run.y), *START["tanks"], window=6, **MOVING)
    np.testing.assert_allclose(replayed.x_hat, run.x_hat, atol=1e-9)


def batch_step(x, u, p):
    """Haseltine and Rawlings' A ⇌ B + C and 2 B ⇌ C, by Heun's method."""

    def rates(x):
        first, second = 0.5 * x[0] - 0.05 * x[1] * x[2], 0.2 * x[1] ** 2 - 0.01 * x[2]
        return [-first, first - 2 * second, first + second]

    early = rates(x)
    late = rates([x[i] + 0.25 * early[i] for i in range(3)])
    return [x[i] + 0.125 * (early[i] + late[i]) for i in range(3)]


RT, POOR_PRIOR = 32.84, ([0, 0, 4], 0.25)
BATCH = sr.Problem(
    sr.Model.from_map(batch_step, nx=3, nu=1),
    horizon=5,
    Q=0,
    R=1,
    C=[[RT] * 3],
    W=1e-6,
    V=0.0625,
    x_range=(0, None),
)


def batch_run(problem, steps, seed=0, prior=POOR_PRIOR, **options):
    loop = sr.Controller(problem, *prior, objective="nominal", qp_solver="riccati", **options)
    return loop, sr.simulate(loop, steps, true_x0=[0.5, 0.05, 0], seed=seed)


@pytest.mark.parametrize("options", [{}, MOVING | {"window": 12}], ids=["ekf", "moving-horizon"])
@pytest.mark.parametrize("seed", range(3))
def test_the_batch_reactor_ends_at_the_truth_from_a_poor_prior(seed, options):
    run = batch_run(BATCH, 120, seed, **options)[1]
    assert run.x_hat.min() >= 0
    assert run.x_hat[-1] == pytest.approx(run.x[-1], abs=0.02)


def test_with_no_range_an_amount_is_taken_for_negative():
    run = batch_run(BATCH.replace(x_range=None), 120)[1]
    assert run.x_hat.min() < -0.1


@pytest.mark.parametrize("prior", [([0.4, 0.2, 0.1], 0.01), POOR_PRIOR], ids=["inside", "on its bounds"])
def test_the_moving_horizon_converges_to_ipopts_solution(prior):
    """Further samples with no reading give it further passes over the same ones."""
    readings, passes = 10, 60
    loop, run = batch_run(BATCH, readings, prior=prior, window=readings + passes, **MOVING)
    for _ in range(passes):
        loop.prepare()
    opti = ca.Opti()
    x = opti.variable(3, readings + passes)
    cost = (
        ca.sumsqr(x[:, 0] - prior[0]) / prior[1] + ca.sumsqr(RT * ca.sum1(x[:, :readings]) - run.y.T) / 0.0625
    )
    for k in range(readings + passes - 1):
        cost += ca.sumsqr(x[:, k + 1] - ca.vertcat(*batch_step(x[:, k], 0, None))) / 1e-6
    opti.minimize(cost)
    opti.subject_to(ca.vec(x) >= 0)
    opti.set_initial(x, 0.2)
    opti.solver(
        "ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-10, "bound_relax_factor": 0}
    )
    best = opti.solve().value(x)
    assert (best[:, 0].min() < 1e-7) == (prior is POOR_PRIOR)
    np.testing.assert_allclose(loop.x_hat, best[:, -1], atol=1e-6)


def test_no_estimate_leaves_the_range():
    loop = batch_run(BATCH, 5)[0]
    loop.prepare()
    loop.feedback_state([-1, 0.1, 0.2])
    assert loop.x_hat.tolist() == [0, 0.1, 0.2]
    with pytest.raises(ValueError, match=r"x0 has x\[1\] at -0.1, outside its x_range"):
        loop.reset([0, -0.1, 0], 1)


@pytest.mark.parametrize("x_range", [0, (1, 0), (0, 1, 2), ([0, 0], None), (NAN, 1)])
def test_a_range_that_cannot_be_meant(x_range):
    with pytest.raises((TypeError, ValueError), match="x_range"):
        BATCH.replace(x_range=x_range)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [({"x_max": -1}, "outside its x_min and x_max"), ({"angle_states": [1]}, "goes round")],
)
def test_a_range_that_contradicts_the_problem(changes, cause):
    with pytest.raises(ValueError, match=cause):
        BATCH.replace(**changes)
