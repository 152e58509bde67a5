"""Piecewise polynomials of CasADi's scalars. Their coefficients are data, found by index or by search."""

import math
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from .calls import Table
from .checks import Floats
from .symbols import TraceError

MOST_ENTRIES = 2**24  # as far as single precision counts
_OVERLAP = 1 / 16  # of a bucket, for the rounding in finding it


def _table(values: Floats) -> Table:
    if values.size > MOST_ENTRIES:
        raise TraceError(f"a table may have {MOST_ENTRIES:,} numbers, and this one has {values.size:,}")
    if not np.isfinite(values).all():
        raise TraceError("a table has NaN or an infinity in it: fill those entries, or drop them")
    return Table(values)


class Intervals:
    """Finds the last knot that is not above a number, but never the very last."""

    def __init__(self, knots: Floats, jumps: bool = False) -> None:
        """Where a function `jumps`, rounding must not decide the side of a knot."""
        count, span = len(knots) - 1, knots[-1] - knots[0]
        self._first, self._count, self._density = knots[0], count, count / (span or 1)
        place = (knots - knots[0]) * self._density
        self._even = not jumps and bool(np.abs(place - np.arange(len(knots))).max() < 1e-11)
        # Buckets of one width say where a search starts. It then takes a step or two, however long the table.
        low, high = (
            np.searchsorted(place[:-1], np.arange(count) + edge, "right").clip(1) - 1
            for edge in (-_OVERLAP, 1 + _OVERLAP)
        )
        self._steps = int((high - low).max()).bit_length()
        self._starts, self._knots = Table(low), Table(np.r_[knots[:-1], np.inf])

    def of(self, x: Any) -> Any:
        index = ca.fmin(ca.fmax(ca.floor((x - self._first) * self._density), 0), self._count - 1)
        if self._even:
            return index
        index = self._starts[index]
        for step in (2**n for n in reversed(range(self._steps))):
            index += step * (x >= self._knots[index + step])
        return ca.fmin(index, self._count - 1)


class Pieces:
    """A polynomial from each knot to the next, in the way from that knot. The first and the last go on."""

    def __init__(self, knots: Floats, coefficients: Floats, jumps: bool = False) -> None:
        """The axes of `coefficients` are the piece, the power from 0 up, and perhaps several values."""
        rows = coefficients.reshape(len(knots) - 1, coefficients.shape[1], -1)
        self._shape = rows.shape[1:]
        self._table = _table(np.column_stack([knots[:-1], rows.reshape(len(rows), -1)]))
        self._intervals = Intervals(knots, jumps)

    def at(self, x: Any) -> list[Any]:
        powers, count = self._shape
        row = self._intervals.of(x) * (1 + powers * count)
        way, values = x - self._table[row], [ca.SX(0)] * count
        for power in reversed(range(powers)):
            values = [v * way + self._table[row + (1 + power * count + i)] for i, v in enumerate(values)]
        return values


class GridSpline:
    """A product of B-splines, one for each axis. The pieces at the edges go on."""

    def __init__(self, knots: Sequence[Floats], degrees: Sequence[int], coefficients: Floats) -> None:
        """`coefficients` has an axis for each of those, and perhaps more for several values."""
        self._degrees, self._knots = degrees, list(map(_table, knots))
        bases = [t[k : len(t) - k] for t, k in zip(knots, degrees, strict=True)]
        self.ends = [(base[0], base[-1]) for base in bases]
        self._intervals = [Intervals(base, k == 0) for base, k in zip(bases, degrees, strict=True)]
        self._strides = [math.prod(coefficients.shape[axis + 1 :]) for axis in range(len(knots))]
        self._table = _table(coefficients)

    def _basis(self, axis: int, x: Any, interval: Any) -> list[Any]:
        """The functions that are not 0 there, by Cox and de Boor's recursion."""
        k, values = self._degrees[axis], [ca.SX(1)]
        t = {n: self._knots[axis][interval + (k + n)] for n in range(1 - k, k + 1)}
        for degree in range(1, k + 1):
            raised = [ca.SX(0)]
            for n, value in enumerate(values):
                low, high = t[n + 1 - degree], t[n + 1]
                share = value / (high - low)
                raised[-1:] = [raised[-1] + (high - x) * share, (x - low) * share]
            values = raised
        return values

    def at(self, point: Sequence[Any]) -> list[Any]:
        intervals = [each.of(x) for each, x in zip(self._intervals, point, strict=True)]
        bases = list(map(self._basis, range(len(point)), point, intervals))
        corner = sum(interval * stride for interval, stride in zip(intervals, self._strides, strict=True))

        def total(axis: int, offset: int) -> Any:
            if axis == len(bases):
                return self._table[corner + offset]
            return sum(
                b * total(axis + 1, offset + n * self._strides[axis]) for n, b in enumerate(bases[axis])
            )

        return [total(0, value) for value in range(self._strides[-1])]


def held(point: Sequence[Any], ends: Sequence[tuple[float, float]]) -> list[Any]:
    """At the nearest edge. On the edge itself it keeps its whole slope, which `fmin` would halve."""
    return [
        x + (x < low) * (low - x) + (x > high) * (high - x)
        for x, (low, high) in zip(point, ends, strict=True)
    ]


def filled(spline: Any, point: Sequence[Any], ends: Sequence[tuple[float, float]], fill: float) -> list[Any]:
    """The spline between its ends, and beyond them that number, which may be NaN."""
    outside = ca.SX(0)
    for x, (low, high) in zip(point, ends, strict=True):
        outside = ca.logic_or(outside, ca.logic_or(x < low, x > high))
    beyond = Table(np.array([0, fill]))[outside]
    return [(1 - outside) * value + beyond for value in spline(held(point, ends))]
