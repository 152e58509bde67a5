"""The controller as an FMU, with FMPy as its master."""

import contextlib
import copy
import ctypes
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import fmpy
import numpy as np
import pytest
from cases import LAMP_START, scalar_model, scalar_problem
from compilers import build, require
from exported import with_everything
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu

import srmpc_nb as sr

FMI_HEADERS = Path(fmpy.__file__).parent / "c-code"
PERIOD = 0.3  # which no binary fraction is, so that sums of steps round


def small_controller(model=None, **changes):
    problem = scalar_problem(**{"x_ref": 1, "u_max": 0.6} | changes).replace(model=model or scalar_model())
    return sr.Controller(problem, [0.2], 0.1, objective="nominal", qp_solver="riccati")


def signal(time):
    return [0.2 + 0.5 * np.sin(0.7 * time)]


class Master:
    """One instance, whose variables go by name."""

    def __init__(self, folder, start_time=0.0):
        description, self.messages = fmpy.read_model_description(str(folder)), []
        self.at = {variable.name: variable.valueReference for variable in description.modelVariables}
        self.unit = fmpy.instantiate_fmu(
            str(folder), description, logger=lambda *said: self.messages.append(said[-1].decode())
        )
        self.start(start_time)

    def start(self, time):
        self.time = time
        self.unit.setupExperiment(startTime=time)
        self.unit.enterInitializationMode()
        self.unit.exitInitializationMode()

    def step(self, length, y, inputs=None):
        values = {f"y[{i}]": value for i, value in enumerate(y)} | (inputs or {})
        self.unit.setReal([self.at[name] for name in values], list(values.values()))
        self.unit.doStep(self.time, length)
        self.time += length
        return self["u[0]"]

    def __getitem__(self, name):
        return (self.unit.getInteger if name == "status" else self.unit.getReal)([self.at[name]])[0]


@pytest.fixture
def master():
    with contextlib.ExitStack() as instances:

        def started(*arguments):
            new = Master(*arguments)
            instances.callback(new.unit.freeInstance)
            return new

        yield started


def unpacked(controller, folder, name="mpc", **options):
    export = sr.export_fmu(controller, folder / f"{name}.fmu", name, **options)
    fmpy.extract(str(export.path), str(folder / name))
    return export, folder / name


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    require("cc")
    return unpacked(small_controller(), tmp_path_factory.mktemp("small"), sample_time=PERIOD)


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    """With previews, forecasts, a learnt parameter and a delay. It is exported in mid-run, and prepared."""
    require("cc")
    controller = with_everything("nominal")
    sr.simulate(controller, 3)
    controller.prepare()
    return controller, *unpacked(controller, tmp_path_factory.mktemp("large"))


def python_inputs(controller, readings):
    return [(controller.prepare(), controller.feedback(y)[0])[1] for y in readings]


def test_it_is_valid_and_lists_readings_and_inputs_first(large):
    _, export, _ = large
    assert validate_fmu(str(export.path)) == []
    assert (
        set(fmpy.supported_platforms(str(export.path)))
        == {"c-code", export.platform}
        == {"c-code", fmpy.platform}
    )
    variables = fmpy.read_model_description(str(export.path)).modelVariables
    assert export.inputs == tuple(each.name for each in variables if each.causality == "input")
    assert export.outputs == tuple(each.name for each in variables if each.causality == "output")
    references = "x_ref.x[0] x_ref.x[1] u_ref.u[0] u_ref.u[1] output_ref[0] output_ref[1]"
    assert " ".join(export.inputs) == f"y[0] y[1] {references} forecast.p3 forecast.p5"
    assert " ".join(export.outputs) == "u[0] u[1] status x_hat.x[0] x_hat.x[1] params.p1"


def test_under_fmpy_it_gives_pythons_inputs_one_step_later(large):
    controller, export, _ = large
    run = sr.simulate(copy.copy(controller), 45, seed=2)
    readings = np.rec.fromarrays([run.time, *run.y.T], names=["time", "y[0]", "y[1]"])
    result = fmpy.simulate_fmu(
        str(export.path), stop_time=45 * run.dt, output_interval=run.dt, input=readings
    )
    np.testing.assert_allclose(result["time"][1:], run.time + run.dt)
    np.testing.assert_allclose(np.c_[result["u[0]"], result["u[1]"]][1:], run.u, atol=1e-6, rtol=0)
    np.testing.assert_allclose(result["x_hat.x[1]"][1:], run.x_hat[:, 1], atol=1e-6, rtol=0)
    np.testing.assert_allclose(result["params.p1"][1:], run.params["p1"], atol=1e-6, rtol=0)
    assert result["status"][1:].tolist() == run.status.tolist()


def test_a_track_plays_until_its_input_changes(large, master):
    controller, export, folder = large
    controller, unit = copy.copy(controller), master(folder)
    inputs = {name: unit[name] for name in export.inputs[2:]}
    changes = {
        4: ({"forecast.p5": 0.1}, lambda: controller.set_forecast(p5=0.1)),
        7: ({"x_ref.x[0]": 0.5}, lambda: controller.set_reference(x_ref=[0.5, inputs["x_ref.x[1]"]])),
        9: ({"output_ref[0]": 0, "output_ref[1]": 1}, lambda: controller.set_reference(output_ref=[0, 1])),
        11: ({"u_ref.u[0]": 0.1, "u_ref.u[1]": 0}, lambda: controller.set_reference(u_ref=[0.1, 0])),
    }
    for sample, y in enumerate(sr.simulate(copy.copy(controller), 16).y):
        if sample in changes:
            inputs |= changes[sample][0]
            changes[sample][1]()
        if sample:
            controller.prepare()
        assert unit.step(0.3, y, inputs) == pytest.approx(controller.feedback(y)[0], abs=1e-6)


@pytest.mark.parametrize("start_time", [0.0, -7.1, 1.7e9])
@pytest.mark.parametrize("parts", [1, 3, 10])
def test_short_steps_keep_the_sample_time_and_shorten_the_lag(small, master, start_time, parts):
    unit, times = master(small[1], start_time), np.arange(60 * parts) * PERIOD / parts
    # Near 1.7e9 each sum would round by 1e-7 s, so there the master counts its steps.
    found = []
    for time in times:
        unit.time = start_time + time if start_time > 1e6 else unit.time
        found.append(unit.step(PERIOD / parts, signal(time)))
    expected = python_inputs(small_controller(), map(signal, times[::parts]))
    np.testing.assert_allclose(found, np.repeat(expected, parts), atol=1e-6, rtol=0)
    assert unit.messages == []


def test_a_master_that_adds_up_many_steps_keeps_the_samples_on_their_steps(small, master):
    unit, changed = master(small[1], 1000.0), []
    for step in range(30_000):
        before = unit["x_hat.x[0]"]
        unit.step(PERIOD / 10, signal(step))
        changed += [step] * (unit["x_hat.x[0]"] != before)
    assert changed[-2900:] == list(range(1000, 30_000, 10))


@pytest.mark.parametrize("longest", [0.9, 3.5])
def test_uneven_and_long_steps_keep_the_sample_time(small, master, longest):
    unit, controller, samples, u = master(small[1], 5.0), small_controller(), 0, np.zeros(1)
    for length in PERIOD * np.random.default_rng(0).uniform(0, longest, 80):
        y, held, flags = signal(unit.time), u, []
        while 5 + samples * PERIOD < unit.time + length:
            controller.prepare(held if flags else None)
            u, samples = controller.feedback([np.nan] if flags else y), samples + 1
            flags.append(controller.status)
        assert unit.step(length, y) == pytest.approx(u[0], abs=1e-6)
        assert not flags or unit["status"] == np.bitwise_or.reduce(flags)
        assert len(flags) < 2 or unit["status"] & sr.Status.MEASUREMENT_MISSING
    assert ["Shorten the step" in message for message in unit.messages] == [True] * (longest > 1)


def test_an_input_delay_of_one_makes_up_for_a_step_of_one_sample(tmp_path, master):
    require("cc")
    controller = small_controller(input_delay=1)
    unit, x, states = master(unpacked(controller, tmp_path)[1]), np.array([0.5]), []
    for _ in range(20):
        states.append(x)
        u = unit["u[0]"]
        unit.step(1, x)
        x = scalar_model().step(x, u)
    run = sr.simulate(controller, 20, true_x0=[0.5], plant=controller.problem.replace(W=0, V=0))
    np.testing.assert_allclose(states, run.x, atol=1e-6, rtol=0)


def test_two_instances_do_not_disturb_each_other(small, master):
    units, readings = (
        [master(small[1]), master(small[1], 3.0)],
        np.random.default_rng(0).normal(0, 0.1, (30, 2, 1)),
    )
    found = np.array(
        [[unit.step(PERIOD, y) for unit, y in zip(units, both, strict=True)] for both in readings]
    )
    for i in range(2):
        np.testing.assert_allclose(found[:, i], python_inputs(small_controller(), readings[:, i]), atol=1e-6)
    assert np.abs(found[:, 0] - found[:, 1]).max() > 0.01


def test_reset_and_saved_states_repeat_a_run(small, master):
    unit, other = master(small[1]), master(small[1])

    def inputs(master, samples, **references):
        return [master.step(PERIOD, signal(k), references) for k in samples]

    first, state, time = inputs(unit, range(5)), unit.unit.getFMUstate(), unit.time
    later = inputs(unit, range(5, 10))
    assert inputs(unit, range(5, 10), **{"x_ref.x[0]": -1}) != later
    saved = other.unit.deSerializeFMUstate(unit.unit.serializeFMUstate(state), ctypes.c_void_p())
    for each, kept in ((unit, state), (other, saved)):
        each.unit.setFMUstate(kept)
        each.unit.freeFMUstate(kept)
        each.time = time
        assert inputs(each, range(5, 10)) == later
    inputs(unit, range(2), **{"x_ref.x[0]": -1})
    unit.unit.terminate()
    unit.unit.reset()
    unit.start(40.0)
    assert (unit["u[0]"], unit["x_ref.x[0]"]) == (0, 1)
    assert inputs(unit, range(10)) == first + later


def test_bad_values_are_flagged_and_pass(small, master):
    unit, controller = master(small[1]), small_controller()
    cases = [([0.2], 1, 0), ([np.nan], 1, 2), ([0.8], np.nan, 4), ([0.9], np.inf, 4), ([1.0], 1, 0)]
    for y, reference, status in cases:
        u = unit.step(PERIOD, y, {"x_ref.x[0]": reference})
        assert (u, unit["status"]) == (pytest.approx(python_inputs(controller, [y])[0], abs=1e-6), status)
    assert len(unit.messages) == 1 and "not finite" in unit.messages[0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda unit: unit.doStep(0, -1), "not negative"),
        (lambda unit: unit.doStep(0, np.inf), "finite step"),
        (lambda unit: unit.doStep(2, 1), "where the last step ended"),
        (lambda unit: unit.setReal([3], [1]), "only inputs"),
        (lambda unit: unit.getReal([99]), "unknown value reference"),
        (lambda unit: unit.enterInitializationMode(), "new or reset"),
        (lambda unit: unit.deSerializeFMUstate(b"other", ctypes.c_void_p()), "not a state of this unit"),
    ],
)
def test_a_masters_mistake_is_an_error_that_reset_clears(small, master, call, message):
    unit = master(small[1])
    with pytest.raises(FMICallException):
        call(unit.unit)
    assert message in unit.messages[0]
    with pytest.raises(FMICallException):
        unit.step(PERIOD, [0])
    unit.unit.reset()
    unit.start(0.0)
    assert unit.step(PERIOD, [0]) == pytest.approx(python_inputs(small_controller(), [[0]])[0], abs=1e-6)


@pytest.mark.parametrize("builder", ["FMPy", "plain", "with the standard's headers"])
def test_a_unit_with_only_source_compiles(tmp_path, master, builder):
    require("cc")
    export, folder = unpacked(small_controller(), tmp_path, binary=False)
    assert export.platform is None and fmpy.supported_platforms(str(export.path)) == ["c-code"]
    assert validate_fmu(str(export.path)) == []
    if builder == "FMPy":
        subprocess.run([sys.executable, "-m", "fmpy", "compile", export.path], check=True, cwd=tmp_path)
        fmpy.extract(str(export.path), str(folder))
    else:
        library = folder / "binaries" / fmpy.platform / "mpc.so"
        library.parent.mkdir(parents=True)
        sources, headers = (folder / "sources").glob("*.c"), tmp_path if builder == "plain" else FMI_HEADERS
        build("cc", "-std=c99", "-shared", "-fPIC", *sources, "-lm", "-o", library, include=headers)
    unit, readings = master(folder), [signal(k) for k in range(10)]
    found = [unit.step(1, y) for y in readings]
    np.testing.assert_allclose(found, python_inputs(small_controller(), readings), atol=1e-6, rtol=0)


def named(state, action):
    names = {"state_names": [state], "input_names": [action]}
    return sr.Model.from_map(lambda x, u, p: [p[0] * x[0] + u[0]], nx=1, nu=1, params={"a": 0.9}, **names)


def test_names_stay_text(tmp_path, master):
    require("cc")
    state, action = """<T a="1">&amp; °C ]]> $name""", """*/ "'%s??/ <!-- \\"""
    export, folder = unpacked(small_controller(named(state, action)), tmp_path)
    assert validate_fmu(str(export.path)) == []
    unit = master(folder)
    assert list(unit.at) == ["y[0]", f"x_ref.{state}", f"u_ref.{action}", action, "status", f"x_hat.{state}"]
    unit.unit.doStep(0, 1)
    assert unit[action] == pytest.approx(python_inputs(small_controller(), [[0.2]])[0], abs=1e-6)
    clash = sr.export_fmu(small_controller(named("x", "status")), export.path, "mpc", binary=False)
    assert clash.outputs[:2] == ("u.status", "status") and validate_fmu(str(clash.path)) == []


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"path": "mpc.zip"}, ValueError, "must end in .fmu"),
        ({"path": "nowhere/mpc.fmu"}, FileNotFoundError, "folder that does not exist"),
        ({"name": "my unit"}, ValueError, "name must be a C identifier"),
        ({"name": "fmi2Functions"}, ValueError, "name must not start with fmi2"),
        ({"sample_time": 0}, ValueError, "sample_time must be positive"),
        ({"binary": "yes"}, TypeError, "binary must be True or False"),
        ({"controller": lambda: small_controller(named("two\nlines", "u"))}, ValueError, r"two\\nlines"),
        (
            {"controller": lambda: sr.Controller(sr.plants.lamp(), *LAMP_START)},
            ValueError,
            "export_fmu needs qp_s",
        ),
    ],
)
def test_what_cannot_be_honoured_is_refused(tmp_path, monkeypatch, changes, error, message):
    monkeypatch.chdir(tmp_path)
    arguments = {"controller": small_controller, "path": "mpc.fmu", "name": "mpc"} | changes
    with pytest.raises(error, match=message):
        sr.export_fmu(arguments.pop("controller")(), **arguments)
    assert list(tmp_path.iterdir()) == []


def test_it_replaces_only_its_own_file_and_only_whole(small, tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "plant.fmu", "w") as plant:
        plant.writestr("modelDescription.xml", '<fmiModelDescription generationTool="another"/>')
    with pytest.raises(FileExistsError, match="did not write"):
        sr.export_fmu(small_controller(), tmp_path / "plant.fmu", "mpc")
    path = Path(shutil.copy(small[0].path, tmp_path))
    for compiler, message in (("cc -ffast-math", "checks for NaN"), ("no-such-compiler", "CC is")):
        monkeypatch.setenv("CC", compiler)
        with pytest.raises(RuntimeError, match=message):
            sr.export_fmu(small_controller(), path, "mpc")
    assert path.read_bytes() == small[0].path.read_bytes()


def test_with_no_compiler_it_says_so_and_holds_the_source(tmp_path, monkeypatch):
    controller = small_controller()
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(RuntimeError, match="binary=True needs a C compiler"):
        sr.export_fmu(controller, tmp_path / "mpc.fmu", "mpc", binary=True)
    with pytest.warns(UserWarning, match="only source"):
        export = sr.export_fmu(controller, tmp_path / "mpc.fmu", "mpc")
    assert fmpy.supported_platforms(str(export.path)) == ["c-code"]
