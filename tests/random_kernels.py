"""Random kernels from the whole subset, for the workspace of `kernel_runs`.

Their arithmetic is exact, so that every way of running one must give the very same numbers.
"""

import ast
import random
from dataclasses import replace
from typing import NamedTuple

import kernel_runs
import numpy as np
from random_expressions import Array, Expressions, Scope

PRELUDE = """
LIMIT = 3
def rounded(x):
    return math.floor(16.0 * x + 0.3) / 16.0
def stirred(ws):
    ws.m, ws.n, ws.p = ws.n - 3, (ws.m + 1) % 7, (ws.p + 1) % 3
    ws.a, ws.b = ws.b, ws.a + 0.25
    return ws.n
def total(A):
    out = 0.0
    for i in range(len(A)):
        out += A[i] if A.ndim == 1 else total(A[i])
    return out
def fill(A, x):
    for i in range(len(A)):
        if A.ndim == 1:
            A[i] = x + i
        else:
            fill(A[i], x - i)
def doubled(a):
    out = empty(3)
    for i in range(3):
        out[i] = 2.0 * a[i]
    return out
"""
_FIELDS = [Array("ws.v", (6,)), Array("ws.u", (3,)), Array("ws.M", (3, 5))]
_STAGED = [Array("ws.X", (24, 3), staged=True), Array("ws.Y", (24, 3, 3), staged=True)]
_STAGED += [Array("ws.s", (24,), staged=True)]


def _indented(lines):
    return ["    " + line for line in lines]


class _Writer(Expressions):
    count = 0

    def name(self, stem):
        self.count += 1
        return f"{stem}{self.count}"

    def block(self, scope, size, **changes):
        scope = scope.inner(**changes)
        return _indented([line for _ in range(size) for line in self.statement(scope)])

    def statement(self, scope):
        simple = [self.define, self.assign, self.assign, self.store, self.store, self.store, self.swap]
        simple += [self.view, self.local, self.observe] + [self.call] * 2 * scope.effects
        nested = [self.branch, self.merge, self.loop, self.loop, self.tuple_loop, self.carried]
        nested += [self.lanes, self.lanes] * (scope.effects and not scope.wide)
        jumps = [self.jump] * 2 * bool(scope.jumps)
        return self.pick(simple + jumps + nested * (scope.depth < 3))(scope)

    def define(self, scope):
        kind = self.pick(["real", "real", "int", "small", "bool"])
        name, value = self.name(kind[0]), self.of(kind, scope)
        scope.add(name, kind, changes=not (scope.wide and kind == "bool"))
        return [f"{name} = {value}"]

    def assign(self, scope):
        if not scope.changing:
            return self.define(scope)
        name = self.pick(scope.changing)
        return [self.update(name, scope.kinds[name], scope)]

    def update(self, target, kind, scope):
        symbol = self.pick({"real": ["", "+", "-", "*"], "int": ["", "+", "-", "&", "|"]}.get(kind, [""]))
        return f"{target} {symbol}= {self.of(kind, scope, 0 if symbol == '*' else 2)}"

    def place(self, scope):
        """Somewhere to store, and its kind."""
        arrays = [array for array in scope.arrays if array.writable and None not in array.shape]
        if scope.wide or self.chance(0.6):
            return self.entry(self.pick(arrays), scope), "real"
        at = f"ws.at[{self.index(4, scope, 1)}]", "small"
        fields = [("ws.a", "real"), ("ws.b", "real"), ("ws.m", "int"), ("ws.n", "int"), ("ws.p", "small")]
        return self.pick([*fields, at, at])

    def store(self, scope):
        target, kind = self.place(scope)
        return [self.update(target, kind, scope) for _ in range(self.pick([1, 1, 2]))]

    def observe(self, scope):
        """Without this, most of what is computed would be dead."""
        terms = [f"(1 if {n} else 2)" if kind == "bool" else n for n, kind in list(scope.kinds.items())[-4:]]
        terms += [f"total({array.text})" for array in scope.arrays[-2:] if not array.text.startswith("ws.")]
        arrays = [array for array in scope.arrays if array.writable and None not in array.shape]
        target = self.entry(self.pick([a for a in arrays if a.text.startswith("ws.")] or arrays), scope)
        return [f"{target} += {' + '.join(terms or ['1'])}"]

    def swap(self, scope):
        names = [(name, scope.kinds[name]) for name in scope.changing]
        (a, one), (b, other) = (self.pick([*names, self.place(scope), self.place(scope)]) for _ in range(2))
        if one == other == "real" and self.chance(0.5):
            return [f"{a}, {b} = {self.vector(scope)}[:2]"]
        if one == other:
            return [f"{a}, {b} = {b}, {a}"]
        return [f"{a}, {b} = {self.of(one, scope)}, {self.of(other, scope)}"]

    def view(self, scope):
        array, name = self.part(self.pick(scope.arrays), scope), self.name("w")
        scope.arrays.append(replace(array, text=name))
        lines = [f"{name} = {array.text}"]
        if scope.effects and self.chance(0.5):  # what placed it moves on
            lines += [f"{n} = ({n} + 1) % 3" for n in scope.changing if scope.kinds[n] == "small"]
            lines += ["stirred(ws)", f"ws.u[0] += total({name})"]
        return lines

    def local(self, scope):
        name, shape = self.name("z"), self.pick([(3,), (3,), (4,), (3, 4)])
        sizes = ", ".join(map(str, shape))
        ways = [
            [f"{name} = zeros({sizes})"],
            [f"{name} = empty({sizes})", f"fill({name}, {self.real(scope, 1)})"],
        ]
        ways += [[f"{name} = doubled({self.vector(scope)})"]] * (shape == (3,))
        scope.arrays.append(Array(name, shape))
        return self.pick(ways)

    def carried(self, scope):
        """An entry of `empty` that one round writes and the next ones read."""
        name, index, (target, _) = self.name("z"), self.name("j"), self.place(replace(scope, wide=True))
        first = [f"if {index} == 0:", f"    {name}[1] = {self.real(scope, 1)}"]
        rest = [f"{target} += {name}[1]", *[f"{name}[1] += 0.5"] * self.chance(0.5)]
        return [
            f"{name} = empty(2)",
            f"for {index} in range({self.small(scope, 1)} + 1):",
            *_indented(first + rest),
        ]

    def call(self, scope):
        if not self.functions:
            return [f"fill({self.part(self.pick(_FIELDS), scope).text}, {self.real(scope, 1)})"]
        function = self.pick(self.functions)
        text = self.called(function, scope, 1)
        if function.returns == "pair":
            names = self.name("i"), self.name("r")
            scope.add(names[0], "int")
            scope.add(names[1], "real")
            return [f"{', '.join(names)} = {text}"]
        if function.returns == "view":
            scope.arrays.append(Array(self.name("w"), (3,)))
            return [f"{scope.arrays[-1].text} = {text}"]
        return [text]

    def branch(self, scope):
        lines = [f"if {self.condition(scope)}:", *self.block(scope, self.pick([1, 2]))]
        if self.chance(0.2):
            lines += [f"elif {self.condition(scope)}:", *self.block(scope, 1)]
        return lines + (["else:", *self.block(scope, 1)] if self.chance(0.5) else [])

    def merge(self, scope):
        kind, name = self.pick(["real", "int", "small", "bool"]), self.name("g")
        first, second = (f"    {name} = {self.of(kind, scope, 1)}" for _ in range(2))
        if scope.jumps and self.chance(0.3):
            second = "    " + self.leave(scope)
        lines = [
            f"if {self.condition(scope)}:",
            *self.block(scope, self.pick([0, 1])),
            first,
            "else:",
            second,
        ]
        scope.add(name, kind, changes=not (scope.wide and kind == "bool"))
        return lines

    def leave(self, scope):
        word = self.pick(scope.jumps)
        return f"return {self.of(scope.returns, scope, 1)}" if word == "return" and scope.returns else word

    def jump(self, scope):
        return [f"if {self.condition(scope)}:", "    " + self.leave(scope)]

    def span(self, scope):
        """A range, and the kind of its index."""
        if self.chance(0.4):
            stop = self.pick(["3", "ws.nx", "LIMIT", "1", "0", *(self.small(scope, 1) for _ in range(4))])
            return self.pick(["range({})", "range({})", "reversed(range({}))", "rolled({})"]).format(
                stop
            ), "small"
        ends = [
            str(self.pick(range(-4, 6))) if self.chance(0.5) else f"{self.integer(scope, 1)} % 9 - 4"
            for _ in range(2)
        ]
        step = self.pick([1, 2, 3, -1, -2, -3])
        ends[step > 0] += " + 3"  # so that few are empty
        text = f"range({ends[0]}, {ends[1]}, {step})"
        return f"reversed({text})" if self.chance(0.6) else text, "int"

    def loop(self, scope):
        index, inner = self.name("j"), replace(scope.inner(), depth=scope.depth)
        vectors = [array for array in scope.arrays if len(array.shape) == 1 and array.shape != (24,)]
        if self.chance(0.2):
            array = self.pick(vectors)
            span, kind = f"range(len({array.text}))", "int"
            inner.entries.append(f"{array.text}[{index}]")
        else:
            span, kind = self.span(scope)
        inner.add(index, kind, changes=False)
        jumps = scope.jumps + ("break", "continue") * (not scope.in_tuple)
        trace = [f"    ws.v[5] = {index} - ws.v[5]"] * (scope.effects and self.chance(0.7))
        return [f"for {index} in {span}:", *trace, *self.block(inner, self.pick([1, 2, 3]), jumps=jumps)]

    def tuple_loop(self, scope):
        name, inner = self.name("e"), replace(scope.inner(), depth=scope.depth)
        if self.chance(0.5):
            items = [self.vector(scope) for _ in range(2)]
            inner.arrays.append(Array(name, (3,), writable=not scope.wide, staged=True))
        else:
            items = [self.real(scope, 1) for _ in range(2)]
            inner.add(name, "real", changes=False)
        jumps = tuple(word for word in scope.jumps if word == "return")
        return [f"for {name} in ({', '.join(items)}):", *self.block(inner, 1, jumps=jumps, in_tuple=True)]

    def lanes(self, scope):
        k, (written, other) = self.name("k"), self.random.sample(_STAGED[:2], 2)
        ends = self.pick([("0", "16"), ("8", "16"), ("0", f"8 * {self.small(scope, 0)}"), None])
        lines, tidy = [], []
        if ends is None:
            # Entries beside the range are overwritten, so they are set afterwards.
            ends, j = (self.name("i"), self.name("i")), self.name("j")
            lines += [
                f"{ends[0]} = {self.integer(scope, 1)} % 11",
                f"{ends[1]} = {self.integer(scope, 1)} % 17",
            ]
            tidy = [f"for {j} in rolled(16):", f"    if {j} < {ends[0]} or {j} >= {ends[1]}:"]
            tidy += [f"        fill({written.text}[{j}], 0.5)"]
        lines.append(f"for {k} in lanes({ends[0]}, {ends[1]}):")
        if self.chance(0.15):
            at = ", ".join([self.name("j"), "1"][: len(written.shape) - 1])
            shift = f"{written.text}[{k}, {at}] = {written.text}[{k} + {self.pick([1, 2])}, {at}]"
            return [*lines, f"    for {at.partition(',')[0]} in range(3):", f"        {shift}", *tidy]
        inner = scope.for_lanes()
        inner.arrays.append(Array(f"{written.text}[{k}]", written.shape[1:]))
        inner.arrays.append(Array(f"{other.text}[{k} + {self.small(inner, 0)}]", other.shape[1:], False))
        inner.entries += [f"ws.s[{k}]", f"ws.s[1:][{k}]"]
        body = [line for _ in range(self.pick([2, 3])) for line in self.statement(inner)]
        return lines + _indented(body + self.observe(inner)) + tidy

    def function(self, style, returns, size, name=None):
        """`style` is "kernel", "inline", or "pure" for an inline helper that lanes may call."""
        name, scope = name or self.name(style), Scope(arrays=[*_FIELDS, *_STAGED], returns=returns)
        if style == "kernel":
            parameters, scope.jumps = {"k": "int"}, ("return",)
        else:
            parameters = {"i": self.pick(["int", "small"]), "x": "real", "y": "vector"}
        lines = []
        if style == "pure":
            scope, lines = scope.for_lanes(), ["own = zeros(3)"]
            scope.arrays.append(Array("own", (3,)))
        scope.depth = 0 if name == "run" else 2
        for parameter, kind in parameters.items():
            if kind == "vector":
                scope.arrays.append(Array(parameter, (3,), writable=style != "pure", staged=True))
            else:
                scope.add(parameter, kind)
        lines += [line for _ in range(size) for line in self.statement(scope)] + self.observe(scope)
        if returns == "pair":
            lines.append(f"return {self.integer(scope, 1)}, {self.real(scope, 1)}")
        elif returns == "view":
            lines.append(f"return {self.vector(scope)}")
        elif returns:
            lines.append(f"return {self.of(returns, scope, 1)}" + " + total(own)" * (style == "pure"))
        head = f"def {name}(ws, {', '.join(parameters)})"
        if style == "kernel":
            head = f"@kernel\n{head} -> {'float' if returns == 'real' else returns}"
        self.functions.append(_Function(name, style, tuple(parameters.values()), returns))
        return "\n".join([head + ":", *_indented(lines), ""])


class _Function(NamedTuple):
    name: str
    style: str
    parameters: tuple
    returns: str | None


class _Inexact(Exception):
    pass


def _exact(value):
    """So few bits that no order of operations rounds, and that an integer fits in C."""
    if abs(value) >= 2**18 or value * 2**14 % 1:
        raise _Inexact
    return value


class _Watch(ast.NodeTransformer):
    """Passes the result of all arithmetic through `_exact`."""

    def visit_FunctionDef(self, node):
        return node if node.name == "rounded" else self.generic_visit(node)

    def visit_BinOp(self, node):
        return ast.Call(ast.Name("exact", ast.Load()), [self.generic_visit(node)], [])

    def visit_AugAssign(self, node):
        node = self.generic_visit(node)
        if any(isinstance(part, ast.Call) for part in ast.walk(node.target)):
            node.value = ast.Call(ast.Name("exact", ast.Load()), [node.value], [])
            return node  # reading the target again would repeat the call
        return [node, ast.parse(f"exact({ast.unparse(node.target)})").body[0]]


def program(seed):
    """The text of some kernels. Only plain Python decides whether a draft is exact, never the compiler."""
    source = random.Random(seed)
    while True:
        writer = _Writer(source)
        parts = [writer.function("pure", "real", 1)]
        for style in source.choices(["inline", "inline", "kernel"], k=source.choice([1, 2, 3])):
            kinds = ["int", "real", "bool", None] + ["pair", "view"] * (style == "inline")
            parts.append(writer.function(style, source.choice(kinds), source.choice([1, 2])))
        text = "\n".join([PRELUDE, *parts, writer.function("kernel", "int", source.choice([4, 6, 8]), "run")])
        watched = ast.fix_missing_locations(_Watch().visit(ast.parse(text)))
        try:
            for fields in kernel_runs.in_python(kernel_runs.load(text, watched, exact=_exact)):
                for name in fields.keys() - {"gap"}:
                    for value in np.ravel(fields[name]):
                        _exact(value)
        except _Inexact:
            continue
        return text
