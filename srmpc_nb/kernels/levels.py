"""The levels of discrete inputs, which are numbered from 1 up. The number 0 leaves an input relaxed.

An input that is not discrete has one level with no ends, so most kernels need not tell the two apart.
"""

import math

from .fields import Levels
from .language import Array, inline, rare, rolled
from .linalg.matrix import clip
from .stages import delay_of, samples_in, start_of

RELAXED = 0
FOR_EVER = 1e6  # samples, which is beyond any dwell time and still exact in single precision


@inline
def is_available(levels: Levels, i: int, level: int, low: float, high: float) -> bool:
    """Whether these bounds leave any of it."""
    ends = levels.level_ends[i, level - 1]
    return level <= levels.level_count[i] and ends[0] <= high and ends[1] >= low


@rare
def nearest_level(levels: Levels, i: int, value: float, low: float, high: float) -> int:
    """Of what these bounds leave of each. RELAXED if they leave nothing."""
    nearest, least = RELAXED, math.inf
    for level in range(1, levels.n_levels + 1):
        ends = levels.level_ends[i, level - 1]
        distance = max(max(ends[0], low) - value, value - min(ends[1], high))
        if is_available(levels, i, level, low, high) and (nearest == RELAXED or distance < least):
            nearest, least = level, distance
    return nearest


@inline
def level_of(levels: Levels, i: int, value: float) -> int:
    return nearest_level(levels, i, value, -math.inf, math.inf)


@inline
def derive_levels(levels: Levels, u_min: Array, u_max: Array) -> None:
    """A level that the bounds rule out gets the relaxed range, since the last plan may still name it."""
    for i in rolled(levels.nu):
        low, high = math.inf, -math.inf
        for level in range(1, levels.n_levels + 1):
            bounds, ends = levels.level_bounds[i, level], levels.level_ends[i, level - 1]
            bounds[0], bounds[1] = max(ends[0], u_min[i]), min(ends[1], u_max[i])
            if is_available(levels, i, level, u_min[i], u_max[i]):
                low, high = min(low, bounds[0]), max(high, bounds[1])
        for level in range(levels.n_levels + 1):
            if level == RELAXED or not is_available(levels, i, max(level, 1), u_min[i], u_max[i]):
                levels.level_bounds[i, level, 0], levels.level_bounds[i, level, 1] = low, high


@inline
def bounds_at_level(levels: Levels, k: int, i: int) -> tuple[float, float]:
    low, high = levels.level_bounds[i, RELAXED, 0], levels.level_bounds[i, RELAXED, 1]
    for level in rolled(levels.n_levels):
        chosen = levels.level[k, i] == level + 1.0
        low = levels.level_bounds[i, level + 1, 0] if chosen else low
        high = levels.level_bounds[i, level + 1, 1] if chosen else high
    return low, high


@inline
def is_committed(levels: Levels, k: int, i: int) -> bool:
    """Whether the level that is sent next may hold the input at this stage, whatever the readings say."""
    later = start_of(levels, k) - delay_of(levels, i)
    return later > 0 and later < levels.longest_dwell[i]


@inline
def committed_stages(levels: Levels) -> int:
    stop = levels.longest_delay + 1
    for k in range(levels.longest_delay + 1, levels.T):
        for i in rolled(levels.nu):
            stop = k + 1 if is_committed(levels, k, i) else stop
    return stop


@inline
def short_stages(levels: Levels) -> int:
    """Those before the first that outlasts a dwell time, within which the loop will be free to switch."""
    stop = levels.T
    for k in range(levels.longest_delay + 1, levels.T if levels.long_stages else 0):
        for n in rolled(levels.n_discrete):
            longer = samples_in(levels, k) > levels.longest_dwell[levels.discrete_inputs[n]]
            stop = min(stop, k) if longer else stop
    return stop


@inline
def can_switch(levels: Levels, i: int, du_max: float) -> bool:
    """Whether the rate limit spans each gap between two levels."""
    spans = True
    for level in range(1, levels.level_count[i]):
        low, high = levels.level_ends[i, level - 1, 1], levels.level_ends[i, level, 0]
        spans = spans and high - low <= du_max + levels.tol.rounding * (abs(low) + abs(high))
    return spans


@inline
def rate_origin(levels: Levels, i: int, before: float, sign: float) -> float:
    """Where a move up (1) or down (−1) counts from. An actuator off its level must still reach the next."""
    off = math.inf if levels.has_discrete else 0.0
    for level in rolled(levels.n_levels if levels.has_discrete else 0):
        way = clip(before, levels.level_ends[i, level, 0], levels.level_ends[i, level, 1]) - before
        off = way if level < levels.level_count[i] and abs(way) < abs(off) else off
    return before + sign * max(sign * off, 0.0) if levels.has_discrete else before


@rare
def note_input(levels: Levels, i: int, value: float, first: bool) -> None:
    """What really acted in the sample that has ended, or before the `first` for ever."""
    stayed = level_of(levels, i, value) == level_of(levels, i, levels.last_input[i])
    levels.dwelt[i] = FOR_EVER if first else min(levels.dwelt[i] + 1.0, FOR_EVER) if stayed else 1.0
    levels.last_input[i] = value


@rare
def samples_owed(levels: Levels, i: int, low: float, high: float) -> float:
    """Of the dwell time that is running. Bounds that rule its level out end it."""
    level = level_of(levels, i, levels.last_input[i])
    return levels.dwell[i, level - 1] - levels.dwelt[i] if is_available(levels, i, level, low, high) else 0.0


@rare
def admitted(levels: Levels, i: int, value: float, low: float, high: float) -> float:
    """The nearest value that may be sent next, within these bounds."""
    level = nearest_level(levels, i, value, low, high)
    if samples_owed(levels, i, low, high) > 0.0:
        level = level_of(levels, i, levels.last_input[i])
    ends = levels.level_ends[i, max(level - 1, 0)]
    return clip(clip(value, ends[0], ends[1]), low, high)
