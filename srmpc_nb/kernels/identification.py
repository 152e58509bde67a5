"""Runs over a log for `identify`. Every size is an argument, so one compilation serves all candidates."""

import math

from .language import Array, Pointer, buffer, inline, kernel, lanes

_DITHER = 1e-100  # keeps what fades from the subnormal numbers, which are slow


@inline
def _weighted_sum(M: Array, w: Array, r: int, count: int, first_v: int) -> float:
    """Row r of M on the first `count` entries of w, and on v."""
    total = _DITHER
    for c in range(count):
        total += M[r, c] * w[c]
    for c in range(first_v, len(w)):
        total += M[r, c] * w[c]
    return total


@inline
def _slopes(out: Array, M: Array, w: Array, dw: Array, r: int, count: int, free: Array, ends: Array) -> None:
    """Of that sum. The parameters from `ends[r]` to `ends[r + 1]` stand in row r, at the columns `free`."""
    for j in lanes(0, len(out)):
        total = _DITHER
        for c in range(count):
            total += M[r, c] * dw[c, j]
        out[j] = total
    for j in range(int(ends[r]), int(ends[r + 1]) if len(out) > 0 else 0):
        out[j] += w[int(free[j])]


@inline
def _scale(out: Array, factor: float, values: Array) -> None:
    for j in lanes(0, len(out)):
        out[j] = factor * values[j]


@kernel
def predict_rows(
    n: int,
    nh: int,
    ny: int,
    nv: int,
    width: int,
    rows: int,
    M_at: Pointer,
    free_at: Pointer,
    ends_at: Pointer,
    w_at: Pointer,
    dw_at: Pointer,
    v_at: Pointer,
    y_at: Pointer,
    weights_at: Pointer,
    expected_at: Pointer,
    states_at: Pointer,
    slopes_at: Pointer,
) -> None:
    """With w = (x, h, e, v), the rows of M w are the next x, the arguments of h = tanh, and the readings.

    A reading's error e is 0 where it is missing. `dw` carries the slopes of (x, h, e) in the parameters, and
    then has room for those of the next x. `slopes` gets those of the expected readings, times their weights.
    """
    nw = n + nh + ny
    M, free, ends = buffer(M_at, nw, nw + nv), buffer(free_at, width), buffer(ends_at, nw + 1)
    w, dw = buffer(w_at, nw + nv), buffer(dw_at, nw + n, width)
    v, y, weights = buffer(v_at, rows, nv), buffer(y_at, rows, ny), buffer(weights_at, rows, ny)
    expected, states = buffer(expected_at, rows, ny), buffer(states_at, rows, n)
    slopes = buffer(slopes_at, rows, ny, width)
    for k in range(rows):
        for c in range(nv):
            w[nw + c] = v[k, c]
        for r in range(n, n + nh):
            _slopes(dw[r], M, w, dw, r, n, free, ends)
            w[r] = 1.0 - 2.0 / (math.exp(min(2.0 * _weighted_sum(M, w, r, n, nw), 60.0)) + 1.0)
            _scale(dw[r], 1.0 - w[r] * w[r], dw[r])
        for i in range(ny):
            r = n + nh + i
            _slopes(dw[r], M, w, dw, r, r, free, ends)
            expected[k, i] = _weighted_sum(M, w, r, r, nw)
            missing = math.isnan(y[k, i])
            w[r] = 0.0 if missing else y[k, i] - expected[k, i]
            _scale(slopes[k, i], weights[k, i], dw[r])
            _scale(dw[r], 0.0 if missing else -1.0, dw[r])
        for r in range(n):
            _slopes(dw[nw + r], M, w, dw, r, nw, free, ends)
            states[k, r] = _weighted_sum(M, w, r, nw, nw)
        for r in range(n):
            _scale(dw[r], 1.0, dw[nw + r])
            before = w[r]
            w[r] = states[k, r]
            states[k, r] = before


@inline
def _correct(
    x: Array, Sigma: Array, gain: Array, C: Array, j: int, y: float, V: float
) -> tuple[float, float]:
    """By one reading. Returns its innovation and that one's variance."""
    n, innovation, variance = len(x), y, V
    for a in range(n):
        total = 0.0
        for b in range(n):
            total += Sigma[a, b, j] * C[b]
        gain[a, j] = total
    for a in range(n):
        innovation -= C[a] * x[a, j]
        variance += C[a] * gain[a, j]
    for a in range(n):
        share = gain[a, j] / variance
        x[a, j] += share * innovation
        for b in range(a + 1):
            entry = Sigma[a, b, j] - share * gain[b, j]
            Sigma[a, b, j] = entry
            Sigma[b, a, j] = entry
    return innovation, variance


@inline
def _advance(x: Array, Sigma: Array, work: Array, A: Array, W: Array, drive: Array, j: int) -> None:
    n = len(x)
    for a in range(n):
        for b in range(n):
            total = 0.0
            for c in range(n):
                total += A[a, c] * Sigma[c, b, j]
            work[a, b, j] = total
        total = drive[a]
        for c in range(n):
            total += A[a, c] * x[c, j]
        work[n, a, j] = total
    for a in range(n):
        x[a, j] = work[n, a, j]
        for b in range(a + 1):
            total = W[a, b, j]
            for c in range(n):
                total += work[a, c, j] * A[b, c]
            Sigma[a, b, j] = total
            Sigma[b, a, j] = total


@kernel
def filter_rows(
    n: int,
    ny: int,
    width: int,
    rows: int,
    A_at: Pointer,
    C_at: Pointer,
    W_at: Pointer,
    V_at: Pointer,
    x_at: Pointer,
    Sigma_at: Pointer,
    work_at: Pointer,
    drive_at: Pointer,
    y_at: Pointer,
    innovations_at: Pointer,
    variances_at: Pointer,
) -> None:
    """Kalman filters of x⁺ = A x + drive + w and y = C x + v, side by side. They end on the last update."""
    A, W, Sigma = buffer(A_at, n, n), buffer(W_at, n, n, width), buffer(Sigma_at, n, n, width)
    C, V, x = buffer(C_at, ny, n), buffer(V_at, ny, width), buffer(x_at, n, width)
    work, drive, y = buffer(work_at, n + 1, n, width), buffer(drive_at, rows, n), buffer(y_at, rows, ny)
    innovations, variances = buffer(innovations_at, rows, ny, width), buffer(variances_at, rows, ny, width)
    for k in range(rows):
        for i in range(ny):
            if not math.isnan(y[k, i]):
                for j in lanes(0, width):
                    innovations[k, i, j], variances[k, i, j] = _correct(
                        x, Sigma, work[0], C[i], j, y[k, i], V[i, j]
                    )
        if k < rows - 1:
            for j in lanes(0, width):
                _advance(x, Sigma, work, A, W, drive[k], j)
