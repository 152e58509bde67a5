"""Specialised kernels as a small tree of scalar statements, from which machine code and C are made."""

import math
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

# The kinds of value. LANES and MASK are a real and a truth value in every lane; LANE is the lanes' index.
INT, REAL, BOOL, LANES, MASK, LANE = "int", "real", "bool", "lanes", "mask", "lane"

WIDTH = 8  # the most lanes in a block: one AVX-512 register, and a cache line
ROW_UNIT = 4  # doubles, of which a padded row has a multiple


def in_whole_blocks(count: int) -> int:
    """Rounded up to a multiple of the lanes."""
    return -(-count // WIDTH) * WIDTH


class Named(int):
    """An integer constant that remembers its name, for the reader of the C."""

    name: str


@dataclass(eq=False)
class Variable:
    name: str
    kind: str
    changes: bool = False  # whether it may be assigned again while it is in use


@dataclass(eq=False)
class Count(Variable):
    """An integer that is constant in the C, but that no loop is unrolled over."""

    value: int = 0


@dataclass(eq=False)
class Address(Variable):
    """A kernel's parameter that points to reals, or is 0."""


@dataclass(eq=False)
class Storage:
    """An array, or with no axes a scalar field. `home` is "field", "local", "table" or "buffer"."""

    name: str
    shape: tuple[Any, ...]
    kind: str
    home: str
    staged: bool = False  # the first axis counts stages
    content: Any = None  # a table's values, or a buffer's address
    name_is_final: bool = False  # a kernel's own name for a local beats those that its helpers used
    triangular: bool = False  # of the last two axes only the lower triangle is stored, row after row
    padded: bool = False  # so that no vector of a long row lies across two cache lines

    @property
    def stored_shape(self) -> tuple[Any, ...]:
        if self.triangular:
            return (*self.shape[:-2], self.shape[-1] * (self.shape[-1] + 1) // 2)
        if self.padded and self.shape[-1] > ROW_UNIT:
            return (*self.shape[:-1], self.shape[-1] + -self.shape[-1] % ROW_UNIT)
        return self.shape


@dataclass(frozen=True)
class Cell:
    storage: Storage
    indices: tuple[Any, ...]

    @property
    def kind(self) -> str:
        return LANES if any(kind_of(index) in (LANE, LANES) for index in self.indices) else self.storage.kind


@dataclass(frozen=True)
class Operation:
    name: str
    arguments: tuple[Any, ...]
    kind: str


Expression = Variable | Cell | Operation | bool | int | float


@dataclass
class Assign:
    target: Variable | Cell
    value: Expression


@dataclass
class If:
    condition: Expression
    then: list["Statement"]
    otherwise: list["Statement"]


@dataclass
class Loop:
    index: Variable
    start: Expression
    stop: Expression
    step: int
    body: list["Statement"]


@dataclass
class Jump:
    keyword: str  # break, continue or return
    value: Expression | None = None


class Tiled(NamedTuple):
    """Called with the first cells of out, A and perhaps B, a scale and the depth. See `language.tiled`."""

    rows: int
    columns: int
    depth: int  # A's columns in a product, or 0 if they are known only at run time
    adds: bool
    part: int
    axes: tuple[tuple[int, ...], ...]  # each matrix's, in its storage


@dataclass
class Call:
    """Of a kernel by name, a C function by address, or of tiles. A Cell argument is its own address."""

    result: Variable | None
    function: str | Expression | Tiled
    arguments: tuple[Expression, ...]


@dataclass
class Declare:
    """Where a local array comes into being."""

    storage: Storage
    cleared: bool


@dataclass
class Comment:
    text: str


Statement = Assign | If | Loop | Jump | Call | Declare | Comment


@dataclass
class Kernel:
    name: str
    summary: str
    arguments: tuple[Variable, ...]  # its scalars
    returns: str | None
    body: list[Statement] = field(default_factory=list)
    rare: bool = False
    discards: frozenset[str] = frozenset()  # the fields whose contents it forgets first


_NODES = (Variable, Cell, Operation)  # as a union, they would be joined again in every test
_SCALARS = (int, float, *_NODES)


def is_constant(value: object) -> bool:
    return isinstance(value, (int, float))


def is_scalar(value: object) -> bool:
    return isinstance(value, _SCALARS)


def kind_of(value: Any) -> str:
    if isinstance(value, _NODES):
        return value.kind
    if not is_constant(value):
        raise TypeError(f"a number is needed here, not {type(value).__name__}")
    return BOOL if isinstance(value, bool) else INT if isinstance(value, int) else REAL


COMPARISONS: dict[str, Callable[..., Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
_LOGICAL: dict[str, Callable[..., Any]] = {"and": operator.and_, "or": operator.or_, "not": operator.not_}
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "//": operator.floordiv,
    "%": operator.mod,
    "&": operator.and_,
    "|": operator.or_,
    "~": operator.invert,
    "neg": operator.neg,
    "abs": abs,
    "min": min,
    "max": max,
}


_NUMBERS, _TRUTHS = {INT, REAL, LANES}, {BOOL, MASK}

OVER_LANES = {"sum_of_lanes": "+", "min_of_lanes": "min", "max_of_lanes": "max"}


def operate(name: str, *arguments: Any) -> Any:
    """An operation, folded as far as its constants allow. A constant zero factor is a structural zero."""
    if name in COMPARISONS:
        arguments = tuple(operate("float", each) if kind_of(each) == LANE else each for each in arguments)
    kind = _kind_of_result(name, [kind_of(argument) for argument in arguments])
    exact = COMPARISONS.get(name) or _LOGICAL.get(name) or _ARITHMETIC.get(name)
    if exact and all(map(is_constant, arguments)):
        return exact(*arguments)
    shortcut = _shortcut(name, *arguments)
    if shortcut is None:
        return Operation(name, arguments, kind)
    # k + 0.0 is real, though nothing is added.
    return operate("float", shortcut) if kind != INT and kind_of(shortcut) == INT else shortcut


def _kind_of_result(name: str, operands: list[str]) -> str:
    """Raises `TypeError` for operands that the subset does not allow."""
    wide = LANES in operands or MASK in operands
    kinds = set(operands[1:] if name == "select" else operands)
    if LANE in kinds:
        if (operands == [LANE, INT] and name in ("+", "-")) or (operands == [INT, LANE] and name == "+"):
            return LANE
        if name == "float":
            return LANES
        raise TypeError("a lane's index may only be offset, be compared, address an array or go into `float`")
    if name in OVER_LANES:
        return REAL
    if name in _LOGICAL or name == "any" or (name == "select" and kinds <= _TRUTHS):
        allowed, kind = _TRUTHS, MASK if wide and name != "any" else BOOL
    elif name in ("//", "%", "&", "|", "~"):
        allowed, kind = {INT}, INT
    elif name == "int":
        allowed, kind = {INT, REAL}, INT
    elif name in COMPARISONS or name == "isnan":
        allowed, kind = _NUMBERS, MASK if wide else BOOL
    else:
        whole = kinds == {INT} and (name in _ARITHMETIC or name == "select")
        allowed, kind = _NUMBERS, LANES if wide else INT if whole else REAL
    if not kinds <= allowed:
        raise TypeError(f"`{name}` cannot take {' and '.join(operands)} values")
    return kind


def _shortcut(name: str, *arguments: Any) -> Any:
    if name == "select":
        return arguments[1 if arguments[0] else 2] if is_constant(arguments[0]) else None
    if name == "any":
        return None if kind_of(arguments[0]) == MASK else arguments[0]
    if name in ("int", "float") and kind_of(arguments[0]) in ((INT,) if name == "int" else (REAL, LANES)):
        return arguments[0]
    if name == "float" and is_constant(arguments[0]):
        return float(arguments[0])
    if len(arguments) != 2:
        return None
    a, b = arguments
    if name == "/" and is_constant(b) and b != 0:
        return a / b if is_constant(a) else a if b == 1 else None
    if name in ("+", "*", "and", "or") and is_constant(a):
        a, b = b, a
    if name in ("and", "or") and is_constant(b):
        return a if b == (name == "and") else b
    if name == "*" and is_constant(b):
        if b == 0:
            return 0 if {kind_of(a), kind_of(b)} == {INT} else 0.0
        if abs(b) == 1 and (kind_of(a) != INT or kind_of(b) == INT):
            return a if b == 1 else operate("neg", a)
    if name in ("+", "-"):
        if is_constant(b) and b == 0:
            return a
        if is_constant(a) and a == 0:
            return operate("neg", b)
        if isinstance(b, Operation) and b.name == "neg":
            return operate("-" if name == "+" else "+", a, b.arguments[0])
    return None


def walk(block: list[Statement]) -> Iterator[Statement]:
    for statement in block:
        yield statement
        if isinstance(statement, If):
            yield from walk(statement.then)
            yield from walk(statement.otherwise)
        elif isinstance(statement, Loop):
            yield from walk(statement.body)


def parts(value: Any) -> list[Any]:
    """An expression and all those inside it."""
    found, waiting = [], [value]
    while waiting:
        found.append(part := waiting.pop())
        if type(part) is Operation:
            waiting += part.arguments[::-1]
        elif type(part) is Cell:
            waiting += _address(part)[::-1]
    return found


def _address(cell: Cell) -> tuple[Any, ...]:
    storage = cell.storage
    return (*cell.indices, storage.content, *storage.shape[1:]) if storage.home == "buffer" else cell.indices


def read_by(statement: Statement) -> Iterator[Any]:
    """The expressions that one statement evaluates, without those of its nested blocks."""
    match statement:
        case Assign(target, value):
            yield from parts(value)
            if isinstance(target, Cell):
                yield from parts(target)[1:]
        case If(condition):
            yield from parts(condition)
        case Loop(_, start, stop):
            yield from (*parts(start), *parts(stop))
        case Jump(_, value):
            yield from parts(value)
        case Call(_, function, arguments):
            for argument in (function, *arguments):
                yield from parts(argument)


def mentioned(block: list[Statement]) -> Iterator[Any]:
    """Every expression that a block reads or writes."""
    for statement in walk(block):
        yield from read_by(statement)
        if isinstance(statement, Assign):
            yield statement.target
        elif isinstance(statement, Call):
            yield statement.result


def written_by(statement: Statement) -> Cell | None:
    """The cell that an assignment stores, or the first that tiles do."""
    match statement:
        case Assign(Cell() as target) | Call(_, Tiled(), (Cell() as target, *_)):
            return target
    return None


def size_of(storage: Storage) -> int:
    return int(math.prod(storage.stored_shape))
