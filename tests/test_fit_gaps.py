"""Unknown inputs, long gaps and many logs, in `fit` and `replay`."""

import tracemalloc

import matplotlib
import numpy as np
import pytest
from logged import lags, pendulum, simulated, with_params

import srmpc_nb as sr
from srmpc_nb.layout.record import Record
from srmpc_nb.logs import gaps, information
from srmpc_nb.logs.misfit import Misfit

matplotlib.use("Agg")

ROWS = np.arange(1500)
LOST = {"a stretch": (ROWS >= 400) & (ROWS < 900), "many": ROWS % 100 >= 80, "the start": ROWS < 200}


def with_unknown(log, lost, stand_in=3.0):
    return sr.Log(log.t, np.where(lost[:, None], stand_in, log.u), log.y, known=~lost)


@pytest.mark.parametrize("method", ["prediction", "simulation"])
@pytest.mark.parametrize("lost", LOST)
@pytest.mark.parametrize(("plant", "names"), [(lags, ["a", "b", "gain"]), (pendulum, ["gravity", "gain"])])
def test_unknown_inputs_do_not_bias_a_fit(plant, names, lost, method):
    truth = plant().model.params
    log = with_unknown(simulated(plant(), len(ROWS), 0), LOST[lost])
    guess = with_params(plant(), **{name: 0.8 * truth[name] for name in names})
    found = sr.fit(guess, log, params=names, x0=[0, 0], method=method)
    assert found.converged and not found.glitches and found.x0.shape == (2,)
    for name in names:
        assert abs(found.params[name] - truth[name]) < 4 * found.std[name] < 0.2 * truth[name]


def test_a_stand_in_counts_for_nothing_even_once_it_is_delayed():
    problem, log = lags().replace(input_delay=3), simulated(lags(), len(ROWS), 0)
    fits = [
        sr.fit(problem, with_unknown(log, LOST["many"], value), params=["gain"], x0=[0, 0])
        for value in (0, 9)
    ]
    assert fits[0].params == fits[1].params
    with pytest.raises(ValueError, match="log 0 has no row whose inputs are known"):
        sr.fit(problem, with_unknown(log, ROWS >= 0), params=["gain"], x0=[0, 0])


@pytest.mark.parametrize("options", [{}, {"filter": "moving-horizon", "window": 3}], ids=["ekf", "window"])
def test_replay_follows_the_readings_while_an_input_is_unknown(options):
    log, lost = simulated(lags(), len(ROWS), 0), LOST["many"]
    found = sr.replay(lags(), with_unknown(log, lost), [0, 0], 1, **options)
    blind = np.r_[False, lost[:-1]]
    assert (np.isnan(found.innovation).all(axis=1) == blind).all()
    assert not found.status.any()
    assert np.std((found.innovation / found.innovation_std)[~blind]) == pytest.approx(1, abs=0.05)
    np.testing.assert_allclose(found.x_hat[blind], log.y[blind], atol=0.02)
    whole = sr.replay(lags(), log, [0, 0], 1, **options).log_likelihood
    assert found.log_likelihood == pytest.approx(0.8 * whole, rel=0.1)


def with_gap(samples):
    log = simulated(lags(), 200, 0)
    return sr.Log(log.t + 2.0 * samples * (np.arange(200) >= 100), log.u, log.y)


@pytest.fixture
def pieces_run(monkeypatch):
    counts, run = [], Record.run
    monkeypatch.setattr(Record, "run", lambda ws, name, *count: counts.extend(count) or run(ws, name, *count))
    return counts


@pytest.mark.parametrize(
    ("problem", "leaps"),
    [
        (lags, True),
        (lambda: with_params(lags(), a=0.995).replace(input_delay=3), True),
        (lambda: with_params(lags(), a=1, gain=0), True),
        (lambda: with_params(lags(), a=1), False),
    ],
    ids=["stable", "slow", "a random walk", "still moving"],
)
def test_a_leap_over_a_gap_changes_nothing(problem, leaps, pieces_run, monkeypatch):
    leapt = sr.replay(problem(), with_gap(200_000), [0, 0], 1)
    assert (sum(pieces_run) < 20_000) == leaps
    monkeypatch.setattr(gaps.Gap, "leap", lambda *_: False)
    stepped = sr.replay(problem(), with_gap(200_000), [0, 0], 1)
    for name in ("x_hat", "innovation_std", "log_likelihood"):
        np.testing.assert_allclose(getattr(leapt, name), getattr(stepped, name), rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("method", ["prediction", "simulation"])
def test_a_gap_costs_a_fit_neither_time_nor_memory(method, pieces_run):
    short = sr.fit(lags(), with_gap(500), params=["a", "gain"], x0=[0, 0], method=method)
    tracemalloc.start()
    long = sr.fit(lags(), with_gap(40_000_000), params=["a", "gain"], x0=[0, 0], method=method)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert long.params == pytest.approx(short.params, rel=1e-6)
    assert sum(pieces_run) < 4_000_000 and peak < 20e6


@pytest.mark.parametrize("method", ["prediction", "simulation"])
def test_many_logs_need_no_more_passes_and_no_dense_matrix(method, monkeypatch):
    logs, passes, score = [simulated(lags(), 40, seed) for seed in range(120)], [], Misfit.score
    monkeypatch.setattr(Misfit, "score", lambda *arguments: passes.append(1) or score(*arguments))

    def fitted(logs):
        passes.clear()
        return sr.fit(with_params(lags(), a=0.6), logs, params=["a", "gain"], x0=[0, 0], method=method), len(
            passes
        )

    (_, few), (sparse, many) = fitted(logs[:12]), fitted(logs)
    assert sparse.converged and many < 3 * few
    monkeypatch.setattr(information, "_MOST_DENSE", 1000)
    dense, _ = fitted(logs)
    for name in sparse.params:
        assert sparse.params[name] == pytest.approx(dense.params[name], abs=0.01 * dense.std[name])


def test_any_name_shows_in_the_plot_of_a_fit():
    log = simulated(lags(), 100, 0)
    model = sr.Model.from_map(
        lambda x, u, p: 0.8 * x + p["b"] * u, nx=1, nu=1, params={"b": 0.5}, input_names=["_$^$"]
    )
    named = sr.Log(log.t, log.u, log.y[:, 0], reading_names=["$ per $^"])
    figure = sr.fit(sr.Problem(model, horizon=5, Q=1, R=1, W=1, V=1), named, params=["b"], x0=[0]).plot()
    figure.canvas.draw()
    assert r" _\$^\$" in [text.get_text() for text in figure.legends[0].get_texts()]
    assert figure.axes[0].get_ylabel() == r"\$ per \$^"
