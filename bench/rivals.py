"""do-mpc's closed loop. It must first find the same optimal plan as `srmpc_nb.solve`."""

import functools

import numpy as np

from bench.loops import StateLoop, state_loop
from bench.peers.dompc import DoMpc
from bench.problems import problem_named
from srmpc_nb import solve

TEST_STATE = np.array([3.0, 0.5, 139.0, 139.0])  # from which the plan meets its limits
PLAN_AGREEMENT = 1e-5
COST_AGREEMENT = 0.05
# The jacketed reactor's cost is so flat in the cooling power that IPOPT's default leaves the plan loose.
CHECK_TOLERANCE = 1e-12


def _require_same_plan(theirs, ours):
    """Relative to each input's largest value in the plan, or to 1."""
    assert ours.converged
    scale = np.maximum(np.abs(ours.u).max(axis=0), 1)
    np.testing.assert_allclose(theirs / scale, ours.u / scale, rtol=0, atol=PLAN_AGREEMENT)


@functools.cache
def jacketed_dompc_loop():
    problem = problem_named("jacketed_reactor")
    ours = solve(problem, TEST_STATE, 0, objective="nominal")
    assert np.isclose(ours.u, problem.u_min).any() and (ours.x[1:] > problem.x_max).any()
    _require_same_plan(DoMpc(tolerance=CHECK_TOLERANCE).converge(TEST_STATE), ours)
    peer = DoMpc()

    def restart():
        peer.reset()
        return peer.step

    return StateLoop("jacketed_reactor", restart)


def jacketed_loop(solver):
    """Ours, which must cost what do-mpc's does under the same noise."""
    loop = state_loop("jacketed_reactor", solver, "nominal")
    np.testing.assert_allclose(loop.cost, jacketed_dompc_loop().cost, rtol=COST_AGREEMENT)
    return loop
