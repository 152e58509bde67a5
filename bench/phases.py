"""Samplers of single kernels, of Algorithm 1, and of the yardstick G."""

import functools

import numpy as np

from bench.loops import closed_loop
from bench.problems import case_named, problem_named
from bench.timing import repeated
from bench.yardstick import Yardstick
from srmpc_nb.kernels.workspace import SELF_REFLECTIVE
from srmpc_nb.problem.lowering import layout_of
from srmpc_nb.problem.start import initial_belief
from srmpc_nb.runtime import loading as workspace

ALGORITHM_1 = ("integrate", "evaluate_stages", "run_sweeps")
AGREEMENT = 1e-9
SETTLING_STEPS = 100

# The parts of Algorithm 1 in the order in which they run, and then the filter's.
SWEEP_PHASES = {
    "integrate": "Integrator: first pass",
    "evaluate_stages": "Stage costs",
    "covariance_sweep": "Sweep 1: covariance",
    "costate_sweep": "Sweep 2: costate",
    "hessian_pass": "Integrator: Hessian pass",
    "omega_sweep": "Sweep 2: Omega",
    "adjoint_forward_sweep": "Sweep 3: forward adjoint",
    "trace_pass": "Integrator: trace pass",
    "costate_adjoint_sweep": "Sweep 3: costate adjoint",
    "linear_criterion": "Expected loss E",
    "adjoint_backward_sweep": "Sweep 4: backward adjoint",
    "reverse_pass": "Integrator: reverse pass",
    "gradient_sweep": "Sweep 4: gradient σ",
}
FILTER_PHASES = {
    "predict": "Filter: predict",
    "expect_readings": "Filter: gain",
    "correct": "Filter: correct",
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
    ws = workspace.new_workspace(
        problem, "self-reflective", layout_of(problem, SELF_REFLECTIVE, "controller")
    )
    workspace.start_workspace(ws, problem, *initial_belief(problem, case.x0, case.cov0))
    ws.u[: ws.T] = case.u
    ws.run("roll_out")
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


def _reals(ws):
    return np.concatenate(
        [getattr(ws, name).ravel() for name, field in ws.layout.fields.items() if not field.whole]
    )


def phase(kernel, solver="riccati"):
    """One kernel again and again, in a step of the reactor's loop with no limit in the way."""
    loop = closed_loop("reactor", solver)
    unhindered = ~closed_loop("reactor", "quadprog").quadprog_calls()
    sample = SETTLING_STEPS + int(np.argmax(unhindered[SETTLING_STEPS:]))
    controller = loop.after(sample)
    controller.prepare()
    ws = controller._ws
    ws.set(y=loop.readings[sample])
    if kernel == "solve_qp":
        ws.run("correct")
    memory, before = ws.memory.copy(), _reals(ws)

    def restore():
        # Some kernels accumulate when they run alone. The controller owns the dense solver's arrays.
        controller._ws.memory[:] = memory

    sampler = repeated(ws.bound(kernel), restore)
    sampler()
    after = _reals(ws)
    written = np.abs(after[(after.view(np.int64) != before.view(np.int64)) & (after != 0)])
    normal = (written >= np.finfo(float).tiny) & np.isfinite(written)
    assert normal.all(), f"repeating {kernel} leaves the normal numbers, which changes its speed"
    return sampler


def empty_call():
    """`feedback` returns at once when no step is prepared."""
    return repeated(workspace_at_yardstick("reactor").bound("feedback"))
