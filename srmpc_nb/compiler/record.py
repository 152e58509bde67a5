"""One block of memory for a specialisation, with its fields as NumPy views and its kernels as calls."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..kernels import logged, plan, previews, step, tail, validity
from ..kernels.dynamics import integrator, substeps
from ..kernels.filter import estimator
from ..kernels.learning import covariance
from ..kernels.qp import solve
from . import build, sources, tangent
from .constants import MOST_UNROLLED
from .layout import SLOTS, Layout
from .specialise import Specialiser
from .tree import WIDTH

# The kernels that Python calls, besides those that these call.
_PLANNING = (
    *(previews.advance_previews, step.start_state),
    *(plan.relinearise, solve.solve_qp, plan.take_step, plan.follow_inputs, plan.price_plan),
)
_CHECKS = validity.are_finite, validity.limits_are_valid
_ROOTS: dict[str, tuple[Callable[..., Any], ...]] = {
    "model": (integrator.integrate_stages,),
    **dict.fromkeys(("replay", "fit"), (logged.follow_log,)),
    "offline": (*_PLANNING, covariance.covariance_sweep, estimator.expect_readings),
    "controller": (
        *_PLANNING,
        step.prepare,
        step.feedback,
        step.feedback_state,
        step.resume,
        step.post_plan,
        *_CHECKS,
    ),
}
_MEASURED = {"u_held", "y", "forecast", "stretch", "used"}  # in a fit, no unknown moves these


def aligned_zeros(words: int) -> NDArray[np.float64]:
    """Starts on a cache line, and is written once so that no page fault is left for a step."""
    memory = np.full(words + WIDTH, 0.0)
    start = -(memory.ctypes.data // 8) % WIDTH
    return memory[start : start + words]


def specialised(layout: Layout, roots: tuple[Callable[..., Any], ...] = ()) -> Specialiser:
    small = layout.constants["nw"] <= MOST_UNROLLED
    unroll = 320 if small and (layout.simd or layout.constants["logged"]) else 0
    specialiser = Specialiser(layout.workspace(), simd=layout.simd, unroll=unroll)
    wanted: list[Callable[..., Any]] = [tail.start_tail] * layout.has_tail
    if layout.model.chooses_substeps and not layout.constants["logged"]:
        wanted.append(substeps.integrate_afresh)
    for root in roots or (*_ROOTS[layout.purpose], *wanted):
        specialiser.kernel(root)
    return specialiser


def _compiled(layout: Layout, roots: tuple[Callable[..., Any], ...]) -> build.Listing:
    kernels, (places, words) = specialised(layout, roots).kernels, layout.offsets
    if layout.purpose == "fit":
        constant = {name for name, field in layout.fields.items() if field.role == "fixed"} | _MEASURED
        kernels = tangent.differentiated(kernels, constant)
        places = places | {tangent.twin_name(name): words + WIDTH * place for name, place in places.items()}
    return build.compile_kernels(kernels, places, SLOTS)


@functools.cache
def _program(layout: Layout, roots: tuple[Callable[..., Any], ...] = ()) -> build.Program:
    name = layout, [root.__name__ for root in roots], sources.digest("kernels")
    return build.cached_program(name, lambda: _compiled(layout, roots))


class Record:
    """Each field of `Workspace` is an attribute: a view with the stage axis first, or a 0-d array.

    A field that is stored as a triangle shows so: see `placement.unpacked`.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.code = _program(layout)
        self.tables: dict[int, NDArray[np.float64]] = {}  # what `table_at` points to
        words = layout.offsets[1] * (1 + WIDTH * (layout.purpose == "fit"))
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

    def slopes(self, name: str) -> NDArray[np.float64]:
        """In a fit, a field's twin, with a last axis of directions."""
        (places, words), field = self.layout.offsets, getattr(self, name)
        return self.memory[words + WIDTH * places[name] :][: WIDTH * field.size].reshape(*field.shape, WIDTH)

    def extra(self, kernel: Callable[..., Any], argument: int) -> Callable[[], int]:
        """As `bound`, for a kernel that calls no other and is compiled only now."""
        code = _program(self.layout, (kernel,))
        stack = aligned_zeros(code.stack_words)
        call = functools.partial(
            code.enter, code.addresses[kernel.__name__], self._pointers[0], stack.ctypes.data, argument
        )
        vars(call)["stack"] = stack
        return call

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
