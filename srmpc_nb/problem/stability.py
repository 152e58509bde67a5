"""Catch a step that is too long for RK4, which would otherwise show only as a model that blows up."""

import math
import warnings

import numpy as np

from ..model.checks import Floats
from ..model.schemes import RK4_RADIUS, rk4_growth
from .problem import Problem


def check_step(problem: Problem, x0: Floats) -> None:
    """Raise if RK4 amplifies a decaying mode both at `x0` and at the reference, and warn if at one."""
    model = problem.model
    if model.integrator != "rk4" or model.dt is None:
        return
    _, u, p = problem._reference_at(0)
    u, x_ref = u.clip(problem.u_min, problem.u_max), problem._reference_at(problem.horizon)[0]
    # The reference of a state with no weight may be anything.
    target = np.where(np.diag(problem.Q) + np.diag(problem.P_N) * (not problem.outputs) > 0, x_ref, x0)
    fastest = {}
    for place, x in (("x0", x0), ("the reference", target)):
        slopes = model._equations.evaluate("jacobian", x, u, p)[:, : model.nx]
        rates = np.linalg.eigvals(np.where(np.isfinite(slopes), slopes, 0))
        step = model.dt / model.substeps
        unstable = [abs(r) for r in rates if r.real <= 1e-9 * abs(r) and rk4_growth(r * step) > 1 + 1e-6]
        if unstable:
            fastest[place] = max(unstable)
    if fastest:
        rate = max(fastest.values())
        message = (
            f"the RK4 step is unstable at {' and at '.join(fastest)}: the plant has a time constant of "
            f'{1 / rate:.3g}, and dt / substeps is {step:.3g}. Use integrator="implicit", or at least '
            f"substeps={math.ceil(rate * model.dt / RK4_RADIUS)}, or a smaller dt"
        )
        if len(fastest) == 2:
            raise ValueError(message)
        warnings.warn(message, RuntimeWarning, stacklevel=3)
