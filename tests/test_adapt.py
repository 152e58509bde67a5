"""The stated risk on plants that are not their model."""

import copy
import functools

import numpy as np
import pytest
from cases import LAMP_START, REACTOR_START
from exported import Exported
from wrong_plants import FLOOR, START, controller, factors, real, run_loop, stated

import srmpc_nb as sr
from srmpc_nb import Status

WRONG = [
    ("room", {"w": 4, "v": 4}),
    ("room", {"w": 0.25, "v": 0.25}),
    ("room", {"v": 9}),
    ("room", {"outside": -5}),
    ("cart", {"w": 9}),
    ("cart", {"slope": -0.3}),
    ("tanks", {"w": 9}),
    ("tanks", {"leak": 0.1, "v": 4}),
    ("tanks", {"drain": 0.5}),
]


def margins(name, run):
    return run.x[200:, 0] - FLOOR[name]


@pytest.mark.parametrize(("name", "changes"), WRONG, ids=str)
def test_the_risk_is_kept_with_the_margin_of_a_controller_that_knows_the_plant(name, changes):
    plant = real(name, **changes)
    knowing = sr.Controller(plant, *START[name], qp_solver="riccati", adapt=False)
    ours, best = (margins(name, sr.simulate(c, 10_000, plant=plant)) for c in (controller(name), knowing))
    assert np.mean(ours < 0) <= 0.015
    assert ours.mean() <= 1.2 * best.mean()


@pytest.mark.parametrize(("name", "changes"), [("room", {"gain": 0.4}), ("tanks", {"pump": 0.6})], ids=str)
def test_so_it_is_with_a_wrong_gain_and_not_without_adaptation(name, changes):
    runs = (
        sr.simulate(controller(name, adapt=on), 10_000, plant=real(name, **changes)) for on in (True, False)
    )
    adapted, fixed = (np.mean(margins(name, run) < 0) for run in runs)
    assert adapted <= 0.015 < 0.05 < fixed


@pytest.mark.parametrize("noise", ["gaussian", "uniform"])
@pytest.mark.parametrize("name", FLOOR)
def test_on_the_true_plant_nothing_changes(name, noise):
    adapting, fixed = (sr.simulate(controller(name, adapt=on), 5000, noise=noise) for on in (True, False))
    np.testing.assert_allclose(adapting.u[:200], fixed.u[:200], atol=1e-7)
    assert adapting.mean_cost == pytest.approx(fixed.mean_cost, rel=0.01)  # a long loop magnifies rounding
    assert not (adapting.status & Status.ESTIMATE_INCONSISTENT).any()
    assert not adapting.has_adapted


def test_it_is_on_only_under_the_dual_objective():
    for objective, adapt, expected in [(None, None, True), ("nominal", None, False), ("nominal", True, True)]:
        run = sr.simulate(controller("room", objective=objective, adapt=adapt), 500, plant=real("room", w=9))
        assert run.has_adapted == expected


def test_it_finds_the_noise_and_the_disturbance():
    run = sr.simulate(controller("cart"), 6000, plant=real("cart", w=4, v=9, slope=-0.3))
    W, V, disturbance = (np.median(rows[1000:], axis=0) for rows in run.adapted)
    assert [W[1], V[0]] == pytest.approx([4e-4, 9e-4], rel=0.4)
    assert disturbance[1] == pytest.approx(-0.03, rel=0.05)


@pytest.mark.parametrize("objective", ["nominal", "self-reflective", "dual"])
def test_a_bias_that_is_not_adapted_away_is_flagged(objective):
    run = sr.simulate(
        controller("room", objective=objective, adapt=False), 2000, plant=real("room", outside=-5)
    )
    assert np.mean(run.status[200:] & Status.ESTIMATE_INCONSISTENT != 0) > 0.9


@functools.cache
def two_sensors():
    problem = stated("room").replace(C=[[1, 0], [1, 0]], V=0.01)
    return sr.Controller(problem, *START["room"], qp_solver="riccati")


def test_so_is_one_that_no_disturbance_explains():
    loop = copy.copy(two_sensors())
    _, status = run_loop(loop, loop.problem, 2000, read=lambda k, y: np.add(y, [0, 0.4]))
    assert np.mean(status[200:] & Status.ESTIMATE_INCONSISTENT != 0) > 0.9


def test_one_of_two_sensors_ages():
    loop = copy.copy(two_sensors())
    run = sr.simulate(loop, 4000, plant=loop.problem.replace(V=[0.01, 0.25]))
    assert np.median(run.adapted.V[1000:], axis=0) == pytest.approx([0.01, 0.25], rel=0.25)


@pytest.mark.parametrize("share", [0, 0.1, 30])
@pytest.mark.parametrize("C", [[[1, 0], [0, 1]], [[1, 0], [1, 1]]], ids=str)
def test_each_sensor_finds_the_noise_of_its_own_states(C, share):
    plant = two_sensors().problem.replace(C=C)
    wrong = plant.replace(W=plant.W * [share, 1])
    loops = (sr.Controller(problem, *START["room"], qp_solver="riccati") for problem in (wrong, plant))
    ours, best = (margins("room", sr.simulate(loop, 10_000, plant=plant)) for loop in loops)
    assert np.mean(ours < 0) <= 0.015
    assert ours.mean() <= 1.2 * best.mean()


@pytest.mark.parametrize("name", ["room", "cart"])
@pytest.mark.parametrize("wrong", [(0, 1), (1e-9, 1), (1, 1e-6), (1e-8, 1e-8)], ids=str)
def test_noise_that_is_stated_as_next_to_nothing(name, wrong):
    loop = controller(name)
    loop.set_noise(W=wrong[0] * loop.problem.W, V=wrong[1] * loop.problem.V)
    run = sr.simulate(loop, 8000, plant=real(name, **{"outside": 0} if name == "room" else {"slope": 0.2}))
    usual = margins(name, sr.simulate(controller(name), 2000)).mean()
    assert np.mean(margins(name, run)[1000:] < 0) <= 0.015
    assert margins(name, run)[1000:].mean() < 1.5 * usual


@pytest.mark.parametrize("changes", [{"outside": -5}, {"w": 9, "v": 4}], ids=str)
def test_a_learnt_parameter_is_not_dragged_off(changes):
    """The limit moves, so that the heater's gain can be told from the weather."""
    problem = stated("room").replace(estimate={"gain": sr.Estimate(0.01)})
    loop, plant = (
        sr.Controller(problem, *START["room"], qp_solver="riccati"),
        real("room", gain=0.5, **changes),
    )
    x, beyond = START["room"][0], []
    for floor in [20, 22] * 40:
        loop.set_bounds(x_min=[floor, -np.inf])
        states, _ = run_loop(loop, plant, 50, x=x, seed=len(beyond))
        x = states[-1]
        beyond.extend(states[10:, 0] < floor)
    assert loop.params["gain"] == pytest.approx(0.5, rel=0.05)
    assert np.mean(beyond) <= 0.015


@pytest.mark.parametrize("value", [20.2, -999])
def test_a_stuck_sensor_is_flagged_and_teaches_nothing(value):
    problem, plant = stated("room").replace(estimate={"gain": sr.Estimate(0.01)}), real("room", w=4, v=4)
    loop = sr.Controller(problem, *START["room"], qp_solver="riccati")
    states, _ = run_loop(loop, plant, 1000)
    states, _ = run_loop(loop, plant, 15, x=states[-1], read=lambda k, y: [value])
    gain, variance, noise = loop.params["gain"], loop.cov[-1, -1], loop.adapted
    _, status = run_loop(loop, plant, 300, x=states[-1], read=lambda k, y: [value])
    assert (status & (Status.ESTIMATE_INCONSISTENT | Status.MEASUREMENT_REJECTED)).all()
    assert loop.params["gain"] == gain
    assert loop.cov[-1, -1] >= variance
    for now, before in zip(loop.adapted, noise, strict=True):
        np.testing.assert_array_equal(now, before)


def test_a_coarse_sensor_is_not_taken_for_stuck():
    loop, plant = controller("room"), real("room", outside=-5, v=1e-6)
    loop.set_noise(V=0.5**2 / 12)
    states, status = run_loop(loop, plant, 5000, read=lambda k, y: np.round(2 * y) / 2)
    assert np.mean(status != 0) < 0.01
    assert np.mean(states[200:, 0] < FLOOR["room"]) <= 0.015


def test_it_goes_back_to_the_stated_noise():
    loop = controller("room")
    states, _ = run_loop(loop, real("room", w=9, outside=0), 2000)
    assert factors(loop)[0] > 4
    run_loop(loop, real("room"), 1000, x=states[-1], seed=1)
    np.testing.assert_array_equal(loop.adapted.W, loop.problem.W)
    np.testing.assert_array_equal(loop.adapted.V, loop.problem.V)
    assert not loop.adapted.disturbance.any()


UPSETS = {
    "spike": {"steps": 1, "read": lambda k, y: y + 50},
    "outage": {"steps": 300, "read": lambda k, y: y * np.nan},
    "stuck nearby": {"steps": 300, "read": lambda k, y: [20.5]},
    "stuck far off": {"steps": 300, "read": lambda k, y: [85]},
    "jump": {"steps": 1, "push": lambda k: [6, 0]},
    "hidden jump": {"steps": 1, "push": lambda k: [0, 10]},
    "quiet": {"steps": 3000},
}


@pytest.mark.parametrize("noise", [1, 4])
@pytest.mark.parametrize("upset", UPSETS)
def test_the_factors_are_right_again_within_three_memories(upset, noise):
    loop, plant = controller("room"), real("room", w=noise, v=noise)
    states, _ = run_loop(loop, plant, 1000)
    meanwhile = real("room", w=0, v=0) if upset == "quiet" else plant
    states, _ = run_loop(loop, meanwhile, x=states[-1], seed=1, **UPSETS[upset])
    run_loop(loop, plant, 600, x=states[-1], seed=2)
    assert np.abs(np.log(factors(loop) / noise)).max() < np.log(2)


def test_units_and_origins_do_not_matter():
    scale, origin, problem = np.array([1e5, 1e-3]), np.array([3e7, 0]), stated("cart")
    model = sr.Model.from_map(
        lambda x, u, p: (
            x + scale * ([0.1, 0] * (x[1] / scale[1] + np.zeros(2)) + np.array([0.005, 0.1]) * u[0])
        ),
        nx=2,
        nu=1,
    )
    changes = {name: getattr(problem, name) / np.outer(scale, scale) for name in ("Q", "P_N")}
    changes |= {name: getattr(problem, name) * scale + origin for name in ("x_ref", "x_min")}
    changes |= {"W": problem.W * np.outer(scale, scale), "V": problem.V * 1e10}
    start = START["cart"][0] * scale + origin, 1e-4 * scale**2
    odd = sr.Controller(problem.replace(model=model, **changes), *start, qp_solver="riccati")
    run = sr.simulate(controller("cart"), 400, plant=real("cart", w=4, slope=-0.3))
    for y, u in zip(run.y, run.u, strict=True):
        odd.prepare()
        assert odd.feedback(y * scale[0] + origin[0]) == pytest.approx(u, abs=1e-4)
    assert run.has_adapted


@pytest.mark.parametrize("phase", ["prepared", "answered"])
def test_a_restored_controller_goes_on_bit_for_bit(phase, tmp_path):
    first, second = controller("tanks"), controller("tanks")
    readings = sr.simulate(first, 300, plant=real("tanks", w=9, leak=0.1)).y[-20:]
    if phase == "prepared":
        first.prepare()
    first.save(tmp_path / "saved")
    second.restore(tmp_path / "saved")
    assert second.adapted.disturbance.any()
    for k, y in enumerate(readings):
        for each in (first, second) if k or phase == "answered" else ():
            each.prepare()
        assert first.feedback(y) == second.feedback(y)


def test_a_file_passes_between_controllers_with_and_without_it(tmp_path):
    for on in (True, False):
        first, second = controller("room", adapt=on), controller("room", adapt=not on)
        sr.simulate(first, 300, plant=real("room", w=9))
        first.save(tmp_path / "saved")
        second.restore(tmp_path / "saved")
        assert second.x_hat == pytest.approx(first.x_hat)
        np.testing.assert_array_equal(second.adapted.W, second.problem.W)


@functools.cache
def exported(precision):
    return Exported(controller("room"), precision)


@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-7), ("single", 0.02)])
def test_the_c_adapts_alike_and_saves_what_it_found(precision, tolerance):
    chip = exported(precision).restarted()
    run = sr.simulate(controller("room"), 400, plant=real("room", w=4, outside=-5))
    for k, (y, u) in enumerate(zip(run.y, run.u, strict=True)):
        chip.prepare(run.u[k - 1] if k else None)
        assert chip.feedback(y) == pytest.approx(u, abs=tolerance)
    found, saved = chip.adapted, chip.saved()
    for theirs, ours in zip(found, run.adapted, strict=True):
        assert theirs == pytest.approx(ours[-1], rel=tolerance)
    for other in map(exported, ("double", "single")):
        assert other.restarted().restore(saved) == 0
        np.testing.assert_allclose(np.hstack(other.adapted), np.hstack(found), rtol=1e-5)


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("steps", [pytest.param(30_000, id="short"), pytest.param(10**6, id="long")])
@pytest.mark.slow("long")
def test_nothing_grows_without_bound(precision, steps):
    """One reading of two states shows only a part of the disturbance."""
    chip, plant, rng = exported(precision).restarted(), real("room", outside=-5), np.random.default_rng(0)
    (A, B), x, rest = plant.model.linearize([0, 0], [0]), np.array([21, 20.5]), plant.model.step([0, 0], [0])
    beyond, draught, cov = 0, 0.0, np.zeros((2, 2), chip.real)
    for v, w in zip(rng.normal(0, 0.1, steps), rng.normal(size=(steps, 3)), strict=True):
        chip.prepare()
        draught = 0.99 * draught + 0.02 * w[2]
        x = A @ x + B @ chip.feedback(x[:1] + v) + rest + [0.1 * w[0] + draught, 0.045 * w[1]]
        beyond += x[0] < 20
    chip.call("get_estimate", None, cov)
    assert beyond / steps <= 0.015
    assert cov.max() < 1
    assert np.abs(np.hstack(chip.adapted)).max() < 1


def test_a_run_a_recorder_and_a_replay_carry_it(tmp_path):
    loop, plant = controller("room"), real("room", w=4, outside=-5)
    run, recorder = sr.simulate(copy.copy(loop), 300, plant=plant), sr.Recorder(loop, 300)
    for y in run.y:
        loop.prepare()
        loop.feedback(y)
        recorder.record()
    run.save(tmp_path / "run")
    replayed = sr.replay(loop.problem, sr.Log(run.time, run.u, run.y), *START["room"])
    for other in (recorder.run(), sr.Run.load(tmp_path / "run"), replayed):
        np.testing.assert_allclose(np.hstack(other.adapted), np.hstack(run.adapted), rtol=1e-6, atol=1e-12)
    assert run.adapted.W[-1] == pytest.approx(loop.adapted.W.diagonal())
    assert "disturbance / √W" in [panel.get_ylabel() for panel in run.plot().axes]
    run.to_csv(tmp_path / "run.csv")
    assert "adapted.V.0" in (tmp_path / "run.csv").read_text("utf-8-sig")


def test_noise_that_is_a_function_is_scaled_too():
    def with_noise(w, v):
        return stated("room").replace(
            W=lambda x, u, p: [w * (0.002 + 0.005 * u[0]), w * 0.002],
            V=lambda x, u, p: v * 0.002 * (1 + u[0] ** 2),
        )

    loop, plant = sr.Controller(with_noise(1, 1), *START["room"]), with_noise(4, 9)
    run = sr.simulate(loop, 10_000, plant=plant)
    assert 0.005 <= np.mean(margins("room", run) < 0) <= 0.015
    assert np.median(run.adapted.V[1:, 0] / (0.018 * (1 + run.u[:-1, 0] ** 2))) == pytest.approx(1, rel=0.2)
    assert loop.adapted.V[0, 0] == run.adapted.V[-1, 0]


@pytest.mark.parametrize("name", ["reactor", "lamp", "room"])
def test_the_shipped_plants_cost_the_same_with_it(name):
    start = {"reactor": REACTOR_START, "lamp": LAMP_START, "room": ([21, 19], [0.01, 0.25])}[name]
    problem = getattr(sr.plants, name)()
    loops = (sr.Controller(problem, *start, objective="dual", adapt=on) for on in (True, False))
    adapting, fixed = (sr.simulate(loop, 5000).mean_cost for loop in loops)
    assert adapting == pytest.approx(fixed, rel=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"adapt": "yes"}, "adapt"),
        ({"adapt_memory": 0}, "adapt_memory"),
        ({"adapt_memory": np.inf}, "adapt_memory"),
        ({"adapt_memory": 50, "objective": "nominal"}, "adapt_memory needs adapt=True"),
    ],
)
def test_options_that_cannot_be_meant(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sr.Controller(stated("room"), *START["room"], **options)


def test_crossings_widen_a_margin_that_a_wandering_load_outruns_in_the_dead_time():
    model = sr.Model.from_map(lambda x, u, p: 0.9 * x + u, nx=1, nu=1)
    problem = sr.Problem(model, horizon=10, Q=1, R=0.1, x_ref=-1, x_min=0, W=0.01, V=0.01, input_delay=4)
    shares = []
    for counts in (False, True):
        controller, rng = sr.Controller(problem, [1], 0.01), np.random.default_rng(0)
        x, load, sent, beyond = 1.0, 0.0, [0.0] * 4, []
        for _ in range(12_000):
            if not counts:
                controller._ws.quantile[...] -= controller._ws.widening
                controller._ws.widening[...] = 0
            controller.prepare()
            sent.append(controller.feedback([rng.normal(x, 0.1)])[0])
            load = rng.normal(0.9 * load, 0.1)
            x = 0.9 * x + sent.pop(0) + load
            beyond.append(x < 0)
        shares.append(np.mean(beyond[2000:]))
    assert shares[1] < 0.02 < shares[0]
