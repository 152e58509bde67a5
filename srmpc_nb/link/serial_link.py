"""Frames over a serial port."""

import math
import secrets
import time

import numpy as np

from .frames import VERSION, WATCHDOG, Frame, FrameKind, FrameReader
from .interface import LinkError, Reading, Vector
from .port import SerialPort

_SAFE_REPEAT_SECONDS = 0.1
_BYTES_QUOTED = 40


class SerialLink:
    """A `Link` to a device with `ny` readings and `nu` inputs.

    `send` and `receive` serve either end of the line. `until` is a time of `time.perf_counter`.
    """

    def __init__(self, port: SerialPort, *, ny: int, nu: int) -> None:
        if not isinstance(port, SerialPort):
            raise TypeError(f"port must be a SerialPort, such as SerialPort('/dev/ttyACM0'), got {port!r}")
        self._reader = FrameReader(ny, nu)
        self._port = port
        self._last_bytes = b""
        self.ny, self.nu = ny, nu

    def send(self, frame: Frame) -> None:
        """Write one frame to the line."""
        if (len(frame.y), len(frame.u)) != (self.ny, self.nu):
            raise ValueError(
                f"frame must have {self.ny} readings and {self.nu} inputs, "
                f"got {len(frame.y)} and {len(frame.u)}"
            )
        self._port.write(frame.encode())

    def receive(self, kind: FrameKind, sequence: int, until: float) -> Frame | None:
        """The frame of this kind and number, or None at `until`. All before it is discarded."""
        while time.perf_counter() < until:
            data = self._port.read(self._reader.missing)  # never past the end of a frame
            self._last_bytes = (self._last_bytes + data)[-_BYTES_QUOTED:]
            for frame in self._reader.feed(data):
                if frame.kind == kind and frame.sequence == sequence % 2**32:
                    return frame
        return None

    def measure(self, sample: int, until: float) -> Reading | None:
        """Request a measurement, and return it, or None if none arrives by `until`."""
        self.send(Frame(FrameKind.REQUEST, sample, (0.0,) * self.ny, (0.0,) * self.nu))
        frame = self._receive_with_finite_input(FrameKind.MEASUREMENT, sample, until)
        if frame is None:
            return None
        return Reading(np.array(frame.y), np.array(frame.u), bool(frame.status & WATCHDOG))

    def apply(self, sample: int, u: Vector, status: int, until: float) -> Vector | None:
        """Send an `INPUT` frame, and return the input that the device confirms, or None."""
        self.send(Frame(FrameKind.INPUT, sample, (0.0,) * self.ny, tuple(u), status))
        frame = self._receive_with_finite_input(FrameKind.APPLIED, sample, until)
        return None if frame is None else np.array(frame.u)

    def make_safe(self, u: Vector, until: float) -> Vector:
        """Send a `SAFE` frame until the device confirms it, or raise `LinkError`."""
        sequence = secrets.randbits(32)  # so that no answer left on the line passes for this one
        self._last_bytes = b""
        while True:
            self.send(Frame(FrameKind.SAFE, sequence, (0.0,) * self.ny, tuple(u)))
            repeat_at = min(until, time.perf_counter() + _SAFE_REPEAT_SECONDS)
            frame = self._receive_with_finite_input(FrameKind.APPLIED, sequence, repeat_at)
            if frame is not None:
                return np.array(frame.u)
            if time.perf_counter() >= until:
                break
        if self._port._blocked:
            raise LinkError(
                f"The line to {self._port.name} takes no bytes. The device has stopped reading: reset it, "
                "and check that its program reads the port."
            )
        heard = f"Its last bytes were {self._last_bytes!r}" if self._last_bytes else "It sent nothing"
        raise LinkError(
            f"The device on {self._port.name} does not answer. {heard}. Check that it runs at "
            f"{self._port.baudrate} baud and uses version {VERSION} frames with ny={self.ny}, nu={self.nu}, "
            "and that no other program reads the port."
        )

    def reopen(self) -> None:
        """Open the port again if it was lost, or raise `LinkError`."""
        self._port.reopen()

    def _receive_with_finite_input(self, kind: FrameKind, sequence: int, until: float) -> Frame | None:
        # A reading may be NaN, which the controller takes as missing. An applied input may not.
        frame = self.receive(kind, sequence, until)
        return frame if frame is not None and all(map(math.isfinite, frame.u)) else None
