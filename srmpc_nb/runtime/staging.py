"""The setters' quick way, which allocates nothing: copy into a buffer, and hand that to the setter's kernel.

Whatever is irregular or refused goes the slow way, which converts it or names its fault.
"""

from typing import Any

import numpy as np
from numpy import ndarray

from ..layout.record import Record
from ..model.checks import Floats
from ..problem import lowering
from ..problem.constraint import SETTABLE
from ..problem.problem import Problem
from .buffers import DOUBLE


class Track:
    """A reference or a forecast. One of its two tables is in use, and new rows go into the other."""

    def __init__(self, ws: Record, number: int, horizon: int) -> None:
        self.changed, self._number, self._tables, self._idle = False, number, ws.tables, 0
        self._at = memoryview(ws.table_at.data)
        self._staged: Any = None
        self._forms: list[dict[tuple[int, ...], Any]] = [{}, {}]
        size = ws.layout.track_sizes[number]
        for forms in self._forms:
            memory = np.zeros((horizon + 1) * size)
            for count in (horizon + 1, horizon, 1):
                table, address = memory[: count * size].reshape(count, size), memory.ctypes.data
                check, commit = (
                    ws.bound("set_preview", number, count, address, commits) for commits in (0, 1)
                )
                entry = table, address, memoryview(memory.data), check, commit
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
            entry[2][0] = rows
        self._staged = entry
        return bool(entry[3]())

    def commit(self) -> None:
        number, entry = self._number, self._staged
        self._tables[number], self._at[number] = entry[0], entry[1]
        self._idle, self.changed = 1 - self._idle, True
        entry[4]()

    def rows(self) -> Floats:
        return self._tables[self._number]


class Slot:
    """One argument of a setter, and the part of a pending setting that it is for."""

    def __init__(self, field: Floats) -> None:
        self.changed, self.field = False, field
        self.spreads = True  # whether one number stands for all
        self.buffer = np.zeros(field.shape)
        self.address, self.pointer = self.buffer.ctypes.data, 0  # what the kernel gets
        self._shape = field.shape
        self._items: Any = memoryview(self.buffer.data)

    def stage(self, value: Any) -> bool:
        """None is regular, and leaves the setting as it is."""
        if value is None:
            self.pointer = 0
            return True
        if self.spreads and (isinstance(value, float) or (type(value) is int and -1e15 < value < 1e15)):
            i = self._shape[0]
            while i:
                i -= 1
                self._items[i] = value
        elif type(value) is ndarray and value.dtype is DOUBLE and value.shape == self._shape:
            self.buffer[...] = value
        else:
            return False
        self.pointer = self.address
        return True


class Parameter(Slot):
    def __init__(self, ws: Record, first: int, count: int) -> None:
        super().__init__(ws.new_params[first : first + count])
        self.spreads = count == 1
        self._check, self._commit = (
            ws.bound("set_params", first, count, self.address, commits) for commits in (0, 1)
        )

    def stage(self, value: Any) -> bool:
        return Slot.stage(self, value) and self._check() != 0

    def commit(self) -> None:
        self.changed = True
        self._commit()


class Staging:
    """All that the quick setters write, and the changes that they have made to the problem."""

    def __init__(self, ws: Record, problem: Problem) -> None:
        self.ws, self.changed = ws, False
        self.tracks = {
            name: Track(ws, n, problem._span) for n, name in enumerate(lowering.tables_of(problem))
        }
        self.forecasts = {name: self.tracks[f"forecast.{name}"] for name in problem.forecast}
        self.bounds = tuple(Slot(getattr(ws, f"new_{name}")) for name in lowering.BOUNDS)
        self.set_bounds = ws.open("set_bounds")
        self.params = {
            name: Parameter(ws, problem.model._signature.indices([name])[0], np.size(value))
            for name, value in problem.model.params.items()
            if name not in problem.forecast
        }
        self.constraints, start = {}, 0
        for constraint in problem.constraints:
            count = constraint._traced.n_rows
            slots = tuple(Slot(getattr(ws, f"new_c_{field}")[start : start + count]) for field in SETTABLE)
            self.constraints[constraint.name] = slots, ws.open("set_constraint", start, count)
            start += count
        self.taken: list[Any] = [None] * (2 * len(problem.model.params))  # names and values, in turns

    def note(self, slots: tuple[Slot, ...]) -> None:
        """That their kernel has accepted them."""
        i, self.changed = len(slots), True
        while i:
            i -= 1
            slots[i].changed = slots[i].changed or slots[i].pointer != 0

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

    def commit(self, known: dict[str, Any], count: int) -> None:
        """What `take` has taken."""
        self.changed = True
        while count:
            count -= 2
            known[self.taken[count]].commit()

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
            constraints.append(constraint._changed(**settings) if settings else constraint)
        model = problem.model.with_params(params) if params else problem.model
        return changes | {
            "model": model,
            "constraints": constraints,
            "forecast": {**problem.forecast, **forecasts},
        }
