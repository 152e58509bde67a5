"""The frames of docs/serial.md, and a reader that finds them in a stream of bytes."""

import struct
import zlib
from enum import IntEnum
from typing import NamedTuple

SYNC = b"\xa5\x5a"
VERSION = 1
WATCHDOG = 1
"""In the status of a device's frame: `u` is the device's own safe input."""

_HEADER = struct.Struct("<2sBBBBHI")
_CRC = struct.Struct("<I")


class FrameKind(IntEnum):
    """What a frame says. The device sends MEASUREMENT and APPLIED, the controller the others."""

    REQUEST = 1
    """Asks for a measurement."""
    MEASUREMENT = 2
    """The readings, and the input that was held until then."""
    INPUT = 3
    """The controller's input for that measurement."""
    APPLIED = 4
    """Confirms an `INPUT` or a `SAFE`, with the input that the actuators took."""
    SAFE = 5
    """An input to apply at once and keep."""


_KINDS = frozenset(FrameKind)


class Frame(NamedTuple):
    """One message. Every frame has all the readings and inputs; those it does not use are zero."""

    kind: FrameKind
    """The type of the message."""
    sequence: int
    """The number that pairs an answer with its request."""
    y: tuple[float, ...]
    """The readings."""
    u: tuple[float, ...]
    """The inputs."""
    status: int = 0
    """The controller's flags in an `INPUT`. In a `MEASUREMENT`, 1 if `u` is the device's safe input."""

    def encode(self) -> bytes:
        """The bytes on the line. The sequence number wraps at 2³²."""
        ny, nu = len(self.y), len(self.u)
        check_sizes(ny, nu)
        if not 0 <= self.status <= 0xFFFF:
            raise ValueError(f"status must fit in 16 bits, got {self.status}")
        header = _HEADER.pack(SYNC, VERSION, FrameKind(self.kind), ny, nu, self.status, self.sequence % 2**32)
        body = header + struct.pack(f"<{ny + nu}d", *self.y, *self.u)
        return body + _CRC.pack(zlib.crc32(body))


def check_sizes(ny: int, nu: int) -> None:
    for name, count in (("ny", ny), ("nu", nu)):
        if not isinstance(count, int) or not 1 <= count <= 255:
            raise ValueError(f"{name} must be an integer from 1 to 255, got {count!r}")


class FrameReader:
    """Finds the frames with `ny` readings and `nu` inputs, however the stream is cut or damaged."""

    def __init__(self, ny: int, nu: int) -> None:
        check_sizes(ny, nu)
        self._ny, self._nu = ny, nu
        self._values = struct.Struct(f"<{ny + nu}d")
        self._size = _HEADER.size + self._values.size + _CRC.size
        self._pending = bytearray()

    @property
    def missing(self) -> int:
        """The fewest further bytes that can complete a frame."""
        return self._size - len(self._pending)

    def feed(self, data: bytes) -> list[Frame]:
        """Take received bytes and return the good frames that they complete."""
        pending = self._pending
        pending += data
        frames = []
        while len(pending) >= self._size:
            frame = self._decode(pending[: self._size])
            if frame is not None:
                frames.append(frame)
                del pending[: self._size]
            else:
                start = pending.find(SYNC[0], 1)  # a good frame may begin inside the bad one
                del pending[: start if start > 0 else len(pending)]
        return frames

    def _decode(self, candidate: bytearray) -> Frame | None:
        sync, version, kind, ny, nu, status, sequence = _HEADER.unpack_from(candidate)
        if (sync, version, ny, nu) != (SYNC, VERSION, self._ny, self._nu) or kind not in _KINDS:
            return None
        if candidate[-_CRC.size :] != _CRC.pack(zlib.crc32(candidate[: -_CRC.size])):
            return None
        values = self._values.unpack_from(candidate, _HEADER.size)
        return Frame(FrameKind(kind), sequence, values[:ny], values[ny:], status)
