"""The peers' closed loops. Each peer must first find the same optimal plan as `srmpc_nb.solve`."""

import functools

import numpy as np

from bench.loops import StateLoop, state_loop
from bench.peers.casadi_rti import RealTimeIteration
from bench.peers.dompc import DoMpc
from bench.problems import problem_named
from srmpc_nb import solve

# States from which the plan meets its limits, so that those are compared too.
TEST_STATES = {
    "no_barrier": np.array([1.3, 8.0, 0.4]),
    "jacketed_reactor": np.array([3.0, 0.5, 139.0, 139.0]),
}
PLAN_AGREEMENT = 1e-5
COST_AGREEMENT = 0.05
# The jacketed reactor's cost is so flat in the cooling power that IPOPT's default leaves the plan loose.
CHECK_TOLERANCE = 1e-12


def _require_same_plan(theirs, ours):
    """Relative to each input's largest value in the plan, or to 1."""
    assert ours.converged
    scale = np.maximum(np.abs(ours.u).max(axis=0), 1)
    np.testing.assert_allclose(theirs / scale, ours.u / scale, rtol=0, atol=PLAN_AGREEMENT)


def _ordinary_loop(name, make_peer, **when_checking):
    problem, x = problem_named(name), TEST_STATES[name]
    ours = solve(problem, x, 0, objective="nominal")
    assert np.isclose(ours.u, problem.u_min).any()
    assert problem.x_max is None or (ours.x[1:] > problem.x_max).any()
    _require_same_plan(make_peer(**when_checking).converge(x), ours)
    peer = make_peer()

    def restart():
        peer.reset()
        return peer.step

    return StateLoop(name, restart)


@functools.cache
def casadi_loop():
    return _ordinary_loop("no_barrier", RealTimeIteration)


@functools.cache
def jacketed_dompc_loop():
    return _ordinary_loop("jacketed_reactor", DoMpc, tolerance=CHECK_TOLERANCE)


def jacketed_loop(solver):
    """Ours, which must cost what do-mpc's does under the same noise."""
    loop = state_loop("jacketed_reactor", solver, "nominal")
    np.testing.assert_allclose(loop.cost, jacketed_dompc_loop().cost, rtol=COST_AGREEMENT)
    return loop
