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
from time import perf_counter, perf_counter_ns

import numpy as np

import srmpc_nb as sr
from bench import cases, masses
from bench.problems import case_named, from_case, problem_named, robot_among_discs
from bench.timing import at_depth

STEPS = 1000
COSTLY_STEPS = 300
NEAR = 1e-7  # to a limit, to count as on it


def _edited(case):
    """The last equation comes to depend on the first state, which is new to both Jacobian and Hessian."""

    def rates(x, u, p):
        *others, last = case.rates(x, u, p)
        return [*others, last - 0.01 * x[0] * x[case.nx - 1]]

    return from_case(dataclasses.replace(case, rates=rates))


def _loop(name):
    case = case_named(name)
    return partial(problem_named, name), (case.x0, case.cov0), COSTLY_STEPS if case.nx > 8 else STEPS


# A function that makes the problem, the start, and the length of the loop.
_NAMED = "reactor no_barrier tightened rate_limits soft_bounds cart_pole jacketed_reactor quadrotor chain"
LOOPS = {name: _loop(name) for name in _NAMED.split()} | {
    f"masses_{name}": (partial(masses.problem, name), masses.START, STEPS) for name in masses.VARIANTS
}
LOOPS["robot"] = (lambda: robot_among_discs()[0], ([-0.5, -0.5, 0], 1e-3), 200)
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

    def build(self, name, objective, solver):
        problem, start, self._steps = LOOPS[name]
        if objective == "dual" and not hasattr(sr, "Constraint"):
            objective = "self-reflective"  # the default of a revision that has no dual objective
        self._build = partial(sr.Controller, problem(), *start, objective=objective, qp_solver=solver)
        self._new = self._build()

    def memory(self):
        return kept_bytes(self._build)

    def rehearse(self):
        """Keep the readings of a noisy closed loop, and tell what the controller does with them."""
        run = sr.simulate(copy.deepcopy(self._new), self._steps, noise="uniform")
        assert not run.diverged, "the loop to be timed diverged"
        self._readings = list(run.y)
        controller, inputs, flags, limits = copy.deepcopy(self._new), [], [], []
        for y in self._readings:
            controller.prepare()
            inputs.append(controller.feedback(y).tolist())
            flags.append(int(controller.status & ~sr.Status.SOFT_BOUND_EXCEEDED))
            limits.append(_limits_in_play(controller))
        return {"inputs": inputs, "flags": flags, "limits": limits}

    def restart(self):
        self._controller, self._u = copy.deepcopy(self._new), np.zeros(self._new.problem.model.nu)

    def time(self, first, end, depth):
        """Nanoseconds of each of these steps, as a user calls them."""
        return at_depth(partial(self._time, self._readings[first:end]), depth)

    def _time(self, readings):
        controller, u, durations = self._controller, self._u, []
        for y in readings:
            start = perf_counter_ns()
            controller.prepare()
            controller.feedback(y, out=u)
            durations.append(perf_counter_ns() - start)
        return durations


if __name__ == "__main__":
    worker, answers, sys.stdout = Worker(), sys.stdout, sys.stderr
    for line in sys.stdin:
        method, *arguments = json.loads(line)
        print(json.dumps(getattr(worker, method)(*arguments)), file=answers, flush=True)
