"""Exported C with every kind of cost, limit and preview, and its reset, save and restore.

It also holds Python and C alike to random calls with extreme values. SRMPC_LONG=100 runs more of those.
"""

import contextlib
import copy
import os
import zlib

import numpy as np
import pytest
from cases import BACK_ENDS, linear_problem
from compilers import ROOT, require
from exported import REFUSED, Exported, exported_with_everything, with_everything

import srmpc_nb as sr

OBJECTIVES = ["nominal", "dual", "self-reflective", sr.ExperimentDesign("A", 0.3)]
EXTREMES = [np.nan, np.inf, -np.inf, 1.7e308, -1e308, 1e154, -1e154, 3e38, -1e19, 1e7, 5e-324, 0]
SEEDS = 10 * int(os.environ.get("SRMPC_LONG", "1"))
SAVED = ROOT / "tests/data/exported-state-v1.bin"


@pytest.fixture(autouse=True)
def compiler():
    require("cc")


def fed_step(chip, k, y, before):
    """Sample k, as firmware that feeds each track a row at a time."""
    problem, last = chip.problem, k + chip.size("WINDOW") - 1
    tracks = [problem.x_ref, problem.u_ref, problem.output_ref, *problem.forecast.values()]
    for track, rows in enumerate(tracks if k else ()):
        row = k + problem.horizon - 1 if track == 1 else last
        assert chip.call("feed", track, np.atleast_1d(rows[min(row, len(rows) - 1)])) == 0
    chip.prepare(before)
    return chip.feedback(y)


def replayed(chip, run, samples):
    return np.array(
        [[*fed_step(chip, k, run.y[k], run.u[k - 1] if k else None), chip.status] for k in samples]
    )


@pytest.mark.parametrize("objective", OBJECTIVES, ids=str)
@pytest.mark.slow("Design", "self-reflective")
def test_c_follows_python_with_everything_on(objective):
    controller, chip = with_everything(objective), exported_with_everything(objective).restarted()
    plan, parts = np.tile([0.1, -0.1], (6, 1)), [sr.simulate(controller, 30)]
    found = [replayed(chip, parts[0], range(30))]
    controller.set_constraint("circle", upper=0.05, risk=0.1)
    controller.set_weights(output_weight=2)
    controller.set_plan(plan)
    assert chip.call("set_constraint", 0, None, [0.05], None, None, [0.1]) == 0
    assert chip.call("set_output_weight", 2 * np.eye(2)) == 0
    assert chip.call("set_plan", plan) == 0
    parts.append(sr.simulate(controller, 30, seed=1))
    before = [parts[0].u[-1], *parts[1].u]
    found.append([[*fed_step(chip, 30 + k, y, before[k]), chip.status] for k, y in enumerate(parts[1].y)])
    np.testing.assert_allclose(np.vstack(found), np.vstack([np.c_[p.u, p.status] for p in parts]), atol=1e-8)


def test_lqr_and_mixed_delays_follow_and_a_rounded_weight_is_valid():
    problem = linear_problem([[1.1, 0.2], [0, 0.9]], np.eye(2), P_N="lqr", input_delay=[0, 2], x_ref=[1, 0])
    controller = sr.Controller(problem, [0, 0], 0.01, qp_solver="riccati", objective="nominal")
    chip, Q = Exported(controller), np.outer([1, 2 / 3], [1, 2 / 3]).round(8)
    assert np.linalg.eigvalsh(Q)[0] < -1e-9
    controller.set_weights(Q=Q)
    controller.set_params(p0=1.3)
    assert chip.call("set_weights", Q, *[None] * 5) == chip.call("set_param", 0, 1.3) == 0
    run = sr.simulate(controller, 20)
    for y, u in zip(run.y, run.u, strict=True):
        chip.prepare()
        np.testing.assert_allclose(chip.feedback(y), u, atol=1e-8)


def settings_in_python(controller, event, values):
    with contextlib.suppress(ValueError):
        if event == "reference":
            controller.set_reference(x_ref=values)
        elif event == "parameter":
            controller.set_params(p0=values[0])
        elif event == "weights":
            controller.set_weights(Q=values)
        else:
            controller.set_plan(np.tile(values, (6, 1)))


def settings_in_c(chip, event, values):
    with np.errstate(over="ignore"):
        if event == "reference":
            chip.call("set_reference", values, 1, None, 0)
        elif event == "parameter":
            chip.call("set_param", 0, float(values[0]))
        elif event == "weights":
            chip.call("set_weights", np.diag(values), *[None] * 5)
        else:
            chip.call("set_plan", np.tile(values, (6, 1)))


def call_at_random(controller, change, seed):
    rng, u_max = np.random.default_rng(seed), controller.problem.u_max
    wildness = rng.choice([0.02, 0.2, 0.6])

    def values():
        return np.where(rng.random(2) < wildness, rng.choice(EXTREMES, 2), rng.normal(0, 0.3, 2))

    for k in range(100):
        if rng.random() < 0.1:
            change(controller, rng.choice(["reference", "parameter", "weights", "plan"]), values())
        controller.prepare(values() if rng.random() < 0.3 else None)
        if rng.random() < 0.9:
            u = (controller.feedback if rng.random() < 0.9 else controller.feedback_state)(values())
            assert np.isfinite(u).all() and (u <= u_max).all(), (seed, k)


@pytest.mark.parametrize("objective", OBJECTIVES, ids=str)
@pytest.mark.slow("Design", "self-reflective")
def test_every_input_is_finite_and_in_bounds_whatever_the_calls(objective):
    controllers = [with_everything(objective, solver) for solver in BACK_ENDS]
    precisions = ["double", "single"] if objective == "dual" else ["double"]
    for seed in range(SEEDS):
        for controller in controllers:
            call_at_random(copy.copy(controller), settings_in_python, seed)
        for precision in precisions:
            call_at_random(exported_with_everything(objective, precision).restarted(), settings_in_c, seed)


def settled(precision):
    """A dual controller whose previews have run out, and the loop that it is in."""
    run = sr.simulate(with_everything("dual"), 70)
    chip = exported_with_everything("dual", precision).restarted()
    replayed(chip, run, range(50))
    return chip, run


@pytest.mark.parametrize(("saver", "reader"), [("double",) * 2, ("double", "single"), ("single", "double")])
def test_a_saved_state_goes_on_in_either_precision(saver, reader):
    chip, run = settled(saver)
    state, estimate = chip.saved(), chip.estimate
    assert zlib.crc32(state[:-4]).to_bytes(4, "little") == state[-4:]
    chip, _ = settled(reader)
    assert chip.call("reset", [3, 3], np.eye(2)) == 0
    np.testing.assert_allclose(chip.estimate, [3, 3, chip.problem.model.params["p1"]])
    assert chip.restore(state) == 0
    np.testing.assert_array_equal(chip.estimate, estimate.astype(chip.real))
    # Multipliers and weights are found again, which takes a few samples.
    np.testing.assert_allclose(replayed(chip, run, range(50, 70))[-5:, :2], run.u[-5:], atol=2e-3)


def test_a_state_of_format_1_opens_whole():
    chip = exported_with_everything("dual").restarted()
    assert chip.restore(SAVED.read_bytes()) == 0
    # What follows the first version's content is the places in the tables, where export left them.
    content = SAVED.read_bytes()[5:-4]
    assert chip.saved()[5:].startswith(content)
    np.testing.assert_array_equal(chip.estimate, np.frombuffer(SAVED.read_bytes(), "<f8", 3, 12))
    assert chip.saved()[5 + len(content) : -4] == chip.restarted().saved()[5 + len(content) : -4]


def test_what_is_damaged_or_invalid_is_refused_and_changes_nothing():
    chip, _ = settled("single")
    state = chip.saved()
    for place in range(len(state)):
        assert chip.restore(state[:place]) == REFUSED
        assert chip.restore(state[:place] + bytes([state[place] ^ 4]) + state[place + 1 :]) == REFUSED
    assert chip.call("reset", [np.nan, 0], np.eye(2)) == chip.call("reset", [0, 0], -np.eye(2)) == REFUSED
    assert chip.saved() == state
