"""A run as a versioned archive, and as CSV. docs/evidence.md describes both formats."""

import csv
import io
import math
import os
import re
from typing import TYPE_CHECKING, Any

import numpy as np

from ..archive import read_archive, write_archive
from ..files import write_atomically

if TYPE_CHECKING:
    from .run import Run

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

# A spreadsheet that splits at semicolons or tabs ignores our quotes, and so starts cells inside a name.
_FORMULA_AFTER_BREAK = re.compile(r'(?<=[;\t\r\n])(?=[ "]*[=+\-@])')


def save(path: str | os.PathLike[str], run: "Run") -> None:
    arrays: dict[str, Any] = vars(run) | {"dt": float(run.dt or 0)}
    arrays["param_names"] = np.array(list(run.params), dtype=str)
    for field in ("params", "params_std"):
        columns = [arrays[field][name] for name in run.params]
        arrays[field] = np.reshape(columns, (len(columns), len(run.x))).T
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


def write_csv(path: str | os.PathLike[str], run: "Run") -> None:
    named = {
        **{
            field: zip(run.state_names, getattr(run, field).T, strict=True)
            for field in ("x", "x_hat", "x_std", "x_ref")
        },
        **{field: getattr(run, field).items() for field in ("params", "params_std")},
        "y": ((str(index), column) for index, column in enumerate(run.y.T)),
        **{field: zip(run.input_names, getattr(run, field).T, strict=True) for field in ("u", "u_ref")},
    }
    diverged = np.zeros(len(run.x), int)
    diverged[-1] = run.diverged
    columns = [
        ("time", run.time),
        # Behind its field, no name can be taken for a formula, a number or a date.
        *((f"{field}.{name}", column) for field, pairs in named.items() for name, column in pairs),
        *((field, getattr(run, field)) for field in ("cost", "status", "step_us")),
        ("diverged", diverged),
    ]
    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_ALL).writerow(_FORMULA_AFTER_BREAK.sub("'", n) for n, _ in columns)
    rows = zip(*(column.tolist() for _, column in columns), strict=True)
    csv.writer(text).writerows(["" if math.isnan(value) else value for value in row] for row in rows)
    # Excel reads UTF-8 only after a byte order mark.
    write_atomically(path, text.getvalue().encode("utf-8-sig"))
