"""A device with 2 readings and 2 inputs that polls with the heap locked, as the file in argv[1] says.

A line is a time and the received bytes. For each it prints the replies and the input in force.
"""

import sys
import time

import micropython
from micropython_device import Device

sent, held, polling = [], [0.0, 0.0], False


def unlocked(function):
    """Floats and lists take memory, but that is the caller's doing."""

    def call(buffer):
        if not polling:
            return function(buffer)
        micropython.heap_unlock()
        function(buffer)
        micropython.heap_lock()

    return call


def measure(y):
    y[0], y[1] = held[0] + 1, float("nan")


def actuate(u):
    for i in range(2):
        held[i] = u[i] = min(u[i], 10.0)


def main():
    global polling
    callbacks = [unlocked(f) for f in (measure, actuate, lambda frame: sent.append(frame.hex()))]
    device = Device(*callbacks, ny=2, nu=2, safe_input=[-1, -2], watchdog_ms=100)
    polling = True
    before_the_wrap = time.ticks_add(0, -5000)
    with open(sys.argv[1]) as script:
        for line in script:
            now, data = line.rstrip("\n").split(",")
            now, data = time.ticks_add(before_the_wrap, int(now)), bytes.fromhex(data)
            micropython.heap_lock()
            device.poll(data, len(data) or None, now)
            micropython.heap_unlock()
            print("".join(sent), held[0], held[1], sep=",")
            sent.clear()


main()
