"""The dense solvers, each as a function with the arguments of quadprog's own, and their memory.

`kernels.qp.dense` calls that function to minimise ½ yᵀG y − aᵀy subject to C y ≥ b.
"""

import ctypes
import functools
import importlib
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ..compiler.tree import in_whole_blocks
from ..kernels.qp import condensed as at
from ..kernels.qp.data import CONDENSED, DUAL_ALWAYS, DUAL_ON_DEMAND
from ..kernels.qp.dense import BROKEN, DONE, INCONSISTENT
from ..layout.layout import Layout
from ..layout.record import Record, aligned_zeros
from ..model.checks import Floats

MOST_DUAL_ROWS = 48  # the work grows with the cube, and beyond this the structured solver is far quicker
MOST_CONDENSED_UNKNOWNS = 2000  # a step then takes seconds, and the matrices 200 MB

# What the largest entry of a and b is scaled to. quadprog ignores violations below 1e-15, and can cycle for
# ever on larger ones that are only rounding. Other solvers' tolerances are absolute and loose.
_QUADPROG_SCALE, _OTHERS_SCALE = 1e-8, 1e4

_POINTER, _INT = ctypes.c_void_p, ctypes.c_int
# G, a, unknowns, y, multipliers, value, C, b, rows, equalities, active, active count, iterations, work,
# factorised
_Routine = ctypes.CFUNCTYPE(_INT, *[_POINTER] * 2, _INT, *[_POINTER] * 5, _INT, _INT, *[_POINTER] * 4, _INT)

# From G, a, C and b to y and the multipliers, or to None if the limits are inconsistent.
Solve = Callable[[Floats, Floats, Floats, Floats], tuple[Floats, Floats] | None]


def form_of(qp_solver: str) -> str:
    return {"riccati": "", "condensed": "condensed"}.get(qp_solver, "dual")


@functools.cache
def quadprog_address() -> int | None:
    """Of its C routine. None if this build hides the private symbol, or gets a known QP wrong."""
    module = importlib.import_module("quadprog")
    try:
        routine = _Routine(("qpgen2_", ctypes.CDLL(module.__file__)))
    except (AttributeError, OSError):
        return None
    # The point nearest to (1, 0) with x + y ≥ 3 is (2, 1).
    G, a, C, b, y = np.eye(2), np.array([1.0, 0.0]), np.ones(2), np.array([3.0]), np.zeros(2)
    spare = np.zeros((6, 16))
    G_at, a_at, C_at, b_at, y_at, *free = (array.ctypes.data for array in (G, a, C, b, y, *spare))
    code = routine(G_at, a_at, 2, y_at, *free[:2], C_at, b_at, 1, 0, *free[2:], 0)
    return ctypes.cast(routine, _POINTER).value if code == DONE and np.allclose(y, [2, 1]) else None


def _quadprog_in_python(G: Floats, a: Floats, C: Floats, b: Floats) -> tuple[Floats, Floats] | None:
    import quadprog

    try:
        found = quadprog.solve_qp(G, a, C.T, b) if len(b) else quadprog.solve_qp(G, a)
    except ValueError as error:
        if "inconsistent" in str(error):
            return None
        raise
    return found[0], found[4][: len(b)]


def _from_qpsolvers(name: str) -> Solve:
    """For the dual form alone, whose multipliers nobody reads."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it warns about every solver that is not installed
        import qpsolvers
    from scipy.sparse import csc_matrix

    if name not in qpsolvers.available_solvers:
        names = dict.fromkeys(["quadprog", "riccati", "condensed", *qpsolvers.available_solvers])
        raise ValueError(f"qp_solver must be one that is installed ({', '.join(names)}), got {name!r}")
    matrix: Any = np.asarray if name in qpsolvers.dense_solvers else csc_matrix

    def solve(G: Floats, a: Floats, C: Floats, b: Floats) -> tuple[Floats, Floats] | None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # its failure is a flag
            y = qpsolvers.solve_qp(matrix(G), -a, matrix(-C), -b, solver=name)
        # An interior point leaves no entry at 0, but each is far below its row's slack or far above.
        return None if y is None else (np.where(y < G @ y - a, 0, y), np.zeros(len(b)))

    _try_out(name, solve)
    return solve


def _try_out(name: str, solve: Solve) -> None:
    """In a step, a solver's error can only be a flag. Here it can give its reason."""
    advice = f'qp_solver {name!r} does not work with this qpsolvers. Upgrade both, or use "riccati"'
    try:
        found = solve(
            np.array([[1, 0.5], [0.5, 1]]), _OTHERS_SCALE * np.array([1.0, -1]), np.eye(2), np.zeros(2)
        )
    except Exception as error:
        raise ValueError(f"{advice}. It raised {error!r}") from error
    if found is None or not np.allclose(found[0] / _OTHERS_SCALE, [1, 0], atol=0.05):
        answer = found and found[0]
        raise ValueError(f"{advice}. Its answer to a small QP was {answer}, and not [{_OTHERS_SCALE:g}, 0]")


def _sizes(layout: Layout, stages: int) -> tuple[int, int]:
    """The most unknowns and rows."""
    sizes = layout.constants
    if layout.dense == "dual":
        rows = sizes["n_pieces"] - (sizes["n_bounded"] if sizes["soft_bounds"] else 0)
        most = in_whole_blocks(min(stages * min(rows, 2 * sizes["nu"]), MOST_DUAL_ROWS))
        return most, most
    # A setter can make any constraint soft.
    soft = sizes["n_pieces"] - sizes["n_fed"] - (sizes["n_bounded"] if sizes["hard_bounds"] else 0)
    unknowns = stages * sizes["nu"] + (stages + 1) * soft
    if unknowns > MOST_CONDENSED_UNKNOWNS:
        raise ValueError(
            f'qp_solver="condensed" would need {unknowns} unknowns, past the limit of '
            f"{MOST_CONDENSED_UNKNOWNS}: one for each input, and each limit that can be soft, at each stage. "
            'Use "quadprog" or "riccati"'
        )
    return unknowns, (stages + 1) * (2 * sizes["n_pieces"] + layout.constraints.n_rows)


class DenseSolver:
    """It takes no memory until `attach`."""

    def __init__(self, name: str, layout: Layout, stages: int) -> None:
        n, m = _sizes(layout, stages)
        self._size, least = max(n, m), min(n, m)
        self._words = dict.fromkeys(range(at.WORK), self._size) | {
            **dict.fromkeys((at.GRAM, at.HESSIAN), n * n),
            at.NORMALS: n * m,
            at.WHITE: stages * layout.model.nu * n if layout.dense == "dual" else 0,
            at.WORK: 2 * n + 2 * m + least * (least + 5) // 2 + 1,
        }
        self._arrays: dict[int, Floats] = {}
        self._interruption: BaseException | None = None
        is_quadprog = name in ("quadprog", "condensed")
        self._address = quadprog_address() if is_quadprog else None
        self._solve = _quadprog_in_python if is_quadprog else _from_qpsolvers(name)
        self._scale = _QUADPROG_SCALE if is_quadprog else _OTHERS_SCALE
        if is_quadprog and self._address is None:
            warnings.warn(
                "this build of quadprog cannot be called from compiled code, so feedback() goes through "
                'Python and allocates. qp_solver="riccati" does not.',
                RuntimeWarning,
                stacklevel=4,
            )

    def attach(self, ws: Record) -> None:
        for which, words in self._words.items():
            self._arrays[which] = aligned_zeros(words)
            ws.dense_at[which] = self._arrays[which].ctypes.data
        if self._address is None:
            self._callback = _Routine(self._called_back)
        ws.set(
            qp_solver=CONDENSED
            if ws.layout.dense == "condensed"
            else DUAL_ON_DEMAND
            if self._address
            else DUAL_ALWAYS,
            dense_solver=self._address or ctypes.cast(self._callback, _POINTER).value,
            dense_size=self._size,
            dense_scale=self._scale,
        )

    def check_condensed(self, ws: Record) -> None:
        """Of a step that is prepared. The Hessian loses twice the digits that the plant grows by."""
        n = int(ws.unknowns)
        G = self._arrays[at.GRAM][: n * n].reshape(n, n)
        if not np.isfinite(G).all() or np.linalg.matrix_rank(G, hermitian=True) < n:
            raise ValueError(
                'qp_solver="condensed" cannot solve this problem: its dense Hessian is singular to rounding, '
                'as that of an unstable plant with a long horizon is. Use "quadprog" or "riccati"'
            )

    def _called_back(self, *arguments: Any) -> int:
        n, m, arrays = arguments[2], arguments[8], self._arrays
        try:
            G, C = arrays[at.HESSIAN][: n * n].reshape(n, n), arrays[at.NORMALS][: m * n].reshape(m, n)
            found = self._solve(
                G.copy(), arrays[at.LINEAR][:n].copy(), C.copy(), arrays[at.LIMITS][:m].copy()
            )
            if found is None:
                return INCONSISTENT
            arrays[at.SOLUTION][:n], arrays[at.MULTIPLIERS][:m] = found
        except BaseException as error:
            # A solver's error is a failed QP. Ctrl-C cannot pass through compiled code, so it waits.
            self._interruption = None if isinstance(error, Exception) else error
            return BROKEN
        return DONE

    def interruptible(self, kernel: Callable[[], int]) -> Callable[[], int]:
        """The kernel, raising afterwards what interrupted a solver in Python."""

        def run() -> int:
            code = kernel()
            interruption, self._interruption = self._interruption, None
            if interruption:
                raise interruption
            return code

        return kernel if self._address else run
