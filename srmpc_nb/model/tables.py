"""`np.interp` on symbols."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np

from .checks import Floats
from .elementwise import nan_of
from .graph import blend
from .splines import Pieces
from .symbols import Symbol, TraceError, apply, assume, each, expression, numbers, objects

_MOST_RAMPS = 24  # knots. Up to here a sum of ramps is quicker than a search


def _columns(xp: Any, fp: Any, period: Any) -> tuple[Any, Any]:
    """By position and as floats, whatever held them. Like NumPy, this takes no notice of a mask."""
    xp, fp = (objects(a.data if isinstance(a, np.ma.MaskedArray) else a) for a in (xp, fp))
    if xp.ndim != 1 or xp.shape != fp.shape or not xp.size:
        raise TraceError(f"np.interp needs xp and fp of one length, got shapes {xp.shape} and {fp.shape}")
    known = numbers(xp)
    if any(column is not None and not np.isfinite(column).all() for column in (known, numbers(fp))):
        raise TraceError("np.interp has a table with NaN or an infinity in it: drop those rows")
    if period is not None:
        if known is None or not period:
            raise TraceError("np.interp with a period needs constants for xp and the period, which is not 0")
        order = np.argsort(known % period)
        known, fp = (known % period)[order], fp[order]
        return np.r_[known[-1] - period, known, known[0] + period], np.concatenate([fp[-1:], fp, fp[:1]])
    if known is not None and (np.diff(known) < 0).any():
        raise TraceError("np.interp needs xp in increasing order: sort the table, or reverse both columns")
    return xp, fp


def _by_ramps(xp: Any, fp: Any) -> Callable[[Any], Any]:
    """They are added to the smallest value, so that it is not lost in the rounding of the largest."""
    heights = numbers(fp)
    anchor = 0 if heights is None else int(np.argmin(np.abs(heights)))
    knots, values = list(map(expression, xp)), list(map(expression, fp))
    if numbers(xp) is None:
        assume(low <= high for low, high in pairwise(knots))
    segments = [
        (low, high, low == high, values[i + 1] - values[i]) for i, (low, high) in enumerate(pairwise(knots))
    ]
    slopes = [rise / (high - low + jumps) for low, high, jumps, rise in segments]

    def value(at: Any) -> Any:
        total = values[anchor]
        for i, (low, high, jumps, rise) in enumerate(segments):
            ramp = ca.fmin(ca.fmax(at, low), high) - (high if i < anchor else low)
            if not jumps.is_one():
                total = total + slopes[i] * ramp
            if not jumps.is_zero():
                total = total + jumps * rise * ((at >= low) - int(i < anchor))
        return total

    return value


def _by_search(xp: Floats, fp: Floats) -> Callable[[Any], Any]:
    widths = np.diff(xp)
    slopes = np.diff(fp) / np.where(widths > 0, widths, np.inf)
    pieces = Pieces(xp, np.column_stack([fp[:-1], slopes]))

    def value(at: Any) -> Any:
        (total,) = pieces.at(ca.fmin(ca.fmax(at, xp[0]), xp[-1]))
        total = total if widths[0] else blend(at < xp[0], fp[0], total)
        return total if widths[-1] else blend(at >= xp[-1], fp[-1], total)

    return value


def interpolate(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None) -> Any:
    if period is not None:
        period = 0.0 if numbers(period) is None else abs(float(period))
    xp, fp = _columns(xp, fp, period)
    if period is not None:
        x, left, right = apply("remainder", x, period), None, None
    heights, first, last = numbers(fp), expression(xp[0]), expression(xp[-1])
    searches = len(xp) > _MOST_RAMPS and heights is not None and numbers(xp) is not None
    between = _by_search(numbers(xp), heights) if searches else _by_ramps(xp, fp)

    def look_up(item: Any) -> Symbol:
        at = expression(item)
        total = between(at)
        if left is not None:
            total = ca.if_else(at < first, expression(left), total)
        if right is not None:
            total = ca.if_else(at > last, expression(right), total)
        risky = getattr(item, "risky", True) and len(xp) > 1
        return Symbol(total + nan_of(at) if risky else total, risky=risky or heights is None)

    return each(look_up, x)
