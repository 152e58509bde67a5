"""A run as CSV. docs/evidence.md lists the columns."""

import csv
import io
import math
import os
import re

import numpy as np

from ..storage.files import write_atomically
from .samples import Samples, columns

# A spreadsheet that splits at semicolons or tabs ignores our quotes, and so starts cells inside a name.
_FORMULA_AFTER_BREAK = re.compile(r'(?<=[;\t\r\n])(?=[ "]*[=+\-@])')


def write_csv(path: str | os.PathLike[str], run: Samples) -> None:
    named = {
        **{
            field: zip(run.state_names, getattr(run, field).T, strict=True)
            for field in ("x", "x_hat", "x_std", "x_ref")
        },
        **{field: columns(getattr(run, field)).items() for field in ("params", "params_std")},
        "y": ((str(index), column) for index, column in enumerate(run.y.T)),
        **{field: zip(run.input_names, getattr(run, field).T, strict=True) for field in ("u", "u_ref")},
        **{
            field: [(str(index), column) for index, column in enumerate(getattr(run, field).T)]
            for field in ("outputs", "output_ref")
        },
        **{field: columns(getattr(run, field)).items() for field in ("forecast", "constraints", "violation")},
        "switched": [(name, rows.astype(int)) for name, rows in run.switched.items()],
    }
    if run.has_adapted and run.adapted:
        labels = run.state_names, map(str, range(run.y.shape[1])), run.state_names
        for field, names, values in zip(run.adapted._fields, labels, run.adapted, strict=True):
            named[f"adapted.{field}"] = zip(names, values.T, strict=True)
    if run.x_inferred is not None:
        named["x_inferred"] = zip(run.state_names, run.x_inferred.T, strict=True)
    named["plant"] = run.plant.items()
    last = np.eye(1, len(run.x), len(run.x) - 1, dtype=int)[0]
    table = [
        ("time", run.time),
        # Behind its field, no name can be taken for a formula, a number or a date.
        *((f"{field}.{name}", column) for field, pairs in named.items() for name, column in pairs),
        *((field, getattr(run, field)) for field in ("cost", "status", "step_us")),
        ("diverged", last * run.diverged),
        *[("ended", last)] * run.ended,
    ]
    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_ALL).writerow(_FORMULA_AFTER_BREAK.sub("'", n) for n, _ in table)
    rows = zip(*(column.tolist() for _, column in table), strict=True)
    csv.writer(text).writerows(["" if math.isnan(value) else value for value in row] for row in rows)
    # Excel reads UTF-8 only after a byte order mark.
    write_atomically(path, text.getvalue().encode("utf-8-sig"))
