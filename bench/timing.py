"""Short timed rounds. A sampler is a call that runs one round and returns the microseconds of one call."""

import itertools
import statistics
from functools import partial
from time import perf_counter_ns
from typing import NamedTuple

from bench.verdict import calmest, median_ratio

ROUNDS = 400
FEW_ROUNDS = 75  # for subjects whose rounds are long
ROUND_NS = 1_000_000  # shorter than a scheduler's time slice
LEAST_CALLS = 5  # the first calls of a round find the other side's code in the caches
BURST_NS = 50_000
STACK_DEPTHS = 61


class Result(NamedTuple):
    us: float
    baseline_us: float
    ratio: float

    @classmethod
    def of(cls, rounds):
        return cls(*map(statistics.median, zip(*calmest(rounds), strict=True)), median_ratio(rounds))


def measure(one_round, count=ROUNDS):
    """`one_round()` returns a time and its baseline's."""
    return Result.of([one_round() for _ in range(count)])


def against(sampler, baseline):
    return lambda: (sampler(), baseline())


def median_of(durations_ns):
    """A sampler that draws on an endless iterator of durations."""

    def sample():
        drawn, end = [], perf_counter_ns() + ROUND_NS
        while len(drawn) < LEAST_CALLS or perf_counter_ns() < end:
            drawn.append(next(durations_ns))
        return statistics.median(drawn) / 1e3

    return sample


def _burst(call, count):
    calls = itertools.repeat(None, count)
    start = perf_counter_ns()
    for _ in calls:
        call()
    return (perf_counter_ns() - start) / count


def at_depth(call, depth):
    """Where the C stack lies can change a kernel's time by a quarter. A call through `map` deepens it."""
    return next(map(at_depth, [call], [depth - 1])) if depth else call()


def repeated(call):
    """A sampler of one call, in bursts long enough that reading the clock does not count."""
    count = max(1, round(BURST_NS / min(_burst(call, 3) for _ in range(3))))
    burst = partial(_burst, call, count)
    return median_of(at_depth(burst, depth) for depth in itertools.cycle(range(STACK_DEPTHS)))


def replayed(restart, arguments):
    """The durations of a call on each argument in turn, for ever. `restart()` returns the call afresh."""
    while True:
        call = restart()
        for argument in arguments:
            start = perf_counter_ns()
            call(argument)
            yield perf_counter_ns() - start
