"""What of a controller will not fit single precision. It needs no C compiler."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..layout.layout import Layout
from ..model.checks import Floats
from ..model.overflow import GUARDS
from ..problem.lowering import tables_of
from ..runtime.controller import Controller

_COARSE = 0.2  # of a standard deviation, for the step from one float to the next
_COARSE_RANGE = 1e-3  # of an input's range
# Beyond these, the products that a step forms leave the range of a float.
_LEAST_SQUARE, _MOST_SQUARE = 1e-24, 1e20
_LEAST, _MOST = 1e-37, 1e37
_SQUARES = ("Q", "R", "P_N", "R_du", "output_weight", "W", "V", "x_penalty", "c_penalty", "cov", "drift")


def _step_at(sizes: Any) -> Floats:
    return np.ldexp(1.0, np.frexp(sizes)[1] - 24) * (np.asarray(sizes) > 0)


def _coarse(kind: str, names: Any, sizes: Floats, deviations: Floats) -> Iterator[str]:
    for name, size, step, deviation in zip(names, sizes, _step_at(sizes), deviations, strict=True):
        if 0 < _COARSE * deviation < step:
            yield (
                f"{kind} {name!r} reaches {size:.3g}, where floats are {step:.2g} apart, and its standard "
                f"deviation is {deviation:.2g}. Count it from a nearer origin"
            )


def _resolutions(controller: Controller) -> Iterator[str]:
    problem, ws, model = controller.problem, controller._ws, controller.problem.model
    states = np.vstack([controller.x_hat, controller.plan_x, tables_of(problem)["x_ref"]])
    sizes = np.r_[np.abs(states).max(axis=0), np.abs(ws.estimate[model.nx :])]
    variances = np.diag(controller.plan_cov[-1] if ws.layout.filters else ws.W_estimated).clip(0)
    deviations = np.sqrt(variances)
    # A state with no noise must still be able to make its planned moves.
    moves = np.abs(np.diff(controller.plan_x, axis=0)).max(axis=0)
    deviations[: model.nx] = np.where(variances[: model.nx] > 1e-60, deviations[: model.nx], 0.05 * moves)
    yield from _coarse("state", model.state_names, sizes[: model.nx], deviations[: model.nx])
    yield from _coarse(
        "parameter", model._signature.labels(problem.estimate), sizes[model.nx :], deviations[model.nx :]
    )
    if ws.layout.filters:
        readings = np.maximum(np.abs(ws.y_expected), np.abs(ws.C_now) @ sizes * (problem.C is not None))
        noise = np.diag(ws.V_now if ws.layout.sensor_noise.n_rows else ws.new_V)
        yield from _coarse("reading", range(len(readings)), readings, np.sqrt(noise.clip(0)))
    room, largest = problem.u_max - problem.u_min, np.abs(controller.plan_u).max(axis=0)
    for name, size, step, width in zip(model.input_names, largest, _step_at(largest), room, strict=True):
        if 0 < _COARSE_RANGE * width < step:
            yield f"input {name!r} reaches {size:.3g}, and floats are too coarse for its range, {width:.2g}"


def _outside(values: Any, least: float, most: float) -> Floats:
    sizes = np.abs(np.ravel(values))
    return np.asarray(sizes[np.isfinite(sizes) & (sizes > 0) & ((sizes < least) | (sizes > most))])


def _data(controller: Controller, layout: Layout) -> Iterator[tuple[str, Any, float, float]]:
    """Each setting's name and values, and the least and the most that are safe."""
    problem, ws = controller.problem, controller._ws
    for name in _SQUARES:
        value = getattr(ws, f"new_{name}" if f"new_{name}" in layout.fields else name)
        value = np.diag(value) if value.ndim == 2 else value
        # What an exact sensor leaves of a variance is rounding.
        yield name.replace("c_", "a constraint's "), value, _LEAST_SQUARE * (name != "cov"), _MOST_SQUARE
    for name, table in tables_of(problem).items():
        yield name, table, 0, _MOST_SQUARE**0.5
    for name, value in problem.model.params.items():
        yield f"parameter {name!r}", value, _LEAST, _MOST


def _beyond(name: str, values: Any, least: float, most: float) -> Iterator[str]:
    for size in _outside(values, least, most)[:1]:
        yield f"{name} holds {size:.3g}, which is too {'large' if size > 1 else 'small'}. Change its units"


def check_range(controller: Controller, layout: Layout) -> None:
    """Refuse a number that no float is near. A tiny weight or variance may well stand for 0."""
    floats = np.finfo(np.float32)
    for name, values, _, _ in _data(controller, layout):
        least = float(floats.smallest_subnormal) if name.startswith("parameter ") else 0
        for misfit in _beyond(name, values, least, float(floats.max)):
            raise ValueError(f'With precision="single", {misfit}, or export in double precision')


def misfits(controller: Controller, layout: Layout) -> list[str]:
    """Each names what may not fit, and why."""
    formulas = (
        (f"a formula of the {name.replace('_', ' ')}", list(numbers - GUARDS), _LEAST, _MOST)
        for name, numbers in layout.literals().items()
    )
    ranges = (misfit for each in (*_data(controller, layout), *formulas) for misfit in _beyond(*each))
    return [*_resolutions(controller), *ranges]
