"""Put logs on one even clock, in stretches over which the inputs are known."""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..kernels.validity import OVERLOAD
from ..logs.log import Log
from ..logs.pieces import DRIFT, JITTER, held
from ..model.checks import Floats

Mask = NDArray[np.bool_]

LONGEST_GAP = 100  # samples. A longer one ends a stretch, so that it takes no memory
MOST_SAMPLES_IN_A_ROW = 20
_STEADY = 0.25  # of its standard deviation: an input that moves less across a gap may be bridged


class Stretch(NamedTuple):
    """Samples one dt apart. `v` is the inputs and then the forecasts."""

    v: Floats
    y: Floats
    known: Mask  # whether v is
    rows: NDArray[np.intp]  # the rows of the log that lie in it
    places: Floats  # and where, in samples


def drivers(log: Log) -> Floats:
    return np.column_stack([log.u, *(log.forecast[name] for name in sorted(log.forecast))])


def usual_interval(logs: list[Log]) -> float:
    intervals = np.concatenate([np.diff(log.t) for log in logs])
    if not len(intervals):
        return 1.0
    median = float(np.quantile(intervals, 0.5, method="lower"))
    # Rounded or jittering times are exact only on the whole.
    return float(f"{intervals[np.abs(intervals / median - 1) < 0.5].mean():.12g}")


def _whole_steps(intervals: Floats) -> Floats | None:
    """The samples from each row to the next, if the rows are at this rate but for jitter and gaps."""
    steps = np.round(intervals)
    even = np.abs(intervals - steps) <= JITTER + DRIFT * (steps - 1)
    # A few rows off the beat, as where a logger was restarted, do not make a log uneven.
    if not len(steps) or (
        np.mean(even & (steps >= 1)) > 0.98 and abs(intervals.sum() / steps.sum() - 1) < DRIFT
    ):
        return steps
    return None


def _at_own_rate(v: Floats, y: Floats, known: Mask, places: Floats, nu: int) -> tuple[Floats, Floats, Mask]:
    at, samples = places.astype(int), np.arange(int(places[-1]) + 1)
    row = np.searchsorted(at, samples, "right") - 1
    logged, filled = at[row] == samples, v[row]
    for j in range(nu, v.shape[1]):
        filled[~logged, j] = np.interp(samples[~logged], at, v[:, j])
    # A logger that writes only on a change leaves a gap before most changes, and has lost nothing in it.
    gaps = np.diff(at)[np.diff(v[:, :nu], axis=0).any(axis=1)] > 1
    on_change = 2 * gaps.sum() > len(gaps)
    return filled, np.where(logged[:, None], y[row], np.nan), known[row] & (logged | on_change)


def _resampled(v: Floats, y: Floats, known: Mask, places: Floats) -> tuple[Floats, Floats, Mask]:
    """An input is its mean over the sample. Readings are not averaged, since a controller's will not be."""
    samples = np.arange(int(places[-1] + 1e-6) + 1.0)
    edges, ends = np.r_[samples, len(samples)], np.r_[places, len(samples)]
    levels = np.c_[v - v[0], ~known]
    areas = np.cumsum(np.r_[0 * levels[:1], levels * np.diff(ends)[:, None]], axis=0)
    means = np.diff([np.interp(edges, ends, area) for area in areas.T]).T
    readings = np.full((len(samples), y.shape[1]), np.nan)
    for i, column in enumerate(y.T):
        at = places[~np.isnan(column)]
        if len(at):
            after = np.searchsorted(at, samples).clip(max=len(at) - 1)
            near = np.minimum(np.abs(at[after] - samples), np.abs(at[(after - 1).clip(0)] - samples)) <= 0.5
            readings[near, i] = np.interp(samples[near], at, column[~np.isnan(column)])
    return means[:, :-1] + v[0], readings, means[:, -1] < 1e-6


def stretches_of(log: Log, dt: float, codes: Mask | bool = False) -> list[Stretch]:
    """`codes` marks the inputs and forecasts that are none."""
    good = (np.abs(drivers(log)) <= OVERLOAD) & ~np.asarray(codes)
    v, known = held(drivers(log), good), log.known & good.all(axis=1)
    y, intervals = np.where(np.abs(log.y) > OVERLOAD, np.nan, log.y), np.diff(log.t) / dt
    if len(intervals) and np.median(intervals) > MOST_SAMPLES_IN_A_ROW:
        raise ValueError(
            f"the log's rows are {np.median(intervals) * dt:g} apart, which is over {MOST_SAMPLES_IN_A_ROW} "
            f"samples of dt={dt:g}. dt must be in the unit of the log's times, and timestamps are in seconds"
        )
    found = []
    for first, end in itertools.pairwise([0, *(np.flatnonzero(intervals > LONGEST_GAP) + 1), len(log)]):
        rows, steps = np.arange(first, end), _whole_steps(intervals[first : end - 1])
        if steps is None:
            places = (log.t[rows] - log.t[first]) / dt
            samples = _resampled(v[rows], y[rows], known[rows], places)
        else:
            places = np.r_[0, steps.cumsum()]
            samples = _at_own_rate(v[rows], y[rows], known[rows], places, log.u.shape[1])
        found.append(Stretch(*samples, rows, places))
    return found


def known_parts(stretch: Stretch, spread: Floats) -> list[slice]:
    """The parts between the gaps in which an input may have moved unseen."""
    v, count = stretch.v, len(stretch.v)
    edges = np.flatnonzero(np.diff(np.r_[True, stretch.known, True])).reshape(-1, 2)
    some = np.flatnonzero(stretch.known)
    some = some[:: len(some) // 10_000 + 1]
    cuts = [0]
    for first, end in edges.tolist():
        if first and end < count:
            usual = np.abs(v[(some + end - first + 1).clip(max=count - 1)] - v[some]).mean(axis=0)
            if (np.maximum(usual, np.abs(v[end] - v[first - 1])) <= _STEADY * spread).all():
                continue
        cuts += [first, end]
    return [slice(a, b) for a, b in zip(cuts[::2], [*cuts[1::2], count], strict=True) if b > a]
