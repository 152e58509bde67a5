"""Record a user's function of (x, u, p) by running it on symbols."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from .rebind import rebound
from .signature import Signature
from .symbols import SymbolArray, TraceError, branch_chooser, expression, symbol_array

Index = tuple[int, ...]
Entries = dict[Index, Any]  # the non-zeros of an array, as expressions

MOST_PATHS = 64


@dataclass(frozen=True)
class Traced:
    """An array-valued function of (x, u, p): where its non-zeros are, and what they are."""

    shape: Index
    indices: tuple[Index, ...]
    function: Any

    @classmethod
    def of(cls, shape: Index, entries: Entries, point: list[Any]) -> "Traced":
        values = ca.vertcat(ca.SX(0, 1), *entries.values())
        return cls(shape, tuple(entries), ca.Function("traced", point, [values]))

    def at(self, point: list[Any]) -> Entries:
        values = self.function(*point)
        return {index: values[position] for position, index in enumerate(self.indices)}

    def operations(self) -> set[int]:
        return {self.function.instruction_id(k) for k in range(self.function.n_instructions())}


def _run(name: str, function: Callable[..., Any], signature: Signature, point: list[Any], *out: Any) -> Any:
    x, u, p = map(symbol_array, point)
    arguments = [x, u, signature.named(p)]
    before = [list(argument) for argument in arguments]
    result = function(*arguments, *out)
    for letter, argument, items in zip("xup", arguments, before, strict=True):
        if any(now is not then for now, then in zip(argument, items, strict=True)):
            raise ValueError(
                f"{name} changes its argument {letter}. Change a copy: {letter} = {letter}.copy()"
            )
    return result


def _results(name: str, result: Any) -> list[Any]:
    if result is None:
        raise ValueError(f"{name} returned None. It must return a list or an array")
    if isinstance(result, ca.SX | ca.DM):
        return [ca.SX(result[i]) for i in range(result.numel())]
    if isinstance(result, list | tuple | np.ndarray):
        items = result.ravel().tolist() if isinstance(result, np.ndarray) else result
        return [value for item in items for value in _results(name, item)]
    return [expression(result)]


def trace_returned(name: str, function: Any, signature: Signature, size: int | None) -> Traced:
    """A plain function that returns its results."""
    if not callable(function):
        raise TypeError(f"{name} must be a function of (x, u, p), got {function!r}")
    point = signature.symbols()

    def record(callee: Callable[..., Any]) -> Traced:
        values = _results(name, _run(name, callee, signature, point))
        return Traced.of((len(values),), {(i,): value for i, value in enumerate(values)}, point)

    callee = getattr(function, "py_func", function)
    try:
        first = record(callee)
    except Exception:
        # It may fill an array made by np.zeros, which must then hold symbols.
        callee = rebound(function, with_math=False)
        try:
            first = record(callee)
        except TraceError as error:
            raise TraceError(f"{name}: {error}").with_traceback(error.__traceback__) from None
        except Exception as error:
            sizes = ", ".join(
                f"{part.numel()} in {letter}" for letter, part in zip("xup", point, strict=True)
            )
            raise TraceError(
                f"{name}(x, u, p) failed, with {sizes}: {type(error).__name__}: {error}"
            ) from error
    if not first.shape[0] or size not in (None, first.shape[0]):
        raise ValueError(f"{name} must return {size or 'some'} results, got {first.shape[0]}")
    if any(record(callee).function.serialize() != first.function.serialize() for _ in range(2)):
        raise ValueError(
            f"{name} gives another result each time: it is random, or remembers its calls. "
            "Noise belongs in the problem's W and V"
        )
    constants = (
        k for k in range(first.function.n_instructions()) if first.function.instruction_id(k) == ca.OP_CONST
    )
    if any(math.isnan(first.function.instruction_constant(k)) for k in constants):
        raise ValueError(f"{name} contains a constant that is NaN")
    _compare_with_numbers(name, getattr(function, "py_func", function), signature, first)
    return first


def _compare_with_numbers(name: str, function: Any, signature: Signature, traced: Traced) -> None:
    """Some code runs on symbols and means something else there. Numbers give that away."""
    rng = np.random.default_rng(0)
    for least in (0.2, -1.5):
        point = [rng.uniform(least, 1.5, traced.function.size1_in(i)) for i in range(3)]
        found = traced.function(*point).full().ravel()
        try:
            with np.errstate(all="ignore"):
                returned = function(point[0], point[1], signature.named(point[2]))
                expected = np.array([float(value) for value in _results(name, returned)])
        except Exception:
            continue  # the point is outside its domain
        known = np.isfinite(expected)
        size = np.abs(expected[known]).max(initial=1e-3)
        if not np.allclose(found[known], expected[known], rtol=1e-6, atol=1e-9 * size):
            raise TraceError(
                f"{name} cannot be traced faithfully: at x={point[0]}, u={point[1]}, p={point[2]} it gives "
                f"{expected}, but its trace gives {found}. Avoid try/except, casts to integers, sums of "
                "truth values, and the `where` and `initial` options of reductions"
            )


def trace_filled(name: str, function: Any, signature: Signature, shape: Index) -> Traced:
    """A hand-derived function that fills `out`. It runs once for every way through its `if`s."""
    callee, point = rebound(function, with_math=True), signature.symbols()
    paths = 0

    def explore(choices: list[bool]) -> Entries:
        """What the function fills, given its first choices."""
        nonlocal paths
        conditions: list[Any] = []

        def choose(condition: Any) -> bool:
            conditions.append(condition)
            if len(conditions) > MOST_PATHS:
                raise TraceError(f"{name} has a loop whose length depends on its arguments")
            return choices[len(conditions) - 1] if len(conditions) <= len(choices) else False

        paths += 1
        if paths > MOST_PATHS:
            raise TraceError(f"{name} has more than {MOST_PATHS} ways through its branches")
        zero = 0.0
        out = np.full(shape, None, dtype=object)
        out.fill(zero)
        token = branch_chooser.set(choose)
        try:
            _run(name, callee, signature, point, out.view(SymbolArray))
        finally:
            branch_chooser.reset(token)
        entries = {index: expression(item) for index, item in np.ndenumerate(out) if item is not zero}
        for depth in reversed(range(len(choices), len(conditions))):
            taken = explore([*choices, *[False] * (depth - len(choices)), True])
            entries = {
                index: _either(conditions[depth], taken.get(index, ca.SX(0)), entries.get(index, ca.SX(0)))
                for index in sorted({*taken, *entries})
            }
        return entries

    return Traced.of(
        shape, {index: value for index, value in explore([]).items() if not value.is_zero()}, point
    )


def _either(condition: Any, a: Any, b: Any) -> Any:
    return a if ca.is_equal(a, b, 20) else ca.if_else(condition, a, b)
