"""The specialiser's expressions: what is known when compiling is computed, and the rest becomes tree."""

import ast
import functools
import inspect
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from ..kernels import language
from .parts import Window
from .scopes import Frame
from .tiling import tiled
from .tree import (
    BOOL,
    INT,
    LANE,
    LANES,
    MASK,
    REAL,
    Assign,
    Call,
    Cell,
    Declare,
    If,
    Operation,
    Statement,
    Storage,
    Variable,
    is_constant,
    is_scalar,
    kind_of,
    operate,
    parts,
    walk,
    written_by,
)
from .views import View, cell

OPERATORS: dict[type, str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.FloorDiv: "//",
    ast.Mod: "%",
    ast.BitAnd: "&",
    ast.BitOr: "|",
    ast.Invert: "~",
    ast.USub: "neg",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
}


@dataclass(frozen=True)
class Span:
    """What a `for` runs over."""

    start: Any
    stop: Any
    step: int = 1
    style: str = "range"  # or "rolled", "unrolled" or "lanes"

    def __post_init__(self) -> None:
        if {kind_of(self.start), kind_of(self.stop)} != {INT}:
            raise TypeError("the ends of a range must be plain integers")

    def backwards(self) -> "Span":
        if self.style == "lanes":
            raise TypeError("lanes have no order to reverse")
        sign = 1 if self.step > 0 else -1
        last = operate("-", self.stop, sign)
        if abs(self.step) > 1:
            last = operate("-", last, operate("%", operate("-", last, self.start), self.step))
        return Span(last, operate("-", self.start, sign), -self.step, self.style)


_OF_ONE = (
    "sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh exp log log1p expm1 sqrt floor ceil erf erfc"
)
_ARITY: dict[Any, int] = {
    **dict.fromkeys(
        (abs, int, float, math.fabs, math.isnan, *(getattr(math, n) for n in _OF_ONE.split())), 1
    ),
    **dict.fromkeys((min, max, math.atan2, math.pow, math.fmod, math.copysign, math.hypot), 2),
}
_signature = functools.cache(inspect.signature)


class Expressions:
    """Evaluates expressions in `frame`, and appends the statements that they need to `block`.

    An expression is read only where it is used. If statements that come between may change it, it is
    settled in a variable first.
    """

    frame: Frame

    def __init__(self, simd: bool, unroll: int) -> None:
        self.simd, self.unroll, self.tiles = simd, unroll, simd and not unroll
        self.discards: set[str] = set()  # of the kernel that is being specialised
        self.block: list[Statement] = []
        self.depth = 0  # how many run-time blocks are open
        self.lanes_depth = 0  # the depth of the body of the loop over lanes, if one is open

    def call_function(self, function: Any, arguments: list[Any]) -> Any:
        raise NotImplementedError

    @contextmanager
    def collecting(self, run_time: bool = False) -> Iterator[list[Statement]]:
        outer, self.block = self.block, []
        self.depth += run_time
        try:
            yield self.block
        finally:
            self.depth -= run_time
            self.block = outer

    def settled(self, value: Any, name: str, position: int | None = None) -> Any:
        """The value as it is now, or was at a position in the block, whatever is assigned later."""
        if isinstance(value, tuple):
            return tuple(self.settled(item, name, position) for item in value)
        if isinstance(value, Span):
            start, stop = self.settled((value.start, value.stop), name, position)
            return replace(value, start=start, stop=stop)
        if isinstance(value, slice):
            return slice(*self.settled((value.start, value.stop), name, position))
        if not is_scalar(value) or _is_stable(value):
            return value
        variable = Variable(name, value.kind)
        self.block.insert(len(self.block) if position is None else position, Assign(variable, value))
        return variable

    def value_before(self, position: int, value: Any) -> Any:
        """A value that was read before the statements from this position on."""
        if position == len(self.block) or not may_change(self.block[position:], value):
            return value
        return self.settled(value, "before", position)

    def place_before(self, position: int, place: Any) -> tuple[Any, Any]:
        """Likewise a cell, and what it held."""
        if position == len(self.block) or not may_change(self.block[position:], place):
            return place, place
        before = self.settled(place, "before", position)
        return Cell(place.storage, self.settled(place.indices, "at", position)), before

    def values(self, nodes: Sequence[ast.expr | None]) -> list[Any]:
        """From left to right."""
        found: list[Any] = []
        for node in nodes:
            start = len(self.block)
            value = self.value(node)
            if start != len(self.block):
                found = [self.value_before(start, earlier) for earlier in found]
            found.append(value)
        return found

    def condition(self, node: ast.expr) -> Any:
        value = self._logical(node, self.condition) if isinstance(node, ast.BoolOp) else self.value(node)
        return value if kind_of(value) in (BOOL, MASK) else operate("!=", value, 0)

    def _truth(self, node: ast.expr) -> Any:
        value = self.value(node)
        if kind_of(value) not in (BOOL, MASK):
            raise TypeError("outside a condition, `and` and `or` take only truth values")
        return value

    def value(self, node: ast.expr | None) -> Any:
        match node:
            case ast.Name(id=name):
                return self.frame.look_up(name)
            case ast.Attribute(value=owner, attr=name):
                return getattr(self.value(owner), name)
            case None:
                return None
            case ast.Constant(constant):
                return constant
            case ast.Subscript(owner, key):
                source, index = self.values([owner, key])
                found = source[index]
                return self._pinned(found) if isinstance(found, View) else found
            case ast.Slice(lower, upper, None):
                return slice(*self.values([lower, upper]))
            case ast.Tuple(items):
                return tuple(self.values(items))
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if type(op) in OPERATORS:
                return operate(OPERATORS[type(op)], *self.values([left, right]))
            case ast.UnaryOp(ast.Not(), operand):
                return operate("not", self.condition(operand))
            case ast.UnaryOp(unary, operand) if type(unary) in OPERATORS:
                return operate(OPERATORS[type(unary)], self.value(operand))
            case ast.BoolOp():
                return self._logical(node, self._truth)
            case ast.IfExp(test, body, otherwise):
                return self._choice(self.condition(test), body, otherwise)
            case ast.Call(function, arguments, []):
                return self._call(self.value(function), self.values(arguments))
        raise SyntaxError(f"a kernel cannot use {ast.unparse(node)!r}")

    def _pinned(self, view: View) -> View:
        """A view stays where it is, whatever becomes of the variables that placed it."""
        if all(map(_is_stable, view.origin + view.shape)):
            return view
        return View(
            view.storage, self.settled(view.origin, "at"), view.axes, self.settled(view.shape, "length")
        )

    def _perhaps(self, evaluate: Callable[[Any], Any], node: ast.expr) -> tuple[list[Statement], Any]:
        """An operand that Python may skip, with the statements that it needs."""
        with self.collecting() as needed:
            return needed, evaluate(node)

    def _choice(self, chosen: Any, body: ast.expr, otherwise: ast.expr) -> Any:
        if is_constant(chosen):
            return self.value(body if chosen else otherwise)
        (first, a), (second, b) = self._perhaps(self.value, body), self._perhaps(self.value, otherwise)
        selected = operate("select", chosen, a, b)
        if not (first or second) or (kind_of(chosen) == MASK and not has_effects(first + second)):
            self.block += first + second
            return selected
        result = Variable("chosen", selected.kind)
        self.block.append(If(chosen, [*first, Assign(result, a)], [*second, Assign(result, b)]))
        return result

    def _logical(self, node: ast.BoolOp, evaluate: Callable[[Any], Any]) -> Any:
        name = "and" if isinstance(node.op, ast.And) else "or"
        result = evaluate(node.values[0])
        for operand in node.values[1:]:
            if result is (name == "or"):
                break
            needed, right = self._perhaps(evaluate, operand)
            if not needed or is_constant(result) or (kind_of(result) == MASK and not has_effects(needed)):
                self.block += needed
                result = operate(name, result, right)
            else:
                undecided = result if name == "and" else operate("not", result)
                result = Variable("decided", MASK if kind_of(right) == MASK else BOOL)
                self.block.append(
                    If(undecided, [*needed, Assign(result, right)], [Assign(result, name == "or")])
                )
        return result

    def _call(self, function: Any, arguments: list[Any]) -> Any:
        if isinstance(function, functools.partial):
            return self._call(function.func, [*function.args, *arguments])
        if function in _ARITY:
            if len(arguments) != _ARITY[function]:
                raise TypeError(f"in a kernel, {function.__name__} takes {_ARITY[function]} numbers")
            return operate(function.__name__, *arguments)
        if function is len:
            return len(arguments[0]) if isinstance(arguments[0], tuple) else arguments[0].shape[0]
        if function is range:
            span = Span(*([0, *arguments] if len(arguments) == 1 else arguments))
            if not isinstance(span.step, int) or span.step == 0:
                raise TypeError("a range's step must be a constant integer other than 0")
            return span
        if function is reversed:
            return arguments[0].backwards()
        if getattr(function, "__module__", None) == language.__name__:
            return self._primitive(function, arguments)
        return self.call_function(function, arguments)

    def _primitive(self, function: Any, arguments: list[Any]) -> Any:
        _signature(function).bind(*arguments)
        match function:
            case language.empty | language.zeros:
                if not arguments or not all(isinstance(n, int) and n >= 0 for n in arguments):
                    raise TypeError("the shape of a local array must be known when compiling")
                storage = Storage("", tuple(arguments), LANES if self.lanes_depth else REAL, "local")
                storage.padded = self.tiles and not self.lanes_depth
                self.block.append(Declare(storage, cleared=function is language.zeros))
                return View.of(storage)
            case language.lanes:
                return Span(arguments[0], arguments[1], style="lanes")
            case language.tiled:
                statements = tiled(*arguments) if self.tiles else []
                self.block += statements
                return bool(statements)
            case language.is_known:
                return arguments[0].storage.home == "table" and all(map(is_constant, arguments[0].origin))
            case language.is_lane:
                return kind_of(arguments[0]) == LANE
            case language.rolled | language.unrolled:
                return Span(0, arguments[0], style=function.__name__)
            case language.entry:
                table, last = arguments[0].storage, arguments[0].shape[0] - 1
                index = operate("min", operate("max", 0.0, arguments[1]), float(last))
                return cell(table, (self.settled(index, "place"),))
            case language.any_lane:
                return operate("any", arguments[0])
            case language.discard:
                if self.block or self.depth != self.frame.depth or not self.frame.top_level:
                    raise SyntaxError("only a kernel's first statements may discard")
                self.discards.update(*map(_fields_in, arguments))
                return None
            case language.clock_us:
                now = Variable("now", REAL)
                self.block.append(Call(now, "clock_us", ()))
                return now
            case language.buffer:
                address, *shape = self.settled(tuple(arguments), "buffer")
                return View.of(Storage("buffer", tuple(shape), REAL, "buffer", content=address))
            case language.call:
                code = Variable("code", INT)
                passed = tuple(
                    Cell(item.storage, item.origin) if isinstance(item, View) else self._count(item)
                    for item in arguments[1:]
                )
                self.block.append(Call(code, arguments[0], passed))
                return code
        raise SyntaxError(f"a kernel cannot call {function.__name__}")

    def _count(self, value: Any) -> Any:
        if kind_of(value) != INT:
            raise TypeError("a C function takes arrays and integers")
        return self.settled(value, "count")


def _fields_in(value: Any) -> set[str]:
    """A field, or those that a part declares itself."""
    if isinstance(value, Window):
        return set(inspect.get_annotations(value.kind_of_part))
    if not isinstance(value, View) or value != View.of(value.storage) or value.storage.home != "field":
        raise TypeError("only a whole field or a part can be discarded")
    return {value.storage.name}


def _is_stable(value: Any) -> bool:
    """Whether a value is cheap, and the same wherever it is read."""
    if isinstance(value, Operation):
        return value.kind == LANE and all(map(_is_stable, value.arguments))
    return is_constant(value) or (isinstance(value, Variable) and not value.changes)


def _reads(value: Any) -> Iterator[Any]:
    if isinstance(value, Span | slice):
        value = (value.start, value.stop)
    for item in value if isinstance(value, tuple) else ():
        yield from _reads(item)
    yield from parts(value)


def may_change(statements: list[Statement], value: Any) -> bool:
    read = {p.storage if isinstance(p, Cell) else p for p in _reads(value) if isinstance(p, Cell | Variable)}
    homes = {owner.home for owner in read if isinstance(owner, Storage)}
    for statement in walk(statements) if read else ():
        match statement:
            case Assign(Cell(storage)) if storage in read or (storage.home == "buffer" and "buffer" in homes):
                return True
            case Assign(Variable() as variable) if variable in read:
                return True
            case Call() if homes - {"table"}:
                return True
    return False


def has_effects(statements: list[Statement]) -> bool:
    """Whether a helper's statements change anything but its own variables and arrays."""
    own = {s.storage for s in walk(statements) if isinstance(s, Declare)}
    targets = ((s, written_by(s)) for s in walk(statements))
    return any(target.storage not in own if target else isinstance(s, Call) for s, target in targets)
