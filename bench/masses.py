"""Wang and Boyd's oscillating masses, and the structured solver beside DAQP on their QPs.

Six unit masses hang between two walls on unit springs, with no damping. Three actuators each pull two of them
together, and a random force shakes every one. It exits with 1 if a target is missed.
"""

import argparse
import copy
import functools
import sys
from functools import partial
from time import perf_counter_ns

import numpy as np
from scipy.linalg import expm

import srmpc_nb as sr
from bench.timing import at_depth
from bench.turns import in_turns, median_and_tail

MASSES = 6
PULLED = ((0, 1), (2, 4), (3, 5))
DT, HORIZON = 0.5, 30
LARGEST_INPUT = LARGEST_FORCE = 0.5
PENALTY = 100
VARIANTS = {"inputs": None, "soft": 1.0, "tight": 0.1}  # the soft bound on every position
START = np.zeros(2 * MASSES), 1e-6

STEPS = 1000
DOZENS = 24  # the least number of rows that change in the tight variant's median step
NEAR = 1e-7  # to a limit, to count as on it


@functools.cache
def sampled(n=MASSES):
    """A, B, and the matrix of the forces on the masses, each held for a sample."""
    rates = np.zeros((3 * n, 3 * n))  # of positions, velocities and forces
    rates[: 2 * n, n:] = np.eye(2 * n)
    rates[n : 2 * n, :n] = np.eye(n, k=-1) - 2 * np.eye(n) + np.eye(n, k=1)
    A, forces = np.hsplit(expm(DT * rates)[: 2 * n], [2 * n])
    return A, np.transpose([forces[:, i] - forces[:, j] for i, j in PULLED if j < n]), forces


def problem(variant):
    A, B, forces = sampled()
    model = sr.Model.from_map(lambda x, u, p: A @ x + B @ u, nx=len(A), nu=len(PULLED))
    limits = {"u_min": -LARGEST_INPUT, "u_max": LARGEST_INPUT}
    if VARIANTS[variant]:
        room = np.repeat([VARIANTS[variant], np.inf], MASSES)
        limits |= {"x_min": -room, "x_max": room, "x_penalty": PENALTY}
    W = LARGEST_FORCE**2 / 3 * forces @ forces.T
    return sr.Problem(model, horizon=HORIZON, Q=1, R=1, W=W, V=1e-6, **limits)


class Ours:
    """Ordinary MPC on the true state. It records its closed loop once, and then replays it."""

    def __init__(self, variant):
        self.problem = problem(variant)
        self._new = sr.Controller(self.problem, *START, objective="nominal", qp_solver="riccati")
        self.restart()
        (A, B, forces), controller = sampled(), self._controller
        x, log = START[0], []
        for force in np.random.default_rng(0).uniform(-LARGEST_FORCE, LARGEST_FORCE, (STEPS, MASSES)):
            controller.prepare()
            u = controller.feedback_state(x)
            flags = controller.status & ~sr.Status.SOFT_BOUND_EXCEEDED
            assert not flags, f"the loop to be timed raised {flags!r}"
            log.append((x, controller.plan_u, self._sides(controller)))
            x = A @ x + B @ u + forces @ force
        self.states, self.plans, self.sides = map(np.array, zip(*log, strict=True))

    def _sides(self, controller):
        """For each stage and row, 1 on or beyond its upper limit, −1 for the lower, and otherwise 0."""
        values, upper = controller.plan_u, self.problem.u_max
        if self.problem.x_max is not None:
            values, upper = np.hstack([values, controller.plan_x[1:]]), np.r_[upper, self.problem.x_max]
        return np.sign(values) * (abs(values) > upper - NEAR)

    def changed_rows(self):
        """In each step, against the last plan moved on by a sample, which is the best warm start."""
        return np.count_nonzero(self.sides[1:, :-1] != self.sides[:-1, 1:], axis=(1, 2))

    def restart(self):
        self._controller, self._u = copy.deepcopy(self._new), np.zeros(len(PULLED))

    def time(self, first, end, depth):
        return at_depth(lambda: [self._step(x) for x in self.states[first:end]], depth)

    def _step(self, x):
        """Nanoseconds of the feedback by the controller's own clock, and of the whole step from Python."""
        start = perf_counter_ns()
        self._controller.prepare()
        self._controller.feedback_state(x, out=self._u)
        whole = perf_counter_ns() - start
        return 1e3 * self._controller.timing.feedback_us, whole


class Rival:
    """A peer on the states of our loop, once it has found our plan in every step."""

    def __init__(self, build, ours):
        self._build, self._states = partial(build, ours.problem), ours.states
        self.restart()
        self.difference = 0.0
        for x, plan in zip(ours.states, ours.plans, strict=True):
            self.peer.solve(x)
            difference = abs(self.peer.plan_u() - plan).max()
            assert difference <= self.peer.ACCURACY, f"{build}'s plan differs from ours by {difference:.1e}"
            self.difference = max(self.difference, difference)

    def restart(self):
        self.peer = self._build()

    def time(self, first, end, depth):
        return at_depth(lambda: [self.peer.solve(x) for x in self._states[first:end]], depth)


def _row(title, times, note=""):
    median, tail = median_and_tail(times)
    print(f"  {title:42}{median:10.1f}{tail:10.1f}  {note}".rstrip(), flush=True)


def beats_the_peers(variant):
    # Here, so that `bench.revision` can use the problems with no peer installed.
    from bench.peers.daqp_condensed import Daqp

    ours = Ours(variant)
    active, changed = np.count_nonzero(ours.sides, axis=(1, 2)), ours.changed_rows()
    assert variant != "tight" or np.median(changed) >= DOZENS, f"only {np.median(changed)} rows change"
    print(
        f"\n{variant}: in the median step {np.median(active):.0f} rows are active and "
        f"{np.median(changed):.0f} change; at the 99th percentile {np.percentile(changed, 99):.0f} change"
    )
    builds = {
        "DAQP, last active set": Daqp,
        "DAQP, shifted active set": partial(Daqp, shift=True),
    }
    rivals = {title: Rival(build, ours) for title, build in builds.items()}
    our_times, *their_times = in_turns([ours, *rivals.values()], STEPS)
    print(f"  {'µs':42}{'median':>10}{'99%':>10}")
    _row("srmpc_nb: feedback", our_times[:, 0])
    _row("srmpc_nb: whole step", our_times[:, 1])
    for (title, rival), times in zip(rivals.items(), their_times, strict=True):
        _row(f"{title}: solve", times[:, 0], f"plans differ by {rival.difference:.0e}")
        _row(
            "  loading the step's data",
            times[:, 1],
            f"and {rival.peer.setup_ns / 1e3:.0f} µs of set-up, once",
        )
    best = np.min([median_and_tail(times[:, 0]) for times in their_times], axis=0)
    ratios = median_and_tail(our_times[:, 0]) / best
    print(f"  {'feedback over the best solve':42}{ratios[0]:10.2f}{ratios[1]:10.2f}  the target is at most 1")
    return (ratios <= 1).all()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m bench.masses", description=__doc__)
    parser.add_argument("--variant", action="append", choices=VARIANTS, help="default: all")
    options = parser.parse_args()
    met = [beats_the_peers(variant) for variant in options.variant or VARIANTS]
    sys.exit(0 if all(met) else 1)
