"""What the plant's eigenvalues say about the integrator's step, before anything is compiled."""

import math
import warnings
from typing import Any

import numpy as np

from ..kernels.dynamics.substeps import TOLERANCE
from ..layout.constants import MOST_SUBSTEPS_IN_A_PLAN
from ..model.checks import Floats
from ..model.schemes import RK4_RADIUS, growth
from .problem import Problem

_PREVIEW_ROWS = 16  # that are looked at


def _rates(problem: Problem, x0: Floats, stage: int | None) -> Any:
    """The eigenvalues at this row of the references, or at the start."""
    x_ref, u, p = problem._reference_at(stage or 0)
    # A state with no weight need not have been given a reference.
    weighted = np.diag(problem.Q) + np.diag(problem.P_N) * (not problem.outputs) > 0
    x = x0 if stage is None else np.where(weighted | np.atleast_2d(problem.x_ref).any(axis=0), x_ref, x0)
    slopes = problem.model._equations.evaluate("jacobian", x, u.clip(problem.u_min, problem.u_max), p)
    return np.linalg.eigvals(np.where(np.isfinite(slopes), slopes, 0)[:, : len(x0)])


def _needed(problem: Problem, rates: Any) -> int:
    """For those modes alone. 0 if the most are too few."""
    model = problem.model
    for count in range(1, MOST_SUBSTEPS_IN_A_PLAN + 1):
        with np.errstate(all="ignore"):
            coarse, fine = (growth(model.integrator, rates * model.dt / n) ** n for n in (count, 2 * count))
            if np.abs(coarse - fine).max() <= TOLERANCE * np.abs(fine - 1).max() + 1e-14 < math.inf:
                return count
    return 0


def fewest_substeps(problem: Problem, x0: Floats) -> int:
    """Those given, or what the references need. The kernels take more wherever the plan needs them."""
    model = problem.model
    if model.substeps is not None:
        _check_stability(problem, x0, model.substeps)
        return model.substeps
    last = max(len(rows) for rows in (np.atleast_2d(problem.x_ref), *problem.forecast.values())) - 1
    stages = np.unique(np.linspace(0, last, _PREVIEW_ROWS).astype(int)).tolist()
    needed = max(_needed(problem, _rates(problem, x0, stage)) for stage in stages)
    if not needed and not _needed(problem, rates := _rates(problem, x0, None)):
        advice = 'Use integrator="implicit", give' if model.integrator == "rk4" else "Give"
        raise ValueError(
            f"the plant has a time constant of {1 / np.abs(rates).max():.3g}, and with dt={model.dt:.3g} the "
            f"integrator is inaccurate or unstable even in {MOST_SUBSTEPS_IN_A_PLAN} steps. {advice} "
            "substeps= yourself, or use a smaller dt"
        )
    return needed or 1


def _check_stability(problem: Problem, x0: Floats, substeps: int) -> None:
    """Raise if RK4 amplifies a decaying mode both at `x0` and at the reference, and warn if at one."""
    model = problem.model
    if model.integrator != "rk4" or model.dt is None:
        return
    fastest, step = {}, model.dt / substeps
    for place, stage in (("x0", None), ("the reference", problem._span)):
        rates = _rates(problem, x0, stage)
        amplified = (rates.real <= 1e-9 * abs(rates)) & (abs(growth("rk4", rates * step)) > 1 + 1e-6)
        if amplified.any():
            fastest[place] = abs(rates[amplified]).max()
    if fastest:
        rate = max(fastest.values())
        message = (
            f"the RK4 step is unstable at {' and at '.join(fastest)}: the plant has a time constant of "
            f'{1 / rate:.3g}, and dt / substeps is {step:.3g}. Use integrator="implicit", or at least '
            f"substeps={math.ceil(rate * model.dt / RK4_RADIUS)}, or leave substeps out"
        )
        if len(fastest) == 2:
            raise ValueError(message)
        warnings.warn(message, RuntimeWarning, stacklevel=3)
