"""One block of memory for a specialisation, with its fields as NumPy views and its kernels as calls."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..compiler import build, lifetimes, sources, tangent
from ..compiler.specialise import Specialiser
from ..compiler.tree import INT, WIDTH, Cell, mentioned
from ..kernels.dynamics import integrator, substeps
from ..kernels.estimator import logged, noise
from ..kernels.mpc import offline, previews, report, setters, start, step
from ..kernels.objectives import backoffs, covariance
from ..kernels.sqp import start as first_plan
from .constants import MOST_UNROLLED
from .layout import SLOTS, Layout

Roots = tuple[Callable[..., Any], ...]

# The kernels that Python calls, besides those that these call.
_PLANNING = (
    *(previews.show_first_rows, setters.set_preview, start.start_state),
    *(backoffs.price_samples, report.reported_violation, report.planned_multiplier, report.planned_reading),
)
_ROOTS: dict[str, Roots] = {
    "model": (integrator.integrate_stages,),
    **dict.fromkeys(("replay", "fit"), (noise.derive_noise, logged.start_log, logged.follow_log)),
    "offline": (*_PLANNING, offline.solve_plan, offline.evaluate_inputs),
    "controller": (
        *_PLANNING,
        *(start.start_controller, start.resume, setters.set_plan),
        *(step.prepare, step.feedback, step.feedback_state),
        *(setters.set_bounds, setters.set_constraint, setters.set_params),
        *(setters.set_weights, setters.set_noise, setters.set_x_risk, report.adapted_into),
    ),
}
_MEASURED = {"u_held", "y", "forecast", "stretch", "used"}  # in a fit, no unknown moves these


def aligned_zeros(words: int) -> NDArray[np.float64]:
    """Starts on a cache line, and is written once so that no page fault is left for a step."""
    memory = np.full(words + WIDTH, 0.0)
    start = -(memory.ctypes.data // 8) % WIDTH
    return memory[start : start + words]


def roots_of(layout: Layout) -> Roots:
    roots, known = list(_ROOTS[layout.purpose]), layout.constants
    if layout.model.chooses_substeps and layout.purpose == "model":
        roots.append(substeps.integrate_afresh)
    if known["forecasts_cov"]:
        roots.append(covariance.plan_covariances)
    if known["learns"] and layout.purpose == "controller":
        roots.append(first_plan.settle_weights)
    return tuple(roots)


def specialised(layout: Layout, roots: Roots) -> Specialiser:
    small = layout.constants["naw"] <= MOST_UNROLLED
    unroll = 320 if small and (layout.simd or layout.constants["logged"]) else 0
    specialiser = Specialiser(
        layout.symbols(), simd=layout.simd, unroll=unroll, large=layout.constants["large"]
    )
    for root in roots:
        specialiser.kernel(root)
    return specialiser


def _compiled(layout: Layout, roots: Roots) -> build.Contents:
    kernels = specialised(layout, roots).kernels
    places, words = layout.placed(lifetimes.conflicts(kernels, [r.__name__ for r in roots], layout.shareable))
    if layout.purpose == "fit":
        constant = {name for name, field in layout.fields.items() if field.role == "fixed"} | _MEASURED
        kernels = tangent.differentiated(kernels, constant)
        places |= {tangent.twin_name(name): words + WIDTH * place for name, place in places.items()}
        words *= 1 + WIDTH
    # A fit's lanes are its directions. A tape is read once for all lanes, so more pay even beyond a register.
    all_lanes = layout.purpose == "fit" or layout.model.dynamics.has_tape or layout.costs.has_tape
    return build.compile_kernels(kernels, places, words, SLOTS, WIDTH if all_lanes else 0)


@functools.cache
def _program(layout: Layout, roots: Roots) -> build.Program:
    name = layout, [root.__name__ for root in roots], sources.digest("kernels"), sources.digest("layout")
    return build.cached_program(name, lambda: _compiled(layout, roots))


@functools.cache
def _addition(layout: Layout, kernel: Callable[..., Any]) -> build.Program:
    def compiled() -> build.Contents:
        kernels, program = specialised(layout, (kernel,)).kernels, _program(layout, roots_of(layout))
        cells = (part for part in mentioned(kernels[kernel.__name__].body) if isinstance(part, Cell))
        discarded = {
            name for each in specialised(layout, roots_of(layout)).kernels.values() for name in each.discards
        }
        assert len(kernels) == 1 and not discarded & layout.shareable & {cell.storage.name for cell in cells}
        return build.compile_kernels(kernels, program.places, program.record_words, SLOTS)

    return build.cached_program(
        (layout, kernel.__name__, sources.digest("kernels"), sources.digest("layout")), compiled
    )


class Record:
    """Each field of `Workspace` is an attribute: a view with the stage axis first, or a 0-d array.

    A field that is stored as a triangle shows so: see `placement.unpacked`.
    """

    def __init__(self, layout: Layout, roots: Roots = ()) -> None:
        self.layout, self._roots = layout, roots or roots_of(layout)
        self.code = code = _program(layout, self._roots)
        self.tables: dict[int, NDArray[np.float64]] = {}  # what `table_at` points to
        self.memory = aligned_zeros(code.record_words + code.stack_words)
        self._pointers = self.memory.ctypes.data, self.memory.ctypes.data + 8 * code.record_words
        for name, address in code.addresses.items():
            self.memory.view(np.int64)[SLOTS[name]] = address
        for name, storage in layout.storages.items():
            shape, kind = storage.stored_shape, np.int64 if storage.kind == INT else np.float64
            # The stage axis is stored last, so that stages are lanes.
            stored = (*shape[1:], shape[0]) if storage.staged else shape
            view = np.ndarray(stored, kind, self.memory, 8 * code.places[name])
            view = view[..., : storage.shape[-1]] if storage.padded and not storage.triangular else view
            setattr(self, name, view.transpose(-1, *range(len(shape) - 1)) if storage.staged else view)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"the workspace has no field {name!r}")

    def set(self, **values: Any) -> None:
        for name, value in values.items():
            getattr(self, name)[...] = value

    def slopes(self, name: str) -> NDArray[np.float64]:
        """In a fit, a field's twin, with a last axis of directions."""
        place, field = self.code.places[tangent.twin_name(name)], getattr(self, name)
        return self.memory[place:][: WIDTH * field.size].reshape(*field.shape, WIDTH)

    def extra(self, kernel: Callable[..., Any], *scalars: int) -> Callable[[], int]:
        """As `bound`, for a kernel that is compiled only now. It calls no other, and shares no scratch."""
        code = _addition(self.layout, kernel)
        stack = aligned_zeros(code.stack_words)
        call = code.bound(kernel.__name__, self._pointers[0], stack.ctypes.data, *scalars)
        vars(call)["stack"] = stack
        return call

    def spare(self) -> "Record":
        """A copy to compute in. It shares the arrays outside the record."""
        other = Record(self.layout, self._roots)
        other.memory[:], other.tables = self.memory, dict(self.tables)
        return other

    def plain_values(self, layout: Layout | None = None) -> dict[str, Any]:
        """A copy on which kernels run as Python, perhaps with the fields of another layout."""
        return (layout or self.layout).plain_values(
            **{name: getattr(self, name) for name in self.layout.fields}
        )

    def run(self, kernel: str, *scalars: float) -> Any:
        return self.code.run(kernel, *self._pointers, *scalars)

    def bound(self, kernel: str, *integers: int) -> Callable[[], int]:
        """The same as a call with no Python frame in it. The record must outlive it."""
        return self.code.bound(kernel, *self._pointers, *integers)

    def open(self, kernel: str, *integers: int) -> Callable[..., int]:
        """See `Program.open`."""
        return self.code.open(kernel, *self._pointers, *integers)
