"""How long each phase of a real-time step takes."""

import copy
import time

import numpy as np

from ..model.checks import Floats
from ..runtime.controller import Controller

# In the order in which they depend on each other.
_PLANNING = ("integrate_plan", "evaluate_stages", "run_sweeps", "prepare_qp", "solve_qp")
_FILTERING = ("predict", "expect_readings")
_SAMPLES, _ROUNDS = 100, 10


def phase_times(controller: Controller, readings: Floats) -> dict[str, float]:
    """Each kernel's median in microseconds, its call from Python included, along a replay of `readings`."""
    controller, stride = copy.copy(controller), max(len(readings) // _SAMPLES, 1)
    times: dict[str, list[int]] = {kernel: [] for kernel in (*_PLANNING, *_FILTERING)}
    for k, y in enumerate(readings):
        controller.prepare()
        # Kernels run out of turn spoil a controller, so they get a copy.
        spare = copy.copy(controller) if k % stride == 0 else None
        controller.feedback(y)
        if spare is None:
            continue
        spare._ws.set(estimate=controller._ws.estimate)
        for kernel in _PLANNING * _ROUNDS + _FILTERING * _ROUNDS:
            call = spare._ws.bound(kernel)
            started = time.perf_counter_ns()
            call()
            times[kernel].append(time.perf_counter_ns() - started)
    return {kernel: float(np.median(nanoseconds)) / 1000 for kernel, nanoseconds in times.items()}
