"""A cost, outputs or a constraint: a user's function of (x, u, p), traced once."""

import functools
from collections.abc import Callable
from typing import Any, cast

import casadi as ca
import numpy as np

from ..layout.function_code import FunctionCode
from .checks import Floats
from .derivatives import Derivatives
from .signature import Signature
from .tracing import Traced, trace_returned


class StageFunction:
    """It can be called as the user's own function is, and pickled even where that cannot."""

    def __init__(self, name: str, function: Any, signature: Signature, size: int | None, final: bool) -> None:
        self.name, self.signature, self._final = name, signature, final
        self._plain: Callable[..., Any] | None = function
        callee = _without_input(name, function) if final else function
        self.traced = trace_returned(name, callee, signature, size)
        self.n_rows = self.traced.shape[0]

    @classmethod
    def of(
        cls, name: str, function: Any, signature: Signature, size: int | None = None, *, final: bool = False
    ) -> "StageFunction":
        """A `final` one takes (x, p)."""
        same = type(function) is cls and (function.signature, function._final) == (signature, final)
        if same and size in (None, function.n_rows):
            return cast(StageFunction, function)
        return cls(name, cls._original(name, function), signature, size, final)

    @staticmethod
    def _original(name: str, function: Any) -> Any:
        if not isinstance(function, StageFunction):
            return function
        if function._plain is None:
            raise ValueError(f"{name} was traced for a model with other sizes or params: give it again")
        return function._plain

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_plain": None}

    def __repr__(self) -> str:
        return f"<traced {self.name}>"

    def __call__(self, *arguments: Any) -> Any:
        if self._plain is not None:
            return self._plain(*arguments)
        x, *u, p = arguments
        values = self.rows(*np.atleast_2d(x, u[0] if u else np.zeros(self.signature.nu), p))[0]
        return values if self.n_rows > 1 else float(values[0])

    def rows(self, x: Floats, u: Floats, p: Floats) -> Floats:
        """At several points, with a row for each in every argument and in the result."""
        return np.array(self.traced.function.map(len(x))(x.T, u.T, p.T).full().T)

    def linearised(self, x: Floats, u: Floats, p: Floats) -> tuple[Floats, Floats]:
        """The values, and their Jacobian in (x, u)."""
        derivatives = Derivatives({0: self.traced}, self.signature)
        slopes = Traced.of((), derivatives.entries(1), derivatives.point)
        jacobian = np.zeros((self.n_rows, len(x) + len(u)))
        if slopes.indices:
            jacobian[tuple(zip(*slopes.indices, strict=True))] = slopes.function(x, u, p).full().ravel()
        return self.traced.function(x, u, p).full().ravel(), jacobian

    def depends_on_state(self, learnt: tuple[int, ...]) -> bool:
        x, u, p = self.signature.symbols()
        return bool(ca.depends_on(self.traced.function(x, u, p), ca.vertcat(x, *(p[i] for i in learnt))))

    def rows_with_input(self) -> list[bool]:
        x, u, p = self.signature.symbols()
        return [bool(ca.depends_on(value, u)) for value in self.traced.at([x, u, p]).values()]


def _without_input(name: str, function: Any) -> Callable[..., Any]:
    if not callable(function):
        raise TypeError(f"{name} must be a function of (x, p), got {function!r}")
    plain = getattr(function, "py_func", function)
    return lambda x, u, p: plain(x, p)


@functools.lru_cache(maxsize=64)
def stacked_code(
    functions: tuple[StageFunction | None, ...],
    order: int,
    learnt: tuple[int, ...],
    forecast_at: tuple[int, ...],
) -> FunctionCode:
    """The rows of all, in turn, as one function. None is a row of 0."""
    given = [function for function in functions if function]
    if not given:
        return FunctionCode()
    signature = given[0].signature
    point = signature.symbols()
    rows = [row for f in functions for row in (f.traced.at(point).values() if f else [ca.SX(0)])]
    traced = Traced.of((len(rows),), {(i,): row for i, row in enumerate(rows)}, point)
    return Derivatives({0: traced}, signature, learnt).code(order, forecast_at)
