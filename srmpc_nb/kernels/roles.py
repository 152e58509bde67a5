"""How a part of the kernels declares its fields. A field's role says who writes it, and how long it holds."""

from dataclasses import dataclass
from typing import Any

# The phases in which a QP is made, waits for the measurement and is solved, as bits.
MEASURE, COVARIANCE, HESSIAN, GAINS, FORWARD, TRACE, BACKWARD, REVERSE, SPREADS, WAIT, WEIGH, MOVE = (
    1 << n for n in range(12)
)
SOLVE = WEIGH | MOVE  # the halves of each round: the sweep back, and the step
ALWAYS = 2 * MOVE - 1

LOWER = "lower"  # as the last axis: as long as the one before, and only the lower triangle is stored


def during(first: int, last: int) -> int:
    """These two phases, and all between."""
    return 2 * last - first


@dataclass(frozen=True)
class Field:
    """An axis is a number, the name of a size, or one of two that count the stages.

    Along "stage", loops may run as lanes. "serial" is for recursions, and keeps a stage's entries together.
    The field exists only where the constant named by `when` is true.
    """

    role: str
    axes: tuple[str | int, ...]
    whole: bool
    when: str
    phases: int = ALWAYS
    derived_when: str = ""


def fixed(*axes: str | int, whole: bool = False, when: str = "") -> Any:
    """Set from outside, and never by a kernel."""
    return Field("fixed", axes, whole, when)


def setting(*axes: str | int, when: str = "") -> Any:
    """A setter writes its twin, whose name starts with `new_`, and the next `prepare` adopts that."""
    return Field("setting", axes, False, when)


def derived(*axes: str | int, whole: bool = False, when: str = "") -> Any:
    """Follows from the settings in force, and is computed when they change."""
    return Field("derived", axes, whole, when)


def lasting(*axes: str | int, whole: bool = False, when: str = "") -> Any:
    """Carried from step to step."""
    return Field("lasting", axes, whole, when)


def factor(*axes: str | int) -> Any:
    """Of the QP. It is scratch, unless the QP's matrices follow from the settings alone."""
    return Field("scratch", axes, False, "", MEASURE | WAIT | SOLVE, derived_when="steady")


def scratch(*axes: str | int, whole: bool = False, when: str = "", used: int = ALWAYS) -> Any:
    """Written in every step that reads it. Outside the phases when it is `used`, others have its bytes."""
    return Field("scratch", axes, whole, when, used)
