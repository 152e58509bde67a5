"""Between a controller and the entries of its file, which docs/production.md describes."""

import dataclasses
import os
from typing import Any

import numpy as np

from ..kernels.codes import ANSWERED, FRESH, PREPARED
from ..kernels.estimator.fields import Adaptation
from ..kernels.mpc.fields import SecondPlan
from ..kernels.roles import Field
from ..kernels.sqp.fields import Scales, Step
from ..layout.record import Record
from ..model.signature import flat
from ..problem import lowering
from ..problem.constraint import DEFAULT_RISK, SETTABLE
from ..problem.objective import ExperimentDesign, Objective
from ..problem.problem import Problem
from ..storage import controller_file
from ..storage.controller_file import Arrays
from . import loading

_PHASES = {FRESH: "new", PREPARED: "prepared", ANSWERED: "answered"}


def _lasting(*parts: type) -> list[str]:
    fields = (
        (name, field) for part in parts for name, field in vars(part).items() if isinstance(field, Field)
    )
    return [name for name, field in fields if field.role == "lasting"]


# Each entry of the state, and the field that holds it in this release.
_STATE = {
    "filter.estimate": "estimate",
    "filter.cov": "cov",
    "filter.samples_until_due": "wait",
    "filter.failed_predictions": "stalls",
    "gate.streak": "streak",
    "gate.usual_size": "usual_size",
    "gate.returns": "returns",
    "filter.prior_cov": "prior_cov",
    "filter.innovation": "innovation",
    "gate.calm_samples": "calm",
    "gate.trusted_estimate": "trusted_estimate",
    "gate.trusted_cov": "trusted_cov",
    "gate.trusted_readings": "trusted_y",
    "plan.x": "x",
    "plan.u": "u",
    "plan.expected_loss": "E",
    "plan.loss_gradient": "sigma",
    "plan.fallbacks": "failures",
    "plan.roots_clipped": "lenient",
    "input.last_sent": "answer",
    "input.acting": "u_held",
    "pending.settings": "settings_changed",
    "pending.learnt": "new_theta",
    "previews.next_row": "cursor",
    "previews.acting_forecast": "forecast_held",
    "previews.sample_rows": "sample_rows",
    **{f"levels.{name}": name for name in ("last_input", "dwelt")},
    **{
        f"report.{name}": name
        for name in ("status", "prepare_us", "feedback_us", "worst_us", "overruns", "steps")
    },
    **{
        f"active.{name}": name
        for name in (*lowering.SETTINGS, *lowering.REFERENCES, "x_risk", "forecast", "params")
    },
    **{f"active.constraints.{name}": f"c_{name}" for name in SETTABLE},
    "active.terminal_centre": "terminal_centre",
}

# Entries that a file may lack, with what stands in for each. Hints only speed up or steady the next steps.
_OPTIONAL = {
    "pending.has_plan": ("replanned", 0),
    "pending.plan": ("new_plan", 0),
    **{f"gate.{name}": (name, np.nan) for name in ("rejected_y", "refuted_y")},
    **{f"gate.{name}": (name, 0) for name in ("jumped_by", "last_y", "liveliness")},
    **{f"watch.{name}": (name, 0) for name in ("means", "last_sign", "alarm", "variety", "repeats")},
    **{f"filter.{name}": (name, 0) for name in ("silence", "absence")},
    **{
        f"adaptation.{name}": (name, 0)
        for name in (*_lasting(Adaptation), "planned_disturbance", "trusted_disturbance", "trusted_factors")
    },
    "active.lqr": ("lqr", 0),
    "hints.lqr_point": ("lqr_point", 0),
    **{f"tail.{name}": (f"tail_{name}", 0) for name in ("counts", "stages", "fits", "age")},
    **{f"tail.{name}": (f"tail_{name}", 0) for name in (*lowering.REFERENCES, "forecast")},
    "tail.cost": ("tail", 0),
    "active.open_ended": ("open_ended", 1),
    "hints.extra_substeps": ("extra_substeps", 0),
    **{f"hints.{name}": (name, 0) for name in ("substeps_age", "rates_checked", "motion_checked")},
    "report.samples": ("samples", 0),
    "input.applied": ("applied", 0),
    "report.iterations": ("steps_taken", 0),
    "report.factorisations": ("factorised_qps", 0),
    "report.residual": ("kkt_residual", 0),
    **{f"report.search.{name}": (name, 0) for name in ("nodes", "ended")},
    **{f"hints.search.{name}": (name, 0) for name in ("level", "best_level", "decided", "depth")},
    "hints.spreads": ("row_spread", 0),
    "hints.state_variances": ("state_variance", 0),
    "hints.saturation": ("saturation", 0),
    "hints.limit_weights": ("row_weight", 0),
    "hints.forces": ("limit_multiplier", 0),
    "hints.row_units": ("row_scale", 1),
    "hints.row_units_hold": ("scaled", 0),
    "hints.steady_backoffs": ("steady_backoff", np.inf),
    **{f"hints.{name}": (name, 0) for name in ("cramped_for", "wants_slopes", "widening")},
    **{f"hints.{name}": (name, 0) for name in ("settled", "turn", "turn_adjoint")},
    "hints.sqp.hessian_scale": ("hessian_scale", 1),
    **{
        f"hints.sqp.{name}": (name, 0)
        for name in (
            *("side", "multiplier", "costate", "stopped_at", "reading_variance"),
            *("relaxed_gradient", "relaxation", "loss_slope", "damping"),
            *_lasting(Scales, Step, SecondPlan),
        )
    },
}


def _window_entries(ws: Record) -> dict[str, str]:
    """They count only all together, and only in a window of the same kind."""
    fields = ws.layout.fields.items()
    return {
        f"window.{name}": name
        for name, field in fields
        if field.role == "lasting" and field.when in ("has_window", "moving_horizon", "bounded_path")
    }


def _part_in_use(ws: Record, name: str) -> Any:
    """None where this controller has no such field."""
    if name not in ws.layout.fields or not getattr(ws, name).size:
        return None
    field = getattr(ws, name)
    if name == "sample_rows":
        return field[: ws.stage_start[ws.T] + 1]
    if ws.layout.fields[name].axes[:1] != ("stage",):
        return field
    return field[: ws.T + (0 if name in ("u", "sigma", "saturation") else 1)]


def _identity(problem: Problem, objective: Objective, ws: Record) -> Arrays:
    """What no setter changes."""
    model, constraints = problem.model, problem.constraints
    functions = (name for name in ("cost", "terminal_cost", "outputs") if getattr(problem, name))
    return {
        "state_names": model.state_names,
        "input_names": model.input_names,
        "param_names": model._signature.labels(model.params),
        "dt": model.dt or 0.0,
        "substeps": model.substeps or 1,
        "integrator": model.integrator,
        "horizon": problem.horizon,
        "stage_samples": problem.stage_samples if problem._has_long_stages else [],
        "discrete": list(problem.discrete),
        "levels": np.concatenate([[], *(each._table.ravel() for each in problem.discrete.values())]),
        "switch_cost": [each.switch_cost for each in problem.discrete.values()],
        "input_delay": problem.input_delay,
        "C": [] if problem.C is None else problem.C,
        "measure_every": problem.measure_every,
        "angles": problem.angles,
        "angle_states": problem.angle_states,
        "quaternion_states": problem.quaternion_states,
        "learnt": list(problem.estimate),
        "estimate": [dataclasses.astuple(learnt)[:4] for learnt in problem.estimate.values()],
        "correlation": [
            each.correlation or 0 for name, each in problem.estimate.items() if name in problem.forecast
        ],
        "x_range": [] if problem.x_range is None else problem.x_range,
        "forecast": list(problem.forecast),
        "cost_functions": list(functions),
        "constraints": [constraint.name for constraint in constraints],
        "constraint_rows": [(constraint._traced.n_rows, constraint.terminal) for constraint in constraints],
        "objective": objective.criterion if isinstance(objective, ExperimentDesign) else objective,
        "filter": [] if ws.layout.filters else "none",
        "design_weight": getattr(objective, "weight", []),
    }


def _settings(problem: Problem) -> Arrays:
    values = dict.fromkeys((*lowering.SETTINGS, "x_risk")) | lowering.plain_settings(problem)
    values |= {name: getattr(problem, name) for name in lowering.REFERENCES}
    values |= {f"constraints.{field}": lowering.constraint_rows(problem, field) for field in SETTABLE}
    values |= {f"forecast[{index}]": rows for index, rows in enumerate(problem.forecast.values())}
    return {"params": flat(problem.model._params)} | {
        name: [] if v is None else v for name, v in values.items()
    }


def _behaviour(problem: Problem, point: Any) -> Arrays:
    """What the functions give near a point. Unlike their source, no release changes that."""
    model = problem.model
    x, u = np.split(point * 1.01 + 0.01 * np.arange(1, len(point) + 1), [model.nx])
    p = problem._reference_at(0)[2]
    costs = [problem.cost, problem.terminal_cost, problem.outputs]
    functions: dict[str, Any] = {
        "probe_costs": costs,
        "probe_noise": list(filter(callable, (problem.W, problem.V))),
        "probe_constraints": [c._traced for c in problem.constraints],
    }
    with np.errstate(all="ignore"):
        found = {
            "probe_values": [
                model._equations.evaluate(n, x, u, p) for n in ("rhs", "measure")[: 2 if model.ny else 1]
            ]
        }
    found |= {
        name: [f.rows(*np.atleast_2d(x, u, p))[0] for f in group if f] for name, group in functions.items()
    }
    return {name: np.concatenate([[], *values]) for name, values in found.items()}


def _prefixed(prefix: str, values: Arrays) -> Arrays:
    return {f"{prefix}.{name}": value for name, value in values.items()}


def save(
    path: str | os.PathLike[str], ws: Record, problem: Problem, first: Problem, objective: Objective
) -> None:
    point = np.concatenate([ws.trusted_estimate[: problem.model.nx], ws.answer])
    rule = problem._given["P_N"]
    fields = _STATE | {entry: name for entry, (name, _) in _OPTIONAL.items()} | _window_entries(ws)
    if ws.layout.follows_lqr:
        fields |= {f"pending.{name}": f"new_{name}" for name in ("P_N", "terminal_centre")}
    state = {entry: _part_in_use(ws, name) for entry, name in fields.items()}
    arrays = {
        **_prefixed("problem", _identity(problem, objective, ws)),
        **_prefixed("first", _settings(first)),
        **_prefixed("now", _settings(problem)),
        **{entry: value for entry, value in state.items() if value is not None},
        **_behaviour(problem, point),
        "phase": _PHASES[int(ws.phase)],
        "P_N_rule": "Q" if rule is None else rule if isinstance(rule, str) else "given",
        "probe_point": point,
    }
    controller_file.write(path, arrays)


def _differences(arrays: Arrays, expected: Arrays) -> list[str]:
    """An entry that a file lacks is empty: its problem had no such thing."""
    return [name for name, value in expected.items() if not _same(arrays.get(name, np.zeros(0)), value)]


def _same(stored: Any, value: Any) -> bool:
    """Entry by entry, up to rounding. That of a square matrix goes by its diagonal, as `"lqr"` needs."""
    value = np.asarray(value)
    if stored.shape != value.shape:
        return False
    if "U" in (stored.dtype.kind, value.dtype.kind):
        return bool(stored.tolist() == value.tolist())
    rounding: Any = 0.0
    if value.ndim == 2 and len(value) == value.shape[1] and (value == value.T).all():
        root = np.sqrt(np.abs(np.where(np.isfinite(np.diag(value)), np.diag(value), 0)))
        rounding = 1e-12 * np.outer(root, root)
    with np.errstate(invalid="ignore"):
        close = np.abs(stored - value) <= 1e-9 * np.abs(np.where(np.isfinite(value), value, 0)) + rounding
    return bool((close | (stored == value) | (np.isnan(stored) & np.isnan(value))).all())


def _other_equations(arrays: Arrays, problem: Problem) -> list[str]:
    titles = {
        "probe_values": "the model's equations",
        "probe_costs": "the cost's functions",
        "probe_noise": "the noise's functions",
        "probe_constraints": "the constraints' functions",
    }
    different = []
    for name, value in _behaviour(problem, arrays["probe_point"]).items():
        stored = arrays.get(name, np.zeros(0))
        # Terms cancel near a steady state, and another library may round them otherwise.
        size = 1e-14 * np.abs(value[np.isfinite(value)]).max(initial=0)
        if stored.shape != value.shape or not np.allclose(
            stored, value, rtol=1e-9, atol=size, equal_nan=True
        ):
            different.append(titles[name])
    return different


def restore(
    path: str | os.PathLike[str], ws: Record, first: Problem, objective: Objective, by_default: bool
) -> Problem:
    """Load the state, and return the problem with the saved settings.

    The controller must have been made with the settings that the saved one started with, or ended with.
    Otherwise the file would silently undo an edit to the program.
    """
    arrays = controller_file.read(path)
    try:
        if by_default and objective == "dual" and arrays["version"] == 1:
            arrays = _under_todays_default(arrays)
        arrays = _without_unused_risks(arrays)
        different = _differences(arrays, _prefixed("problem", _identity(first, objective, ws)))
        if not different and _differences(arrays, _prefixed("now", _settings(first))):
            different = _differences(arrays, _prefixed("first", _settings(first)))
        if not different:
            problem, state = _saved_problem(arrays, first), _checked_state(arrays, ws)
            different = _other_equations(arrays, problem)
    except (KeyError, TypeError, ValueError) as error:
        raise controller_file.damaged(path, error) from None
    if different:
        names = {f"forecast[{i}]": f"forecast[{name!r}]" for i, name in enumerate(first.forecast)}
        listed = ", ".join(names.get(name, name) for name in (entry.split(".", 1)[-1] for entry in different))
        raise ValueError(f"{os.fspath(path)} was saved for another problem: it differs in {listed}")
    loading.post_settings(ws, problem)
    loading.post_tables(ws, problem)
    for name, value in state.items():
        _part_in_use(ws, name)[...] = value
    if ws.layout.follows_lqr:
        if "active.lqr" not in arrays:
            ws.set(lqr=problem._is_lqr)
        elif problem._is_lqr:
            ws.set(
                new_P_N=arrays["pending.P_N"], new_terminal_centre=arrays.get("pending.terminal_centre", 0)
            )
    loading.load_lasting_state(ws, {})
    return problem


def _under_todays_default(arrays: Arrays) -> Arrays:
    """The first release's default was the paper's objective."""
    if str(arrays["problem.objective"]) != "self-reflective":
        return arrays
    return arrays | {"problem.objective": np.array("dual")}


def _without_unused_risks(arrays: Arrays) -> Arrays:
    """A soft constraint could be given one in the second release, to no effect."""
    for prefix in ("first.constraints", "now.constraints") if "now.constraints.risk" in arrays else ():
        soft = arrays[f"{prefix}.penalty"] + arrays[f"{prefix}.linear_penalty"] > 0
        arrays = arrays | {f"{prefix}.risk": np.where(soft, DEFAULT_RISK, arrays[f"{prefix}.risk"])}
    return arrays


def _saved_problem(arrays: Arrays, first: Problem) -> Problem:
    now = {name: arrays[f"now.{name}"] for name, value in _settings(first).items() if np.size(value)}
    changes = {
        name: now[name] for name in (*lowering.SETTINGS, *lowering.REFERENCES, "x_risk") if name in now
    }
    changes["P_N"] = {"Q": None, "lqr": "lqr", "given": changes["P_N"]}[str(arrays["P_N_rule"])]
    changes["forecast"] = {name: now[f"forecast[{index}]"] for index, name in enumerate(first.forecast)}
    changes["constraints"], start = [], 0
    for constraint in first.constraints:
        rows, start = slice(start, start + constraint._traced.n_rows), start + constraint._traced.n_rows
        saved = {field: now[f"constraints.{field}"][rows] for field in SETTABLE}
        changed = {field: value for field, value in saved.items() if (value != constraint._rows(field)).any()}
        if not (saved["penalty"] + saved["linear_penalty"]).any():
            changed |= {"penalty": None, "linear_penalty": None}
        changes["constraints"].append(constraint._changed(**changed))
    params = first.model._signature.split(first.model.params, now.get("params", np.zeros(0)))
    centre = arrays.get("active.terminal_centre", first._terminal_centre)
    return first._in_mid_run(
        changes | {"model": first.model.with_params(params)}, (now["P_N"], centre), solving=True
    )


def _checked_state(arrays: Arrays, ws: Record) -> Arrays:
    state = {"phase": np.array({text: phase for phase, text in _PHASES.items()}[str(arrays["phase"])])}
    window = _window_entries(ws)
    if any(
        np.shape(arrays.get(entry, [[]])) != getattr(ws, name).shape
        for entry, name in window.items()
        if getattr(ws, name).size
    ):
        arrays = arrays | {entry: np.zeros_like(getattr(ws, name)) for entry, name in window.items()}
    for entry, name in (_STATE | {entry: name for entry, (name, _) in _OPTIONAL.items()} | window).items():
        expected = _part_in_use(ws, name)
        if expected is None:
            continue
        lacking = entry in _OPTIONAL and entry not in arrays
        value = state[name] = np.full_like(expected, _OPTIONAL[entry][1]) if lacking else arrays[entry]
        if value.shape != expected.shape or value.dtype.kind != expected.dtype.kind:
            raise ValueError(f"{entry} is {value.dtype} of shape {value.shape}")
        # Kernels count and index with the integers.
        if (
            value.dtype.kind == "i"
            and not ((value >= (-(2**31) if name == "second_age" else 0)) & (value < 2**31)).all()
        ):
            raise ValueError(f"its state is impossible: {entry} is {value}")
    if window and not (state["newest"] <= ws.layout.window and state["filled"] <= ws.layout.window + 1):
        raise ValueError("its state is impossible: the window has too few slots")
    if "level" in state:
        named = np.isin([state["level"], state["best_level"]], range(ws.layout.constants["n_choices"])).all()
        if not (named and max(state["decided"], state["depth"]) <= ws.T and (state["dwelt"] >= 1).all()):
            raise ValueError("its state is impossible: it has levels or dwell times that cannot be")
    for name in ("u", "answer", "estimate", "cov", "new_plan"):
        if not np.isfinite(state.get(name, 0)).all():
            raise ValueError(f"its state is impossible: {name} is not finite")
    return state
