"""Large models: cold builds and steps. `python -m bench.models` takes five minutes."""

import os
import resource
import runpy
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import srmpc_nb as sr
from bench.revision import RELEASE, ROOT, export

REPEATS = 3


def network(width):
    """Two layers of tanh units, between four states and two inputs."""
    rng = np.random.default_rng(0)
    W1, W2, W3 = (
        rng.normal(0, shape[1] ** -0.5, shape) for shape in [(width, 6), (width, width), (4, width)]
    )
    model = sr.Model.from_map(
        lambda x, u, p: 0.9 * x + 0.1 * W3 @ np.tanh(W2 @ np.tanh(W1 @ np.concatenate([x, u]))), nx=4, nu=2
    )
    limits = {"u_min": -1, "u_max": 1, "x_max": 0.2}
    return sr.Problem(model, horizon=20, Q=1, R=0.1, x_ref=0.3, W=1e-4, V=1e-4, **limits), np.zeros(4)


def arm():
    return runpy.run_path(str(ROOT / "examples" / "arm.py"))["reaching"]()


BUILDS = {
    "The reactor": (lambda: (sr.plants.reactor(), [1, 5, 0]), None, 0.5),
    "A network of 2 × 64, dual": (lambda: network(64), "dual", 1.5),
    "A network of 2 × 128, four times the graph": (lambda: network(128), "dual", None),
    "An arm of seven joints, ordinary": (lambda: arm()[1:], "nominal", 2.5),
    "The same, dual": (lambda: arm()[1:], "dual", 5),
}


def build_here(name):
    """With the tracing, and with any child processes."""
    make, objective, _ = BUILDS[name]
    began = sum(os.times()[:4])
    sr.Controller(*make(), 1e-6, **({"objective": objective} if objective else {}))
    print(sum(os.times()[:4]) - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)


def cold_build(name, tree):
    """Seconds and MiB."""
    with tempfile.TemporaryDirectory() as cache:
        paths = {"XDG_CACHE_HOME": cache, "PYTHONPATH": os.pathsep.join(map(str, (tree, ROOT)))}
        command = [sys.executable, "-P", "-m", "bench.models", name]
        printed = subprocess.check_output(command, env=os.environ | paths | {"OPENBLAS_NUM_THREADS": "1"})
        assert any(Path(cache).rglob("*.bin")), "the run did not use the empty cache"
    return [float(word) for word in printed.split()]


def print_builds():
    with tempfile.TemporaryDirectory() as release:
        export(RELEASE, release)
        print(f"| Cold constructor | s | MiB | Over the reactor's in {RELEASE} | At most |")
        for name, (_, _, target) in BUILDS.items():
            runs = [
                [cold_build(name, ROOT), cold_build("The reactor", release)]
                for _ in range(REPEATS if target == 0.5 else 1)
            ]
            (seconds, memory), (theirs, _) = np.min(runs, axis=0)
            print(
                f"| {name} | {seconds:.1f} | {memory:.0f} | {seconds / theirs:.2f} | {target or ''} |",
                flush=True,
            )


def tank_with_a_table(knots):
    levels = np.r_[0, np.sort(np.random.default_rng(0).uniform(0, 2, knots - 2)), 2]
    model = sr.Model.from_ode(
        lambda x, u, p: u - np.interp(x, levels, np.sqrt(levels + 0.1)), nx=1, nu=1, dt=0.1, substeps=1
    )
    problem = sr.Problem(model, horizon=20, Q=1, R=0.1, x_ref=1, u_ref=1, u_min=0, u_max=2, W=1e-4, V=1e-4)
    return sr.Controller(problem, [0.5], 1e-4, objective="nominal", qp_solver="riccati")


def print_tables():
    loops = [tank_with_a_table(knots) for knots in (20, 2000)]
    short, long = np.median(
        [[np.median(sr.simulate(c, 200).step_us) for c in loops] for _ in range(30)], axis=0
    )
    print(
        f"A step with 2,000 uneven knots: {long:.2f} µs, {long / short:.2f} times that with 20. At most 1.5"
    )


def print_arm_steps():
    """In the joints' own coordinates and with bounds on the torques alone, which is what the peer takes."""
    from bench.peers.casadi_arm import LargeIteration

    _, whole, start = arm()
    target = start + np.r_[0.3 * np.resize([1, -1], 7), np.zeros(7)]
    settings = {name: getattr(whole, name) for name in ("horizon", "u_ref", "u_min", "u_max", "W")}
    model = sr.Model.from_ode(arm()[0].rates, nx=14, nu=7, dt=0.01, substeps=1)
    Q = [50] * 7 + [0.5] * 7
    problem = sr.Problem(model, Q=Q, P_N=Q, R=2 / whole.u_max**2, x_ref=target, V=1e-8, **settings)
    loops = [sr.Controller(problem, start, 1e-6, objective=each) for each in ("nominal", "dual")]
    peer, rng, x, times, costs = LargeIteration(problem, start), np.random.default_rng(0), [start] * 3, [], []
    for _ in range(150):
        noise, row = np.sqrt(problem.W.diagonal()) * rng.normal(size=14), []
        for n, loop in enumerate([*loops, peer]):
            began = time.perf_counter()
            u = loop.step(x[n]) if loop is peer else (loop.prepare(), loop.feedback_state(x[n]))[1]
            row.append((time.perf_counter() - began, problem.stage_cost(x[n], u)))
            x[n] = model.step(x[n], u) + noise
        times, costs = [*times, [each[0] for each in row]], [*costs, [each[1] for each in row]]
    (ordinary, dual, theirs), costs = 1e3 * np.median(times, axis=0), np.sum(costs, axis=0)
    assert abs(costs[2] / costs[0] - 1) < 0.02, costs
    print(f"The arm's step, ms: ordinary {ordinary:.2f}, dual {dual:.2f}, CasADi's ordinary {theirs:.2f}")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        build_here(sys.argv[1])
    else:
        print_builds()  # first, since a child counts its parent's peak of memory as its own
        print_tables()
        print_arm_steps()
