"""Print specialised kernels as Python functions for `@njit`.

Each takes `w`, a pointer to the workspace. Fields are constant offsets from it, and the local arrays that did
not become variables follow the record.
"""

import math
from collections import Counter
from typing import Any

from .layout import WIDTH, Layout, in_whole_blocks
from .tree import (
    BOOL,
    COMPARISONS,
    INT,
    LANE,
    LANES,
    MASK,
    REAL,
    Assign,
    Call,
    Cell,
    Comment,
    Declare,
    If,
    Jump,
    Kernel,
    Loop,
    Operation,
    Statement,
    Storage,
    Variable,
    is_constant,
    kind_of,
    operate,
    size_of,
)

_INFIX = {
    "and": "&",
    "or": "|",
    **{name: name for name in ("+", "-", "*", "/", "//", "%", "&", "|", *COMPARISONS)},
}
_RENAMED = {"min": "smaller", "max": "larger", "any": "any_lane", "select": "select", "int": "int"}


class PythonPrinter:
    def __init__(self, layout: Layout) -> None:
        self.fields, self.words = layout.offsets
        self.tables: dict[str, Any] = {}
        self.libm: dict[str, int] = {}  # the C functions in use, and how many arguments each takes
        self._locals: dict[Storage, int] = {}
        self._names: dict[Variable, str] = {}
        self._taken: Counter[str] = Counter()

    def function(self, kernel: Kernel) -> str:
        self._names, self._taken = {}, Counter()
        argument = self._expression(kernel.argument) if kernel.argument else "unused"
        lines = [f"def {kernel.name}(w, {argument}):", "    n = as_integers(w)", *self._block(kernel.body, 1)]
        return "\n".join(lines) + "\n"

    def _block(self, block: list[Statement], depth: int) -> list[str]:
        pad, lines = "    " * depth, []
        for statement in block:
            match statement:
                case Assign(target, value):
                    lines.append(pad + self._assignment(target, self._as(value, target.kind)))
                case If(condition, then, otherwise):
                    lines += [f"{pad}if {self._expression(condition)}:", *self._block(then, depth + 1)]
                    if otherwise:
                        lines += [f"{pad}else:", *self._block(otherwise, depth + 1)]
                case Loop(index, start, stop, step, body):
                    if index.kind == LANE:
                        start, step = operate("&", start, -WIDTH), WIDTH
                    limits = ", ".join(map(self._expression, (start, stop, step)[: 2 if step == 1 else 3]))
                    lines += [f"{pad}for {self._expression(index)} in range({limits}):"]
                    lines += self._block(body, depth + 1)
                case Jump(keyword, value):
                    lines.append(pad + keyword + ("" if value is None else f" {self._expression(value)}"))
                case Call(result, function, arguments):
                    target_text = f"{self._expression(result)} = " if result else ""
                    lines.append(pad + target_text + self._call(function, arguments))
                case Declare(storage, cleared):
                    start = self._locals[storage] = self.words
                    self.words += in_whole_blocks(size_of(storage) * (WIDTH if storage.kind == LANES else 1))
                    if cleared:
                        lines += [f"{pad}for i in range({start}, {self.words}, {WIDTH}):"]
                        lines += [f"{pad}    store(w, i, splat(0.0))"]
                case Comment(text):
                    lines.append(f"{pad}# {text}")
        return lines if any(not line.lstrip().startswith("#") for line in lines) else [*lines, pad + "pass"]

    def _call(self, function: Any, arguments: tuple[Any, ...]) -> str:
        if isinstance(function, str):
            return f"{function}(w, {self._expression(arguments[0]) if arguments else 0})"
        passed = [
            "pointer_to({}, {})".format(*self._address(item))
            if isinstance(item, Cell)
            else self._expression(item)
            for item in arguments
        ]
        return f"call_address({self._expression(function)}, ({', '.join(passed)},))"

    def _assignment(self, target: Variable | Cell, value: str) -> str:
        if isinstance(target, Cell) and target.kind == LANES:
            return "store({}, {}, {})".format(*self._address(target), value)
        return f"{self._expression(target)} = {value}"

    def _address(self, cell: Cell) -> tuple[str, str]:
        storage, pointer = cell.storage, "n" if cell.storage.kind == INT else "w"
        axes = list(zip(cell.indices, storage.shape, strict=True))
        if storage.staged:
            axes = [*axes[1:], axes[0]]
        stride: Any = WIDTH if storage.kind == LANES else 1
        if storage.home == "buffer":
            pointer, start = f"reals_at({self._expression(storage.content)})", 0
        elif storage.home == "field":
            start = self.fields[storage.name]
        else:
            start = self._locals[storage]
        varying: Any = 0
        for index, length in reversed(axes):
            if is_constant(index) and is_constant(stride):
                start += index * stride
            else:
                varying = operate("+", varying, operate("*", index, stride))
            stride = operate("*", stride, length)
        return pointer, self._expression(operate("+", varying, start))

    def _as(self, value: Any, kind: str) -> str:
        found = kind_of(value)
        if kind in (REAL, LANES) and found == INT:
            text = repr(float(value)) if is_constant(value) else f"float({self._expression(value)})"
        else:
            text = self._expression(value)
        return f"splat({text})" if kind in (LANES, MASK) and found != kind else text

    def _expression(self, value: Any) -> str:
        match value:
            case Variable(name):
                if value not in self._names:
                    self._taken[name] += 1
                    self._names[value] = f"{name}_{self._taken[name]}v"
                return self._names[value]
            case Cell(storage, indices) if storage.home == "table":
                self.tables[storage.name] = storage.content
                return f"int64({storage.name}[{', '.join(map(self._expression, indices))}])"
            case Cell():
                return ("load({}, {})" if value.kind == LANES else "{}[{}]").format(*self._address(value))
            case Operation():
                return self._operation(value)
        return (
            repr(value) if math.isfinite(value) else repr(value).replace("inf", "INF").replace("nan", "NAN")
        )

    def _operation(self, operation: Operation) -> str:
        name, arguments = operation.name, operation.arguments
        wide = any(kind_of(argument) in (LANES, MASK) for argument in arguments)
        texts = []
        for argument in arguments:
            if kind_of(argument) in (BOOL, MASK):
                texts.append(self._as(argument, MASK if wide else BOOL))
            else:
                texts.append(self._as(argument, LANES if wide else REAL if operation.kind == REAL else INT))
        if name in _INFIX:
            return f"({texts[0]} {_INFIX[name]} {texts[1]})"
        if name in ("neg", "~", "not"):
            return f"({'-' if name == 'neg' else 'not ' if operation.kind == BOOL else '~'}{texts[0]})"
        if name == "isnan":
            return f"({texts[0]} != {texts[0]})"
        if name in _RENAMED or (name == "abs" and operation.kind == INT):
            return f"{_RENAMED.get(name, name)}({', '.join(texts)})"
        name = "fabs" if name == "abs" else name
        self.libm[name] = len(texts)
        return f"c_{name}({', '.join(texts)})"
