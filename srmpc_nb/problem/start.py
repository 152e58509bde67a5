"""Check a problem where it starts, which is the one point that its functions must be able to take."""

import numpy as np
from numpy.typing import ArrayLike

from ..model import checks
from ..model.checks import Floats
from .problem import Problem


def initial_belief(problem: Problem, x0: ArrayLike, cov0: ArrayLike) -> tuple[Floats, Floats]:
    """The estimate and covariance of (x, θ). `cov0` may leave out θ, whose variances `Estimate` has."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, got {problem!r}")
    nx, params = problem.model.nx, problem.model.params
    estimate = np.hstack([checks.vector("x0", x0, nx), *(params[name] for name in problem.estimate)])
    if np.shape(checks.floats("cov0", cov0))[:1] == (len(estimate),):
        return estimate, checks.semidefinite("cov0", cov0, len(estimate))
    variances = (np.full(np.size(params[name]), each.variance) for name, each in problem.estimate.items())
    cov = np.diag(np.hstack([np.zeros(nx), *variances]))
    cov[:nx, :nx] = checks.semidefinite("cov0", cov0, nx)
    return estimate, cov


def checked_guess(problem: Problem, guess: ArrayLike | None) -> Floats | None:
    return None if guess is None else checks.rows("guess", guess, problem.horizon, problem.model.nu)


def check_functions(problem: Problem, x0: Floats, guess: Floats | None = None) -> None:
    """Refuse a cost or a constraint that is not finite at the start, or has no finite slope there."""
    _, u, p = problem._reference_at(0)
    u = (u if guess is None else guess[0]).clip(problem.u_min, problem.u_max)
    functions = [
        problem.cost,
        problem.terminal_cost,
        problem.outputs,
        *(c._traced for c in problem.constraints),
    ]
    for function in filter(None, functions):
        for what, found in zip(("value", "slope"), function.linearised(x0, u, p), strict=True):
            if not np.isfinite(found).all():
                raise ValueError(
                    f"{function.name} is not finite at the start: at x={x0} and u={u} its {what} is "
                    f"{found.tolist()}. The first input is that of guess, or else u_ref inside its bounds"
                )
