"""Where fields lie. Scratch shares its bytes with any that is never in use in the same phase of a step."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class Need(NamedTuple):
    name: str
    size: int
    alignment: int
    phases: int  # a bit for each


def placed(needs: Iterable[Need], start: int = 0) -> tuple[dict[str, int], int]:
    """Each in turn takes the first place that is free. So none depends on those after it. Also the end."""
    places: dict[str, int] = {}
    taken: list[tuple[int, int, int]] = []
    for name, size, alignment, phases in needs:
        place = start + -start % alignment
        for first, end, theirs in sorted(taken):
            if theirs & phases and first < place + size and place < end:
                place = end + -end % alignment
        places[name] = place
        taken.append((place, place + size, phases))
    return places, max((end for _, end, _ in taken), default=start)


def packed(matrices: Any) -> NDArray[np.float64]:
    """The lower triangles, row after row."""
    return np.asarray(matrices[..., *np.tril_indices(matrices.shape[-1])])


def unpacked(triangles: Any) -> NDArray[np.float64]:
    """Whole symmetric matrices."""
    index = np.arange(int(np.sqrt(2 * triangles.shape[-1])))
    row, column = np.maximum.outer(index, index), np.minimum.outer(index, index)
    return np.ascontiguousarray(triangles[..., row * (row + 1) // 2 + column])
