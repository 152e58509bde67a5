"""The fixed-size contract: buffers, budgets, no allocation and no compiling."""

import mmap
import sys
from array import array
from pathlib import Path

import numba
import numpy as np
import pytest
from allocations import in_a_new_process
from cases import BACK_ENDS, LAMP_START, REACTOR_START, noisy_everything, twisted_problem
from numba.core import event

import srmpc_nb as sr
from bench.memory import peak_bytes
from srmpc_nb import Status


def stepper(kind, solver):
    """A controller, and a function that runs 3,000 steps of it, with flagged ones among them."""
    rng = np.random.default_rng(0)
    if kind in ("dual", "window"):
        problem, start = noisy_everything(), ([0, 0], 0.1)
    elif kind != "every feature":
        problem, start = sr.plants.reactor().replace(u_max=[0.7, 0.1, 0.05]), REACTOR_START
    else:
        limits = {"du_max": 0.1, "x_max": 0.1, "x_penalty": 5, "input_delay": 1, "measure_every": [1, 2]}
        problem, start = twisted_problem(rng, x_ref=rng.normal(size=(7, 2)), **limits), ([0, 0], 0.1)
    options = {"objective": sr.ExperimentDesign("E", 0.3), "iterations": 2} if kind == "design" else {}
    options |= {"filter": "moving-horizon"} if kind == "window" else {}
    age = np.arange(problem._ny) if kind == "window" else None
    controller = sr.Controller(problem, *start, qp_solver=solver, budget_us=1e-3, **options)
    readings = sr.simulate(sr.Controller(problem, *start), 3000).y
    readings[100::200], readings[150::200], readings[1000:1020] = np.nan, 1e300, 1e6
    readings[1500:1560], readings[2000:2060] = 1e3, -1e3  # codes that last until the gate lets go
    applied = np.full((3000, problem.model.nu), 0.05)
    applied[500::700] = 1e300
    samples = [
        (y, u if k % 100 == 0 else None) for k, (y, u) in enumerate(zip(readings, applied, strict=True))
    ]
    out, seen = np.empty(problem.model.nu), [False] * (2 * max(Status, key=int))
    if kind == "no NumPy":
        samples = [(array("d", y), u if u is None else memoryview(array("d", u))) for y, u in samples]
        out = array("f", out.size * [0])

    def run(leak=None):
        for y, u_applied in samples:
            controller.prepare(u_applied)
            controller.feedback(y, age=age, out=out)
            if leak:
                leak()

    for y, u_applied in samples:
        controller.prepare(u_applied)
        controller.feedback(y, out=out)
        seen[controller.status] = True
    return run, Status(int(np.bitwise_or.reduce(np.flatnonzero(seen))))


def python_peaks(kind, solver):
    run, flags = stepper(kind, solver)
    assert Status.MEASUREMENT_MISSING | Status.MEASUREMENT_REJECTED in flags
    assert Status.MODEL_NOT_FINITE in flags or kind != "reactor"
    pairs = [(None, None)] * 3000

    def empty_loop():
        for _, _ in pairs:
            pass

    return [peak_bytes(function) for function in (empty_loop, run, lambda: run(leak=lambda: np.empty(1)))]


@pytest.mark.parametrize("kind", ["reactor", "every feature", "dual", "window", "design", "no NumPy"])
@pytest.mark.slow("design", "window")
def test_python_allocates_nothing(kind):
    script = f"""
import json
from test_real_time import BACK_ENDS, python_peaks
solvers = [*BACK_ENDS, *["condensed"] * {kind == "reactor"}]
print(json.dumps([python_peaks({kind!r}, solver) for solver in solvers]))
"""
    for empty_loop, steps, leaking_steps in in_a_new_process(script):
        assert steps <= empty_loop < leaking_steps


def test_numba_allocates_nothing():
    script = """
import json, numba, numpy as np
from numba.core.runtime import rtsys
from test_real_time import stepper
def count(function):
    before = rtsys.get_allocation_stats().alloc
    function()
    return rtsys.get_allocation_stats().alloc - before
leak = numba.njit(lambda: np.ones(3).sum())
leak()
runs = [stepper("reactor", solver)[0] for solver in ("quadprog", "riccati", "condensed")]
print(json.dumps([[count(run), count(lambda: run(leak))] for run in runs]))
"""
    assert in_a_new_process(script, NUMBA_NRT_STATS="1") == [[0, 3000]] * 3


def test_nothing_compiles_after_the_constructor(lamp, tmp_path):
    controller = sr.Controller(lamp, *LAMP_START)
    readings = [
        np.array([0]),
        np.float32([0.01]),
        np.zeros(4)[::4],
        [0],
        0.0,
        [[0.0]],
        np.broadcast_to(0.0, 1),
    ]
    with event.install_recorder("numba:compile") as compiles:
        for y in readings:
            controller.prepare()
            controller.feedback(y)
            assert controller.status == 0
        controller.set_weights(P_N="lqr")
        controller.set_params(leak=0.2)
        controller.save(tmp_path / "state")
        controller.restore(tmp_path / "state")
        controller.reset(*LAMP_START)
        sr.simulate(controller, 3)
        assert not compiles.buffer
        numba.njit(lambda: 1)()
        assert compiles.buffer


BUFFERS = {
    "array": lambda values: array("d", values),
    "array of floats": lambda values: array("f", values),
    "memoryview": lambda values: memoryview(array("d", values)),
    "memoryview of bytes": lambda values: memoryview(bytearray(array("d", values))).cast("d"),
    "list": list,
    "column": lambda values: np.array(values)[:, None],
    "strided": lambda values: np.repeat(values, 2)[::2],
}


@pytest.mark.parametrize("name", BUFFERS)
def test_buffers(reactor, name):
    controller, twin = (sr.Controller(reactor, *REACTOR_START) for _ in range(2))
    out = BUFFERS[name]([0.0] * 3)
    for y in (1.0, 1.0078125):
        controller.prepare(BUFFERS[name]([0.5, 0.0, 0.25]))
        twin.prepare([0.5, 0.0, 0.25])
        assert controller.feedback(BUFFERS[name]([y]), out=out) is out
        np.testing.assert_allclose(np.ravel(out), twin.feedback(np.array([y])), rtol=1e-7)


@pytest.mark.parametrize("out", [array("f", [0] * 3), np.zeros(3, np.float32), np.zeros((3, 1), np.float32)])
def test_single_precision_rounds_into_the_bounds(reactor, out):
    low, high = [-1, 0.7, -0.8], [1, 0.8, -0.7]  # float32 rounds ±0.7 towards 0
    controller = sr.Controller(reactor.replace(barrier=0), *REACTOR_START)
    controller.set_bounds(u_min=low, u_max=high)
    controller.prepare()
    rounded = np.ravel(controller.feedback([1.0], out=out)).astype(float)
    np.testing.assert_allclose(controller.plan_u[0, 1:], [0.7, -0.7], rtol=1e-14)
    np.testing.assert_allclose(rounded, controller.plan_u[0], rtol=2**-23)
    assert (np.clip(rounded, low, high) == rounded).all()


def test_results_are_copies(reactor):
    controller = sr.Controller(reactor, *REACTOR_START)
    controller.prepare()
    names = ("x_hat", "cov", "plan_x", "plan_u", "loss_gradient")
    kept = [controller.feedback([1.0]), *(getattr(controller, name) for name in names)]
    np.testing.assert_array_equal(kept[0], controller.plan_u[0])
    assert [item.shape for item in kept] == [(3,), (3,), (3, 3), (21, 3), (20, 3), (20, 3)]
    before = [item.copy() for item in kept]
    sr.simulate(controller, 5)
    assert all(map(np.array_equal, kept, before))


@pytest.mark.parametrize("budget", ["budget_us", "feedback_budget_us"])
def test_an_overrun_flags_and_still_answers(reactor, budget):
    late, roomy = (sr.Controller(reactor, *REACTOR_START, **{budget: us}) for us in (1e-3, 1e9))
    runs = [sr.simulate(controller, 20) for controller in (late, roomy)]
    np.testing.assert_array_equal(runs[0].u, runs[1].u)
    assert (runs[0].status == Status.OVER_BUDGET).all()
    assert not runs[1].status.any()
    assert (late.timing.overruns, roomy.timing.overruns, late.timing.steps) == (20, 0, 20)
    assert late.timing.worst_us == runs[0].step_us.max()
    assert min(late.timing.prepare_us, late.timing.feedback_us) > 0


def test_each_budget_covers_its_own_calls(reactor):
    """The time of `prepare` is planted, so that nothing depends on this machine's speed."""
    for budget, flagged in (("budget_us", True), ("feedback_budget_us", False)):
        controller = sr.Controller(reactor, *REACTOR_START, **{budget: 1e9})
        controller.prepare()
        controller._ws.prepare_us[...] = 2e9
        controller.feedback([1.0])
        assert bool(controller.status & Status.OVER_BUDGET) == flagged


def resident_kib():
    return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE // 1024


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("solver", BACK_ENDS)
@pytest.mark.slow("riccati")
def test_a_million_steps(lamp, solver):
    controller, out = sr.Controller(lamp, *LAMP_START, qp_solver=solver), np.empty(2)
    readings, sizes = list(sr.simulate(controller, 10_000).y), []
    for _ in range(100):
        for y in readings:
            controller.prepare()
            controller.feedback(y, out=out)
        cov = controller.cov
        assert (cov == cov.T).all()
        assert np.linalg.eigvalsh(cov).min() >= 0
        sizes.append(resident_kib())
    assert sizes[-1] - sizes[1] < 256
