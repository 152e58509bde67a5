"""The real-time loop: measure, answer, prepare, wait."""

import itertools
import math
import time
from collections import Counter
from collections.abc import Callable
from enum import Enum
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..model import checks
from ..problem.filtering import require_filter
from ..runtime.controller import Controller
from ..runtime.status import Status
from ..sim.recorder import Recorder
from .interface import Link, LinkError, Reading, StepController, Vector, check_safe_input, check_seconds
from .plc import PlcLink
from .reconnection import ReconnectingLink
from .signals import SignalGuard

_USUAL_LEAD = 5e-4  # seconds. A sleep ends some tenths of a millisecond late

_TIME_UNITS = 1e-3, 1, 60, 3600, 86400  # that a model may count in, in seconds


class Outcome(Enum):
    """How a sample ended."""

    APPLIED = "applied"
    """The device confirmed the new input."""
    UNCONFIRMED = "unconfirmed"
    """The input was sent, but it or its confirmation was lost."""
    LOST = "lost"
    """No good measurement came by the deadline, so no input was sent."""
    OVERRUN = "overrun"
    """This computer missed the deadline, so no input was sent."""
    ADVISED = "advised"
    """The link does not write, so the controller's answer is only advice."""


class Sample(NamedTuple):
    """What happened in one period."""

    number: int
    """The sample's number, from 0."""
    outcome: Outcome
    """How the sample ended."""
    u: Vector
    """The input that the device last reported, or the safe input while the loop reconnects."""
    reading: Reading | None = None
    """The measurement, if one arrived."""
    status: Status | None = None
    """The controller's flags, if it was given the reading."""
    latency_us: float = math.nan
    """From the time the sample was due until its input was handed to the link."""
    answer: Vector | None = None
    """The input that the controller asked for, if it was given the reading."""


class RealTimeLoop:
    """Runs `controller` against the device behind `link`. All times are in seconds.

    Sample k is due k periods after the first, and its input must leave within `deadline` of that
    (half a period unless given). `period=0` starts each sample as soon as the last has ended, for a
    simulated plant. `max_lost` samples in a row without a confirmed input end the run. The device has
    `safe_timeout` to confirm `safe_input`, both at the start, when it may be booting, and at the end.
    Any other period than 0 or the model's `dt` is refused, unless `check_period=False` says it is meant.
    With a `reconnect_timeout`, a device that is unplugged or silent has that long to come back.
    The loop wakes `wake_early` before each sample, warms the processor's caches, and spins until it is due.
    A `recorder` gets every sample.
    """

    def __init__(
        self,
        controller: StepController,
        link: Link,
        *,
        period: float,
        safe_input: ArrayLike,
        deadline: float | None = None,
        max_lost: int = 5,
        safe_timeout: float = 5.0,
        check_period: bool = True,
        reconnect_timeout: float | None = None,
        wake_early: float | None = None,
        recorder: Recorder | None = None,
    ) -> None:
        self._period = check_seconds("period", period, zero_allowed=True)
        if deadline is None and period == 0:
            raise ValueError("deadline must be given when period is 0")
        self._deadline = check_seconds("deadline", period / 2 if deadline is None else deadline)
        if 0 < self._period <= self._deadline:
            raise ValueError(f"deadline must be less than the period of {period} s, got {deadline}")
        if not isinstance(max_lost, int | np.integer) or max_lost < 1:
            raise ValueError(f"max_lost must be a positive integer, got {max_lost!r}")
        require_filter(getattr(controller, "filter", None), "RealTimeLoop")
        self._max_lost = max_lost
        self._safe_timeout = check_seconds("safe_timeout", safe_timeout)
        self._safe_input = check_safe_input(safe_input, link.nu)
        if checks.truth_value("check_period", check_period) and self._period:
            _check_period_is_dt(self._period, controller)
        self._reconnecting = (
            None if reconnect_timeout is None else ReconnectingLink(link, self._safe_input, reconnect_timeout)
        )
        self._controller, self._link = controller, self._reconnecting or link
        self._plc = link if isinstance(link, PlcLink) else None
        self._advises = self._plc is not None and not self._plc.writes
        lead = min(self._period / 10, _USUAL_LEAD) if wake_early is None else wake_early
        self._lead = check_seconds("wake_early", lead, zero_allowed=True)
        if self._lead >= (self._period or math.ulp(0)):
            raise ValueError(f"wake_early must be less than the period of {period} s, got {wake_early}")
        self._warm = controller._warmer() if self._lead and isinstance(controller, Controller) else None
        if recorder is not None and getattr(recorder, "_controller", None) is not controller:
            raise ValueError(f"recorder must be a Recorder of this loop's controller, got {recorder!r}")
        self._recorder = recorder
        self._u = np.empty(link.nu)
        self._reported_u = self._safe_input
        self._on_reading: Callable[[Reading], object] | None = None
        self.outcomes: Counter[Outcome] = Counter()
        """How many samples of the latest run ended in each way."""

    def run(
        self,
        samples: int | None = None,
        *,
        on_sample: Callable[[Sample], object] | None = None,
        on_reading: Callable[[Reading], object] | None = None,
    ) -> None:
        """Run for `samples` periods, or until stopped. However it ends, the safe input is sent.

        `on_sample` is called after each sample and before the next `prepare()`: log or use setters there.
        `on_reading` is called before the controller gets a reading. With a PLC, setters then act at once.
        """
        if samples is not None and (not isinstance(samples, int | np.integer) or samples < 0):
            raise ValueError(f"samples must be None or an integer, 0 or more, got {samples!r}")
        self.outcomes.clear()
        self._on_reading = on_reading
        if self._plc is not None:
            self._plc._serve(self._controller)
        self._make_safe()
        with SignalGuard() as signals:
            try:
                try:
                    self._run_samples(samples, on_sample)
                    time.sleep(max(0.0, self._next_due - time.perf_counter()))  # the last input's period
                finally:
                    signals.hold()
            except BaseException as cause:
                signals.hold()  # again, in case a signal cut the first call short
                try:
                    self._make_safe()
                except LinkError as failure:
                    cause.add_note(f"The safe input was not confirmed. {failure}")
                raise
            try:
                self._make_safe()
            except LinkError as failure:
                raise LinkError(f"The safe input was not confirmed. {failure}") from failure

    def _make_safe(self) -> None:
        until = time.perf_counter() + self._safe_timeout
        self._reported_u = self._link.make_safe(self._safe_input, until)

    def _run_samples(self, samples: int | None, on_sample: Callable[[Sample], object] | None) -> None:
        first_due = self._next_due = self._link_failed_at = -math.inf
        failures: Counter[Outcome] = Counter()
        tells_at_once = self._plc is None  # what a PLC made of a write shows only in its next reading
        input_is_known, was_applied, cut_short = tells_at_once, False, 0
        for number in itertools.count() if samples is None else range(samples):
            if input_is_known:
                self._controller.prepare(self._reported_u)
            if number == 0 or self._period == 0:
                first_due = time.perf_counter()
            due = first_due + number * self._period
            self._next_due = due + self._period
            self._wait_until(due)

            sample = self._run_sample(number, due, is_prepared=input_is_known)
            input_is_known = sample.reading is not None and sample.outcome is not Outcome.UNCONFIRMED
            input_is_known &= tells_at_once
            self.outcomes[sample.outcome] += 1
            if self._recorder is not None:
                self._recorder.record()
            if on_sample is not None:
                on_sample(sample)
            fell_back = was_applied and sample.reading is not None and sample.reading.watchdog
            cut_short = cut_short + 1 if fell_back else 0
            if cut_short >= self._max_lost:  # the controller takes each input to have lasted its period
                raise LinkError(
                    f"The device fell back to its own safe input in each of {cut_short} periods in a row. "
                    "Give its watchdog a time of several periods, and check that the board is not resetting."
                )
            if was_applied := sample.outcome in (Outcome.APPLIED, Outcome.ADVISED):
                failures.clear()
            else:
                failures[sample.outcome] += 1
                if failures.total() >= self._max_lost:
                    if self._reconnecting is None or _is_too_slow(failures):
                        raise LinkError(_explain(failures, self._plc))
                    if not self._reconnecting.is_down:  # or else the link knows the cause better
                        self._reconnecting.lose(LinkError(_explain(failures, self._plc)))
                    failures.clear()

    def _wait_until(self, due: float) -> None:
        """A core that has slept has lost its caches, and its first feedback takes many times as long."""
        if self._warm is None:
            time.sleep(max(0.0, due - time.perf_counter()))
            return
        time.sleep(max(0.0, due - self._lead - time.perf_counter()))
        longest = 0.0
        while (now := time.perf_counter()) + 2 * longest < due:
            self._warm()
            longest = time.perf_counter() - now
        while time.perf_counter() < due:
            pass

    def _run_sample(self, number: int, due: float, is_prepared: bool) -> Sample:
        cutoff = due + self._deadline
        woke_in_time = time.perf_counter() < cutoff
        reading = self._link.measure(number, cutoff) if woke_in_time else None
        if time.perf_counter() >= cutoff:
            reading = None
        if reading is not None:
            self._reported_u = reading.u_applied
            if self._on_reading is not None:
                self._on_reading(reading)
        elif woke_in_time:
            self._link_failed_at = time.perf_counter()
            if self._reconnecting is not None and self._reconnecting.is_down and not self._advises:
                self._reported_u = self._safe_input.copy()  # the best guess at what its watchdog chose
        if not is_prepared:  # put off so that the reading could say what the device had applied
            self._controller.prepare(self._reported_u)
        if reading is None:
            # A sample that went by while the link was stuck on an earlier one is the link's loss too.
            is_lost = woke_in_time or self._link_failed_at >= cutoff
            return Sample(number, Outcome.LOST if is_lost else Outcome.OVERRUN, self._reported_u)

        self._controller.feedback(reading.y, out=self._u)
        status = Status(self._controller.status)
        if reading.incomplete:
            status |= Status.MEASUREMENT_MISSING
        now = time.perf_counter()
        if now >= cutoff:
            return Sample(number, Outcome.OVERRUN, self._reported_u, reading, status, answer=self._u.copy())
        until = self._next_due if self._period else now + self._deadline
        applied = self._link.apply(number, self._u, status, until)
        if applied is not None:
            self._reported_u = applied.copy()  # a link may hand back the buffer it was given
        else:
            self._link_failed_at = time.perf_counter()
        success = Outcome.ADVISED if self._advises else Outcome.APPLIED
        outcome = Outcome.UNCONFIRMED if applied is None else success
        return Sample(number, outcome, self._reported_u, reading, status, 1e6 * (now - due), self._u.copy())


def _check_period_is_dt(period: float, controller: StepController) -> None:
    try:
        dt = controller.problem.model.dt  # type: ignore[attr-defined]
    except AttributeError:  # the loop asks no model of a controller
        return
    if dt is not None and not any(math.isclose(period, dt * unit, rel_tol=1e-6) for unit in _TIME_UNITS):
        raise ValueError(
            f"period is {period} s but the model's dt is {dt}, so the controller would predict over another "
            "time than passes between samples. If that is meant, as when the plant "
            "is simulated, give check_period=False."
        )


def _is_too_slow(failures: Counter[Outcome]) -> bool:
    return failures.most_common(1)[0][0] is Outcome.OVERRUN


def _explain(failures: Counter[Outcome], plc: PlcLink | None) -> str:
    counts = ", ".join(f"{count} {outcome.value}" for outcome, count in failures.items())
    if _is_too_slow(failures):
        advice = "This computer is not keeping up: lengthen the period, or do less in each."
    elif plc is not None:
        advice = plc.fault or "The PLC's answers came after the deadline."
    else:
        advice = (
            "Check the device and its cable, that it reads the line, that no other program reads the port, "
            "and that the deadline allows for the baud rate."
        )
    return f"No input was confirmed for {failures.total()} samples in a row ({counts}). {advice}"
