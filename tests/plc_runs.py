"""Loops and links for the tests with PLCs."""

import numpy as np
import pytest
from plc_servers import APPLIED, INPUTS, PATIENCE, eventually, soon

from srmpc_nb.link import LinkError, RealTimeLoop

SAFE = [0.25, 0.5, 0.125]
U = np.array([1.0, 2.0, 3.0])
FULL = {"applied": APPLIED, "counter": "counter", "heartbeat": "heartbeat", "status": "status"}


class Echo:
    """A controller that always answers `U`, and notes what it is told."""

    status = 0

    def __init__(self):
        self.told = []

    def prepare(self, u_applied=None):
        self.told.append(list(u_applied))

    def feedback(self, y, *, out=None):
        out[:] = U


def run(controller, link, samples, on_sample=lambda sample: None, on_reading=None, **options):
    usual = {"period": 0, "deadline": PATIENCE, "safe_input": SAFE, "safe_timeout": PATIENCE}
    loop = RealTimeLoop(controller, link, **usual | options)
    seen = []
    loop.run(samples, on_sample=lambda each: (seen.append(each), on_sample(each)), on_reading=on_reading)
    return seen


def started(plc, **options):
    link = plc.link(**options)
    link.make_safe(np.array(SAFE[: link.nu]), soon())
    return link


def follow(plc):
    """The program that the manual asks for: the inputs are taken when the heartbeat changes."""

    def on_write(values):
        if "heartbeat" in values:
            plc.values |= dict(zip(APPLIED, plc.get(INPUTS), strict=True))

    plc.on_write = on_write


def reading_of(link):
    """Half of this deadline goes by if the counter stands still."""
    return eventually(lambda: link.measure(0, soon(0.2)))


def error_of(link, wanted):
    """The first error with these words. Those before it say only that a busy server was slow."""

    def attempt():
        with pytest.raises(LinkError) as caught:
            link.make_safe(np.array(SAFE[: link.nu]), soon(0.2))
        return wanted in str(caught.value) and str(caught.value)

    return eventually(attempt)
