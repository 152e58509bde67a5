"""Print a specialised kernel as a Python function for `@njit`.

It takes `w`, a pointer to the record, whose fields are constant offsets from it, and `t`, a pointer to free
memory for the local arrays that did not become variables. Kernels call each other through a table of
addresses at the start of the record. So a kernel's text is all that its machine code depends on.

Numba's time goes by the number of operations that it reads. So a pointer is moved once for each loop index
and then indexed by constants, and loops are `while` loops, which need no iterator.
"""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from .tiles import Operand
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
    Declare,
    If,
    Jump,
    Kernel,
    Loop,
    Operation,
    Statement,
    Storage,
    Tiled,
    Variable,
    in_whole_blocks,
    is_constant,
    kind_of,
    operate,
    parts,
    size_of,
)

_INFIX = {
    "and": "&",
    "or": "|",
    **{name: name for name in ("+", "-", "*", "/", "//", "%", "&", "|", ">>", *COMPARISONS)},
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


def _strides(storage: Storage) -> list[Any]:
    """In doubles. The stage axis is stored last."""
    shape, stride = storage.stored_shape, WIDTH if storage.kind == LANES else 1
    order, strides = list(range(len(shape))), [0] * len(shape)
    for axis in reversed([*order[1:], 0] if storage.staged else order):
        strides[axis], stride = stride, operate("*", stride, shape[axis])
    return strides


def _terms(cell: Cell) -> list[tuple[Any, Any]]:
    """Each index with its stride."""
    strides = _strides(cell.storage)
    if not cell.storage.triangular:
        return list(zip(cell.indices, strides, strict=True))
    *outer, i, j = cell.indices
    before = i * (i + 1) // 2 if is_constant(i) else Operation(">>", (operate("*", i, _plus(i, 1)), 1), INT)
    return list(zip((*outer, before, j), (*strides, strides[-1]), strict=True))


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
        self.tiled: dict[str, tuple[Tiled, tuple[Operand, ...]]] = {}
        self.words = 0  # of its local arrays
        self.calls: list[tuple[str, int]] = []  # each callee, and the words in use when it is called
        self._fields, self._slots, self._returns = fields, slots, kernel.returns
        self._kernels, self._top = kernels, 0
        self._locals: dict[Storage, int] = {}
        self._names: dict[Variable, str] = {}
        self._taken: Counter[str] = Counter()
        self._indices: set[Variable] = set()  # of loops: the variables that a moved pointer may depend on
        self._pointers: dict[str, str] = {}  # the name of each moved pointer that is in scope, by its text
        self._moves: list[str] = []  # those that the statement being printed is the first to need
        argument = self._expression(kernel.argument) if kernel.argument else "unused"
        lines = [f"def {kernel.name}(w, t, {argument}):", *self._block(kernel.body, 1)]
        self.source = "\n".join([*lines, "    return " + self._returned(None), ""])

    def _returned(self, value: Any) -> str:
        if value is None:
            return "0.0" if self._returns == REAL else "0"
        return f"int({self._expression(value)})" if self._returns == BOOL else self._as(value, self._returns)

    def _block(self, block: list[Statement], depth: int) -> list[str]:
        lines, top, pointers = [], self._top, dict(self._pointers)
        for statement in block:
            lines += self._statement(statement, depth)
        self._top, self._pointers = top, pointers
        return (
            lines
            if any(not line.lstrip().startswith("#") for line in lines)
            else [*lines, "    " * depth + "pass"]
        )

    def _lines(self, depth: int, *texts: str) -> list[str]:
        moves, self._moves = self._moves, []
        return ["    " * depth + text for text in (*moves, *texts)]

    def _statement(self, statement: Statement, depth: int) -> list[str]:
        match statement:
            case Assign(target, value):
                return self._lines(depth, f"{self._expression(target)} = {self._as(value, target.kind)}")
            case If(condition, then, otherwise):
                lines = self._lines(depth, f"if {self._expression(condition)}:") + self._block(
                    then, depth + 1
                )
                return lines + (
                    self._lines(depth, "else:") + self._block(otherwise, depth + 1) if otherwise else []
                )
            case Loop():
                return self._loop(statement, depth)
            case Jump(keyword, value):
                return self._lines(
                    depth, keyword + (f" {self._returned(value)}" if keyword == "return" else "")
                )
            case Call(result, function, arguments):
                target_text = f"{self._expression(result)} = " if result else ""
                return self._lines(depth, target_text + self._call(function, arguments, result))
            case Declare(storage, cleared):
                start = self._locals[storage] = self._top
                self._top += in_whole_blocks(size_of(storage) * (WIDTH if storage.kind == LANES else 1))
                self.words = max(self.words, self._top)
                return self._lines(depth, f"clear(t, {start}, {self._top - start})") if cleared else []
        return self._lines(depth, f"# {statement.text}")

    def _loop(self, loop: Loop, depth: int) -> list[str]:
        start, step = (
            (operate("&", loop.start, -WIDTH), WIDTH) if loop.index.kind == LANE else (loop.start, loop.step)
        )
        index, stop = self._expression(loop.index), self._expression(loop.stop)
        self._indices.add(loop.index)
        head = [f"{index}_next = {self._expression(start)}"]
        if not is_constant(loop.stop):
            head, stop = [*head, f"{index}_stop = {stop}"], f"{index}_stop"
        # Python would print the test of a `while` twice.
        first = (
            f"if {index}_next {'>=' if step > 0 else '<='} {stop}: break",
            f"{index} = {index}_next",
            f"{index}_next = {index} + {step}",
        )
        return (
            self._lines(depth, *head, "while True:")
            + self._lines(depth + 1, *first)
            + self._block(loop.body, depth + 1)
        )

    def _named(self, pointer: str) -> str:
        if pointer not in self._pointers:
            self._taken["pointer"] += 1
            self._pointers[pointer] = f"at_{self._taken['pointer']}"
            self._moves.append(f"{self._pointers[pointer]} = {pointer}")
        return self._pointers[pointer]

    def _call(self, function: Any, arguments: tuple[Any, ...], result: Variable | None) -> str:
        if function == "clock_us":
            return "clock_us()"
        if isinstance(function, Tiled):
            return self._tiled(function, arguments[:-1], arguments[-1])
        if isinstance(function, str):
            self.calls.append((function, self._top))
            argument = self._expression(arguments[0]) if arguments else 0
            address = f"{self._named('as_integers(w)')}[{self._slots[function]}]"
            passed_on = f"{address}, w, pointer_to(t, {self._top}), {argument}"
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

    def _tiled(self, shape: Tiled, cells: tuple[Cell, ...], scale: Any) -> str:
        operands = []
        for cell, axes in zip(cells, shape.axes, strict=True):
            strides = _strides(cell.storage)
            down, across, *_ = (*(strides[min(axis, len(strides) - 1)] for axis in axes), 0)
            top = cell.indices[-2] if cell.storage.triangular else None
            operands.append(Operand(down, across, cell.kind == LANES, top))
        name = f"tiled_{len(self.tiled)}"
        self.tiled[name] = shape._replace(axes=()), tuple(operands)
        pointers = ", ".join("pointer_to({}, {})".format(*self._address(cell, typed=False)) for cell in cells)
        return f"{name}({pointers}, {self._as(scale, REAL)})  # {self.tiled[name]}"

    def _address(self, cell: Cell, typed: bool = True) -> tuple[str, str]:
        """A pointer to entries of the cell's kind, and an index, which for lanes still counts doubles."""
        storage, pointer = cell.storage, "w"
        if storage.home == "buffer":
            pointer, start = f"reals_at({self._expression(storage.content)})", 0
        elif storage.home == "field":
            start = self._fields[storage.name]
        else:
            pointer, start = "t", self._locals[storage]
        varying: Any = 0
        for index, stride in _terms(cell):
            if is_constant(index) and is_constant(stride):
                start += index * stride
            else:
                varying = _plus(varying, index if stride == 1 else Operation("*", (index, stride), INT))
        if storage.home == "buffer":
            return f"as_lanes({pointer})" if cell.kind == LANES else pointer, self._expression(
                _plus(varying, start)
            )
        steady = all(part in self._indices for part in parts(varying) if isinstance(part, Variable | Cell))
        if steady and varying != 0:
            pointer, varying = self._named(f"pointer_to({pointer}, {self._expression(varying)})"), 0
        if cell.kind != REAL and typed:
            pointer = self._named(f"as_{'lanes' if cell.kind == LANES else 'integers'}({pointer})")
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
                return "{}[{}]".format(*self._address(value))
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
            elif wide and name in _INFIX and kind_of(argument) != LANES:
                texts.append(self._as(argument, REAL))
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
