"""The device's end of srmpc_nb's serial link, for MicroPython. Copy this one file to the board.

`serve` is a whole device program. `Device` is the twin of `srmpc_device` in srmpc_link.h; docs/serial.md has
the frames and the rules. Once running, neither allocates. So they move numbers as bytes, and keep integers
within the 30 bits that a 32-bit port holds without the heap.
"""

import sys
from array import array
from time import ticks_diff, ticks_ms  # type: ignore[attr-defined]

import micropython
import uctypes

TYPE_CHECKING = False  # MicroPython has no `typing`, and does not evaluate annotations
if TYPE_CHECKING:
    from collections.abc import Callable, Sequence
    from typing import Any

    Numbers = memoryview[float]

_SYNC_0, _SYNC_1, _VERSION = 0xA5, 0x5A, 1
_REQUEST, _MEASUREMENT, _INPUT, _APPLIED, _SAFE = 1, 2, 3, 4, 5
_KIND_AT, _STATUS_AT, _SEQUENCE_AT, _Y_AT = 3, 6, 8, 12
_WATCHDOG = 1
_CTRL_C = 3


def _crc_tables() -> "tuple[array[int], array[int]]":
    """The low and high halves of the table of zlib's CRC-32."""
    lows, highs = array("H", range(256)), array("H", range(256))
    for byte in range(256):
        low, high = byte, 0
        for _ in range(8):
            odd = low & 1
            low, high = (low >> 1 | (high & 1) << 15) ^ odd * 0x8320, high >> 1 ^ odd * 0xEDB8
        lows[byte], highs[byte] = low, high
    return lows, highs


_CRC_LOW, _CRC_HIGH = _crc_tables()


def _write_crc(frame: bytearray, into: bytearray, at: int) -> None:
    low = high = 0xFFFF
    for i in range(len(frame) - 4):
        row = (low ^ frame[i]) & 0xFF
        low = (low >> 8 | (high & 0xFF) << 8) ^ _CRC_LOW[row]
        high = high >> 8 ^ _CRC_HIGH[row]
    into[at], into[at + 1] = ~low & 0xFF, ~low >> 8 & 0xFF
    into[at + 2], into[at + 3] = ~high & 0xFF, ~high >> 8 & 0xFF


def _copy(into: bytearray, at: int, source: bytearray, start: int, count: int) -> None:
    for i in range(count):
        into[at + i] = source[start + i]


def _equal(first: bytearray, at: int, second: bytearray, start: int, count: int) -> bool:
    i = 0
    while i < count and first[at + i] == second[start + i]:
        i += 1
    return i == count


def _are_finite(doubles: bytearray, at: int, count: int) -> bool:
    end = at + 8 * count
    while at < end and (doubles[at + 7] & 0x7F != 0x7F or doubles[at + 6] < 0xF0):
        at += 8
    return at == end


def _doubles(values: "Sequence[float]") -> "tuple[Numbers, bytearray]":
    """The same memory as numbers and as bytes. The first keeps it alive, and cannot be resized."""
    numbers = array("d", list(values))
    return memoryview(numbers), uctypes.bytearray_at(uctypes.addressof(numbers), 8 * len(numbers))


class Device:
    """Answers a controller's frames, and falls back to `safe_input` when its inputs stop.

    `measure(y)` writes the readings into `y`. `actuate(u)` sets the actuators, and leaves in `u` what they
    really took. `send(data)` offers bytes to the line, and returns how many it took, as `write` does.
    The rest is offered again. All three get buffers that are used again, and none may wait.
    """

    def __init__(
        self,
        measure: "Callable[[Numbers], object]",
        actuate: "Callable[[Numbers], object]",
        send: "Callable[[bytearray], object]",
        *,
        ny: int,
        nu: int,
        safe_input: "Sequence[float]",
        watchdog_ms: int,
    ) -> None:
        for name, value, most in (("ny", ny, 255), ("nu", nu, 255), ("watchdog_ms", watchdog_ms, 1 << 28)):
            if not isinstance(value, int) or not 1 <= value <= most:
                raise ValueError("{} must be an integer from 1 to {}, got {}".format(name, most, value))
        if sys.byteorder != "little":
            raise OSError("this file needs a little-endian chip")
        self._safe_u, self._safe_bytes = _doubles(safe_input)
        if len(self._safe_u) != nu or not _are_finite(self._safe_bytes, 0, nu):
            raise ValueError("safe_input must be {} finite numbers, got {}".format(nu, safe_input))
        self._measure, self._actuate, self._send = measure, actuate, send
        self._ny, self._nu, self._timeout = ny, nu, watchdog_ms
        self._y, self._y_bytes = _doubles([0.0] * ny)
        self._u, self._u_bytes = _doubles(safe_input)
        self._u_at = _Y_AT + 8 * ny
        self._frame, self._filled, self._crc = bytearray(self._u_at + 8 * nu + 4), 0, bytearray(4)
        self._reply = bytearray(len(self._frame))
        _copy(self._reply, 0, bytearray((_SYNC_0, _SYNC_1, _VERSION, 0, ny, nu)), 0, 6)
        self._sent, self._byte, self._send_counts = len(self._reply), bytearray(1), False
        self._fed_at = self._measured_at = 0
        self._awaits_input = False
        self.fall_back()

    def fall_back(self) -> None:
        """Take the device's own safe input now. Call it when the program ends."""
        _copy(self._u_bytes, 0, self._safe_bytes, 0, 8 * self._nu)
        self._actuate(self._u)
        self._status = _WATCHDOG
        self._armed = False

    def poll(self, received: "bytes | bytearray", count: "int | None", now: int) -> None:
        """Take the first `count` bytes of `received`, as `readinto` gives them. `now` is `time.ticks_ms()`.

        Call it often, also with no bytes: it runs the watchdog, and sends what the line has not yet taken.
        """
        if self._armed and ticks_diff(now, self._fed_at) >= self._timeout:
            self.fall_back()
        if self._awaits_input and ticks_diff(now, self._measured_at) >= self._timeout:
            self._awaits_input = False
        self._send_rest()
        for i in range(count or 0):
            self._frame[self._filled] = received[i]
            self._filled += 1
            if self._filled < len(self._frame):
                continue
            if self._holds_frame():
                self._filled = 0
                self._handle(now)
            else:
                self._skip_to_next_start()

    def _holds_frame(self) -> bool:
        frame, reply = self._frame, self._reply
        if not (_equal(frame, 0, reply, 0, _KIND_AT) and _equal(frame, 4, reply, 4, 2)):
            return False
        _write_crc(frame, self._crc, 0)
        return _REQUEST <= frame[_KIND_AT] <= _SAFE and _equal(frame, len(frame) - 4, self._crc, 0, 4)

    def _skip_to_next_start(self) -> None:
        """A good frame may begin inside the bad one."""
        frame, start = self._frame, 1
        while start < len(frame) and frame[start] != _SYNC_0:
            start += 1
        self._filled = len(frame) - start
        _copy(frame, 0, frame, start, self._filled)

    def _handle(self, now: int) -> None:
        frame, reply = self._frame, self._reply
        kind = frame[_KIND_AT]
        is_fresh_input = (
            kind == _INPUT and self._awaits_input and _equal(frame, _SEQUENCE_AT, reply, _SEQUENCE_AT, 4)
        )
        if kind == _REQUEST:
            self._measure(self._y)
            self._awaits_input, self._measured_at = True, now
            reply[_KIND_AT] = _MEASUREMENT
            _copy(reply, _Y_AT, self._y_bytes, 0, 8 * self._ny)
        elif (is_fresh_input or kind == _SAFE) and _are_finite(frame, self._u_at, self._nu):
            self._armed = is_fresh_input  # the controller's safe input stays
            self._awaits_input, self._fed_at = False, now
            _copy(self._u_bytes, 0, frame, self._u_at, 8 * self._nu)
            self._actuate(self._u)
            reply[_KIND_AT], self._status = _APPLIED, 0
            for i in range(_Y_AT, self._u_at):
                reply[i] = 0
        else:
            return
        reply[_STATUS_AT] = self._status
        _copy(reply, _SEQUENCE_AT, frame, _SEQUENCE_AT, 4)
        _copy(reply, self._u_at, self._u_bytes, 0, 8 * self._nu)
        _write_crc(reply, reply, len(reply) - 4)
        self._sent = self._offer(reply)  # nobody waits any more for what is left of an older reply

    def _send_rest(self) -> None:
        while self._sent < len(self._reply):
            self._byte[0] = self._reply[self._sent]  # a slice would allocate
            if not self._offer(self._byte):
                return
            self._sent += 1

    def _offer(self, data: bytearray) -> int:
        taken = self._send(data)
        if isinstance(taken, int):
            self._send_counts = True
            return taken
        # None is a full stream's 0, and also what a function that never counts returns.
        return 0 if self._send_counts else len(data)


class _Line:
    """Moves a byte only when its stream is ready: asked for more, the REPL's streams wait for ever."""

    def __init__(self, source: "Any", sink: "Any") -> None:
        import select  # here, because the smallest builds lack it, and `Device` needs none

        self._source, self._sink, self._byte = source, sink, bytearray(1)
        self._readable, self._writable = select.poll(), select.poll()
        self._readable.register(source, select.POLLIN)
        self._writable.register(sink, select.POLLOUT)
        for poller in (self._readable, self._writable):
            _is_ready(poller)  # only its first call allocates

    def readinto(self, data: bytearray) -> int:
        count = 0
        while count < len(data) and _is_ready(self._readable):
            if not self._source.readinto(self._byte):
                break
            data[count] = self._byte[0]
            count += 1
        return count

    def write(self, data: bytearray) -> int:
        count = 0
        while count < len(data) and _is_ready(self._writable):
            self._byte[0] = data[count]
            if not self._sink.write(self._byte):
                break
            count += 1
        return count


def _is_ready(poller: "Any") -> bool:
    for _ in poller.ipoll(0):
        return True
    return False


def serve(
    measure: "Callable[[Numbers], object]",
    actuate: "Callable[[Numbers], object]",
    stream: "Any" = None,
    *,
    ny: int,
    nu: int,
    safe_input: "Sequence[float]",
    watchdog_ms: int,
) -> None:
    """Be a `Device` on `stream`, such as a UART, or else on the REPL's line. Any exception leaves it safe."""
    line = _Line(sys.stdin.buffer, sys.stdout.buffer) if stream is None else _Line(stream, stream)
    device = Device(
        measure, actuate, line.write, ny=ny, nu=nu, safe_input=safe_input, watchdog_ms=watchdog_ms
    )
    received = bytearray(64)
    try:
        if stream is None:
            micropython.kbd_intr(-1)  # a frame may hold Ctrl-C's byte
        while True:
            device.poll(received, line.readinto(received), ticks_ms())
    finally:
        device.fall_back()
        if stream is None:
            micropython.kbd_intr(_CTRL_C)
