"""`fit` on logs whose truth is known."""

import dataclasses

import matplotlib
import numpy as np
import pytest
from cases import noisy_everything
from logged import lags, pendulum, simulated, with_params
from numba.core import event
from scipy.optimize import least_squares

import srmpc_nb as sr
from srmpc_nb.logs.misfit import Misfit
from srmpc_nb.logs.pieces import for_logs, pieces_of

matplotlib.use("Agg")

PLANTS = {"linear": (lags, ["a", "b", "gain"]), "nonlinear": (pendulum, ["gravity", "friction", "gain"])}


def guessed(problem, names, factor, noise=1):
    wrong = with_params(problem, **{name: problem.model.params[name] * factor for name in names})
    return wrong.replace(W=problem.W * noise, V=problem.V / noise)


@pytest.mark.parametrize("filtering", [True, False])
@pytest.mark.parametrize("plant", ["implicit", "everything"])
@pytest.mark.slow("implicit")
def test_the_gradient_is_exact(plant, filtering):
    rng = np.random.default_rng(0)
    if plant == "implicit":
        problem, names = pendulum("implicit").replace(W=[[2e-3, 1e-3], [1e-3, 3e-3]]), ["gravity", "gain"]
        log = simulated(pendulum(), 60, 0)
    else:
        problem, names = noisy_everything(forecast={}), ["p0", "p1", "p2", "p4", "p5"]
        log = sr.Log(
            rng.uniform(0.1, 0.7, 40).cumsum(), rng.normal(0, 0.2, (40, 2)), rng.normal(0, 0.2, (40, 2))
        )
    problem = for_logs(problem, [log])
    misfit = Misfit(problem, names, [pieces_of(problem, log)] * 2, lambda: None)
    at = misfit.guess(np.array([[0.3, 0.1], [0.2, -0.1]]))
    free = np.arange(len(at))

    def value(unknowns):
        return misfit.score(unknowns, free, filtering).value

    differences = [(value(at + step) - value(at - step)) / (2 * step.sum()) for step in 1e-5 * np.diag(at)]
    np.testing.assert_allclose(misfit.score(at, free, filtering).gradient, differences, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("method", ["prediction", "simulation"])
@pytest.mark.parametrize("plant", PLANTS)
def test_the_intervals_cover_the_truth(plant, method):
    make, names = PLANTS[plant]
    truth, covered = make() if method == "prediction" else make().replace(W=0), []
    for seed in range(100):
        found = sr.fit(
            guessed(make(), names, 1.1), simulated(truth, 400, seed), params=names, x0=[0, 0], method=method
        )
        assert found.converged
        covered += [
            abs(found.params[name] - truth.model.params[name]) < 1.96 * found.std[name] for name in names
        ]
    assert 0.9 <= np.mean(covered) <= 0.99


@pytest.mark.parametrize("noise", [100, 0.01])
@pytest.mark.parametrize("plant", PLANTS)
def test_the_noise_comes_within_a_quarter(plant, noise):
    make, names = PLANTS[plant]
    for seed in range(3):
        found = sr.fit(
            guessed(make(), names, 0.5, noise), simulated(make(), 5000, seed), params=names, x0=[0, 0]
        )
        for name in "WV":
            np.testing.assert_allclose(getattr(found.problem, name), getattr(make(), name), rtol=0.25)


def test_the_free_run_is_scipys_least_squares():
    log, names = simulated(pendulum(), 150, 1), PLANTS["nonlinear"][1]

    def errors(unknowns):
        model, x, found = (
            pendulum().model.with_params(dict(zip(names, unknowns, strict=False))),
            unknowns[3:],
            [],
        )
        for u, y in zip(log.u, log.y, strict=True):
            found.append(y[0] - x[0])
            x = model.step(x, u)
        return found

    theirs = least_squares(errors, [4, 0.5, 2, 0.3, 0], xtol=1e-12)
    ours = sr.fit(guessed(pendulum(), names, 1.2), log, params=names, x0=[0, 0], method="simulation")
    np.testing.assert_allclose([*ours.params.values(), *ours.x0], theirs.x, atol=1e-4)
    assert ours.rms[0] == pytest.approx(np.sqrt(2 * theirs.cost / 150), rel=1e-6)
    np.testing.assert_array_equal(ours.problem.W, pendulum().W)


@pytest.mark.parametrize("method", ["prediction", "simulation"])
@pytest.mark.parametrize("factors", [(10, 10, 10), (0.05, 20, 0.01), (0.1, 0.1, -3), (20, 0, 1)], ids=str)
def test_a_poor_guess(factors, method):
    names, truth = PLANTS["nonlinear"][1], pendulum().replace(W=[0, 1e-5])
    guess = with_params(
        pendulum(), **{n: truth.model.params[n] * f for n, f in zip(names, factors, strict=True)}
    )
    found = sr.fit(guess, simulated(truth, 600, 0), params=names, x0=[0, 0], method=method)
    assert found.params == pytest.approx(truth.model.params, rel=0.05)


@pytest.mark.parametrize("method", ["prediction", "simulation"])
@pytest.mark.parametrize("guess", [{"friction": 300}, {"gravity": 3000, "friction": 100}], ids=str)
def test_a_guess_at_which_the_integrator_blows_up(guess, method):
    truth = pendulum().replace(W=[0, 1e-5])
    log, names = simulated(truth, 600, 0), PLANTS["nonlinear"][1]
    found = sr.fit(with_params(pendulum(), **guess), log, params=names, x0=[0, 0], method=method)
    assert found.converged
    assert found.params == pytest.approx(truth.model.params, rel=0.05)


@pytest.mark.parametrize("method", ["prediction", "simulation"])
@pytest.mark.parametrize(("state", "actuator"), [(1e-8, 1), (1e8, 1), (1, 1e8), (1e4, 1e-4)])
def test_units_do_not_matter(state, actuator, method):
    log, names = simulated(lags(), 300, 0), ["a", "gain", "load"]
    plain = sr.fit(guessed(lags(), names, 0.7), log, params=names, x0=[0, 0], method=method)
    scaled = with_params(lags(), gain=0.5 * state / actuator).replace(
        W=lags().W * state**2, V=lags().V * state**2
    )
    other = sr.Log(log.t, log.u * actuator, log.y * state)
    found = sr.fit(guessed(scaled, names, 0.7), other, params=names, x0=[0, 0], method=method)
    for name, unit in zip(names, (1, state / actuator, state), strict=True):
        assert found.params[name] / unit == pytest.approx(plain.params[name], abs=0.02 * plain.std[name])
        assert found.std[name] / unit == pytest.approx(plain.std[name], rel=0.01)


def test_an_unstable_plant_logged_in_closed_loop():
    truth = with_params(lags(), a=1.3)
    log = simulated(truth, 4000, 0, feedback=lambda y: -1.8 * y[0])
    found = sr.fit(with_params(truth, a=2, gain=0.2), log, params=["a", "gain"], x0=[0, 0])
    assert found.converged
    assert found.params == pytest.approx({"a": 1.3, "gain": 0.5}, abs=0.02)
    assert found.rms.min() > 1e10
    with pytest.raises(ValueError, match='unstable plant needs method="prediction"'):
        sr.fit(truth, log, params=["a"], x0=[0, 0], method="simulation")


def test_several_logs_with_bounds_and_no_new_compile():
    starts = [[1, 0], [-0.5, 1], [0, -2]]
    logs = [simulated(pendulum(), 200, seed, x0) for seed, x0 in enumerate(starts)]
    sr.fit(pendulum(), logs[0], params="gain", x0=[0, 0])
    with event.install_recorder("numba:compile") as compiles:
        found = sr.fit(pendulum(), logs, params={"gravity": (1, None), "friction": (0, 0.4)}, x0=[0, 0])
    assert not compiles.buffer
    assert found.converged
    assert found.params == pytest.approx({"gravity": 4, "friction": 0.4}, abs=0.05)
    assert found.params["friction"] <= 0.4
    np.testing.assert_allclose(found.x0, starts, atol=0.2)
    assert len(found.plot().axes) == 6
    assert [line.split()[0] for line in str(found).splitlines()[2:4]] == ["gravity", "friction"]


@pytest.mark.parametrize("method", ["prediction", "simulation"])
def test_parameters_that_a_log_cannot_tell_apart_are_named(method):
    with pytest.warns(UserWarning, match="cannot tell gain and valve apart"):
        found = sr.fit(
            lags(), simulated(lags(), 300, 0), params=["a", "gain", "valve"], x0=[0, 0], method=method
        )
    assert found.indistinct == (("gain", "valve"),)
    assert found.std["a"] < 0.1
    assert found.std["gain"] == found.std["valve"] == np.inf
    with pytest.warns(UserWarning, match="do not determine gain"):
        sr.fit(lags(), simulated(lags(), 300, 0, size=0), params=["a", "gain"], x0=[0, 0], method=method)


@pytest.mark.parametrize("method", ["prediction", "simulation"])
@pytest.mark.slow
def test_a_time_constant_that_is_best_at_infinity_is_named(method):
    """The log's heaters push each other apart, which no time constant above 0 can do."""
    board, rng = sr.plants.tclab_fitted(), np.random.default_rng(0)
    t, u = 2 * np.arange(400), np.repeat(rng.uniform(0, 100, (8, 2)), 50, axis=0)
    blind = sr.Log(t, u, np.nan * u)
    x = sr.replay(with_params(board, tau_exchange=-3000), blind, [25] * 4, 0).x_hat
    log, params = sr.Log(t, u, rng.normal(x[:, 2:], 0.1)), {"gain1": None, "tau_exchange": (0, None)}
    with pytest.warns(UserWarning, match="do not determine tau_exchange"):
        found = sr.fit(board, log, params=params, x0=[25] * 4, method=method)
    assert found.converged
    assert found.params["tau_exchange"] > 1e6
    assert found.std["tau_exchange"] == np.inf
    assert found.params["gain1"] == pytest.approx(board.model.params["gain1"], rel=0.1)


def test_noise_that_no_reading_shows_keeps_its_guess():
    for seed in range(5):
        log = simulated(lags(), 500, seed)
        found = sr.fit(lags(), sr.Log(log.t, log.u, log.y * [1, np.nan]), params=["a"], x0=[0, 0.5])
        assert (found.problem.W[1, 1], found.problem.V[1, 1], found.x0[1]) == pytest.approx(
            (0.004, 0.005, 0.5)
        )
        assert found.problem.V[0, 0] == pytest.approx(0.02, rel=0.3)


def test_a_spike_is_named():
    log = simulated(lags(), 1000, 0)
    y = log.y + 100 * np.outer(log.t == 200, [0, 1])
    found = sr.fit(lags(), [log, sr.Log(log.t, log.u, y)], params=["a"], x0=[0, 0])
    assert [(glitch.log, glitch.reading, glitch.t) for glitch in found.glitches] == [(1, 1, 200)]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"params": ["c"]}, "params names 'c'"),
        ({"params": {"a": (1, 0)}}, "leave no room for a"),
        ({"params": {"a": 3}}, "must be .lower, upper."),
        ({"x0": [0, 0, 0]}, "x0 must have shape"),
        ({"method": "guess"}, "method must be"),
        ({"logs": []}, "at least one Log"),
        ({"logs": "log.csv"}, "must be a Log"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sr.fit(lags(), **{"logs": simulated(lags(), 20, 0), "params": ["a"], "x0": [0, 0]} | changes)


@pytest.mark.parametrize("wrong", [100, 0.01])
def test_from_a_log_alone_to_a_limit_that_is_kept_at_its_risk(wrong):
    room = sr.plants.room()
    limit = dataclasses.replace(room.constraints[0], linear_penalty=None, risk=0.05)
    truth = room.replace(constraints=[limit], estimate={})
    log = simulated(truth, 5000, 0, x0=[21, 19], feedback=lambda y: 2.5, size=2)
    tuned = sr.fit(guessed(truth, ["gain"], 2, wrong), log, params=["gain"], x0=[20, 20]).problem
    fitted, knowing = (
        sr.simulate(sr.Controller(problem, [21, 19], [0.01, 0.25]), 10_000, plant=truth)
        for problem in (tuned, truth)
    )
    assert 0.025 < np.mean(fitted.violation["comfort"] > 0) < 0.075
    assert fitted.mean_cost < 1.05 * knowing.mean_cost
