"""What a specialisation is compiled for, and where each field then lies in the workspace."""

import dataclasses
import functools
import itertools
import math
import sys
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..kernels import workspace as codes
from ..kernels.cost import OUTPUTS
from ..kernels.roles import Field
from .function_code import FunctionCode
from .sources import kernel_names
from .tree import INT, REAL, Cell, Storage, in_whole_blocks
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

    @property
    def simd(self) -> bool:
        return self.capacity > 1 and not self.model.dynamics.by_address and self.purpose != "export"

    def _function(self, name: str) -> FunctionCode:
        code: FunctionCode = getattr(self if hasattr(self, name) else self.model, name)
        return code

    @property
    def _sensor_varies(self) -> bool:
        return bool(self.model.sensor.hessian_at or self.sensor_noise.jacobian_at)

    @property
    def track_sizes(self) -> list[int]:
        return [
            *filter(None, (self.constants[size] for size in ("nx", "nu", "n_outputs"))),
            *self.forecast_sizes,
        ]

    def _sizes(self) -> dict[str, int]:
        model = self.model
        nx, nu, nt, nv = model.nx, model.nu, len(model.learnt), model.nu if self.rate_terms else 0
        ne, n_forecast, n_outputs = nx + nt, len(model.forecast_at), max(self.costs.n_rows - OUTPUTS, 0)
        n_bounded, dual = nx if self.state_bounds else 0, self.objective == codes.DUAL
        return {
            **{"nx": nx, "nu": nu, "nt": nt, "nv": nv, "ne": ne, "ny": self.ny},
            **{"nc": nv + ne, "nz": ne + nu, "nw": nv + ne + nu, "n_point": ne + nu + n_forecast},
            **{"n_params": model.n_params, "n_forecast": n_forecast, "n_outputs": n_outputs},
            "n_centre": nx + n_outputs + 1 if n_outputs else 0,
            "n_tracks": 2 + bool(n_outputs) + len(self.forecast_sizes),
            "n_ahead": nx + nu + n_outputs + n_forecast,
            "n_step": nx + nu,
            "rival_costates": nx if self.economic else 0,
            "n_bounded": n_bounded,
            "n_simple": nu + nv + n_bounded,
            "n_rows": nu + nv + n_bounded + self.limits.n_rows,
            "n_sides": 1 if self.objective == codes.NOMINAL else 2,
            "sensor_rows": model.sensor.n_rows,
            "sensor_columns": nu if self._sensor_varies else 0,
            "gain_columns": self.ny if dual or self._sensor_varies else 0,
            "chunk": 1024 if ne <= 16 else 64,
            "n_fed": nu + nv,
            "n_guarded": n_bounded + self.limits.n_rows if dual else 0,
            "substeps": model.substeps,
            "rk_stages": model.rk_stages,
            "rk_band": model.rk_stages if model.integrator == "implicit" else 1,
            "points": model.substeps * model.rk_stages,
        }

    def _obstacles(self) -> list[int]:
        """The constraints that a plan may have to get round: nonlinear ones on the states alone."""
        mixed = self.limits.rows_with(self.model.nx + len(self.model.learnt))
        return [j for j in self.limits.nonlinear_rows if not mixed[j] and not self.terminal_rows[j]]

    def _features(self) -> dict[str, Any]:
        model, learns = self.model, self.objective != codes.NOMINAL
        reflects, dual = self.objective == codes.SELF_REFLECTIVE, self.objective == codes.DUAL
        guards = dual and bool(self.state_bounds or self.limits.n_rows)
        varying_cost = bool(self.costs.hessian_at) or self.costs.n_rows > OUTPUTS
        varying_noise = learns and bool(self.process_noise.jacobian_at or self.sensor_noise.jacobian_at)
        curved_rows = self.economic or bool(self.costs.hessian_at or self.limits.hessian_at)
        nonlinear = (model.dynamics, self.costs, self.limits, *[model.sensor] * learns)
        return {
            "objective": self.objective,
            "learns": learns,
            "reflects": reflects,
            "dual": dual,
            "has_gains": reflects or dual,
            "guards": guards,
            "delayed": self.delayed,
            "follows_lqr": self.follows_lqr,
            "mixed_delays": self.mixed_delays,
            "logged": self.purpose in ("replay", "fit"),
            "replaying": self.purpose == "replay",
            "rounding": 4 * sys.float_info.epsilon,
            "tiny": 1e-100,
            "second_order": self.second_order,
            "uncertain_noise": self.second_order and bool(self.sensor_noise.hessian_at),
            "sensor_varies": self._sensor_varies,
            "sees_input_before": self.rate_terms or model.sensor.n_rows + self.sensor_noise.n_rows > 0,
            "varying_noise": varying_noise,
            "curved_noise": learns and bool(self.process_noise.hessian_at or self.sensor_noise.hessian_at),
            "varying_cost": varying_cost,
            "keeps_hessian": reflects or self.economic or (dual and varying_cost),
            "has_caps": self.limits.n_rows > 0 or (dual and self.state_bounds == "hard"),
            "hard_bounds": self.state_bounds == "hard",
            "a_criterion": self.objective == codes.A_CRITERION,
            "forecasts_cov": learns or self.purpose == "offline",
            "hold_gradient": self.hold_gradient,
            "discrete": model.integrator == "map",
            "implicit": model.integrator == "implicit",
            "untraced": model.dynamics.by_address,
            "has_roots": any(
                "ws.lenient" in source for source in model.dynamics.sources + model.sensor.sources
            ),
            "keeps_points": learns or self.economic,
            "takes_hessian": reflects or self.economic,
            "nonlinear_sensor": model.sensor.n_rows > 0,
            "tables_outside": self.purpose != "export",
            "tables_inside": self.purpose == "export",
            "traced_costs": self.costs.n_rows > 0,
            "economic": self.economic,
            "general": bool(self.costs.n_rows or self.limits.n_rows) or self.state_bounds == "hard",
            "varying_hessian": curved_rows or self.costs.n_rows > OUTPUTS,
            "controls_steps": varying_noise or any(function.nonlinear_rows for function in nonlinear),
            "has_obstacles": bool(self._obstacles()),
            "soft_bounds": self.state_bounds == "soft",
            "angle_states": self.angle_states,
            "dense": self.dense,
        }

    def _tables(self, sizes: dict[str, int]) -> dict[str, Any]:
        kinds = [codes.INPUT_ROW] * sizes["nu"] + [codes.RATE_ROW] * sizes["nv"]
        kinds += [codes.STATE_ROW] * sizes["n_bounded"]
        for terminal, mixed in zip(self.terminal_rows, self.limits.rows_with(sizes["ne"]), strict=True):
            kinds.append(codes.TERMINAL_ROW if terminal else codes.MIXED_ROW if mixed else codes.STATE_ROW)
        entries = [row for row, _ in self.limits.jacobian_at]
        tables = {
            "learnt": self.model.learnt,
            "forecast_at": self.model.forecast_at,
            "needs_input": self.costs.rows_with(sizes["ne"]),
            "row_kind": kinds,
            "obstacles": [sizes["n_simple"] + j for j in self._obstacles()],
            "row_start": np.searchsorted(entries, range(self.limits.n_rows + 1)),
        }
        return {name: np.array(table, np.int32) for name, table in tables.items()}

    @functools.cached_property
    def constants(self) -> dict[str, Any]:
        """Those of a traced function are named as "dynamics.n_rows"."""
        sizes = self._sizes()
        own = {
            f"{f}.{name}": value for f in _FUNCTIONS for name, value in self._function(f).constants().items()
        }
        return sizes | self._features() | self._tables(sizes) | own

    @functools.cached_property
    def fields(self) -> dict[str, Field]:
        return {
            name: field for name, field in _DECLARED.items() if not field.when or self.constants[field.when]
        }

    @functools.cached_property
    def storages(self) -> dict[str, Storage]:
        sizes = {**self.constants, "stage": self.capacity, "serial": self.capacity}
        return {
            name: Storage(
                name,
                tuple(axis if isinstance(axis, int) else sizes[axis] for axis in field.axes),
                INT if field.whole else REAL,
                "field",
                staged=field.axes[:1] == ("stage",),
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
            array[...] = values.get(name, 0)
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
        elif "." in axes.replace(".n_rows", ""):
            rank = 3
        elif any(size in axes for size in ("n_rows", "n_bounded", "n_guarded")) or field.when in (
            "hold_gradient",
            "has_obstacles",
        ):
            rank = 2
        else:
            rank = 1 if field.when or "n_sides" in axes else 0
        return rank, field.axes[:1] in (("stage",), ("serial",))

    @functools.cached_property
    def offsets(self) -> tuple[dict[str, int], int]:
        """Each field's place, and the total, in words of 8 bytes. Stage-wise fields start on a cache line."""
        places, end = {}, len(SLOTS)
        for name in sorted(self.fields, key=self._rank):
            places[name] = in_whole_blocks(end) if self._rank(name)[1] else end
            end = places[name] + math.prod(self.storages[name].shape)
        return places, in_whole_blocks(end)

    def record_type(self) -> np.dtype[Any]:
        """The workspace as a NumPy record. The stage axis is stored last, so that stages are lanes."""
        storages = self.storages.values()
        shapes = [(*s.shape[1:], s.shape[0]) if s.staged else s.shape for s in storages]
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
