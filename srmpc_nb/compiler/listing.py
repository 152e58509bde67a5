"""A specialised kernel as text. The machine code depends on nothing else, so it is the key in the cache."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from .data import symbol_of
from .tree import (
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
)


class Listing:
    """`fields` has the offsets of the fields, and `slots` those of the kernels' addresses."""

    def __init__(self, kernel: Kernel, fields: Mapping[str, int], slots: Mapping[str, int]) -> None:
        self._fields, self._slots = fields, slots
        self._names: dict[Variable | Storage, str] = {}
        self._taken: Counter[str] = Counter()
        self.data: dict[str, Any] = {}  # the tables that stay outside the code
        self._lines: list[str] = []
        self._notes: list[str] = []
        head = f"def {kernel.name}({', '.join(map(self._text, kernel.arguments))}) -> {kernel.returns}:"
        head = "@rare\n" * kernel.rare + head
        self._block(kernel.body, "    ")
        self.text = "\n".join([head, *self._lines, "", *self._notes, ""])

    def _block(self, block: list[Statement], pad: str) -> None:
        add, text = self._lines.append, self._text
        for statement in block:
            match statement:
                case Assign(target, value):
                    add(f"{pad}{text(target)} = {text(value)}")
                case If(condition, then, otherwise):
                    add(f"{pad}if {text(condition)}:")
                    self._block(then, pad + "    ")
                    self._lines += [f"{pad}else:"] * bool(otherwise)
                    self._block(otherwise, pad + "    ")
                case Loop(index, start, stop, step, body):
                    add(f"{pad}for {text(index)} in range({text(start)}, {text(stop)}, {step}):")
                    self._block(body, pad + "    ")
                case Jump(keyword, returned):
                    add(f"{pad}{keyword} {'' if returned is None else text(returned)}")
                case Call(result, function, arguments):
                    slot = (
                        f"@{self._slots[function]}"
                        if isinstance(function, str) and function in self._slots
                        else ""
                    )
                    passed = ", ".join(map(text, arguments))
                    add(f"{pad}{text(result) + ' = ' if result else ''}{text(function)}{slot}({passed})")
                case Declare(storage, cleared):
                    add(f"{pad}{self._array(storage)} = {'zeros' if cleared else 'empty'}()")
                case Comment(remark):
                    add(f"{pad}# {remark}")

    def _named(self, item: Variable | Storage, note: str) -> str:
        self._taken[item.name] += 1
        name = self._names[item] = f"{item.name}'{self._taken[item.name]}"
        self._notes.append(f"{name}: {item.kind} {note}")
        return name

    def _array(self, storage: Storage) -> str:
        if storage.home == "buffer":
            return f"buffer({', '.join(map(self._text, (storage.content, *storage.shape)))})"
        if storage in self._names:
            return self._names[storage]
        place = storage.home
        if storage.home == "table":
            symbol = symbol_of(storage)
            place = symbol or storage.content.tolist()
            self.data |= {symbol: storage.content} if symbol else {}
        if storage.home == "field":
            place = f"at {self._fields[storage.name]}"
        form = " staged" * storage.staged + " triangular" * storage.triangular + " padded" * storage.padded
        return self._named(storage, f"{storage.shape}{form} {place}")

    def _text(self, value: Any) -> str:
        match value:
            case Variable():
                return self._names.get(value) or self._named(value, "")
            case Cell(storage, indices):
                return f"{self._array(storage)}[{', '.join(map(self._text, indices))}]"
            case Operation(name, arguments):
                texts = map(self._text, arguments)
                return (
                    f"{name}({', '.join(texts)})"
                    if name.isidentifier() or name == "~"
                    else (f"({f' {name} '.join(texts)})")
                )
        return str(value)
