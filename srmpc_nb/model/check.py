"""Check a model's derivatives against those of its functions."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import checks
from .checks import Floats
from .equations import Equations
from .model import Model
from .signature import flat

_BELOW = {"jacobian": "rhs", "hessian": "jacobian", "third": "hessian"}
_BELOW |= {"measure_jacobian": "measure", "measure_hessian": "measure_jacobian"}
_TOLERANCE = 1e-6
_SLIP = 1e-3  # less is a rounded constant, which does a controller no harm
_STEPS = (1e-3, 1e-5, 1e-7)  # no single step suits every scale


def check_derivatives(model: Model, x: ArrayLike, u: ArrayLike) -> None:
    """Raise `ValueError`, naming the function and the entry, where a derivative is wrong at this point.

    Choose a point with no zero in it, since a zero hides a wrong factor.
    """
    z = np.concatenate([checks.vector("x", x, model.nx), checks.vector("u", u, model.nu)])
    p = flat(model._params)
    for name in model._equations.names():
        claimed = _evaluate(model._equations, name, z, p)
        for index in np.argwhere(~np.isfinite(claimed)).tolist():
            raise ValueError(f"{name} is not finite at this point: out{index} is {claimed[tuple(index)]}")
        if name in _BELOW:
            for fault in _faults(model, name, z, p, _TOLERANCE):
                raise ValueError(fault)


def refuse_slips(model: Model, names: list[str], z: Floats, p: Floats) -> None:
    """Raise where one of these functions was derived by hand, and is plainly wrong at this point."""
    equations = model._equations
    for name in filter((equations.traced | equations.untraced).__contains__, names):
        with np.errstate(all="ignore"):
            for fault in _faults(model, name, z, p, _SLIP):
                raise ValueError(f"{fault}, at x={z[: model.nx]} and u={z[model.nx :]}")


def _faults(model: Model, name: str, z: Floats, p: Floats, tolerance: float) -> Iterator[str]:
    equations, variables = model._equations, (*model.state_names, *model.input_names)
    claimed = _evaluate(equations, name, z, p)
    if name in equations.traced:
        source = f"differentiating {'measure' if name.startswith('measure') else 'rhs'} gives"
        right = _evaluate(equations.without_derivatives(), name, z, p)
        # What cancels in one formula need not in the other.
        sizes = np.where(np.abs(z) > 1e-9, np.abs(z), 1.0)
        noise = 1e-12 * (np.abs(right) * sizes).sum(axis=-1, keepdims=True) / sizes + 1e-14
        wrong = np.abs(claimed - right) > tolerance * np.abs(right) + noise
    else:
        source = f"differences of {_BELOW[name]} give"
        columns = [_against_differences(equations, name, claimed, z, p, a, tolerance) for a in range(len(z))]
        wrong, right = (np.stack(parts, axis=-1) for parts in zip(*columns, strict=True))
    for entry in map(tuple, np.argwhere(wrong).tolist()):
        yield (
            f"{name} is wrong at out{list(entry)}, a derivative in {variables[entry[-1]]}: it gives "
            f"{claimed[entry]:.9g}, but {source} {right[entry]:.9g}"
        )


def _against_differences(
    equations: Equations, name: str, claimed: Floats, z: Floats, p: Floats, column: int, tolerance: float
) -> tuple[Floats, Floats]:
    """Where one column is wrong, and what it should be. Differences count only where two steps agree."""
    slopes, noises = zip(
        *(_difference(equations, _BELOW[name], z, p, column, h) for h in _STEPS), strict=True
    )

    def near(value: Floats, n: int) -> Any:
        return np.asarray(np.abs(value - slopes[n]) <= tolerance * np.abs(slopes[n]) + noises[n])

    right = [near(claimed[..., column], n) for n in range(len(_STEPS))]
    # The rounding allowance of a small step must not excuse what a larger one shows clearly.
    settled = near(slopes[0], 1)
    return ~right[0] & ~right[1] & (settled | (near(slopes[1], 2) & ~right[2])), slopes[1]


def _evaluate(equations: Equations, name: str, z: Floats, p: Floats) -> Floats:
    return equations.evaluate(name, z[: equations.signature.nx], z[equations.signature.nx :], p)


def _difference(
    equations: Equations, name: str, z: Floats, p: Floats, column: int, relative_step: float
) -> tuple[Floats, Floats]:
    """A fourth-order central difference, and a bound on its rounding error."""
    step = relative_step * (abs(z[column]) if abs(z[column]) > 1e-9 else 1.0)
    points = [z + multiple * step * np.eye(len(z))[column] for multiple in (-2, -1, 1, 2)]
    values = np.array([_evaluate(equations, name, point, p) for point in points])
    slope = np.tensordot([1, -8, 8, -1], values, 1) / (12 * step)
    return slope, 1e-14 * np.abs(values).max(axis=0) / step + 1e-12
