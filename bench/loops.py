"""Noisy closed loops, recorded once and then replayed, so that no plant runs between the timed steps."""

import copy
import functools
from time import perf_counter_ns

import numpy as np

from bench.problems import new_controller
from srmpc_nb import Status, simulate

STEPS = 2000
NOISE = "uniform"


def _require_full_step(status):
    """A flagged step may have left work out."""
    flags = Status(int(status)) & ~Status.SOFT_BOUND_EXCEEDED
    assert not flags, f"the loop to be timed raised {flags!r}"


class Loop:
    """A controller on noisy readings of its own plant."""

    def __init__(self, start, steps, plant=None):
        self._start = start
        run = simulate(copy.deepcopy(self._start), steps, noise=NOISE, plant=plant)
        assert not run.diverged
        _require_full_step(np.bitwise_or.reduce(run.status))
        self.readings = list(run.y)
        controller = self.after(steps)
        assert np.array_equal(controller.plan_u[0], run.u[-1]), "the replay left the closed loop"

    def after(self, steps):
        """A controller of its own, so many samples into the loop."""
        controller = copy.deepcopy(self._start)
        for y in self.readings[:steps]:
            controller.prepare()
            controller.feedback(y)
        return controller

    def durations(self, feedback_only=False):
        """Nanoseconds of each step as a user calls it, for ever."""
        u = np.zeros(self._start.problem.model.nu)
        while True:
            controller = self.after(0)
            for y in self.readings:
                if feedback_only:
                    controller.prepare()
                    start = perf_counter_ns()
                else:
                    start = perf_counter_ns()
                    controller.prepare()
                controller.feedback(y, out=u)
                yield perf_counter_ns() - start

    def share_on_bounds(self):
        """Of all planned inputs in all steps."""
        controller, shares = self.after(0), []
        lower, upper = controller.problem.u_min, controller.problem.u_max
        for y in self.readings:
            controller.prepare()
            controller.feedback(y)
            plan = controller.plan_u
            shares.append(np.mean(np.minimum(plan - lower, upper - plan) < 1e-9))
        return float(np.mean(shares))


@functools.cache
def closed_loop(name, solver, objective="self-reflective", horizon=None, steps=STEPS):
    return Loop(new_controller(name, solver, objective, horizon), steps)
