"""A controller's memory, and the time that its constructor takes in a new process."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from bench.problems import LONG_HORIZON, new_controller
from bench.revision_worker import kept_bytes

MIB = 2**20
MEMORY_TARGETS = {"reactor": MIB}
MEMORY_GROWTH_TARGET = 12
COLD_TARGETS_S = {"reactor": 60, "quadrotor": 120}
WARM_TARGETS_S = {"reactor": 2}


def controller_bytes(name, solver, objective="self-reflective", horizon=None):
    return kept_bytes(lambda: new_controller(name, solver, objective, horizon))


def memory_growth(what):
    """With ten times the horizon, or the rows."""
    if what == "rows":
        return controller_bytes("80_rows", "riccati", "nominal") / controller_bytes(
            "8_rows", "riccati", "nominal"
        )
    return controller_bytes("reactor", "riccati", horizon=LONG_HORIZON) / controller_bytes(
        "reactor", "riccati"
    )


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
