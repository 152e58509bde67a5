"""Print specialised kernels as C functions over a struct `ws`."""

import math
from collections import Counter
from typing import Any

from .c_constants import CONSTANT_MACROS
from .c_dialect import DOUBLE, HELPERS, WHOLE, Dialect
from .c_maths import missing_maths
from .tree import (
    BOOL,
    INT,
    REAL,
    Address,
    Assign,
    Call,
    Cell,
    Comment,
    Count,
    Declare,
    If,
    Jump,
    Kernel,
    Loop,
    Named,
    Operation,
    Statement,
    Storage,
    Variable,
    is_constant,
    kind_of,
    mentioned,
    operate,
    walk,
)

_SURE_INT = 2**15 - 1

# How tightly each binds. Logic and bits share a level, so that they get the brackets that compilers want.
_SELECT, _LOGIC, _COMPARE, _SUM, _PRODUCT, _UNARY, _ATOM = range(7)
_INFIX = {
    **{name: (name, _COMPARE) for name in ("<", "<=", ">", ">=", "==", "!=")},
    **{name: (name, _SUM) for name in "+-"},
    **{name: (name, _PRODUCT) for name in "*/"},
    **{name: (name, _LOGIC) for name in "&|"},
    "and": ("&&", _LOGIC),
    "or": ("||", _LOGIC),
}
_PREFIX = {"neg": "-", "not": "!", "~": "~", "int": f"({WHOLE})"}
_CALLED = {"min": "smaller", "max": "larger", "%": "floor_mod", "//": "floor_div", "isnan": "is_nan"}

_KEYWORDS = """auto break case char const continue default do double else enum extern float for goto if inline
int long register restrict return short signed sizeof static struct switch typedef union unsigned void
volatile while"""
_RESERVED = {
    "ws",
    "SRMPC_RARE",
    "SRMPC_REREAD",
    "STAGES",
    "clock_us",
    "NAN",
    "INFINITY",
    WHOLE,
    *HELPERS,
    *vars(math),
    *(f"{name}f" for name in vars(math)),
    *_KEYWORDS.split(),
}


def comment(text: str) -> str:
    return (
        "/* "
        + text.replace("*/", "* /").replace("/*", "/ *").replace("\n", "\n   ").replace("   \n", "\n")
        + " */"
    )


def _clearing(storage: Storage) -> list[Statement]:
    """In loops, since a small library's memset goes a byte at a time."""
    indices = tuple(Variable("entry", INT) for _ in storage.shape)
    block: list[Statement] = [Assign(Cell(storage, indices), 0.0)]
    for index, length in zip(indices[::-1], storage.shape[::-1], strict=True):
        block = [Loop(index, 0, length, 1, block)]
    return block


def _plain_size(value: Any) -> float | None:
    """A bound on an integer that C computes in a plain `int`. None if its type is sure to be wider."""
    if kind_of(value) == BOOL:
        return 1
    if isinstance(value, Count | int):
        size = abs(value.value if isinstance(value, Count) else value)
        return size if size <= _SURE_INT else None
    if not isinstance(value, Operation) or value.name not in (*_INFIX, "neg", "~", "select"):
        return None
    bound = _size_of_result(value)
    return bound if bound is not None and bound <= _SURE_INT else None


def _size_of_result(operation: Operation) -> float | None:
    """A bound on it where all of its operands are plain, and otherwise None."""
    sizes = [size for size in map(_plain_size, operation.arguments) if size is not None]
    if operation.kind != INT or len(sizes) < len(operation.arguments):
        return None
    if operation.name in ("select", "neg"):
        return max(sizes)
    if operation.name in ("&", "|", "~"):
        return min(2 * max(sizes) + 1, _SURE_INT)
    return math.prod(sizes) if operation.name == "*" else sum(sizes)


def _finiteness_tested(operation: Operation) -> Any:
    """The x of `abs(x) < inf`, or None."""
    match operation:
        case Operation("<", (Operation("abs" | "fabs", (value,)), math.inf)) if kind_of(value) == REAL:
            return value
    return None


class CPrinter:
    """Remembers the tables, constants and helpers that it needs.

    `pointer` is the type of `ws`, and `paths` lead to fields inside a union.
    """

    def __init__(
        self,
        pointer: str,
        kernel_names: set[str],
        dialect: Dialect = DOUBLE,
        paths: dict[str, str] | None = None,
    ) -> None:
        self._pointer, self._reserved = pointer, _RESERVED | kernel_names
        self._dialect, self._paths = dialect, paths or {}
        self.tables: dict[str, Storage] = {}
        self.constants: dict[str, int] = {}
        self.helpers: set[str] = set()
        self._called: set[str] = set()

    def function(self, kernel: Kernel) -> str:
        self._scopes: list[dict[Any, str]] = [{}]
        self._uses = Counter(part for part in mentioned(kernel.body) if isinstance(part, Variable))
        argument = "".join(f", {self._type_of(each)}{self._declare(each)}" for each in kernel.arguments)
        body = self._block(kernel.body, 1)
        homes = {part.storage.home for part in mentioned(kernel.body) if isinstance(part, Cell)}
        unused = [] if "field" in homes or any(isinstance(s, Call) for s in walk(kernel.body)) else ["ws"]
        unused += [self._name(each) for each in kernel.arguments if not self._uses[each]]
        kind = "SRMPC_RARE " * kernel.rare + f"static {self._dialect.type_of(kernel.returns)}"
        head = f"{kind} {kernel.name}({self._pointer}ws{argument})"
        summary = [comment(kernel.summary)] if kernel.summary else []
        return "\n".join([*summary, head, "{", *(f"    (void){name};" for name in unused), *body, "}", ""])

    def _type_of(self, parameter: Variable) -> str:
        if isinstance(parameter, Address):
            return f"const {self._dialect.real} *"
        return f"{self._dialect.type_of(parameter.kind)} "

    def definitions(self) -> str:
        """All that the functions so far need before them."""
        dialect = self._dialect
        constants = ",\n".join(f"    {name} = {value}" for name, value in self.constants.items())
        tables = (
            dialect.constant(f"{name}_table", table, table.content) for name, table in self.tables.items()
        )
        support = dialect.filled(CONSTANT_MACROS + "\n" + missing_maths(self._called))
        enumeration = [f"enum {{\n{constants}\n}};"] * bool(constants)
        helpers = (dialect.filled(HELPERS[name]) for name in sorted(self.helpers))
        return "\n".join([support, *enumeration, *tables, "", *helpers])

    def _declare(self, item: Variable | Storage) -> str:
        """A name that hides no other."""
        taken = self._reserved.union(self.constants, *(scope.values() for scope in self._scopes))
        stem = item.name.strip("_") or ("work" if isinstance(item, Storage) else "round")
        if stem[0].isdigit() or stem.endswith("_table"):
            stem = f"my_{stem}_value"
        names = (stem if count == 1 else f"{stem}_{count}" for count in range(1, len(taken) + 2))
        name = self._scopes[-1][item] = next(name for name in names if name not in taken)
        return name

    def _name(self, item: Variable | Storage) -> str:
        return next((scope[item] for scope in self._scopes if item in scope), "")

    def _block(self, block: list[Statement], depth: int) -> list[str]:
        pad, lines = "    " * depth, []
        self._scopes.append({})
        for position, statement in enumerate(block):
            if isinstance(statement, If | Loop):
                lines += [
                    f"{pad}{self._dialect.type_of(v.kind)} {self._declare(v)} = 0;"
                    for v in self._escaping(statement)
                ]
            match statement:
                case Assign(target, value):
                    lines.append(pad + self._assignment(target, value))
                case If(condition, then, otherwise):
                    lines += [f"{pad}if ({self._text(condition)}) {{", *self._block(then, depth + 1)]
                    lines += [f"{pad}}} else {{", *self._block(otherwise, depth + 1)] if otherwise else []
                    lines.append(pad + "}")
                case Loop():
                    lines += self._loop(statement, depth)
                case Jump(keyword, returned):
                    lines.append(f"{pad}{keyword}{'' if returned is None else ' ' + self._text(returned)};")
                case Call(result, function, arguments):
                    passed = ", ".join(["ws", *map(self._text, arguments)])
                    start = (
                        f"{self._dialect.type_of(result.kind)} {self._declare(result)} = " if result else ""
                    )
                    lines.append(f"{pad}{start}{function}({passed});")
                case Declare(storage, cleared):
                    lines.append(f"{pad}{self._dialect.declaration(self._declare(storage), storage)};")
                    lines += self._block(_clearing(storage), depth) if cleared else []
                case Comment(text):
                    lines += [""] * (position > 0) + [pad + comment(text)]
        self._scopes.pop()
        return lines

    def _escaping(self, statement: If | Loop) -> list[Variable]:
        """The variables that are first set inside a statement, but are not confined to one of its blocks."""
        blocks = [statement.body] if isinstance(statement, Loop) else [statement.then, statement.otherwise]
        inside = [
            Counter(part for part in mentioned(block) if isinstance(part, Variable)) for block in blocks
        ]
        assigned = (
            s.target for s in walk([statement]) if isinstance(s, Assign) and isinstance(s.target, Variable)
        )
        new = (variable for variable in dict.fromkeys(assigned) if not self._name(variable))
        return [variable for variable in new if max(uses[variable] for uses in inside) < self._uses[variable]]

    def _loop(self, loop: Loop, depth: int) -> list[str]:
        self._scopes.append({})
        start, stop = self._text(loop.start), self._text(loop.stop, _SUM)
        index, pad = self._declare(loop.index), "    " * depth
        step = {1: f"{index}++", -1: f"{index}--"}.get(loop.step, f"{index} += {loop.step}")
        head = f"{pad}for ({WHOLE} {index} = {start}; {index} {'<' if loop.step > 0 else '>'} {stop}; {step})"
        body = self._block(loop.body, depth + 1)
        self._scopes.pop()
        return [head + " {", *body, pad + "}"]

    def _assignment(self, target: Variable | Cell, value: Any) -> str:
        if isinstance(target, Variable) and not self._name(target):
            text = self._text(value)
            return f"{self._dialect.type_of(target.kind)} {self._declare(target)} = {text};"
        if isinstance(value, Operation) and value.name in "+-*|&" and value.arguments[0] == target:
            return f"{self._text(target)} {value.name}= {self._text(value.arguments[1])};"
        return f"{self._text(target)} = {self._text(value)};"

    def _text(self, value: Any, at_least: int = _SELECT) -> str:
        text, binding = self._operation(value) if isinstance(value, Operation) else (self._atom(value), _ATOM)
        return f"({text})" if binding < at_least or (text.startswith("-") and at_least == _UNARY) else text

    def _atom(self, value: Any) -> str:
        match value:
            case Count():
                self.constants[value.name] = value.value
                return value.name
            case Variable():
                return self._name(value)
            case Cell(storage, indices) if storage.home == "buffer":
                offset: Any = 0
                for index, length in zip(indices, storage.shape, strict=True):
                    offset = operate("+", operate("*", offset, length), index)
                return f"{self._name(storage.content)}[{self._text(offset)}]"
            case Cell(storage, indices):
                texts = [self._text(index) for index in indices]
                if storage.triangular:
                    texts[-2:] = [self._in_triangle(*indices[-2:])]
                entry = "".join(f"[{text}]" for text in texts)
                if storage.home == "table":
                    self.tables[storage.name] = storage
                    return f"SRMPC_{'REAL' if storage.kind == REAL else 'INT'}({storage.name}_table, {entry})"
                if storage.home == "field":
                    return f"ws->{self._paths.get(storage.name, storage.name)}{entry}"
                return self._name(storage) + entry
            case Named() if self._can_name(value):
                return value.name
        return self._dialect.number(value)

    def _in_triangle(self, i: Any, j: Any) -> str:
        if is_constant(i):
            return self._text(operate("+", i * (i + 1) // 2, j))
        return f"{self._text(operate('*', i, operate('+', i, 1)), _PRODUCT)} / 2 + {self._text(j, _PRODUCT)}"

    def _can_name(self, value: Named) -> bool:
        """Two modules may give one name to two values, a local may have it too, and an enum is an `int`."""
        if abs(value) > _SURE_INT:
            return False
        taken = value.name in self._reserved or any(value.name in scope.values() for scope in self._scopes)
        return not taken and self.constants.setdefault(value.name, int(value)) == value

    def _operation(self, operation: Operation) -> tuple[str, int]:
        name, arguments = operation.name, operation.arguments
        if name == "not" and isinstance(arguments[0], Operation) and arguments[0].name == "!=":
            return self._operation(operate("==", *arguments[0].arguments))
        if (tested := _finiteness_tested(operation)) is not None:
            self.helpers.add("is_finite")
            return f"is_finite({self._text(tested)})", _ATOM
        if name in _INFIX:
            symbol, binding = _INFIX[name]
            left, right = arguments
            if name in ("and", "or"):
                chained = isinstance(left, Operation) and left.name == name
                needs = (_LOGIC if chained else _COMPARE, _COMPARE)
            else:
                needs = {_LOGIC: (_UNARY, _UNARY), _COMPARE: (_SUM, _SUM)}.get(
                    binding, (binding, binding + 1)
                )
            cast = f"({self._dialect.real})" if name == "/" and kind_of(left) == kind_of(right) == INT else ""
            cast = f"({WHOLE})" if (_size_of_result(operation) or 0) > _SURE_INT else cast
            left_text = cast + self._text(left, _UNARY if cast else needs[0])
            return f"{left_text} {symbol} {self._text(right, needs[1])}", binding
        if name in (*_PREFIX, "float"):
            return _PREFIX.get(name, f"({self._dialect.real})") + self._text(arguments[0], _UNARY), _UNARY
        if name == "select":
            if operation.kind == REAL:  # C++ objects to an enumerator beside a real
                arguments = (arguments[0], *(operate("float", arm) for arm in arguments[1:]))
            return "{} ? {} : {}".format(*(self._text(item, _LOGIC) for item in arguments)), _SELECT
        function = "fabs" if name == "abs" and operation.kind != INT else _CALLED.get(name, name)
        function += "_int" if operation.kind == INT else ""
        self.helpers |= {function} & set(HELPERS)
        self._called.add(function)
        function += "" if function in HELPERS else self._dialect.suffix
        if name in ("fabs", "isnan"):  # compilers object to an integer here
            arguments = (operate("float", arguments[0]),)
        return f"{function}({', '.join(map(self._text, arguments))})", _ATOM
