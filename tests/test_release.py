"""What the first release wrote and did still holds. release_files.py recorded it."""

import json

import numpy as np
import pytest
from cases import BACK_ENDS, OBJECTIVES
from release_files import (
    EXPECTED,
    FILES,
    FOLDER,
    NUMBERS,
    TOLERANCE,
    plain,
    plant_run,
    problem_fields,
    replay,
    restored,
)

import srmpc_nb as sr

CONTROLLERS, RUNS, PLANTS = map(json.loads(EXPECTED.read_text()).get, ("controllers", "runs", "plants"))

# How close to a soft bound counts as beyond it is no part of the promise.
COMPARED_FLAGS = ~int(sr.Status.SOFT_BOUND_EXCEEDED)


def assert_close(actual, expected, name=""):
    assert np.shape(actual) == np.shape(expected), name
    np.testing.assert_allclose(actual, expected, rtol=0, atol=TOLERANCE, err_msg=name)


def assert_goes_on_as_the_release(name, inputs, flags):
    # In that story the sensor stays wrong. The release then shut its gate again, which could cycle for ever.
    shared = slice(10 if name.startswith("gate_mid_streak") else None)
    assert_close(inputs[shared], CONTROLLERS[name]["inputs"][shared])
    np.testing.assert_array_equal(
        flags[shared] & COMPARED_FLAGS, np.array(CONTROLLERS[name]["flags"])[shared] & COMPARED_FLAGS
    )


def assert_is_as_saved(name, controller):
    saved = CONTROLLERS[name]
    assert {field: getattr(controller.timing, field) for field in saved["timing"]} == saved["timing"]
    assert controller.status == saved["status"]
    assert controller.params == saved["params"]
    for field in NUMBERS:
        assert_close(getattr(controller, field), saved[field], field)
    problem, expected = problem_fields(controller.problem), dict(saved["problem"])
    assert_close(problem.pop("P_N"), expected.pop("P_N"), "P_N")  # "lqr" is solved for again
    assert problem == expected


def test_every_file_is_of_version_1_and_is_tested():
    paths = sorted(FOLDER.glob("*.npz"))
    assert {path.stem for path in paths} == {*FILES, *RUNS}
    for path in paths:
        with np.load(path) as arrays:
            assert arrays["version"] == 1, path.name


@pytest.mark.parametrize("name", FILES)
def test_a_controller_is_restored_as_it_was_saved(name):
    assert_is_as_saved(name, restored(name))


@pytest.mark.parametrize("name", FILES)
def test_a_restored_controller_goes_on_to_the_releases_inputs(name):
    assert_goes_on_as_the_release(name, *replay(name, CONTROLLERS[name], restored(name)))


@pytest.mark.parametrize("name", [name for name in FILES if name.startswith(("lqr", "setters_pending"))])
def test_so_it_does_with_the_other_solver(name):
    (other,) = set(BACK_ENDS) - {FILES[name][0].solver}
    assert_goes_on_as_the_release(name, *replay(name, CONTROLLERS[name], restored(name, other)))


@pytest.mark.parametrize("name", FILES)
def test_nothing_is_lost_in_saving_it_again(name, tmp_path):
    restored(name).save(tmp_path / "again")
    controller = FILES[name][0].controller()
    controller.restore(tmp_path / "again")
    assert_is_as_saved(name, controller)
    assert_goes_on_as_the_release(name, *replay(name, CONTROLLERS[name], controller))


@pytest.mark.parametrize("name", ["setters_in_force-prepared", "setters_in_force-answered"])
def test_a_default_controller_with_soft_bounds_restores_into_todays_default(name):
    story = FILES[name][0]
    controller = sr.Controller(story.problem(), *story.start)
    controller.restore(FOLDER / f"{name}.npz")
    assert controller.objective == "dual"
    for field in ("x_hat", "cov", "plan_x", "plan_u"):
        assert_close(getattr(controller, field), CONTROLLERS[name][field], field)
    assert problem_fields(controller.problem) == CONTROLLERS[name]["problem"]
    inputs, flags = replay(name, CONTROLLERS[name], controller)
    assert not (flags & COMPARED_FLAGS & ~np.array(CONTROLLERS[name]["flags"])).any()
    assert (abs(inputs - CONTROLLERS[name]["inputs"]) <= 2 * controller.problem.du_max).all()


@pytest.mark.parametrize(("phase", "rejected"), [("prepared", 2), ("answered", 1)])
def test_the_gate_counts_on_from_the_saved_streak(phase, rejected):
    name = f"gate_mid_streak-{phase}"
    flags = replay(name, CONTROLLERS[name], restored(name))[1]
    assert (flags[:rejected] & sr.Status.MEASUREMENT_REJECTED).all()
    assert flags[rejected] & sr.Status.ESTIMATE_INCONSISTENT
    assert not flags[rejected] & sr.Status.MEASUREMENT_REJECTED


@pytest.mark.parametrize("name", RUNS)
def test_a_run_loads_whole(name):
    run = sr.Run.load(FOLDER / f"{name}.npz")
    for field, expected in RUNS[name].items():
        # As text, which tells 1 from 1.0, and in which NaN equals NaN.
        assert json.dumps(plain(getattr(run, field))) == json.dumps(expected), field


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("name", PLANTS)
@pytest.mark.slow("jacketed_reactor", "tclab", "cart_pole")
def test_a_shipped_plant_gets_the_releases_inputs(name, objective):
    assert_close(plant_run(name, objective).u, PLANTS[name][objective])
