"""One horizon, off line: its expected loss, and its optimum."""

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..compiler.record import Record
from ..model import checks
from ..model.checks import Floats
from ..problem.objective import Objective
from ..problem.problem import Problem
from ..runtime.loading import default_qp_iterations, initial_belief, new_workspace, start_workspace
from ..runtime.start.descent import Descent
from ..runtime.start.optimum import optimise


@dataclass(frozen=True, eq=False)
class Plan:
    """What `solve` found. Arrays are (stage, component), and stage 0 is when the first input acts."""

    u: Floats  # (N, nu)
    x: Floats  # (N + 1, nx)
    cov: Floats  # (N + 1, n, n), before each measurement; n counts states and learnt parameters
    cost: float  # L + E, barrier included
    converged: bool


def _started(problem: Problem, x0: ArrayLike, cov0: ArrayLike, objective: Objective) -> Record:
    belief = initial_belief(problem, x0, cov0)
    ws = new_workspace(problem, objective)
    start_workspace(ws, problem, *belief)
    return ws


def expected_loss(
    problem: Problem,
    x0: ArrayLike,
    cov0: ArrayLike,
    u: ArrayLike,
    *,
    objective: Objective = "self-reflective",
) -> tuple[float, Floats]:
    """E and its gradient σ for inputs of shape (horizon, nu). With an `ExperimentDesign`, its criterion."""
    inputs = checks.rows("u", u, problem.horizon, problem.model.nu)
    if objective == "nominal":
        raise ValueError('objective "nominal" has no learning term')
    ws = _started(problem, x0, cov0, objective)
    ws.u[ws.delay : ws.T] = inputs
    for kernel in ("roll_out", "load_plan", "integrate", "evaluate_costs"):
        ws.run(kernel)
    meaningful = ws.run("run_sweeps")
    loss, gradient = float(ws.E), ws.sigma[ws.delay : ws.T].copy()
    if not np.isfinite(loss + gradient.sum()):
        raise ValueError("the model or its derivatives are not finite along the inputs u, starting from x0")
    if not meaningful:
        warnings.warn(
            "Y is not positive definite along these inputs, so E is no loss and a controller would skip it",
            RuntimeWarning,
            stacklevel=2,
        )
    return loss, gradient


def solve(
    problem: Problem,
    x0: ArrayLike,
    cov0: ArrayLike,
    *,
    objective: Objective = "self-reflective",
    guess: ArrayLike | None = None,
) -> Plan:
    """A local minimum of the whole problem. `guess` holds inputs of shape (horizon, nu) to start from."""
    ws = _started(problem, x0, cov0, objective)
    descent, first = Descent(ws), problem.input_delay
    if guess is not None:
        descent.u[first:] = checks.rows("guess", guess, problem.horizon, problem.model.nu)
        descent.clip_inputs()
        ws.run("roll_out")
        if not np.isfinite(descent.x).all():
            ws.run("restart_plan")
    converged = optimise(ws, default_qp_iterations(problem), from_guess=guess is not None)
    descent.evaluate()
    ws.run("covariance_sweep")
    lower = np.tril(ws.Sigma[first : ws.T + 1])
    cov = lower + np.tril(lower, -1).transpose(0, 2, 1)
    cost = descent.tracking_cost() + float(ws.E)
    return Plan(descent.u[first:].copy(), descent.x[first:].copy(), cov, cost, converged)
