"""The loop through an unplug. A symbolic link plays the port's name, which comes back with the device."""

import math
import os
import select
import threading
import time
from types import SimpleNamespace

import pytest

from srmpc_nb import Status
from srmpc_nb.link import (
    Device,
    FrameKind,
    FrameReader,
    LinkError,
    Outcome,
    RealTimeLoop,
    SerialLink,
    SerialPort,
)

pytest.importorskip("serial")
tty = pytest.importorskip("tty")

OWN_SAFE, SAFE, PATIENCE = -9, -1, 60


class Board:
    """A device with a power supply of its own, so that it runs on while its cable is out."""

    def __init__(self, name):
        self.name, self.ends, self.lock = name, (), threading.Lock()
        self.actuated, self.heard, self.ignores, self.is_on = [], [], (), True
        self.device = Device(lambda k: k, self.actuate, ny=1, nu=1, safe_input=OWN_SAFE, watchdog=1)
        self.plug()
        self.thread = threading.Thread(target=self.serve)
        self.thread.start()

    def actuate(self, u):
        self.actuated.append(u[0])
        return u

    def plug(self):
        ends = os.openpty()
        tty.setraw(ends[1])
        self.name.symlink_to(os.ttyname(ends[1]))
        self.heard, self.ends = [], ends

    def unplug(self):
        with self.lock:
            self.name.unlink(missing_ok=True)
            for end in self.ends:
                os.close(end)
            self.ends = ()

    def serve(self):
        reader = FrameReader(1, 1)
        while self.is_on:
            time.sleep(0.001)
            with self.lock:
                self.device.poll(b"", time.perf_counter())
                if self.ends and select.select(self.ends[:1], [], [], 0)[0]:
                    for frame in reader.feed(os.read(self.ends[0], 4096)):
                        self.heard.append(frame)
                        if frame.kind not in self.ignores:
                            os.write(self.ends[0], self.device.poll(frame.encode(), time.perf_counter()))


class Echo:
    """Answers reading k with 100 + k, and notes what it is told was applied."""

    status = Status.INFEASIBLE

    def __init__(self):
        self.told, self.on_feedback = [], lambda k: None

    def prepare(self, u_applied=None):
        self.told.append(u_applied[0])

    def feedback(self, y, *, out=None):
        self.on_feedback(y[0])
        out[0] = 100 + y[0]


@pytest.fixture
def board(tmp_path):
    board = Board(tmp_path / "ttyACM0")
    with SerialPort(board.name) as board.port:
        yield board
    board.is_on = False
    board.thread.join()
    board.unplug()


def run(board, samples, events, controller=None, **options):
    """`events[k]` happens after sample k."""
    options = {"period": 0, "deadline": 0.4, "safe_input": SAFE, "reconnect_timeout": PATIENCE} | options
    log = []

    def on_sample(sample):
        log.append(sample)
        events.get(sample.number, lambda: None)()

    link = SerialLink(board.port, ny=1, nu=1)
    RealTimeLoop(controller or Echo(), link, max_lost=2, **options).run(samples, on_sample=on_sample)
    return log


def test_the_device_is_safe_while_unplugged_and_control_resumes(board):
    controller = Echo()
    log = run(board, 11, {1: board.unplug, 7: board.plug}, controller, reconnect_timeout=math.inf)
    assert [s.outcome for s in log] == [Outcome.APPLIED] * 2 + [Outcome.LOST] * 6 + [Outcome.APPLIED] * 3
    assert board.actuated == [OWN_SAFE, SAFE, 100, 101, OWN_SAFE, SAFE, 108, 109, 110, SAFE]
    assert controller.told == [SAFE, 100, 101, *[SAFE] * 6, 108, 109]
    assert board.heard[0].kind == FrameKind.SAFE
    assert {frame.status for frame in board.heard if frame.kind == FrameKind.INPUT} == {512}


def test_an_outage_keeps_the_clock_and_prepares_once_a_period(board):
    controller, start = Echo(), time.perf_counter()
    log = run(board, 30, {1: board.unplug, 15: board.plug}, controller, period=0.1, deadline=0.09)
    assert 3 <= time.perf_counter() - start < 6
    assert len(controller.told) == 30
    assert Outcome.APPLIED not in [sample.outcome for sample in log[2:16]]
    assert Outcome.APPLIED in [sample.outcome for sample in log[16:]]


def test_an_unplug_between_reading_and_input_leaves_it_unconfirmed(board):
    controller = Echo()
    controller.on_feedback = lambda k: k == 1 and board.unplug()
    log = run(board, 3, {1: board.plug}, controller)
    assert [sample.outcome for sample in log] == [Outcome.APPLIED, Outcome.UNCONFIRMED, Outcome.APPLIED]
    assert 101 not in board.actuated


def test_a_silent_device_is_waited_for_and_its_port_is_not_opened_again(board, monkeypatch):
    monkeypatch.setattr(board.port._port, "open", lambda: pytest.fail("that would reset the board"))
    events = {0: lambda: setattr(board, "ignores", FrameKind), 4: lambda: setattr(board, "ignores", ())}
    assert [sample.outcome.value for sample in run(board, 6, events)] == ["applied", *["lost"] * 4, "applied"]


def test_the_end_of_a_run_waits_for_the_device_to_take_the_safe_input(board):
    def replug_soon():
        board.unplug()
        threading.Timer(0.3, board.plug).start()

    run(board, 2, {1: replug_soon}, safe_timeout=PATIENCE)
    assert board.actuated[-1] == SAFE


def test_a_device_that_stays_away_ends_the_run(board):
    with pytest.raises(LinkError, match=r"did not come back within 0.5 s.*unplugged") as caught:
        run(board, None, {0: board.unplug}, reconnect_timeout=0.5, safe_timeout=0.3)
    assert "safe input was not confirmed" in caught.value.__notes__[0]


def test_the_unplug_is_named_though_time_runs_out_between_samples(board):
    with pytest.raises(LinkError, match=r"did not come back within 1 s.*unplugged"):
        run(board, None, {0: board.unplug, 2: lambda: time.sleep(1)}, reconnect_timeout=1, safe_timeout=0.3)


def test_a_device_that_takes_only_the_safe_input_ends_the_run(board):
    board.ignores = [FrameKind.REQUEST]
    with pytest.raises(LinkError, match="did not come back"):
        run(board, None, {}, reconnect_timeout=0.5)
    assert set(board.actuated) == {OWN_SAFE, SAFE}


def test_a_slow_computer_is_not_taken_for_an_unplug(board):
    controller = Echo()
    controller.on_feedback = lambda k: time.sleep(0.4)
    with pytest.raises(LinkError, match=r"^No input.*not keeping up"):
        run(board, None, {}, controller)


def test_a_program_that_takes_the_returning_port_is_named(board):
    board.unplug()
    with pytest.raises(LinkError, match="unplugged"):
        board.port.read(1)
    board.plug()
    with SerialPort(board.name), pytest.raises(LinkError, match="another program is using it"):
        board.port.reopen()
    board.port.reopen()
    assert [sample.outcome for sample in run(board, 1, {})] == [Outcome.APPLIED]


def test_a_port_that_its_user_closed_stays_closed(board):
    with pytest.raises(LinkError, match="has been closed"):
        run(board, None, {0: board.port.close}, reconnect_timeout=0.1, safe_timeout=0.3)


def test_mistakes_are_named(board):
    for wrong in (0, -1, math.nan, "5", True):
        with pytest.raises((ValueError, TypeError), match="reconnect_timeout must be"):
            run(board, 1, {}, reconnect_timeout=wrong)
    with pytest.raises(TypeError, match=r"needs a link with a method reopen\(\)"):
        RealTimeLoop(Echo(), SimpleNamespace(nu=1), period=1, safe_input=0, reconnect_timeout=1)
