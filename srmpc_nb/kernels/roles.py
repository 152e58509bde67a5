"""How a part of the record declares its fields. A field's role says who writes it, and how long it holds."""

from dataclasses import dataclass
from typing import Any

LOWER = "lower"  # as the last axis: as long as the one before, and only the lower triangle is stored
SYMMETRIC = "symmetric"  # the same in C. In Python all of it is stored, since whole rows move as vectors


@dataclass(frozen=True)
class Field:
    """An axis is a number, the name of a size, or one of three that count the stages.

    Along "stage", loops may run as lanes. "serial" is for recursions, and keeps a stage's entries together.
    "sweep" is the first on a small plant and the second on a large one, as `stagewise` loops are.
    The field exists only where the constant named by `when` is true.
    """

    role: str
    axes: tuple[str | int, ...]
    whole: bool
    when: str
    derived_when: str = ""
    remembered: bool = False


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


def remembered(*axes: str | int, whole: bool = False, when: str = "") -> Any:
    """Lasting. A window keeps it for each of its samples, in a twin whose name starts with `past_`."""
    return Field("lasting", axes, whole, when, remembered=True)


def scratch(*axes: str | int, whole: bool = False, when: str = "", unless: str = "") -> Any:
    """Written in every step that reads it. Once a kernel discards it, it may share its bytes.

    Where the constant named by `unless` is true, it is derived instead.
    """
    return Field("scratch", axes, whole, when, unless)
