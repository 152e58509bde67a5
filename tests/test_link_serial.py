"""The loop through real pyserial, with a device behind a pseudo-terminal and a faulty line between."""

import errno
import math
import os
import select
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest

from srmpc_nb.link import (
    Device,
    Frame,
    FrameKind,
    FrameReader,
    LinkError,
    Outcome,
    RealTimeLoop,
    SerialLink,
    SerialPort,
)

pytest.importorskip("serial")
if not hasattr(os, "openpty"):
    pytest.skip("needs pseudo-terminals", allow_module_level=True)
resource, termios = pytest.importorskip("resource"), pytest.importorskip("termios")

REQUEST, MEASUREMENT, INPUT, APPLIED, SAFE = FrameKind
PATIENCE = 60.0
"""Seconds allowed for an answer that will come. Only a failing test waits so long."""


class Wire:
    """A device that reads its sample's number. `fault(frame)` gives the pieces that cross the line."""

    def __init__(self):
        self.line, self.far_end = os.openpty()
        self.name = os.ttyname(self.far_end)
        self.fault = lambda frame: [frame.encode()]
        self.actuated, self.held_at = [], {}
        self.device = Device(self.measure, self.actuate, ny=1, nu=1, safe_input=-9, watchdog=PATIENCE)
        self.plugged = True
        self.thread = threading.Thread(target=self.serve)
        self.thread.start()

    def measure(self, sample):
        self.held_at[sample] = self.actuated[-1]
        return sample

    def actuate(self, u):
        self.actuated.append(u[0])
        return u

    def serve(self):
        inward, outward = FrameReader(1, 1), FrameReader(1, 1)
        while self.plugged:
            if select.select([self.line], [], [], 0.01)[0]:
                for frame in inward.feed(os.read(self.line, 4096)):
                    replies = [self.device.poll(piece, time.perf_counter()) for piece in self.fault(frame)]
                    for reply in outward.feed(b"".join(replies)):
                        for piece in self.fault(reply):
                            os.write(self.line, piece)
                            time.sleep(1e-4)  # so that the pieces tend to arrive apart
        os.close(self.line)
        os.close(self.far_end)

    def unplug(self):
        self.plugged = False
        self.thread.join()


class Echo:
    """Answers reading k with 100 + k, and notes what it is told was applied."""

    status = 0

    def __init__(self):
        self.told = []

    def prepare(self, u_applied=None):
        self.told.append(u_applied[0])

    def feedback(self, y, *, out=None):
        out[0] = 100 + y[0]


class Impatient(SerialLink):
    """Waits only briefly for the frames in `doomed`, so that tests are quick without depending on speed."""

    doomed = ()

    def receive(self, kind, sequence, until):
        soon = time.perf_counter() + 0.05
        return super().receive(kind, sequence, soon if (kind, sequence) in self.doomed else until)


@pytest.fixture
def wire():
    wire = Wire()
    yield wire
    wire.unplug()


@pytest.fixture
def link(wire):
    with SerialPort(wire.name) as port:
        yield Impatient(port, ny=1, nu=1)


def run(link, samples, on_sample=None, **options):
    controller, log = Echo(), []
    options = {"period": 0, "deadline": PATIENCE, "safe_input": -1, "safe_timeout": PATIENCE, **options}
    RealTimeLoop(controller, link, **options).run(samples, on_sample=on_sample or log.append)
    return controller, [sample.outcome for sample in log]


def corrupted(data):
    return data[:20] + bytes([data[20] ^ 0x10]) + data[21:]


@pytest.mark.parametrize(
    "fault",
    [
        lambda data: [data],
        lambda data: [data[:1], data[1:13], data[13:]],
        lambda data: [data, data],
        lambda data: [b"\x00booting...\r\n", data[:17], corrupted(data), data],
    ],
    ids=["clean", "split", "doubled", "after garbage"],
)
def test_nothing_is_lost_when_every_frame_arrives(wire, link, fault):
    wire.fault = lambda frame: fault(frame.encode())
    controller, outcomes = run(link, 10)
    assert outcomes == [Outcome.APPLIED] * 10
    assert [u for u in wire.actuated if u > 0] == list(range(100, 110))
    assert controller.told == [-1, *range(100, 109)]
    assert wire.actuated[-1] == -1


@pytest.mark.parametrize(
    "fault", [lambda data: b"", corrupted, lambda data: data[:-5]], ids=["dropped", "corrupted", "cut short"]
)
@pytest.mark.parametrize("kind", [REQUEST, MEASUREMENT, INPUT, APPLIED], ids=lambda kind: kind.name)
def test_damaged_frame_costs_one_sample_and_the_controller_knows_the_input(wire, link, kind, fault):
    wire.fault = lambda frame: [fault(frame.encode()) if frame[:2] == (kind, 2) else frame.encode()]
    unread = kind in (REQUEST, MEASUREMENT)
    link.doomed = [(MEASUREMENT if unread else APPLIED, 2)]
    controller, outcomes = run(link, 5)
    assert outcomes.pop(2) == (Outcome.LOST if unread else Outcome.UNCONFIRMED)
    assert outcomes == [Outcome.APPLIED] * 4
    assert controller.told == [-1, 100, 101, 102 if kind == APPLIED else 101, 103]
    assert controller.told[3] == wire.held_at[3]


def test_measurement_that_comes_a_sample_late_is_never_used(wire, link):
    delayed = []

    def fault(frame):
        if frame.kind != MEASUREMENT:
            return [frame.encode()]
        delayed.append(frame.encode())
        return {1: [], 2: delayed[-2:]}.get(frame.sequence, delayed[-1:])

    wire.fault, link.doomed = fault, [(MEASUREMENT, 1)]
    run(link, 4)
    assert [u for u in wire.actuated if u > 0] == [100, 102, 103]


def test_reading_may_be_nan_but_the_applied_input_may_not(wire, link):
    changes = {(MEASUREMENT, 0): {"y": (math.nan,)}, (MEASUREMENT, 1): {"u": (math.nan,)}}
    wire.fault = lambda frame: [frame._replace(**changes.get(frame[:2], {})).encode()]
    reading = link.measure(0, time.perf_counter() + PATIENCE)
    assert (math.isnan(reading.y[0]), reading.u_applied[0], reading.watchdog) == (True, -9, True)
    assert link.measure(1, time.perf_counter() + PATIENCE) is None


def test_loop_waits_for_a_device_that_is_booting(wire, link):
    unheard = iter(range(3))
    wire.fault = lambda frame: [frame.encode()] if next(unheard, None) is None else []
    assert run(link, 2)[1] == [Outcome.APPLIED] * 2


def test_silence_ends_the_loop_with_the_safe_input(wire, link):
    wire.fault = lambda frame: [] if frame.kind == MEASUREMENT and frame.sequence >= 2 else [frame.encode()]
    link.doomed = [(MEASUREMENT, sample) for sample in (2, 3, 4)]
    with pytest.raises(LinkError, match=r"3 samples in a row \(3 lost\)"):
        run(link, None, max_lost=3)
    assert wire.actuated[-1] == -1
    assert max(wire.actuated) == 101


def test_device_that_never_answers_gets_advice(wire, link):
    wire.fault = lambda frame: []
    with pytest.raises(LinkError, match=r"It sent nothing.*115200 baud.*ny=1, nu=1"):
        run(link, 1, safe_timeout=0.05)
    os.write(wire.line, b"Hello from Blink")
    with pytest.raises(LinkError, match="Hello from Blink"):
        run(link, 1, safe_timeout=1.0)


def test_unplugged_device_ends_the_loop(wire, link):
    with pytest.raises(LinkError, match="unplugged") as caught:
        run(link, None, on_sample=lambda sample: sample.number == 2 and wire.unplug())
    assert "safe input was not confirmed" in caught.value.__notes__[0]


def test_line_that_takes_no_bytes_does_not_hang_the_sender():
    line, far_end = os.openpty()
    with SerialPort(os.ttyname(far_end)) as port:
        port.write(bytes(1_000_000))
        assert SerialLink(port, ny=1, nu=1).measure(0, time.perf_counter() + 0.01) is None
    os.close(line)
    os.close(far_end)


@pytest.mark.parametrize("period", [0.005, 0.02])
def test_line_that_stops_taking_bytes_is_named_and_the_computer_is_not_blamed(wire, link, period):
    def block(sample):
        termios.tcflow(wire.far_end, termios.TCOOFF)

    with pytest.raises(LinkError, match=r"Check the device.*\n.*takes no bytes"):
        run(link, None, on_sample=block, period=period, deadline=None, safe_timeout=1.0, max_lost=10)
    termios.tcflow(wire.far_end, termios.TCOON)
    assert run(link, 2)[1] == [Outcome.APPLIED] * 2


def test_blocked_line_is_waited_for_only_once(wire, link):
    termios.tcflow(wire.far_end, termios.TCOOFF)
    start = time.perf_counter()
    assert [link.measure(sample, 0.0) for sample in range(200)] == [None] * 200
    assert time.perf_counter() - start < 5  # 200 waits would take 10 s


@pytest.fixture
def low_descriptors_taken(wire):
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(limits[0], 2048), limits[1]))
    taken = [os.open(os.devnull, os.O_RDONLY) for _ in range(1024)]
    yield
    for descriptor in taken:
        os.close(descriptor)
    resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def test_too_many_open_files_are_named_before_any_input(wire, low_descriptors_taken):
    with SerialPort(wire.name) as port, pytest.raises(LinkError, match="over 1,000 files open"):
        run(SerialLink(port, ny=1, nu=1), 5)
    assert max(wire.actuated) < 0


def test_second_reader_is_not_taken_for_an_unplug(wire, link, monkeypatch):
    port, wait = link._port, select.select

    def lose_the_race(readers, writers, others, seconds):
        if port._port.fileno() not in readers:
            return wait(readers, writers, others, seconds)
        os.write(wire.line, b"?")
        ready = wait(readers, writers, others, PATIENCE)
        assert os.read(wire.far_end, 1) == b"?"
        return ready

    with monkeypatch.context() as patch, pytest.raises(LinkError, match="Another program is reading"):
        patch.setattr(select, "select", lose_the_race)
        port.read(1)
    monkeypatch.setattr(port._port, "open", lambda: pytest.fail("that would reset the board"))
    port.reopen()
    assert run(link, 2)[1] == [Outcome.APPLIED] * 2


@pytest.mark.parametrize("call", ["tcsetattr", "tcflush"])
@pytest.mark.parametrize(("code", "cause"), [(errno.EIO, "unplugged"), (errno.EINVAL, "baudrate=115200")])
def test_failure_to_set_the_port_up_is_named(wire, monkeypatch, call, code, cause):
    def fail(*arguments):
        raise termios.error(code, os.strerror(code))

    monkeypatch.setattr(termios, call, fail)
    with pytest.raises(LinkError, match=f"Cannot open .*{cause}"):
        SerialPort(wire.name)


def test_baud_rate_that_the_port_cannot_take_is_named(wire):
    with pytest.raises(LinkError, match=f"does not take baudrate={2**40}"):
        SerialPort(wire.name, baudrate=2**40)


@pytest.mark.parametrize(("moves", "sent"), [(True, 3), (False, 0)], ids=["slow", "stuck"])
def test_closing_leaves_no_bytes_for_the_system_to_wait_for(wire, monkeypatch, moves, sent):
    """A pseudo-terminal has no queue of unsent bytes, so this plays a UART's."""
    port, queue, delivered = SerialPort(wire.name, baudrate=50), [1, 2, 3], []

    def out_waiting(_):
        if moves and queue:
            delivered.append(queue.pop())
        return len(queue)

    monkeypatch.setattr(type(port._port), "out_waiting", property(out_waiting))
    monkeypatch.setattr(port._port, "reset_output_buffer", queue.clear)
    port.close()
    assert (queue, len(delivered), port._port.is_open) == ([], sent, False)


ENDLESS_LOOP = """
import signal, sys
from srmpc_nb.link import RealTimeLoop, SerialLink, SerialPort
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGHUP, signal.SIG_DFL)

class Constant:
    status = 0
    def prepare(self, u_applied): pass
    def feedback(self, y, out): out[0] = 5

link = SerialLink(SerialPort(sys.argv[1]), ny=1, nu=1)
loop = RealTimeLoop(Constant(), link, period=100, safe_input=-1, safe_timeout=60)
loop.run(on_sample=lambda sample: print("running", flush=True))
"""


@pytest.mark.parametrize(("name", "code"), [("SIGINT", -2), ("SIGTERM", 143), ("SIGHUP", 129)])
def test_signal_sends_the_safe_input_and_still_ends_the_process(wire, name, code):
    command = [sys.executable, "-c", ENDLESS_LOOP, wire.name]
    with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=Path(__file__).parent.parent) as process:
        assert process.stdout.readline() == b"running\n"
        process.send_signal(signal.Signals[name])
        assert process.wait(PATIENCE) == code
    assert wire.actuated[-1] == -1
    assert 5 in wire.actuated


def test_port_errors_say_what_to_do(wire, link, tmp_path):
    (tmp_path / "notes.txt").touch()
    for name, advice in [
        (tmp_path / "ttyACM9", r"ttyACM9: there is no such port.*Ports found"),
        (tmp_path / "notes.txt", "does not work as a serial port"),
        (wire.name, "another program is using it"),
    ]:
        with pytest.raises(LinkError, match=advice):
            SerialPort(name)


def test_missing_permission_says_what_to_do(wire, monkeypatch):
    def refuse(*arguments):  # file modes would not stop root
        raise PermissionError(errno.EACCES, "Permission denied")

    with monkeypatch.context() as patch, pytest.raises(LinkError, match="usermod -aG dialout"):
        patch.setattr(os, "open", refuse)
        SerialPort(wire.name)


def test_mistakes_are_named(wire):
    with pytest.raises(ValueError, match="baudrate must be a positive integer"):
        SerialPort(wire.name, baudrate=0)
    with pytest.raises(TypeError, match="port must be a SerialPort"):
        SerialLink(wire.name, ny=1, nu=1)
    with SerialPort(wire.name) as port:
        link = SerialLink(port, ny=1, nu=1)
        with pytest.raises(ValueError, match="1 readings and 1 inputs, got 1 and 2"):
            link.send(Frame(INPUT, 0, (0.0,), (0.0, 0.0)))
    with pytest.raises(LinkError, match="has been closed"):
        link.apply(0, np.zeros(1), 0, 0.0)


def test_only_opening_a_port_needs_pyserial(tmp_path):
    script = (
        "import sys; sys.modules['serial'] = None; import srmpc_nb.link as link; "
        "print('imported'); link.SerialPort(sys.argv[1])"
    )
    command = [sys.executable, "-c", script, tmp_path / "port"]
    result = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parent.parent)
    assert result.stdout == "imported\n"
    assert "srmpc-nb[serial]" in result.stderr
