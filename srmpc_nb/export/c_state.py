"""What state.c.in asks for: the parts of `reset`, `save` and `restore` that depend on the problem."""

import zlib
from typing import Any

import numpy as np

from ..compiler.c_source import Dialect
from ..layout.layout import Layout
from ..problem.problem import Problem
from ..problem.start import initial_belief

_PREVIEWS = ("ahead", "table_rows", "cursor", "x_ref", "u_ref", "output_ref", "forecast", "forecast_held")
_KEPT = (*_PREVIEWS, "follows_Q", "lqr_point", "tail", "tail_counts", "settings_changed")


def forgotten(layout: Layout, members: Any) -> str:
    names = (name for name in members if layout.fields[name].role == "lasting" and name not in _KEPT)
    return "\n".join(f"    memset(&ws->{name}, 0, sizeof ws->{name});" for name in names)


def state_parts(problem: Problem, layout: Layout, dialect: Dialect, tables: int) -> dict[str, Any]:
    """With no `tables` to play, the bytes are of version 1."""
    model, sizes, stages = problem.model, layout.constants, layout.capacity
    nx, ne, nu = sizes["nx"], sizes["ne"], sizes["nu"]
    variances = np.diag(initial_belief(problem, np.zeros(nx), 0)[1])
    priors = (
        f"    ws->estimate[{j}] = ws->new_params[{index}];\n"
        f"    ws->cov[{j}][{j}] = {dialect.number(variances[j])};\n"
        for j, index in enumerate(layout.model.learnt, nx)
    )
    # Saved bytes hold this, so it must stay as it is.
    names = *model.state_names, *model.input_names, *model._signature.labels(problem.estimate)
    words = (nx, ne, nu, sizes["ny"], stages, *problem._delays, repr(float(model.dt or 0)), *names)
    identity = zlib.crc32("\0".join(map(str, words)).encode(errors="backslashreplace"))
    numbers = ne + ne * ne + 2 * nu + stages * nx + (stages - 1) * nu
    places = 4 + 8 * tables if tables else 0
    return {
        "learnt_priors": "".join(priors),
        "identity": f"0x{identity:08X}u",
        "state_numbers": numbers,
        "state_bytes": 16 + dialect.dtype.itemsize * numbers + 4 * sizes["ny"] + places,
        "state_version": 2 if tables else 1,
        "ldexp": "ldexp" + dialect.suffix,
    }
