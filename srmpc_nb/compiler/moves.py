"""Copies, sums, transposes and mirror images of large matrices, as machine code that moves whole vectors."""

import functools
import itertools

from ..kernels.language import MIRRORED, WHOLE
from .assembly import INT64, Builder, Value
from .tree import Tiled
from .vectors import Matrix, at_corners, interleaved, loop, padded, pieces, resized

BLOCK = 4  # rows and columns that are transposed in registers
LONGEST_ROW = 64  # that is moved with no loop


def _transposed(builder: Builder, rows: list[Value]) -> list[Value]:
    rows = list(rows)
    for run, i in ((1, 0), (1, 2), (2, 0), (2, 1)):
        rows[i], rows[i + run] = interleaved(builder, rows[i], rows[i + run], run)
    return rows


def _block_starts(count: int) -> list[int]:
    """The last block overlaps the one before, so that all have one size."""
    return [min(start, count - BLOCK) for start in range(0, count, BLOCK)]


def _block_of(A: Matrix, row: Value, column: Value) -> list[Value]:
    return [A.at(A.builder.binary("add", row, INT64(i)), column).load(0, 0, BLOCK) for i in range(BLOCK)]


def _put_block(out: Matrix, row: Value, column: Value, rows: list[Value], scale: Value) -> None:
    target = out.at(row, column)
    for i, values in enumerate(rows):
        target.put(i, 0, BLOCK, values, scale, False)


def _transpose(shape: Tiled, out: Matrix, A: Matrix, scale: Value) -> None:
    def block(row: Value, column: Value) -> None:
        _put_block(out, row, column, _transposed(out.builder, _block_of(A.T, column, row)), scale)

    at_corners(
        out.builder, list(itertools.product(_block_starts(shape.rows), _block_starts(shape.columns))), block
    )


def _mirror(shape: Tiled, out: Matrix, A: Matrix, scale: Value) -> None:
    """The diagonal comes last, and so mends what an overlapping block took from above it."""
    builder, starts = out.builder, _block_starts(shape.rows)

    def block(on_diagonal: bool, row: Value, column: Value) -> None:
        rows = _block_of(A, row, column)
        turned = _transposed(builder, rows)
        if on_diagonal:
            picks = ([j if j <= i else BLOCK + j for j in range(BLOCK)] for i in range(BLOCK))
            turned = list(map(builder.shuffled, rows, picks, turned))
        else:
            _put_block(out, row, column, rows, scale)
        _put_block(out, column, row, turned, scale)

    at_corners(builder, [(i, j) for i in starts for j in starts if j < i], functools.partial(block, False))
    at_corners(builder, [(i, i) for i in starts], functools.partial(block, True))


def _move_triangle(shape: Tiled, out: Matrix, A: Matrix, scale: Value) -> None:
    builder, adds_zeros = out.builder, shape.adds and out.operand.top is None
    for i in range(shape.rows):
        target, source = out.at(i, 0), A.at(i, 0)
        for (j, count), (_, whole) in zip(pieces(i + 1), pieces(shape.columns), strict=False):
            count, row = whole if adds_zeros else count, source.load(0, j, count)
            target.put(0, j, count, resized(builder, row, padded(count)), scale, shape.adds)


def _move_rows(shape: Tiled, out: Matrix, A: Matrix, scale: Value) -> None:
    def part_of_row(count: int, row: Value, column: Value) -> None:
        target, source = out.at(row, column), A.at(row, column)
        for piece in pieces(count):
            target.put(0, *piece, source.load(0, *piece), scale, shape.adds)

    rest = shape.columns % LONGEST_ROW
    with loop(out.builder, 0, shape.rows, 1, shape.rows * len(pieces(shape.columns))) as i:
        if shape.columns > rest:
            with loop(out.builder, 0, shape.columns - rest, LONGEST_ROW) as j:
                part_of_row(LONGEST_ROW, i, j)
        part_of_row(rest, i, INT64(shape.columns - rest))


def _move_lanes(shape: Tiled, out: Matrix, A: Matrix, scale: Value) -> None:
    builder = out.builder
    with loop(builder, 0, shape.rows) as i:
        stop = INT64(shape.columns) if shape.part == WHOLE else builder.binary("add", i, INT64(1))
        with loop(builder, 0, stop) as j:
            entry = A.at(i, j).spread(0, 0, builder.lanes)
            for corner in [(i, j), (j, i)][: 1 + (shape.part == MIRRORED)]:
                out.at(*corner).put(0, 0, builder.lanes, entry, scale, shape.adds)


def move(shape: Tiled, out: Matrix, A: Matrix, scale: Value) -> None:
    """Set a part of `out` to scale · A, or add that. They do not overlap."""
    is_turned = A.operand.down == out.operand.across == 1 != A.operand.across
    if out.operand.wide:
        _move_lanes(shape, out, A, scale)
    elif shape.part == MIRRORED:
        _mirror(shape, out, A, scale)
    elif shape.part != WHOLE:
        _move_triangle(shape, out, A, scale)
    elif is_turned and not shape.adds and min(shape.rows, shape.columns) >= BLOCK:
        _transpose(shape, out, A, scale)
    else:
        _move_rows(shape, out, A, scale)
