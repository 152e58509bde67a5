"""`identify` beside jax-sysid, where that is installed, on any log; or how its cost grows with the rows.

    python -m bench.identify TRAIN [TEST] --inputs u0 --readings y0 [--order 3]
    python -m bench.identify

With no TEST file, the last 30% of the rows are the test. The rows are taken to be evenly spaced.
"""

import argparse
import importlib.util
from functools import partial
from time import perf_counter

import numpy as np
from scipy.signal import lfilter

import srmpc_nb as sr
from bench.memory import peak_bytes
from srmpc_nb.sim.tables import format_table

WARMUP = 50


def timed(call, *arguments, **options):
    start = perf_counter()
    return call(*arguments, **options), perf_counter() - start


def synthetic(rows):
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(-1, 1, rows // 10), 10)
    y = lfilter([0, 0, 0, 0.02, 0.01], np.poly([0.95, 0.7 + 0.3j, 0.7 - 0.3j]), u)
    return sr.Log(np.arange(rows), u, y + 0.05 * rng.normal(size=rows))


def compare(train, test, order):
    def error(run):
        return np.sqrt(np.nanmean((run - test.y)[WARMUP:] ** 2))

    rows = []
    for nonlinear in (False, True):
        found, seconds = timed(sr.identify, train, nonlinear=nonlinear)
        rows.append([f"identify, {nonlinear=}", found.order, error(found.free_run(test, WARMUP)), seconds])
    if importlib.util.find_spec("jax_sysid"):
        from .peers import sysid

        order = order or rows[0][1]
        free_run, seconds = timed(sysid.fitted, train.u, train.y, order)
        rows.append(["jax-sysid, linear", order, error(free_run(test.u, test.y, WARMUP)), seconds])
    *_, least, time = rows[-1] if len(rows) > 2 else rows[0]
    table = [
        [name, str(n), f"{e:.3g}", f"{e / least:.2f}", f"{t:.2f}", f"{t / time:.2f}"]
        for name, n, e, t in rows
    ]
    print(format_table([["", "order", "free-run error", "ratio", "seconds", "ratio"], *table]))


def growth():
    costs = []
    for log in map(synthetic, (10_000, 100_000, 1_000_000)):
        seconds = timed(sr.identify, log)[1]
        costs.append((seconds, peak_bytes(partial(sr.identify, log)) / 2**20))
        print(f"{len(log):>9,} rows: {costs[-1][0]:.2f} s, {costs[-1][1]:.0f} MiB")
    time, memory = np.max(np.divide(costs[1:], costs[:-1]), axis=0)
    print(f"Ten times the rows take at most {time:.1f} times the time and {memory:.1f} times the memory.")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("files", nargs="*")
    parser.add_argument("--inputs", nargs="+")
    parser.add_argument("--readings", nargs="+")
    parser.add_argument("--order", type=int, help="for jax-sysid, which else gets the one that we find")
    given = parser.parse_args()
    sr.identify(synthetic(500))  # the kernels compile once for all logs, and stay in the cache
    logs = [sr.read_log(file, inputs=given.inputs, readings=given.readings, dt=1) for file in given.files]
    logs = logs or [synthetic(14_290)]
    if len(logs) == 1:
        log, cut = logs[0], int(0.7 * len(logs[0]))
        logs = [sr.Log(log.t[rows], log.u[rows], log.y[rows]) for rows in (slice(cut), slice(cut, None))]
    compare(*logs, given.order)
    if not given.files:
        growth()


if __name__ == "__main__":
    main()
