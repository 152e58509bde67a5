"""States for transfer functions, in forms that keep their digits."""

from typing import Any, NamedTuple

import numpy as np

from . import checks
from .checks import Floats

_MOST_CANCELLATION = 1e7  # in a polynomial at 1, which leaves a discrete system's gain nine digits


class System(NamedTuple):
    A: Floats
    B: Floats
    C: Floats
    D: Floats

    def in_units(self, units: Floats) -> "System":
        """With each state divided by its unit."""
        return System(self.A * units / units[:, None], self.B / units[:, None], self.C * units, self.D)

    def seen_by(self, outputs: Any) -> "System":
        """With the states hidden from the outputs that this mask leaves out."""
        return self._replace(C=self.C * outputs[:, None])


def joined(channels: list[list[System]]) -> System:
    """From one system for each output and input."""
    from scipy.linalg import block_diag

    inputs = np.eye(len(channels[0]))
    return System(
        block_diag(np.zeros((0, 0)), *(each.A for row in channels for each in row)),
        np.vstack([each.B @ inputs[j : j + 1] for row in channels for j, each in enumerate(row)]),
        block_diag(*(np.hstack([each.C for each in row]) for row in channels)),
        np.array([[each.D.item() for each in row] for row in channels]),
    )


def of_quotient(numerator: Any, denominator: Any) -> System:
    """A transfer function, in a companion form whose states are of one size."""
    top, bottom = (
        np.trim_zeros(checks.floats("system", np.ravel(each)), "f") for each in (numerator, denominator)
    )
    if not len(bottom):
        raise ValueError("system has a denominator of 0")
    if len(top) > len(bottom):
        raise ValueError("system must be proper: a numerator is of higher order than its denominator")
    checks.whole_number("the number of states", len(bottom) - 1, 0, checks.MAX_LINEAR_STATES)
    top, bottom = np.pad(top, (len(bottom) - len(top), 0)) / bottom[0], bottom / bottom[0]
    order = len(bottom) - 1
    A = np.eye(order, k=-1)
    A[:1] = -bottom[1:]
    return balanced(System(A, np.eye(order, 1), (top[1:] - top[0] * bottom[1:])[None], top[None, :1]))


def balanced(system: System) -> System:
    from scipy.linalg import matrix_balance  # slow to import

    if not system.A.size:
        return system
    with np.errstate(invalid="ignore"):  # SciPy casts the scales to integers, which it does not use
        return system.in_units(np.diag(matrix_balance(system.A, permute=False)[1]))


def of_roots(zeros: Any, poles: Any, gain: float, discrete: bool) -> System:
    """Discrete roots crowd round 1 if they are slow, and one polynomial then cannot hold them."""
    checks.whole_number("the number of states", len(poles), 0, checks.MAX_LINEAR_STATES)
    top, bottom = (checks.floats("system", np.poly(roots)) for roots in (zeros, poles))
    if (
        not discrete
        or len(zeros) > len(poles)
        or max(map(_cancellation, (zeros, poles))) < _MOST_CANCELLATION
    ):
        return of_quotient(gain * top, bottom)
    A, B, C, D = _in_sections(zeros - 1, poles - 1)
    return System(A + np.eye(len(A)), B, gain * C, gain * D)


def _cancellation(roots: Any) -> float:
    """How many times its terms exceed their polynomial at 1. An integrator does not count."""
    others = roots[roots != 1]
    return float(np.prod((1 + np.abs(others)) / np.abs(1 - others)))


def _in_sections(zeros: Any, poles: Any) -> System:
    """A chain of parts of first and second order, with states of one size."""
    from scipy.signal import zpk2sos

    A, B, C, D = np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.ones((1, 1))
    for section in zpk2sos(zeros, poles, 1, analog=True):
        a, b, c, d = of_quotient(section[:3], section[3:])
        size = np.abs(b).max() * (np.abs(C).max(initial=0) or 1) / (np.abs(a).max() or 1)
        b, c = b / size, c * size
        A = np.block([[A, np.zeros((len(A), len(a)))], [b @ C, a]])
        B, C, D = np.r_[B, b @ D], np.c_[d @ C, c], d @ D
    return System(A, B, C, D)
