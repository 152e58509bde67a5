"""L D U factors of a square matrix whose non-zeros are known when compiling.

The pivots are on the diagonal, in a fixed order. So no unit changes them, and all lanes take the same steps.
"""

from ..language import Array, inline
from .matrix import add, copy, loaded, scaled


class Elimination:
    """The entries are stored in a row: the diagonal, then those of L and of U, each by their pivots."""

    n_entries: int
    place: Array  # of each entry (i, j) that is not 0
    entry_at: Array  # the row and column of each
    order: Array  # of the pivots
    lower_start: Array  # where each pivot's column starts
    upper_start: Array  # and its row


@inline
def factorise_sparse(pattern: Elimination, F: Array) -> None:
    """In place, with D⁻¹ on the diagonal."""
    at = pattern.entry_at
    for n in range(len(pattern.order)):
        inverse = 1.0 / F[pattern.order[n]]
        F[pattern.order[n]] = inverse
        for right in range(pattern.upper_start[n], pattern.upper_start[n + 1]):
            F[right] *= inverse
        for below in range(pattern.lower_start[n], pattern.lower_start[n + 1]):
            for right in range(pattern.upper_start[n], pattern.upper_start[n + 1]):
                F[pattern.place[at[below, 0], at[right, 1]]] -= F[below] * F[right]
            F[below] *= inverse


@inline
def substitute(pattern: Elimination, F: Array, B: Array, e: int, transposed: bool) -> None:
    i, j = pattern.entry_at[e, 1 if transposed else 0], pattern.entry_at[e, 0 if transposed else 1]
    if B.ndim == 1:
        B[i] -= F[e] * B[j]
    else:
        add(B[i], -F[e], loaded(B[j]))


@inline
def solve_sparse(pattern: Elimination, F: Array, B: Array, transposed: bool) -> None:
    """Multiply a vector or a matrix B by the inverse, or by its transpose."""
    n = len(pattern.order)
    first, second = pattern.lower_start, pattern.upper_start
    if transposed:
        first, second = second, first
    for e in range(first[0], first[n]):
        substitute(pattern, F, B, e, transposed)
    for i in range(n):
        if B.ndim == 1:
            B[i] *= F[i]
        else:
            copy(B[i], scaled(F[i], B[i]))
    for e in reversed(range(second[0], second[n])):
        substitute(pattern, F, B, e, transposed)
