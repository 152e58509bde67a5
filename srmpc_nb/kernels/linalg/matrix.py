"""Dense matrices. Every shape is a constant, so small ones unroll, and large ones are tiled."""

import math

from ..language import (
    INNER,
    MIRRORED,
    TRIANGLE,
    WHOLE,
    Array,
    empty,
    inline,
    is_known,
    tiled,
    unrolled,
    zeros,
)

FEW_ROWS = 6  # of a triangular solve that is worth unrolling


@inline
def is_finite(value: float) -> bool:
    return abs(value) < math.inf


@inline
def clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@inline
def fill(out: Array, value: float) -> None:
    for i in range(len(out)):
        if out.ndim == 1:
            out[i] = value
        else:
            fill(out[i], value)


@inline
def copy(out: Array, A: Array) -> None:
    if not tiled(out, 1.0, A, None, False, WHOLE):
        for i in range(len(out)):
            if out.ndim == 1:
                out[i] = A[i]
            else:
                copy(out[i], A[i])


@inline
def add(out: Array, scale: float, A: Array) -> None:
    """out += scale · A."""
    if not tiled(out, scale, A, None, True, WHOLE):
        for i in range(len(out)):
            if out.ndim == 1:
                out[i] += scale * A[i]
            else:
                add(out[i], scale, A[i])


@inline
def scaled(scale: float, A: Array) -> Array:
    """A local copy of scale · A."""
    out = empty(len(A)) if A.ndim == 1 else empty(len(A), A.shape[1])
    if not tiled(out, scale, A, None, False, WHOLE):
        fill(out, 0.0)
        add(out, scale, A)
    return out


@inline
def loaded(A: Array) -> Array:
    """A local copy."""
    out = empty(len(A)) if A.ndim == 1 else empty(len(A), A.shape[1])
    copy(out, A)
    return out


@inline
def difference(a: Array, b: Array) -> Array:
    out = loaded(a)
    add(out, -1.0, b)
    return out


@inline
def set_identity(out: Array) -> None:
    nothing = zeros(out.shape[1])
    for i in range(len(out)):
        copy(out[i], nothing)
        out[i, i] = 1.0


@inline
def identity(rows: int, columns: int) -> Array:
    out = zeros(rows, columns)
    for i in range(rows):
        out[i, i] = 1.0
    return out


@inline
def entry_sum(A: Array) -> float:
    total, sums = 0.0, A if A.ndim == 1 else zeros(A.shape[1])
    for i in range(len(A) if A.ndim == 2 else 0):
        add(sums, 1.0, A[i])
    for i in range(len(sums)):
        total += sums[i]
    return total


@inline
def dot(a: Array, b: Array) -> float:
    """Of two vectors, or tr(a bᵀ) of two matrices."""
    out = empty(1)
    if tiled(out, 1.0, a, b, False, INNER):
        return out[0]
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i] if a.ndim == 1 else dot(a[i], b[i])
    return total


@inline
def multiply(out: Array, scale: float, A: Array, B: Array, adds: bool) -> None:
    """Without tiles. The loops over a constant factor are the ones to unroll."""
    if B.ndim == 1:
        for i in unrolled(len(A)) if is_known(A) else range(len(A)):
            out[i] = (out[i] if adds else 0.0) + scale * dot(A[i], B)
    elif is_known(A):
        for j in range(B.shape[1]):
            multiply(out[:, j], scale, A, B[:, j], adds)
    else:
        for i in range(len(A)):
            multiply(out[i], scale, B.T, A[i], adds)


@inline
def product(A: Array, B: Array) -> Array:
    """A B, for a matrix or a vector B."""
    out = empty(len(A)) if B.ndim == 1 else empty(len(A), B.shape[1])
    if not tiled(out, 1.0, A, B, False, WHOLE):
        multiply(out, 1.0, A, B, False)
    return out


@inline
def add_product(out: Array, scale: float, A: Array, B: Array) -> None:
    """out += scale · A B, for a matrix or a vector B."""
    if not tiled(out, scale, A, B, True, WHOLE):
        multiply(out, scale, A, B, True)


@inline
def quadratic(A: Array, v: Array) -> float:
    """vᵀ A v."""
    return dot(v, product(A, v))


@inline
def lower_quadratic(A: Array, v: Array) -> float:
    """The same from the lower triangle of a symmetric A."""
    total = 0.0
    for i in range(len(v)):
        row = 0.5 * A[i, i] * v[i]
        for j in range(i):
            row += A[i, j] * v[j]
        total += row * v[i]
    return 2.0 * total


@inline
def add_lower_product(out: Array, scale: float, A: Array, B: Array) -> None:
    """The lower triangle of out += scale · A B. The rest of a local `out` may change."""
    if not tiled(out, scale, A, B, True, TRIANGLE):
        for i in range(len(out)):
            for j in range(i + 1):
                out[i, j] += scale * dot(A[i], B[:, j])


@inline
def add_lower(out: Array, scale: float, A: Array) -> None:
    if not tiled(out, scale, A, None, True, TRIANGLE):
        for i in range(len(out)):
            for j in range(i + 1):
                out[i, j] += scale * A[i, j]


@inline
def copy_lower(out: Array, A: Array) -> None:
    if not tiled(out, 1.0, A, None, False, TRIANGLE):
        for i in range(len(out)):
            for j in range(i + 1):
                out[i, j] = A[i, j]


@inline
def copy_symmetric(out: Array, A: Array) -> None:
    """Fill both triangles from the lower one of A. Rounding then cannot make a recursion lose symmetry."""
    if not tiled(out, 1.0, A, None, False, MIRRORED):
        for i in range(len(out)):
            for j in range(i + 1):
                out[i, j] = A[i, j]
                out[j, i] = out[i, j]


@inline
def symmetric(A: Array) -> Array:
    """A local symmetric matrix from the lower triangle of A."""
    out = empty(len(A), len(A))
    copy_symmetric(out, A)
    return out


@inline
def lower_product(A: Array, B: Array) -> Array:
    """The lower triangle of A B. The rest may be anything."""
    out = empty(len(A), len(A))
    if is_known(B):
        multiply(out, 1.0, A, B, False)
    elif not tiled(out, 1.0, A, B, False, TRIANGLE):
        fill(out, 0.0)
        add_lower_product(out, 1.0, A, B)
    return out


@inline
def lower_sandwich(A: Array, S: Array) -> Array:
    """The lower triangle of A S Aᵀ."""
    return lower_product(product(A, S), A.T)


@inline
def factorise(Y: Array) -> bool:
    """Overwrite the lower triangle of Y = L D Lᵀ with L, and D⁻¹ on the diagonal. Whether Y is definite."""
    definite = True
    for j in range(len(Y)):
        definite = definite and Y[j, j] > 0.0
        Y[j, j] = 1.0 / Y[j, j]
        for i in reversed(range(j + 1, len(Y))):
            ratio = Y[i, j] * Y[j, j]
            for m in range(j + 1, i + 1):
                Y[i, m] -= ratio * Y[m, j]
            Y[i, j] = ratio
    return definite


@inline
def solve_lower(factor: Array, b: Array) -> None:
    """b ← L⁻¹ b."""
    for i in range(len(b)):
        for j in range(i):
            b[i] -= factor[i, j] * b[j]


@inline
def solve_upper(factor: Array, b: Array) -> None:
    """b ← L⁻ᵀ b."""
    for i in reversed(range(len(b))):
        for j in range(i + 1, len(b)):
            b[i] -= factor[j, i] * b[j]


@inline
def solve_factored(factor: Array, b: Array) -> None:
    """b ← Y⁻¹ b, from `factorise`."""
    solve_lower(factor, b)
    for i in range(len(b)):
        b[i] *= factor[i, i]
    solve_upper(factor, b)


@inline
def solved(factor: Array, B: Array) -> Array:
    """Y⁻¹ B for a matrix B, from `factorise`."""
    out, n = empty(len(B), B.shape[1]), len(B)
    if not tiled(out, 1.0, B, None, False, WHOLE):
        for j in range(B.shape[1]):
            column = loaded(B[:, j])
            solve_factored(factor, column)
            copy(out[:, j], column)
        return out
    for i in unrolled(n) if n <= FEW_ROWS else range(n):
        row = loaded(out[i])  # apart from the other rows, so that it moves as a vector
        add_product(row, -1.0, out[:i].T, factor[i, :i])
        copy(out[i], row)
    for m in unrolled(n) if n <= FEW_ROWS else range(n):
        last = n - 1 - m
        solution = scaled(factor[last, last], out[last])
        add_product(solution, -1.0, out[last + 1 :].T, factor[last + 1 :, last])
        copy(out[last], solution)
    return out


@inline
def convex_part(H: Array) -> Array:
    """H itself if it is convex. An LDLᵀ in which no pivot is negative, or takes more than a later one has."""
    out, column = zeros(len(H), len(H)), empty(len(H))
    for b in range(len(H)):
        root = math.sqrt(max(0.0, H[b, b]))
        for a in range(b, len(H)):
            most = math.sqrt(max(0.0, H[a, a]))
            column[a] = clip(H[a, b] / root, -most, most) if root > 0.0 else 0.0
        for a in range(b, len(H)):
            for m in range(b, a + 1):
                out[a, m] += column[a] * column[m]
                H[a, m] -= column[a] * column[m]
    return out


@inline
def inverse(A: Array) -> Array:
    """Gauss-Jordan elimination. Rows are swapped by selection, since each lane has its own pivots."""
    n = len(A)
    both = zeros(n, 2 * n)
    copy(both[:, :n], A)
    for i in range(n):
        both[i, n + i] = 1.0
    for j in range(n):
        for i in range(j + 1, n):
            swap = abs(both[i, j]) > abs(both[j, j])
            for m in range(j, 2 * n):
                top, bottom = both[j, m], both[i, m]
                both[j, m] = bottom if swap else top
                both[i, m] = top if swap else bottom
        pivot = 1.0 / both[j, j]
        for m in range(j, 2 * n):
            both[j, m] *= pivot
        for i in range(n):
            if i != j:
                add(both[i], -both[i, j], both[j])
    return both[:, n:]
