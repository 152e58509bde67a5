"""The memory of the dual QP, and the function that `kernels.qp.dense` calls to solve it."""

import ctypes
import warnings
from collections.abc import Callable
from typing import Any

from ..compiler.layout import SLOTS, Layout
from ..compiler.placement import Need, placed
from ..compiler.record import Record, aligned_zeros
from ..compiler.tree import WIDTH, in_whole_blocks
from ..kernels.qp import dense as at
from ..kernels.roles import SOLVE, WAIT
from ..kernels.workspace import CALLBACK, QUADPROG
from ..model.checks import Floats
from . import qpsolvers_bridge, quadprog_bridge

MOST_ROWS = 48  # the work grows with the cube, and beyond this the structured solver is far quicker


class DenseSolver:
    """Minimises ½ yᵀG y − bᵀy subject to y ≥ 0. It takes no memory until `attach`."""

    def __init__(self, name: str, layout: Layout, stages: int) -> None:
        sizes = layout.constants
        rows = sizes["n_rows"] - (sizes["n_bounded"] if sizes["soft_bounds"] else 0)
        self.size = n = in_whole_blocks(min(stages * min(rows, 2 * sizes["nu"]), MOST_ROWS))
        self.words = dict.fromkeys(range(at.WORK), n) | {
            **dict.fromkeys((at.GRAM, at.HESSIAN, at.IDENTITY), n * n),
            at.WHITE: stages * sizes["nu"] * n,
            at.WORK: 4 * n + n * (n + 5) // 2 + 1,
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

    def attach(self, ws: Record) -> None:
        """The large arrays lie in scratch that is idle during a solve, as far as they fit."""
        large = (at.GRAM, at.HESSIAN, at.IDENTITY, at.WORK, at.WHITE)
        needs = [Need(str(which), self.words[which], WIDTH, WAIT | SOLVE) for which in large]
        places, end = placed([*ws.layout.needs(), *needs], len(SLOTS))[0], ws.layout.offsets[1]
        for which, words in self.words.items():
            place = places.get(str(which), end)
            fits = place + words <= end
            self.arrays[which] = ws.memory[place : place + words] if fits else aligned_zeros(words)
            ws.dense_at[which] = self.arrays[which].ctypes.data
        if self.address is None:
            self._callback = quadprog_bridge.Routine(self._called_back)
        ws.set(
            back_end=QUADPROG if self.address else CALLBACK,
            dense_solver=self.address or ctypes.cast(self._callback, ctypes.c_void_p).value,
            dense_size=self.size,
            dense_scale=self._scale,
        )

    def _called_back(self, *arguments: Any) -> int:
        count = arguments[2]
        try:
            hessian = self.arrays[at.HESSIAN][: count * count].reshape(count, count)
            solution = self._solve(hessian.copy(), self.arrays[at.LINEAR][:count].copy())
            if solution is None:
                return 1
            self.arrays[at.SOLUTION][:count] = solution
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
