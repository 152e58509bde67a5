"""Samplers of Algorithm 1 and of the yardstick G."""

import functools

import numpy as np

from bench.cases import REACTOR
from bench.problems import problem_named
from bench.timing import repeated
from bench.yardstick import Yardstick
from srmpc_nb.kernels.codes import SELF_REFLECTIVE
from srmpc_nb.problem.lowering import layout_of
from srmpc_nb.problem.start import initial_belief
from srmpc_nb.runtime import loading

ALGORITHM_1 = ("integrate_plan", "evaluate_stages", "run_sweeps")
AGREEMENT = 1e-9


@functools.cache
def yardstick():
    return Yardstick(REACTOR, np.tile([0.6, 0.0, 0.03], (REACTOR.horizon, 1)))


def g_sampler():
    return repeated(yardstick().run)


def _workspace_at_yardstick():
    problem = problem_named("reactor")
    layout = layout_of(problem, SELF_REFLECTIVE, "controller")
    ws = loading.new_workspace(problem, "self-reflective", layout, layout.model.substeps)
    loading.start_workspace(ws, problem, *initial_belief(problem, REACTOR.x0, REACTOR.cov0))
    ws.u[: ws.T] = yardstick().u
    ws.run("roll_out", int(ws.T))
    ws.run("load_plan")
    return ws


def algorithm_1():
    """Returns the sampler only once the very call that it times has given the yardstick's E and σ."""
    ws, reference = _workspace_at_yardstick(), yardstick()
    integrate, evaluate_stages, run_sweeps = map(ws.bound, ALGORITHM_1)

    def run():
        integrate()
        evaluate_stages()
        run_sweeps()
        return ws  # which must outlive its calls

    run()
    np.testing.assert_allclose(ws.E, reference.loss, rtol=AGREEMENT)
    scale = np.abs(reference.gradient).max()
    np.testing.assert_allclose(ws.sigma[: ws.T], reference.gradient, rtol=0, atol=AGREEMENT * scale)
    return repeated(run)
