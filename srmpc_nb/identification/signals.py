"""The logs' signals on one clock and in units of their spread."""

from typing import NamedTuple

import numpy as np

from ..logs.log import Log
from ..model.checks import Floats
from .data import SHORTEST_SEGMENT
from .sampling import Mask, known_parts, stretches_of

Part = tuple[Floats, Floats]  # v and y, over samples whose inputs are known


class Scale(NamedTuple):
    mean: Floats
    spread: Floats  # 1 for a signal that never moved
    low: Floats
    high: Floats

    @classmethod
    def of(cls, rows: Floats) -> "Scale":
        low, high = np.nanmin(rows, axis=0), np.nanmax(rows, axis=0)
        mean = low + np.nanmean(rows - low, axis=0)
        moved = high - low > 1e-12 * np.abs(high)
        return cls(mean, np.where(moved, np.nanstd(rows - mean, axis=0), 1), low, np.where(moved, high, low))

    def scaled(self, rows: Floats) -> Floats:
        return (rows - self.mean) / self.spread


def parts_of(logs: list[Log], dt: float, codes: Mask) -> list[Part]:
    """`codes` has the rows of all logs in turn."""
    masks = np.split(codes, np.cumsum([len(log) for log in logs])[:-1])
    stretches = [each for log, mask in zip(logs, masks, strict=True) for each in stretches_of(log, dt, mask)]
    known = np.concatenate([each.v[each.known] for each in stretches])
    spread = known.std(axis=0) if len(known) else np.zeros(1)
    return [
        (each.v[rows], each.y[rows])
        for each in stretches
        for rows in known_parts(each, spread)
        if rows.stop - rows.start >= SHORTEST_SEGMENT
    ]


def without(parts: list[Part], glitches: Mask) -> list[Part]:
    """`glitches` has the rows of all parts in turn."""
    masks = np.split(glitches, np.cumsum([len(y) for _, y in parts])[:-1])
    return [(v, np.where(mask, np.nan, y)) for (v, y), mask in zip(parts, masks, strict=True)]
