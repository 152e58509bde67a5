"""Closing the loop over a serial line; see docs/serial.md. Only opening a port needs pyserial."""

from .device import Device
from .frames import Frame, FrameKind, FrameReader
from .interface import Link, LinkError, Reading
from .loop import Outcome, RealTimeLoop, Sample
from .port import SerialPort
from .serial_link import SerialLink

__all__ = [
    "Device",
    "Frame",
    "FrameKind",
    "FrameReader",
    "Link",
    "LinkError",
    "Outcome",
    "Reading",
    "RealTimeLoop",
    "Sample",
    "SerialLink",
    "SerialPort",
]
