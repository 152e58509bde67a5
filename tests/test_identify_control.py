"""From a log alone to a limit that is kept."""

import numpy as np
import pytest
from nonlinear_plants import CASES, margins, step_test, terms, true_controller
from random_logs import lag, log_of, steps

import srmpc_nb as sr


def assert_keeps_the_risk(case, found):
    problem = found.problem(**terms(case, found.model.measure))
    controllers = sr.Controller(problem, found.x_last, found.cov_last), true_controller(case)
    own, true = (margins(case, each, 5000, np.random.default_rng(1)) for each in controllers)
    assert np.mean(own < 0) <= 0.02
    assert own.mean() <= 1.5 * true.mean()


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow("tanks", "valve", "fan")
def test_the_risk_is_kept_on_a_nonlinear_plant_with_little_more_margin_than_the_true_models(name):
    assert_keeps_the_risk(CASES[name], sr.identify(step_test(CASES[name], np.random.default_rng(0))))


@pytest.mark.slow
def test_a_network_keeps_the_risk_too():
    found = sr.identify(step_test(CASES["exchanger"], np.random.default_rng(0)), nonlinear=True)
    assert found.nonlinear
    assert_keeps_the_risk(CASES["exchanger"], found)


def test_a_controller_acts_ahead_of_a_forecast_and_of_a_price():
    rng = np.random.default_rng(0)
    u, outside = steps(rng, 2000), steps(rng, 2000, 23)
    y = lag(u, delay=2) + lag(outside, gain=1) + 0.02 * rng.normal(size=2000)
    found = sr.identify(log_of(u, y, forecast={"outside": outside})).with_params(price=1)
    problem = found.problem(
        horizon=24,
        cost=lambda x, u, p: p["price"] * u[0],
        u_min=-1,
        u_max=1,
        constraints=[sr.Constraint(found.model.measure, lower=0)],
        forecast={"outside": np.repeat([0.5, -0.9], [60, 40])},
    )
    run = sr.simulate(sr.Controller(problem, [0.5], found.cov_last), 100)
    assert run.u[[56, 59], 0] == pytest.approx([-0.25, 0.45], abs=0.05)
    assert run.x[:, 0].min() > -0.01
    with pytest.raises(ValueError, match="'outside' is a forecast"):
        found.with_params(outside=1)
