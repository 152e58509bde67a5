"""The systems of python-control and SciPy, with the meaning that each gives them."""

import numbers
from typing import Any

import numpy as np

from . import checks, linear
from .linear import Plant
from .realisation import System, joined, of_quotient, of_roots
from .reduction import minimal


def read(system: Any, dt: float) -> Plant:
    if not (isinstance(system, list | tuple) and system and all(isinstance(r, list | tuple) for r in system)):
        return _one(system, dt)
    table = [
        [_gain(each) if isinstance(each, numbers.Real) else read(each, dt) for each in r] for r in system
    ]
    entries = [each for row in table for each in row]
    if len({len(row) for row in table}) > 1 or not entries or any(e.system.D.size > 1 for e in entries):
        raise ValueError("a table of systems needs rows of one length, and one input and output in each")
    discrete = any(each.discrete for each in entries)
    if discrete and any(each.system.A.size and not each.discrete for each in entries):
        raise ValueError("a table of systems needs one dt: it mixes continuous and discrete systems")
    return _of_channels([[each.system for each in row] for row in table], discrete)


def _gain(value: Any) -> Plant:
    return _of_channels([[of_quotient(value, 1)]], False)


def _of_channels(channels: list[list[System]], discrete: bool) -> Plant:
    exact = joined(channels)
    return Plant(minimal(exact, exact, discrete), exact, discrete)


def _one(system: Any, dt: float) -> Plant:
    # True is discrete at any rate. None is continuous to SciPy, and either to python-control.
    period, of_control = getattr(system, "dt", None), hasattr(system, "ninputs")
    if all(hasattr(system, name) for name in "ABCD"):
        linear.check_sizes(system.A, system.B)
        given = System(*(np.atleast_2d(checks.floats("system", getattr(system, name))) for name in "ABCD"))
        plant = Plant(given, given, bool(period))
    else:
        plant = _of_channels(_channels(system, bool(period), of_control), bool(period))
    if period is None and of_control and plant.system.A.size:
        raise ValueError(
            "the system has dt=None, which python-control takes for continuous in some functions and for "
            "discrete in others. Make it with dt=0 if it is continuous, or with its sample time"
        )
    if period and period is not True and abs(period / dt - 1) > 1e-9:
        raise ValueError(f"dt must be the discrete system's own, {period}, got {dt}")
    return plant


def _channels(system: Any, discrete: bool, of_control: bool) -> list[list[System]]:
    if hasattr(system, "gain") and hasattr(system, "zeros"):
        zeros = np.atleast_2d(system.zeros)
        gains = checks.vector("the system's gain", np.squeeze(system.gain), len(zeros), spread=True)
        rows = zip(zeros, gains, strict=True)
        return [[of_roots(row, system.poles, gain, discrete)] for row, gain in rows]
    if not (hasattr(system, "num") and hasattr(system, "den")):
        raise TypeError(
            f"system must be a linear system of python-control or SciPy, or a table of them, got {system!r}"
        )
    if of_control:
        pairs = (zip(*rows, strict=True) for rows in zip(system.num, system.den, strict=True))
        return [[of_quotient(*pair) for pair in row] for row in pairs]
    return [[of_quotient(row, system.den)] for row in np.atleast_2d(system.num)]
