"""FMUs, Gymnasium's environments and simulators of one's own as the plant."""

import contextlib
import functools
import re
import sys
import tempfile
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import fmpy
import gymnasium as gym
import numpy as np
import pytest
from compilers import ROOT, build

import srmpc_nb as sr

DECAY = np.exp(-0.1)
# In the order of tank_fmu.c: each name with its causality, and its start value if it has one.
TANK = {"valve": ("input", 0), "load": ("input", 0), "sensor": ("output", None), "level": ("local", 0)}
TANK |= {"gain": ("parameter", 1), "stop_at": ("parameter", 1e9), "fail_at": ("parameter", 1e9)}
TANK |= {"clock": ("local", None), "steps": ("local", None), "pump": ("parameter", 0)}


@functools.cache
def tank_model():
    def step(x, u, p):
        return [DECAY * x[0] + (1 - DECAY) * (p["gain"] * u[0] + p["load"])]

    names = {"state_names": ["level"], "input_names": ["valve"]}
    return sr.Model.from_map(step, nx=1, nu=1, params={"gain": 1, "load": 0}, **names)


def controller(**changes):
    settings = {"horizon": 10, "Q": 1, "R": 0.01, "W": 1e-3, "V": 1e-3, "x_ref": 1, "u_min": -3, "u_max": 3}
    problem = sr.Problem(tank_model(), forecast={"load": np.sin(np.arange(40) / 4)}, **settings | changes)
    return sr.Controller(problem, [0], 0.1, objective="nominal", qp_solver="riccati")


def modelled(steps, seed=0, gain=1, **options):
    """The same plant as a model of ours, with no process noise."""
    ours = controller(**options.pop("changes", {}))
    plant = ours.problem.replace(model=tank_model().with_params(gain=gain), W=0)
    return sr.simulate(ours, steps, seed=seed, plant=plant, **{"true_x0": [0]} | options)


def described(version):
    variables = ""
    for reference, (name, (causality, start)) in enumerate(TANK.items()):
        kind = "Boolean" if name == "pump" else "Real" if version == 2 else "Float64"
        variability = "tunable" if causality == "parameter" else "continuous"
        said = (
            f'name="{name}" valueReference="{reference}" causality="{causality}" variability="{variability}"'
        )
        said += ' initial="exact"' * (name == "level")
        start = "" if start is None else f'start="{start}"'
        old = f"<ScalarVariable {said}><{kind} {start}/></ScalarVariable>"
        variables += old if version == 2 else f"<{kind} {said} {start}/>"
    return (
        f'<fmiModelDescription fmiVersion="{version}.0" modelName="tank" guid="1" instantiationToken="1">'
        f'<CoSimulation modelIdentifier="tank"/><ModelVariables>{variables}</ModelVariables>'
        "<ModelStructure/></fmiModelDescription>"
    )


@pytest.fixture(scope="module", params=[2, 3], ids=["FMI 2", "FMI 3"])
def tank(request, tmp_path_factory):
    folder, version = tmp_path_factory.mktemp("tank"), request.param
    options = ["-shared", "-fPIC", "-Wno-unused-parameter", f"-DFMI{version}"]
    # FMPy looks up every function of the standard. Those that the tank lacks give an error.
    header, source = (
        Path(fmpy.__file__).parent / f"c-code/fmi{version}Functions.h",
        ROOT / "tests/c/tank_fmu.c",
    )
    names = set(re.findall(r"#define (fmi\w+) +fmi.FullName", header.read_text()))
    lacking = names - set(re.findall(r"\w+", source.read_text()))
    (folder / "rest.c").write_text("".join(f"int {name}(void) {{ return 3; }}\n" for name in lacking))
    build("cc", *options, source, folder / "rest.c", "-lm", "-o", folder / "tank.so")
    with zipfile.ZipFile(folder / "tank.fmu", "w") as unit:
        unit.writestr("modelDescription.xml", described(version))
        unit.write(
            folder / "tank.so", f"binaries/{fmpy.platform if version == 2 else fmpy.platform_tuple}/tank.so"
        )
    return functools.partial(sr.FmuPlant, folder / "tank.fmu", sample_time=1)


def test_an_fmu_gives_the_run_of_the_same_model(tank, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    plant = tank(
        start_values={"gain": 1.5, "level": 0.3}, start_time=7, substeps=4, record=["clock", "steps"]
    )
    options = {"seed": 3, "plant_forecast": {"load": np.linspace(0, 1, 20)}}
    run, expected = (
        sr.simulate(controller(), 30, plant=plant, **options),
        modelled(30, gain=1.5, true_x0=[0.3], **options),
    )
    for field in ("x", "y", "u", "cost", "status"):
        np.testing.assert_allclose(getattr(run, field), getattr(expected, field), atol=1e-9)
    assert run.state_known and not run.ended and list(tmp_path.iterdir()) == []
    np.testing.assert_allclose(np.c_[run.plant["clock"] - 7, run.plant["steps"] / 4].T, [np.arange(30)] * 2)


def test_an_fmu_that_tells_no_state_is_scored_by_its_readings(tank):
    run = sr.simulate(controller(), 30, plant=tank(start_values={"gain": 1.5}, states={}))
    assert np.isnan(run.x).all() and not run.state_known
    np.testing.assert_allclose(run.cost, modelled(30, gain=1.5).cost, atol=1e-9)


def test_an_fmu_ends_or_fails_and_the_run_is_kept(tank):
    with pytest.warns(UserWarning, match="ended the run after 6 of 20"):
        run = sr.simulate(controller(), 20, plant=tank(start_values={"stop_at": 5}))
    assert (len(run.u), run.ended, run.diverged) == (6, True, False)
    with pytest.warns(RuntimeWarning, match="broke down after sample 5: in tank.fmu"):
        run = sr.simulate(controller(), 20, plant=tank(start_values={"fail_at": 5}))
    assert (len(run.u), run.ended, run.mean_cost) == (6, False, np.inf)


def test_a_boolean_input_takes_only_its_levels(tank):
    plant = tank(inputs=["pump"], forecast={}, V=0)
    run = sr.simulate(controller(u_min=1, u_max=1), 10, plant=plant)
    np.testing.assert_allclose(run.y[:, 0], 1 - DECAY ** np.arange(10))
    with pytest.raises(ValueError, match="'pump' is of type Boolean"):
        sr.simulate(controller(), 10, plant=plant)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"inputs": ["tap"]}, r"no such variable. Its inputs are \['valve', 'load'\]"),
        ({"inputs": ["sensor"]}, "is no input"),
        ({"inputs": ["load"]}, "names a variable twice"),
        ({"readings": ["sensor", "level"]}, "the controller has 1 readings"),
        ({"states": {"height": "level"}}, "states must give one variable"),
        ({"forecast": {"rain": "load"}}, "forecast gives 'rain'"),
        ({"start_values": {"volume": 1}}, "start_values names 'volume'"),
        ({"start_values": {"sensor": 1}}, "lets nobody set"),
        ({"sample_time": None}, "needs sample_time"),
        ({"V": -1}, "the plant's V"),
    ],
)
def test_a_wrong_connection_is_refused_and_changes_nothing(tank, arguments, message):
    ours = controller()
    with pytest.raises(ValueError, match=message):
        sr.simulate(ours, 5, plant=tank(**arguments))
    with pytest.raises(RuntimeError, match="needs a prepare"):
        ours.feedback([0])


def test_files_that_cannot_run_are_refused(tmp_path):
    path = tmp_path / "plant.fmu"
    with pytest.raises(FileNotFoundError):
        sr.simulate(controller(), 5, plant=path)
    path.write_text("level,valve")
    with pytest.raises(ValueError, match="is not an FMU"):
        sr.simulate(controller(), 5, plant=str(path))
    for kind, message in (("CoSimulation", "fmpy compile plant.fmu"), ("ModelExchange", "for co-simulation")):
        with zipfile.ZipFile(path, "w") as unit:
            unit.writestr("modelDescription.xml", described(2).replace("CoSimulation", kind))
            unit.writestr("sources/tank.c", "")
        with pytest.raises(ValueError, match=message):
            sr.FmuPlant(path)


@pytest.mark.parametrize("where", ["threads", "processes"])
@pytest.mark.slow("FMI 3-processes")
def test_compare_gives_each_run_its_own_fmu(tank, where):
    with ThreadPoolExecutor(3) if where == "threads" else contextlib.nullcontext() as executor:
        options = {"seeds": 3, "workers": 2, "executor": executor, "progress": False}
        result = sr.compare({"a": controller(), "b": controller(horizon=2)}, 20, plant=tank(), **options)
    np.testing.assert_allclose(result.costs["a"], [modelled(20, seed).mean_cost for seed in range(3)])
    assert result.inferred == () and "not known" not in str(result)


class TankEnv(gym.Env):
    """It ends when the level passes its brim."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)

    def __init__(self, action_space=None, brim=np.inf):
        self.action_space, self.brim = action_space or gym.spaces.Box(-3, 3, (1,), np.float64), brim

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.level = options["level"] if options else self.np_random.uniform(0, 0.5)
        return np.array([self.level]), {}

    def step(self, action):
        assert self.action_space.contains(action)
        self.level = DECAY * self.level + (1 - DECAY) * float(np.ravel(action)[0])
        return np.array([self.level]), -self.level, self.level > self.brim, False, {}


def test_an_environment_gives_the_run_of_the_same_model():
    env, calm = TankEnv(), {"plant_forecast": {"load": 0}}
    run = sr.simulate(controller(), 20, plant=env, seed=5, **calm)
    expected = modelled(21, seed=5, true_x0=TankEnv().reset(seed=5)[0], **calm)
    np.testing.assert_allclose(
        np.c_[run.u, run.x_inferred, run.cost], np.c_[expected.u, expected.x, expected.cost][:20]
    )
    np.testing.assert_allclose(run.plant["reward"], -expected.x[1:, 0])
    plant = sr.GymPlant(TankEnv, true_state=lambda env: env.level, options={"level": 2}, substeps=2)
    run = sr.simulate(controller(u_min=0, u_max=0), 5, plant=plant)
    np.testing.assert_allclose(run.x[:, 0], 2 * DECAY ** (2 * np.arange(5)))


def test_an_episode_that_ends_is_no_whole_run():
    plant = sr.GymPlant(lambda: TankEnv(brim=0.9))
    controllers = {"fills": controller(u_min=3), "drains": controller(u_max=0)}
    result = sr.compare(controllers, 20, plant=plant, seeds=3, workers=1, progress=False)
    assert result.ended == {"fills": (0, 1, 2), "drains": ()} and not any(result.diverged.values())
    assert "fills: the plant ENDED 3 of 3 runs" in str(result) and "not known for fills, drains" in str(
        result
    )
    with pytest.warns(UserWarning, match="ended the run"):
        bills = [sr.simulate(controller(u_min=3), 20, plant=plant, seed=seed).bill for seed in range(3)]
    assert result.bill("fills").mean == pytest.approx(np.mean(bills))


def test_an_environments_spaces_are_translated_or_refused():
    switch = TankEnv(gym.spaces.Discrete(2))
    assert sr.simulate(controller(u_min=1, u_max=1), 30, plant=switch).x_inferred[-1] > 0.9
    with pytest.raises(ValueError, match="action=function"):
        sr.simulate(controller(), 5, plant=switch)
    with pytest.raises(ValueError, match="has 1 inputs"):
        sr.simulate(controller(), 5, plant=TankEnv(gym.spaces.Box(0, 1, (2,))))
    with pytest.raises(ValueError, match=r"the plant's readings must have shape \(1,\)"):
        sr.simulate(controller(), 5, plant=sr.GymPlant("Pendulum-v1"))
    plant = sr.GymPlant(
        switch, action=lambda u: 0, readings=lambda seen: 10 * seen, options={"level": 1}, V=0
    )
    np.testing.assert_allclose(sr.simulate(controller(), 4, plant=plant).y[:, 0], 10 * DECAY ** np.arange(4))
    with pytest.raises(ValueError, match="true_x0 cannot start a simulator"):
        sr.simulate(controller(), 5, plant=switch, true_x0=[0])


def test_an_environment_is_stepped_for_the_models_dt(lamp):
    def run(own_step):
        env = TankEnv()
        env.dt = own_step
        plant = sr.GymPlant(env, action=lambda u: np.zeros(1), options={"level": 1}, V=0)
        return sr.simulate(sr.Controller(lamp, [0, 0], [0, 0.1]), 3, plant=plant)

    np.testing.assert_allclose(run(0.1).y[:, 0], DECAY ** np.array([0, 5, 10]))
    with pytest.raises(ValueError, match="whole number of the environment's steps"):
        run(0.3)


def test_compare_refuses_an_environment_whose_copy_forgets_changes():
    class Remade(TankEnv, gym.utils.EzPickle):
        pass

    with pytest.raises(TypeError, match="a function that makes it"):
        sr.compare({"a": controller()}, 5, plant=Remade(), workers=1)


class Scripted(sr.Simulator):
    V = 0

    def __init__(self, *readings):
        self.readings, self.sent, self.closed = readings, [], False

    def reset(self, start):
        return self.readings[0]

    def step(self, u, forecast):
        self.sent.append([u[0], forecast["load"]])
        return self.readings[len(self.sent)]

    def close(self):
        self.closed = True


def test_a_simulator_gets_each_input_at_once_and_is_always_closed():
    plant = Scripted(0, np.nan, 0.1, 0.2, np.inf)
    run = sr.simulate(controller(input_delay=2), 10, plant=plant)
    np.testing.assert_array_equal(plant.sent, np.c_[run.u, np.sin(np.arange(4) / 4)])
    assert run.diverged and plant.closed and run.status[1] & sr.Status.MEASUREMENT_MISSING
    assert np.isfinite(run.cost).all()
    plant = Scripted(0, 0)
    with pytest.raises(IndexError):
        sr.simulate(controller(), 10, plant=plant)
    assert plant.closed


def test_only_a_simulator_that_obeys_an_uncertain_forecast_gets_its_error(tank):
    uncertain, foretold = {"estimate": {"load": sr.Estimate(0.1, correlation=0.8)}}, np.sin(np.arange(30) / 4)
    run, deaf = (
        sr.simulate(controller(**uncertain), 30, plant=plant)
        for plant in (tank(), tank(inputs=["valve"], forecast={}))
    )
    assert np.std(run.forecast["load"] - foretold) > 0.1
    np.testing.assert_allclose(run.x, modelled(30, changes=uncertain).x, atol=1e-9)
    np.testing.assert_array_equal(deaf.forecast["load"], foretold)


@pytest.mark.parametrize(
    ("module", "extra", "make"), [("fmpy", "fmu", sr.FmuPlant), ("gymnasium", "gym", sr.GymPlant)]
)
def test_without_its_extra_the_error_names_it(monkeypatch, module, extra, make):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"srmpc-nb\[{extra}\]"):
        make("plant.fmu")
