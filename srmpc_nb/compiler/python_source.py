"""Print a specialised kernel as a Python function for `@njit`.

It takes `w`, a pointer to the record, whose fields are constant offsets from it, and `t`, a pointer to free
memory for the local arrays that did not become variables. Kernels call each other through a table of
addresses at the start of the record. So a kernel's text is all that its machine code depends on.
"""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from .tree import (
    BOOL,
    COMPARISONS,
    INT,
    LANE,
    LANES,
    MASK,
    REAL,
    WIDTH,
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
    in_whole_blocks,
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
_RENAMED = {
    "min": "smaller",
    "max": "larger",
    "any": "any_lane",
    "select": "select",
    "int": "int",
    "float": "float",
}


def _plus(a: Any, b: Any) -> Any:
    """In an address, a lane's index is the first of its block, and a plain integer."""
    return b if a == 0 else a if b == 0 else Operation("+", (a, b), INT)


class PythonPrinter:
    """`fields` has the offsets of the fields, and `slots` those of the kernels' addresses."""

    def __init__(
        self,
        kernel: Kernel,
        fields: Mapping[str, int],
        slots: Mapping[str, int],
        kernels: Mapping[str, Kernel],
    ) -> None:
        self.tables: dict[str, Any] = {}
        self.libm: dict[str, int] = {}  # the C functions in use, and how many arguments each takes
        self.words = 0  # of its local arrays
        self.calls: list[tuple[str, int]] = []  # each callee, and the words in use when it is called
        self._fields, self._slots, self._returns = fields, slots, kernel.returns
        self._kernels, self._top = kernels, 0
        self._locals: dict[Storage, int] = {}
        self._names: dict[Variable, str] = {}
        self._taken: Counter[str] = Counter()
        argument = self._expression(kernel.argument) if kernel.argument else "unused"
        lines = [
            f"def {kernel.name}(w, t, {argument}):",
            "    n = as_integers(w)",
            *self._block(kernel.body, 1),
        ]
        self.source = "\n".join([*lines, "    return " + self._returned(None), ""])

    def _returned(self, value: Any) -> str:
        if value is None:
            return "0.0" if self._returns == REAL else "0"
        return f"int({self._expression(value)})" if self._returns == BOOL else self._as(value, self._returns)

    def _block(self, block: list[Statement], depth: int) -> list[str]:
        pad, lines, top = "    " * depth, [], self._top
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
                    lines.append(pad + keyword + (f" {self._returned(value)}" if keyword == "return" else ""))
                case Call(result, function, arguments):
                    target_text = f"{self._expression(result)} = " if result else ""
                    lines.append(pad + target_text + self._call(function, arguments, result))
                case Declare(storage, cleared):
                    start = self._locals[storage] = self._top
                    self._top += in_whole_blocks(size_of(storage) * (WIDTH if storage.kind == LANES else 1))
                    self.words = max(self.words, self._top)
                    if cleared:
                        lines.append(f"{pad}clear(t, {start}, {self._top - start})")
                case Comment(text):
                    lines.append(f"{pad}# {text}")
        self._top = top
        return lines if any(not line.lstrip().startswith("#") for line in lines) else [*lines, pad + "pass"]

    def _call(self, function: Any, arguments: tuple[Any, ...], result: Variable | None) -> str:
        if function == "clock_us":
            return "clock_us()"
        if isinstance(function, str):
            self.calls.append((function, self._top))
            argument = self._expression(arguments[0]) if arguments else 0
            passed_on = f"n[{self._slots[function]}], w, pointer_to(t, {self._top}), {argument}"
            if self._kernels[function].returns == REAL:
                return f"real_kernel({passed_on})"
            return f"whole_kernel({passed_on})" + (" != 0" if result and result.kind == BOOL else "")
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
            start = self._fields[storage.name]
        else:
            pointer, start = "t", self._locals[storage]
        varying: Any = 0
        for index, length in reversed(axes):
            if is_constant(index) and is_constant(stride):
                start += index * stride
            else:
                varying = _plus(varying, index if stride == 1 else Operation("*", (index, stride), INT))
            stride = operate("*", stride, length)
        return pointer, self._expression(_plus(varying, start))

    def _as(self, value: Any, kind: str | None) -> str:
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
                self.tables[f"{storage.name}_table"] = storage.content
                return f"int64({storage.name}_table[{', '.join(map(self._expression, indices))}])"
            case Cell():
                return ("load({}, {})" if value.kind == LANES else "{}[{}]").format(*self._address(value))
            case Operation():
                return self._operation(value)
        if kind_of(value) == REAL:
            return repr(float(value)).replace("inf", "INF").replace("nan", "NAN")
        return str(value if kind_of(value) == BOOL else int(value))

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
