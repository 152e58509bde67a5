"""fatrop, through CasADi, on the multiple-shooting problem, and the set-ups that are worth trying.

It is an interior-point solver, started from the last plan. Every function that it calls is compiled.
CasADi's BLASFEO is generic C. FATROP_BLASFEO may name one of the same version, built for the processor.
"""

import ctypes
import functools
import os
from time import perf_counter_ns
from typing import NamedTuple

import casadi as ca
import numpy as np

from bench.peers import symbolic
from bench.yardstick import bind, build_library, half_square, scalar_function

FIRST_SOLVES = 20  # untimed, as our constructor's solve is
MOST_EXACT_STATES = 12  # beyond, gcc takes minutes over the exact Hessian
RADAU = np.array([[5, -1], [9, 3]]) / 12  # two stages: third order and L-stable, as ours is

if "FATROP_BLASFEO" in os.environ:
    ctypes.CDLL(os.environ["FATROP_BLASFEO"])  # the loader then takes it for CasADi's, which has its name


def missing():
    return None if ca.has_nlpsol("fatrop") else "this CasADi was built without it"


def families(problem):
    exact = (False, True) if problem.model.nx <= MOST_EXACT_STATES else (False,)
    yield {
        "tol": (1e-2, 1e-4, 0.1, 1),
        "mu": (1e-4, 1e-7, 1e-2),
        "push": (1e-4, 1e-7, 1e-2),
        "iterations": (20, 100, 10, 5, 3, 2, 1),
        "shift": (True, False),
        "refine": (False, True),
        "exact_hessian": exact,
    }


class Stage(NamedTuple):
    variables: ca.SX
    reference: ca.SX
    cost: ca.SX
    rows: ca.SX
    lower: np.ndarray
    upper: np.ndarray


def _stage(problem, last):
    """Its first rows are minus the next state.

    An implicit model's inner point and end point are further variables, which further rows fix.
    """
    model, (x, u) = problem.model, symbolic.symbols(problem.model)
    reference = ca.SX.sym("reference", model.nx + model.nu)
    rows, lower, upper = symbolic.state_constraints(problem, x)
    cost = half_square(problem.P_N if last else problem.Q, x - reference[: model.nx])
    if problem.x_penalty is not None:
        nearest = ca.fmin(ca.fmax(x, problem.x_min), problem.x_max)
        bounded = np.isfinite(problem.x_min) | np.isfinite(problem.x_max)
        cost += half_square(np.diag(problem.x_penalty * bounded), x - nearest)
    if last:
        return Stage(x, reference, cost, rows, lower, upper)
    cost += half_square(problem.R, u - reference[model.nx :])
    if model.integrator == "implicit":
        points = ca.SX.sym("points", model.nx, 2)
        slopes = ca.horzcat(*(symbolic.right_side(model, points[:, i], u) for i in range(2)))
        gaps = ca.vec(points - ca.repmat(x, 1, 2) - model.dt * slopes @ RADAU.T)
        variables, dynamics = ca.vertcat(x, u, ca.vec(points)), ca.vertcat(-points[:, 1], gaps)
    else:
        variables, dynamics = ca.vertcat(x, u), -symbolic.next_state(model, x, u)
    zeros = np.zeros(dynamics.numel())
    limits = np.r_[zeros, lower], np.r_[zeros, upper]
    return Stage(variables, reference, cost, ca.vertcat(dynamics, rows), *limits)


def _stage_functions(stage, exact):
    z, reference, cost, rows = stage[:4]
    weight, multipliers = ca.SX.sym("weight"), ca.SX.sym("multipliers", rows.numel())
    lagrangian = weight * cost + ca.dot(multipliers, rows)
    results = {
        "cost": cost,
        "rows": rows,
        "gradient": ca.densify(ca.gradient(cost, z)),
        "linearised": ca.horzcat(ca.densify(rows), ca.jacobian(rows, z)),  # together, since they share work
        "stationarity": ca.densify(ca.gradient(lagrangian, z)),
        "hessian": ca.hessian(lagrangian if exact else weight * cost, z)[0],
    }
    inputs = [z, reference, multipliers, weight]
    return {name: scalar_function(name, inputs, [result]) for name, result in results.items()}


def _stacked(name, sizes):
    whole = ca.MX.sym(name, sum(sizes))
    return whole, ca.vertsplit(whole, np.cumsum([0, *sizes]).tolist())


@functools.cache
def _program(problem, exact):
    """The NLP, the options that describe it, and its rows' limits.

    Its functions are put together from those of one stage, which keeps their code short.
    """
    N, nx = problem.horizon, problem.model.nx
    usual, last = _stage(problem, False), _stage(problem, True)
    stages = [usual] * N + [last]
    parts = [_stage_functions(usual, exact)] * N + [_stage_functions(last, exact)]
    widths, heights = ([getattr(each, name).numel() for each in stages] for name in ("variables", "rows"))
    (z, zs), (multipliers, ms) = _stacked("z", widths), _stacked("multipliers", heights)
    (p, ps), weight = _stacked("p", [usual.reference.numel()] * (N + 1)), ca.MX.sym("weight")

    def each(name):
        dual = name in ("stationarity", "hessian")
        return [parts[k][name](zs[k], ps[k], *((ms[k], weight) if dual else (0, 0))) for k in range(N + 1)]

    links = np.zeros((sum(heights), sum(widths)))  # they add the next state to each stage's first rows
    for k in range(N):
        links[k * heights[0] + np.arange(nx), (k + 1) * widths[0] + np.arange(nx)] = 1
    links = ca.sparsify(ca.DM(links))
    f, g = sum(each("cost")), ca.vertcat(*each("rows")) + links @ z
    stationarity = ca.vertcat(*each("stationarity")) + links.T @ multipliers
    values, slopes = zip(*(ca.horzsplit(m, [0, 1, m.size2()]) for m in each("linearised")), strict=True)
    functions = [
        ca.Function("nlp_f", [z, p], [f]),
        ca.Function("nlp_g", [z, p], [g]),
        ca.Function("nlp_grad_f", [z, p], [ca.vertcat(*each("gradient"))]),
        ca.Function("nlp_jac_g", [z, p], [ca.vertcat(*values) + links @ z, ca.diagcat(*slopes) + links]),
        ca.Function("nlp_hess_l", [z, p, weight, multipliers], [stationarity, ca.diagcat(*each("hessian"))]),
        # CasADi calls it after each solve, for the first two results only.
        ca.Function("nlp_grad", [z, p, weight, multipliers], [f, g, ca.MX(*z.shape), ca.MX(*p.shape)]),
    ]
    library = build_library(functions)
    lower, upper = (np.concatenate([getattr(stage, side) for stage in stages]) for side in ("lower", "upper"))
    present = slice(heights[0] - heights[-1], heights[0])  # constraints on a state that no input can move
    lower[present], upper[present] = -np.inf, np.inf
    options = {
        "cache": {function.name(): ca.external(function.name(), library) for function in functions},
        "structure_detection": "manual",
        "N": N,
        "nx": [nx] * (N + 1),
        "nu": [width - nx for width in widths],
        "ng": [heights[0] - nx] * N + heights[-1:],
        "equality": (lower == upper).tolist(),
    }
    return {"x": z, "p": p, "f": f, "g": g}, options, lower, upper


@functools.lru_cache(8)
def _nlpsol(problem, **setup):
    nlp, options, *limits = _program(problem, setup["exact_hessian"])
    own = {
        "print_level": 0,
        "tolerance": setup["tol"],
        "constr_viol_tol": setup["tol"],
        "max_iter": setup["iterations"],
        "mu_init": setup["mu"],
        "bound_push": setup["push"],
        "bound_frac": setup["push"],
        "linsol_it_ref": setup["refine"],
    }
    options = options | {"fatrop": own, "print_time": False, "calc_lam_p": False}
    return ca.nlpsol("solver", "fatrop", nlp, options), *limits


class Solver:
    def __init__(self, task, setup):
        problem, self._shift = task.problem, setup["shift"]
        N, nx, nu = problem.horizon, problem.model.nx, problem.model.nu
        solver, *limits = _nlpsol(problem, **setup)
        self._references, self._sample = symbolic.references(problem, task.steps + N + 1), 0
        self._p = self._references[: N + 1].copy()
        width = (solver.size1_in(0) - nx) // N
        # The last row has room for a whole stage, though only its state is used.
        self._guess, self._plan, self._lower, self._upper = np.zeros((4, N + 1, width))
        self._guess[:] = np.r_[task.x0, self._p[0, nx:], np.resize(task.x0, width - nx - nu)]
        self._lower[:], self._upper[:] = -np.inf, np.inf
        self._lower[:, nx : nx + nu], self._upper[:, nx : nx + nu] = problem.u_min, problem.u_max
        if problem.x_min is not None and problem.x_penalty is None:
            self._lower[:, :nx], self._upper[:, :nx] = problem.x_min, problem.x_max
        self._nx, self._u = nx, self._plan[0, nx : nx + nu]
        self._arguments = [self._guess, self._p, self._lower, self._upper, *limits]
        self._buffer, self._solve = bind(solver, self._arguments, [self._plan])
        for _ in range(FIRST_SOLVES):
            self._run(task.x0)

    def _run(self, x):
        self._lower[0, : self._nx] = self._upper[0, : self._nx] = self._guess[0, : self._nx] = x
        start = perf_counter_ns()
        self._solve()
        ns = perf_counter_ns() - start
        self._plan[-1, self._nx :] = self._plan[-2, self._nx :]
        self._guess[:] = self._plan
        return ns

    def step(self, x):
        """The input, and the nanoseconds of the one call of its solver."""
        if self._shift and self._sample:
            self._guess[:-1] = self._plan[1:]
        self._p[:] = self._references[self._sample : self._sample + len(self._p)]
        self._sample += 1
        return self._u, self._run(x)

    def close(self):
        pass
