"""A controller's lasting state, in memory and in a file. docs/production.md describes the format."""

import dataclasses
import os
from typing import Any

import numpy as np

from ..compiler.layout import FIELDS
from ..compiler.record import Record
from ..kernels.workspace import ANSWERED
from ..problem.objective import ExperimentDesign, Objective
from ..problem.problem import Problem
from ..storage.archive import read_archive, write_archive
from .loading import SETTINGS, clear_scratch

VERSION = 1
_LASTING = [name for name, field in FIELDS.items() if field.role == "lasting"]


def _part_in_use(ws: Record, name: str) -> Any:
    field = getattr(ws, name)
    if FIELDS[name].axes[:1] != ("stage",):
        return field
    return field[: ws.T + (0 if name in ("u", "sigma", "blocks") else 1)]


def lasting_state(ws: Record) -> dict[str, Any]:
    return {name: _part_in_use(ws, name).copy() for name in _LASTING}


def load_lasting_state(ws: Record, state: dict[str, Any]) -> None:
    clear_scratch(ws)
    for name in _LASTING:
        _part_in_use(ws, name)[...] = state[name]
    ws.run("resume")


def _identity(problem: Problem, objective: Objective) -> dict[str, Any]:
    """What no setter changes."""
    model = problem.model
    return {
        "state_names": model.state_names,
        "input_names": model.input_names,
        "param_names": list(model.params),
        "dt": model.dt or 0.0,
        "substeps": model.substeps,
        "integrator": model.integrator,
        "horizon": problem.horizon,
        "input_delay": problem.input_delay,
        "C": [] if problem.C is None else problem.C,
        "measure_every": problem.measure_every,
        "angles": problem.angles,
        "learnt": list(problem.estimate),
        "estimate": [dataclasses.astuple(learnt) for learnt in problem.estimate.values()],
        "objective": objective.criterion if isinstance(objective, ExperimentDesign) else objective,
        "design_weight": getattr(objective, "weight", []),
    }


def _settings(problem: Problem) -> dict[str, Any]:
    values = {name: getattr(problem, name) for name in (*SETTINGS, "x_ref", "u_ref")}
    return {"params": problem.model._values()} | {name: [] if v is None else v for name, v in values.items()}


def _behaviour(problem: Problem, point: Any) -> Any:
    """What the model's functions give near a point. Unlike their source, no release changes that."""
    model = problem.model
    x, u = np.split(point * 1.01 + 0.01 * np.arange(1, len(point) + 1), [model.nx])
    with np.errstate(all="ignore"):
        return np.concatenate(
            [model._evaluate(name, x, u) for name in ("rhs", "measure")[: 2 if model.ny else 1]]
        )


def _prefixed(prefix: str, values: dict[str, Any]) -> dict[str, Any]:
    return {f"{prefix}.{name}": value for name, value in values.items()}


def save(
    path: str | os.PathLike[str], ws: Record, problem: Problem, first: Problem, objective: Objective
) -> None:
    point = np.concatenate([ws.trusted_estimate[: problem.model.nx], ws.answer])
    rule = problem._given["P_N"]
    arrays = {
        **_prefixed("problem", _identity(problem, objective)),
        **_prefixed("first", _settings(first)),
        **_prefixed("now", _settings(problem)),
        **_prefixed("state", lasting_state(ws)),
        "P_N_rule": "Q" if rule is None else rule if isinstance(rule, str) else "given",
        "probe_point": point,
        "probe_values": _behaviour(problem, point),
    }
    write_archive(path, "controller", VERSION, arrays)


def _differences(arrays: dict[str, Any], prefix: str, expected: dict[str, Any]) -> list[str]:
    return [name for name, value in expected.items() if not _same(arrays[f"{prefix}.{name}"], value)]


def _same(stored: Any, value: Any) -> bool:
    value = np.asarray(value)
    if stored.shape != value.shape:
        return False
    if "U" in (stored.dtype.kind, value.dtype.kind):
        return bool(stored.tolist() == value.tolist())
    size = np.abs(value[np.isfinite(value)]).max(initial=0)
    return bool(np.allclose(stored, value, rtol=1e-9, atol=1e-14 * size, equal_nan=True))


def restore(path: str | os.PathLike[str], ws: Record, first: Problem, objective: Objective) -> Problem:
    """Load the state, and return the problem with the saved settings.

    The controller must have been made with the settings that the saved one started with, or ended with.
    Otherwise the file would silently undo an edit to the program.
    """
    arrays = read_archive(path, "controller", VERSION)
    try:
        different = _differences(arrays, "problem", _identity(first, objective))
        if not different and _differences(arrays, "now", _settings(first)):
            different = _differences(arrays, "first", _settings(first))
        if not different:
            problem = _saved_problem(arrays, first)
            state = _checked_state(arrays, ws)
            if not _same(arrays["probe_values"], _behaviour(problem, arrays["probe_point"])):
                different = ["the model's equations"]
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{os.fspath(path)} is damaged: {type(error).__name__}: {error}") from None
    if different:
        raise ValueError(
            f"{os.fspath(path)} was saved for another problem: it differs in {', '.join(different)}"
        )
    load_lasting_state(ws, state)
    return problem


def _saved_problem(arrays: dict[str, Any], first: Problem) -> Problem:
    changes = {name: arrays[f"now.{name}"] for name in _settings(first) if arrays[f"now.{name}"].size}
    params = dict(zip(first.model.params, changes.pop("params", []), strict=True))
    changes["P_N"] = {"Q": None, "lqr": "lqr", "given": changes["P_N"]}[str(arrays["P_N_rule"])]
    return first.replace(model=first.model.with_params(params), **changes)


def _checked_state(arrays: dict[str, Any], ws: Record) -> dict[str, Any]:
    state = {name: arrays[f"state.{name}"] for name in _LASTING}
    for name, value in state.items():
        expected = _part_in_use(ws, name)
        if value.shape != expected.shape or value.dtype.kind != expected.dtype.kind:
            raise ValueError(f"{name} is {value.dtype} of shape {value.shape}")
    # Kernels index with these, and return an input made from the others.
    in_range = all(1 <= state[f"{name}_rows"] <= ws.T + 1 for name in ("x_ref", "u_ref"))
    finite = all(np.isfinite(state[name]).all() for name in ("u", "answer", "estimate", "cov"))
    if not (in_range and finite and 0 <= state["phase"] <= ANSWERED and 0 <= state["status"] < 512):
        raise ValueError("its state is impossible")
    return state
