"""What a specialisation is compiled for, and where each field then lies in the workspace."""

import dataclasses
import functools
import itertools
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..kernels import workspace as codes
from ..kernels.roles import LOWER, Field, derived
from .constants import constants_of
from .function_code import FunctionCode
from .placement import Need, placed, unpacked
from .sources import kernel_names
from .tree import INT, REAL, WIDTH, Cell, Storage, in_whole_blocks, size_of
from .views import View

# Odd numbers of cache lines, so that the rows of a field do not compete for the same cache sets.
CAPACITIES = (24, 56, 120, 248, 504, 1016, 2040)

SLOTS = {name: slot for slot, name in enumerate(kernel_names())}
_NO_ROWS = FunctionCode()
_FUNCTIONS = ("dynamics", "sensor", "costs", "limits", "process_noise", "sensor_noise")


def _declared() -> dict[str, Field]:
    fields: dict[str, Field] = {}
    for part in codes.Workspace.__bases__:
        for name, field in vars(part).items():
            if isinstance(field, Field):
                assert name not in fields, f"two parts declare {name}"
                fields[name] = field
                if field.role == "setting":
                    fields[f"new_{name}"] = dataclasses.replace(field, role="pending")
    return fields


_DECLARED = _declared()


@dataclass(frozen=True)
class ModelCode:
    """A model as kernels see it. The parts of `Workspace` explain the names."""

    nx: int
    nu: int
    n_params: int
    learnt: tuple[int, ...]
    forecast_at: tuple[int, ...]
    dynamics: FunctionCode
    sensor: FunctionCode
    integrator: str
    substeps: int
    chooses_substeps: bool
    rk_stages: int


@dataclass(frozen=True)
class Layout:
    """All that the compiled code depends on, besides the source of the kernels."""

    model: ModelCode
    purpose: str = "model"  # its step alone. Or "controller", "offline", "export", "replay" or "fit"
    capacity: int = 1  # stages. With 1 there are no lanes
    ny: int = 0
    objective: int = codes.NOMINAL
    hold_gradient: bool = False
    dense: bool = False
    rate_terms: bool = False
    state_bounds: str = ""  # or "soft", or "hard"
    angle_states: tuple[int, ...] = ()
    forecast_sizes: tuple[int, ...] = ()
    costs: FunctionCode = _NO_ROWS
    economic: bool = False
    limits: FunctionCode = _NO_ROWS
    terminal_rows: tuple[bool, ...] = ()
    process_noise: FunctionCode = _NO_ROWS
    sensor_noise: FunctionCode = _NO_ROWS
    second_order: bool = False
    delayed: bool = False
    mixed_delays: bool = False
    follows_lqr: bool = False
    has_tail: bool = False
    single: bool = False

    @property
    def simd(self) -> bool:
        return self.capacity > 1 and not self.model.dynamics.by_address and self.purpose != "export"

    def _function(self, name: str) -> FunctionCode:
        code: FunctionCode = getattr(self if hasattr(self, name) else self.model, name)
        return code

    def literals(self) -> dict[str, set[float]]:
        """The numbers in the formulas of each traced function."""
        return {name: self._function(name).literals() for name in _FUNCTIONS}

    @property
    def track_sizes(self) -> list[int]:
        return [
            *filter(None, (self.constants[size] for size in ("nx", "nu", "n_outputs"))),
            *self.forecast_sizes,
        ]

    @functools.cached_property
    def constants(self) -> dict[str, Any]:
        """Those of a traced function are named as "dynamics.n_rows"."""
        own = {
            f"{f}.{name}": value for f in _FUNCTIONS for name, value in self._function(f).constants().items()
        }
        return constants_of(self) | own

    @functools.cached_property
    def fields(self) -> dict[str, Field]:
        fields = {name: f for name, f in _DECLARED.items() if not f.when or self.constants[f.when]}
        for name, field in fields.items():
            if field.derived_when and self.constants[field.derived_when]:
                fields[name] = derived(*field.axes)
        return fields

    @functools.cached_property
    def storages(self) -> dict[str, Storage]:
        sizes: dict[Any, Any] = {**self.constants, "stage": self.capacity, "serial": self.capacity}
        return {
            name: Storage(
                name,
                tuple(sizes.get(field.axes[-2] if axis == LOWER else axis, axis) for axis in field.axes),
                INT if field.whole else REAL,
                "field",
                staged=field.axes[:1] == ("stage",),
                triangular=LOWER in field.axes,
            )
            for name, field in self.fields.items()
        }

    def workspace(self) -> dict[str, Any]:
        """What the specialiser finds behind each attribute of `ws`."""
        found = dict(self.constants)
        for name, table in self.constants.items():
            if isinstance(table, np.ndarray):
                found[name] = View.of(
                    Storage(name.replace(".", "_"), table.shape, INT, "table", content=table)
                )
        for name, storage in self.storages.items():
            found[name] = View.of(storage) if storage.shape else Cell(storage, ())
        return self._grouped(found)

    def plain_workspace(self, **values: Any) -> Any:
        """One on which the kernels run as the Python that they are. Fields that are not given are 0."""
        found = dict(self.constants)
        for name, storage in self.storages.items():
            array = np.zeros(storage.shape, int if storage.kind == INT else float)
            array[...] = (
                unpacked(values[name]) if storage.triangular and name in values else values.get(name, 0)
            )
            found[name] = array[()]
        return SimpleNamespace(**self._grouped(found))

    def _grouped(self, found: dict[str, Any]) -> dict[str, Any]:
        """Adds the attributes that hold several others."""
        for f in _FUNCTIONS:
            own = {name.partition(".")[2]: value for name, value in found.items() if name.startswith(f"{f}.")}
            found[f] = SimpleNamespace(**own, **self._function(f).functions())
        settings = [name for name, field in self.fields.items() if field.role == "setting"]
        found["new"] = SimpleNamespace(**{name: found[f"new_{name}"] for name in settings})
        found["settings"] = tuple((found[name], found[f"new_{name}"]) for name in settings)
        rivalled = (
            name
            for name in ("x", "u", "side", "multiplier", "costate", "force", "last_step")
            if name in found
        )
        found["rivalled"] = tuple(
            (found[name], found[f"rival_{name}"]) for name in rivalled if f"rival_{name}" in found
        )
        windows = [found[name] for name in ("x_ref", "u_ref", "output_ref") if found[name].shape[1]]
        windows += [found["forecast"][:, a:b] for a, b in _ranges(self.forecast_sizes)]
        found["tracks"] = tuple(
            SimpleNamespace(
                number=number,
                window=window,
                lags=window is found["u_ref"],
                ahead=found["ahead"][:, a:b] if "ahead" in found else None,
            )
            for number, (window, (a, b)) in enumerate(
                zip(windows, _ranges([w.shape[1] for w in windows]), strict=True)
            )
        )
        return found

    def _rank(self, name: str) -> tuple[int, bool]:
        """A kernel is cached by its fields' places, so those come last whose size changes most often."""
        field, axes = self.fields[name], " ".join(map(str, self.fields[name].axes))
        if field.when == "forecasts_cov" and not self.constants["learns"]:
            rank = 4
        elif "." in axes.replace(".n_rows", "") or "n_reach" in axes or "n_bending" in axes:
            rank = 3
        elif any(size in axes for size in ("n_rows", "n_bounded", "n_guarded")) or field.when in (
            "hold_gradient",
            "has_obstacles",
        ):
            rank = 2
        else:
            rank = 1 if field.when or "n_sides" in axes else 0
        return rank, field.axes[:1] in (("stage",), ("serial",))

    def needs(self) -> list[Need]:
        """In words of 8 bytes. Stage-wise fields start on a cache line."""
        return [
            Need(
                name,
                size_of(self.storages[name]),
                WIDTH if self._rank(name)[1] else 1,
                self.fields[name].phases,
            )
            for name in sorted(self.fields, key=self._rank)
        ]

    @functools.cached_property
    def offsets(self) -> tuple[dict[str, int], int]:
        """Each field's place, and the total."""
        places, end = placed(self.needs(), len(SLOTS))
        return places, in_whole_blocks(end)

    def record_type(self) -> np.dtype[Any]:
        """The workspace as a NumPy record. The stage axis is stored last, so that stages are lanes."""
        storages = self.storages.values()
        shapes = [(*s.stored_shape[1:], s.shape[0]) if s.staged else s.stored_shape for s in storages]
        places, words = self.offsets
        return np.dtype(
            {
                "names": list(self.fields),
                "formats": [
                    ("i8" if s.kind == INT else "f8", n) for s, n in zip(storages, shapes, strict=True)
                ],
                "offsets": [8 * places[name] for name in self.fields],
                "itemsize": 8 * words,
            }
        )


def _ranges(sizes: Any) -> list[tuple[int, int]]:
    return list(itertools.pairwise([0, *itertools.accumulate(sizes)]))
