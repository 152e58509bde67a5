"""Leap over the rest of a gap in a log, once the filter has settled in it."""

from collections.abc import Sequence

import numpy as np

from ..layout.record import Record

_TOLERANCE = 1e-9  # of an entry's size, at the gap's end
_ROUNDING = 1e-15


class Gap:
    """With its input held, a stable plant comes to rest. Its covariance then stays, or grows at one rate.

    An estimate that still moves is never carried forward, since a kink of the model may lie ahead of it.
    """

    def __init__(self, records: Sequence[Record]) -> None:
        layout = records[0].layout
        names = [name for name, field in layout.fields.items() if field.remembered]
        self._fields = [ws.estimate for ws in records]
        self._resting = sum(field.size for field in self._fields)
        for ws in records:
            self._fields += [getattr(ws, name) for name in names if name != "estimate"]
            self._fields += [ws.slopes("estimate"), ws.slopes("cov")] if layout.purpose == "fit" else []
        if layout.constants["has_window"]:  # its past would be left behind
            self._resting = sum(field.size for field in self._fields)
        self._seen: list[np.ndarray] = []
        self._size = np.zeros(1)

    def leap(self, chunks: int) -> bool:
        """Called after each chunk of pieces. Whether the records have been moved on by so many more."""
        now = np.nan_to_num(np.concatenate([field.ravel() for field in self._fields]))
        self._seen, self._size = [*self._seen[-2:], now], np.maximum(self._size, np.abs(now))
        if len(self._seen) < 3:
            return False
        before, change = np.diff(self._seen, axis=0)
        allowed = _TOLERANCE * (self._size + chunks * np.abs(change))
        bend = np.abs(change - before) - _ROUNDING * self._size
        if not (
            (bend * chunks**2 <= allowed).all()
            and (chunks * np.abs(change) <= allowed)[: self._resting].all()
        ):
            return False
        for field, part in zip(
            self._fields, np.split(change, np.cumsum([f.size for f in self._fields])), strict=False
        ):
            field += (chunks * part.reshape(field.shape)).astype(field.dtype)
        return True
