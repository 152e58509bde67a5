"""The memory of the condensed QP, and the function that `kernels.dense` calls to solve it."""

import ctypes
import warnings
from collections.abc import Callable
from typing import Any

from ..compiler.record import Record, aligned_zeros
from ..compiler.tree import in_whole_blocks
from ..kernels.qp import condense as at
from ..kernels.workspace import CALLBACK, QUADPROG
from ..model.checks import Floats
from . import qpsolvers_bridge, quadprog_bridge


class DenseSolver:
    """Minimises ½ wᵀw subject to rows · w ≥ limits. It takes no memory until `attach`."""

    def __init__(self, name: str, inputs: int, rate_limits: bool) -> None:
        self.size = n = in_whole_blocks(inputs)
        rows = n * (4 if rate_limits else 2)  # one for every limit, so that a setter can add one
        vectors = (at.DIRECTION, at.COLUMNS, at.FREE, at.STEP, at.APPLIED, at.LINEAR, at.SOLUTION)
        self.words = {
            **dict.fromkeys((at.D, at.BASIS, at.HESSIAN), n * n),
            **dict.fromkeys(vectors, n),
            **dict.fromkeys((at.CHOSEN, at.LIMITS, at.MULTIPLIERS, at.ACTIVE), 4 * n),
            **dict.fromkeys((at.VALUE, at.COUNTS), 2),
            at.ROWS: rows * n,
            at.ORIGINS: 16 * n,
            at.WORK: 2 * n + 2 * rows + n * (n + 5) // 2,
        }
        self.arrays: dict[int, Floats] = {}
        self.address = quadprog_bridge.routine_address() if name == "quadprog" else None
        self._interruption: BaseException | None = None
        self._solve: Callable[[Floats, Floats], Floats | None] = quadprog_bridge.solve_in_python
        self._scale = quadprog_bridge.VIOLATION_SCALE
        if name != "quadprog":
            self._solve, self._scale = qpsolvers_bridge.solver_named(name), qpsolvers_bridge.VIOLATION_SCALE
        elif self.address is None:
            warnings.warn(
                "this build of quadprog cannot be called from compiled code, so feedback() goes through "
                'Python and allocates. qp_solver="riccati" does not.',
                RuntimeWarning,
                stacklevel=4,
            )

    @property
    def bytes(self) -> int:
        return 8 * sum(self.words.values())

    def attach(self, ws: Record) -> None:
        for which, words in self.words.items():
            self.arrays[which] = aligned_zeros(words)
            ws.dense_at[which] = self.arrays[which].ctypes.data
        self.arrays[at.COLUMNS][:] = range(self.size)
        if self.address is None:
            self._callback = quadprog_bridge.Routine(self._called_back)
        ws.set(
            back_end=QUADPROG if self.address else CALLBACK,
            dense_solver=self.address or ctypes.cast(self._callback, ctypes.c_void_p).value,
            dense_size=self.size,
            dense_scale=self._scale,
        )

    def _called_back(self, *arguments: Any) -> int:
        width, count = arguments[2], arguments[8]
        try:
            rows = self.arrays[at.ROWS][: count * width].reshape(count, width)
            solution = self._solve(rows, self.arrays[at.LIMITS][:count])
            if solution is None:
                return 1
            self.arrays[at.SOLUTION][:width] = solution
        except BaseException as error:
            # A solver's error is a failed QP. Ctrl-C cannot pass through compiled code, so it waits.
            self._interruption = None if isinstance(error, Exception) else error
            return 1
        return 0

    def interruptible(self, kernel: Callable[[], int]) -> Callable[[], int]:
        """The kernel, raising afterwards what interrupted a solver in Python."""

        def run() -> int:
            code = kernel()
            interruption, self._interruption = self._interruption, None
            if interruption:
                raise interruption
            return code

        return kernel if self.address else run
