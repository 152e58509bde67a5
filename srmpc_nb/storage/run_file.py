"""The file of a run. docs/evidence.md describes the format."""

import os
from typing import Any

import numpy as np

from .archive import read_archive, write_archive

VERSION = 3

# Each dictionary of a run is stored as its names, the size of each value, and the values side by side.
_GROUPS = {
    "param": ("params", "params_std"),
    "forecast": ("forecast",),
    "constraint": ("constraints", "constraint_limits"),
}

# Each array's kind of dtype, and its axes.
_FORMAT: dict[str, tuple[str, tuple[str, ...]]] = {
    "state_names": ("U", ("states",)),
    "input_names": ("U", ("inputs",)),
    **{f"{group}_names": ("U", (group,)) for group in _GROUPS},
    **{f"{group}_sizes": ("i", (group,)) for group in _GROUPS},
    **dict.fromkeys(("x", "x_hat", "x_std", "x_ref"), ("f", ("samples", "states"))),
    **dict.fromkeys(("u", "u_ref"), ("f", ("samples", "inputs"))),
    **dict.fromkeys(("outputs", "output_ref"), ("f", ("samples", "outputs"))),
    **dict.fromkeys(("params", "params_std"), ("f", ("samples", "param entries"))),
    "forecast": ("f", ("samples", "forecast entries")),
    "constraints": ("f", ("samples", "constraint entries")),
    "constraint_limits": ("f", ("samples", "sides", "constraint entries")),
    "y": ("f", ("samples", "readings")),
    "status": ("i", ("samples",)),
    **dict.fromkeys(("cost", "step_us"), ("f", ("samples",))),
    "x_limits": ("f", ("samples", "sides", "states")),
    "u_limits": ("f", ("samples", "sides", "inputs")),
    "dt": ("f", ()),
    **dict.fromkeys(("diverged", "recorded"), ("b", ())),
}

# Adaptation's arrays. Older files lack them.
_ADAPTED = {"adapted_W": "states", "adapted_V": "readings", "adapted_disturbance": "states"}

# Those of prices and discrete inputs, likewise.
_PRICED: dict[str, tuple[str, tuple[str, ...]]] = {
    "priced": ("b", ()),
    "switched_names": ("U", ("discrete",)),
    "switched": ("b", ("samples", "discrete")),
}

# Those of a plant with other states, which only such a run has.
_INFERRED: dict[str, tuple[str, tuple[str, ...]]] = {"x_inferred": ("f", ("samples", "states"))}
_PLANT: dict[str, tuple[str, tuple[str, ...]]] = {
    "ended": ("b", ()),
    "plant_names": ("U", ("plant variables",)),
    "plant": ("f", ("samples", "plant variables")),
}

# The file also holds each limit of the last sample under a name of its own.
_LAST_LIMITS = {
    "x_limits": ("x_min", "x_max"),
    "u_limits": ("u_min", "u_max"),
    "constraint_limits": ("constraint_lower", "constraint_upper"),
}


def save(path: str | os.PathLike[str], fields: dict[str, Any]) -> None:
    arrays: dict[str, Any] = fields | {"dt": float(fields["dt"] or 0)}
    for group, members in _GROUPS.items():
        first = fields[members[0]]
        arrays[f"{group}_names"] = np.array(list(first), dtype=str)
        arrays[f"{group}_sizes"] = np.array([np.prod(value.shape[1:]) for value in first.values()], dtype=int)
        for member in members:
            rows = (len(fields["x"]), 2)[: len(_FORMAT[member][1]) - 1]
            parts = [np.reshape(fields[member][name], (*rows, -1)) for name in first]
            arrays[member] = np.concatenate([np.zeros((*rows, 0)), *parts], axis=-1)
    arrays = {name: arrays[name] for name in _FORMAT}
    for limits, sides in _LAST_LIMITS.items():
        arrays |= dict(zip(sides, arrays[limits][-1], strict=True))
    if fields["adapted"] is not None:
        arrays |= dict(zip(_ADAPTED, fields["adapted"], strict=True))
    switched = np.array([*fields["switched"].values()], bool).reshape(-1, len(fields["x"])).T
    arrays |= {"priced": fields["priced"], "switched": switched}
    arrays["switched_names"] = np.array(list(fields["switched"]), dtype=str)
    if fields["x_inferred"] is not None:
        arrays["x_inferred"] = fields["x_inferred"]
    if fields["plant"] or fields["ended"]:
        arrays |= {"ended": fields["ended"], "plant_names": np.array(list(fields["plant"]), dtype=str)}
        arrays["plant"] = np.array([*fields["plant"].values()], float).reshape(-1, len(fields["x"])).T
    write_archive(path, "run", VERSION, arrays)


def _from_version_1(arrays: dict[str, Any]) -> dict[str, Any]:
    """It had no outputs, forecasts or constraints, and each parameter was a number."""
    samples, learnt = (np.size(arrays.get(name, ())) for name in ("status", "param_names"))
    added: dict[str, Any] = dict.fromkeys(
        ("outputs", "output_ref", "forecast", "constraints"), np.zeros((samples, 0))
    )
    added |= dict.fromkeys(("constraint_lower", "constraint_upper"), np.zeros(0))
    for group in ("forecast", "constraint"):
        added |= {f"{group}_names": np.zeros(0, str), f"{group}_sizes": np.zeros(0, int)}
    return arrays | added | {"param_sizes": np.ones(learnt, int), "recorded": np.array(False)}


def _from_version_2(arrays: dict[str, Any]) -> dict[str, Any]:
    """It had one set of limits for all samples. What is damaged is left out, and so is named later."""
    samples, added = np.size(arrays.get("status", ())), {}
    for limits, sides in _LAST_LIMITS.items():
        if all(side in arrays for side in sides) and arrays[sides[0]].shape == arrays[sides[1]].shape:
            added[limits] = np.repeat([[arrays[side] for side in sides]], samples, axis=0)
    return arrays | added


def load_fields(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The arguments of `Run`, with the arrays of `adapted` in a list."""
    arrays = read_archive(path, "run", VERSION)
    arrays = _from_version_1(arrays) if arrays["version"] == 1 else arrays
    arrays = _from_version_2(arrays) if arrays["version"] <= 2 else arrays
    sizes = {"sides": 2}
    adapted = {name: ("f", ("samples", axis)) for name, axis in _ADAPTED.items() if arrays.keys() & _ADAPTED}
    priced, inferred, plant = (part if arrays.keys() & part else {} for part in (_PRICED, _INFERRED, _PLANT))
    for name, (kind, axes) in (_FORMAT | adapted | priced | inferred | plant).items():
        if name not in arrays:
            raise ValueError(f"{os.fspath(path)} is damaged: it lacks {name}")
        array = arrays[name]
        expected = tuple(sizes.setdefault(axis, size) for axis, size in zip(axes, array.shape, strict=False))
        if array.dtype.kind != kind or array.ndim != len(axes) or array.shape != expected:
            raise ValueError(f"{os.fspath(path)} is damaged: {name} is {array.dtype} of shape {array.shape}")
    fields = {name: arrays[name] for name in _FORMAT | inferred}
    for group, members in _GROUPS.items():
        names, counts = fields.pop(f"{group}_names").tolist(), fields.pop(f"{group}_sizes")
        if counts.sum() != sizes[f"{group} entries"] or (counts < 1).any():
            raise ValueError(f"{os.fspath(path)} is damaged: {group}_sizes does not fit {members[0]}")
        for member in members:
            parts = zip(names, np.split(fields[member], counts.cumsum(), axis=-1), strict=False)
            fields[member] = {name: part if part.shape[-1] > 1 else part[..., 0] for name, part in parts}
    fields |= {name: tuple(fields[name].tolist()) for name in ("state_names", "input_names")}
    fields |= {name: bool(fields[name]) for name in ("diverged", "recorded")}
    if priced:
        switched = zip(arrays["switched_names"].tolist(), arrays["switched"].T, strict=True)
        fields |= {"priced": bool(arrays["priced"]), "switched": dict(switched)}
    if plant:
        variables = zip(arrays["plant_names"].tolist(), arrays["plant"].T, strict=True)
        fields |= {"ended": bool(arrays["ended"]), "plant": dict(variables)}
    return fields | {"dt": float(fields["dt"]) or None, "adapted": [arrays[name] for name in adapted]}
