"""`identify` on plants whose truth is known."""

import numpy as np
import pytest
from random_logs import closed_loop, lag, log_of, random_plant, steps
from scipy.linalg import solve_discrete_are
from scipy.signal import lfilter

import srmpc_nb as sr
from srmpc_nb.compiler import build

ROWS = 2000


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def rms(errors):
    return np.sqrt(np.nanmean(np.square(errors), axis=0))


def poles(found):
    return np.linalg.eigvals(found.model.linearize(found.x_last, np.zeros(found.model.nu))[0])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("order", range(1, 7))
def test_the_order_and_the_dead_time_of_a_random_plant_are_found(order, seed):
    rng = np.random.default_rng([order, seed])
    plant = random_plant(rng, order)
    found = sr.identify(plant.log(rng)[0])
    assert (found.order, found.dead_time, found.doubts) == (order, plant.delay, ())
    new, clean = plant.log(rng)
    assert rms((found.free_run(new) - new.y)[50:]) < 1.1 * rms((clean - new.y[:, 0])[50:])
    assert found.rms == pytest.approx(0.02 * clean.std(), rel=0.25)


def test_no_log_or_order_needs_a_new_compile(rng, monkeypatch):
    sr.identify(random_plant(rng, 1).log(rng)[0])
    monkeypatch.setattr(build, "compile_kernels", lambda *_: pytest.fail("it compiled"))
    assert sr.identify(random_plant(rng, 3).log(rng)[0], order=5).order == 5


def test_the_noise_gives_the_true_plants_kalman_filter(rng):
    u = steps(rng, 6000)
    y = lag(u) + lfilter([0, 1], [1, -0.9], 0.1 * rng.normal(size=6000)) + 0.2 * rng.normal(size=6000)
    found = sr.identify(log_of(u, y))
    assert (found.W[0, 0], found.V[0, 0]) == pytest.approx((0.01, 0.04), rel=0.15)
    prior = solve_discrete_are([[0.9]], [[1]], [[0.01]], [[0.04]])[0, 0]
    assert abs(found.x_last[0] - y[-1]) < 4 * 0.2
    assert prior * 0.04 / (prior + 0.04) < found.cov_last[0, 0] < 20 * prior


def test_units_origins_and_the_clock_do_not_matter(rng):
    u = steps(rng, ROWS)
    y = lag(u, delay=3) + 0.05 * rng.normal(size=ROWS)
    plain = sr.identify(log_of(u, y))
    odd = sr.identify(sr.Log(1.7e9 + 900 * np.arange(ROWS), 1e-6 * u + 3e-5, 1e4 * y + 1e7))
    assert (odd.order, odd.dead_time, odd.model.dt) == (1, 2700, 900)
    assert odd.gains == pytest.approx(1e10 * plain.gains, rel=1e-5)
    assert odd.time_constants == pytest.approx(900 * plain.time_constants, rel=1e-5)
    assert pytest.approx(1e8 * plain.V, rel=1e-3) == odd.V
    assert plain.time_constants == pytest.approx(-1 / np.log(0.9), rel=0.02)


def damaged(kind, rng, u, y):
    t, known = np.arange(ROWS, dtype=float), np.ones(ROWS, bool)
    if kind == "spikes":
        y[rng.integers(ROWS, size=20)], y[700] = 85, -999
    elif kind == "codes across the steps":
        for first in range(120, ROWS, 151):
            y[first : first + 4] = -9999
    elif kind == "spikes in the input":
        u[[300, 1500]] = 10, -6
    elif kind == "an outage":
        y[500:700] = np.nan
    elif kind == "every fifth reading":
        y[t % 5 > 0] = np.nan
    elif kind == "a coarse sensor":
        y = np.round(5 * y) / 5
    elif kind == "jitter":
        t += rng.uniform(-0.05, 0.05, ROWS)
    elif kind == "unknown inputs":
        u[900:1000], known[900:1000] = u[899], False
    elif kind == "a drift":
        y += 0.01 * rng.normal(size=ROWS).cumsum()
    elif kind == "a year's gap":
        t[1000:] += 3e7
    elif kind == "lost rows":
        kept = (rng.random(ROWS) > 0.02) & (np.abs(t - 1200) > 30)
        return sr.Log(t[kept], u[kept], y[kept])
    elif kind == "many logs":
        return [log_of(u[k : k + 200], y[k : k + 200]) for k in range(0, ROWS, 200)]
    return sr.Log(t, u, y, known=known)


@pytest.mark.parametrize(
    "kind",
    [
        *("spikes", "an outage", "every fifth reading", "a coarse sensor", "jitter", "unknown inputs"),
        *(
            "a drift",
            "a year's gap",
            "lost rows",
            "many logs",
            "codes across the steps",
            "spikes in the input",
        ),
    ],
)
def test_a_damaged_log_gives_the_plant(kind, rng):
    u = steps(rng, ROWS)
    found = sr.identify(damaged(kind, rng, u, lag(u, delay=2) + 0.05 * rng.normal(size=ROWS)))
    assert (found.order, found.doubts) == (1, ())
    assert (found.dead_time, found.gains[0, 0]) == pytest.approx((2, 2), rel=0.03)


@pytest.mark.parametrize(("width", "pole"), [(1, 0.97), (4, 0.1)])
def test_rare_pulses_and_their_answers_are_no_spikes(width, pole, rng):
    u = 100.0 * (np.arange(ROWS) % 300 >= 300 - width)
    found = sr.identify(log_of(rng.normal(u, 0.01), rng.normal(lag(u, pole, delay=1), 0.05)))
    assert (found.dead_time, found.gains[0, 0], found.doubts) == (1, pytest.approx(2, rel=0.01), ())


def test_a_response_that_outlasts_the_log_is_given_by_its_slope(rng):
    u = steps(rng, 200)
    found = sr.identify(log_of(u, rng.normal(lag(u, 0.998, 50), 0.01)))
    assert found.gains[0, 0] == pytest.approx(0.1, rel=0.1)
    assert "slower than the log" in str(found).replace("\n", " ")


def test_a_long_dead_time_takes_no_states(rng):
    u = steps(rng, ROWS, 40)
    found = sr.identify(log_of(u, lag(u, delay=120) + 0.05 * rng.normal(size=ROWS)))
    assert (found.dead_time, found.model.nx) == (120, 1)
    assert found.problem(horizon=5, Q=1, R=1).input_delay == 120


def test_a_coarser_sample_time_keeps_the_gain_and_the_time_constant(rng):
    u = steps(rng, 10 * ROWS, 150)
    found = sr.identify(log_of(u, lag(u, 0.99) + 0.05 * rng.normal(size=len(u))), dt=10)
    assert (found.model.dt, found.gains[0, 0], found.time_constants[0]) == pytest.approx(
        (10, 2, 99.5), rel=0.02
    )


def test_several_inputs_and_readings_with_a_measured_disturbance(rng):
    a, b, outside = (steps(rng, 4000, hold) for hold in (11, 17, 23))
    first, second = lag(a, 0.9, 2, 1) + lag(outside, 0.9, 0.5), lag(b, 0.6, -3, 5)
    clean = np.c_[first + 0.3 * second, 0.5 * first - second]
    log = log_of(np.c_[a, b], clean + 0.05 * rng.normal(size=clean.shape), forecast={"outside": outside})
    found = sr.identify(log)
    assert (found.order, found.dead_time.tolist()) == (2, [1, 5])
    assert found.gains == pytest.approx(np.array([[2, -0.9, 0.5], [1, 3, 0.25]]), abs=0.02)
    assert found.model.params["outside"] == pytest.approx(outside[-1])
    assert (rms(found.free_run(log) - clean) < 0.01).all()
    # The model that a controller gets is the one that was judged.
    x, model = found.x_last, found.model.with_params(outside=1)
    for _ in range(300):
        x = model.step(x, [1, -1])
    assert model.measure(x, [1, -1]) == pytest.approx([3.4, -1.75], abs=0.03)


@pytest.mark.parametrize(("inflow", "lags"), [(0, 0), (0.02, 0), (0.005, 1)])
def test_an_integrating_plant(inflow, lags, rng):
    u = steps(rng, ROWS)
    flow = lag(u, 0.8 * lags, 0.1) + inflow * rng.normal(size=ROWS)
    found = sr.identify(log_of(u, flow.cumsum() + 0.05 * rng.normal(size=ROWS)))
    assert (found.order, found.doubts) == (1 + lags, ())
    assert "integrating" in str(found)
    assert found.gains[0, 0] == pytest.approx(0.1, rel=0.05)


def test_a_stable_plant_gets_a_stable_model_from_a_short_log():
    for seed in range(8):
        rng = np.random.default_rng(seed)
        u = steps(rng, 150, 30)
        found = sr.identify(log_of(u, lag(u, 0.99) + 0.02 * rng.normal(size=150).cumsum()))
        assert (found.time_constants >= 0).all()


LOOPS = {
    "proportional": ({}, lambda r: lambda k, y, u: r[k] - y),
    "small steps": ({}, lambda r: lambda k, y, u: 0.3 * r[k] - y),
    "a load": ({"load": 0.01, "delay": 2}, lambda r: lambda k, y, u: 0.5 * u + r[k] - y),
    "a thermostat": ({"delay": 1}, lambda r: lambda k, y, u: -np.sign(y) if abs(y) > 0.3 or not k else u),
    "unstable": ({"pole": 1.05}, lambda r: lambda k, y, u: 2 * (r[k] - y)),
    "integrating": ({"pole": 1}, lambda r: lambda k, y, u: r[k] - y),
}


@pytest.mark.parametrize("name", LOOPS)
def test_a_closed_loop_gives_the_plant_and_not_its_controller(name, rng):
    plant, law = LOOPS[name]
    found = sr.identify(closed_loop(rng, law(steps(rng, 3000, 40)), **plant))
    assert (found.order, found.dead_time, found.doubts) == (1, plant.get("delay", 0), ())
    A, B = found.model.linearize(found.x_last, [0])
    assert B[0, 0] == pytest.approx(0.2, rel=0.15)
    assert np.abs(np.linalg.eigvals(A) - plant.get("pole", 0.9)).min() < 0.02


def bent(rng, rows):
    u = steps(rng, rows)
    return log_of(u, lag(np.tanh(3 * u) + 0.5 * u**2, 0.8) + 0.02 * rng.normal(size=rows))


def test_a_network_is_kept_where_it_helps_and_stays_bounded(rng):
    log, new = bent(rng, ROWS), bent(rng, ROWS)
    linear, found = sr.identify(log), sr.identify(log, nonlinear=True)
    assert (linear.nonlinear, found.nonlinear) == (False, True)
    assert rms((found.free_run(new) - new.y)[50:]) < 0.03 < rms((linear.free_run(new) - new.y)[50:]) / 5
    # Far outside the data, the reading grows no faster than the input.
    for size in (10, 1e3, 1e6):
        assert np.abs(found.free_run(log_of(size * new.u, new.y))).max() < 10 * size
    x = found.x_last
    for _ in range(300):
        x = found.model.step(x, [0.5])
    assert found.model.measure(x, [0.5]) == pytest.approx(2 * np.tanh(1.5) + 0.25, abs=0.03)


def test_a_linear_plant_gets_no_network(rng):
    found = sr.identify(random_plant(rng, 2).log(rng)[0], nonlinear=True)
    assert not found.nonlinear
    assert "no clear gain" in str(found)
