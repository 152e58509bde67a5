"""Samplers of Algorithm 1 and of the yardstick G, and a profile of the sweeps."""

import functools
from time import perf_counter_ns

import numpy as np

from bench.problems import case_named, problem_named
from bench.timing import repeated
from bench.yardstick import Yardstick
from srmpc_nb.kernels.codes import SELF_REFLECTIVE
from srmpc_nb.problem.lowering import layout_of
from srmpc_nb.problem.start import initial_belief
from srmpc_nb.runtime import loading

ALGORITHM_1 = ("integrate_plan", "evaluate_stages", "run_sweeps")
AGREEMENT = 1e-9

# The kernels of Algorithm 1 in the order in which they run, each with the part that it belongs to.
PARTS = {
    "integrate_plan": "Integrator, first pass",
    "evaluate_stages": "Integrator, first pass",
    "covariance_sweep": "Sweep 1",
    "costate_sweep": "Sweep 2",
    "hessian_pass": "Integrator, other passes",
    "omega_sweep": "Sweep 2",
    "closed_loop_sweep": "Sweep 3",
    "start_jacobian_adjoint": "Sweep 3",
    "trace_pass": "Integrator, other passes",
    "costate_adjoint_sweep": "Sweep 3",
    "linear_criterion": "Sweep 3",
    "start_gradient": "Sweep 4",
    "covariance_adjoint_sweep": "Sweep 4",
    "add_filter_adjoints": "Sweep 4",
    "reverse_pass": "Integrator, other passes",
    "end_gradient": "Sweep 4",
    "gradient_sweep": "Sweep 4",
}


@functools.cache
def yardstick(case):
    return Yardstick(case)


def g_sampler(name):
    return repeated(yardstick(case_named(name)).run)


@functools.cache
def workspace_at_yardstick(name):
    """A workspace at the point where G is timed."""
    problem, case = problem_named(name), case_named(name)
    layout = layout_of(problem, SELF_REFLECTIVE, "controller")
    ws = loading.new_workspace(problem, "self-reflective", layout, layout.model.substeps)
    loading.start_workspace(ws, problem, *initial_belief(problem, case.x0, case.cov0))
    ws.u[: ws.T] = case.u
    ws.run("roll_out", int(ws.T))
    ws.run("load_plan")
    return ws


def algorithm_1(name):
    """Returns the sampler only once the very call that it times has given the yardstick's E and σ."""
    ws, reference = workspace_at_yardstick(name), yardstick(case_named(name))
    integrate, evaluate_stages, run_sweeps = map(ws.bound, ALGORITHM_1)

    def run():
        integrate()
        evaluate_stages()
        run_sweeps()

    run()
    np.testing.assert_allclose(ws.E, reference.loss, rtol=AGREEMENT)
    scale = np.abs(reference.gradient).max()
    np.testing.assert_allclose(ws.sigma[: ws.T], reference.gradient, rtol=0, atol=AGREEMENT * scale)
    return repeated(run)


def kernel_times(name, rounds=2000):
    """Microseconds of each of `PARTS`, less an empty call. They share scratch, and so must run in turn."""
    ws = workspace_at_yardstick(name)
    for kernel in ALGORITHM_1:
        ws.run(kernel)
    expected, times = ws.sigma[: ws.T].copy(), []
    ws.set(sigma=0)
    calls = [ws.bound(kernel) for kernel in (*PARTS, "feedback")]  # that returns at once, unprepared
    for call in calls * rounds:
        began = perf_counter_ns()
        call()
        times.append(perf_counter_ns() - began)
    np.testing.assert_array_equal(ws.sigma[: ws.T], expected)
    *kernels, empty = np.median(np.reshape(times, (rounds, -1)), axis=0) / 1e3
    return {kernel: time - empty for kernel, time in zip(PARTS, kernels, strict=True)}
