"""Where fields lie. Scratch shares its bytes with any that `lifetimes` does not hold apart from it."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class Need(NamedTuple):
    name: str
    size: int
    alignment: int


def placed(
    needs: Iterable[Need], conflicts: Mapping[str, Collection[str]], start: int = 0
) -> tuple[dict[str, int], int]:
    """Each in turn takes the first place that is free. So none depends on those after it. Also the end.

    A field that `conflicts` does not list shares with none.
    """
    places: dict[str, int] = {}
    taken: list[tuple[int, int, str]] = []
    for name, size, alignment in needs:
        place = start + -start % alignment
        for first, end, other in sorted(taken):
            apart = name not in conflicts or other not in conflicts or other in conflicts[name]
            if apart and first < place + size and place < end:
                place = end + -end % alignment
        places[name] = place
        taken.append((place, place + size, name))
    return places, max((end for _, end, _ in taken), default=start)


def packed(matrices: Any) -> NDArray[np.float64]:
    """The lower triangles, row after row."""
    return np.asarray(matrices[..., *np.tril_indices(matrices.shape[-1])])


def unpacked(triangles: Any) -> NDArray[np.float64]:
    """Whole symmetric matrices."""
    index = np.arange(int(np.sqrt(2 * triangles.shape[-1])))
    row, column = np.maximum.outer(index, index), np.minimum.outer(index, index)
    return np.ascontiguousarray(triangles[..., row * (row + 1) // 2 + column])
