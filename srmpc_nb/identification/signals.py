"""The logs' signals on one clock and in units of their spread, with the glitches left out."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..logs.glitches import glitches_in
from ..logs.log import Log
from ..model.checks import Floats
from .data import SHORTEST_SEGMENT, Data, joined
from .predictor import Predictor, predict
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


def parts_of(logs: list[Log], dt: float) -> list[Part]:
    stretches = [each for log in logs for each in stretches_of(log, dt)]
    known = np.concatenate([each.v[each.known] for each in stretches])
    spread = known.std(axis=0) if len(known) else np.zeros(1)
    return [
        (each.v[rows], each.y[rows])
        for each in stretches
        for rows in known_parts(each, spread)
        if rows.stop - rows.start >= SHORTEST_SEGMENT
    ]


def _glitches(y: Floats, expected: Floats) -> Mask:
    return glitches_in(Log(np.arange(len(y)), np.zeros(len(y)), y), expected)


def without(parts: list[Part], glitches: Mask) -> list[Part]:
    """`glitches` has the rows of all parts in turn."""
    masks = np.split(glitches, np.cumsum([len(y) for _, y in parts])[:-1])
    return [(v, np.where(mask, np.nan, y)) for (v, y), mask in zip(parts, masks, strict=True)]


def gross_glitches(parts: list[Part]) -> Mask:
    """Those that need no model: they leave their neighbours, and the range of all other readings."""
    y = np.concatenate([y for _, y in parts])
    suspect = _glitches(y, np.zeros(y.shape))
    others = Scale.of(np.where(suspect, np.nan, y))
    reach = (others.high - others.low) / 2
    return np.asarray(suspect & ((y < others.low - reach) | (y > others.high + reach)))


def glitches_by(model: Predictor, clean: list[Part], raw: list[Part], x0: Floats) -> Mask:
    """Of the `raw` readings, by what a model expects from the `clean` ones."""
    data: Data = joined(clean, max((lag for _, lag in model.taps), default=0))
    start = dataclasses.replace(model, x0=np.tile(x0, (len(data.segments), 1)))
    return _glitches(np.concatenate([y for _, y in raw]), predict(start, data).expected[data.used])
