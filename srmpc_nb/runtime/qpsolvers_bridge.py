"""Any solver that `qpsolvers` finds. These allocate in every step."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ..model.checks import Floats

# Solvers' default tolerances are absolute and loose, so the largest violation is made large.
VIOLATION_SCALE = 1e4


def solver_named(name: str) -> Callable[[Floats, Floats], Floats | None]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it warns about every solver that is not installed
        import qpsolvers
    from scipy.sparse import csc_matrix

    if name not in qpsolvers.available_solvers:
        names = dict.fromkeys(["quadprog", "riccati", *qpsolvers.available_solvers])
        raise ValueError(f"qp_solver must be one that is installed ({', '.join(names)}), got {name!r}")
    matrix: Any = np.asarray if name in qpsolvers.dense_solvers else csc_matrix

    def solve(rows: Floats, limits: Floats) -> Floats | None:
        size = rows.shape[1]
        return qpsolvers.solve_qp(matrix(np.eye(size)), np.zeros(size), matrix(-rows), -limits, solver=name)

    return solve
