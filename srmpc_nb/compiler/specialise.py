"""Specialise the kernels to one problem: fix the sizes, drop unused features, expand helpers, unroll."""

import ast
import inspect
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from ..kernels.language import Part
from .expressions import OPERATORS, Expressions, Span
from .parts import Window
from .scopes import Binding, Frame
from .simplify import simplify
from .sources import definition_of
from .subset import HOLDS, always_jumps, breaches
from .tree import (
    BOOL,
    INT,
    LANE,
    LANES,
    MASK,
    OVER_LANES,
    REAL,
    Address,
    Assign,
    Call,
    Cell,
    Comment,
    If,
    Jump,
    Kernel,
    Loop,
    Operation,
    Statement,
    Variable,
    is_constant,
    is_scalar,
    kind_of,
    mentioned,
    operate,
    walk,
)
from .views import View

_KINDS = {"None": None, "bool": BOOL, "int": INT, "float": REAL}
_NEUTRAL = {"+": 0.0, "min": math.inf, "max": -math.inf}
_IN_LANES = {REAL: LANES}
_DORMANT_SHARE, _WORTH_UNROLLING = 16, 1000


class _OpenLanes(NamedTuple):
    inside: Any  # which lanes lie in the loop's range
    partials: dict[tuple[Variable, str], Variable]  # each lane's share of a sum or an extreme


class KernelError(Exception):
    """A kernel is outside the subset. The message starts with its file and line."""


def _has_jumps(body: list[ast.stmt]) -> bool:
    return any(
        _has_jumps(node.body + node.orelse)
        if isinstance(node, ast.If | ast.For)
        else isinstance(node, ast.Break | ast.Continue)
        for node in body
    )


def _is_left_early(body: list[ast.stmt]) -> bool:
    """Whether a jump belongs to the loop whose body this is, and not to one inside it."""
    return any(
        _is_left_early(node.body + node.orelse)
        if isinstance(node, ast.If)
        else isinstance(node, ast.Break | ast.Continue)
        for node in body
    )


def _parameter(name: str, note: Any, values: dict[str, Any]) -> Any:
    """A part, or a variable for a scalar. None if the annotation is neither."""
    if isinstance(note, type) and issubclass(note, Part):
        return Window(note, values)
    kind = getattr(note, "__name__", None)
    if kind == "Pointer":
        return Address(name, INT)
    return Variable(name, str(_KINDS[kind])) if kind in _KINDS else None


def _is_binary(value: Any) -> bool:
    return isinstance(value, Operation) and len(value.arguments) == 2


def _unpacked(value: Any, count: int) -> tuple[Any, ...]:
    if isinstance(value, View):
        if not is_constant(value.shape[0]):
            raise TypeError("the length of an array that is unpacked must be known when compiling")
        value = tuple(value[i] for i in range(value.shape[0]))
    if len(value) != count:
        raise ValueError(f"{len(value)} values cannot be unpacked into {count}")
    return tuple(value)


class Specialiser(Expressions):
    """`values` maps each attribute of a part to a constant, a function, a cell or a view.

    A loop is unrolled where that gives at most `unroll` statements. On a `large` plant, that is so few that
    `unrolled` loops get more. Without `simd`, lanes are plain loops.
    """

    def __init__(self, values: dict[str, Any], *, simd: bool, unroll: int, large: bool = False) -> None:
        super().__init__(simd, unroll)
        self._values = values
        self._parameters: dict[str, list[Any]] = {}
        self._lanes: _OpenLanes | None = None
        self.kernels: dict[str, Kernel] = {}  # callees come before their callers
        self._usual_unroll, self._large = unroll, large
        self._functions: dict[str, Any] = {}
        self._places: dict[int, tuple[Statement, str]] = {}

    def kernel(self, function: Callable[..., Any]) -> Kernel:
        name, (syntax, file, _) = function.__name__, definition_of(function)
        place = f"{file}:{syntax.lineno}"
        other = self._functions.get(name)
        if other is function and name in self.kernels:
            return self.kernels[name]
        if other is not None:
            there = f"{other.__code__.co_filename}:{other.__code__.co_firstlineno}"
            cause = "calls itself" if other is function else f"has the name of the kernel at {there}"
            raise KernelError(f"{place}: {name} {cause}")
        notes, returns = inspect.get_annotations(function), ast.unparse(syntax.returns or ast.Constant(None))
        parameters = [_parameter(each.arg, notes.get(each.arg), self._values) for each in syntax.args.args]
        if any(each is None for each in parameters) or returns not in _KINDS:
            raise KernelError(
                f"{place}: a kernel takes parts and scalars, each annotated, and returns a scalar"
            )
        self._functions[name], self._parameters[name] = function, parameters
        rare = getattr(function, "is_rare", False)
        outside = self.lanes_depth, self.unroll, self.discards
        self.lanes_depth, self.discards = 0, set()
        self.unroll = 0 if rare and not self.simd else self._usual_unroll
        self.unroll //= _DORMANT_SHARE if getattr(function, "is_dormant", False) else 1
        with self.collecting() as body:
            self._expand(function, parameters, top_level=True)
        scalars, discards = tuple(each for each in parameters if is_scalar(each)), frozenset(self.discards)
        self.lanes_depth, self.unroll, self.discards = outside
        kernel = Kernel(name, inspect.getdoc(function) or "", scalars, _KINDS[returns], body, rare, discards)
        self._check(kernel, place)
        try:
            kernel.body = simplify(body)
        except (ArithmeticError, LookupError, TypeError) as error:
            raise KernelError(f"{place}: {error}") from error
        self._check(kernel, place)
        self.kernels[name] = kernel
        return kernel

    def _check(self, kernel: Kernel, place: str) -> None:
        for statement, rule in breaches(kernel):
            raise KernelError(f"{self._places.get(id(statement), (None, place))[1]}: {rule}")

    def call_function(self, function: Any, arguments: list[Any]) -> Any:
        if not getattr(function, "is_kernel", False):
            return self._expand(function, arguments, top_level=False)
        callee = self.kernel(function)
        parameters, scalars = self._parameters[callee.name], []
        if len(arguments) != len(parameters):
            raise TypeError(f"{callee.name} takes {len(parameters)} arguments")
        for parameter, value in zip(parameters, arguments, strict=True):
            if isinstance(parameter, Window):
                if not (isinstance(value, Window) and issubclass(value.kind_of_part, parameter.kind_of_part)):
                    raise TypeError(f"{callee.name} takes a {parameter.kind_of_part.__name__} there")
            elif kind_of(value) not in HOLDS[parameter.kind]:
                raise TypeError(f"{callee.name} cannot take a {kind_of(value)} value as {parameter.name}")
            else:
                scalars.append(operate("float", value) if parameter.kind == REAL else value)
        result = Variable(f"{callee.name}_result", callee.returns) if callee.returns else None
        self.block.append(Call(result, callee.name, tuple(scalars)))
        return result

    def _expand(self, function: Any, arguments: list[Any], top_level: bool) -> Any:
        definition, caller = definition_of(function), getattr(self, "frame", None)
        frame = self.frame = Frame(definition, function.__globals__, top_level, self.depth)
        try:
            for parameter, value in zip(definition.syntax.args.args, arguments, strict=True):
                if isinstance(value, Variable) and definition.bindings[parameter.arg] == 1:
                    frame.bind(parameter.arg, Binding(value, self.depth))  # the caller waits, so it stays
                else:
                    self._assign_name(parameter.arg, value)
            self._statements(definition.syntax.body)
        finally:
            if caller:
                self.frame = caller
        return frame.result

    def _statements(self, nodes: list[ast.stmt]) -> None:
        for node in nodes:
            if self.frame.returned:
                return
            start, place = len(self.block), f"{self.frame.definition.file}:{node.lineno}"
            try:
                self._statement(node)
            except KernelError as error:
                error.add_note(f"reached from {place}")
                raise
            except Exception as error:
                raise KernelError(f"{place}: {error}, in `{ast.unparse(node).splitlines()[0]}`") from error
            made = self.block[start:]
            for statement in made:
                self._places.setdefault(id(statement), (statement, place))
            simple = not isinstance(node, ast.If | ast.For)
            if self.frame.top_level and simple and any(isinstance(s, Loop) for s in made):
                self.block.insert(start, Comment(ast.unparse(node)))

    def _statement(self, node: ast.stmt) -> None:
        match node:
            case ast.Expr(value):
                self.value(value)
            case ast.Pass():
                pass
            case ast.Assign([ast.Tuple(targets)], value):
                items = _unpacked(self.value(value), len(targets))
                for target, item in zip(targets, self.settled(items, "before"), strict=True):
                    self._assign(target, item)
            case ast.Assign([target], value):
                self._assign(target, self.value(value))
            case ast.AugAssign(ast.Name(name) as target, op, value):
                self._assign_name(name, operate(OPERATORS[type(op)], *self.values([target, value])))
            case ast.AugAssign(target, op, value):
                place = self.value(target)
                start = len(self.block)
                change = self.value(value)
                place, before = self.place_before(start, place)
                self._store(place, operate(OPERATORS[type(op)], before, change))
            case ast.If(test, body, otherwise):
                self._if(self.condition(test), body, otherwise)
            case ast.For(ast.Name(name), span, body, []):
                self._for(name, self.value(span), body)
            case ast.Break() | ast.Continue():
                self.block.append(Jump(ast.unparse(node)))
            case ast.Return(returned) if self.frame.top_level or self.depth == self.frame.depth:
                self.frame.result = self.value(returned)
                self.frame.returned = self.depth == self.frame.depth
                if self.frame.top_level:
                    if self.frame.result is not None and not is_scalar(self.frame.result):
                        raise TypeError("a kernel returns one number or nothing")
                    self.block.append(Jump("return", self.frame.result))
            case _:
                raise SyntaxError("a kernel cannot use this statement here")

    def _assign(self, target: ast.expr, value: Any) -> None:
        if isinstance(target, ast.Name):
            self._name_storage(target.id, value)
            self._assign_name(target.id, value)
            return
        start = len(self.block)
        place = self.value(target)
        self._store(place, self.value_before(start, value))

    def _store(self, place: Any, value: Any) -> None:
        if not isinstance(place, Cell) or not is_scalar(value):
            raise TypeError("a kernel stores one number at a time, in a field or an array")
        self.block.append(Assign(place, value))

    def _name_storage(self, name: str, value: Any) -> None:
        if isinstance(value, View) and value.storage.home == "local":
            storage = value.storage
            if not storage.name_is_final and value.shape in (storage.shape, storage.shape[::-1]):
                storage.name, storage.name_is_final = name, self.frame.top_level

    def _assign_name(self, name: str, value: Any) -> None:
        frame, old = self.frame, self.frame.names.get(name)
        if not is_scalar(value) or frame.definition.bindings[name] == 1:
            frame.bind(name, Binding(self.settled(value, name), self.depth))
        elif old and old.changes and (old.depth < self.depth or old.value.kind == self._kind_to_hold(value)):
            if old.depth < self.lanes_depth:
                self._gather(old.value, value)
            else:
                self.block.append(Assign(old.value, value))
        else:
            variable = Variable(name, self._kind_to_hold(value), changes=True)
            self.block.append(Assign(variable, value))
            frame.bind(name, Binding(variable, self.depth, changes=True))

    def _gather(self, total: Variable, value: Any) -> None:
        """Lanes add to a sum, or to a least or a largest, from outside their loop."""
        if value is total:
            return
        name, first, term = (value.name, *value.arguments) if _is_binary(value) else ("", None, None)
        name, term = ("+", operate("neg", term)) if name == "-" else (name, term)
        if first is not total or name not in _NEUTRAL or total.kind != REAL or not self._lanes:
            raise SyntaxError(
                f"lanes can change {total.name} only by `+=`, `-=`, `min` or `max`, if it is real"
            )
        partial = self._lanes.partials.setdefault((total, name), Variable(total.name, LANES, changes=True))
        term = operate("select", self._lanes.inside, term, _NEUTRAL[name])
        self.block.append(Assign(partial, operate(name, partial, term)))

    def _close_lanes(self, loop: Loop, partials: dict[tuple[Variable, str], Variable]) -> None:
        totals, over_lanes = [total for total, _ in partials], {op: name for name, op in OVER_LANES.items()}
        if len(set(totals)) < len(totals) or any(part in totals for part in mentioned(loop.body)):
            raise SyntaxError("what lanes gather has no value until their loop ends")
        position = len(self.block) - 1
        for (total, name), partial in partials.items():
            self.block.insert(position, Assign(partial, _NEUTRAL[name]))
            self.block.append(Assign(total, operate(name, total, operate(over_lanes[name], partial))))

    def _kind_to_hold(self, value: Any) -> str:
        kind = kind_of(value)
        return _IN_LANES.get(kind, kind) if self.lanes_depth else kind

    def _nested(self, nodes: list[ast.stmt], index: Variable | None = None) -> tuple[list[Statement], Any]:
        """A run-time block, and the bindings that end with it."""
        with self.collecting(run_time=True) as block:
            if index:
                self.frame.names[index.name] = Binding(index, self.depth)
            self._statements(nodes)
            return block, self.frame.close(self.depth)

    def _if(self, condition: Any, body: list[ast.stmt], otherwise: list[ast.stmt]) -> None:
        if is_constant(condition):
            self._statements(body if condition else otherwise)
            return
        branches = self._nested(body), self._nested(otherwise)
        self.block.append(If(condition, branches[0][0], branches[1][0]))
        # A number that every way through has set goes on as one variable.
        through = [(block, ended) for block, ended in branches if not always_jumps(block)]
        for name in through[0][1] if through else ():
            values = [ended[name].value for _, ended in through if name in ended]
            if len(values) == len(through) and all(map(is_scalar, values)):
                kinds = set(map(self._kind_to_hold, values))
                kind = next((k for k in (BOOL, INT, REAL, LANES, MASK) if kinds <= HOLDS[k]), None)
                if kind:
                    merged = Variable(name, kind, changes=True)
                    for (block, _), value in zip(through, values, strict=True):
                        block.append(Assign(merged, value))
                    self.frame.bind(name, Binding(merged, self.depth, changes=True))

    def _for(self, name: str, span: Span | tuple[Any, ...], body: list[ast.stmt]) -> None:
        if not isinstance(span, Span | tuple):
            raise TypeError("a kernel loops over a range or a tuple")
        frame = self.frame
        frame.bind(name, Binding(None, self.depth))
        frame.indices.add(name)
        if isinstance(span, tuple):
            if _is_left_early(body):
                raise SyntaxError("a loop over a tuple is always unrolled, so it cannot be left early")
            for item in self.settled(span, name):
                frame.names[name] = Binding(item, self.depth)
                self._statements(body)
        elif span.style == "lanes" or not self._unrolled(name, span, body):
            wide, outside = span.style == "lanes" and self.simd, self.lanes_depth
            index = Variable(name, LANE if wide else INT)
            self.lanes_depth = self.depth + 1 if wide else outside
            opened = self._lanes
            if wide:
                span = self.settled(span, "end")
                after_start = True if span.start == 0 else operate(">=", index, span.start)
                self._lanes = _OpenLanes(operate("and", after_start, operate("<", index, span.stop)), {})
            block, _ = self._nested(body, index)
            self.lanes_depth = outside
            loop = Loop(index, span.start, span.stop, span.step, block)
            self.block.append(loop)
            loop.stop = self.value_before(len(self.block) - 1, span.stop)  # C reads it in every round
            if wide and self._lanes:
                self._close_lanes(loop, self._lanes.partials)
            self._lanes = opened
        frame.indices.remove(name)
        frame.names.pop(name, None)

    def _unrolled(self, name: str, span: Span, body: list[ast.stmt]) -> bool:
        if span.style == "unrolled":
            usual, self.unroll = self.unroll, _WORTH_UNROLLING if self._large else self.unroll
            done = self._unrolled(name, replace(span, style="range"), body)
            self.unroll = usual
            return done
        if not (is_constant(span.start) and is_constant(span.stop)):
            return False
        rounds = range(span.start, span.stop, span.step)
        if len(rounds) > 1 and (span.style != "range" or len(rounds) > self.unroll):
            return False
        if rounds and _has_jumps(body):
            return False
        before, size = dict(self.frame.names), 0
        with self.collecting() as block:
            for value in rounds:
                self.frame.names[name] = Binding(value, self.depth)
                start = len(block)
                self._statements(body)
                size += sum(1 for _ in walk(block[start:]))
                if len(rounds) > 1 and size > self.unroll and not self.frame.returned:
                    self.frame.names = before
                    return False
        self.block += block
        return True
