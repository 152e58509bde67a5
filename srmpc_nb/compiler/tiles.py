"""Products of large matrices, as machine code that keeps a tile of the result in registers.

In a loop over lanes every entry is a vector already. Outside one, a piece of a row is.
"""

import functools
import itertools
from collections import defaultdict

from ..kernels.language import INNER, WHOLE
from .assembly import DOUBLE, INT64, Builder, Value
from .instructions import over_lanes, spread
from .moves import move
from .tree import Tiled
from .vectors import SHORT, Matrix, Operand, at_corners, interleaved, loop, padded, pieces, registers, resized

IN_FLIGHT = 8  # multiply-adds that a core works on at once: two start in a cycle, and each takes four
TILE_CYCLES, CODE_CYCLES = 10, 20  # to enter and leave a tile, and what one more shape of tile must save

Tiles = dict[tuple[int, int], list[tuple[int, int]]]  # the corners of those with so many rows and columns


def _evenly(count: int, most: int) -> list[tuple[int, int]]:
    """The starts and lengths of the fewest parts."""
    parts = -(-count // most)
    ends = [-(-count * n // parts) for n in range(parts + 1)]
    return [(start, end - start) for start, end in itertools.pairwise(ends)]


def _in_bands(shape: Tiled, height: int, unit: int, room: int) -> Tiles:
    """Each band of rows is cut into tiles of whole units, whose sums and factors fit the registers."""
    tiles: Tiles = defaultdict(list)
    for top in range(0, shape.rows, height):
        rows = min(height, shape.rows - top)
        columns = shape.columns if shape.part == WHOLE else top + rows
        most = (room - 1) // (rows + 1) if rows > 1 else room - 2
        for first, units in _evenly(-(-columns // unit), most):
            tiles[rows, min(units * unit, shape.columns - first * unit)].append((top, first * unit))
    return tiles


def _cycles(tiles: Tiles, unit: int, depth: int) -> float:
    total = 0.0
    for (rows, columns), corners in tiles.items():
        units = -(-columns // unit)
        step = max(rows * units, rows + units, IN_FLIGHT) / 2
        total += CODE_CYCLES + len(corners) * (TILE_CYCLES + 2 * rows * units + depth * step)
    return total


def _best_tiles(shape: Tiled, wide: bool) -> Tiles:
    width, number = registers()
    unit, room = 1 if wide else width, number
    choices = (_in_bands(shape, height, unit, room) for height in range(1, min(room - 1, 13)))
    return min(choices, key=lambda tiles: _cycles(tiles, unit, shape.depth or shape.columns))


def _multiply(shape: Tiled, out: Matrix, A: Matrix, B: Matrix, scale: Value, depth: Value) -> None:
    builder, wide = out.builder, out.operand.wide

    def tile(rows: int, columns: int, row: Value, column: Value) -> None:
        across = [(j, builder.lanes) for j in range(columns)] if wide else pieces(columns)
        entries = list(itertools.product(range(rows), across))
        # A small tile has several sums for each entry, so that no multiply-add waits for the one before.
        ways = 1 if wide else max(min(IN_FLIGHT // len(entries), shape.depth // 3), 1)
        sums = [{e: builder.variable(DOUBLE.vector(padded(e[1][1]))) for e in entries} for _ in range(ways)]
        for total in (total for way in sums for total in way.values()):
            builder.store(total.type.element(None), total)

        def add_terms(index: Value | int, count: int) -> None:
            left, right = A.at(row, index), B.at(index, column)
            for m, way in enumerate(sums[:count]):
                factors = [right.spread(m, j, n) if wide else right.load(m, j, n) for j, n in across]
                for i in range(rows):
                    entry = left.spread(i, m, factors[0].type.width)
                    for piece, factor in zip(across, factors, strict=True):
                        term = builder.binary("fmul", resized(builder, entry, factor.type.width), factor)
                        builder.store(
                            builder.binary("fadd", builder.load(way[i, piece]), term), way[i, piece]
                        )

        rest = shape.depth % ways
        size = len(entries) * shape.depth or SHORT
        with loop(builder, 0, builder.binary("sub", depth, INT64(rest)), ways, size) as index:
            add_terms(index, ways)
        add_terms(shape.depth - rest, rest)
        target = out.at(row, column)
        for i, piece in entries:
            parts = [builder.load(way[i, piece]) for way in sums]
            target.put(
                i,
                *piece,
                functools.reduce(functools.partial(builder.binary, "fadd"), parts),
                scale,
                shape.adds,
            )

    for size, corners in _best_tiles(shape, wide).items():
        at_corners(builder, corners, functools.partial(tile, *size))


def _by_dots(shape: Tiled, out: Matrix, A: Matrix, B: Matrix, scale: Value) -> None:
    """`out` and `B` are vectors, as rows, and A's rows are contiguous. A piece of `out` is summed at once."""
    builder, along = out.builder, pieces(shape.depth)
    width = padded(along[0][1])
    factors = [resized(builder, B.load(0, *piece), width) for piece in along]
    plus = functools.partial(builder.binary, "fadd")

    def piece_of_result(count: int, row: Value, _: Value) -> None:
        rows = A.at(row, 0)
        sums = [DOUBLE.vector(width)(None)] * max(padded(count), width)
        for i, (piece, factor) in itertools.product(range(count), zip(along, factors, strict=True)):
            sums[i] = plus(
                sums[i], builder.binary("fmul", resized(builder, rows.load(i, *piece), width), factor)
            )
        for level in range(width.bit_length() - 1):
            sums = [
                plus(*interleaved(builder, a, b, 1 << level))
                for a, b in zip(sums[::2], sums[1::2], strict=True)
            ]
        target = out.at(0, row)
        for start, total in zip(range(0, count, width), sums, strict=False):
            filled = min(width, count - start)
            target.put(0, start, filled, resized(builder, total, padded(filled)), scale, shape.adds)

    for count, alike in itertools.groupby(pieces(shape.rows), lambda piece: piece[1]):
        at_corners(builder, [(start, 0) for start, _ in alike], functools.partial(piece_of_result, count))


def _inner(shape: Tiled, out: Matrix, A: Matrix, B: Matrix, scale: Value) -> None:
    builder, along = out.builder, pieces(shape.columns)
    kind, plus = DOUBLE.vector(padded(along[0][1])), functools.partial(builder.binary, "fadd")
    sums = [builder.variable(kind) for _ in along[:IN_FLIGHT]]
    for total in sums:
        builder.store(kind(None), total)
    with loop(builder, 0, shape.rows) as i:
        for piece, total in zip(along, itertools.cycle(sums)):
            a, b = (resized(builder, each.at(i, 0).load(0, *piece), kind.width) for each in (A, B))
            builder.store(plus(builder.load(total), builder.binary("fmul", a, b)), total)
    lanes = over_lanes(builder, "+", functools.reduce(plus, map(builder.load, sums)))
    out.put(0, 0, 1, spread(builder, lanes, DOUBLE.vector(1)), scale, shape.adds)


def emit(
    builder: Builder, shape: Tiled, operands: list[tuple[Value, Operand]], scale: Value, depth: Value
) -> None:
    """The operands are out, A and perhaps B, each with a pointer to its first entry."""
    out, A, *others = (Matrix(builder, *operand) for operand in operands)
    is_column = shape.columns == 1 and not out.operand.wide
    as_row = shape._replace(rows=1, columns=shape.rows)
    if shape.part == INNER:
        _inner(shape, out, A, others[0], scale)
    elif not others and is_column:
        move(as_row, out.T, A.T, scale)
    elif not others:
        move(shape, out, A, scale)
    elif not is_column:
        _multiply(shape, out, A, others[0], scale, depth)
    elif A.operand.across == 1 and shape.depth:
        _by_dots(shape, out.T, A, others[0].T, scale)
    else:
        _multiply(as_row, out.T, others[0].T, A.T, scale, depth)
