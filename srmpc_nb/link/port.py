"""A serial port whose calls never block for long, and whose errors say what to do."""

import errno
import os
import sys
from types import TracebackType
from typing import Self

from ..runtime.extras import import_extra
from . import descriptor
from .interface import LinkError

# Fixed, because pyserial sets the whole port up again whenever a timeout changes.
_READ_TIMEOUT = 0.001
_WRITE_TIMEOUT = 0.05

if sys.platform == "win32":
    _SETUP_ERRORS = (OSError,)
else:
    import termios

    _SETUP_ERRORS = (OSError, termios.error)  # pyserial lets the second through if a port vanishes


class SerialPort:
    """An open port, 8N1, locked against other programs that ask for the lock."""

    def __init__(self, name: str | os.PathLike[str], *, baudrate: int = 115200) -> None:
        if not isinstance(baudrate, int) or baudrate <= 0:
            raise ValueError(f"baudrate must be a positive integer, got {baudrate!r}")
        self.name = os.fspath(name)
        self.baudrate = baudrate
        self._blocked = self._lost = False
        self._pyserial = import_extra("serial", "serial")
        try:
            self._port = self._pyserial.Serial(
                self.name, baudrate, timeout=_READ_TIMEOUT, write_timeout=_WRITE_TIMEOUT, exclusive=True
            )
        except OSError as error:
            raise LinkError(f"Cannot open {self.name}: {_advice(error)}") from error

    def read(self, count: int) -> bytes:
        """Up to `count` bytes, waiting about a millisecond for them."""
        try:
            if os.name == "posix":
                return descriptor.read(self._port.fileno(), count, _READ_TIMEOUT)
            return self._port.read(count)
        except OSError as error:
            raise self._gone(error) from error

    def write(self, data: bytes) -> None:
        """Send `data`. What a blocked line does not take is dropped, like any other loss."""
        try:
            if os.name == "posix":
                # To wait again for a line that is known to be blocked would only miss more deadlines.
                seconds = 0.0 if self._blocked else _WRITE_TIMEOUT
                self._blocked = not descriptor.write(self._port.fileno(), bytes(data), seconds)
            else:
                self._blocked = self._port.write(data) < len(data)
        except self._pyserial.SerialTimeoutException:
            self._blocked = True
        except OSError as error:
            raise self._gone(error) from error

    def reopen(self) -> None:
        """Open the port again if it was lost, or raise `LinkError`.

        A port that works is left alone, because opening one resets many boards.
        """
        if not self._lost:
            return
        self._port.close()  # while it is held, Linux gives the returning device another name
        try:
            self._port.open()
        except _SETUP_ERRORS as error:
            raise self._gone(error) from error
        self._blocked = self._lost = False

    def close(self) -> None:
        self._lost = False
        self._port.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.close()

    def _gone(self, error: Exception) -> LinkError:
        if not (self._port.is_open or self._lost):
            return LinkError(f"{self.name} has been closed.")
        self._lost = True
        return LinkError(f"Lost {self.name}: the device was unplugged or reset. Check the cable. ({error})")


def _advice(error: OSError) -> str:
    # On Windows pyserial gives no errno, only the name of the cause in its text.
    if error.errno == errno.ENOENT or "FileNotFoundError" in str(error):
        ports = import_extra("serial.tools.list_ports", "serial").comports()
        found = ", ".join(sorted(port.device for port in ports)) or "none"
        return f"there is no such port. Plug the device in and check the name. Ports found: {found}."
    if error.errno in (errno.EACCES, errno.EPERM):
        return (
            "permission denied. Join the group that owns the port (ls -l shows it), "
            "for example with sudo usermod -aG dialout $USER, and log in again."
        )
    if error.errno in (errno.EBUSY, errno.EAGAIN) or "PermissionError" in str(error):
        return "another program is using it. Close that program, often a serial monitor."
    return (
        f"it does not work as a serial port. List the ports with python -m serial.tools.list_ports. ({error})"
    )
