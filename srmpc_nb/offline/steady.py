"""Where a plant can rest."""

from collections.abc import Mapping

import numpy as np

from ..model import checks
from ..model.checks import Floats
from ..problem.problem import Problem


def steady_state(problem: Problem, states: Mapping[int | str, float] | None = None) -> tuple[Floats, Floats]:
    """`(x_ref, u_ref)` at rest and inside the input bounds, with the given states pinned.

    The search starts from the problem's references, and where there is a choice it stays near them.
    """
    from scipy.optimize import least_squares  # slow to import

    model = problem.model
    nx, names = model.nx, model.state_names
    *reference, p = problem._reference_at(problem.horizon)
    z = np.concatenate(reference)
    low, high = np.r_[[-np.inf] * nx, problem.u_min], np.r_[[np.inf] * nx, problem.u_max]
    for key, value in (states or {}).items():
        if isinstance(key, str) and key not in names:
            raise ValueError(f"states names {key!r}, but the model's states are {list(names)}")
        index = (
            names.index(key)
            if isinstance(key, str)
            else checks.whole_number("an index in states", key, 0, nx - 1)
        )
        low[index] = high[index] = checks.vector(f"states[{key!r}]", value, 1)[0]
    z, free = z.clip(low, high), low < high
    kept = np.eye(nx, len(z)) * (model.integrator == "map")

    def drift(values: Floats) -> Floats:
        z[free] = values
        return model._equations.evaluate("rhs", z[:nx], z[nx:], p) - kept @ z

    def slopes(values: Floats) -> Floats:
        z[free] = values
        return model._equations.evaluate("jacobian", z[:nx], z[nx:], p) - kept

    def newton() -> bool:
        """Least-norm steps, which reach full precision. Whether the plant is then at rest."""
        for _ in range(30):
            step = np.linalg.lstsq(slopes(z[free])[:, free], drift(z[free]), rcond=None)[0]
            if not np.isfinite(drift((z[free] - step).clip(low[free], high[free]))).all():
                return False
        return bool((np.abs(drift(z[free])) <= 1e-9 * (np.abs(slopes(z[free])) @ np.abs(z)) + 1e-14).all())

    # A reference of 0 is often a point where the slopes vanish, so there are other starts.
    middle = np.where(
        np.isfinite(low) & np.isfinite(high), np.nan_to_num(low) / 2 + np.nan_to_num(high) / 2, z + 1
    )
    for start in (z[free], (z + 1).clip(low, high)[free], middle.clip(low, high)[free]):
        if not np.isfinite(drift(start) + slopes(start).sum()).all():
            continue
        if newton():
            return z[:nx], z[nx:]
        if free.any():
            limits = low[free], high[free]
            drift(
                least_squares(drift, start, lambda v: slopes(v)[:, free], limits, x_scale="jac", gtol=1e-14).x
            )
            if newton():
                return z[:nx], z[nx:]
    raise ValueError(
        f"found no steady state with states={dict(states or {})} inside the input bounds. "
        "Pin fewer states, widen the bounds, or give the problem an x_ref and u_ref nearer to it"
    )
