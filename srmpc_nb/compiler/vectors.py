"""A matrix in memory as the machine code sees it, in pieces of rows that are vectors."""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from numba.core.registry import cpu_target

from .assembly import DOUBLE, INT64, Builder, Value
from .instructions import spread

SHORT = 20


class Registers(NamedTuple):
    width: int  # in doubles
    number: int


@functools.cache
def registers() -> Registers:
    """NEON's count as pairs."""
    features = cpu_target.target_context.codegen().magic_tuple()[2]
    return Registers(8, 32) if "+avx512f" in features else Registers(4, 16)


class Operand(NamedTuple):
    """The doubles from one row to the next and from one column to the next, and whether entries are lanes."""

    down: int
    across: int
    wide: bool
    top: int | None = None  # in a stored triangle, the row that it starts at


def resized(builder: Builder, row: Value, count: int) -> Value:
    """Cut, or filled up with zeros."""
    if count == row.type.width:
        return row
    return builder.shuffled(row, [min(n, row.type.width) for n in range(count)])


def padded(count: int) -> int:
    """LLVM keeps a vector in registers only if its length is a power of 2."""
    return 1 << (count - 1).bit_length()


def pieces(count: int) -> list[tuple[int, int]]:
    """The start and length of each vector in a row. A load is slow unless one store wrote all of it."""
    width = registers().width
    return [(start, min(width, count - start)) for start in range(0, count, width)]


class Matrix:
    def __init__(self, builder: Builder, pointer: Value, operand: Operand) -> None:
        self.builder, self.pointer, self.operand = builder, pointer, operand

    @property
    def T(self) -> "Matrix":
        down, across, wide, _ = self.operand
        return Matrix(self.builder, self.pointer, Operand(across, down, wide))

    def at(self, row: Value | int, column: Value | int) -> "Matrix":
        """From there on. Of a stored triangle, only that row."""
        b, (down, across, _, top) = self.builder, self.operand
        row, column = (INT64(index) if isinstance(index, int) else index for index in (row, column))
        if top is not None:
            row = b.binary("lshr", b.binary("mul", row, b.binary("add", row, INT64(2 * top + 1))), INT64(1))
        offset = b.binary("add", b.binary("mul", row, INT64(down)), b.binary("mul", column, INT64(across)))
        return Matrix(b, b.at(self.pointer, offset), self.operand)

    def _entry(self, i: int, j: int) -> Value:
        return self.builder.at(self.pointer, int(i * self.operand.down + j * self.operand.across))

    def spread(self, i: int, j: int, width: int) -> Value:
        """One entry in every lane."""
        if self.operand.wide:
            return self.builder.load(self._entry(i, j), DOUBLE.vector(width))
        return spread(self.builder, self.builder.load(self._entry(i, j)), DOUBLE.vector(width))

    def load(self, i: int, j: int, count: int) -> Value:
        """So many entries of a row, or lanes of an entry, and then zeros up to a power of 2."""
        b, kind = self.builder, DOUBLE.vector(count)
        if self.operand.wide or self.operand.across == 1:
            return resized(b, b.load(self._entry(i, j), kind), padded(count))
        row = DOUBLE.vector(padded(count))(None)
        for n in range(count):
            row = b.with_lane(row, n, b.load(self._entry(i, j + n)))
        return row

    def store(self, i: int, j: int, count: int, row: Value) -> None:
        b = self.builder
        if self.operand.wide or self.operand.across == 1:
            b.store(resized(b, row, count), self._entry(i, j))
            return
        for n in range(count):
            b.store(b.lane(row, n), self._entry(i, j + n))

    def put(self, i: int, j: int, count: int, row: Value, scale: Value, adds: bool) -> None:
        """Store scale · row, or add it."""
        b = self.builder
        row = b.binary("fmul", spread(b, scale, row.type), row)
        self.store(i, j, count, b.binary("fadd", self.load(i, j, count), row) if adds else row)


@contextmanager
def loop(
    builder: Builder, start: Value | int, stop: Value | int, step: int = 1, size: int = SHORT
) -> Iterator[Value]:
    """It stays rolled unless its rounds have few vectors in all. Unrolling takes long to compile."""
    start, stop = (INT64(end) if isinstance(end, int) else end for end in (start, stop))
    with builder.loop(start, stop, step, rolled=size >= SHORT) as (index, _, _):
        yield index


def at_corners(
    builder: Builder, corners: Sequence[tuple[int, int]], body: Callable[[Value, Value], None]
) -> None:
    """One copy of the code for all of these rows and columns."""
    if len(corners) == 1:
        body(INT64(corners[0][0]), INT64(corners[0][1]))
    elif corners:
        numbers = [int(number) for corner in corners for number in corner]
        table = builder.table(f"corners_{builder.label()[1:]}", INT64, len(numbers), numbers)
        with loop(builder, 0, len(numbers), 2) as index:
            entry = builder.at(table, index)
            body(builder.load(entry), builder.load(builder.at(entry, 1)))


def interleaved(builder: Builder, a: Value, b: Value, run: int) -> tuple[Value, Value]:
    """The even runs of so many lanes from a and b in turn, and the odd ones. A step of a transposition."""
    width = a.type.width
    even = [width + n - run if n & run else n for n in range(width)]
    return builder.shuffled(a, even, b), builder.shuffled(a, [pick + run for pick in even], b)
