"""What a specialisation is compiled for, and where each field then lies in the workspace."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..kernels.dynamics import untraced
from ..kernels.workspace import Field, Workspace
from .sources import kernel_names
from .tree import INT, REAL, Cell, Storage, in_whole_blocks
from .views import View

# Odd numbers of cache lines, so that the rows of a field do not compete for the same cache sets.
CAPACITIES = (24, 56, 120, 248, 504, 1016, 2040)

FIELDS = {name: field for name, field in vars(Workspace).items() if isinstance(field, Field)}
_MODEL_FUNCTIONS = [name for name in Workspace.__annotations__ if name.startswith("model_")]

SLOTS = {name: slot for slot, name in enumerate(kernel_names())}

Table = tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class ModelCode:
    """A model as kernels see it. `Workspace` explains the names."""

    nx: int
    nu: int
    ny: int  # 0 with no sensor function
    n_params: int
    learnt: tuple[int, ...]
    jacobian_at: Table
    curved: tuple[int, ...]
    pair_at: Table
    hessian_at: Table
    sources: tuple[tuple[str, str], ...]  # of the model_ functions; none for a model called by address

    def functions(self) -> dict[str, Any]:
        functions = {name: getattr(untraced, name) for name in _MODEL_FUNCTIONS}
        for name, source in self.sources:
            scope: dict[str, Any] = {"math": math}
            exec(source, scope)
            functions[name] = scope[name]
            scope[name].source = source
        return functions


@dataclass(frozen=True)
class Layout:
    """All that the compiled code depends on, besides the source of the kernels."""

    model: ModelCode
    discrete: bool
    implicit: bool
    substeps: int
    rk_stages: int
    ny: int = 0
    rate_terms: bool = False
    capacity: int = 1  # 1 is for a model alone: a single point, and no lanes

    @property
    def simd(self) -> bool:
        return self.capacity > 1 and bool(self.model.sources)

    @functools.cached_property
    def constants(self) -> dict[str, Any]:
        model = self.model
        nt, nv = len(model.learnt), model.nu if self.rate_terms else 0
        ne, points = model.nx + nt, self.substeps * self.rk_stages
        bent = sorted({(row, a) for row, pair in model.hessian_at for a in model.pair_at[pair]})
        tables = {
            "jacobian_at": model.jacobian_at,
            "pair_at": model.pair_at,
            "hessian_at": model.hessian_at,
            "bent_at": bent,
        }
        return {
            **{name: np.array(table, np.int16).reshape(-1, 2) for name, table in tables.items()},
            **{name: getattr(self, name) for name in ("discrete", "implicit", "substeps", "rk_stages", "ny")},
            "learnt": np.array(model.learnt, np.int16),
            "curved": np.array(model.curved, np.int16),
            "nx": model.nx,
            "nt": nt,
            "ne": ne,
            "nv": nv,
            "nc": nv + ne,
            "nu": model.nu,
            "nz": ne + model.nu,
            "nw": nv + ne + model.nu,
            "n_params": model.n_params,
            "rk_band": self.rk_stages if self.implicit else 1,
            "points": points,
            "has_roots": any("ws.lenient" in source for _, source in model.sources),
            "nonlinear_sensor": model.ny > 0,
            "n_jacobian": len(model.jacobian_at),
            "n_curved": len(model.curved),
            "n_pairs": len(model.pair_at),
            "n_hessian": len(model.hessian_at),
            "n_bent": len(bent),
            "implicit_points": points if self.implicit else 0,
            "sensor_rows": model.ny,
            "sensor_columns": ne + model.nu if model.ny else 0,
            "gain_columns": nv + ne + 2,
        }

    def storages(self, stages: int) -> dict[str, Storage]:
        """The fields, with room for so many stages."""
        sizes = {**self.constants, "stage": stages}
        return {
            name: Storage(
                name,
                tuple(axis if isinstance(axis, int) else sizes[axis] for axis in field.axes),
                INT if field.whole else REAL,
                "field",
                staged=field.axes[:1] == ("stage",),
            )
            for name, field in FIELDS.items()
        }

    def workspace(self, stages: int) -> dict[str, Any]:
        """What the specialiser finds behind each attribute of `ws`."""
        found = {**self.constants, **self.model.functions()}
        for name, table in self.constants.items():
            if isinstance(table, np.ndarray):
                found[name] = View.of(Storage(name, table.shape, INT, "table", content=table))
        for name, storage in self.storages(stages).items():
            found[name] = View.of(storage) if storage.shape else Cell(storage, ())
        return found

    @functools.cached_property
    def offsets(self) -> tuple[dict[str, int], int]:
        """Each field's place, and the total, in words of 8 bytes. Stage-wise fields start on a cache line."""
        places, end = {}, in_whole_blocks(len(SLOTS))
        for storage in sorted(self.storages(self.capacity).values(), key=lambda s: not s.staged):
            places[storage.name] = end
            end += math.prod(storage.shape)
        return places, in_whole_blocks(end)

    def record_type(self) -> np.dtype[Any]:
        """The workspace as a NumPy record. The stage axis is stored last, so that stages are lanes."""
        storages = self.storages(self.capacity).values()
        shapes = [(*s.shape[1:], s.shape[0]) if s.staged else s.shape for s in storages]
        places, words = self.offsets
        return np.dtype(
            {
                "names": list(FIELDS),
                "formats": [
                    ("i8" if s.kind == INT else "f8", n) for s, n in zip(storages, shapes, strict=True)
                ],
                "offsets": [8 * places[name] for name in FIELDS],
                "itemsize": 8 * words,
            }
        )
