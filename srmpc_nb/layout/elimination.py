"""The tables of `kernels.linalg.sparse`."""

from collections.abc import Iterable
from types import SimpleNamespace
from typing import Any

import numpy as np


def elimination(size: int, non_zeros: Iterable[tuple[int, int]]) -> SimpleNamespace:
    """Of these entries and the diagonal. By Markowitz's rule, the next pivot is the one with least work."""
    filled, waiting = np.eye(size, dtype=bool), np.ones(size, bool)
    for entry in non_zeros:
        filled[entry] = True
    order, lower, upper = [], [], []
    for _ in range(size):
        work = (filled[waiting].sum(axis=0) - 1) * (filled[:, waiting].sum(axis=1) - 1)
        pivot = int(np.where(waiting, work, size * size).argmin())
        waiting[pivot] = False
        below, right = (np.flatnonzero(line & waiting) for line in (filled[:, pivot], filled[pivot]))
        filled[np.ix_(below, right)] = True
        order.append(pivot)
        lower.append([(i, pivot) for i in below])
        upper.append([(pivot, j) for j in right])
    lines: list[list[Any]] = [[(i, i) for i in range(size)], *lower, *upper]
    entry_at = np.array([entry for line in lines for entry in line], np.int32).reshape(-1, 2)
    starts, place = np.cumsum(list(map(len, lines)), dtype=np.int32), np.zeros((size, size), np.int32)
    place[*entry_at.T] = range(len(entry_at))
    return SimpleNamespace(
        n_entries=len(entry_at),
        place=place,
        entry_at=entry_at,
        order=np.array(order, np.int32),
        lower_start=starts[: size + 1],
        upper_start=starts[size:],
    )
