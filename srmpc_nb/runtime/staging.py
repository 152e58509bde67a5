"""The setters' quick way, which allocates nothing: copy into the record, and let a kernel check.

Whatever is irregular or invalid is taken back, and goes the slow way, which converts it or names its fault.
"""

import dataclasses
from typing import Any

import numpy as np
from numpy import ndarray

from ..compiler.record import Record
from ..kernels.settings import LIGHT
from ..kernels.validity import ROW_SPAN
from ..kernels.workspace import FRESH
from ..model.checks import Floats
from ..problem import lowering
from ..problem.constraint import SETTABLE
from ..problem.problem import Problem
from .buffers import DOUBLE


class Track:
    """A reference or a forecast. One of its two tables is in use, and new rows go into the other."""

    def __init__(self, ws: Record, number: int, horizon: int) -> None:
        self.changed, self._number, self._tables, self._idle = False, number, ws.tables, 0
        self._at, self._rows, self._cursor = (
            memoryview(f.data) for f in (ws.table_at, ws.table_rows, ws.cursor)
        )
        self._phase, self._settings = (memoryview(f.reshape(1)) for f in (ws.phase, ws.settings_changed))
        self._staged: Any = None
        self._forms: list[dict[tuple[int, ...], Any]] = [{}, {}]
        size = ws.layout.track_sizes[number]
        for forms in self._forms:
            memory = np.zeros(1 + (horizon + 1) * size)
            for count in (horizon + 1, horizon, 1):
                table = memory[1 : 1 + count * size].reshape(count, size)
                check = ws.bound("are_finite", memory.ctypes.data)
                entry = table, table.ctypes.data, count, memoryview(memory.data), float(table.size), check
                forms[table.shape] = table, entry
                if 1 in table.shape:
                    forms[(table.size,)] = table.reshape(-1), entry

    def stage(self, rows: Any) -> bool:
        if type(rows) is ndarray and rows.dtype is DOUBLE:
            form = self._forms[self._idle].get(rows.shape)
        else:
            form = self._forms[self._idle].get((1, 1)) if isinstance(rows, float) else None
        if form is None:
            return False
        target, entry = form
        if type(rows) is ndarray:
            target[...] = rows
        else:
            entry[3][1] = rows
        self._staged = entry
        entry[3][0] = entry[4]
        return bool(entry[5]())

    def commit(self) -> None:
        number, entry = self._number, self._staged
        self._tables[number], self._at[number], self._rows[number] = entry[0], entry[1], entry[2]
        self._cursor[number], self._idle, self.changed = 0, 1 - self._idle, True
        if self._phase[0] == FRESH:
            self._settings[0] |= LIGHT

    def rows(self) -> Floats:
        return self._tables[self._number]


class Slot:
    """A part of a pending setting."""

    def __init__(self, field: Floats) -> None:
        self.changed, self.field, self._written = False, field, False
        self.spreads = True  # whether one number stands for all
        self._shape, self._before = field.shape, np.zeros_like(field)
        self._items: Any = memoryview(field.data)
        self._items_before: Any = memoryview(self._before.data)

    def stage(self, value: Any) -> bool:
        """None is regular, and leaves it as it is."""
        if value is None:
            return True
        if self.spreads and (isinstance(value, float) or (type(value) is int and -1e15 < value < 1e15)):
            i = self._shape[0]
            while i:
                i -= 1
                self._items_before[i], self._items[i] = self._items[i], value
        elif type(value) is ndarray and value.dtype is DOUBLE and value.shape == self._shape:
            self._before[...] = self.field
            self.field[...] = value
        else:
            return False
        self._written = True
        return self._shape[0] > 0

    def finish(self, kept: bool) -> None:
        if self._written and not kept:
            self.field[...] = self._before
        self.changed, self._written = self.changed or (kept and self._written), False


class Staging:
    """All that the quick setters write, and the changes that they have made to the problem."""

    def __init__(self, ws: Record, problem: Problem) -> None:
        self.ws, self.changed = ws, False
        self._settings = memoryview(ws.settings_changed.reshape(1))
        self.tracks = {
            name: Track(ws, n, problem.horizon) for n, name in enumerate(lowering.tables_of(problem))
        }
        self.forecasts = {name: self.tracks[f"forecast.{name}"] for name in problem.forecast}
        self.bounds = tuple(Slot(getattr(ws, f"new_{name}")) for name in lowering.BOUNDS)
        self.valid = ws.bound("limits_are_valid")
        signature = problem.model._signature
        self.params = {
            name: Slot(ws.new_params[signature.indices([name])[0] :][: np.size(value)])
            for name, value in problem.model.params.items()
            if name not in problem.forecast
        }
        for slot in self.params.values():
            slot.spreads = len(slot.field) == 1
        learnt = [name for name in problem.estimate for _ in signature.indices([name])]
        self.learnt = {
            name: ws.new_theta[learnt.index(name) :][: learnt.count(name)] for name in problem.estimate
        }
        self.ones = {name: np.ones_like(flags) for name, flags in self.learnt.items()}
        self.constraints, start = {}, 0
        for constraint in problem.constraints:
            count = constraint._traced.n_rows
            slots = tuple(Slot(getattr(ws, f"new_c_{field}")[start : start + count]) for field in SETTABLE)
            self.constraints[constraint.name] = slots, ws.bound("limits_are_valid", start * ROW_SPAN + count)
            start += count
        self.taken: list[Any] = [None] * (2 * len(problem.model.params))  # names and values, in turns

    def finish(self, slots: tuple[Slot, ...], kept: bool) -> bool:
        i = 0
        while i < len(slots):
            slots[i].finish(kept)
            i += 1
        if kept:
            self.note()
        return kept

    def note(self) -> None:
        self.changed = True
        self._settings[0] |= LIGHT

    def take(self, given: dict[str, Any], known: dict[str, Any]) -> int:
        """Move the entries into `taken` while they stage, since a `for` would allocate. Their count, times 2.

        If one is left in `given`, it did not.
        """
        count = 0
        while given:
            name, value = given.popitem()
            place = known.get(name)
            if place is None or value is None or not place.stage(value):
                given[name] = value
                break
            self.taken[count], self.taken[count + 1] = name, value
            count += 2
        return count

    def give_back(self, given: dict[str, Any], count: int) -> None:
        given.update(zip(self.taken[:count:2], self.taken[1:count:2], strict=True))

    def collect(self, problem: Problem) -> dict[str, Any]:
        """The arguments of `Problem` that have changed since the last call."""

        def fresh(places: Any) -> list[Any]:
            found = [name for name, place in places if place.changed]
            for _, place in places:
                place.changed = False
            return found

        self.changed, tracks = False, fresh(self.tracks.items())
        changes: dict[str, Any] = {
            name: self.tracks[name].rows() for name in lowering.REFERENCES if name in tracks
        }
        forecasts = {
            name: track.rows() for name, track in self.forecasts.items() if f"forecast.{name}" in tracks
        }
        changes |= {
            name: getattr(self.ws, f"new_{name}")
            for name in fresh([*zip(lowering.BOUNDS, self.bounds, strict=True)])
        }
        params = {name: self.params[name].field for name in fresh(self.params.items())}
        constraints = []
        for constraint in problem.constraints:
            slots = dict(zip(SETTABLE, self.constraints[constraint.name][0], strict=True))
            settings: dict[str, Any] = {name: slots[name].field.squeeze() for name in fresh(slots.items())}
            constraints.append(dataclasses.replace(constraint, **settings) if settings else constraint)
        model = problem.model.with_params(params) if params else problem.model
        return changes | {
            "model": model,
            "constraints": constraints,
            "forecast": {**problem.forecast, **forecasts},
        }
