"""The reactor's exported C on this machine."""

import ctypes
import statistics
import subprocess
import tempfile
from pathlib import Path
from time import perf_counter_ns

import numpy as np

import srmpc_nb as sr

STEPS = 200

# The inputs are replayed too: fed only the readings, a controller amplifies its own rounding.
REPLAY = """
#include "reactor.h"
static reactor_t controller;
void restart(void) { reactor_init(&controller); }
void replay(int steps, const double *y, const double *applied, double *u) {
    for (int k = 0; k < steps; k++) {
        reactor_prepare(&controller, k ? applied + (k - 1) * reactor_NU : 0);
        reactor_feedback(&controller, y + k * reactor_NY, u + k * reactor_NU);
    }
}
"""


def _step_sampler(folder, flags):
    controller = sr.Controller(sr.plants.reactor(), [1, 5, 0], 0, qp_solver="riccati")
    sr.export_c(controller, folder, "reactor")
    (folder / "replay.c").write_text(REPLAY)
    command = f"gcc -std=c99 {flags} -shared -fPIC replay.c reactor.c -lm -o replay.so".split()
    subprocess.run(command, cwd=folder, check=True)
    library, run = ctypes.CDLL(str(folder / "replay.so")), sr.simulate(controller, STEPS)
    u = np.empty_like(run.u)

    def once():
        pointers = [ctypes.c_void_p(array.ctypes.data) for array in (run.y, run.u, u)]
        library.restart()
        start = perf_counter_ns()
        library.replay(STEPS, *pointers)
        return (perf_counter_ns() - start) / STEPS / 1e3

    once()
    np.testing.assert_allclose(u, run.u, atol=1e-8)
    return lambda: statistics.median(once() for _ in range(3))


def sampler(flags):
    with tempfile.TemporaryDirectory() as folder:
        return _step_sampler(Path(folder), flags)
