"""A problem in the kernels' terms: what they are compiled for, and the values of their fields."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..compiler.parts import run_as_python
from ..kernels.codes import DUAL, NOMINAL, SELF_REFLECTIVE
from ..kernels.objectives import nominal
from ..layout.layout import CAPACITIES, Layout
from ..model.checks import Floats
from ..model.signature import flat
from ..model.stage_function import stacked_code
from .angles import periods, quaternion_readings
from .constraint import SETTABLE
from .discrete import level_counts, level_fields
from .statement import Statement

# What the setters can change, besides the previews, the parameters and the constraints.
WEIGHTS = ("Q", "P_N", "R", "R_du", "x_penalty", "barrier", "output_weight")
BOUNDS = ("u_min", "u_max", "du_max", "x_min", "x_max")
SETTINGS = (*WEIGHTS, "W", "V", *BOUNDS)
REFERENCES = ("x_ref", "u_ref", "output_ref")


def stages_of(problem: Statement) -> int:
    return max(problem._delays) + problem.horizon


def stage_lengths(problem: Statement) -> Floats:
    """In samples, with the stages of the delay."""
    return np.r_[np.ones(max(problem._delays)), problem.stage_samples]


def sample_capacity(problem: Statement) -> int:
    """The rows of a preview, rounded up so that like problems share their code. 0 if no stage is long."""
    rows = int(stage_lengths(problem).sum()) + 1
    return max(256, 1 << (rows - 1).bit_length()) if problem._has_long_stages else 0


@functools.lru_cache(maxsize=256)
def _shared(layout: Layout) -> Layout:
    """The first one like it, so that controllers share what a layout works out and keeps."""
    return layout


def layout_of(
    problem: Statement,
    objective: int,
    purpose: str,
    *,
    second_order: bool = False,
    substeps: int | None = None,
    **options: Any,
) -> Layout:
    """Each function gets only the derivatives that this objective needs."""
    stepper, signature = problem.model._stepper, problem.model._signature
    variables = signature.indices(problem.estimate), signature.indices(problem.forecast)
    order = 3 if objective == SELF_REFLECTIVE else 1 if objective == NOMINAL else 2
    priced = bool(problem.cost or problem.terminal_cost)
    # Where Gauss-Newton lacks curvature, the line search keeps changing ω, and the dual weights never settle.
    exact = priced or (objective == DUAL and purpose == "offline")
    needs = {"jacobian_gradient": order > 1, "weighted_hessian": exact or order > 2, "third": order > 2}
    orders = max(order, 2) if priced else order, 2 if second_order else min(order, 2)
    model = stepper.code(orders, *variables, tuple(name for name, needed in needs.items() if needed))
    if substeps and model.dynamics.hessian_at:  # only the passes for curvature keep each substep's points
        model = dataclasses.replace(model, substeps=substeps)
    costs = (problem.cost, problem.terminal_cost, *filter(None, [problem.outputs]))
    limits = tuple(constraint._traced for constraint in problem.constraints)
    W, V = (noise if callable(noise) else None for noise in (problem.W, problem.V))
    sensor_noise = stacked_code((V,), 2 if second_order else min(order, 2), *variables)
    options.setdefault("capacity", next(capacity for capacity in CAPACITIES if capacity > stages_of(problem)))
    options.setdefault("sample_capacity", sample_capacity(problem))
    layout = Layout(
        model,
        purpose,
        ny=problem._ny,
        objective=objective,
        rate_terms=problem.R_du is not None,
        state_bounds="" if problem.x_min is None else "hard" if problem.x_penalty is None else "soft",
        angle_states=problem.angle_states,
        quaternion_states=problem.quaternion_states,
        quaternion_readings=quaternion_readings(problem),
        forecast_sizes=tuple(np.size(rows[0]) for rows in problem.forecast.values()),
        costs=stacked_code(costs, 3 if objective == DUAL else max(order, 2), *variables),
        exact_hessian=exact and bool(model.dynamics.hessian_at),
        constraints=stacked_code(limits, 2, *variables),
        terminal_rows=tuple(bool(c.terminal) for c in problem.constraints for _ in range(c._traced.n_rows)),
        process_noise=stacked_code((W,), min(order, 2), *variables),
        sensor_noise=sensor_noise,
        second_order=second_order and bool(model.sensor.hessian_at or sensor_noise.hessian_at),
        delayed=objective == DUAL and any(problem._delays),
        has_range=problem.x_range is not None,
        follows_lqr=purpose == "controller" and problem._is_lqr,
        has_tail=problem._is_open_ended,
        mixed_delays=len(set(problem._delays)) > 1,
        level_counts=level_counts(problem),
        **options,
    )
    return _shared(layout)


def filter_layout(problem: Statement, purpose: str, second_order: bool, **options: Any) -> Layout:
    """The filter alone, so that costs and limits make no difference to what is compiled."""
    whole = layout_of(problem, NOMINAL, purpose, second_order=second_order)
    model = problem.model._stepper.code((1, 1 + second_order), whole.model.learnt, whole.model.forecast_at)
    kept = (
        "ny",
        "forecast_sizes",
        "process_noise",
        "sensor_noise",
        "second_order",
        "has_range",
        "quaternion_states",
        "quaternion_readings",
    )
    return _shared(Layout(model, purpose, **{name: getattr(whole, name) for name in kept}, **options))


def constraint_rows(problem: Statement, field: str) -> Floats:
    return np.concatenate([np.zeros(0), *(constraint._rows(field) for constraint in problem.constraints)])


def plain_settings(problem: Statement) -> dict[str, Any]:
    """Each of `SETTINGS` that the problem has as numbers, and the risk of hard state bounds."""
    values = {name: getattr(problem, name) for name in SETTINGS}
    values["x_risk"] = problem.x_risk if problem.x_min is not None and problem.x_penalty is None else None
    return {name: value for name, value in values.items() if value is not None and not callable(value)}


def settings_of(problem: Statement) -> dict[str, Any]:
    """The fields whose role is "setting", but for those that the problem has no use for."""
    settings = plain_settings(problem)
    for field in SETTABLE:
        settings[f"c_{field}"] = constraint_rows(problem, field)
    return settings | {"params": flat(problem.model._params), "terminal_centre": problem._terminal_centre}


def tables_of(problem: Statement) -> dict[str, Floats]:
    """The table of each track, in their order, under the name of a reference or as "forecast.name"."""
    references = {name: getattr(problem, name) for name in REFERENCES}
    tables = {name: np.atleast_2d(rows) for name, rows in references.items() if rows is not None}
    return tables | {
        f"forecast.{name}": rows.reshape(len(rows), -1) for name, rows in problem.forecast.items()
    }


def fixed_fields(problem: Statement) -> dict[str, Any]:
    model = problem.model
    learnt = [each for name, each in problem.estimate.items() for _ in model._signature.indices([name])]
    sensor = np.zeros((problem._ny, model.nx + len(learnt)))
    sensor[:, : model.nx] = 0 if problem.C is None else problem.C
    delays = {"delays": problem._delays} if len(set(problem._delays)) > 1 else {}
    decay, drift = np.reshape(
        [each._dynamics(error) for each, error in zip(learnt, problem._is_error, strict=True)], (-1, 2)
    ).T
    return model._stepper.fixed_fields() | {
        **delays,
        **({"decay": decay} if problem._is_error.any() else {}),
        **({} if problem.x_range is None else {"x_range": problem.x_range}),
        "T": stages_of(problem),
        "delay": min(problem._delays),
        "longest_delay": max(problem._delays),
        "sensor_matrix": sensor,
        "sensed": np.c_[
            (sensor != 0).argmax(axis=1), sensor.shape[1] - (sensor != 0)[:, ::-1].argmax(axis=1)
        ],
        "scheduled": set(problem.measure_every) != {1},
        "measure_every": problem.measure_every,
        "period": periods(problem),
        "theta_min": [each.lower for each in learnt],
        "theta_max": [each.upper for each in learnt],
        "drift": drift,
    }


def planning_fields(problem: Statement, layout: Layout) -> dict[str, Any]:
    """The fixed fields of discrete inputs and of long stages."""
    fields = level_fields(problem) if problem.discrete else {}
    if problem._has_long_stages:
        lengths = np.r_[stage_lengths(problem), np.ones(layout.capacity - stages_of(problem))]
        fields |= {"stage_samples": lengths, "samples_before": np.r_[1, lengths[:-1]]}
        fields |= {"stage_start": lengths.cumsum() - lengths, "most_samples": lengths.max()}
        if problem._is_error.any():
            fields["stage_decay"] = fixed_fields(problem)["decay"] ** lengths[:, None]
    return fields


def stage_pricer(problem: Statement) -> Callable[[Floats, Floats], float]:
    """The kernels' own cost of stage 0, run as Python so that nothing is compiled."""
    layout = layout_of(problem, NOMINAL, "offline", capacity=1, sample_capacity=0)
    first = {name: table[0] for name, table in tables_of(problem).items()}
    p = problem._reference_at(0)[2]
    values = {
        "T": 1,
        "theta": problem._theta_of(p),
        "forecast": p[list(layout.model.forecast_at)],
    }
    values = layout.plain_values(**settings_of(problem) | first | values)

    def price(x: Floats, u: Floats) -> float:
        at, sizes = values | {"x": x[None], "u": u[None], "u_before": u[None]}, layout.costs
        try:
            total = run_as_python(nominal.quadratic_cost, at, 0, np.zeros(values["nw"]))
            if sizes.n_rows:
                mu, slopes = np.zeros(sizes.n_rows), np.zeros(len(sizes.jacobian_at))
                total += run_as_python(nominal.traced_cost, at, 0, mu, slopes)
        except (ArithmeticError, ValueError):  # where compiled code would give NaN
            return math.nan
        return float(total)

    return price
