"""A simulation has all the uncertainty that its problem states, and does what its `plant` says."""

import copy
import functools

import numpy as np
import pytest
from cases import scalar_problem
from scipy.stats import norm

import srmpc_nb as sr

ORDINARY = {"objective": "nominal", "qp_solver": "riccati"}
QUIET = {"workers": 1, "progress": False}


@functools.cache
def loaded_lag():
    return sr.Model.from_map(
        lambda x, u, p: 0.8 * x + u + p["load"], nx=1, nu=1, params={"load": 0.0}, state_names=["x"]
    )


def problem(**changes):
    settings = {"horizon": 10, "Q": 1, "R": 1e-6, "W": 0, "V": 1e-8, "x_ref": 0.9, "u_min": -3, "u_max": 3}
    settings |= {
        "constraints": [sr.Constraint(lambda x, u, p: [x[0], p["load"]], upper=[1, 9], penalty=2, name="top")]
    }
    return sr.Problem(loaded_lag(), **settings | changes)


def learning(*estimate, cov0=0, **limits):
    return sr.Controller(problem(estimate={"load": sr.Estimate(*estimate, **limits)}), [0], cov0, **ORDINARY)


def loads(run):
    """What the plant's own equation says that they were."""
    return (run.x[1:] - 0.8 * run.x[:-1] - run.u[:-1])[:, 0]


@pytest.mark.parametrize("noise", ["gaussian", "uniform"])
def test_a_learnt_parameter_drifts_as_stated(noise):
    run = sr.simulate(learning(1, 1e-4), 3000, noise=noise)
    assert loads(run)[0] == 0
    assert np.diff(loads(run)).std() == pytest.approx(0.01, rel=0.05)
    np.testing.assert_allclose(run.constraints["top"][:-1, 1], loads(run), atol=1e-12)


def test_it_stays_inside_its_bounds_and_a_second_run_goes_on_from_the_first():
    controller = learning(1, 1e-3, lower=-0.1, upper=0.5)
    first, second = (loads(sr.simulate(controller, 2000, seed=seed)) for seed in range(2))
    assert -0.1 < first.min() < -0.09 and 0.49 < first.max() < 0.5
    assert second[0] == pytest.approx(first[-1], abs=1e-3)


def test_the_cost_of_a_sample_has_that_samples_parameter():
    controller = learning(1, 1e-2)
    controller.set_constraint("top", upper=[9, 0])
    run = sr.simulate(controller, 200, seed=2)
    assert run.violation["top"].any()
    tracking = 0.5 * (run.x[:, 0] - 0.9) ** 2 + 0.5e-6 * run.u[:, 0] ** 2
    np.testing.assert_allclose(run.cost, tracking + (run.violation["top"] ** 2).sum(axis=1), atol=1e-12)


def test_a_model_as_the_plant_is_constant_and_a_problem_drifts_as_it_says():
    controller, model = learning(1, 1e-4), loaded_lag().with_params(load=0.3)
    np.testing.assert_allclose(loads(sr.simulate(controller, 50, plant=model, from_prior=True)), 0.3)
    plant = problem(estimate={"load": sr.Estimate(1, 1e-2)}).replace(model=model)
    drifted = loads(sr.simulate(controller, 1000, plant=plant))
    assert drifted[0] == pytest.approx(0.3) and np.diff(drifted).std() == pytest.approx(0.1, rel=0.1)


def test_compare_draws_the_parameters_and_the_start_from_the_prior():
    """The second of two samples is at 0.9 + load. With a wide start, the first is beyond too."""
    shares = [
        sr.compare({"a": controller}, samples, seeds=400, **options, **QUIET).limits["a"]["top[0]"].share
        for controller, samples, options in [
            (learning(0.15**2), 2, {}),
            (learning(0, cov0=1), 1, {}),
            (learning(0.15**2), 2, {"from_prior": False}),
            (learning(0, cov0=1), 1, {"true_x0": [0]}),
        ]
    ]
    np.testing.assert_allclose(shares[:2], [norm.sf(0.1 / 0.15) / 2, norm.sf(1)], atol=0.04)
    assert shares[2:] == [0, 0]


def test_simulate_repeats_one_run_of_a_comparison():
    controller = learning(0.1, 1e-3, cov0=0.1)
    result = sr.compare({"a": controller}, 20, seeds=[7], **QUIET)
    assert sr.simulate(copy.copy(controller), 20, seed=7, from_prior=True).mean_cost == result.costs["a"][0]


def test_a_controller_that_does_not_learn_meets_the_same_plant():
    fixed = sr.Controller(problem(), [0], 0, **ORDINARY)
    result = sr.compare({"fixed": fixed, "learning": learning(0.1, 1e-5)}, 100, seeds=10, **QUIET)
    assert (result.costs["learning"] < result.costs["fixed"]).all()


@pytest.mark.parametrize(("ours", "theirs"), [(0, 3), (2, 0), (2, 5), (2, 2)])
def test_the_plants_own_delay_acts(ours, theirs):
    stated = scalar_problem(input_delay=ours, W=0, R=30, x_ref=1)
    controller = sr.Controller(stated, [0], 0.01, **ORDINARY)
    run = sr.simulate(controller, 20, plant=stated.replace(input_delay=theirs))
    np.testing.assert_allclose(
        (run.x[1:] - 0.9 * run.x[:-1])[:, 0], np.r_[[0] * theirs, run.u[:, 0]][:19], atol=1e-12
    )


def test_the_plants_own_sensors_and_actuators_act():
    stated = scalar_problem(W=0, x_ref=8, R=0.01)
    plant = stated.replace(measure_every=3, u_max=0.7, du_max=0.2, angles=[0])
    run = sr.simulate(sr.Controller(stated, [0], 0, **ORDINARY), 30, plant=plant)
    np.testing.assert_array_equal(np.isnan(run.y[:, 0]), np.arange(30) % 3 > 0)
    assert run.status[1] & sr.Status.MEASUREMENT_MISSING
    np.testing.assert_allclose((run.x[1:5] - 0.9 * run.x[:4])[:, 0], [0.2, 0.4, 0.6, 0.7])
    assert run.x.max() > 4 and np.nanmax(abs(run.y)) <= np.pi


def test_the_plants_own_forecast_is_what_happens_and_another_constant_is_refused():
    stated = problem(forecast={"load": np.linspace(0, 1, 30)})
    controller = sr.Controller(stated, [0], 0, **ORDINARY)
    np.testing.assert_allclose(
        loads(sr.simulate(controller, 5, plant=stated.replace(forecast={"load": -1}))), -1
    )
    np.testing.assert_allclose(loads(sr.simulate(controller, 5, plant=stated)), np.arange(5, 9) / 29)
    with pytest.raises(ValueError, match="plant_forecast"):
        sr.simulate(controller, 5, plant=loaded_lag().with_params(load=2))


def recorded(controller, recorder, samples, y):
    for _ in range(samples):
        controller.prepare()
        controller.feedback([y])
        recorder.record()


def test_a_recorder_judges_each_sample_by_the_limits_of_its_time(tmp_path):
    controller = sr.Controller(problem(W=1), [3], 1, **ORDINARY)
    recorder = sr.Recorder(controller, 100)
    recorded(controller, recorder, 4, 3)
    controller.set_constraint("top", upper=5)
    controller.set_bounds(u_max=2)
    recorded(controller, recorder, 3, 3)
    controller.set_constraint("top", upper=-1)
    recorder.run().save(tmp_path / "run")
    run = sr.Run.load(tmp_path / "run")
    np.testing.assert_allclose(run.violation["top"][:, 0], [2] * 4 + [0] * 3, atol=1e-6)
    np.testing.assert_array_equal(run.u_limits[:, 1, 0], [3] * 4 + [2] * 3)
    assert run.u_max == 2 and run.constraint_upper["top"][0] == 5


@pytest.mark.parametrize("saved_after", [1, 3, 4, 500])
def test_a_recorder_neither_invents_nor_drops_samples_at_a_restore_or_a_reset(saved_after, tmp_path):
    old, new = (sr.Controller(problem(W=1), [0], 1, **ORDINARY) for _ in range(2))
    sr.simulate(old, saved_after)
    old.save(tmp_path / "old")
    recorder = sr.Recorder(new, 100)
    recorded(new, recorder, 4, 0.1)
    sent = recorder.run().u
    new.restore(tmp_path / "old")
    recorded(new, recorder, 1, 0.2)
    for _ in range(2):
        new.reset([0], 1)
        recorded(new, recorder, 1, 0.3)
    np.testing.assert_array_equal(recorder.run().y[:, 0], [0.1] * 4 + [0.2, 0.3, 0.3])
    np.testing.assert_array_equal(recorder.run().u[:4], sent)
