"""The real-time loop on a simulated clock, so that every deadline is exact."""

import copy
import math
import signal
import threading
from types import SimpleNamespace

import numpy as np
import pytest
from cases import REACTOR_START

import srmpc_nb as sr
from srmpc_nb.link import LinkError, Outcome, Reading, RealTimeLoop
from srmpc_nb.link import loop as loop_module
from srmpc_nb.runtime.status import Status

APPLIED, UNCONFIRMED, LOST, OVERRUN, ADVISED = Outcome
SAFE = -1.0


class Rig:
    """Clock, controller and link in one. Sample k reads k and is answered with 100 + k.

    `hooks[call, n]` runs in the n-th such call, counted from 0; `fates[k]` is what befalls sample k.
    """

    nu = 1
    status = Status.OVER_BUDGET

    def __init__(self):
        self.now, self.held = 0.0, math.nan
        self.calls, self.samples = [], []
        self.hooks, self.fates = {}, {}

    def perf_counter(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds

    def note(self, call, value, seconds=0.01):
        hook = self.hooks.get((call, len(self.values(call))))
        if hook:
            hook()
        self.calls.append((call, value, self.now))
        self.now += seconds

    def values(self, call):
        return [value for name, value, _ in self.calls if name == call]

    def times(self, call):
        return [time for name, _, time in self.calls if name == call]

    def prepare(self, u_applied=None):
        self.note("prepare", u_applied[0], seconds=0.1)

    def feedback(self, y, *, out=None):
        self.note("feedback", y[0])
        out[0] = 100 + y[0]

    def measure(self, sample, until):
        self.note("measure", sample)
        if self.fates.get(sample) == "no reading":
            self.now = until
            return None
        return Reading(np.array([float(sample)]), np.array([self.held]))

    def apply(self, sample, u, status, until):
        assert status == self.status
        self.note("apply", u[0])
        if self.fates.get(sample) != "input lost":
            self.held = min(u[0], 104)
        if sample in self.fates:
            self.now = until
            return None
        return np.array([self.held])

    def make_safe(self, u, until):
        self.note("make_safe", u[0])
        self.held = u[0]
        return u

    def run(self, samples, **options):
        self.loop = RealTimeLoop(self, self, **{"period": 1.0, "safe_input": [SAFE], **options})
        self.loop.run(samples, on_sample=self.samples.append)
        return [sample.outcome for sample in self.samples]


@pytest.fixture
def rig(monkeypatch):
    rig = Rig()
    monkeypatch.setattr(loop_module, "time", rig)
    return rig


def raiser(error):
    def hook():
        raise error

    return hook


def test_samples_keep_to_absolute_times_and_prepare_in_the_wait(rig):
    rig.hooks["prepare", 2] = lambda: rig.sleep(1.07)  # sample 2 starts 0.2 late
    assert rig.run(5) == [APPLIED] * 5
    starts = np.array(rig.times("measure"))
    assert starts - starts[0] == pytest.approx([0, 1, 2.2, 3, 4])
    assert rig.times("prepare")[1] == pytest.approx(starts[0] + 0.03)
    assert rig.times("make_safe")[1] == pytest.approx(starts[0] + 5)
    assert [sample.latency_us for sample in rig.samples] == pytest.approx([2e4, 2e4, 22e4, 2e4, 2e4])
    step = ["prepare", "measure", "feedback", "apply"]
    assert [call[0] for call in rig.calls] == ["make_safe", *step * 5, "make_safe"]
    assert rig.samples[0].status == Status.OVER_BUDGET


@pytest.mark.parametrize("wake_early", [0, 0.002, None])
def test_waking_early_changes_no_input_and_the_recorder_gets_each(rig, reactor, wake_early):
    def tick():
        rig.now += 1e-4
        return rig.now

    def apply(sample, u, status, until):
        rig.held = u.copy()
        return u

    def measure(sample, until):
        rig.note("measure", sample)
        return Reading(expected.y[sample], rig.held if sample else reactor.u_ref)

    rig.perf_counter, rig.apply, rig.measure, rig.nu = tick, apply, measure, 3
    controller = sr.Controller(reactor, *REACTOR_START)
    expected, recorder = sr.simulate(copy.copy(controller), 20), sr.Recorder(controller, 20)
    options = {"period": 0.5, "safe_input": reactor.u_ref, "wake_early": wake_early, "recorder": recorder}
    RealTimeLoop(controller, rig, **options).run(20)
    np.testing.assert_array_equal(recorder.run().u, expected.u)
    np.testing.assert_allclose(np.diff(rig.times("measure")), 0.5, atol=1e-3)


def test_period_zero_never_waits(rig):
    assert rig.run(3, period=0, deadline=0.05) == [APPLIED] * 3
    assert np.diff(rig.times("measure")) == pytest.approx([0.13, 0.13])


def test_controller_hears_of_a_saturated_actuator(rig):
    rig.run(8)
    assert rig.values("prepare") == [SAFE, 100, 101, 102, 103, 104, 104, 104]


@pytest.mark.parametrize(
    ("fate", "outcome", "applied"),
    [("no reading", LOST, 100), ("input lost", UNCONFIRMED, 100), ("confirmation lost", UNCONFIRMED, 101)],
)
def test_controller_hears_what_was_applied_after_a_loss(rig, fate, outcome, applied):
    rig.fates[1] = fate
    assert rig.run(4) == [APPLIED, outcome, APPLIED, APPLIED]
    assert rig.values("prepare") == [SAFE, 100, applied, 102]
    assert rig.loop.outcomes == {APPLIED: 3, outcome: 1}


def test_controller_hears_of_the_watchdog(rig):
    rig.fates = {1: "no reading", 2: "no reading"}
    rig.hooks["measure", 3] = lambda: setattr(rig, "held", -7.0)
    rig.run(5)
    assert rig.values("prepare") == [SAFE, 100, 100, -7, 103]


def test_late_reading_is_not_used(rig):
    rig.hooks["measure", 1] = lambda: rig.sleep(0.5)
    assert rig.run(3) == [APPLIED, LOST, APPLIED]
    assert rig.values("feedback") == [0, 2]


def test_late_answer_is_not_sent(rig):
    rig.hooks["feedback", 1] = lambda: rig.sleep(0.5)
    assert rig.run(3) == [APPLIED, OVERRUN, APPLIED]
    assert rig.values("apply") == [100, 102]
    assert rig.values("prepare") == [SAFE, 100, 100]


def test_stall_skips_samples_but_the_controller_keeps_count(rig):
    rig.hooks["prepare", 1] = lambda: rig.sleep(2.5)
    assert rig.run(5) == [APPLIED, OVERRUN, OVERRUN, APPLIED, APPLIED]
    assert rig.values("measure") == [0, 3, 4]
    assert rig.values("prepare") == [SAFE, 100, 100, 100, 103]


def test_only_an_unbroken_run_of_losses_ends_the_loop(rig):
    rig.fates = dict.fromkeys([1, 2, 4, 5], "no reading") | {6: "input lost"}
    with pytest.raises(LinkError, match=r"3 samples in a row \(2 lost, 1 unconfirmed\).*cable"):
        rig.run(None, max_lost=3)
    assert (len(rig.samples), rig.held) == (7, SAFE)


def test_controller_too_slow_for_the_period_ends_the_loop(rig):
    with pytest.raises(LinkError, match="not keeping up"):
        rig.run(None, period=0.08)
    assert rig.held == SAFE


@pytest.mark.parametrize(("call", "outcome"), [("measure", LOST), ("apply", UNCONFIRMED)])
def test_samples_that_pass_while_the_link_is_stuck_are_not_the_computers_fault(rig, call, outcome):
    def stuck(*arguments):
        rig.sleep(10)

    setattr(rig, call, stuck)
    with pytest.raises(LinkError, match="Check the device"):
        rig.run(None)
    assert [sample.outcome for sample in rig.samples] == [outcome, *[LOST] * 4]


def test_stall_after_a_loss_is_still_the_computers_fault(rig):
    rig.fates[1] = "no reading"
    rig.hooks["prepare", 2] = lambda: rig.sleep(2.5)  # put off until sample 2 has its reading
    assert rig.run(6) == [APPLIED, LOST, OVERRUN, OVERRUN, OVERRUN, APPLIED]


@pytest.mark.parametrize("period", [0.05, 0.501, 5])
def test_period_that_is_not_the_models_dt_is_refused(rig, reactor, period):
    rig.problem = reactor
    with pytest.raises(ValueError, match=rf"period is {period}.*dt is 0\.5.*check_period=False"):
        RealTimeLoop(rig, rig, period=period, safe_input=SAFE)


@pytest.mark.parametrize(
    ("dt", "options"),
    [
        (0.3, {"period": 3 * 0.1}),
        (0.3, {"period": np.float32(0.3)}),
        (0.3, {"period": 18, "check_period": False}),
        (0.3, {"period": 0, "deadline": 1}),
        (None, {"period": 1}),
        (1 / 60, {"period": 1}),
    ],
)
def test_period_that_is_right_or_meant_is_taken(rig, dt, options):
    rig.problem = SimpleNamespace(model=SimpleNamespace(dt=dt))
    assert rig.run(2, **options) == [APPLIED] * 2


def fall_back_before(rig, samples):
    measure = rig.measure
    rig.measure = lambda sample, until: measure(sample, until)._replace(watchdog=sample in samples)


def test_watchdog_that_is_shorter_than_the_period_ends_the_run(rig):
    fall_back_before(rig, range(20))
    with pytest.raises(LinkError, match=r"each of 3 periods in a row.*watchdog"):
        rig.run(20, max_lost=3)
    assert (len(rig.samples), rig.held) == (4, SAFE)


def test_watchdog_that_acts_now_and_then_does_not(rig):
    fall_back_before(rig, [0, 1, 2, 4, 5, 7])
    assert rig.run(9, max_lost=3) == [APPLIED] * 9


def test_check_period_must_be_a_truth_value(rig):
    with pytest.raises(TypeError, match="check_period must be True or False"):
        rig.run(1, check_period="no")


@pytest.mark.parametrize("call", ["prepare", "measure", "feedback", "apply"])
def test_exception_sends_the_safe_input(rig, call):
    rig.hooks[call, 2] = raiser(ZeroDivisionError())
    with pytest.raises(ZeroDivisionError):
        rig.run(5)
    assert rig.held == SAFE


def test_unconfirmed_safe_input_is_reported_and_hides_no_other_error(rig):
    rig.hooks["make_safe", 1] = raiser(LinkError("Gone."))
    with pytest.raises(LinkError, match=r"safe input was not confirmed\. Gone"):
        rig.run(2)
    rig.calls.clear()
    rig.hooks["feedback", 1] = raiser(ZeroDivisionError())
    with pytest.raises(ZeroDivisionError) as caught:
        rig.run(2)
    assert caught.value.__notes__ == ["The safe input was not confirmed. Gone."]


@pytest.fixture
def handlers():
    """Python's usual handlers, whatever the test runner was started with."""
    usual = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
    previous = {number: signal.signal(number, handler) for number, handler in usual.items()}
    yield usual
    for number, handler in previous.items():
        signal.signal(number, handler)


@pytest.mark.parametrize("first", [True, False], ids=["second signal", "signal at the end"])
def test_ctrl_c_cannot_cut_the_safe_input_short(rig, handlers, first):
    if first:
        rig.hooks["feedback", 2] = lambda: signal.raise_signal(signal.SIGINT)
    rig.hooks["make_safe", 1] = lambda: signal.raise_signal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        rig.run(5)
    assert (len(rig.samples), rig.held) == (2 if first else 5, SAFE)
    assert {number: signal.getsignal(number) for number in handlers} == handlers


def test_own_signal_handler_still_decides(rig, handlers):
    heard = []
    signal.signal(signal.SIGTERM, lambda number, frame: heard.append(number))
    rig.hooks["feedback", 1] = lambda: signal.raise_signal(signal.SIGTERM)
    assert rig.run(3) == [APPLIED] * 3
    assert heard == [signal.SIGTERM]


def test_loop_runs_outside_the_main_thread(rig):
    thread = threading.Thread(target=rig.run, args=(3,))
    thread.start()
    thread.join()
    assert (len(rig.samples), rig.held) == (3, SAFE)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period": -1}, "period must be a finite number of seconds"),
        ({"period": "1"}, "period must be a finite number of seconds"),
        ({"period": 0}, "deadline must be given"),
        ({"deadline": 1.0}, "deadline must be less than the period"),
        ({"deadline": math.nan}, "deadline must be a finite number"),
        ({"max_lost": 0}, "max_lost must be a positive integer"),
        ({"safe_timeout": 0}, "safe_timeout must be"),
        ({"safe_input": [0, 0]}, "safe_input must be 1 finite numbers"),
        ({"safe_input": None}, "safe_input must be 1 finite numbers"),
        ({"safe_input": "off"}, "safe_input must be 1 finite numbers"),
        ({"samples": 2.5}, "samples must be None or an integer"),
    ],
)
def test_mistakes_are_named_before_the_device_is_touched(rig, options, message):
    with pytest.raises(ValueError, match=message):
        rig.run(**{"samples": 1, **options})
    assert rig.calls == []
