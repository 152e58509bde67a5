"""Products and copies of large matrices, as machine code that keeps a tile of the result in registers.

In a loop over lanes every entry is a vector already. Outside one, a piece of a row is.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from numba.core.registry import cpu_target

from ..kernels.language import MIRRORED, WHOLE
from .assembly import DOUBLE, INT64, Builder
from .instructions import spread
from .tree import WIDTH, Tiled


class Operand(NamedTuple):
    """The doubles from one row to the next and from one column to the next, and whether entries are lanes."""

    down: int
    across: int
    wide: bool
    top: int | None = None  # in a stored triangle, the row that it starts at

    @property
    def T(self) -> "Operand":
        return Operand(self.across, self.down, self.wide)


class _Matrix:
    def __init__(self, builder: Builder, pointer: Any, operand: Operand) -> None:
        self.builder, self.pointer, self.operand = builder, pointer, operand

    def at(self, row: Any, column: Any) -> "_Matrix":
        b, (down, across, _, top) = self.builder, self.operand
        if top is not None:
            row = b.binary("lshr", b.binary("mul", row, b.binary("add", row, INT64(2 * top + 1))), INT64(1))
        offset = b.binary("add", b.binary("mul", row, INT64(down)), b.binary("mul", column, INT64(across)))
        return _Matrix(b, b.at(self.pointer, offset), self.operand)

    def _entry(self, i: int, j: int) -> Any:
        return self.builder.at(self.pointer, int(i * self.operand.down + j * self.operand.across))

    def spread(self, i: int, j: int, kind: Any) -> Any:
        """One entry in every lane."""
        if self.operand.wide:
            return self.builder.load(self._entry(i, j), kind)
        return spread(self.builder, self.builder.load(self._entry(i, j)), kind)

    def row(self, i: int, j: int, kind: Any) -> Any:
        if self.operand.wide or self.operand.across == 1:
            return self.builder.load(self._entry(i, j), kind)
        row = kind(None)
        for n in range(kind.width):
            row = self.builder.with_lane(row, n, self.builder.load(self._entry(i, j + n)))
        return row

    def store(self, i: int, j: int, row: Any) -> None:
        if self.operand.wide or self.operand.across == 1:
            self.builder.store(row, self._entry(i, j))
            return
        for n in range(row.type.width):
            self.builder.store(self.builder.lane(row, n), self._entry(i, j + n))


def _resized(builder: Builder, row: Any, count: int) -> Any:
    """Cut, or filled up with zeros. LLVM keeps a row in registers only if its length is a power of 2."""
    return builder.shuffled(row, [min(n, row.type.width) for n in range(count)])


def _padded(builder: Builder, row: Any) -> Any:
    return _resized(builder, row, 1 << (row.type.width - 1).bit_length())


@contextmanager
def _loop(builder: Builder, start: Any, stop: Any, step: int = 1) -> Iterator[Any]:
    """One that stays rolled: unrolling would gain little, and take most of the time to compile."""
    with builder.loop(start, stop, step, rolled=True) as (index, _, _):
        yield index


def _in_tiles(builder: Builder, count: int, most: int, start: Any, body: Callable[[Any, int], None]) -> None:
    """Tiles of `most` from the one that holds `start`, and then a smaller one."""
    size, whole = INT64(most), count - count % most
    if whole:
        first = builder.binary("mul", builder.binary("udiv", start, size), size)
        with _loop(builder, first, INT64(whole), most) as offset:
            body(offset, most)
    if whole < count:
        body(INT64(whole), count - whole)


def _tile_size(wide: bool) -> tuple[int, int]:
    """As many rows and columns as leave registers for the factors."""
    if "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2]:
        return (4, 4) if wide else (8, 16)
    return (2, 2) if wide else (6, 8)


def _evenly(count: int, most: int) -> int:
    return -(-count // -(-count // most))


def _multiply(builder: Builder, shape: Tiled, out: _Matrix, A: _Matrix, B: _Matrix, scale: Any) -> None:
    wide, zero = out.operand.wide, INT64(0)

    def tile(row: Any, rows: int, column: Any, columns: int) -> None:
        exact = DOUBLE.vector(WIDTH if wide else columns)
        kind = _padded(builder, exact(None)).type
        across = range(columns if wide else 1)
        sums = {(i, j): builder.variable(kind) for i in range(rows) for j in across}
        for total in sums.values():
            builder.store(kind(None), total)
        with _loop(builder, zero, INT64(shape.depth)) as index:
            left, right = A.at(row, index), B.at(index, column)
            factors = (
                [right.spread(0, j, kind) for j in across]
                if wide
                else [_padded(builder, right.row(0, 0, exact))]
            )
            for i in range(rows):
                entry = left.spread(i, 0, kind)
                for j in across:
                    term = builder.binary("fmul", entry, factors[j])
                    builder.store(builder.binary("fadd", builder.load(sums[i, j]), term), sums[i, j])
        target, factor = out.at(row, column), spread(builder, scale, kind)
        for (i, j), total in sums.items():
            value = _resized(builder, builder.binary("fmul", factor, builder.load(total)), exact.width)
            target.store(
                i, j, builder.binary("fadd", target.row(i, j, exact), value) if shape.adds else value
            )

    most_rows, most_columns = _tile_size(wide)

    def strip(column: Any, columns: int) -> None:
        first, size = zero if shape.part == WHOLE else column, _evenly(shape.rows, most_rows)
        _in_tiles(builder, shape.rows, size, first, lambda row, rows: tile(row, rows, column, columns))

    _in_tiles(builder, shape.columns, most_columns, zero, strip)


def _by_dots(builder: Builder, shape: Tiled, out: _Matrix, A: _Matrix, B: _Matrix, scale: Any) -> None:
    """A vector `B`, as a row, and rows of `A` that are contiguous."""
    exact, zero = DOUBLE.vector(shape.depth), INT64(0)
    vector = _padded(builder, B.row(0, 0, exact))
    total = f"llvm.vector.reduce.fadd.v{vector.type.width}f64"
    with builder.loop(zero, INT64(shape.rows), 1, rolled=False) as (index, _, _):
        terms = builder.binary("fmul", _padded(builder, A.at(index, zero).row(0, 0, exact)), vector)
        value = builder.binary("fmul", scale, builder.call(total, DOUBLE, [DOUBLE(-0.0), terms]))
        place = out.at(index, zero).pointer
        builder.store(builder.binary("fadd", builder.load(place), value) if shape.adds else value, place)


def _move(builder: Builder, shape: Tiled, out: _Matrix, A: _Matrix, scale: Any) -> None:
    zero = INT64(0)

    def put(row: Any, column: Any, values: Any) -> None:
        target, values = (
            out.at(row, column),
            builder.binary("fmul", spread(builder, scale, values.type), values),
        )
        target.store(
            0, 0, builder.binary("fadd", target.row(0, 0, values.type), values) if shape.adds else values
        )

    def piece(row: Any, column: Any, count: int) -> Any:
        return A.at(row, column).row(0, 0, DOUBLE.vector(count))

    if out.operand.wide:
        with _loop(builder, zero, INT64(shape.rows)) as i:
            stop = INT64(shape.columns) if shape.part == WHOLE else builder.binary("add", i, INT64(1))
            with _loop(builder, zero, stop) as j:
                entry = A.at(i, j).spread(0, 0, DOUBLE.vector(WIDTH))
                put(i, j, entry)
                if shape.part == MIRRORED:
                    put(j, i, entry)
    elif shape.part == WHOLE:
        with _loop(builder, zero, INT64(shape.rows)) as i:
            _in_tiles(builder, shape.columns, 2 * WIDTH, zero, lambda j, count: put(i, j, piece(i, j, count)))
    else:
        for n in range(shape.rows):
            row = piece(INT64(n), zero, shape.columns if shape.part == MIRRORED else n + 1)
            for m in range(n + 1, row.type.width):
                row = builder.with_lane(row, m, builder.load(A.at(INT64(m), INT64(n)).pointer))
            put(INT64(n), zero, row)


def emit(builder: Builder, shape: Tiled, operands: list[tuple[Any, Operand]], scale: Any) -> None:
    """The operands are out, A and perhaps B, each with a pointer to its first entry."""
    matrices = [_Matrix(builder, *operand) for operand in operands]
    out, A, *_ = matrices
    turned = [_Matrix(builder, matrix.pointer, matrix.operand.T) for matrix in matrices]
    is_column = shape.columns == 1 and not out.operand.wide
    as_row = shape._replace(rows=1, columns=shape.rows)
    if len(matrices) == 2:
        out, A = turned if is_column else matrices
        _move(builder, as_row if is_column else shape, out, A, scale)
    elif not is_column:
        _multiply(builder, shape, out, A, matrices[2], scale)
    elif A.operand.across == 1:
        _by_dots(builder, shape, out, A, turned[2], scale)
    else:
        _multiply(builder, as_row, turned[0], turned[2], turned[1], scale)
