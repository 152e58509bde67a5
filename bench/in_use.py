"""What users' loops do beside stepping: they call setters, and they sleep."""

import copy
import functools
import itertools
import statistics
from time import perf_counter_ns

import numpy as np

import srmpc_nb as sr
from bench import problems
from bench.loops import closed_loop
from bench.timing import median_of
from srmpc_nb.link import Reading, RealTimeLoop

ROBOT_HORIZON, ROBOT_STEPS = 20, 300
PERIOD, SAMPLES_IN_A_ROUND = 0.01, 10


@functools.cache
def _robot(terminal_weight):
    problem, *start = problems.wheeled_robot()
    controller = sr.Controller(
        problem.replace(horizon=ROBOT_HORIZON, P_N=terminal_weight), *start, objective="nominal"
    )
    return controller, sr.simulate(copy.copy(controller), ROBOT_STEPS).y


def robot_sampler(setter=None, terminal_weight=None, with_step=True):
    """The robot's ordinary step, a setter before each, or both."""
    start, readings = _robot(terminal_weight)
    previews = [start.problem.x_ref[k : k + ROBOT_HORIZON + 1].copy() for k in range(ROBOT_STEPS)]
    gains, u = (1 + 0.01 * np.sin(np.arange(ROBOT_STEPS))).tolist(), np.zeros(2)

    def durations():
        while True:
            controller = copy.copy(start)
            for y, preview, gain in zip(readings, previews, gains, strict=True):
                began = perf_counter_ns()
                if setter == "set_reference":
                    controller.set_reference(x_ref=preview)
                elif setter == "set_params":
                    controller.set_params(gain=gain)
                was_set = perf_counter_ns()
                controller.prepare()
                controller.feedback(y, out=u)
                yield (perf_counter_ns() if with_step else was_set) - began

    return median_of(durations())


CAR_START = [-0.7, 0, 0, 0, 0, 0], 1e-8


@functools.cache
def _car():
    controller = sr.Controller(sr.plants.race_car(), *CAR_START, qp_solver="riccati")
    return controller, sr.simulate(copy.copy(controller), 20).y


def car_sampler(resets):
    """The dual controller's `reset`, or the steps that follow it."""
    start, readings = _car()

    def sample():
        controller, times = copy.copy(start), []
        for y in readings[: 1 if resets else None]:
            began = perf_counter_ns()
            if resets:
                controller.reset(*CAR_START)
            else:
                controller.prepare()
                controller.feedback(y)
            times.append(perf_counter_ns() - began)
        return statistics.median(times) / 1e3

    return sample


class _Replay:
    """A link to recorded readings."""

    def __init__(self, readings, u):
        self._readings, self._u, self.nu = itertools.cycle(readings), u.copy(), len(u)

    def measure(self, sample, until):
        return Reading(next(self._readings), self._u)

    def apply(self, sample, u, status, until):
        self._u[:] = u
        return self._u

    def make_safe(self, u, until):
        return self._u


def looped_feedback_sampler(period=PERIOD, **options):
    """The reactor's `feedback` as `RealTimeLoop` calls it. A period of 0 never sleeps."""
    recorded = closed_loop("reactor", "quadprog")
    controller, durations = recorded.after(0), []
    feedback, u_ref = controller.feedback, controller.problem.u_ref

    def timed(y, out):
        began = perf_counter_ns()
        feedback(y, out=out)
        durations.append(perf_counter_ns() - began)

    controller.feedback = timed
    link, patient = _Replay(recorded.readings, u_ref), {"deadline": 0.9 * PERIOD, "max_lost": 1000}
    loop = RealTimeLoop(
        controller, link, period=period, safe_input=u_ref, check_period=False, **patient, **options
    )

    def sample():
        durations.clear()
        loop.run(SAMPLES_IN_A_ROUND)
        return statistics.median(durations) / 1e3

    return sample
