"""A controller's memory, and the time that its constructor takes in a new process."""

import gc
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

from bench.problems import LONG_HORIZON, new_controller

MIB = 2**20
MEMORY_TARGETS = {"reactor": MIB}
MEMORY_GROWTH_TARGET = 12
COLD_TARGETS_S = {"reactor": 60, "quadrotor": 120}
WARM_TARGETS_S = {"reactor": 2}


def controller_bytes(name, solver, horizon=None):
    """All that one more controller keeps: its record, the dense solver's arrays and its Python objects."""
    new_controller(name, solver, horizon=horizon)  # the machine code is shared, and loaded here
    tracemalloc.start()
    try:
        controller = new_controller(name, solver, horizon=horizon)
        gc.collect()
        kept = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    arrays = controller._ws.memory.nbytes + (controller._dense.bytes if controller._dense else 0)
    assert kept >= arrays, "tracemalloc missed some of the controller's arrays"
    return kept


def memory_growth():
    return controller_bytes("reactor", "riccati", LONG_HORIZON) / controller_bytes("reactor", "riccati")


def constructor_seconds(name):
    """With an empty compile cache, and then with the cache that this left."""
    with tempfile.TemporaryDirectory() as cache:
        cold = _in_new_process(name, cache)
        assert any(Path(cache).rglob("*.bin")), "the cold run did not use the empty cache"
        return cold, _in_new_process(name, cache)


def _in_new_process(name, cache):
    printed = subprocess.check_output(
        [sys.executable, "-m", "bench.resources", name],
        cwd=Path(__file__).parents[1],
        env=os.environ | {"XDG_CACHE_HOME": cache},
    )
    return float(printed)


if __name__ == "__main__":
    started = time.perf_counter()
    new_controller(sys.argv[1], "quadprog")
    print(time.perf_counter() - started)
