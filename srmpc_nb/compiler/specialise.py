"""Specialise the kernels to one problem: fix the sizes, drop unused features, expand helpers, unroll."""

import ast
import functools
import inspect
import textwrap
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from .expressions import OPERATORS, WORKSPACE, Expressions, Frame, Span
from .simplify import simplify
from .tree import (
    BOOL,
    INT,
    LANE,
    LANES,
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
    kind_of,
    operate,
    parts,
    walk,
)
from .views import View

_RETURN_KINDS = {"None": None, "bool": BOOL, "int": INT, "float": REAL}


@functools.lru_cache(maxsize=512)
def _parse(function: Any) -> tuple[ast.FunctionDef, Counter[str]]:
    """A function's syntax, and how often it assigns each name. Generated functions carry their source."""
    source = getattr(function, "source", None) or textwrap.dedent(inspect.getsource(function))
    definition = ast.parse(source).body[0]
    assert isinstance(definition, ast.FunctionDef)
    names = (node for node in ast.walk(definition) if isinstance(node, ast.Name))
    return definition, Counter(node.id for node in names if isinstance(node.ctx, ast.Store))


class Specialiser(Expressions):
    """`workspace` maps each attribute of `ws` to a constant, a function, a cell or a view.

    A loop is unrolled where that gives at most `unroll` statements. Without `simd`, lanes are plain loops.
    """

    def __init__(self, workspace: dict[str, Any], *, simd: bool, unroll: int) -> None:
        super().__init__(workspace, simd, unroll)
        self.kernels: dict[str, Kernel] = {}  # callees come before their callers
        self._depth = 0

    def kernel(self, function: Callable[..., Any]) -> Kernel:
        if function.__name__ not in self.kernels:
            definition, _ = _parse(function)
            parameters = definition.args.args
            argument = Variable(parameters[1].arg, INT) if len(parameters) > 1 else None
            returns = _RETURN_KINDS[ast.unparse(definition.returns or ast.Constant(None))]
            with self._collecting() as body:
                self._expand(function, [WORKSPACE, argument][: len(parameters)], top_level=True)
            summary = inspect.getdoc(function) or ""
            self.kernels[definition.name] = Kernel(
                definition.name, summary, argument, returns, simplify(body)
            )
        return self.kernels[function.__name__]

    def call_function(self, function: Any, arguments: list[Any]) -> Any:
        if not getattr(function, "is_kernel", False):
            return self._expand(function, arguments, top_level=False)
        callee = self.kernel(function)
        result = Variable(f"{callee.name}_result", callee.returns) if callee.returns else None
        self.block.append(Call(result, callee.name, tuple(arguments[1:])))
        return result

    @contextmanager
    def _collecting(self, run_time: bool = False) -> Iterator[list[Statement]]:
        outer, self.block = self.block, []
        self._depth += run_time
        yield self.block
        self._depth -= run_time
        self.block = outer

    def _expand(self, function: Any, arguments: list[Any], top_level: bool) -> Any:
        definition, assignments = _parse(function)
        names = {
            parameter.arg: value if isinstance(value, Variable) else self.settled(value, parameter.arg)
            for parameter, value in zip(definition.args.args, arguments, strict=True)
        }
        caller = getattr(self, "frame", None)
        frame = self.frame = Frame(names, function.__globals__, assignments, top_level, self._depth)
        self._statements(definition.body)
        if caller:
            self.frame = caller
        return frame.result

    def _statements(self, nodes: list[ast.stmt]) -> None:
        for node in nodes:
            if self.frame.returned:
                return
            start = len(self.block)
            try:
                self._statement(node)
            except Exception as error:
                error.add_note(f"in the kernel line: {ast.unparse(node).splitlines()[0]}")
                raise
            simple = not isinstance(node, ast.If | ast.For)
            if self.frame.top_level and simple and any(isinstance(s, Loop) for s in self.block[start:]):
                self.block.insert(start, Comment(ast.unparse(node)))

    def _statement(self, node: ast.stmt) -> None:
        match node:
            case ast.Expr(value):
                self.value(value)
            case ast.Pass():
                pass
            case ast.Assign([ast.Tuple(targets)], value):
                self._assign_together(targets, self.value(value))
            case ast.Assign([target], value):
                self._assign(target, self.value(value))
            case ast.AugAssign(target, op, value):
                change = self.value(value)
                self._assign(target, operate(OPERATORS[type(op)], self.value(target), change))
            case ast.If(test, body, otherwise):
                self._if(self.condition(test), body, otherwise)
            case ast.For(ast.Name(name), span, body, []):
                self._for(name, self.value(span), body)
            case ast.Break() | ast.Continue():
                self.block.append(Jump(ast.unparse(node)))
            case ast.Return(returned) if self.frame.top_level or self._depth == self.frame.depth:
                self.frame.result = self.value(returned)
                self.frame.returned = self._depth == self.frame.depth
                if self.frame.top_level:
                    self.block.append(Jump("return", self.frame.result))
            case _:
                raise SyntaxError("a kernel cannot use this statement here")

    def _assign_together(self, targets: list[ast.expr], values: tuple[Any, ...]) -> None:
        written: list[Any] = []
        ready = []
        for target, value in zip(targets, values, strict=True):
            read = (part.storage if isinstance(part, Cell) else part for part in parts(value))
            stale = any(part is earlier for part in read for earlier in written)
            ready.append(self.settled(value, "before") if stale else value)
            old = self.frame.names.get(target.id) if isinstance(target, ast.Name) else self.value(target)
            written.append(
                old.storage if isinstance(old, Cell) else old if isinstance(old, Variable) else None
            )
        for target, value in zip(targets, ready, strict=True):
            self._assign(target, value)

    def _assign(self, target: ast.expr, value: Any) -> None:
        frame = self.frame
        if not isinstance(target, ast.Name):
            self._store(self.value(target), value)
        elif isinstance(value, View):
            storage = value.storage
            if (
                storage.home == "local"
                and not storage.name_is_final
                and value.shape in (storage.shape, storage.shape[::-1])
            ):
                storage.name, storage.name_is_final = target.id, frame.top_level
            frame.names[target.id] = value
        elif frame.assignments[target.id] == 1:
            frame.names[target.id] = self.settled(value, target.id)
        else:
            if frame.defined_by.setdefault(target.id, target) is target:
                wide = self.in_lanes and kind_of(value) == REAL
                frame.names[target.id] = Variable(target.id, LANES if wide else kind_of(value))
            self._store(frame.names[target.id], value)

    def _store(self, target: Variable | Cell, value: Any) -> None:
        widening = {LANES: (REAL, INT), REAL: (INT,)}
        if kind_of(value) != target.kind and kind_of(value) not in widening.get(target.kind, ()):
            raise TypeError(f"a {kind_of(value)} value cannot be stored as {target.kind}")
        self.block.append(Assign(target, value))

    def _if(self, condition: Any, body: list[ast.stmt], otherwise: list[ast.stmt]) -> None:
        if is_constant(condition):
            self._statements(body if condition else otherwise)
            return
        if kind_of(condition) != BOOL:
            raise TypeError("lanes cannot branch")
        with self._collecting(run_time=True) as then_block:
            self._statements(body)
        with self._collecting(run_time=True) as other_block:
            self._statements(otherwise)
        self.block.append(If(condition, then_block, other_block))

    def _for(self, name: str, span: Span, body: list[ast.stmt]) -> None:
        if span.style != "lanes" and self._unrolled(name, span, body):
            return
        wide = span.style == "lanes" and self.simd
        index = self.frame.names[name] = Variable(name, LANE if wide else INT)
        outside, self.in_lanes = self.in_lanes, self.in_lanes or wide
        with self._collecting(run_time=True) as block:
            self._statements(body)
        self.in_lanes = outside
        self.block.append(Loop(index, span.start, span.stop, span.step, block))

    def _unrolled(self, name: str, span: Span, body: list[ast.stmt]) -> bool:
        if not (is_constant(span.start) and is_constant(span.stop)):
            return False
        rounds = range(span.start, span.stop, span.step)
        jumps = any(isinstance(n, ast.Break | ast.Continue) for node in body for n in ast.walk(node))
        if rounds and (jumps or (len(rounds) > 1 and (span.style == "rolled" or len(rounds) > self.unroll))):
            return False
        before = dict(self.frame.names), dict(self.frame.defined_by)
        fits = True
        with self._collecting() as block:
            for value in rounds:
                self.frame.names[name] = value
                self._statements(body)
                fits = len(rounds) == 1 or sum(1 for _ in walk(block)) <= self.unroll
                if not fits:
                    break
        if fits:
            self.block += block
        else:
            self.frame.names, self.frame.defined_by = before
        return fits
