"""The struct of an exported controller: its members, its size, and the values that it starts with."""

from typing import Any

import numpy as np

from ..compiler.c_dialect import WHOLE, Dialect
from ..compiler.placement import Need, placed
from ..compiler.tree import REAL, Storage
from ..layout.layout import Layout
from ..problem.lowering import tables_of
from ..runtime.controller import Controller
from ..runtime.readout import Timing

_HEAD_BYTES = 32  # the members that controller.h.in has before these


def _entries(storage: Storage) -> int:
    return int(np.prod([max(length, 1) for length in storage.stored_shape]))


class Struct:
    """Scratch that is never in use at once lies in a union. Each of the `tables` that play has a place."""

    def __init__(
        self, layout: Layout, used: set[str], apart: dict[str, set[str]], dialect: Dialect, tables: int
    ) -> None:
        self._layout, self._dialect, self._tables = layout, dialect, tables
        # Small members come first, where one instruction reaches them.
        by_size = sorted(layout.storages.items(), key=lambda item: (item[1].kind == REAL, _entries(item[1])))
        self.storages = {name: storage for name, storage in by_size if name in used}
        needs = [
            Need(name, _entries(storage), 1)
            for name, storage in reversed(self.storages.items())
            if name in apart
        ]
        by_life = sorted(needs, key=lambda need: -len(apart[need.name]))
        placements = placed(needs, apart), placed(by_life, apart)
        self._shared, self._shared_size = min(placements, key=lambda found: found[1])
        self.paths = {name: f"shared.{name}.at" for name in self._shared}

    def members(self) -> str:
        declare, real = self._dialect.declaration, self._dialect.real
        lines = [f"{WHOLE} next_row[{self._tables}];"] * bool(self._tables)
        lines += [f"{declare(name, s)};" for name, s in self.storages.items() if name not in self._shared]
        lines += ["union {"]
        for name, place in self._shared.items():
            before = f"{real} before[{place}]; " if place else ""
            lines.append(f"    struct {{ {before}{declare('at', self.storages[name])}; }} {name};")
        return "\n".join("    " + line for line in [*lines, "} shared;"])

    def bytes(self) -> int:
        """With 64-bit pointers, and each member aligned to the size of its type."""
        size, real = _HEAD_BYTES + 4 * self._tables, self._dialect.dtype.itemsize
        for name, storage in self.storages.items():
            width = real if storage.kind == REAL else 4
            size += 0 if name in self._shared else -size % width + width * _entries(storage)
        size += -size % real + real * self._shared_size
        return size + -size % 8

    def initial_values(self, controller: Controller) -> str:
        values, dialect = present_state(controller, self._layout), self._dialect
        tables, steps, first_with = [], [], dict[Any, str]()
        for name, storage in self.storages.items():
            value = values.get(name)
            if value is None or not value.any():
                continue
            value = _rounded_inwards(name, values, dialect)
            if not value.ndim:
                steps.append(f"ws->{name} = {dialect.number(value[()])};")
            else:
                # A setting mostly equals its twin.
                table = first_with.setdefault((value.shape, value.dtype, value.tobytes()), name)
                tables += [dialect.constant(name, storage, value, "    ")] * (table == name)
                steps.append(f"SRMPC_LOAD(ws->{name}, {table});")
        return "\n".join("    " + line for line in tables + steps)


def _rounded_inwards(name: str, values: dict[str, Any], dialect: Dialect) -> Any:
    """So that an input inside its rounded bounds is inside the true ones. But no level may fall outside."""
    if not name.endswith(("u_min", "u_max")) or name.endswith("du_max"):
        return values[name]
    exact, other = values[name], values[name[:-3] + {"min": "max", "max": "min"}[name[-3:]]]
    with np.errstate(over="ignore"):
        near, across = exact.astype(dialect.dtype), other.astype(dialect.dtype)
    outside = near < exact if name.endswith("min") else near > exact
    if "level_ends" in values:
        outside &= np.isinf(values["level_ends"][:, 0, 0])
    inner = np.nextafter(near, across)
    return np.where(outside & np.isfinite(near) & (inner != across), inner, near).astype(float)


def _windows(controller: Controller, layout: Layout) -> dict[str, Any]:
    """The rows of each table that the next sample needs."""
    ws, columns, rows, cursors, count = controller._ws, [], [], [], layout.constants["n_rows_ahead"]
    for (name, table), cursor in zip(tables_of(controller.problem).items(), ws.cursor.tolist(), strict=True):
        past = max(cursor - (int(ws.longest_delay) if name == "u_ref" else 0), 0)
        columns.append(table[np.minimum(past + np.arange(count), len(table) - 1)])
        rows.append(min(max(len(table) - past, 1), count))
        cursors.append(cursor - past)
    return {"ahead": np.hstack(columns), "table_rows": np.array(rows), "cursor": np.array(cursors)}


def present_state(controller: Controller, layout: Layout) -> dict[str, Any]:
    """Every field that no kernel derives, at the export's number of stages."""
    values = _windows(controller, layout)
    if layout.constants["fixed_jacobian"]:
        spare = controller._ws.spare()
        spare.run("integrate_stages", 0)
        values["common_J"] = spare.common_J
    for name, field in layout.fields.items():
        if field.role not in ("scratch", "derived") and name not in (*values, *Timing._fields):
            value = getattr(controller._ws, name)
            values[name] = value[: layout.storages[name].shape[0]] if value.ndim else value
    return values
