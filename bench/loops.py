"""Noisy closed loops, recorded once and then replayed, so that no plant runs between the timed steps."""

import copy
import functools
from time import perf_counter_ns

import numpy as np

from bench.problems import case_named, new_controller, problem_named
from bench.timing import replayed
from srmpc_nb import Status, simulate
from srmpc_nb.sim.prior import coloured
from srmpc_nb.sim.truth import PROCESS, Luck

STEPS = 2000
STATE_STEPS = 200  # the jacketed reactor's approach to its target is then a good part of the cost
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


class StateLoop:
    """Any controller given the true state, under process noise. `restart()` returns its step, x to u."""

    def __init__(self, name, restart):
        problem = problem_named(name)
        self._restart, self.states, self.cost = restart, [], 0.0
        step, x, before = restart(), case_named(name).x0, problem.u_ref.clip(problem.u_min, problem.u_max)
        for disturbance in coloured(Luck(0, NOISE).unit(PROCESS, STATE_STEPS, problem.model.nx), problem.W):
            u = np.array(step(x))
            self.states.append(x)
            self.cost += _whole_stage_cost(problem, x, u, before) / STATE_STEPS
            x, before = problem.model.step(x, u) + disturbance, u

    def durations(self):
        return replayed(self._restart, self.states)


def _whole_stage_cost(problem, x, u, before):
    cost = problem.stage_cost(x, u)
    if problem.R_du is not None:
        cost += (u - before) @ problem.R_du @ (u - before) / 2
    if problem.x_penalty is not None:
        cost += problem.x_penalty @ (x - x.clip(problem.x_min, problem.x_max)) ** 2 / 2
    return float(cost)


@functools.cache
def state_loop(name, solver, objective):
    start = new_controller(name, solver, objective)
    u = np.zeros(start.problem.model.nu)

    def restart():
        controller = copy.deepcopy(start)

        def step(x):
            controller.prepare()
            return controller.feedback_state(x, out=u)

        return step

    loop, controller = StateLoop(name, restart), copy.deepcopy(start)
    for x in loop.states:
        controller.prepare()
        controller.feedback_state(x)
        _require_full_step(controller.status)
    return loop
