"""A device on the REPL's line, or on the terminal in argv[1]. Its reading is the sum of the inputs it held.

It writes each input that it takes to standard error, and its sensor fails under an input of -5.
"""

import sys

from micropython_device import serve

held, total = [0.0], [0.0]


def measure(y):
    if held[0] == -5:
        raise OSError("the sensor has failed")
    y[0] = total[0] = total[0] + held[0]


def actuate(u):
    held[0] = u[0] = min(u[0], 10.0)
    print(held[0], file=sys.stderr)


stream = open(sys.argv[1], "r+b") if sys.argv[1:] else None  # noqa: SIM115
serve(measure, actuate, stream, ny=1, nu=1, safe_input=[-9], watchdog_ms=1000)
