"""Which of a PLC's variables has which job, and whether each can do it."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..model import checks
from ..runtime.status import Status
from .interface import Vector
from .tags import Tag

_ALL_FLAGS = sum(Status)


class InputLimits(NamedTuple):
    """What the controller may ask of its inputs. The bounds are its own arrays, which setters change."""

    lower: Vector
    upper: Vector
    levels: Mapping[int, Vector]
    """For each discrete input, a row with the two ends of each level."""

    def around(self, i: int, value: float) -> tuple[float, float]:
        """The interval that rounding `value` must not leave."""
        lower, upper = self.lower[i], self.upper[i]
        for least, most in self.levels.get(i, ()):
            if least <= value <= most:
                lower, upper = max(lower, least), min(upper, most)
        return (lower, upper) if lower <= value <= upper else (-math.inf, math.inf)


class Wiring:
    """The arguments that both links share. `as_tag(name, given)` checks one variable."""

    def __init__(
        self,
        as_tag: Callable[[str, Any], Tag],
        *,
        readings: Any,
        inputs: Any,
        write: bool,
        applied: Any,
        signals: Any,
        counter: Any,
        heartbeat: Any,
        status: Any,
    ) -> None:
        def listed(name: str, given: Any) -> list[Tag]:
            if not isinstance(given, list | tuple) or not given:
                raise TypeError(f"{name} must be a list with at least one entry, got {given!r}")
            return [as_tag(f"{name}[{i}]", each) for i, each in enumerate(given)]

        def unscaled(name: str, given: Any) -> Tag | None:
            tag = None if given is None else as_tag(name, given)
            if tag is not None and (tag.scale, tag.offset, tag.valid) != (1, 0, None):
                raise ValueError(f"{name} takes no scale, offset or valid range")
            return tag

        self.write = checks.truth_value("write", write)
        self.readings, self.inputs = listed("readings", readings), listed("inputs", inputs)
        if applied is None and (heartbeat is not None or not write):
            raise ValueError(
                f"applied must be given with {'a heartbeat' if write else 'write=False'}, since the "
                "actuators may then have other values than the controller's. If the PLC keeps those in the "
                "inputs' own variables, give these as applied too."
            )
        self.applied = self.inputs if applied is None else listed("applied", applied)
        if len(self.applied) != len(self.inputs):
            raise ValueError(
                f"applied must have {len(self.inputs)} entries as inputs has, got {len(applied)}"
            )
        signals = {} if signals is None else signals
        if not isinstance(signals, Mapping):
            raise TypeError(f"signals must map names to the PLC's variables, got {signals!r}")
        self.signals = {name: as_tag(f"signals[{name!r}]", given) for name, given in signals.items()}
        self.counter = unscaled("counter", counter)
        self.heartbeat, self.status = unscaled("heartbeat", heartbeat), unscaled("status", status)

        measured = _named("readings", self.readings) | {"counter": self.counter}
        measured |= {f"signals[{name!r}]": tag for name, tag in self.signals.items()}
        written = _named("inputs", self.inputs) | {"status": self.status, "heartbeat": self.heartbeat}
        self.written = {name: tag for name, tag in written.items() if tag}
        _check_apart(itertools.combinations(self.written.items(), 2))
        _check_apart(itertools.product(self.written.items(), measured.items()))
        # The counter comes first: what is read after it is at least as new.
        self.sampled = _each_once([self.counter, *self.readings, *self.applied, *self.signals.values()])
        self.all_read = _each_once([*self.sampled, *(self.written.values() if write else ())])

    def check_types(self, dtype: Callable[[Tag], np.dtype], limits: InputLimits | None, safe: Vector) -> None:
        """Refuse a variable that cannot hold what may be written to it."""
        if self.status and not self.status._reaches(_ALL_FLAGS, dtype(self.status)):
            raise ValueError(f"status needs 0 to {_ALL_FLAGS}, but {self.status._span(dtype(self.status))}")
        for i, tag in enumerate(self.inputs):
            kind = dtype(tag)
            needs = [("its safe_input", safe[i], tag._holds if kind.kind == "b" else tag._reaches)]
            if limits is not None:
                lower, upper = limits.lower[i], limits.upper[i]
                needs += [("its bound", each, tag._reaches) for each in (lower, upper) if math.isfinite(each)]
                levels = [
                    level for level in limits.levels.get(i, ()) if level[0] <= upper and level[1] >= lower
                ]
                needs += [("its level", least, tag._holds) for least, most in levels if least == most]
                if kind.kind == "b" and (not levels or any(least < most for least, most in levels)):
                    raise ValueError(
                        f"inputs[{i}] is on or off, but the controller may ask for values between. "
                        "Give the Problem its two levels in discrete."
                    )
            for what, value, fits in needs:
                if not fits(value, kind):
                    raise ValueError(f"inputs[{i}] cannot take {what} of {value:g}: {tag._span(kind)}")


def _named(name: str, tags: list[Tag]) -> dict[str, Tag | None]:
    return {f"{name}[{i}]": tag for i, tag in enumerate(tags)}


def _each_once(tags: Iterable[Tag | None]) -> list[Tag]:
    return list(dict.fromkeys(filter(None, tags)))


def _check_apart(pairs: Iterable[tuple[tuple[str, Tag], tuple[str, Tag | None]]]) -> None:
    for (name, tag), (other_name, other) in pairs:
        if other is not None and tag._overlaps(other):
            raise ValueError(f"{name} and {other_name} overlap: they are {tag} and {other}")
