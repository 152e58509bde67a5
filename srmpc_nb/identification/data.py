"""The samples that candidates are fitted to and judged on, each signal with mean 0 and spread 1."""

import dataclasses
import functools
import itertools
from dataclasses import dataclass

import numpy as np

from ..model.checks import Floats
from .sampling import Mask

Tap = tuple[int, int]  # a column of v, and by how many samples it is late

SHORTEST_SEGMENT = 8
_FIRST_SAMPLES = 30
SEARCHED = 6000  # samples of one reading. A longer log is used in full only to refine what they chose


@dataclass(frozen=True)
class Data:
    v: Floats
    y: Floats
    segments: list[slice]  # each has a first state of its own
    fitted: Mask  # the other samples are held out
    lead: int = 0  # samples before each segment that its late inputs may reach back to
    nu: int = 0  # the columns of v that are inputs. Forecasts follow
    likely: frozenset[Tap] = frozenset()  # the taps that a long regression suggests

    @functools.cached_property
    def used(self) -> Mask:
        used = np.zeros(len(self.y), bool)
        for rows in self.segments:
            used[rows] = True
        return used

    @functools.cached_property
    def weights(self) -> Floats:
        """1 for each reading that is fitted, else 0."""
        return ((self.used & self.fitted)[:, None] & ~np.isnan(self.y)).astype(float)

    @functools.cached_property
    def held_out(self) -> Mask:
        return (self.used & ~self.fitted)[:, None] & ~np.isnan(self.y)

    @functools.cached_property
    def counts(self) -> Floats:
        return np.asarray(self.weights.sum(axis=0))

    def regressors(self, taps: tuple[Tap, ...]) -> Floats:
        """A column for each tap, and one of ones."""
        columns = np.ones((len(self.v), len(taps) + 1))
        for place, (j, lag) in enumerate(taps):
            columns[lag:, place] = self.v[: len(self.v) - lag, j]
        return columns

    def depth(self) -> Floats:
        """For each sample, how many of its segment's came before it. Outside the segments it is −1."""
        depth = np.full(len(self.y), -1.0)
        for rows in self.segments:
            depth[rows] = np.arange(rows.stop - rows.start)
        return depth

    def longest(self) -> int:
        return max(rows.stop - rows.start for rows in self.segments)


def joined(parts: list[tuple[Floats, Floats]], lead: int = 0, from_rest: bool = True) -> Data:
    """From (v, y) of each segment. `from_rest` takes its first inputs to have acted for ever.

    Otherwise its first `lead` samples only tell what the inputs were.
    """
    before = lead if from_rest else 0
    parts = [(v, y) for v, y in parts if len(v) + before > lead]
    v = np.concatenate([np.pad(v, ((before, 0), (0, 0)), "edge") for v, _ in parts])
    y = np.concatenate([np.pad(y, ((before, 0), (0, 0)), constant_values=np.nan) for _, y in parts])
    ends = np.cumsum([0, *(before + len(v) for v, _ in parts)]).tolist()
    segments = [slice(first + lead, end) for first, end in itertools.pairwise(ends)]
    return Data(v, np.ascontiguousarray(y), segments, np.ones(len(y), bool), lead)


def starts_at_rest(parts: list[tuple[Floats, Floats]], lead: int) -> bool:
    """A step test does, and would lose much of its movement with its first samples. So would short parts."""
    moves = [np.abs(np.diff(v, axis=0)) for v, _ in parts]
    early, whole = (
        sum(each[:count].sum(axis=0) for each in moves) for count in (lead + SHORTEST_SEGMENT, None)
    )
    return bool(np.any(early > 0.4 * whole))


def searched(parts: list[tuple[Floats, Floats]]) -> list[tuple[Floats, Floats]]:
    """Of a long log, the pieces in which the inputs move most."""
    read = np.mean(np.concatenate([np.sum(~np.isnan(y), axis=1) for _, y in parts]))
    most = int(SEARCHED / np.sqrt(max(read, 0.01)))
    if sum(len(v) for v, _ in parts) <= most:
        return parts
    size = most // 2
    pieces = [(v[k : k + size], y[k : k + size]) for v, y in parts for k in range(0, len(v), size)]
    order = np.argsort([-np.prod(v.std(axis=0) + 0.01) * len(v) for v, _ in pieces], kind="stable")
    taken = np.cumsum([len(pieces[k][0]) for k in order]) <= most
    return [pieces[k] for k in sorted(order[taken])]


def with_held_out(data: Data) -> Data:
    """The latest quarter that leaves each input its movement. One at the end shows a drift best."""
    read = np.cumsum(data.used & ~np.isnan(data.y).all(axis=1))
    part = (read - 1).clip(0) * 4 // read[-1]
    moves = np.abs(np.diff(data.v, axis=0, prepend=data.v[:1])) * data.used[:, None]
    wanted = np.c_[moves, data.weights]
    wanted = wanted[:, wanted.any(axis=0)]
    choices = [part != held for held in (3, 2, 1)]
    kept = [min(0.5, float((wanted[each].sum(axis=0) / wanted.sum(axis=0)).min())) for each in choices]
    fitted = choices[int(np.argmax(kept))]
    for rows in data.segments:  # or nothing would tell its first state
        fitted[rows.start : rows.start + min(_FIRST_SAMPLES, (rows.stop - rows.start) // 3)] = True
    return dataclasses.replace(data, fitted=fitted)
