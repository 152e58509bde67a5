"""Check a problem where it starts, which is the one point that its functions must be able to take."""

import warnings
from itertools import compress

import numpy as np
from numpy.typing import ArrayLike

from ..layout.layout import Layout
from ..model import checks
from ..model.check import refuse_slips
from ..model.checks import Floats
from ..model.equations import FAMILIES
from ..model.noise_function import NoiseFunction
from ..model.signature import flat
from .angles import check_quaternions
from .problem import Problem


def checked_start(problem: Problem, x0: ArrayLike) -> Floats:
    start = checks.vector("x0", x0, problem.model.nx)
    check_quaternions(problem, "x0", start)
    if problem.x_range is not None:
        for name, value, lower, upper in zip(problem.model.state_names, start, *problem.x_range, strict=True):
            if not lower <= value <= upper:
                raise ValueError(f"x0 has {name} at {value}, outside its x_range of {lower} … {upper}")
    return start


def prior_cov(problem: Problem) -> Floats:
    """Of (x, θ), where x is known."""
    params = problem.model.params
    variances = (np.full(np.size(params[name]), each.variance) for name, each in problem.estimate.items())
    return np.diag(np.hstack([np.zeros(problem.model.nx), *variances]))


def initial_belief(problem: Problem, x0: ArrayLike, cov0: ArrayLike) -> tuple[Floats, Floats]:
    """The estimate and covariance of (x, θ). `cov0` may leave out θ, whose variances `Estimate` has."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, got {problem!r}")
    nx, params = problem.model.nx, problem.model.params
    estimate = np.r_[checked_start(problem, x0), problem._theta_of(flat(params))]
    if np.shape(checks.floats("cov0", cov0))[:1] == (len(estimate),):
        return estimate, checks.semidefinite("cov0", cov0, len(estimate))
    cov = prior_cov(problem)
    cov[:nx, :nx] = checks.semidefinite("cov0", cov0, nx)
    return estimate, cov


def checked_guess(problem: Problem, guess: ArrayLike | None) -> Floats | None:
    return None if guess is None else checks.rows("guess", guess, problem.horizon, problem.model.nu)


def check_functions(problem: Problem, x0: Floats, guess: Floats | None = None) -> None:
    """Refuse a cost, a constraint or a noise that has no finite value and slope at the start.

    Each trace is also held to its plain function there, and at the reference.
    """
    _, u, p = problem._reference_at(0)
    u = (u if guess is None else guess[0]).clip(problem.u_min, problem.u_max)
    check_inputs_have_slopes(problem)
    noises = [noise for noise in (problem.W, problem.V) if isinstance(noise, NoiseFunction)]
    costs = filter(None, (problem.cost, problem.terminal_cost, problem.outputs))
    functions = [*costs, *(constraint._traced for constraint in problem.constraints), *noises]
    for traced in (*problem.model._equations.traced.values(), *(function.traced for function in functions)):
        traced.check_at(x0, u, p)
        traced.check_at(*problem._reference_at(problem._span))
    for function in functions:
        for what, found in zip(("value", "slope"), function.linearised(x0, u, p), strict=True):
            if not np.isfinite(found).all():
                raise ValueError(
                    f"{function.name} is not finite at the start: at x={x0} and u={u} its {what} is "
                    f"{found.tolist()}. The first input is that of guess, or else u_ref inside its bounds"
                )
    check_noise(problem, x0, u, p)


def check_inputs_have_slopes(problem: Problem) -> None:
    """No step would move an input that the dynamics see only through steps, such as those of `round`."""
    model = problem.model
    for name in compress(model.input_names, model._equations.inputs_without_slope()):
        raise ValueError(
            f"the input {name!r} has no slope in the model: it acts only through round, floor, sign or a "
            "comparison, so no step would move it. Let it act smoothly, and give its levels in discrete="
        )


def check_hand_derived(problem: Problem, layout: Layout, x0: Floats) -> None:
    """The derivatives that this layout uses, just off the start and the reference: a zero hides a slip."""
    model, code = problem.model, layout.model
    if code.learnt:  # then all come from the functions themselves
        return
    names = [name for family in FAMILIES for name in FAMILIES[family][1 : len(getattr(code, family).sources)]]
    x_ref, u_ref, p = problem._reference_at(problem._span)
    x_min, x_max = (np.inf * side * np.ones(model.nx) for side in (-1, 1))
    lower = np.r_[x_min if problem.x_min is None else problem.x_min, problem.u_min]
    upper = np.r_[x_max if problem.x_max is None else problem.x_max, problem.u_max]
    for x in (x0, x_ref):
        z = np.r_[x, u_ref].clip(lower, upper)
        nudge = _nudge(z)
        refuse_slips(model, names, z + np.where(z + nudge > upper, -nudge, nudge), p + _nudge(p))


def _nudge(values: Floats) -> Floats:
    return np.geomspace(0.011, 0.029, len(values)) * np.where(values == 0, 1, np.abs(values))


def check_noise(problem: Problem, x0: Floats, u: Floats, p: Floats) -> None:
    for noise in (problem.W, problem.V):
        if isinstance(noise, NoiseFunction):
            checks.semidefinite(f"{noise.name} at the start", noise.matrix_as_written(x0, u, p), noise.size)


def model_faults(problem: Problem, x: Floats, u: Floats, p: Floats) -> str:
    """The model's values and slopes that are not finite at a point, by name. Empty if all are."""
    model, faults = problem.model, []
    variables = (*model.state_names, *model.input_names)
    rows = {"rhs": [f"the equation of {name}" for name in model.state_names]}
    rows |= {"measure": [f"reading {i}" for i in range(model.ny)]} if model.ny else {}
    for (function, names), jacobian in zip(rows.items(), ("jacobian", "measure_jacobian"), strict=False):
        with np.errstate(all="ignore"):
            values, slopes = (model._equations.evaluate(name, x, u, p) for name in (function, jacobian))
        for name, value, slope in zip(names, values, slopes, strict=True):
            if not np.isfinite(value):
                faults.append(name)
            elif not np.isfinite(slope).all():
                faults.append(f"the slope of {name} in {', '.join(compress(variables, ~np.isfinite(slope)))}")
    return "; ".join(faults)


def warn_of_model(problem: Problem, x0: Floats, guess: Floats | None) -> None:
    _, u, p = problem._reference_at(0)
    u = (u if guess is None else guess[0]).clip(problem.u_min, problem.u_max)
    if faults := model_faults(problem, x0, u, p):
        warnings.warn(
            f"the model is not finite at the start, x={x0} and u={u}: {faults}. Steps there set "
            "MODEL_NOT_FINITE. Start a little away from that point, or smooth the formula"
            + ". Or a root has no solution there, or needs a better guess"
            * problem.model._equations.has_root(),
            RuntimeWarning,
            stacklevel=3,
        )
