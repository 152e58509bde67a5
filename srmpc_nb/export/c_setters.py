"""The parts of the C interface that depend on which settings and limits a problem has."""

import itertools
from typing import Any

from ..layout.layout import Layout
from ..problem.lowering import tables_of
from ..problem.problem import Problem


def setter_parts(problem: Problem, layout: Layout) -> dict[str, Any]:
    sizes = [table.shape[1] for table in tables_of(problem).values()]
    return {
        "track_starts": _starts(sizes),
        "constraint_starts": _starts([constraint._traced.n_rows for constraint in problem.constraints]),
        "n_constraints": len(problem.constraints),
        "output_track": 2 if problem.outputs else -1,
        "window": layout.constants["n_rows_ahead"],
    }


def _starts(sizes: list[int]) -> str:
    return ", ".join(map(str, [0, *itertools.accumulate(sizes)]))
