"""Ours and a peer in the same noisy closed loop, and the search for the peer's fastest set-up.

A peer's module has `missing()`, `families(problem)` and `Solver(task, setup)`, with `step(x)` and `close()`.
"""

import contextlib
import copy
from time import perf_counter_ns
from typing import NamedTuple

import casadi as ca
import numpy as np

import srmpc_nb as sr
from bench.peers import symbolic
from bench.timing import at_depth

MARGIN = 0.01  # of our cost
LEEWAY = 0.02  # of a hard limit's size: a peer that crosses it further would save cost by that
HOPELESS = 3  # times the least median so far. Such a set-up is not timed again
GAIN = 0.97  # a set-up must take at most this share of another's time to replace it


class Outcome(NamedTuple):
    cost: float  # a sample, with the penalties of soft bounds
    crossing: float  # the deepest of any hard limit, as a share of that limit

    def shortfall(self, ours):
        """0 if it is as good as ours."""
        excess = self.cost / ours.cost - 1 - MARGIN, self.crossing - ours.crossing - LEEWAY
        return max(*excess, 0) if np.isfinite(self).all() else np.inf


def mean_cost(problem, states, inputs):
    errors = np.hstack([states, inputs]) - symbolic.references(problem, len(states))
    pairs = zip(np.hsplit(errors, [problem.model.nx]), (problem.Q, problem.R), strict=True)
    cost = sum(np.sum(error @ weight * error) for error, weight in pairs)
    if problem.x_penalty is not None:
        cost += np.sum((states - states.clip(problem.x_min, problem.x_max)) ** 2 @ problem.x_penalty)
    return cost / 2 / len(states)


def outcome(problem, states, inputs):
    x = symbolic.symbols(problem.model)[0]
    rows, lower, upper = symbolic.state_constraints(problem, x)
    if problem.x_min is not None and problem.x_penalty is None:
        rows, lower, upper = ca.vertcat(rows, x), np.r_[lower, problem.x_min], np.r_[upper, problem.x_max]
    crossing = 0.0
    if len(lower):
        values = ca.Function("rows", [x], [rows])(states.T).full().T
        nearest = values.clip(lower, upper)
        crossing = np.abs((values - nearest) / np.where(nearest, nearest, 1)).max()
    return Outcome(mean_cost(problem, states, inputs), crossing)


def closed_loop(task, control, judge=outcome):
    """`control` turns the readings into an input. Every call meets the same noise."""
    problem, rng = task.problem, np.random.default_rng(0)
    noise = [rng.multivariate_normal(np.zeros(len(cov)), cov, task.steps) for cov in (problem.W, problem.V)]
    x, jumps, states, inputs = task.x0, dict(task.jumps), [], []
    with np.errstate(all="ignore"):
        for k, (w, v) in enumerate(zip(*noise, strict=True)):
            x = x + jumps.get(k, 0)
            y = x if task.filter == "none" else problem.C @ x + v
            # The actuators saturate, so that a loose tolerance gains nothing.
            u = np.clip(control(y), problem.u_min, problem.u_max)
            states.append(x)
            inputs.append(u)
            if not np.abs(np.r_[x, u]).max() < 1e6:
                return Outcome(np.inf, np.inf)
            x = problem.model.step(x, u) + w
    return judge(problem, np.array(states), np.array(inputs))


def controller(task, objective):
    options = {"objective": objective, "qp_solver": "riccati", "filter": task.filter}
    return sr.Controller(task.problem, task.x0, task.cov0, **options)


class Ours:
    """It records its closed loop once, and then replays the readings. The filter is timed too."""

    def __init__(self, task, objective):
        self._new = controller(task, objective)
        self._readings, self._u = [], np.zeros(task.problem.model.nu)
        self.restart()
        self.outcome = closed_loop(task, self._record)
        assert np.isfinite(self.outcome).all(), "our loop diverged"

    def _record(self, y):
        self._readings.append(y)
        self._step(y)
        assert not self._controller.status & sr.Status.FAULT
        return self._u

    def _step(self, y):
        prepare, feedback, u = self._controller.prepare, self._feedback, self._u
        start = perf_counter_ns()
        prepare()
        feedback(y, out=u)
        return perf_counter_ns() - start

    def restart(self):
        new = self._controller = copy.deepcopy(self._new)
        self._feedback = new.feedback_state if new.filter == "none" else new.feedback

    def time(self, first, end, depth):
        return at_depth(lambda: [self._step(y) for y in self._readings[first:end]], depth)


class Kalman:
    """The extended filter that a peer is given for nothing."""

    def __init__(self, task):
        self._problem, self._x = task.problem, task.x0
        self._cov = np.dot(task.cov0, np.eye(len(task.x0)))

    def correct(self, y):
        C = self._problem.C
        gain = np.linalg.solve(C @ self._cov @ C.T + self._problem.V, C @ self._cov).T
        self._x, self._cov = self._x + gain @ (y - C @ self._x), self._cov - gain @ C @ self._cov
        return self._x

    def predict(self, u):
        A = self._problem.model.linearize(self._x, u)[0]
        cov = A @ self._cov @ A.T + self._problem.W
        self._x, self._cov = self._problem.model.step(self._x, u), (cov + cov.T) / 2


class Rival:
    """A peer in one set-up. It records its own closed loop once, and then replays the estimates."""

    def __init__(self, peer, task, setup):
        self._peer, self._task, self.setup, self._solver = peer, task, setup, None
        self._estimates, self.times, self._filter = [], [], None if task.filter == "none" else Kalman(task)
        self.restart()
        self.outcome = Outcome(np.inf, np.inf)
        with contextlib.suppress(FloatingPointError):
            self.outcome = closed_loop(task, self._record)
        self.close()

    def _record(self, y):
        problem = self._task.problem
        self._estimates.append(self._filter.correct(y) if self._filter else y)
        u, ns = self._solver.step(self._estimates[-1])
        self.times.append(ns)
        if not np.isfinite(u).all():
            raise FloatingPointError
        if self._filter:
            self._filter.predict(u.clip(problem.u_min, problem.u_max))
        return u

    def restart(self):
        self.close()
        self._solver = self._peer.Solver(self._task, self.setup)

    def time(self, first, end, depth):
        return at_depth(lambda: [self._solver.step(x)[1] for x in self._estimates[first:end]], depth)

    def retime(self, passes):
        """Keep each step's least time, which is the one least disturbed."""
        for _ in range(passes):
            self.restart()
            self.times = np.minimum(self.times, self.time(0, self._task.steps, 0))
        self.close()

    def close(self):
        if self._solver:
            self._solver.close()
        self._solver = None


def median_and_worst(times):
    """The first step is left out: both sides have solved it beforehand, and it always finds cold caches."""
    return np.array([np.median(times[1:]), np.max(times[1:])])


def descend(family, score):
    """Change one option at a time, until no change helps. `score(setup)` is (shortfall, time)."""
    best, changed = {name: values[0] for name, values in family.items()}, True
    while changed:
        changed = False
        for name, values in family.items():
            for value in values:
                (short, time), (best_short, best_time) = score(best | {name: value}), score(best)
                if short < GAIN * best_short or (short == 0 and time < GAIN * best_time):
                    best, changed = best | {name: value}, True
    return best


def search(peer, task, ours, report=lambda rival: None):
    """Every set-up that was tried, on the ways to the least median and to the least worst step."""
    tried, least = {}, np.inf

    def score(setup, statistic):
        nonlocal least
        key = tuple(setup.items())
        if key not in tried:
            rival = tried[key] = Rival(peer, task, setup)
            if not rival.outcome.shortfall(ours):
                if np.percentile(rival.times, 10) < HOPELESS * least:
                    rival.retime(2)
                least = min(least, np.median(rival.times))
            report(rival)
        shortfall = tried[key].outcome.shortfall(ours)
        return shortfall, np.inf if shortfall else median_and_worst(tried[key].times)[statistic]

    for family in peer.families(task.problem):
        for statistic in (0, 1):
            descend(family, lambda setup, statistic=statistic: score(setup, statistic))
    return list(tried.values())


def finalists(rivals, ours, each=2):
    """Of those that are as good as ours, the fastest in the median and in the worst step."""
    good = [rival for rival in rivals if not rival.outcome.shortfall(ours)]
    ranked = (sorted(good, key=lambda rival, i=i: median_and_worst(rival.times)[i]) for i in (0, 1))
    return list(dict.fromkeys(rival for order in ranked for rival in order[:each]))


def described(setup, for_the_worst=None):
    text = ", ".join(f"{name}={value}" for name, value in setup.items())
    changes = {name: value for name, value in (for_the_worst or {}).items() if setup.get(name) != value}
    return f"{text}. For the worst step: {described(changes)}" if changes else text
