"""A device on standard input and output. Its reading is the sum of the inputs that it held."""

import select
import sys
import time

from micropython_device import Device

held, total = [0.0], [0.0]


def measure(y):
    y[0] = total[0] = total[0] + held[0]


def actuate(u):
    held[0] = u[0] = min(u[0], 10.0)


device = Device(measure, actuate, sys.stdout.buffer.write, ny=1, nu=1, safe_input=[-9], watchdog_ms=1000)
line, byte = select.poll(), bytearray(1)
line.register(sys.stdin, select.POLLIN)
while True:
    device.poll(byte, sys.stdin.buffer.readinto(byte) if line.poll(10) else 0, time.ticks_ms())
