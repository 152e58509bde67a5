"""A serial port whose calls never block for long, and whose errors say what to do."""

import contextlib
import errno
import os
import select
import sys
import time
from types import TracebackType
from typing import Self

from ..runtime.extras import import_extra
from .interface import LinkError

# Fixed, because pyserial sets the whole port up again whenever a timeout changes.
_READ_TIMEOUT = 0.001
_WRITE_TIMEOUT = 0.05
_BITS_PER_BYTE = 10
_UNPLUGGED = "the device was unplugged or reset. Check the cable."

if sys.platform == "win32":
    _PORT_ERRORS = (OSError,)
else:
    import termios

    _PORT_ERRORS = (OSError, termios.error)  # pyserial lets the second through
_BAUDRATE_ERRORS = (ValueError, OverflowError, NotImplementedError)  # each platform has its own


class SerialPort:
    """An open port, 8N1, locked against other programs that ask for the lock."""

    def __init__(self, name: str | os.PathLike[str], *, baudrate: int = 115200) -> None:
        if not isinstance(baudrate, int) or baudrate <= 0:
            raise ValueError(f"baudrate must be a positive integer, got {baudrate!r}")
        self.name = os.fspath(name)
        self.baudrate = baudrate
        self._blocked = self._lost = False
        self._pyserial = import_extra("serial", "serial")
        self._port = self._pyserial.Serial(
            baudrate=baudrate, timeout=_READ_TIMEOUT, write_timeout=_WRITE_TIMEOUT, exclusive=True
        )
        self._port.port = self.name
        self._open()

    def read(self, count: int) -> bytes:
        """Up to `count` bytes, waiting about a millisecond for them."""
        try:
            return self._port.read(count)
        except (OSError, ValueError) as error:
            raise self._failure(error) from error

    def write(self, data: bytes) -> None:
        """Send `data`. What a blocked line does not take is dropped, like any other loss."""
        data = bytes(data)
        try:
            # To wait again for a line that is known to be blocked would only miss more deadlines.
            if self._blocked and os.name == "posix" and not select.select([], [self._port], [], 0)[1]:
                return
            self._blocked = self._port.write(data) < len(data)
        except self._pyserial.SerialTimeoutException:
            self._blocked = True
        except (OSError, ValueError) as error:
            raise self._failure(error) from error

    def reopen(self) -> None:
        """Open the port again if it was lost, or raise `LinkError`.

        A port that works is left alone, because opening one resets many boards.
        """
        if self._lost:
            self._release()  # while it is held, Linux gives the returning device another name
            self._open()

    def close(self) -> None:
        """Bytes that are still to be sent get the time that the baud rate asks, and are then dropped."""
        self._lost = False
        self._release()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.close()

    def _open(self) -> None:
        try:
            self._port.open()
        except (*_PORT_ERRORS, *_BAUDRATE_ERRORS) as error:
            if self._lost and _is_missing(error):
                raise LinkError(f"Lost {self.name}: {_UNPLUGGED}") from error
            raise LinkError(f"Cannot open {self.name}: {_advice(error, self.baudrate)}") from error
        self._blocked = self._lost = False

    def _release(self) -> None:
        if not self._port.is_open:
            return
        try:
            with contextlib.suppress(*_PORT_ERRORS):  # an unplugged port has nothing left to send
                if self._blocked or not self._drains():
                    self._port.reset_output_buffer()  # or Linux would wait 30 s for these bytes
        finally:
            self._port.close()

    def _drains(self) -> bool:
        until = time.perf_counter() + _WRITE_TIMEOUT + self._port.out_waiting * _BITS_PER_BYTE / self.baudrate
        while self._port.out_waiting:
            if time.perf_counter() >= until:
                return False
            time.sleep(_READ_TIMEOUT)
        return True

    def _failure(self, error: Exception) -> LinkError:
        if not (self._port.is_open or self._lost):
            return LinkError(f"{self.name} has been closed.")
        if isinstance(error, ValueError):  # from select
            return LinkError(
                f"Cannot use {self.name}: this process had over 1,000 files open when it opened the port, "
                "which is more than pyserial can handle. Open the port before them."
            )
        # pyserial has one error for bytes that another reader took first, and for an unplug.
        if "returned no data" in str(error) and self._is_plugged_in():
            return LinkError(
                f"Another program is reading {self.name}, and takes the device's bytes. "
                "Close that program, often a serial monitor."
            )
        self._lost = True
        return LinkError(f"Lost {self.name}: {_UNPLUGGED} ({error})")

    def _is_plugged_in(self) -> bool:
        try:
            return self._port.in_waiting >= 0
        except OSError:
            return False


def _code(error: Exception) -> object:
    """The errno, which termios gives only as an argument."""
    return error.args[0] if error.args else None


def _is_missing(error: Exception) -> bool:
    # On Windows pyserial gives no errno, only the name of the cause in its text.
    return _code(error) == errno.ENOENT or "FileNotFoundError" in str(error)


def _advice(error: Exception, baudrate: int) -> str:
    code = _code(error)
    if _is_missing(error):
        ports = import_extra("serial.tools.list_ports", "serial").comports()
        found = ", ".join(sorted(port.device for port in ports)) or "none"
        return f"there is no such port. Plug the device in and check the name. Ports found: {found}."
    if code in (errno.EACCES, errno.EPERM):
        return (
            "permission denied. Join the group that owns the port (ls -l shows it), "
            "for example with sudo usermod -aG dialout $USER, and log in again."
        )
    if code in (errno.EBUSY, errno.EAGAIN) or "PermissionError" in str(error):
        return "another program is using it. Close that program, often a serial monitor."
    if code == errno.EINVAL or isinstance(error, _BAUDRATE_ERRORS):
        return f"it does not take baudrate={baudrate} with 8 data bits, no parity and 1 stop bit. ({error})"
    if code in (errno.EIO, errno.ENODEV, errno.ENXIO):
        return f"{_UNPLUGGED} ({error})"
    return (
        f"it does not work as a serial port. List the ports with python -m serial.tools.list_ports. ({error})"
    )
