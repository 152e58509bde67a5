"""States that give certain readings: where a plant with other states starts, and what a run is scored at."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..model import Model
from ..model.checks import Floats
from ..problem.angles import normalised, periods
from ..problem.problem import Problem

_ITERATIONS, _HALVINGS = 30, 12
_RESOLVED = 1e-12  # of a residual's size, below which a step gains only rounding
_CERTAIN = 1e-6  # of its size, the spread given to a state that the filter never doubts

Equations = Callable[[Floats], tuple[Floats, Floats]]  # residuals, and their slopes in the state


def sensed(model: Model, C: Floats | None, x: Floats, u: Floats, p: Floats) -> tuple[Floats, Floats]:
    """The readings with no noise, and their slopes in the state."""
    if C is not None:
        return C @ x, C
    evaluate = model._equations.evaluate
    return evaluate("measure", x, u, p), evaluate("measure_jacobian", x, u, p)[:, : model.nx]


def believed_params(problem: Problem, p: Floats, theta: Floats) -> Floats:
    """`p` with the estimates of the learnt parameters. Both may have a row for each sample."""
    learnt, believed = list(problem.model._signature.indices(problem.estimate)), p.copy()
    believed[..., learnt] = np.where(problem._is_error, p[..., learnt], theta)
    return believed


def _solved(equations: Equations, x: Floats, scale: Floats) -> Floats:
    """By Gauss-Newton steps that are shortest in units of `scale`. A state whose scale is 0 stays."""
    residual, slopes = equations(x)
    enough = _RESOLVED * np.linalg.norm(residual)
    for _ in range(_ITERATIONS):
        size = np.linalg.norm(residual)
        if not (size > enough and np.isfinite(size) and np.isfinite(slopes).all()):
            break
        step = -scale * np.linalg.lstsq(slopes * scale, residual, rcond=1e-11)[0]
        if np.linalg.norm(slopes @ step) <= 1e-6 * size:  # what is left, no state can explain
            break
        for halving in range(_HALVINGS):
            found = equations(trial := x + step / 2**halving)
            if np.linalg.norm(found[0]) < size:
                x, (residual, slopes) = trial, found
                break
        else:
            break
    return x


def matching_start(model: Model, C: Floats | None, known: Floats, y: Floats, u: Floats, p: Floats) -> Floats:
    """`known` with each NaN filled in, so that the plant reads `y`, and rests where no sensor sees it."""

    def drift(rows: Any, x: Floats) -> tuple[Floats, Floats]:
        step = model._stepper.integrated(x, u, p)
        return (step.f[0] - x)[rows], (step.J[0][:, : model.nx] - np.eye(model.nx))[rows]

    def misreading(x: Floats) -> tuple[Floats, Floats]:
        readings, slopes = sensed(model, C, x, u, p)
        return readings - y, slopes

    free = np.isnan(known)
    # At 0, a root or a logarithm has no slope, and a product hides its factors from the sensor.
    for guess in (0.0, 1.0):
        x = _solved(partial(drift, free), np.where(free, guess, known), 1.0 * free)
        x = _solved(misreading, x, 1.0 * free)
        residual, slopes = misreading(x)
        unseen = free & ~slopes.any(axis=0)
        x = _solved(partial(drift, unseen), x, unseen.astype(float))
        # A reading of the known states alone may differ, as the plant's sensor does.
        settled = ~slopes[:, free].any(axis=1) & (~free).any()
        close = np.abs(residual) <= 1e-6 * (np.abs(y) + np.abs(slopes) @ np.abs(x)) + 1e-12
        if (close | settled).all() and all(np.isfinite(part).all() for part in (residual, *drift(free, x))):
            return x
    raise ValueError(
        f"no start was found at which the plant gives the readings that the controller expects, {y}. Give "
        f"true_x0, for the plant's states {list(model.state_names)}"
    )


def inferred_states(problem: Problem, columns: dict[str, Any], readings: Floats, p: Floats) -> Floats:
    """`x` with each NaN taken from the estimate, which is moved the least that makes it give the `readings`.

    At the estimate itself, a controller that mistakes where the plant is would be scored by its mistake.
    """
    model, nx, known = problem.model, problem.model.nx, ~np.isnan(columns["x"])
    states = np.where(known, columns["x"], columns["estimate"][:, :nx])
    spread = np.sqrt(columns["variance"][:, :nx].clip(0)).mean(axis=0)
    size = np.abs(states).max(axis=0)
    spread = np.where(spread > 0, spread, _CERTAIN * np.where(size > 0, size, 1))
    turn = periods(problem)

    def moved(x: Floats, scale: Floats, y: Floats, u: Floats, p: Floats) -> Floats:
        V = problem.V.matrix(x, u, p) if callable(problem.V) else problem.V
        # In standard deviations, so that the readings' units do not matter.
        deviation = np.sqrt(V.diagonal() + sensed(model, problem.C, x, u, p)[1] ** 2 @ spread**2)
        rows = np.isfinite(y) & (deviation > 0)

        def misreading(x: Floats) -> tuple[Floats, Floats]:
            found, slopes = sensed(model, problem.C, x, u, p)
            error = found - y - turn * np.round((found - y) / np.where(turn > 0, turn, np.inf))
            return (error / deviation)[rows], (slopes / deviation[:, None])[rows]

        return normalised(problem, _solved(misreading, x, scale))

    return np.array(list(map(moved, states, spread * ~known, readings, columns["u_before"], p)))
