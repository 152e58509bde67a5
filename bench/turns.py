"""Several subjects replay the same steps in turns, so that all meet the machine in the same mood."""

import itertools
from time import perf_counter

import numpy as np

from bench.timing import LEAST_CALLS, ROUND_NS, STACK_DEPTHS

LEAST_PASSES = 5
SECONDS = 1.5  # further passes are made for so long


def rounds(steps, length, shift):
    """(first, end) of each round. A round's first step finds cold caches, so `shift` moves the cuts."""
    return list(itertools.pairwise(sorted({0, *range(shift % length, steps, length), steps})))


def in_turns(subjects, steps, seconds=SECONDS):
    """For each subject, the microseconds of each step, as its median over several passes.

    So a step that is slow each time stays in the tail, and one that the system interrupted does not.
    A subject has `restart()`, and `time(first, end, depth)`, which gives a time or a row of times in
    nanoseconds for each of those steps.
    """

    def one_pass(number, length):
        times = [[] for _ in subjects]
        for subject in subjects:
            subject.restart()
        for turn, (first, end) in enumerate(rounds(steps, length, number), start=number):
            for i in np.roll(range(len(subjects)), turn):
                times[i] += subjects[i].time(first, end, 7 * turn % STACK_DEPTHS)
        return times

    trial = one_pass(0, steps)
    length = max(LEAST_CALLS, int(ROUND_NS / max(np.median(times) for times in trial)))
    passes, end = [], perf_counter() + seconds
    while len(passes) < LEAST_PASSES or perf_counter() < end:
        passes.append(one_pass(len(passes), length))
    return [np.median(times, axis=0) / 1e3 for times in zip(*passes, strict=True)]


def median_and_tail(times):
    return np.percentile(times, [50, 99])
