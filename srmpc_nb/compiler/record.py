"""One block of memory for a specialisation, with its fields as NumPy views and its kernels as calls."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..kernels import plan, previews, settings, step
from ..kernels.dynamics import integrator
from ..kernels.filter import estimator
from ..kernels.learning import covariance
from ..kernels.qp import solve
from . import build, sources
from .layout import SLOTS, Layout
from .specialise import Specialiser
from .tree import WIDTH

# The kernels that Python calls, besides those that these call.
_PLANNING = (
    *(previews.advance_previews, settings.adopt_settings, step.start_inputs),
    *(plan.relinearise, solve.solve_qp, plan.take_step, plan.follow_inputs, plan.price_plan),
)
_ROOTS: dict[str, tuple[Callable[..., Any], ...]] = {
    "model": (integrator.integrate,),
    "offline": (*_PLANNING, covariance.covariance_sweep, estimator.expect_readings),
    "controller": (*_PLANNING, step.prepare, step.feedback, step.feedback_state, step.resume, step.post_plan),
}


def aligned_zeros(words: int) -> NDArray[np.float64]:
    """Starts on a cache line, and is written once so that no page fault is left for a step."""
    memory = np.full(words + WIDTH, 0.0)
    start = -(memory.ctypes.data // 8) % WIDTH
    return memory[start : start + words]


def specialised(layout: Layout) -> Specialiser:
    # Unrolled code is faster, but each statement takes Numba a while, so big models keep their loops.
    unroll = 320 if layout.simd and layout.constants["nw"] <= 8 else 0
    specialiser = Specialiser(layout.workspace(), simd=layout.simd, unroll=unroll)
    for root in _ROOTS[layout.purpose]:
        specialiser.kernel(root)
    return specialiser


@functools.cache
def _program(layout: Layout) -> build.Program:
    return build.cached_program(
        (layout, sources.digest("kernels")),
        lambda: build.compile_kernels(specialised(layout).kernels, layout.offsets[0], SLOTS),
    )


class Record:
    """Each field of `Workspace` is an attribute: a view with the stage axis first, or a 0-d array."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.code = _program(layout)
        self.tables: dict[int, NDArray[np.float64]] = {}  # what `table_at` points to
        words = layout.offsets[1]
        self.memory = aligned_zeros(words + self.code.stack_words)
        self._pointers = self.memory.ctypes.data, self.memory.ctypes.data + 8 * words
        for name, address in self.code.addresses.items():
            self.memory.view(np.int64)[SLOTS[name]] = address
        record = np.ndarray((), layout.record_type(), self.memory)
        for name, field in layout.fields.items():
            view = record[name]
            setattr(self, name, np.moveaxis(view, -1, 0) if field.axes[:1] == ("stage",) else view)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"the workspace has no field {name!r}")

    def set(self, **values: Any) -> None:
        for name, value in values.items():
            getattr(self, name)[...] = value

    def spare(self) -> "Record":
        """A copy to compute in. It shares the arrays outside the record."""
        other = Record(self.layout)
        other.memory[:], other.tables = self.memory, dict(self.tables)
        return other

    def run(self, kernel: str, argument: int = 0) -> int:
        return self.code.enter(self.code.addresses[kernel], *self._pointers, argument)

    def bound(self, kernel: str, argument: int = 0) -> Callable[[], int]:
        """The same as a call with no Python frame in it. The record must outlive it."""
        return functools.partial(self.code.enter, self.code.addresses[kernel], *self._pointers, argument)
