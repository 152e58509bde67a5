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
from bench.turns import at_depth

STEPS = 1000
COSTLY_STEPS = 300
TIGHT_ROOM = 0.145 * np.array([1.0, 1.0, 0.2])  # about u_ref, as in bench.problems
NEAR = 1e-7  # to a limit, to count as on it


def _traced(case):
    model = sr.Model.from_ode(case.rates, nx=case.nx, nu=case.nu, dt=case.dt, substeps=case.substeps)
    shared = ("horizon", "Q", "R", "P_N", "W", "V", "C", "x_ref", "u_ref", "u_min", "u_max", "barrier")
    return sr.Problem(model, **{name: getattr(case, name) for name in shared})


def _edited(case):
    """The last equation comes to depend on the first state, which is new to both Jacobian and Hessian."""

    def rates(x, u, p):
        *others, last = case.rates(x, u, p)
        return [*others, last - 0.01 * x[0] * x[case.nx - 1]]

    return _traced(dataclasses.replace(case, rates=rates))


def _reactor(**changes):
    return sr.plants.reactor().replace(barrier=0, **changes)


def _tight_reactor():
    u_ref, u_min = cases.REACTOR.u_ref, cases.REACTOR.u_min
    return _reactor(u_min=np.maximum(u_ref - TIGHT_ROOM, u_min), u_max=u_ref + TIGHT_ROOM)


def _soft_reactor():
    return _reactor(x_min=[-np.inf, 4.9, -np.inf], x_max=[0.95, 5.1, np.inf], x_penalty=100)


def _start(case):
    return case.x0, case.cov0


# A function that makes the problem, the start, and the length of the loop.
LOOPS = {
    "reactor": (sr.plants.reactor, _start(cases.REACTOR), STEPS),
    "cart_pole": (sr.plants.cart_pole, _start(cases.CART_POLE), STEPS),
    "quadrotor": (partial(_traced, cases.QUADROTOR), _start(cases.QUADROTOR), COSTLY_STEPS),
    "chain": (partial(_traced, cases.CHAIN), _start(cases.CHAIN), COSTLY_STEPS),
    "jacketed": (sr.plants.jacketed_reactor, _start(cases.JACKETED_REACTOR), STEPS),
    "no_barrier": (_reactor, _start(cases.REACTOR), STEPS),
    "tight_bounds": (_tight_reactor, _start(cases.REACTOR), STEPS),
    "rate_limits": (partial(_reactor, du_max=[0.02, 0.05, 0.005]), _start(cases.REACTOR), STEPS),
    "soft_bounds": (_soft_reactor, _start(cases.REACTOR), STEPS),
    **{f"masses_{name}": (partial(masses.problem, name), masses.START, STEPS) for name in masses.VARIANTS},
}

# The case, and the problem of each constructor in turn. The shipped reactor's derivatives are written by
# hand, so the edit is made to a traced copy.
CONSTRUCTORS = {
    "reactor": (cases.REACTOR, dict.fromkeys(("cold", "warm"), lambda _: sr.plants.reactor())),
    "traced_reactor": (cases.REACTOR, {"cold": _traced, "warm": _traced, "edited": _edited}),
    "quadrotor": (cases.QUADROTOR, {"cold": _traced, "warm": _traced, "edited": _edited}),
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
