"""How `compare` scales: two workers against one, and peak memory against the number of seeds.

Run it on a quiet machine with at least two cores. It exits with 1 if a target is missed.
"""

import argparse
import contextlib
import math
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import psutil

import srmpc_nb as sr

LEAST_SPEED_UP, LEAST_SECONDS = 1.7, 30
MOST_GROWTH = 1.05  # of a process's peak memory, from the fewest seeds to the most


def controllers():
    reactor = sr.plants.reactor()
    return {
        name: sr.Controller(reactor, [1, 5, 0], 0, objective=name) for name in ("self-reflective", "nominal")
    }


def seconds_for(steps, seeds, workers):
    """Starting and stopping the workers counts."""
    contestants = controllers()
    started = time.perf_counter()
    sr.compare(contestants, steps, seeds=seeds, workers=workers, progress=False)
    return time.perf_counter() - started


def speed_up_is_met(steps, seconds):
    seconds_for(steps, 1, workers=1)  # fills the compile cache
    seeds = math.ceil(seconds / (seconds_for(steps, 4, workers=1) / 4))
    one, two = (seconds_for(steps, seeds, workers) for workers in (1, 2))
    print(f"2 controllers, {seeds} seeds, {steps} steps: {one:.1f} s on one worker, {two:.1f} s on two")
    print(f"speed-up {one / two:.2f}; the target is {LEAST_SPEED_UP}, on {LEAST_SECONDS} s or more")
    return one >= LEAST_SECONDS and one / two >= LEAST_SPEED_UP


def print_peaks(steps, seeds):
    """Sampled, since the peak that getrusage gives is inherited from the parent process."""
    process, caller, worker = psutil.Process(), 0, 0
    with ThreadPoolExecutor(1) as background:
        campaign = background.submit(seconds_for, steps, seeds, workers=2)
        while not campaign.done():
            caller = max(caller, process.memory_info().rss)
            for child in process.children():
                with contextlib.suppress(psutil.NoSuchProcess):
                    if child.cmdline() != process.cmdline():  # or it is still a copy of this process
                        worker = max(worker, child.memory_info().rss)
            time.sleep(0.02)
        campaign.result()
    print(caller / 2**20, worker / 2**20)


def memory_is_met(steps, counts):
    peaks = []
    for seeds in sorted(counts):
        # A process keeps the memory that it frees, so each count gets a new one.
        command = [sys.executable, __file__, "--steps", str(steps), "--peaks-of", str(seeds)]
        caller, worker = map(float, subprocess.check_output(command, text=True).split())
        print(f"{seeds:6} seeds: peak of {caller:.1f} MiB in the caller, {worker:.1f} MiB in a worker")
        peaks.append((caller, worker))
    growth = max(last / first for first, last in zip(peaks[0], peaks[-1], strict=True))
    print(f"growth {growth:.3f}; the target is at most {MOST_GROWTH}")
    return growth <= MOST_GROWTH


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=2500)
    parser.add_argument("--seconds", type=float, default=60, help="of the campaign on one worker")
    parser.add_argument("--memory-seeds", type=int, nargs="+", default=[10, 100, 500])
    parser.add_argument("--peaks-of", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.peaks_of:
        print_peaks(options.steps, options.peaks_of)
    else:
        met = [
            speed_up_is_met(options.steps, options.seconds),
            memory_is_met(options.steps, options.memory_seeds),
        ]
        sys.exit(0 if all(met) else 1)
