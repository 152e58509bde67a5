"""What adaptation and the moving horizon add to a step."""

import copy
import functools

import numpy as np

import srmpc_nb as sr
from bench.cases import JACKETED_REACTOR
from bench.loops import NOISE, Loop
from bench.peers.dompc import MovingHorizon
from bench.problems import case_named, problem_named
from bench.timing import replayed

STEPS = 400
NOISIER = 4  # than stated


def _problem_and_start(name):
    if name == "room":
        return sr.plants.room(), [21, 19], [0.01, 0.25]
    return problem_named(name), case_named(name).x0, case_named(name).cov0


@functools.cache
def dual_loop(name, adapt, awake=False):
    """The plant is the same for all three, and only an `awake` one was told less than its noise."""
    plant, *start = _problem_and_start(name)
    problem = plant.replace(W=plant.W / NOISIER, V=plant.V / NOISIER) if awake else plant
    controller = sr.Controller(problem, *start, objective="dual", qp_solver="riccati", adapt=adapt)
    sr.simulate(controller, STEPS, plant=plant, seed=1)
    loop = Loop(controller, STEPS, plant)
    assert all(loop.after(steps).adapted.disturbance.any() == awake for steps in (0, STEPS))
    return loop


@functools.cache
def _ordinary(name, filter):
    problem, *start = _problem_and_start(name)
    return sr.Controller(problem, *start, objective="nominal", qp_solver="riccati", filter=filter)


@functools.cache
def ordinary_loop(name, filter):
    return Loop(_ordinary(name, filter), STEPS)


@functools.cache
def dompc_estimates():
    """On the readings of our own loop, where both must come about as near to the truth."""
    run = sr.simulate(copy.copy(_ordinary("jacketed_reactor", "moving-horizon")), STEPS // 2, noise=NOISE)
    peer, rows = MovingHorizon(), list(np.c_[run.y[1:], run.u[:-1]])

    def restart():
        peer.reset()
        return peer.step

    settled = slice(
        5 * JACKETED_REACTOR.horizon, None
    )  # do-mpc starts from a window of the first row's copies
    estimates = np.array(list(map(restart(), rows)))
    theirs, ours = ((each - run.x[1:])[settled].std(axis=0) for each in (estimates, run.x_hat[1:]))
    assert (ours < 1.1 * theirs).all()
    assert (theirs < 2 * ours).all()
    return lambda: replayed(restart, rows)
