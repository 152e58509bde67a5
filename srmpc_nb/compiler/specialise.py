"""Specialise the kernels to one problem: fix the sizes, drop unused features, expand helpers, unroll."""

import ast
import inspect
from collections.abc import Callable
from typing import Any

from .expressions import OPERATORS, WORKSPACE, Expressions, Span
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
    REAL,
    Assign,
    Call,
    Cell,
    Comment,
    If,
    Jump,
    Kernel,
    Loop,
    Statement,
    Variable,
    is_constant,
    is_scalar,
    kind_of,
    operate,
    walk,
)
from .views import View

_RETURN_KINDS = {"None": None, "bool": BOOL, "int": INT, "float": REAL}
_IN_LANES = {REAL: LANES}
_PANEL_UNROLL = 600


class KernelError(Exception):
    """A kernel is outside the subset. The message starts with its file and line."""


def _has_jumps(body: list[ast.stmt]) -> bool:
    return any(isinstance(inner, ast.Break | ast.Continue) for node in body for inner in ast.walk(node))


def _is_left_early(body: list[ast.stmt]) -> bool:
    """Whether a jump belongs to the loop whose body this is, and not to one inside it."""
    return any(
        _is_left_early(node.body + node.orelse)
        if isinstance(node, ast.If)
        else isinstance(node, ast.Break | ast.Continue)
        for node in body
    )


def _unpacked(value: Any, count: int) -> tuple[Any, ...]:
    if isinstance(value, View):
        if not is_constant(value.shape[0]):
            raise TypeError("the length of an array that is unpacked must be known when compiling")
        value = tuple(value[i] for i in range(value.shape[0]))
    if len(value) != count:
        raise ValueError(f"{len(value)} values cannot be unpacked into {count}")
    return tuple(value)


class Specialiser(Expressions):
    """`workspace` maps each attribute of `ws` to a constant, a function, a cell or a view.

    A loop is unrolled where that gives at most `unroll` statements. Without `simd`, lanes are plain loops.
    """

    def __init__(self, workspace: dict[str, Any], *, simd: bool, unroll: int) -> None:
        super().__init__(workspace, simd, unroll)
        self.kernels: dict[str, Kernel] = {}  # callees come before their callers
        self._usual_unroll = unroll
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
        parameters, returns = syntax.args.args, ast.unparse(syntax.returns or ast.Constant(None))
        if len(parameters) not in (1, 2) or returns not in _RETURN_KINDS:
            raise KernelError(
                f"{place}: a kernel takes the workspace and at most one integer, and returns a scalar"
            )
        self._functions[name] = function
        argument = Variable(parameters[1].arg, INT) if len(parameters) > 1 else None
        rare = getattr(function, "is_rare", False)
        outside = self.lanes_depth, self.unroll
        self.lanes_depth, self.unroll = 0, 0 if rare and not self.simd else self._usual_unroll
        with self.collecting() as body:
            self._expand(function, [WORKSPACE, argument][: len(parameters)], top_level=True)
        self.lanes_depth, self.unroll = outside
        kernel = Kernel(name, inspect.getdoc(function) or "", argument, _RETURN_KINDS[returns], body, rare)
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
        if arguments[:1] != [WORKSPACE] or len(arguments) != 1 + bool(callee.argument):
            raise TypeError(f"{callee.name} takes the workspace{' and an integer' * bool(callee.argument)}")
        if [kind_of(item) for item in arguments[1:]] not in ([], [INT]):
            raise TypeError("a kernel takes the workspace and at most one integer")
        result = Variable(f"{callee.name}_result", callee.returns) if callee.returns else None
        self.block.append(Call(result, callee.name, tuple(arguments[1:])))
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
                raise SyntaxError(
                    f"lanes are independent, so they cannot change {name} from outside their loop"
                )
            self.block.append(Assign(old.value, value))
        else:
            variable = Variable(name, self._kind_to_hold(value), changes=True)
            self.block.append(Assign(variable, value))
            frame.bind(name, Binding(variable, self.depth, changes=True))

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
            self.lanes_depth, unroll = self.depth + 1 if wide else outside, self.unroll
            self.unroll = max(unroll, _PANEL_UNROLL) if span.style == "panels" else unroll
            block, _ = self._nested(body, index)
            self.lanes_depth, self.unroll = outside, unroll
            loop = Loop(index, span.start, span.stop, span.step, block)
            self.block.append(loop)
            loop.stop = self.value_before(len(self.block) - 1, span.stop)  # C reads it in every round
        frame.indices.remove(name)
        frame.names.pop(name, None)

    def _unrolled(self, name: str, span: Span, body: list[ast.stmt]) -> bool:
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
