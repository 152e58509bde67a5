"""The device's end of the line in Python: the twin of `srmpc_device` in srmpc_link.h."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .frames import WATCHDOG, Frame, FrameKind, FrameReader
from .interface import Vector, check_safe_input, check_seconds


class Device:
    """Answers a controller's frames, and falls back to `safe_input` when its inputs stop.

    `measure(sequence)` returns the readings. `actuate(u)` sets the actuators and returns the input
    that they really took. `watchdog` is in seconds. The caller moves the bytes.
    """

    def __init__(
        self,
        measure: Callable[[int], ArrayLike],
        actuate: Callable[[Vector], ArrayLike],
        *,
        ny: int,
        nu: int,
        safe_input: ArrayLike,
        watchdog: float,
    ) -> None:
        self._reader = FrameReader(ny, nu)
        self._ny, self._nu = ny, nu
        self._measure, self._actuate = measure, actuate
        self._safe_input = check_safe_input(safe_input, nu)
        self._timeout = check_seconds("watchdog", watchdog)
        self._awaited_sequence: int | None = None
        self._awaited_until = -math.inf
        self._take(self._safe_input, WATCHDOG, until=math.inf)

    def poll(self, received: bytes, now: float) -> bytes:
        """Return the bytes to send. Call it often, also with no bytes: it runs the watchdog."""
        if now >= self._fall_back_at:
            self._take(self._safe_input, WATCHDOG, until=math.inf)
        replies = [self._answer(frame, now) for frame in self._reader.feed(received)]
        return b"".join(reply.encode() for reply in replies if reply is not None)

    def _answer(self, frame: Frame, now: float) -> Frame | None:
        if frame.kind == FrameKind.REQUEST:
            self._awaited_sequence, self._awaited_until = frame.sequence, now + self._timeout
            y = _returned("measure", self._measure(frame.sequence), self._ny)
            return Frame(FrameKind.MEASUREMENT, frame.sequence, y, self._u, self._status)
        is_fresh_input = (
            frame.kind == FrameKind.INPUT
            and frame.sequence == self._awaited_sequence
            and now < self._awaited_until
        )
        if not (is_fresh_input or frame.kind == FrameKind.SAFE) or not all(map(math.isfinite, frame.u)):
            return None
        self._awaited_sequence = None
        self._take(frame.u, 0, until=now + self._timeout if is_fresh_input else math.inf)
        return Frame(FrameKind.APPLIED, frame.sequence, (0.0,) * self._ny, self._u)

    def _take(self, u: ArrayLike, status: int, until: float) -> None:
        self._u = _returned("actuate", self._actuate(np.array(u)), self._nu)
        self._status = status
        self._fall_back_at = until


def _returned(function: str, values: ArrayLike, count: int) -> tuple[float, ...]:
    vector = np.array(values, dtype=float, ndmin=1)
    if values is None or vector.shape != (count,):
        raise ValueError(f"{function} must return {count} numbers, got {values!r}")
    return tuple(vector)
