"""The file of a run. docs/evidence.md describes the format."""

import os
from typing import Any

import numpy as np

from .archive import read_archive, write_archive

VERSION = 1

# Each array's kind of dtype, and its axes.
_FORMAT: dict[str, tuple[str, tuple[str, ...]]] = {
    "state_names": ("U", ("states",)),
    "input_names": ("U", ("inputs",)),
    "param_names": ("U", ("params",)),
    **dict.fromkeys(("x", "x_hat", "x_std", "x_ref"), ("f", ("samples", "states"))),
    **dict.fromkeys(("u", "u_ref"), ("f", ("samples", "inputs"))),
    **dict.fromkeys(("params", "params_std"), ("f", ("samples", "params"))),
    "y": ("f", ("samples", "readings")),
    "status": ("i", ("samples",)),
    **dict.fromkeys(("cost", "step_us"), ("f", ("samples",))),
    **dict.fromkeys(("x_min", "x_max"), ("f", ("states",))),
    **dict.fromkeys(("u_min", "u_max"), ("f", ("inputs",))),
    "dt": ("f", ()),
    "diverged": ("b", ()),
}


def save(path: str | os.PathLike[str], fields: dict[str, Any]) -> None:
    arrays: dict[str, Any] = fields | {"dt": float(fields["dt"] or 0)}
    arrays["param_names"] = np.array(list(fields["params"]), dtype=str)
    for field in ("params", "params_std"):
        columns = [arrays[field][name] for name in fields["params"]]
        arrays[field] = np.reshape(columns, (len(columns), len(fields["x"]))).T
    write_archive(path, "run", VERSION, {name: arrays[name] for name in _FORMAT})


def load_fields(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The arguments of `Run`."""
    arrays = read_archive(path, "run", VERSION)
    sizes: dict[str, int] = {}
    for name, (kind, axes) in _FORMAT.items():
        if name not in arrays:
            raise ValueError(f"{os.fspath(path)} is damaged: it lacks {name}")
        array = arrays[name]
        expected = tuple(sizes.setdefault(axis, size) for axis, size in zip(axes, array.shape, strict=False))
        if array.dtype.kind != kind or array.ndim != len(axes) or array.shape != expected:
            raise ValueError(f"{os.fspath(path)} is damaged: {name} is {array.dtype} of shape {array.shape}")
    fields = {name: arrays[name] for name in _FORMAT}
    learnt = fields.pop("param_names").tolist()
    fields |= {name: dict(zip(learnt, fields[name].T, strict=True)) for name in ("params", "params_std")}
    fields |= {name: tuple(fields[name].tolist()) for name in ("state_names", "input_names")}
    return fields | {"dt": float(fields["dt"]) or None, "diverged": bool(fields["diverged"])}
