"""Closing the loop over a serial line (docs/serial.md) or through a PLC (docs/plc.md).

Only making a port or a link needs its extra.
"""

from .device import Device
from .frames import Frame, FrameKind, FrameReader
from .interface import Link, LinkError, Reading
from .loop import Outcome, RealTimeLoop, Sample
from .modbus import ModbusLink, Register
from .opcua import Node, OpcUaLink
from .port import SerialPort
from .serial_link import SerialLink

__all__ = [
    "Device",
    "Frame",
    "FrameKind",
    "FrameReader",
    "Link",
    "LinkError",
    "ModbusLink",
    "Node",
    "OpcUaLink",
    "Outcome",
    "Reading",
    "RealTimeLoop",
    "Register",
    "Sample",
    "SerialLink",
    "SerialPort",
]
