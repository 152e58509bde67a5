"""The time and the arithmetic of each part of a dual step, when all stages have their turn."""

import functools
from time import perf_counter_ns

import numpy as np

import srmpc_nb as sr
from bench import contest, plants

# In the order in which they run, each with the part that it belongs to.
KERNELS = {
    "integrate_plan": "Integrator",
    "covariance_sweep": "Sweep 1",
    "gain_sweep": "Sweep 2",
    "closed_loop_sweep": "Sweep 3",
    "start_jacobian_adjoint": "Sweep 4",
    "start_gradient": "Sweep 4",
    "seed_regrets": "Sweep 4",
    "covariance_adjoint_sweep": "Sweep 4",
    "add_filter_adjoints": "Sweep 4",
    "reverse_pass": "Reverse pass",
    "end_gradient": "Sweep 4",
    "gradient_sweep": "Sweep 4",
    "factorise_qp": "The QP's factorisation",
}


@functools.cache
def workspace(name):
    controller = contest.controller(plants.TASKS[name](), "dual")
    sr.simulate(controller, 30)
    controller.prepare()
    return controller._ws.spare()


def arguments_of(ws, kernel):
    return (int(ws.T), 0) if kernel == "factorise_qp" else ()


def kernel_times(name, rounds=1000):
    """Microseconds of each, less an empty call. They share scratch, and so must run in turn."""
    ws, times = workspace(name), []
    ws.run("integrate_plan")
    ws.run("run_sweeps")
    expected = ws.sigma[: ws.T].copy()
    ws.set(sigma=0, phase=0)
    kernels = [*KERNELS, "feedback"]  # that returns at once, unprepared
    calls = {kernel: ws.bound(kernel, *arguments_of(ws, kernel)) for kernel in kernels}
    for kernel in kernels * rounds:
        if kernel == "factorise_qp":
            ws.set(**{field: 0 for field in ("weight", "factorised") if field in ws.layout.fields})
        began = perf_counter_ns()
        calls[kernel]()
        times.append(perf_counter_ns() - began)
    np.testing.assert_array_equal(ws.sigma[: ws.T], expected)
    *found, empty = np.median(np.reshape(times, (rounds, -1)), axis=0) / 1e3
    return {kernel: time - empty for kernel, time in zip(KERNELS, found, strict=True)}
