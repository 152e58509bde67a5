"""Where a plant can rest."""

from collections.abc import Callable, Mapping

import numpy as np

from ..model import checks
from ..model.checks import Floats
from ..problem.problem import Problem

Equations = Callable[[Floats], tuple[Floats, Floats]]  # residuals, and their Jacobian


def steady_state(problem: Problem, states: Mapping[int | str, float] | None = None) -> tuple[Floats, Floats]:
    """Find a steady state `(x_ref, u_ref)` with the given `states`, within every hard limit.

    `states` maps indices or names to values. If there are several solutions, the search stays near the
    problem's references.
    """
    model, hard = problem.model, [each for each in problem.constraints if each._is_hard]
    nx, nz = model.nx, model.nx + model.nu
    *reference, p = problem._reference_at(problem._span)
    low, high = _bounds(problem, states or {})
    kept = np.eye(nx, nz) * (model.integrator == "map")

    def drift(z: Floats) -> tuple[Floats, Floats]:
        values, slopes = (model._equations.evaluate(name, z[:nx], z[nx:], p) for name in ("rhs", "jacobian"))
        return values - kept @ z, slopes - kept

    def rows(z: Floats) -> tuple[Floats, Floats]:
        values, slopes = zip(*(each._traced.linearised(z[:nx], z[nx:], p) for each in hard), strict=True)
        return np.concatenate(values), np.vstack(slopes)

    def drift_and_rows(point: Floats) -> tuple[Floats, Floats]:
        """Each row of a constraint is one more variable, with its limits for bounds."""
        (moves, A), (values, C) = drift(point[:nz]), rows(point[:nz])
        slopes = np.block([[A, np.zeros((nx, len(C)))], [C, -np.eye(len(C))]])
        return np.r_[moves, values - point[nz:]], slopes

    z = _root(drift, np.concatenate(reference), low, high)
    if z is not None and hard:
        lower, upper = (np.concatenate([each._rows(side) for each in hard]) for side in ("lower", "upper"))
        start = np.r_[z, np.nan_to_num(rows(z)[0])]
        z = _root(drift_and_rows, start, np.r_[low, lower], np.r_[high, upper])
    if z is None:
        raise ValueError(
            f"found no steady state with states={dict(states or {})} inside the input bounds and the hard "
            "limits. Pin fewer states, widen the limits, or give the problem an x_ref and u_ref nearer to it"
        )
    return z[:nx], z[nx:nz]


def _bounds(problem: Problem, states: Mapping[int | str, float]) -> tuple[Floats, Floats]:
    """Of (x, u)."""
    nx, names = problem.model.nx, problem.model.state_names
    low, high = np.r_[[-np.inf] * nx, problem.u_min], np.r_[[np.inf] * nx, problem.u_max]
    if problem.x_min is not None and problem.x_penalty is None:
        low[:nx], high[:nx] = problem.x_min, problem.x_max
    for key, value in states.items():
        if isinstance(key, str) and key not in names:
            raise ValueError(f"states names {key!r}, but the model's states are {list(names)}")
        i = (
            names.index(key)
            if isinstance(key, str)
            else checks.whole_number("an index in states", key, 0, nx - 1)
        )
        pinned = checks.vector(f"states[{key!r}]", value, 1)[0]
        if not low[i] <= pinned <= high[i]:
            raise ValueError(f"states[{key!r}] is {pinned}, outside its hard bounds {low[i]} … {high[i]}")
        low[i] = high[i] = pinned
    return low, high


def _root(equations: Equations, near: Floats, low: Floats, high: Floats) -> Floats | None:
    from scipy.optimize import least_squares  # slow to import

    free, near = low < high, near.clip(low, high)

    def whole(values: Floats) -> Floats:
        z = near.copy()
        z[free] = values
        return z

    # A reference of 0 is often a point where the slopes vanish, so there are other starts.
    middle = np.where(np.isfinite(high - low), np.nan_to_num(low) / 2 + np.nan_to_num(high) / 2, near + 1)
    for start in (near, (near + 1).clip(low, high), middle.clip(low, high)):
        if not all(np.isfinite(part).all() for part in equations(start)):
            continue
        if (found := _newton(equations, start, low, high)) is not None:
            return found
        if free.any():
            closest = least_squares(
                lambda values: equations(whole(values))[0],
                start[free],
                lambda values: equations(whole(values))[1][:, free],
                (low[free], high[free]),
                x_scale="jac",
                gtol=1e-14,
            )
            if (found := _newton(equations, whole(closest.x), low, high)) is not None:
                return found
    return None


def _newton(equations: Equations, z: Floats, low: Floats, high: Floats) -> Floats | None:
    """Least-norm steps, which reach full precision. A variable that would cross its bound stays on it."""
    residuals, slopes = equations(z)
    for _ in range(30):
        free = low < high
        while True:
            step = np.zeros(len(z))
            step[free] = -np.linalg.lstsq(slopes[:, free], residuals, rcond=None)[0]
            blocked = ((z <= low) & (step < 0)) | ((z >= high) & (step > 0))
            if not blocked.any():
                break
            free &= ~blocked
        z = (z + step).clip(low, high)
        residuals, slopes = equations(z)
        if not (np.isfinite(residuals).all() and np.isfinite(slopes).all()):
            return None
    return z if (np.abs(residuals) <= 1e-9 * (np.abs(slopes) @ np.abs(z)) + 1e-14).all() else None
