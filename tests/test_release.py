"""What earlier releases stored still opens whole. release_files.py wrote it, with their own code."""

import functools
import json

import numpy as np
import pytest
from cases import BACK_ENDS
from compilers import require
from release_files import (
    DATA,
    FILES,
    NUMBERS,
    exported,
    path_of,
    plain,
    problem_fields,
    replay,
    restored,
    softly_limited,
)

import srmpc_nb as sr

EXPECTED = {version: json.loads((DATA / f"v{version}/expected.json").read_text()) for version in (1, 2)}
CONTROLLERS = EXPECTED[1]["controllers"] | EXPECTED[2]["controllers"]
RUNS = [(version, name) for version, expected in EXPECTED.items() for name in expected["runs"]]
C_STATES = EXPECTED[2]["c_states"]


def assert_close(actual, expected, name=""):
    assert np.shape(actual) == np.shape(expected), name
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-8, err_msg=name)


def assert_is_as_saved(name, controller):
    saved = CONTROLLERS[name]
    assert {field: getattr(controller.timing, field) for field in saved["timing"]} == saved["timing"]
    assert controller.status == saved["status"]
    assert plain(controller.params) == saved["params"]
    # The loss is worked out when it is read, with what is now another number of substeps.
    for field in NUMBERS[: -2 if name.startswith("no_substeps") else None]:
        assert_close(getattr(controller, field), saved[field], field)
    problem, expected = problem_fields(controller.problem, FILES[name][0].version), dict(saved["problem"])
    assert_close(problem.pop("P_N"), expected.pop("P_N"), "P_N")  # "lqr" is solved for again
    assert problem == expected


def assert_takes_over(name, controller):
    """With no fault, and no bump. How it iterates through a sensor's fault is each release's own affair."""
    inputs, flags = replay(name, CONTROLLERS[name], controller)
    theirs = np.array(CONTROLLERS[name]["inputs"])
    assert not (flags & sr.Status.FAULT).any()
    bumps = np.abs(inputs - theirs).max(axis=1) / np.ptp(theirs, axis=0).max()
    assert (min(bumps[0], np.median(bumps[:5])) if FILES[name][0].faulty else bumps[0]) <= 0.05


@pytest.mark.parametrize("version", EXPECTED)
def test_every_file_is_of_its_version_and_is_tested(version):
    paths = sorted((DATA / f"v{version}").glob("*.npz"))
    assert {path.stem for path in paths} == {*EXPECTED[version]["controllers"], *EXPECTED[version]["runs"]}
    for path in paths:
        with np.load(path) as arrays:
            assert arrays["version"] == version, path.name


@pytest.mark.parametrize("name", FILES)
def test_a_controller_is_restored_as_it_was_saved_and_takes_over(name):
    controller = restored(name)
    assert_is_as_saved(name, controller)
    if not name.startswith("no_substeps"):  # whose inputs the release took from a wrong model
        assert_takes_over(name, controller)


def test_a_soft_limit_saved_with_a_risk_restores_into_one_without():
    path, controller = DATA / "controller-v2-soft-risk.npz", softly_limited()
    controller.restore(path)
    with np.load(path) as saved:
        assert saved["now.constraints.risk"] == 0.05
        assert_close(controller.x_hat, saved["filter.estimate"])
        assert_close(controller.plan_u, saved["plan.u"])


def test_a_controller_saved_with_one_substep_by_default_goes_on_with_the_true_lag():
    name, a, P = "no_substeps-answered", np.exp(-1 / 0.4), 1
    for _ in range(10):
        gain = (1 - a) * P * a / (0.1 + (1 - a) ** 2 * P)
        P = 1 + a * P * (a - (1 - a) * gain)
    controller = restored(name)
    controller.prepare()
    assert controller.feedback_state([0])[0] - 1 == pytest.approx(gain, rel=0.02)


@pytest.mark.parametrize("name", [name for name in FILES if name.startswith(("lqr", "everything_pending"))])
def test_so_it_does_with_the_other_solver(name):
    (other,) = set(BACK_ENDS) - {FILES[name][0].solver}
    assert_takes_over(name, restored(name, other))


@pytest.mark.parametrize("name", FILES)
def test_nothing_is_lost_in_saving_it_again(name, tmp_path):
    first = restored(name)
    first.save(tmp_path / "again")
    second = FILES[name][0].controller()
    second.restore(tmp_path / "again")
    assert_is_as_saved(name, second)
    for found, expected in zip(*(replay(name, CONTROLLERS[name], c) for c in (second, first)), strict=True):
        assert_close(found, expected)


@pytest.mark.parametrize("name", ["setters_in_force-prepared", "setters_in_force-answered"])
def test_a_default_controller_with_soft_bounds_restores_into_todays_default(name):
    story = FILES[name][0]
    controller = sr.Controller(story.problem(), *story.start)
    controller.restore(path_of(name))
    assert controller.objective == "dual"
    for field in ("x_hat", "cov", "plan_x", "plan_u"):
        assert_close(getattr(controller, field), CONTROLLERS[name][field], field)
    assert problem_fields(controller.problem, 1) == CONTROLLERS[name]["problem"]
    inputs, flags = replay(name, CONTROLLERS[name], controller)
    assert not (flags & ~np.array(CONTROLLERS[name]["flags"]) & ~sr.Status.SOFT_BOUND_EXCEEDED).any()
    assert (abs(inputs - CONTROLLERS[name]["inputs"]) <= 2 * controller.problem.du_max).all()


@pytest.mark.parametrize(("phase", "rejected"), [("prepared", 2), ("answered", 1)])
def test_the_gate_counts_on_from_the_saved_streak(phase, rejected):
    name = f"gate_mid_streak-{phase}"
    flags = replay(name, CONTROLLERS[name], restored(name))[1]
    assert (flags[:rejected] & sr.Status.MEASUREMENT_REJECTED).all()
    assert flags[rejected] & sr.Status.ESTIMATE_INCONSISTENT
    assert not flags[rejected] & sr.Status.MEASUREMENT_REJECTED


@pytest.mark.parametrize(("version", "name"), RUNS)
def test_a_run_loads_whole(version, name):
    run = sr.Run.load(DATA / f"v{version}/{name}.npz")
    for field, expected in EXPECTED[version]["runs"][name].items():
        # As text, which tells 1 from 1.0, and in which NaN equals NaN.
        assert json.dumps(plain(getattr(run, field))) == json.dumps(expected), field


@functools.cache
def chip():
    require("cc")
    return exported("double")


@pytest.mark.parametrize("name", C_STATES)
def test_the_exported_c_restores_its_state(name):
    saved = C_STATES[name]
    assert chip().restarted().restore((DATA / f"v2/{name}.bin").read_bytes()) == 0
    np.testing.assert_array_equal(chip().estimate, saved["estimate"])
    if name.endswith("prepared"):
        u = chip().feedback(saved["reading"])
        assert not chip().status & sr.Status.FAULT
        np.testing.assert_allclose(u, saved["input"], atol=0.1)  # the largest move. Multipliers are not saved
