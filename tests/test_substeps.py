"""A model that leaves `substeps` out is accurate to 0.1% of a sample's change. SciPy is the reference."""

import copy
import functools

import numpy as np
import pytest
from cases import linear_ode, scipy_step
from compilers import require
from exported import Exported
from scipy.linalg import expm

import srmpc_nb as sr
from srmpc_nb.problem.substeps import fewest_substeps

ORDINARY = {"objective": "nominal", "qp_solver": "riccati"}


def exact(A, B):
    whole = expm(np.r_[np.c_[A, B], np.zeros((1, 3))])
    return whole[:2, :2], whole[:2, 2]


def lags(tau, **options):
    return linear_ode([[-1 / tau, 0], [0.1, -0.1]], [1 / tau, 0], **options)


def swing_rates(x, u, p):
    """Its drag makes it stiff only where it is fast."""
    return [x[1], -p[0] * np.sin(x[0]) - p[1] * x[1] ** 3 + u[0]]


@functools.cache
def swing(substeps=None):
    return sr.Model.from_ode(swing_rates, nx=2, nu=1, dt=0.1, substeps=substeps, params={"g": 1, "drag": 1})


def swing_problem(substeps=None, **changes):
    settings = {"horizon": 12, "Q": [0, 1], "R": 1e-5, "u_min": -500, "u_max": 500, "W": 1e-8, "V": 1e-6}
    return sr.Problem(swing(substeps), **settings | changes)


def misses(controller, x, samples):
    """For each sample, the worst error of a stage of the plan, and its largest change. And the last state."""
    ws, found = controller._ws, []
    for _ in range(samples):
        controller.prepare()
        starts, ends = ws.z[:13].copy(), ws.f[:13].copy()
        true = np.array([scipy_step(swing_rates, z[:2], z[2:], [1, 1], 0.1) for z in starts[::4]])
        found.append([abs(true - ends[::4]).max(axis=0), abs(ends - starts[:, :2]).max(axis=0)])
        x = scipy_step(swing_rates, x, controller.feedback(x), [1, 1], 0.1)
        assert not controller.status & ~sr.Status.LEARNING_SKIPPED
    return *np.moveaxis(found, 1, 0), x


@pytest.mark.parametrize("integrator", ["rk4", "implicit"])
def test_step_and_linearize_on_random_linear_plants_in_odd_units(integrator):
    rng = np.random.default_rng(0)
    for _ in range(200):
        rate, turn = 10 ** rng.uniform(-2, 1.5), rng.uniform(0, np.pi / 2)
        modes = rng.choice(
            [
                np.diag([-rate, rng.uniform(-1, 1)]),
                [[-np.cos(turn), np.sin(turn)], [-np.sin(turn), -np.cos(turn)]] * np.array(min(rate, 6)),
            ]
        )
        basis = np.diag(10 ** rng.uniform(-5, 5, 2)) @ (np.eye(2) + 0.3 * rng.normal(size=(2, 2)))
        A, B, x = basis @ modes @ np.linalg.inv(basis), basis @ rng.normal(size=2), basis @ rng.normal(size=2)
        model, (Ad, Bd) = linear_ode(A, B, integrator), exact(A, B)
        error, change = np.linalg.solve(basis, np.c_[model.step(x, [1]) - Ad @ x - Bd, Ad @ x + Bd - x]).T
        assert np.linalg.norm(error) <= 1e-3 * np.linalg.norm(change)
        at_rest = np.linalg.solve(basis, model.linearize([0, 0], [0])[0] @ basis)
        assert abs(at_rest - expm(modes)).max() <= 2e-3 * abs(expm(modes) - np.eye(2)).max()


def test_step_on_a_nonlinear_plant_depends_on_its_point_alone():
    rng, model = np.random.default_rng(0), swing()
    first = model.step([0.1, 0.2], [0.3])
    for _ in range(50):
        x, u = rng.normal(size=2) * 10 ** rng.uniform(-1, 1.3), rng.normal(0, 10, 1)
        true = scipy_step(swing_rates, x, u, [1, 1], 0.1)
        assert abs(model.step(x, u) - true).max() <= 1e-3 * abs(true - x).max()
    np.testing.assert_array_equal(model.step([0.1, 0.2], [0.3]), first)


@pytest.mark.parametrize("push", [1e3, 1e4, 3e4])
def test_a_plant_that_turns_stiff_within_the_sample_does_not_overflow(push):
    np.testing.assert_allclose(
        swing().step([0, 0], [push]), scipy_step(swing_rates, [0, 0], [push], [1, 1], 0.1), rtol=1e-3
    )


def test_a_fast_forcing_is_resolved_though_no_mode_is_fast():
    model = swing().with_params(drag=0)
    true = scipy_step(swing_rates, [0.3, 150], [0], [1, 0], 0.1)
    assert abs(model.step([0.3, 150], [0]) - true)[1] <= 1e-3 * abs(true[1] - 150)


def test_substeps_that_are_given_are_taken():
    assert lags(0.4, substeps=1).step([0, 0], [1])[0] == pytest.approx(
        1 - np.polyval([1 / 24, 1 / 6, 1 / 2, 1, 1], -2.5)
    )


def test_a_plant_too_fast_for_any_number_is_refused():
    with pytest.raises(ValueError, match="implicit"):
        lags(1e-5).step([0, 0], [1])
    with pytest.raises(ValueError, match=r"time constant of 0\.001.*implicit.*substeps"):
        sr.Controller(sr.Problem(lags(1e-3), horizon=10, Q=1, R=1, W=1, V=1), [0, 0], 1)


@pytest.mark.parametrize("integrator", ["rk4", "implicit"])
def test_a_mode_that_a_setter_makes_fast_is_resolved_before_anything_excites_it(integrator):
    slow = 20 if integrator == "rk4" else 1e-5
    problem = sr.Problem(lags(slow, integrator=integrator), horizon=10, Q=[1, 0], R=1e-8, W=1e-6, V=1e-6)
    controller = sr.Controller(problem, [0, 0], 1e-6, **ORDINARY)
    controller.prepare()
    controller.feedback([0, 0])
    controller.set_params(lags(0.4).params)
    controller.set_reference(x_ref=[1, 0])
    controller.prepare()
    assert controller.feedback([0, 0])[0] * (1 - np.exp(-2.5)) == pytest.approx(1, abs=1e-3)
    assert controller.status == 0


def test_a_mode_too_fast_for_the_most_is_flagged_for_as_long_as_it_lasts():
    problem = sr.Problem(lags(20), horizon=10, Q=[1, 0], R=1e-8, W=1e-6, V=1e-6)
    controller = sr.Controller(problem, [0, 0], 1e-6, **ORDINARY)
    for tau, flagged in [(1 / 180, True), (1 / 180, True), (20, False)]:
        controller.set_params(lags(tau).params)
        controller.prepare()
        controller.feedback([0, 0])
        assert bool(controller.status & sr.Status.NOT_CONVERGED) == flagged


@pytest.mark.parametrize("objective", ["nominal", "self-reflective"])
def test_the_plan_is_accurate_where_a_setter_sends_it_and_the_work_falls_again(objective):
    controller = sr.Controller(
        swing_problem(du_max=10), [0, 0], 1e-6, objective=objective, qp_solver="riccati"
    )
    controller.set_reference(x_ref=[0, 6])
    errors, changes, x = misses(controller, np.zeros(2), 60)
    assert x[1] > 5.5
    assert (errors.max(axis=1) <= 1e-3 * changes.max(axis=1)).all()
    assert (errors <= 1e-3 * changes.max(axis=0)).all()
    assert controller._ws.extra_substeps > 4
    controller.set_reference(x_ref=[0, 0])
    misses(controller, x, 250)
    assert controller._ws.extra_substeps == 0


def test_a_jump_that_comes_into_the_plan_at_a_steady_speed_is_resolved_as_far_as_that_pays():
    model = sr.Model.from_ode(lambda x, u, p: [1 + u[0], 0.5 + np.where(x[0] > 40.4, 1, 0)], nx=2, nu=1, dt=1)
    controller = sr.Controller(sr.Problem(model, horizon=12, Q=0, R=1, W=0, V=1), [0, 0], 0, **ORDINARY)
    for _ in range(60):
        controller.prepare()
        controller.feedback([np.nan, np.nan])
    assert controller.x_hat[1] == pytest.approx(29.5 + 18.6, abs=0.02)  # one substep is 0.23 off
    assert controller._ws.extra_substeps < 40


def test_a_loop_for_which_one_substep_will_do_keeps_its_inputs():
    problems = (swing_problem(substeps, Q=1, R=1, x_ref=[0.3, 0], du_max=10) for substeps in (None, 1))
    left_out, one = (sr.simulate(sr.Controller(p, [0, 0], 1e-6, **ORDINARY), 100) for p in problems)
    np.testing.assert_allclose(left_out.u, one.u, rtol=0, atol=1e-12)


def test_the_choice_is_copied_saved_and_made_alike_in_c(tmp_path):
    require("cc")
    controller = sr.Controller(swing_problem(du_max=10), [0, 0], 1e-6, **ORDINARY)
    chip, restored = Exported(controller), copy.copy(controller)
    controller.set_reference(x_ref=[0, 6])
    assert chip.call("set_reference", [0, 6], 1, None, 0) == 0
    first = sr.simulate(controller, 30)
    controller.save(tmp_path / "fast")
    restored.restore(tmp_path / "fast")
    second = sr.simulate(controller, 30, seed=1)
    np.testing.assert_array_equal(sr.simulate(restored, 30, seed=1).u, second.u)
    for y, u in zip(np.r_[first.y, second.y], np.r_[first.u, second.u], strict=True):
        chip.prepare()
        np.testing.assert_allclose(chip.feedback(y), u, atol=1e-6)


@pytest.mark.parametrize(("tau", "guess"), [(1, 1), (0.3, 5), (5, 0.05)])
def test_a_fit_does_not_absorb_the_integrators_error(tau, guess):
    rng, lag = np.random.default_rng(0), _lag()
    u, x, decay = rng.normal(size=500), np.zeros(500), np.exp(-1 / tau)
    for k in range(499):
        x[k + 1] = decay * x[k] + (1 - decay) * u[k]
    log = sr.Log(np.arange(500), u, x + 0.01 * rng.normal(size=500))
    problem = sr.Problem(lag.with_params(tau=guess), horizon=10, Q=1, R=1, W=1e-6, V=1e-4)
    found = sr.fit(problem, log, params=["tau"], x0=[0], progress=False)
    assert found.converged
    assert abs(found.params["tau"] - tau) < 3 * found.std["tau"] < 0.05 * tau
    assert np.std(sr.replay(found.problem, log, [0], 1e-4).innovation) < 0.011


@functools.cache
def _lag():
    return sr.Model.from_ode(lambda x, u, p: (u - x) / p["tau"], nx=1, nu=1, dt=1, params={"tau": 1.0})


def test_a_reference_with_no_weight_counts_where_one_was_given():
    """Were the rotor taken to stay where it started, the spring would be twisted, and 30 times as stiff."""

    def rates(x, u, p):
        torque = (30 + 200 * (x[2] - x[0]) ** 2) * (x[2] - x[0])
        return [x[1], 4 * torque - x[1], x[3], 10 * (u[0] - torque) - x[3]]

    model = sr.Model.from_ode(rates, nx=4, nu=1, dt=0.05, integrator="implicit")
    counts = [
        fewest_substeps(sr.Problem(model, horizon=5, Q=Q, R=1, x_ref=[1.2, 0, 1.2, 0], W=1, V=1), np.zeros(4))
        for Q in ([1, 0, 0, 0], 1)
    ]
    assert counts[0] == counts[1] <= 4


def test_the_gradient_follows_substeps_that_the_plan_has_added():
    """The spring hardens away from its reference. With that number given, the result is the same."""

    def controller(substeps):
        def rates(x, u, p):
            return [x[1], u[0] - 100 * x[0] - 100 * x[0] ** 3 - x[1]]

        model = sr.Model.from_ode(rates, nx=2, nu=1, dt=0.1, substeps=substeps)
        problem = sr.Problem(model, horizon=10, Q=1, R=1, P_N=1, C=[[1, 0]], W=1e-4, V=1e-4)
        return sr.Controller(problem, [0.7, 0], 1e-2, objective="dual", qp_solver="riccati")

    free = controller(None)
    fewest, extra = int(free._ws.fewest_substeps), int(free._ws.extra_substeps)
    assert 0 < extra <= fewest
    given = controller(fewest + extra)
    for each in (free, given):
        each.prepare()
    np.testing.assert_allclose(free.loss_gradient, given.loss_gradient, rtol=1e-6)
