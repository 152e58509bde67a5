"""`np.interp` on symbols."""

from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np

from .elementwise import nan_of
from .symbols import Symbol, TraceError, apply, assume, each, expression, numbers, objects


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


def interpolate(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None) -> Any:
    if period is not None:
        period = 0.0 if numbers(period) is None else abs(float(period))
    xp, fp = _columns(xp, fp, period)
    if period is not None:
        x, left, right = apply("remainder", x, period), None, None
    heights = numbers(fp)
    # Ramps are added to the smallest value, so that it is not lost in the rounding of the largest.
    anchor = 0 if heights is None else int(np.argmin(np.abs(heights)))
    knots, values = list(map(expression, xp)), list(map(expression, fp))
    if numbers(xp) is None:
        assume(low <= high for low, high in pairwise(knots))

    segments = [
        (low, high, low == high, values[i + 1] - values[i]) for i, (low, high) in enumerate(pairwise(knots))
    ]
    slopes = [rise / (high - low + jumps) for low, high, jumps, rise in segments]

    def look_up(item: Any) -> Symbol:
        at, total = expression(item), values[anchor]
        for i, (low, high, jumps, rise) in enumerate(segments):
            ramp = ca.fmin(ca.fmax(at, low), high) - (high if i < anchor else low)
            if not jumps.is_one():
                total = total + slopes[i] * ramp
            if not jumps.is_zero():
                total = total + jumps * rise * ((at >= low) - int(i < anchor))
        if left is not None:
            total = ca.if_else(at < knots[0], expression(left), total)
        if right is not None:
            total = ca.if_else(at > knots[-1], expression(right), total)
        risky = getattr(item, "risky", True) and len(knots) > 1
        return Symbol(total + nan_of(at) if risky else total, risky=risky or heights is None)

    return each(look_up, x)
