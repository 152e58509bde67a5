"""After any call and any fault, each input that is sent is admissible and keeps its dwell time."""

import contextlib
import copy
import functools
import os

import numpy as np
import pytest
from allocations import result_in_a_new_process
from compilers import require
from exported import Exported

import srmpc_nb as sr
from bench.memory import peak_bytes
from bench.peers.highs import ends_of, level_at
from bench.schedules import pump

SEEDS = 10 * int(os.environ.get("SRMPC_LONG", "1"))
LEVELS = sr.Discrete([-1, 0, (0.5, 1)], [2, 4, 3], 0.01), sr.Discrete([0, 0.75], 5)
LOW, HIGH = np.array([-1, 0, -1.0]), np.array([1, 0.75, 1.0])
WILD = [np.nan, np.inf, 1e300, -1e30, 1e6, 40, -3]


def rates(x, u, p):
    return [u[0] + 0.3 * u[2] - 0.5 * np.sqrt(x[0] + 3) + p["load"], x[0] - x[1] + u[1] * (1 + 0.2 * x[1])]


@functools.cache
def started(objective, solver="riccati"):
    problem = sr.Problem(
        sr.Model.from_ode(rates, nx=2, nu=3, dt=0.3, params={"load": 0.5}),
        stage_samples=[1, 1, 1, 1, 2, 3],
        discrete=dict(enumerate(LEVELS)),
        x_ref=np.repeat([[0, 0], [1, 1.5], [-1, -1]] * 10, 12, axis=0),
        forecast={"load": 0.5 + 0.3 * np.sin(np.arange(400) / 5)},
        **{"Q": 1, "R": 0.01, "W": 1e-3, "V": 1e-3, "x_max": 1.8, "u_min": LOW, "u_max": HIGH},
        **{"du_max": [1.2, 1, 0.5], "input_delay": [1, 0, 1]},
    )
    return sr.Controller(problem, [0, 0], 0.01, objective=objective, qp_solver=solver, max_nodes=30)


class Actuators:
    """Counts the samples at each level, as the plant has seen them."""

    def __init__(self):
        self.u, self.dwelt, self.low, self.high, self.switches = np.zeros(3), [np.inf] * 2, LOW, HIGH, 0

    def act(self, u):
        for i, discrete in enumerate(LEVELS):
            switched = level_at(discrete, u[i]) != level_at(discrete, self.u[i])
            self.dwelt[i], self.switches = 1 if switched else self.dwelt[i] + 1, self.switches + switched
        self.u = u

    def check(self, u):
        assert (self.low <= u).all() and (u <= self.high).all()
        for i, discrete in enumerate(LEVELS):
            ends, held = ends_of(discrete), level_at(discrete, self.u[i])
            assert ((ends[:, 0] <= u[i]) & (u[i] <= ends[:, 1])).any()
            allowed = ends[held, 0] <= self.high[i] and ends[held, 1] >= self.low[i]
            if allowed and self.dwelt[i] < np.broadcast_to(discrete.dwell, len(ends))[held]:
                assert level_at(discrete, u[i]) == held


class InPython:
    def __init__(self, objective, solver, folder):
        self.first, self.path = started(objective, solver), folder / "saved.npz"
        self.controller = copy.copy(self.first)

    def set_bounds(self, low, high):
        with contextlib.suppress(ValueError):
            self.controller.set_bounds(u_min=low, u_max=high)
            return True

    def set_plan(self, u):
        self.controller.set_plan(u)

    def restart(self):
        self.controller.save(self.path)
        self.controller = copy.copy(self.first)
        self.controller.restore(self.path)


class InC:
    def __init__(self, chip):
        self.controller, self.bounds = chip.restarted(), (LOW, HIGH)

    def set_bounds(self, low, high):
        accepted = self.controller.call("set_bounds", low, high, None, None, None) == 0
        self.bounds = (low, high) if accepted else self.bounds
        return accepted

    def set_plan(self, u):
        self.controller.call("set_plan", u)

    def restart(self):
        state = self.controller.saved()
        self.controller.restarted()
        self.set_bounds(*self.bounds)
        assert self.controller.restore(state) == 0


def disturb(rng, device, actuators):
    draw = rng.random()
    if draw < 0.06:
        low, high = np.sort(rng.integers(-4, 5, (2, 3)) / 4, axis=0) if draw < 0.03 else (LOW, HIGH)
        if device.set_bounds(low, high):
            actuators.low, actuators.high = low, high
    elif draw < 0.09:
        device.set_plan(rng.normal(size=(6, 3)))
    elif draw < 0.11:
        device.restart()


def run_with_faults(device, seed):
    rng, actuators, x = np.random.default_rng(seed), Actuators(), np.zeros(2)
    device.controller.prepare()
    u = actuators.u
    for _ in range(200):
        disturb(rng, device, actuators)
        if rng.random() > 0.05 or u is actuators.u:  # or else the sample is lost
            y = x + 0.03 * rng.normal(size=2)
            y[rng.random(2) < 0.05] = rng.choice(WILD)
            u = (device.controller.feedback if rng.random() < 0.9 else device.controller.feedback_state)(y)
            actuators.check(u)
        disturb(rng, device, actuators)
        applied = rng.choice([-1, -0.25, 0, 0.125, 0.625, 1], 3) if rng.random() < 0.05 else None
        actuators.act((u := u if applied is None else applied).copy())
        device.controller.prepare(applied)
        x = np.clip(x + 0.3 * np.array(rates(x, u, {"load": 0.5})), -2.5, 3)
    return actuators.switches


@pytest.mark.parametrize(
    ("objective", "solver"), [("dual", "riccati"), ("nominal", "quadprog"), ("self-reflective", "condensed")]
)
@pytest.mark.slow("self-reflective")
def test_random_calls_and_faults_in_python(objective, solver, tmp_path):
    assert all(run_with_faults(InPython(objective, solver, tmp_path), seed) > 20 for seed in range(SEEDS))


@functools.cache
def exported(precision):
    require("cc")
    return Exported(started("dual"), precision)


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.slow("single")
def test_random_calls_and_faults_in_c(precision):
    assert all(run_with_faults(InC(exported(precision)), seed) > 20 for seed in range(SEEDS))


def test_c_follows_python():
    run, chip = sr.simulate(copy.copy(started("dual")), 60), exported("double").restarted()
    for y, u, status in zip(run.y, run.u, run.status, strict=True):
        chip.prepare()
        assert chip.feedback(y) == pytest.approx(u, abs=1e-6) and chip.status == status
    assert min(run.switches.values()) >= 2


def test_c_follows_python_on_a_linear_program():
    require("cc")
    case = pump(2, dwell=2, switch_cost=0.1, volume=2.5, horizon=12)
    controller = sr.Controller(case.problem().replace(W=1e-4), case.x0, 0, qp_solver="riccati")
    chips = Exported(controller), Exported(controller, "single")
    run = sr.simulate(controller, 60)
    for chip, tolerance in zip(chips, (1e-6, 0.03), strict=True):
        x, bill = np.array(case.x0), 0
        for k in range(60):
            chip.prepare()
            u = chip.feedback(x + run.y[k] - run.x[k])
            bill += case.sample_cost(x, u, k)
            x = x + u - run.u[k] + (run.x[min(k + 1, 59)] - run.x[k])
        paid = run.bill - 0.1 * run.switches["u[0]"]
        assert bill - x[0] == pytest.approx(paid - run.x[-1, 0], rel=tolerance)


@pytest.mark.parametrize("answered", [True, False])
def test_a_restart_from_a_file_goes_on_alike(answered, tmp_path):
    controller, restarted = copy.copy(started("dual")), copy.copy(started("dual"))
    sr.simulate(controller, 14)
    if not answered:
        controller.prepare()
    controller.save(tmp_path / "saved.npz")
    restarted.restore(tmp_path / "saved.npz")
    runs = [sr.simulate(each, 20, seed=1) for each in (controller, restarted)]
    assert runs[0].u == pytest.approx(runs[1].u, abs=1e-6)


def step_peaks():
    controller, out = copy.copy(started("dual")), np.empty(3)
    readings = list(sr.simulate(copy.copy(controller), 100).y)

    def run(steps):
        for y in readings:
            if steps:
                controller.prepare()
                controller.feedback(y, out=out)

    run(True)
    return peak_bytes(lambda: run(True)), peak_bytes(lambda: run(False))


def test_a_step_allocates_nothing():
    steps, empty_loop = result_in_a_new_process(step_peaks)
    assert steps <= empty_loop
