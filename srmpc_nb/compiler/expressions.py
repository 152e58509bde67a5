"""The specialiser's expressions: what is known when compiling is computed, and the rest becomes tree."""

import ast
import builtins
import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from ..kernels import language
from .layout import WIDTH, in_whole_blocks
from .tree import (
    BOOL,
    INT,
    LANES,
    MASK,
    REAL,
    Assign,
    Call,
    Cell,
    Declare,
    If,
    Named,
    Statement,
    Storage,
    Variable,
    is_constant,
    kind_of,
    operate,
)
from .views import View

WORKSPACE = object()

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
    style: str = "range"  # or "rolled", or "lanes"


@dataclass
class Frame:
    """One expansion of a function."""

    names: dict[str, Any]
    module: dict[str, Any]
    assignments: Counter[str]
    top_level: bool
    depth: int  # how many run-time blocks were open at its start
    defined_by: dict[str, ast.AST] = field(default_factory=dict)
    returned: bool = False
    result: Any = None


class Expressions:
    """Evaluates expressions in `frame`, and appends the statements that they need to `block`."""

    frame: Frame

    def __init__(self, workspace: dict[str, Any], simd: bool, unroll: int) -> None:
        self.workspace, self.simd, self.unroll = workspace, simd, unroll
        self.block: list[Statement] = []
        self.in_lanes = False

    def call_function(self, function: Any, arguments: list[Any]) -> Any:
        raise NotImplementedError

    def settled(self, value: Any, name: str) -> Any:
        """The value as it is now, whatever is assigned later."""
        if is_constant(value) or not hasattr(value, "kind"):
            return value
        variable = Variable(name, value.kind)
        self.block.append(Assign(variable, value))
        return variable

    def condition(self, node: ast.expr) -> Any:
        value = self.value(node)
        return value if kind_of(value) in (BOOL, MASK) else operate("!=", value, 0)

    def value(self, node: ast.expr | None) -> Any:
        match node:
            case None:
                return None
            case ast.Constant(constant):
                return constant
            case ast.Name(name):
                for scope in (self.frame.names, self.frame.module, vars(builtins)):
                    if name in scope:
                        return _named(name, scope[name]) if scope is self.frame.module else scope[name]
            case ast.Attribute(owner, name):
                source = self.value(owner)
                return self.workspace[name] if source is WORKSPACE else getattr(source, name)
            case ast.Subscript(owner, key):
                return self.value(owner)[self.value(key)]
            case ast.Slice(lower, upper, None):
                return slice(self.value(lower), self.value(upper))
            case ast.Tuple(items):
                return tuple(self.value(item) for item in items)
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                return operate(OPERATORS[type(op)], self.value(left), self.value(right))
            case ast.UnaryOp(ast.Not(), operand):
                return operate("not", self.condition(operand))
            case ast.UnaryOp(unary, operand):
                return operate(OPERATORS[type(unary)], self.value(operand))
            case ast.BoolOp(logic, operands):
                return self._logical("and" if isinstance(logic, ast.And) else "or", operands)
            case ast.IfExp(test, body, otherwise):
                chosen = self.condition(test)
                if is_constant(chosen):
                    return self.value(body if chosen else otherwise)
                return operate("select", chosen, self.value(body), self.value(otherwise))
            case ast.Call(function, arguments, []):
                return self._call(self.value(function), [self.value(argument) for argument in arguments])
        raise SyntaxError(f"a kernel cannot use {ast.unparse(node)!r}")

    def _logical(self, name: str, operands: list[ast.expr]) -> Any:
        result = self.condition(operands[0])
        for operand in operands[1:]:
            if result is (name == "or"):
                break
            outer, self.block = self.block, []
            right = self.condition(operand)
            needed, self.block = self.block, outer
            if is_constant(result) or not any(isinstance(statement, Call) for statement in needed):
                self.block += needed
                result = operate(name, result, right)
            else:
                result = self.settled(result, "decided")
                undecided = result if name == "and" else operate("not", result)
                self.block.append(If(undecided, [*needed, Assign(result, right)], []))
        return result

    def _call(self, function: Any, arguments: list[Any]) -> Any:
        if function in (abs, min, max, int):
            return operate(function.__name__, *arguments)
        if function is len:
            return arguments[0].shape[0]
        if function is range:
            return Span(*([0, *arguments] if len(arguments) == 1 else arguments))
        if function is reversed:
            span = arguments[0]
            return Span(operate("-", span.stop, 1), operate("-", span.start, 1), -1, span.style)
        if function in vars(math).values():
            return operate(function.__name__, *arguments)
        if getattr(function, "__module__", None) == language.__name__:
            return self._primitive(function, arguments)
        return self.call_function(function, arguments)

    def _primitive(self, function: Any, arguments: list[Any]) -> Any:
        match function:
            case language.empty | language.zeros:
                kind = LANES if self.in_lanes else REAL
                storage = Storage("", tuple(arguments), kind, "local")
                self.block.append(Declare(storage, cleared=function is language.zeros))
                return View.of(storage)
            case language.lanes:
                return Span(arguments[0], arguments[1], style="lanes")
            case language.row_lanes:
                pays = self.simd and not self.in_lanes and not self.unroll and arguments[0] > WIDTH // 2
                return in_whole_blocks(arguments[0]) if pays else 0
            case language.rolled:
                return Span(0, arguments[0], style="rolled")
            case language.any_lane:
                return operate("any", arguments[0])
            case language.clock_us:
                now = Variable("now", REAL)
                self.block.append(Call(now, "clock_us", ()))
                return now
            case language.buffer:
                address, *shape = (self.settled(argument, "buffer") for argument in arguments)
                return View.of(Storage("buffer", tuple(shape), REAL, "buffer", content=address))
            case language.call:
                code = Variable("code", INT)
                passed = tuple(
                    Cell(item.storage, item.origin) if isinstance(item, View) else self.settled(item, "count")
                    for item in arguments[1:]
                )
                self.block.append(Call(code, arguments[0], passed))
                return code
        raise SyntaxError(f"a kernel cannot call {function.__name__}")


def _named(name: str, value: Any) -> Any:
    if type(value) is int:
        value = Named(value)
        value.name = name
    return value
