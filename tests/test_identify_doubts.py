"""What `identify` says that a log cannot tell, and what it refuses."""

import warnings

import numpy as np
import pytest
from random_logs import closed_loop, lag, log_of, steps

import srmpc_nb as sr

ROWS = 1500
RNG = np.random.default_rng(1)
A, B, NOISE = steps(RNG, ROWS), steps(RNG, ROWS, 11), 0.05 * RNG.normal(size=ROWS)
SINE = np.sin(np.arange(ROWS) / 7)
NAMES = {"input_names": ["Heater", "Fan"]}
GOOD = log_of(A + 3, 20 + lag(A) + NOISE, input_names=["Heater"], reading_names=["Air"])

DOUBTFUL = {
    "'Fan' never moved.*Step it": log_of(np.c_[A, 0 * A + 3], lag(A) + NOISE, **NAMES),
    "'Heater' always moved together with 'Fan'.*alone": log_of(np.c_[A, 5 - 2 * A], lag(A) + NOISE, **NAMES),
    "'Heater' always moved together with 'Sun'": log_of(
        A, lag(A) + NOISE, input_names=["Heater"], forecast={"Sun": A}
    ),
    "no better than the readings' mean.*larger steps": log_of(A, lag(B) + NOISE),
    "one sine wave.*Step it": log_of(SINE, lag(SINE, delay=8) + NOISE),
    "no better than the readings' mean": log_of(A, NOISE.cumsum()),
    "only ever followed the readings.*set point": closed_loop(RNG, lambda k, y, u: -y),
    "only ever followed the readings": closed_loop(RNG, lambda k, y, u: 0.7 * u - 0.5 * y),
}


@pytest.mark.parametrize("cause", DOUBTFUL)
def test_a_doubtful_model_says_what_would_help_and_is_refused_for_control(cause, tmp_path):
    sr.identify(DOUBTFUL[cause]).save(tmp_path / "model.npz")
    found = sr.Identified.load(tmp_path / "model.npz")
    assert "Not fit for control" in str(found)
    with pytest.raises(ValueError, match=cause):
        found.problem(horizon=5, Q=1, R=1)
    with pytest.raises(ValueError, match=cause):
        sr.Controller(sr.Problem(found.model, horizon=5, Q=1, R=1, W=1, V=1), found.x_last, found.cov_last)


def test_a_rounded_log_of_a_controller_alone_is_refused_too():
    for seed in range(4):
        log = closed_loop(np.random.default_rng(seed), lambda k, y, u: -y, load=0.01, rows=2000)
        assert "only ever followed" in sr.identify(log_of(log.u.round(2), log.y.round(2))).doubts[0]


def test_a_thermostat_that_switches_between_the_rows_is_refused_unless_its_set_point_moves():
    for moves in (0, 1):
        rng = np.random.default_rng(0)
        target = moves * steps(rng, 9000, 500)

        def thermostat(k, y, u, target=target):
            return np.sign(target[k] - y) if abs(target[k] - y) > 0.6 or not k else u

        log = closed_loop(rng, thermostat, pole=0.98, b=0.1, delay=4, rows=9000)
        found = sr.identify(log_of(log.u[::4], log.y[::4]))
        assert ["cycled around one set point" in each for each in found.doubts] == [True] * (not moves)
    assert found.gains[0, 0] == pytest.approx(5, rel=0.2)


def test_switching_by_hand_or_by_a_timer_is_no_thermostat():
    by_hand = np.repeat(np.arange(24) % 2, np.random.default_rng(0).integers(45, 80, 24))[:1200]
    for u in (by_hand, np.arange(1200) // 12 % 2):
        y = np.sqrt(1 + lag(u, gain=8)) + NOISE[:1200] / 5
        assert not sr.identify(log_of(u, y)).doubts


def test_a_forecast_that_never_moved_is_only_noted():
    found = sr.identify(log_of(A, lag(A) + NOISE, forecast={"Sun": 0 * A}))
    assert not found.doubts
    assert "'Sun' never moved" in str(found)


@pytest.mark.parametrize(
    ("logs", "options", "cause"),
    [
        (log_of(A[:30], NOISE[:30]), {}, "too few rows.*Log for longer"),
        (GOOD, {"dt": 100}, "too few rows"),
        (GOOD, {"dt": 0.01}, "unit of the log's times"),
        (log_of(A, 0 * A), {}, "never moved"),
        (log_of(np.zeros((ROWS, 0)), NOISE), {}, "no input"),
        (log_of(A, np.tile(NOISE, (13, 1)).T), {}, "number of readings"),
        ([GOOD, log_of(np.c_[A, B], NOISE)], {}, "logs differ"),
        (
            [log_of(np.c_[A, B], NOISE, input_names=list(each)) for each in ("ab", "ba")],
            {},
            "different orders",
        ),
        (GOOD, {"order": 0}, "order"),
        (GOOD, {"dt": -1}, "dt"),
        (GOOD, {"nonlinear": "yes"}, "nonlinear"),
        ("log.csv", {}, "read_log"),
        ([], {}, "must be a Log"),
    ],
)
def test_what_cannot_be_identified_is_named(logs, options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        sr.identify(logs, **options)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({}, None),
        ({"u_max": 20}, "bound of 'Heater' is 20"),
        ({"lower": 40}, "limit of .* is 40, and the log had 1"),
    ],
)
def test_a_controller_warns_of_limits_far_outside_the_data(changes, said):
    found, values = sr.identify(GOOD), {"u_max": 4, "lower": 20} | changes
    limit = sr.Constraint(found.model.measure, lower=values["lower"])
    problem = found.problem(
        horizon=24, cost=lambda x, u, p: u[0], u_min=2, u_max=values["u_max"], constraints=[limit]
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sr.Controller(problem, found.x_last, found.cov_last)
    assert len(caught) == bool(said)
    if said:
        with pytest.raises(UserWarning, match=said):
            raise caught[0].message
