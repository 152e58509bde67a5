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

    def solve(hessian: Floats, b: Floats) -> Floats | None:
        limits = matrix(-np.eye(len(b))), np.zeros(len(b))  # not every solver takes bounds
        y = qpsolvers.solve_qp(matrix(hessian), -b, *limits, solver=name)
        # An interior point leaves no multiplier at 0, but each is far below its row's slack or far above.
        return None if y is None else np.where(y < hessian @ y - b, 0, y)

    _try_out(name, solve)
    return solve


def _try_out(name: str, solve: Callable[[Floats, Floats], Floats | None]) -> None:
    """In a step, a solver's error can only be a flag. Here it can give its reason."""
    advice = f'qp_solver {name!r} does not work with this qpsolvers. Upgrade both, or use "riccati"'
    try:
        y = solve(np.array([[1, 0.5], [0.5, 1]]), VIOLATION_SCALE * np.array([1.0, -1]))
    except Exception as error:
        raise ValueError(f"{advice}. It raised {error!r}") from error
    if y is None or not np.allclose(y / VIOLATION_SCALE, [1, 0], atol=0.05):
        raise ValueError(f"{advice}. Its answer to a small QP was {y}, and not [{VIOLATION_SCALE:g}, 0]")
