"""A problem's constants and fields, as the kernels see them and as they lie in memory."""

import dataclasses
import functools
import itertools
from collections.abc import Collection, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..compiler.parts import Window, declared
from ..compiler.placement import Need, placed, unpacked
from ..compiler.sources import kernel_names
from ..compiler.tree import INT, REAL, WIDTH, Cell, Storage, in_whole_blocks, size_of
from ..compiler.views import View
from ..kernels.dynamics.parameters import Parameters
from ..kernels.language import Part
from ..kernels.roles import LOWER, SYMMETRIC, Field, derived, fixed, lasting
from ..kernels.workspace import Workspace
from .constants import constants_of
from .description import Description
from .function_code import FunctionCode

# Odd numbers of cache lines, so that the rows of a field do not compete for the same cache sets.
CAPACITIES = (24, 56, 120, 248, 504, 1016, 2040)

SLOTS = {name: slot for slot, name in enumerate(kernel_names())}
_FUNCTIONS = ("dynamics", "sensor", "costs", "constraints", "process_noise", "sensor_noise")


def _declared_fields(part: type, fields: dict[str, Field]) -> dict[str, Field]:
    for name, note in declared(part).items():
        field = getattr(part, name, None)
        if isinstance(note, type) and issubclass(note, Part):
            _declared_fields(note, fields)
        elif isinstance(field, Field):
            assert fields.setdefault(name, field) is field, f"two parts declare {name}"
            if field.role == "setting":
                fields[f"new_{name}"] = dataclasses.replace(field, role="pending")
    return fields


_DECLARED = _declared_fields(Workspace, {})


def _as_table(name: str, value: Any) -> Any:
    if isinstance(value, SimpleNamespace):
        return SimpleNamespace(**{key: _as_table(f"{name}_{key}", each) for key, each in vars(value).items()})
    if isinstance(value, np.ndarray):
        kind = REAL if value.dtype.kind == "f" else INT
        return View.of(Storage(name.replace(".", "_"), value.shape, kind, "table", content=value))
    return value


@dataclasses.dataclass(frozen=True)
class Layout(Description):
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
            assert name not in self.constants, f"{name} is both a field and a constant"
            if field.derived_when and self.constants[field.derived_when]:
                fields[name] = derived(*field.axes, when=field.when)
            if field.when == "keeps_points" and self.constants["retraces"]:
                fields[name] = dataclasses.replace(field, axes=(1, *field.axes[1:]))
            elif field.axes[:1] == ("sweep",):
                stages = "serial" if self.constants["large"] else "stage"
                fields[name] = dataclasses.replace(field, axes=(stages, *field.axes[1:]))
        if self.constants["fixed_jacobian"]:
            fields["common_J"] = fixed(*fields["common_J"].axes)
        for name in [name for name, field in fields.items() if field.remembered and self.window]:
            field = fields[name]
            fields[f"past_{name}"] = lasting("n_slots", *field.axes, whole=field.whole, when="has_window")
        return fields

    @functools.cached_property
    def storages(self) -> dict[str, Storage]:
        sizes: dict[Any, Any] = {**self.constants, "stage": self.capacity, "serial": self.capacity}
        square = LOWER, SYMMETRIC
        return {
            name: Storage(
                name,
                tuple(sizes.get(field.axes[-2] if axis in square else axis, axis) for axis in field.axes),
                INT if field.whole else REAL,
                "field",
                staged=field.axes[:1] == ("stage",),
                triangular=LOWER in field.axes
                or (SYMMETRIC in field.axes and self.constants["packs_symmetric"]),
                padded=self._is_padded(field),
            )
            for name, field in self.fields.items()
        }

    def _is_padded(self, field: Field) -> bool:
        """The matrices that kernels make, where tiles read them."""
        is_matrix = field.axes[:1] != ("stage",) and len(field.axes) >= 2 + (field.axes[:1] == ("serial",))
        return bool(self.constants["large"]) and is_matrix and field.role in ("scratch", "derived")

    @property
    def shareable(self) -> set[str]:
        """The scratch that is worth laying over other scratch."""
        return {
            name for name, field in self.fields.items() if field.role == "scratch" and self._rank(name)[1]
        }

    def symbols(self, **known: Any) -> dict[str, Any]:
        """What the specialiser finds behind each attribute of a part."""
        found = {name: _as_table(name, value) for name, value in self.constants.items()}
        for name, storage in self.storages.items():
            found[name] = View.of(storage) if storage.shape else Cell(storage, ())
        return self._grouped(found | known)

    def plain_values(self, **values: Any) -> dict[str, Any]:
        """The same for kernels that run as the Python that they are. Fields that are not given are 0."""
        found = dict(self.constants)
        for name, storage in self.storages.items():
            array = np.zeros(storage.shape, int if storage.kind == INT else float)
            array[...] = (
                unpacked(values[name]) if storage.triangular and name in values else values.get(name, 0)
            )
            found[name] = array[()]
        return self._grouped(found)

    def _grouped(self, found: dict[str, Any]) -> dict[str, Any]:
        """Adds the attributes that hold several others."""
        for f in _FUNCTIONS:
            own = {name.partition(".")[2]: value for name, value in found.items() if name.startswith(f"{f}.")}
            found[f] = SimpleNamespace(**own)
            for name, function in self._function(f).functions().items():
                setattr(found[f], name, functools.partial(function, Window(Parameters, found), found[f]))
        settings = [name for name, field in self.fields.items() if field.role == "setting"]
        found["new"] = SimpleNamespace(**{name: found[f"new_{name}"] for name in settings})
        found["twins"] = tuple((found[name], found[f"new_{name}"]) for name in settings)
        remembered = (name for name, field in self.fields.items() if field.remembered and self.window)
        found["memories"] = tuple((found[name], found[f"past_{name}"]) for name in remembered)
        windows = [found[name] for name in ("x_ref", "u_ref", "output_ref") if found[name].shape[1]]
        windows += [found["forecast"][:, a:b] for a, b in _ranges(self.forecast_sizes)]
        found["tracks"] = tuple(
            SimpleNamespace(
                number=number,
                window=window,
                rows=found["sample_rows"][:, a:b] if self.sample_capacity else window,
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
        elif field.when == "has_obstacles" or any(
            size in axes for size in ("n_rows", "n_bounded", "n_guarded", "n_recorded", "n_pieces", "n_extra")
        ):
            rank = 2
        else:
            rank = 1 if field.when else 0
        return rank, field.axes[:1] in (("stage",), ("serial",))

    @property
    def most_words(self) -> int:
        """If no fields shared any."""
        return sum(map(size_of, self.storages.values()))

    def placed(self, conflicts: Mapping[str, Collection[str]]) -> tuple[dict[str, int], int]:
        """Each field's place in words of 8 bytes, and the total. Stage-wise fields start on a cache line."""
        order = sorted(self.fields, key=lambda name: (name in conflicts, self._rank(name)))
        aligned = {name for name in order if self._rank(name)[1] or self.storages[name].padded}
        needs = [Need(name, size_of(self.storages[name]), WIDTH if name in aligned else 1) for name in order]
        places, end = placed(needs, conflicts, len(SLOTS))
        return places, in_whole_blocks(end)


def _ranges(sizes: Any) -> list[tuple[int, int]]:
    return list(itertools.pairwise([0, *itertools.accumulate(sizes)]))
