"""Lets a signal end the loop, but not the sending of the safe input."""

import signal
import threading
from types import FrameType, TracebackType
from typing import Any, Self

_ENDING = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


class SignalGuard:
    """Turns a signal that would kill the process into `SystemExit`. The user's handlers still run.

    After `hold()`, signals wait until the block is left.
    Python handles signals only in the main thread, so elsewhere this does nothing.
    """

    def __init__(self) -> None:
        self._previous: dict[int, Any] = {}
        self._held: list[int] = []
        self._holding = False

    def hold(self) -> None:
        self._holding = True

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in _ENDING:
                previous = signal.getsignal(number)
                if previous not in (signal.SIG_IGN, None):
                    self._previous[number] = previous
                    signal.signal(number, self._handle)
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        for number, previous in self._previous.items():
            signal.signal(number, previous)
        for number in self._held:
            self._deliver(number, None)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        if self._holding:
            self._held.append(number)
        else:
            self._deliver(number, frame)

    def _deliver(self, number: int, frame: FrameType | None) -> None:
        if not callable(self._previous[number]):
            raise SystemExit(128 + number)  # the shell's code for death by this signal
        self._previous[number](number, frame)
