"""What state.c.in asks for: the parts of `reset`, `save` and `restore` that depend on the problem."""

import zlib
from typing import Any

import numpy as np

from ..compiler.c_dialect import Dialect
from ..compiler.tree import size_of
from ..layout.layout import Layout
from ..problem.problem import Problem
from ..problem.start import prior_cov

_PREVIEWS = ("ahead", "table_rows", "cursor", "x_ref", "u_ref", "output_ref", "forecast", "forecast_held")
_KEPT = (*_PREVIEWS, "sample_rows", "follows_Q", "lqr_point", "tail", "tail_counts", "settings_changed")
# Saved bytes hold these in this order, so it must stay as it is.
_ADAPTED = (
    "evidence",
    "tuning_age",
    "log_factors",
    "W_share",
    "W_floor",
    "W_planned",
    "disturbance",
    "disturbance_cov",
    "fisher",
)


def forgotten(layout: Layout, members: Any) -> str:
    names = (name for name in members if layout.fields[name].role == "lasting" and name not in _KEPT)
    return "\n".join(f"    memset(&ws->{name}, 0, sizeof ws->{name});" for name in names)


def state_parts(problem: Problem, layout: Layout, dialect: Dialect, tables: int) -> dict[str, Any]:
    """With no `tables` to play and no adaptation, the bytes are of version 1."""
    model, sizes, stages = problem.model, layout.constants, layout.capacity
    nx, ne, nu = sizes["nx"], sizes["ne"], sizes["nu"]
    variances = np.diag(prior_cov(problem))
    priors = (
        f"    ws->estimate[{j}] = ws->new_params[{index}];\n" * (index not in layout.model.forecast_at)
        + f"    ws->cov[{j}][{j}] = {dialect.number(variances[j])};\n"
        for j, index in enumerate(layout.model.learnt, nx)
    )
    # Saved bytes hold this, so it must stay as it is.
    names = *model.state_names, *model.input_names, *model._signature.labels(problem.estimate)
    words = (nx, ne, nu, sizes["ny"], stages, *problem._delays, repr(float(model.dt or 0)), *names)
    words += (*problem.stage_samples,) * problem._has_long_stages + (*problem.discrete,)
    words += ("no filter",) * (not layout.filters)
    levels = ("last_input", "dwelt") if problem.discrete else ()
    identity = zlib.crc32("\0".join(map(str, words)).encode(errors="backslashreplace"))
    numbers = ne + sizes["n_cov"] ** 2 + 2 * nu + stages * nx + (stages - 1) * nu + len(levels) * nu
    adapted = {name: size_of(layout.storages[name]) for name in _ADAPTED if layout.adapts}
    count, version = sum(adapted.values()), 2 if tables or layout.adapts else 1
    saved = [] if tables else ["next = put_word(next, 0); /* tables */"]
    saved += [f"next = put_word(next, {count});"]
    saved += [f"next = put_numbers(next, ws->{name}, {size});" for name, size in adapted.items()]
    restored = [
        f"adapted = take_numbers(adapted, width, ws->{name}, {size});" for name, size in adapted.items()
    ]
    restored = [
        f"if (found == {count}) {{",
        *(f"    {line}" for line in restored),
        "    resume_tuning(ws);",
        "}",
    ]
    row = f"memcpy(ws->given_cov[i], &cov0[i * {nx}], {nx} * sizeof *cov0)"
    more = 8 + 8 * tables + dialect.dtype.itemsize * count if version == 2 else 0
    return {
        "learnt_priors": "".join(priors),
        "given_cov": f"    for (int i = 0; i < {nx}; i++) {row};\n" * layout.filters,
        "stages": stages,
        "save_levels": "".join(f"    next = put_numbers(next, ws->{name}, {nu});\n" for name in levels),
        "restore_levels": "".join(
            f"    next = take_numbers(next, width, ws->{name}, {nu});\n" for name in levels
        ),
        "identity": f"0x{identity:08X}u",
        "state_numbers": numbers,
        "state_bytes": 16 + dialect.dtype.itemsize * numbers + 4 * sizes["ny"] + more,
        "state_version": version,
        "save_adapted": "".join(f"    {line}\n" for line in saved if version == 2),
        "restore_adapted": "".join(f"    {line}\n" for line in restored if adapted),
        "ldexp": "ldexp" + dialect.suffix,
    }
