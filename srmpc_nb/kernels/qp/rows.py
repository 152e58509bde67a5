"""Products with the rows aᵀ of a stage. A simple row's a is known when compiling, the others' are `c_z`."""

from ..language import Array, inline, zeros
from ..linalg.matrix import add, copy, difference
from .data import RowPattern


@inline
def simple_rows(rows: RowPattern, u: Array, before: Array, x: Array) -> Array:
    """Their values, followed by a cleared entry for each general row."""
    values = zeros(rows.n_rows)
    copy(values[: rows.nu], u)
    if rows.nv > 0:
        copy(values[rows.nu : rows.nu + rows.nv], difference(u, before))
    copy(values[rows.nu + rows.nv : rows.n_simple], x)
    return values


@inline
def row_moves(rows: RowPattern, c_z: Array, dw: Array) -> Array:
    """aᵀΔw for each row."""
    moves = simple_rows(rows, dw[rows.first_input :], dw[: rows.nv], dw[rows.nv : rows.nv + rows.n_bounded])
    for e in range(len(rows.entries)):
        moves[rows.entries[e, 1]] += c_z[rows.entries[e, 0]] * dw[rows.entries[e, 2]]
    return moves


@inline
def add_rows(rows: RowPattern, c_z: Array, q: Array, weights: Array) -> None:
    """q += Σ weight · a."""
    add(q[rows.first_input :], 1.0, weights[: rows.nu])
    add(q[rows.first_input : rows.first_input + rows.nv], 1.0, weights[rows.nu : rows.nu + rows.nv])
    add(q[: rows.nv], -1.0, weights[rows.nu : rows.nu + rows.nv])
    add(q[rows.nv : rows.nv + rows.n_bounded], 1.0, weights[rows.nu + rows.nv : rows.n_simple])
    for e in range(len(rows.entries)):
        q[rows.entries[e, 2]] += c_z[rows.entries[e, 0]] * weights[rows.entries[e, 1]]


@inline
def add_row_curvature(rows: RowPattern, c_z: Array, H: Array, weights: Array) -> None:
    """The lower triangle of H += Σ weight · a aᵀ."""
    for i in range(rows.nu):
        H[rows.first_input + i, rows.first_input + i] += weights[i]
    add_curvature_of_others(rows, c_z, H, weights)


@inline
def add_curvature_of_others(rows: RowPattern, c_z: Array, H: Array, weights: Array) -> None:
    """The same for all rows but the inputs' bounds."""
    u, at = rows.first_input, rows.entries
    for i in range(rows.nv):
        H[u + i, u + i] += weights[rows.nu + i]
        H[u + i, i] -= weights[rows.nu + i]
        H[i, i] += weights[rows.nu + i]
    for i in range(rows.n_bounded):
        H[rows.nv + i, rows.nv + i] += weights[rows.nu + rows.nv + i]
    for j in range(rows.n_rows - rows.n_simple):
        for e in range(rows.row_start[j], rows.row_start[j + 1]):
            weighted = weights[rows.n_simple + j] * c_z[at[e, 0]]
            for other in range(rows.row_start[j], e + 1):
                H[at[e, 2], at[other, 2]] += weighted * c_z[at[other, 0]]


@inline
def row_variances(rows: RowPattern, c_z: Array, cov: Array) -> Array:
    """aᵀ cov a for each row, from the lower triangle of a covariance."""
    variances, u, at = zeros(rows.n_rows), rows.first_input, rows.entries
    for i in range(rows.nu):
        variances[i] = cov[u + i, u + i]
    for i in range(rows.nv):
        variances[rows.nu + i] = variances[i] - 2.0 * cov[u + i, i] + cov[i, i]
    for i in range(rows.n_bounded):
        variances[rows.nu + rows.nv + i] = cov[rows.nv + i, rows.nv + i]
    for j in range(rows.n_rows - rows.n_simple):
        for e in range(rows.row_start[j], rows.row_start[j + 1]):
            for other in range(rows.row_start[j], e + 1):
                term = c_z[at[e, 0]] * cov[at[e, 2], at[other, 2]] * c_z[at[other, 0]]
                variances[rows.n_simple + j] += term if other == e else 2.0 * term
    return variances
