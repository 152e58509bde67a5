"""Reading and writing a POSIX port's descriptor. pyserial's own calls fail on one of 1,024 or more."""

import contextlib
import os
import select
import time


def read(descriptor: int, count: int, seconds: float) -> bytes:
    """Up to `count` bytes: those that come within `seconds`."""
    data, until = b"", time.perf_counter() + seconds
    while len(data) < count and _is_ready(descriptor, until, writing=False):
        try:
            piece = os.read(descriptor, count - len(data))
        except BlockingIOError:
            break
        if not piece:  # how an unplugged port shows
            raise OSError("it is ready to be read, but gives no bytes")
        data += piece
        if time.perf_counter() >= until:
            break
    return data


def write(descriptor: int, data: bytes, seconds: float) -> bool:
    """Whether the line took all of `data` within `seconds`."""
    rest, until = memoryview(data), time.perf_counter() + seconds
    while True:
        with contextlib.suppress(BlockingIOError):
            rest = rest[os.write(descriptor, rest) :]
        if not rest or time.perf_counter() >= until or not _is_ready(descriptor, until, writing=True):
            return not rest


def _is_ready(descriptor: int, until: float, *, writing: bool) -> bool:
    seconds = max(0.0, until - time.perf_counter())
    readers, writers = ([], [descriptor]) if writing else ([descriptor], [])
    try:  # first, because macOS cannot poll a device
        return any(select.select(readers, writers, [], seconds))
    except ValueError:  # too high a descriptor
        poll = select.poll()
        poll.register(descriptor, select.POLLOUT if writing else select.POLLIN)
        return bool(poll.poll(1000 * seconds))
