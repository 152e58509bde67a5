"""A W or V that depends on the state, the input or the parameters."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from .checks import Floats
from .signature import Signature
from .stage_function import StageFunction
from .tracing import Traced


class NoiseFunction(StageFunction):
    """It returns one variance for all, a variance for each, or a matrix. A negative one counts as 0."""

    def __init__(self, name: str, function: Callable[..., Any], signature: Signature, size: int) -> None:
        super().__init__(name, function, signature, None, False)
        if self.n_rows not in (1, size, size * size):
            raise ValueError(
                f"{name} must return one variance, {size} of them, or a matrix of shape ({size}, {size}). "
                f"It returns {self.n_rows} numbers"
            )
        self.size, self.written, point = size, self.traced, signature.symbols()
        rows = list(self.traced.at(point).values()) * (size if self.n_rows == 1 else 1)
        if len(rows) > size:
            matrix = [rows[i : i + size] for i in range(0, len(rows), size)]
            rows = [matrix[max(i, j)][min(i, j)] for i, j in np.ndindex(size, size)]
        for i in range(0, len(rows), 1 if len(rows) == size else size + 1):
            rows[i] = ca.if_else(rows[i] < 0, 0, rows[i])
        self.n_rows = len(rows)
        self.traced = Traced.of((len(rows),), {(i,): row for i, row in enumerate(rows)}, point)

    @classmethod
    def given(cls, name: str, function: Any, signature: Signature, size: int) -> "NoiseFunction":
        if isinstance(function, cls) and (function.signature, function.size) == (signature, size):
            return function
        return cls(name, cls._original(name, function), signature, size)

    def _square(self, values: Floats) -> Floats:
        if values.size == self.size**2:
            return values.reshape(self.size, self.size)
        return np.diag(np.broadcast_to(values, self.size))

    def matrix(self, x: Floats, u: Floats, p: Floats) -> Floats:
        return self._square(self.traced.function(x, u, p).full().ravel())

    def matrix_as_written(self, x: Floats, u: Floats, p: Floats) -> Floats:
        self.written.check_at(x, u, p)
        return self._square(self.written.function(x, u, p).full().ravel())


Noise = Floats | NoiseFunction
