"""Compare a trace with the plain function, on numbers. Some code runs on symbols and means something else."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

from .calls import has_loop
from .checks import Floats
from .graph import ByNode, constant, operands, walk
from .symbols import TraceError

Point = tuple[Floats, Floats, Floats]

SWITCHES = {ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_FMIN, ca.OP_FMAX}
_LONGEST_STEP = 1e7  # a longer one comes from a flat tail, and ends where rounding is all that is left
_MOST_SWITCHES, _MOST_TARGETS = 12, 96  # they bound the time that set-up takes


def _evenly(items: Any, most: int) -> list[Any]:
    return [items[i] for i in np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)]


def _switches(values: list[Any]) -> list[tuple[Any, set[float]]]:
    """Each quantity that is looked up in a table or compared, and with which numbers."""
    levels: ByNode[set[float]] = ByNode()
    for node in walk(values):
        if node.op() in SWITCHES:
            a, b = sorted(operands(node), key=lambda part: part.is_constant())
            a, level = (a, float(b)) if b.is_constant() else (a - b, 0.0)
            while a.op() in (ca.OP_FMIN, ca.OP_FMAX):  # a ramp of a table has a bound on each side
                a = a.dep(constant(a.dep(0)) is not None)
            if np.isfinite(level):
                levels[a] = levels.get(a, set()) | {level}
    return levels.items()


def _across_switches(values: list[Any], symbols: list[Any], start: Point) -> Iterator[Point]:
    """Points on, between and beyond the levels of each, found by Newton's method."""
    switches = _evenly(_switches(values), _MOST_SWITCHES)
    z, nx = ca.vertcat(*symbols[:2]), len(start[0])
    for quantity, levels in switches:
        function = ca.Function("switch", [z, symbols[2]], [ca.vertcat(quantity, ca.gradient(quantity, z))])
        knots = np.array(sorted(levels))
        margin = 0.37 * (np.ptp(knots) or abs(knots[0]) or 1)
        edges = np.r_[knots[0] - margin, knots, knots[-1] + margin]
        exact = knots if quantity.is_symbolic() else knots[:0]  # else rounding would decide a tie
        targets = np.sort(np.r_[exact, edges[:-1] + 0.41 * np.diff(edges)])
        for target in _evenly(targets, _MOST_TARGETS // len(switches)):
            at = np.concatenate(start[:2])
            for _ in range(6):
                found = function(at, start[2]).full().ravel()
                with np.errstate(all="ignore"):
                    step = (target - found[0]) * found[1:] / (found[1:] @ found[1:])
                if not 0 < np.abs(step).max() < _LONGEST_STEP:
                    break
                at = at + step
            yield at[:nx], at[nx:], start[2]


def probes(values: list[Any], symbols: list[Any]) -> Iterator[Point]:
    """Random points of several sizes, 0, points with some entries 0, and points across every table."""
    rng = np.random.default_rng(0)
    first, second = ([rng.uniform(least, 1.5, part.numel()) for part in symbols] for least in (0.2, -1.5))
    x, u, p = first
    yield x, u, p
    yield second[0], second[1], second[2]
    for size in (0, -1, 10, 300):
        yield size * x + 0.0, size * u + 0.0, p
    z = np.concatenate([x, u])
    for i in _evenly(range(len(z)), 8):
        one_zero = np.where(np.arange(len(z)) == i, 0.0, z)
        yield one_zero[: len(x)], one_zero[len(x) :], p
    yield from _across_switches(values, symbols, (x, u, p))


@dataclass
class Witness:
    """The plain function, and what it gave at set-up."""

    name: str
    plain: Callable[[Floats, Floats, Floats], Floats]
    written: Any  # the trace before it was rewritten
    premises: Any  # all 1 where the plain function has a meaning
    traces_the_same: Callable[[], bool]
    seen: list[tuple[Point, Floats | None]] = field(default_factory=list)

    def _run(self, point: Point) -> tuple[Floats | None, bool]:
        """Its values, or None outside its domain, and whether some part left the range of floats."""
        events: list[str] = []
        noting = np.errstate(
            all="ignore", over="call", under="call", call=lambda kind, _: events.append(kind)
        )
        try:
            with noting, warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return self.plain(*(part.copy() for part in point)), bool(events)
        except Exception:
            return None, False

    def check_at_set_up(self, function: Any, point: Point) -> None:
        if self.premises(*point).full().all():
            expected, out_of_range = self._run(point)
            self.seen.append((point, expected))
            self._compare(function, point, expected, out_of_range)

    def check_later(self, function: Any, point: Point) -> None:
        try:
            self._compare(function, point, *self._run(point))
        except TraceError:
            if self._is_unchanged():
                raise

    def _is_unchanged(self) -> bool:
        """Its globals may have been changed on purpose since it was traced."""
        for point, then in self.seen:
            now = self._run(point)[0]
            if (now is None) != (then is None) or not (now is None or np.array_equal(now, then, True)):  # type: ignore[arg-type]
                return False
        return self.traces_the_same()

    def _compare(self, function: Any, point: Point, expected: Floats | None, out_of_range: bool) -> None:
        if expected is None or _agrees(function, point, expected):
            return
        if out_of_range and _agrees(self.written, point, expected):
            return  # the rewritten trace is right where NumPy overflowed
        x, u, p = point
        raise TraceError(
            f"{self.name} cannot be traced faithfully: at x={x}, u={u}, p={p} it gives {expected}, but its "
            f"trace gives {function(*point).full().ravel()}. Avoid try/except, tests of an argument's type, "
            "and arithmetic on pandas or masked data. Guard a quotient with np.where(b != 0, a / b, 0)"
        )


def _agrees(function: Any, point: Point, expected: Floats) -> bool:
    found = function(*point).full().ravel()
    if found.shape != expected.shape:
        return False
    known = np.isfinite(expected)
    if has_loop(function):  # on numbers, a factor of 0 can hide from a root what is not finite
        known &= np.isfinite(found)
    found, expected = found[known], expected[known]
    with np.errstate(all="ignore"):
        slack = 1e-6 * np.abs(expected) + 1e-9 * np.abs(expected).max(initial=1e-3)
        if (np.abs(found - expected) <= slack).all():
            return True
        # At a jump, or where large terms cancel, rounding alone moves the trace that far.
        rng = np.random.default_rng(0)
        near = [found]
        for _ in range(16):
            moved = [part + 1e-12 * rng.normal(size=part.shape) * (np.abs(part) + 1e-3) for part in point]
            near.append(function(*moved).full().ravel()[known])
        within = (np.fmin.reduce(near) - slack <= expected) & (expected <= np.fmax.reduce(near) + slack)
    return bool((within & np.isfinite(found)).all())
