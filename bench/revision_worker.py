"""One side of `bench.revision`. It runs on any revision's srmpc_nb, so it uses only what all of them have.

Each line of its standard input is a call as JSON, [method, arguments…], and it prints the result as a line.
"""

import copy
import dataclasses
import gc
import json
import sys
import tracemalloc
from functools import partial
from pathlib import Path
from time import perf_counter, perf_counter_ns, sleep

import numpy as np

import srmpc_nb as sr
from bench import cases, contest, masses, plants
from bench.plants import Task
from bench.problems import case_named, from_case, problem_named, robot_among_discs
from bench.timing import at_depth

STEPS = 1000
COSTLY_STEPS = 300
NAP, SLEEPY_STEPS = 1e-3, 100
NEAR = 1e-7  # to a limit, to count as on it


def _edited(case):
    """The last equation comes to depend on the first state, which is new to both Jacobian and Hessian."""

    def rates(x, u, p):
        *others, last = case.rates(x, u, p)
        return [*others, last - 0.01 * x[0] * x[case.nx - 1]]

    return from_case(dataclasses.replace(case, rates=rates))


def _loop(name):
    case = case_named(name)
    return Task(problem_named(name), case.x0, case.cov0, COSTLY_STEPS if case.nx > 8 else STEPS)


def _masses(variant):
    return Task(masses.problem(variant), *masses.START, STEPS)


# A function that makes each task.
_NAMED = "reactor no_barrier tightened rate_limits soft_bounds cart_pole jacketed_reactor quadrotor chain"
_KICKED = ((4, 20, 1000), (6, 30, 100), (6, 30, 10_000), (8, 40, 1000), (12, 30, 1000))
LOOPS = {
    **{name: partial(_loop, name) for name in _NAMED.split()},
    **{f"masses_{name}": partial(_masses, name) for name in masses.VARIANTS},
    "robot": lambda: Task(robot_among_discs()[0], np.array([-0.5, -0.5, 0]), 1e-3, 200),
    **{name: plants.TASKS[name] for name in ("hanging_chain", "stiff_joint")},
    **{f"pendulums_{count}": partial(plants.pendulums, count) for count in (7, 13)},
    **{f"kicked_{sizes[0]}_by_{sizes[2]}": partial(plants.kicked_masses, *sizes) for sizes in _KICKED},
}
# The case, and the problem of each constructor in turn. The shipped reactor's derivatives are written by
# hand, so the edit is made to a traced copy.
CONSTRUCTORS = {
    "reactor": (cases.REACTOR, dict.fromkeys(("cold", "warm"), lambda _: sr.plants.reactor())),
    "traced_reactor": (cases.REACTOR, {"cold": from_case, "warm": from_case, "edited": _edited}),
    "quadrotor": (cases.QUADROTOR, {"cold": from_case, "warm": from_case, "edited": _edited}),
}


def _limits_in_play(controller):
    """How many of the plan's bounds, rate limits and soft bounds are reached."""
    problem, x, u = controller.problem, controller.plan_x[1:], controller.plan_u
    rooms = [u - problem.u_min, problem.u_max - u]
    if problem.du_max is not None:
        rooms.append(problem.du_max - abs(np.diff(u, axis=0)))
    if problem.x_penalty is not None:
        rooms += [x - problem.x_min, problem.x_max - x]
    return sum(int(np.count_nonzero(room < NEAR)) for room in rooms)


def kept_bytes(build):
    """All that one more controller keeps: its record, the dense solver's arrays and its Python objects."""
    build()  # the machine code is shared, and loaded here
    tracemalloc.start()
    try:
        controller = build()
        gc.collect()
        kept = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert kept >= controller._ws.memory.nbytes, "tracemalloc missed the controller's record"
    return kept


class Worker:
    def home(self):
        return str(Path(sr.__file__).resolve().parents[1])

    def construct(self, name, stage):
        """Seconds, with the tracing and without the imports."""
        case, problems = CONSTRUCTORS[name]
        started = perf_counter()
        sr.Controller(problems[stage](case), case.x0, case.cov0)
        return perf_counter() - started

    def build(self, name, objective, solver, sleeps):
        """If it `sleeps`, each timed step comes after a nap, and starts by setting its reference."""
        task, self._sleeps = LOOPS[name](), sleeps
        self._task = task._replace(steps=min(task.steps, SLEEPY_STEPS)) if sleeps else task
        if objective == "dual" and not hasattr(sr, "Constraint"):
            objective = "self-reflective"  # the default of a revision that has no dual objective
        options = {"objective": objective, "qp_solver": solver}
        self._build = partial(sr.Controller, task.problem, task.x0, task.cov0, **options)
        self._new = self._build()
        # It drifts by a tenth of the noise, which is enough to be a new one.
        noise, x_ref = np.sqrt(np.diag(task.problem.W)), np.atleast_2d(task.problem.x_ref)[0]
        self._references = [x_ref + 0.1 * noise * np.sin(k / 10) for k in range(task.steps)]

    def memory(self):
        return kept_bytes(self._build)

    def _step(self, k, y):
        if self._sleeps:
            self._controller.set_reference(x_ref=self._references[k])
        self._controller.prepare()
        self._feedback(y, out=self._u)

    def rehearse(self):
        """Keep the readings of a noisy closed loop, and tell what the controller does with them."""
        self._readings, found = [], {"inputs": [], "flags": [], "limits": []}

        def control(y):
            self._step(len(self._readings), y)
            self._readings.append(y)
            found["inputs"].append(self._u.tolist())
            found["flags"].append(int(self._controller.status & ~sr.Status.SOFT_BOUND_EXCEEDED))
            found["limits"].append(_limits_in_play(self._controller))
            return self._u

        self.restart()
        cost = contest.closed_loop(self._task, control, contest.mean_cost)
        assert np.isfinite(cost).all(), "the loop to be timed diverged"
        return found | {"cost": cost}

    def restart(self):
        new = self._controller = copy.deepcopy(self._new)
        self._feedback = new.feedback_state if self._task.filter == "none" else new.feedback
        self._u = np.zeros(new.problem.model.nu)

    def time(self, first, end, depth):
        """Nanoseconds of each of these steps, as a user calls them."""
        return at_depth(lambda: [self._timed(k) for k in range(first, end)], depth)

    def _timed(self, k):
        if self._sleeps:
            sleep(NAP)
        start = perf_counter_ns()
        self._step(k, self._readings[k])
        return perf_counter_ns() - start


if __name__ == "__main__":
    worker, answers, sys.stdout = Worker(), sys.stdout, sys.stderr
    for line in sys.stdin:
        method, *arguments = json.loads(line)
        print(json.dumps(getattr(worker, method)(*arguments)), file=answers, flush=True)
