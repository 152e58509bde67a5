"""The device's file and the exported binding, under real MicroPython."""

import ast
import contextlib
import math
import os
import random
import select
import shutil
import subprocess
import time

import numpy as np
import pytest
from cases import REACTOR_START
from compilers import ROOT, build, require

import srmpc_nb as sr
from srmpc_nb.link import Device, Frame, FrameKind, FrameReader, Outcome, RealTimeLoop, SerialLink, SerialPort

pytest.importorskip("serial")
termios, tty = pytest.importorskip("termios"), pytest.importorskip("tty")

SCRIPTS = ROOT / "tests" / "micropython"
PATIENCE = 60


@pytest.fixture(scope="module")
def board(reactor, tmp_path_factory):
    """A folder with what a user would copy."""
    require("micropython")
    folder = tmp_path_factory.mktemp("board")
    shutil.copy(ROOT / "srmpc_nb/link/micropython_device.py", folder)
    sr.export_c(sr.Controller(reactor, *REACTOR_START, qp_solver="riccati"), folder, "reactor")
    build("cc", "-shared", "-fPIC", folder / "reactor.c", "-lm", "-o", folder / "libreactor.so")
    return folder


def micropython(board, *arguments):
    environment = os.environ | {"MICROPYPATH": str(board)}
    command = ["micropython", *arguments]
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=PATIENCE)


@contextlib.contextmanager
def behind_a_terminal(board, script):
    line, far_end = os.openpty()
    tty.setraw(far_end)
    environment = os.environ | {"MICROPYPATH": str(board)}
    with subprocess.Popen(
        ["micropython", SCRIPTS / script], stdin=line, stdout=line, env=environment
    ) as chip:
        try:
            with SerialPort(os.ttyname(far_end)) as port:
                yield port
        finally:
            chip.kill()
            os.close(line)
            os.close(far_end)


def test_what_goes_onto_a_board_has_no_f_string(board):
    """Small ports, such as the SAMD21's, cannot parse them."""
    for file in ("micropython_device.py", "reactor_ffi.py"):
        nodes = ast.walk(ast.parse((board / file).read_text("utf-8")))
        assert [node.lineno for node in nodes if isinstance(node, ast.JoinedStr)] == [], file


def rough_traffic(rng):
    """Times, and pieces of a stream with late, stale, foreign, infinite and damaged frames."""
    now, values = 0, [0.5, -3.0, 20.0, 1e-310, -1.7e308, 0.1, 7.0, 2.0, math.nan, math.inf, -math.inf]
    for _ in range(500):
        sequence = rng.choice([0, 1, 2**31, 2**32 - 1, 0x5AA55AA5])
        for kind in (1, 3, rng.randint(1, 5)):
            number = sequence if rng.random() < 0.9 else sequence ^ 1 << 24
            ny = 2 if rng.random() < 0.95 else 1
            frame = Frame(FrameKind(kind), number, (1.0,) * ny, rng.choices(values, k=4 - ny), 512)
            data = bytearray(frame.encode())
            if rng.random() < 0.1:
                data[rng.randrange(len(data))] ^= 1 << rng.randrange(8)
            data = data[: rng.randrange(len(data))] + data if rng.random() < 0.1 else data
            cut = rng.randrange(len(data))
            for piece in (data[:cut], data[cut:]):
                now += rng.choice([0, 0, 0, 1, 1, 10, 50, 99, 100])
                yield now, bytes(piece)


def test_the_device_answers_as_its_twin_does_and_allocates_nothing(board, tmp_path):
    traffic, held = list(rough_traffic(random.Random(0))), np.zeros(2)
    (tmp_path / "script").write_text("".join(f"{now},{data.hex()}\n" for now, data in traffic))
    result = micropython(board, SCRIPTS / "scripted_device.py", tmp_path / "script")
    assert (result.returncode, result.stderr) == (0, "")

    def actuate(u):
        return np.minimum(u, 10, out=held)

    twin = Device(lambda _: [held[0] + 1, math.nan], actuate, ny=2, nu=2, safe_input=[-1, -2], watchdog=100)
    kinds = set()
    for (now, data), line in zip(traffic, result.stdout.splitlines(), strict=True):
        reply, *u = line.split(",")
        assert reply == twin.poll(data, now).hex()
        np.testing.assert_allclose(np.array(u, float), held, atol=1e-300)
        kinds.add((reply[6:8], reply[12:14]))
    assert kinds == {("", ""), ("02", "00"), ("02", "01"), ("04", "00")}


class Counter:
    status = sr.Status.INFEASIBLE

    def __init__(self):
        self.count = 0

    def prepare(self, u_applied=None):
        self.count += 1

    def feedback(self, y, *, out=None):
        out[0] = self.count


def test_micropython_plays_the_device_and_its_watchdog_acts(board):
    with behind_a_terminal(board, "serial_device.py") as port:
        link, log = SerialLink(port, ny=1, nu=1), []
        loop = RealTimeLoop(Counter(), link, period=0, deadline=PATIENCE, safe_input=0, safe_timeout=PATIENCE)
        loop.run(20, on_sample=log.append)
        assert loop.outcomes == {Outcome.APPLIED: 20}
        taken = np.minimum(np.arange(21), 10)
        assert [sample.u[0] for sample in log] == taken[1:].tolist()
        assert [sample.reading.y[0] for sample in log] == taken.cumsum()[:-1].tolist()

        until = time.perf_counter() + PATIENCE
        assert not link.measure(0, until).watchdog
        assert link.apply(0, np.array([3.0]), 0, until) == 3
        time.sleep(1.1)
        assert link.measure(1, until)[1:3] == (-9, True)


def frame(kind, sequence, u=0.0):
    return Frame(kind, sequence, (0.0,), (u,)).encode()


@pytest.fixture(params=["REPL", "stream"])
def served(request, board):
    """A device that has just been switched on: our end of its line, its end, and its next input."""
    ours, its = os.openpty()
    tty.setraw(its)
    command = ["micropython", SCRIPTS / "serial_device.py"]
    ends = {"stdin": its, "stdout": its}
    if request.param == "stream":
        command, ends = [*command, os.ttyname(its)], {"stdin": subprocess.DEVNULL}
    environment = os.environ | {"MICROPYPATH": str(board)}
    with subprocess.Popen(command, stderr=subprocess.PIPE, bufsize=0, env=environment, **ends) as chip:

        def next_input():
            assert select.select([chip.stderr], [], [], PATIENCE)[0], "the actuator was left as it was"
            return float(chip.stderr.readline())

        try:
            assert next_input() == -9
            yield ours, its, next_input
        finally:
            chip.kill()
            os.close(ours)
            os.close(its)


@pytest.mark.parametrize("fault", ["silence", "half a frame", "no one reads"])
def test_the_actuator_goes_off_though_the_line_stands_still(served, fault):
    ours, its, next_input = served
    if fault == "no one reads":
        termios.tcflow(its, termios.TCOOFF)
    rest = frame(FrameKind.REQUEST, 4)[:9] if fault == "half a frame" else b""
    os.write(ours, frame(FrameKind.REQUEST, 3) + frame(FrameKind.INPUT, 3, 7.0) + rest)
    assert [next_input(), next_input()] == [7, -9]


def test_the_actuator_goes_off_when_the_program_fails(served):
    ours, _, next_input = served
    os.write(ours, frame(FrameKind.SAFE, 0, -5.0) + frame(FrameKind.REQUEST, 0))
    assert [next_input(), next_input()] == [-5, -9]


def test_serving_allocates_nothing(board):
    with behind_a_terminal(board, "locked_device.py") as port:
        link, until = SerialLink(port, ny=255, nu=1), time.perf_counter() + PATIENCE
        for sample in range(3):
            assert link.measure(sample, until).y.shape == (255,)
            assert link.apply(sample, np.array([sample]), 0, until) == sample


@pytest.mark.parametrize("width", [1, 5, 31])
def test_a_reply_that_the_line_takes_in_pieces_arrives_whole(board, width):
    """The watchdog acts while the narrowest lines are still sending APPLIED."""
    received = [frame(FrameKind.REQUEST, 0) + frame(FrameKind.INPUT, 0, 7.0), frame(FrameKind.REQUEST, 1)]
    result = micropython(board, SCRIPTS / "narrow_device.py", str(width), *(data.hex() for data in received))
    assert FrameReader(1, 1).feed(bytes.fromhex(result.stdout)) == [
        Frame(FrameKind.APPLIED, 0, (0.0,), (7.0,), 0),
        Frame(FrameKind.MEASUREMENT, 1, (0.0,), (-9.0,), 1),
    ]


def test_the_binding_closes_the_loop_as_python_does_and_allocates_nothing(board, reactor):
    twin = sr.Controller(reactor, *REACTOR_START, qp_solver="riccati")
    x, applied, flags = REACTOR_START[0], reactor.u_ref, set()
    with behind_a_terminal(board, "serial_controller.py") as port:
        for k in range(30):
            y = [np.nan if k == 7 else x[0] + 0.02 * np.sin(k * k)]
            port.write(np.r_[y, applied].tobytes())
            answer, until = b"", time.perf_counter() + PATIENCE
            while len(answer) < 32 and time.perf_counter() < until:
                answer += port.read(32 - len(answer))
            twin.prepare(applied)
            np.testing.assert_allclose(np.frombuffer(answer), [*twin.feedback(y), twin.status], atol=1e-8)
            applied = 0.95 * np.frombuffer(answer)[:3]
            x = reactor.model.step(x, applied)
            flags.add(twin.status)
    assert {0, sr.Status.MEASUREMENT_MISSING} <= flags


START = """from array import array
import reactor_ffi
from micropython_device import Device
c, u = reactor_ffi.Controller(), array("d", [0] * 3)
def device(**changes):
    Device(id, id, id, **dict({"ny": 1, "nu": 1, "safe_input": [0], "watchdog_ms": 9}, **changes))
"""


@pytest.mark.parametrize("y", ["[1]", "(1.0,)", "array('f', [1])", "array('q', [1])", "array('d', [1])"])
def test_the_binding_takes_readings_of_any_type(board, reactor, y):
    twin = sr.Controller(reactor, *REACTOR_START, qp_solver="riccati")
    twin.prepare()
    result = micropython(board, "-c", f"{START}c.prepare(); print(*c.feedback({y}, out=u))")
    np.testing.assert_allclose(np.array(result.stdout.split(), float), twin.feedback([1]), atol=1e-9)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ("c.feedback([1], u)", "RuntimeError: call prepare()"),
        ("c.feedback([1, 2], u)", "ValueError: y must have 1 numbers, got 2"),
        ("c.prepare([1])", "ValueError: u_applied must have 3 numbers"),
        ("c.feedback([1], [0, 0, 0])", "TypeError: out must be an array('d')"),
        ("c.feedback([1], array('f', u))", "TypeError: out must be an array('d')"),
        ("reactor_ffi.NU = 2; reactor_ffi.Controller()", "built from another export"),
        ("device(ny=256)", "ny must be an integer from 1 to 255"),
        ("device(watchdog_ms=0.5)", "watchdog_ms must be an integer"),
        ("device(safe_input=[0, 0])", "safe_input must be 1 finite numbers"),
        ("device(safe_input=[float('nan')])", "safe_input must be 1 finite numbers"),
    ],
)
def test_mistakes_are_named(board, mistake, message):
    result = micropython(board, "-c", START + mistake)
    assert message in result.stdout + result.stderr
