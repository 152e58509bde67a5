"""Closing the loop over a serial line; see docs/serial.md. Only opening a port needs pyserial."""

from srmpc_nb.link.device import Device
from srmpc_nb.link.frames import Frame, FrameKind, FrameReader
from srmpc_nb.link.interface import Link, LinkError, Reading
from srmpc_nb.link.loop import Outcome, RealTimeLoop, Sample
from srmpc_nb.link.port import SerialPort
from srmpc_nb.link.serial_link import SerialLink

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
