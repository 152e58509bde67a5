"""The cells of one column, and where each stands."""

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..model.checks import Floats
from .cells import shown
from .source import Unreadable


@dataclass
class Column:
    """A string for each cell would take ten times the memory, so a block is many cells, one on a line."""

    name: str
    label: str
    lines: Sequence[int]  # of the file, for each row
    noun: str = "line"
    blocks: list[str] = field(default_factory=list)
    stored: list[Floats] = field(default_factory=list)  # cells that are numbers already, and have no text

    def extend(self, cells: list[Any], typed: bool) -> None:
        if typed:
            self.stored.append(np.array([np.nan if isinstance(cell, str) else cell for cell in cells], float))
            cells = [cell if isinstance(cell, str) else "" for cell in cells]
        block = "\n".join(map(str.strip, cells))
        if block.count("\n") >= len(cells):
            block = "\n".join(cell.strip().replace("\n", "\\n") for cell in cells)
        self.blocks.append(block)

    def __iter__(self) -> Iterator[str]:
        """As text, with the stored numbers."""
        for block, numbers in itertools.zip_longest(self.blocks, self.stored):
            cells = block.split("\n")
            for row in () if numbers is None else np.flatnonzero(~np.isnan(numbers)):
                cells[row] = f"{numbers[row]:.0f}" if numbers[row].is_integer() else str(numbers[row])
            yield from cells

    def cell(self, row: int) -> str:
        return next(itertools.islice(self, row, None))

    def find(self, pattern: str, containing: str = "") -> int | None:
        """The first row whose text starts with a match."""
        for index, block in enumerate(self.blocks):
            if containing in block and (match := re.search(f"\n{pattern}", f"\n{block}", re.MULTILINE)):
                earlier = sum(earlier.count("\n") + 1 for earlier in self.blocks[:index])
                return earlier + block.count("\n", 0, match.start())
        return None

    def place(self, row: int) -> str:
        return f"{self.noun} {self.lines[row]}, {self.label}"

    def quote(self, row: int) -> str:
        return f"{shown(self.cell(row))} in {self.noun} {self.lines[row]}"

    def refusal(self, row: int, cause: str) -> Unreadable:
        return Unreadable(f"{self.place(row)}: {shown(self.cell(row))} {cause}")

    def refuse_any(self, faulty: Any, cause: str) -> None:
        if np.any(faulty):
            raise self.refusal(int(np.argmax(faulty)), cause)
