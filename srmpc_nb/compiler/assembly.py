"""A function's body as LLVM's text. llvmlite's builder is slower, with an object for each instruction."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from llvmlite import ir
from numba.core import cgutils

_FAST = "contract reassoc arcp nsz"  # all of fastmath would delete the checks for NaN
_PREDICATES = {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq", "!=": "ne"}


class Type(NamedTuple):
    text: str
    element: Any = None  # of a vector, or what a pointer points to
    width: int = 0  # of a vector

    def __call__(self, number: Any) -> "Value":
        """A constant. None is zeros."""
        if number is None:
            return Value(self, "zeroinitializer")
        if self.width:
            return Value(self, f"<{', '.join(map(str, map(self.element, number)))}>")
        return Value(self, ir.DoubleType().format_constant(number) if self == DOUBLE else str(int(number)))

    def pointer(self) -> "Type":
        return Type(f"{self.text}*", self)

    def vector(self, width: int) -> "Type":
        return Type(f"<{width} x {self.text}>", self, width)


class Value(NamedTuple):
    type: Type
    name: str

    def __str__(self) -> str:
        return f"{self.type.text} {self.name}"


DOUBLE, BIT, INT8, INT32, INT64 = map(Type, ("double", "i1", "i8", "i32", "i64"))
VOID = Type("void")


def _in_llvmlite(kind: Type) -> Any:
    if kind.element:
        element = _in_llvmlite(kind.element)
        return ir.VectorType(element, kind.width) if kind.width else element.as_pointer()
    return (
        ir.DoubleType()
        if kind == DOUBLE
        else ir.VoidType()
        if kind == VOID
        else ir.IntType(int(kind.text[1:]))
    )


class _Text(ir.Instruction):
    def descr(self, pieces: list[str]) -> None:
        pieces.append(self.opname)


class Builder:
    """Writes into the place where Numba's own builder stands. Each block is written in one go."""

    def __init__(self, outer: Any) -> None:
        self._outer, self._lines, self._count = outer, list[str](), 0
        self.block, self.has_ended, self.lanes = "", False, 0  # how many run at once
        self.branch(first := self.label())
        self.begin(first)

    def received(self, value: Any) -> Value:
        kind = {"double": DOUBLE, "i64": INT64}.get(str(value.type)) or DOUBLE.pointer()
        return Value(kind, value.get_reference())

    def finish(self, result: Value) -> Any:
        """Hand the text over, and the result as a value of Numba's builder."""
        home = cgutils.alloca_once(self._outer, _in_llvmlite(result.type))
        self.store(result, Value(result.type.pointer(), home.get_reference()))
        self._outer._insert(_Text(self._outer.block, ir.VoidType(), "\n".join(self._lines), ()))
        return self._outer.load(home)

    def label(self) -> str:
        self._count += 1
        return f"%k{self._count}"

    def _made(self, kind: Type, text: str) -> Value:
        name = self.label()
        self._lines.append(f"{name} = {text}")
        return Value(kind, name)

    def begin(self, label: str) -> None:
        self._lines.append(f"{label[1:]}:")
        self.block, self.has_ended = label, False

    def branch(self, label: str, note: str = "") -> None:
        if not self.has_ended:
            self._lines.append(f"br label {label}{note}")
        self.has_ended = True

    def branch_on(self, condition: Value, then: str, otherwise: str) -> None:
        self._lines.append(f"br {condition}, label {then}, label {otherwise}")
        self.has_ended = True

    @contextmanager
    def loop(self, start: Value, stop: Value, step: int, rolled: bool) -> Iterator[tuple[Value, str, str]]:
        """Yields its index, and where `continue` and `break` lead. LLVM leaves a `rolled` one as it is."""
        before, (head, body, last, after, following) = self.block, (self.label() for _ in range(5))
        self.branch(head)
        self.begin(head)
        index = self._made(INT64, f"phi i64 [{start.name}, {before}], [{following}, {last}]")
        self.branch_on(self.compare("<" if step > 0 else ">", index, stop), body, after)
        self.begin(body)
        yield index, last, after
        self.branch(last)
        self.begin(last)
        self._lines.append(f"{following} = add nsw {index}, {step}")
        self.branch(head, f", !llvm.loop {self._mark_as_rolled()}" if rolled else "")
        self.begin(after)

    def _mark_as_rolled(self) -> str:
        module = self._outer.module
        hints = ["llvm.loop.unroll.disable"], ["llvm.loop.vectorize.enable", ir.IntType(1)(0)]
        mark = ir.MDValue(module, list(map(module.add_metadata, hints)), str(len(module.metadata)))
        mark.operands = (mark, *mark.operands)  # LLVM knows a loop's hints by their pointing to themselves
        return str(mark.get_reference())

    def variable(self, kind: Type) -> Value:
        return Value(kind.pointer(), cgutils.alloca_once(self._outer, _in_llvmlite(kind)).get_reference())

    def array(self, doubles: int) -> Value:
        home = cgutils.alloca_once(self._outer, ir.ArrayType(ir.DoubleType(), doubles))
        home.align = 32
        return self.cast(
            "bitcast", Value(Type(f"[{doubles} x double]*"), home.get_reference()), DOUBLE.pointer()
        )

    def table(self, name: str, kind: Type, size: int, values: Any = None) -> Value:
        """With no `values`, it is linked in."""
        module, array = self._outer.module, ir.ArrayType(_in_llvmlite(kind), size)
        if name not in module.globals:
            table = ir.GlobalVariable(module, array, name)
            table.global_constant = True
            if values is not None:
                table.linkage, table.initializer = "internal", ir.Constant(array, values)
        return Value(kind.pointer(), f'bitcast ({array}* @"{name}" to {kind.text}*)')

    def binary(self, operation: str, a: Value, b: Value, exact: bool = False) -> Value:
        flags = _FAST if operation[0] == "f" and not exact else ""
        return self._made(a.type, f"{operation} {flags} {a}, {b.name}")

    def negated(self, a: Value) -> Value:
        return self._made(a.type, f"fneg {a}")

    def compare(self, name: str, a: Value, b: Value) -> Value:
        if DOUBLE in (a.type, a.type.element):
            test = f"fcmp {_FAST} {'u' if name == '!=' else 'o'}{_PREDICATES[name]}"
        else:
            test = f"icmp {'' if name in ('==', '!=') else 's'}{_PREDICATES[name]}"
        return self._made(BIT.vector(a.type.width) if a.type.width else BIT, f"{test} {a}, {b.name}")

    def select(self, condition: Value, a: Value, b: Value) -> Value:
        return self._made(a.type, f"select {condition}, {a}, {b}")

    def cast(self, operation: str, value: Value, kind: Type) -> Value:
        return value if value.type == kind else self._made(kind, f"{operation} {value} to {kind.text}")

    def at(self, pointer: Value, offset: Value | int) -> Value:
        place = f"i64 {offset}" if isinstance(offset, int) else offset
        return self._made(
            pointer.type, f"getelementptr inbounds {pointer.type.element.text}, {pointer}, {place}"
        )

    def load(self, pointer: Value, kind: Type | None = None) -> Value:
        """With a `kind`, from among doubles."""
        if kind is None:
            return self._made(pointer.type.element, f"load {pointer.type.element.text}, {pointer}")
        return self._made(kind, f"load {kind.text}, {self.cast('bitcast', pointer, kind.pointer())}, align 8")

    def store(self, value: Value, pointer: Value) -> None:
        among_doubles = ", align 8" if pointer.type.element == DOUBLE else ""
        self._lines.append(
            f"store {value}, {self.cast('bitcast', pointer, value.type.pointer())}{among_doubles}"
        )

    def lane(self, vector: Value, lane: int) -> Value:
        return self._made(vector.type.element, f"extractelement {vector}, i32 {lane}")

    def with_lane(self, vector: Value, lane: int, value: Value) -> Value:
        return self._made(vector.type, f"insertelement {vector}, {value}, i32 {lane}")

    def shuffled(self, vector: Value, picks: Sequence[int], other: Value | None = None) -> Value:
        """A pick beyond its end is from the other, or else 0."""
        mask, other = INT32.vector(len(picks))(picks if any(picks) else None), other or vector.type(None)
        return self._made(vector.type.element.vector(len(picks)), f"shufflevector {vector}, {other}, {mask}")

    def call(self, function: Value | str, returns: Type, arguments: Sequence[Value]) -> Value:
        """By its address, or by its name."""
        if isinstance(function, Value):
            kind = Type(f"{returns.text} ({', '.join(each.type.text for each in arguments)})*")
            name = self.cast("inttoptr", function, kind).name
        else:
            name, module = f'@"{function}"', self._outer.module
            if function not in module.globals:
                kinds = [_in_llvmlite(each.type) for each in arguments]
                ir.Function(module, ir.FunctionType(_in_llvmlite(returns), kinds), function)
        text = f"call {_FAST * (returns == DOUBLE)} {returns.text} {name}({', '.join(map(str, arguments))})"
        if returns == VOID:
            self._lines.append(text)
            return VOID(None)
        return self._made(returns, text)
