"""hil_serial.py against its simulated plant and against the C device program."""

import contextlib
import importlib
import os
import re
import subprocess
import sys
import time

import numpy as np
import pytest
from compilers import ROOT, SANITIZERS, build

import srmpc_nb as sr
from srmpc_nb.link import Frame, FrameKind, SerialLink, SerialPort

pytest.importorskip("serial")
if not hasattr(os, "openpty"):
    pytest.skip("needs pseudo-terminals", allow_module_level=True)

SAMPLES = 100
LOCKSTEP = ["--period", "0", "--deadline", "60", "--samples", str(SAMPLES)]


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    return importlib.import_module("hil_serial")


@pytest.fixture
def c_device_port(tmp_path):
    source, program = ROOT / "examples" / "hil_device.c", tmp_path / "hil_device"
    build("cc", "-std=c99", *SANITIZERS, source, "-o", program)
    with subprocess.Popen([program], stdout=subprocess.PIPE, text=True) as device:
        yield device.stdout.readline().strip()
        device.terminate()


def run_example(*arguments):
    command = [sys.executable, ROOT / "examples" / "hil_serial.py", *arguments]
    return subprocess.run(command, capture_output=True, text=True)


def report_of(*arguments):
    result = run_example(*arguments)
    assert result.returncode == 0, result.stderr
    return dict(re.split(r"  +", line) for line in result.stdout.splitlines())


def cost_of_estimates_without_a_link(example, plant):
    controller = sr.Controller(plant.problem, x0=example.X0, cov0=0)
    costs = []
    for sample in range(SAMPLES):
        controller.prepare(plant.u)
        u = plant.actuate(controller.feedback(plant.measure(sample)))
        costs.append(plant.problem.stage_cost(controller.x_hat, u))
    return np.mean(costs)


def test_loop_over_the_line_equals_the_loop_without_it(example):
    report = report_of(*LOCKSTEP, "--seed", "3")
    plant = example.SimulatedReactor(seed=3)
    expected = cost_of_estimates_without_a_link(example, plant)
    assert (report["samples"], report["lost frames"], report["overruns"]) == (str(SAMPLES), "0", "0")
    assert float(report["mean cost, estimates"]) == pytest.approx(expected, abs=1e-9)
    assert float(report["mean cost, true states"]) == pytest.approx(np.mean(plant.costs), abs=1e-9)


def test_example_runs_by_the_clock():
    report = report_of("--samples", "100", "--max-lost", "100")
    assert report["samples"] == "100"
    assert report["latency, us"].startswith("median")
    assert float(report["mean cost, true states"]) > 0


def test_loop_with_the_c_device_equals_the_loop_without_it(example, c_device_port):
    report = report_of(*LOCKSTEP, "--port", c_device_port)
    plant = example.SimulatedReactor(seed=0)
    plant.noise = lambda covariance: 0.0
    expected = cost_of_estimates_without_a_link(example, plant)
    assert float(report["mean cost, estimates"]) == pytest.approx(expected, abs=1e-9)


def test_c_device_limits_its_inputs_and_falls_back_when_they_stop(c_device_port):
    until = time.perf_counter() + 60
    with SerialPort(c_device_port) as port:
        link = SerialLink(port, ny=1, nu=3)
        assert link.measure(0, until).y.tolist() == [1.0]
        assert link.apply(0, np.array([0.6, -3.0, 0.1]), 0, until).tolist() == [0.6, -1.0, 0.1]
        time.sleep(2.1)
        reading = link.measure(1, until)
    assert reading.watchdog
    assert reading.u_applied.tolist() == [0, 0, 0]


@pytest.mark.parametrize("language", ["c", "python"])
def test_device_runs_on_while_no_one_reads_its_answers(example, request, language):
    """Far more answers than a terminal holds. A device that waited to send them would stop reading."""
    source = (
        contextlib.nullcontext(request.getfixturevalue("c_device_port"))
        if language == "c"
        else example.simulated_port(seed=0, watchdog=2.0)
    )
    requests = Frame(FrameKind.REQUEST, 0, (0.0,), (0.0,) * 3).encode() * 5000
    with source as name, SerialPort(name) as port:
        port._port.write_timeout = 60
        assert port._port.write(requests) == len(requests)
        taken = SerialLink(port, ny=1, nu=3).make_safe(np.ones(3), time.perf_counter() + 60)
    assert taken.tolist() == [1, 1, 1]


def test_wrong_port_gets_advice_and_no_traceback(tmp_path):
    result = run_example("--port", tmp_path / "ttyACM9")
    assert result.returncode == 1
    assert "there is no such port" in result.stderr
    assert "Traceback" not in result.stderr
