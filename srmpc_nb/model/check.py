"""Check a model's derivatives against differences of the function one order below."""

import numpy as np
from numpy.typing import ArrayLike

from . import checks
from .checks import Floats
from .model import Model

_BELOW = {"jacobian": "rhs", "hessian": "jacobian", "third": "hessian"}
_BELOW |= {"measure_jacobian": "measure", "measure_hessian": "measure_jacobian"}
_TOLERANCE = 1e-6
_STEPS = (1e-3, 1e-5, 1e-7)  # no single step suits every scale


def check_derivatives(model: Model, x: ArrayLike, u: ArrayLike) -> None:
    """Raise `ValueError`, naming the function and the entry, where a derivative is wrong at this point.

    Choose a point with no zero in it, since a zero hides a wrong factor.
    """
    z = np.concatenate([checks.vector("x", x, model.nx), checks.vector("u", u, model.nu)])
    variables = (*model.state_names, *model.input_names)
    for name in model._equations.names():
        claimed = _evaluate(model, name, z)
        for index in np.argwhere(~np.isfinite(claimed)).tolist():
            raise ValueError(f"{name} is not finite at this point: out{index} is {claimed[tuple(index)]}")
        for column in range(len(z) if name in _BELOW else 0):
            tries = [_difference(model, _BELOW[name], z, column, step) for step in _STEPS]
            right = [
                np.abs(claimed[..., column] - slope) <= _TOLERANCE * np.abs(slope) + noise
                for slope, noise in tries
            ]
            # The rounding allowance of a small step must not excuse what a larger one shows clearly.
            settled = np.abs(tries[0][0] - tries[1][0]) <= _TOLERANCE * np.abs(tries[0][0]) + tries[1][1]
            for index in np.argwhere(~(right[0] | right[1] | (right[2] & ~settled))).tolist():
                entry = (*index, column)
                raise ValueError(
                    f"{name} is wrong at out{list(entry)}, a derivative in {variables[column]}: it gives "
                    f"{claimed[entry]:.9g}, but differences of {_BELOW[name]} give "
                    f"{tries[1][0][tuple(index)]:.9g}"
                )


def _evaluate(model: Model, name: str, z: Floats) -> Floats:
    return model._equations.evaluate(name, *model._point(z[: model.nx], z[model.nx :]))


def _difference(
    model: Model, name: str, z: Floats, column: int, relative_step: float
) -> tuple[Floats, Floats]:
    """A fourth-order central difference, and a bound on its rounding error."""
    step = relative_step * (abs(z[column]) if abs(z[column]) > 1e-9 else 1.0)
    points = [z + multiple * step * np.eye(len(z))[column] for multiple in (-2, -1, 1, 2)]
    values = np.array([_evaluate(model, name, point) for point in points])
    slope = np.tensordot([1, -8, 8, -1], values, 1) / (12 * step)
    return slope, 1e-14 * np.abs(values).max(axis=0) / step + 1e-12
