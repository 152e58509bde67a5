"""A traced function as the compiler takes it: its sparsity, and the source of each derivative."""

import ast
import hashlib
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..kernels import language, traced
from ..kernels.dynamics import untraced

Table = tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class Data:
    """An array that a function reads, named after its content."""

    name: str
    values: Any = field(compare=False, repr=False)

    @classmethod
    def of(cls, values: Any) -> "Data":
        return cls(f"data_{hashlib.sha256(values.tobytes()).hexdigest()[:16]}", values)


@dataclass(frozen=True)
class FunctionCode:
    """`kernels.traced.Function` explains the names. With no arguments it has no rows."""

    n_rows: int = 0
    jacobian_at: Table = ()
    curved: tuple[int, ...] = ()
    pair_at: Table = ()
    hessian_at: Table = ()
    sources: tuple[str, ...] = ()  # of `value`, `slope`, and then as many more as are needed
    nonlinear_rows: tuple[int, ...] = ()
    forecast_rows: tuple[int, ...] = ()  # those whose slopes depend on a forecast
    smooth: bool = True  # known to have no kink or jump
    by_address: bool = False
    by_direction: bool = False
    data: tuple[Data, ...] = ()

    def rows_with(self, first_variable: int) -> list[bool]:
        """Whether each row depends on this variable or a later one."""
        found = {row for row, variable in self.jacobian_at if variable >= first_variable}
        return [row in found for row in range(self.n_rows)]

    @property
    def has_tape(self) -> bool:
        return any("tape[" in source for source in self.sources)

    def constants(self) -> dict[str, Any]:
        bent = sorted({(row, a) for row, pair in self.hessian_at for a in self.pair_at[pair]})
        number = {entry: n for n, entry in enumerate(bent)}
        pairs: dict[str, Any] = {
            "jacobian": self.jacobian_at,
            "pair": self.pair_at,
            "hessian": self.hessian_at,
        }
        pairs["bent"] = bent
        pairs["bends"] = [[number[row, a] for a in self.pair_at[pair]] for row, pair in self.hessian_at]
        rows, columns = np.reshape(self.jacobian_at, (-1, 2)).T
        return {
            "row_start": np.searchsorted(rows, range(self.n_rows + 1)).astype(np.int32),
            "by_column": np.argsort(columns, kind="stable").astype(np.int32),
            "column_start": np.searchsorted(np.sort(columns), range(self.n_rows + 1)).astype(np.int32),
            **{f"{name}_at": np.array(table, np.int32).reshape(-1, 2) for name, table in pairs.items()},
            "curved": np.array(self.curved, np.int32),
            "n_rows": self.n_rows,
            "n_jacobian": len(self.jacobian_at),
            "n_curved": len(self.curved),
            "n_pairs": len(self.pair_at),
            "n_hessian": len(self.hessian_at),
            "n_bent": len(bent),
            "by_direction": self.by_direction,
            "n_written_out": 0 if self.by_direction else len(self.hessian_at),
            **{each.name: each.values for each in self.data},
        }

    def literals(self) -> set[float]:
        nodes = (node for source in self.sources[:1] for node in ast.walk(ast.parse(source)))
        found = {n.value for n in nodes if isinstance(n, ast.Constant) and isinstance(n.value, float)}
        tables = (each.values for each in self.data if each.name in self.sources[0] and each.values.ndim == 1)
        return found.union(*(values[np.isfinite(values)].tolist() for values in tables))

    def functions(self) -> dict[str, Any]:
        functions: dict[str, Any] = {}
        for source in self.sources:
            defined: dict[str, Any] = {}
            exec(source, {**vars(language), **vars(traced), **vars(untraced), "math": math}, defined)
            functions |= defined
            defined.popitem()[1].source = source
        return functions
