"""Record a user's function of (x, u, p) by running it on symbols."""

import contextlib
import functools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from .agreement import SWITCHES, Witness, probes
from .array_functions import call_function
from .calls import Opened
from .casadi_calls import NOT_SCALAR_CASADI, with_own_calls
from .checks import MAX_STATES
from .graph import EXPONENTIALS, POWERS
from .instructions import PRINTABLE
from .kinks import finite_roots, one_sided
from .overflow import without_overflow
from .poles import without_poles
from .rebind import Reach, rebound
from .signature import Signature
from .sparse import sparse_products
from .symbols import (
    MOST_TRACED,
    SymbolArray,
    TooLarge,
    Traceable,
    TraceError,
    branch_chooser,
    expression,
    operation_count,
    premises,
    symbol_array,
    unmasked,
)
from .ufuncs import call_ufunc

Traceable.call_ufunc, Traceable.call_function = call_ufunc, call_function

Index = tuple[int, ...]
Entries = dict[Index, Any]  # the non-zeros of an array, as expressions

MOST_PATHS = 64
MOST_ROWS = MAX_STATES**2  # a covariance. The other functions have lower limits of their own


@dataclass(frozen=True)
class Traced:
    """An array-valued function of (x, u, p): where its non-zeros are, and what they are."""

    shape: Index
    indices: tuple[Index, ...]
    function: Any
    witness: Witness | None = field(default=None, compare=False, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "witness": None}  # the user's function may be a lambda

    @classmethod
    def of(cls, shape: Index, entries: Entries, point: list[Any]) -> "Traced":
        values = ca.vertcat(ca.SX(0, 1), *entries.values())
        return cls(shape, tuple(entries), ca.Function("traced", point, [values]))

    def at(self, point: list[Any]) -> Entries:
        return dict(zip(self.indices, ca.densify(ca.SX(self.function(*point))).nonzeros(), strict=True))

    def on_symbols(self, *arguments: Any) -> Any:
        """Inside another function that is being traced."""
        found = self.at([ca.vertcat(ca.SX(0, 1), *map(expression, np.ravel(part))) for part in arguments])
        return symbol_array(ca.vertcat(*(found.get((i,), ca.SX(0)) for i in range(self.shape[0]))))

    def operations(self) -> set[int]:
        return self._operations

    @functools.cached_property
    def _operations(self) -> set[int]:
        return set(map(self.function.instruction_id, range(self.function.n_instructions())))

    def check_at(self, x: ArrayLike, u: ArrayLike, p: ArrayLike) -> None:
        """Raise `TraceError` if the plain function is at hand, unchanged, and differs here. `p` is flat."""
        if self.witness is not None:
            x, u, p = (np.array(part, dtype=float).ravel() for part in (x, u, p))
            self.witness.check_later(self.function, (x, u, p))


def with_finite_slopes(traced: Traced, entries: Entries, point: list[Any]) -> Traced:
    """The same values, by formulas whose derivatives are finite wherever that can be had."""
    operations, z = traced.operations(), ca.vertcat(*point[:2])
    roots = operations & {ca.OP_SQRT, *POWERS}
    gates = operations & {ca.OP_SIGN, ca.OP_LT, ca.OP_LE, ca.OP_COPYSIGN}
    if not operations & {*roots, *gates, *EXPONENTIALS, ca.OP_DIV, ca.OP_INV, ca.OP_LOG, ca.OP_LOG1P}:
        return traced
    calls = Opened(ca.cse(ca.densify(ca.vertcat(*entries.values()))).nonzeros(), ca.OP_CALL in operations)
    values = [*calls.values, *calls.arguments]
    if (roots and gates) or (ca.OP_FABS in operations and (roots or gates)):
        values = one_sided(values, z, bool(gates))
    if operations & {ca.OP_DIV, ca.OP_INV, *POWERS}:
        values = without_poles(values, z)
    if operations & {*EXPONENTIALS, *POWERS, ca.OP_LOG, ca.OP_LOG1P}:
        values = without_overflow(values)
    values = finite_roots(values) if roots else values
    values = calls.closed_anew(values[: len(entries)], values[len(entries) :])
    return Traced.of(traced.shape, dict(zip(entries, values, strict=True)), point)


def _run(name: str, function: Callable[..., Any], signature: Signature, point: list[Any], *out: Any) -> Any:
    x, u, p = (symbol_array(part, risky=False) for part in point)
    arguments = [x, u, signature.named(p)]
    before = [list(argument) for argument in arguments]
    result = function(*arguments, *out)
    for letter, argument, items in zip("xup", arguments, before, strict=True):
        if any(now is not then for now, then in zip(argument, items, strict=True)):
            raise ValueError(
                f"{name} changes its argument {letter}. Change a copy: {letter} = {letter}.copy()"
            )
    return result


def results_in(name: str, result: Any) -> list[Any]:
    """The scalars in it."""
    if result is None:
        raise ValueError(f"{name} returned None. It must return a list or an array")
    if isinstance(result, ca.SX | ca.DM):
        return list(ca.densify(result).nonzeros())
    if isinstance(result, np.ndarray) or hasattr(result, "to_numpy"):
        result = np.asarray(unmasked(result)).ravel().tolist()
    if isinstance(result, list | tuple):
        return [value for item in result for value in results_in(name, item)]
    return [result]


def _first_that_runs(
    name: str, function: Any, point: list[Any], record: Callable[[Any], Any]
) -> tuple[Any, Any]:
    """The copy of the function that takes symbols, and its record."""
    for reach in (Reach.ARRAYS, Reach.BLANKS):
        try:
            callee = rebound(function, reach)
            return callee, record(callee)
        except TooLarge as error:
            raise TraceError(f"{name}: {error}") from None
        except Exception as error:
            failure = error
        if reach == Reach.ARRAYS and not isinstance(failure, TraceError):
            with contextlib.suppress(Exception):  # it may do more with `np` than a stand-in can
                return function, record(function)
    refusal = failure if isinstance(failure, TraceError) else failure.__cause__
    if isinstance(refusal, TraceError):
        raise TraceError(f"{name}: {refusal}").with_traceback(failure.__traceback__) from None
    sizes = ", ".join(f"{part.numel()} in {letter}" for letter, part in zip("xup", point, strict=True))
    advice = f"\n{NOT_SCALAR_CASADI}" if "eval_sx" in str(failure) or "MX" in str(failure) else ""
    raise TraceError(
        f"{name}(x, u, p) failed, with {sizes}: {type(failure).__name__}: {failure}{advice}"
    ) from failure


def _check_operations(name: str, traced: Traced) -> None:
    function, unknown = traced.function, traced.operations() - PRINTABLE
    for operation in unknown:
        label = next(key[3:].lower() for key in dir(ca) if key[:3] == "OP_" and getattr(ca, key) == operation)
        raise TraceError(f"{name}: CasADi's {label} cannot be compiled. Use NumPy's functions instead")
    constants = (k for k in range(function.n_instructions()) if function.instruction_id(k) == ca.OP_CONST)
    if any(math.isnan(function.instruction_constant(k)) for k in constants):
        raise ValueError(f"{name} contains a constant that is NaN")


def _refuse_many_rows(name: str, plain: Callable[..., Any], signature: Signature) -> None:
    """On numbers, which is a hundred times as quick as on symbols."""
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            rows = len(
                plain(*(np.full(size, 0.5) for size in (signature.nx, signature.nu, signature.n_params)))
            )
    except Exception:
        return  # the trace will say why, if it is more than that point
    if rows > MOST_ROWS:
        raise ValueError(f"{name} has {rows:,} rows, and no function may have more than {MOST_ROWS:,}")


def trace_returned(name: str, function: Any, signature: Signature, size: int | None) -> Traced:
    """A plain function that returns its results."""
    if not callable(function):
        raise TypeError(f"{name} must be a function of (x, u, p), got {function!r}")
    function, point = getattr(function, "py_func", function), signature.symbols()

    def record(callee: Callable[..., Any]) -> tuple[Traced, Entries, list[Any]]:
        assumed: list[Any] = []
        token, counting = premises.set(assumed), operation_count.set([0])
        try:
            with sparse_products(), np.errstate(all="ignore"):
                values = results_in(name, _run(name, callee, signature, point))
        finally:
            premises.reset(token)
            operation_count.reset(counting)
        entries: Entries = {(i,): expression(value) for i, value in enumerate(values)}
        traced = Traced.of((len(values),), entries, point)
        if traced.function.n_instructions() > 2 * MOST_TRACED:  # made by CasADi. Its constants count too
            raise TooLarge(f"it takes over {MOST_TRACED:,} operations, which is the most that can be traced")
        if ca.OP_CALL in traced.operations():
            entries = dict(zip(entries, with_own_calls(list(entries.values())), strict=True))
            traced = Traced.of(traced.shape, entries, point)
        return traced, entries, assumed

    def plain(x: Any, u: Any, p: Any) -> Any:
        return np.array([float(value) for value in results_in(name, function(x, u, signature.named(p)))])

    def traces_the_same() -> bool:
        try:
            return bool(_first_that_runs(name, function, point, record)[1][0].function.serialize() == text)
        except TraceError:
            return False

    _refuse_many_rows(name, plain, signature)
    callee, (written, entries, assumed) = _first_that_runs(name, function, point, record)
    if not written.shape[0] or size not in (None, written.shape[0]):
        raise ValueError(f"{name} must return {size or 'some'} results, got {written.shape[0]}")
    _check_operations(name, written)
    text = written.function.serialize()
    if any(record(callee)[0].function.serialize() != text for _ in range(2)):
        raise ValueError(
            f"{name} gives another result each time: it is random, or remembers its calls. "
            "Noise belongs in the problem's W and V"
        )
    traced = with_finite_slopes(written, entries, point)
    holds = ca.Function("premises", point, [ca.vertcat(ca.SX(1), *assumed)])
    witness = Witness(name, plain, written.function, holds, traces_the_same)
    switches = written.operations() & SWITCHES and ca.OP_CALL not in written.operations()
    for probe in probes(list(entries.values()) if switches else [], point):
        witness.check_at_set_up(traced.function, probe)
    return replace(traced, witness=witness)


def trace_filled(name: str, function: Any, signature: Signature, shape: Index) -> Traced:
    """A hand-derived function that fills `out`. It runs once for every way through its `if`s."""
    callee, point = rebound(function, Reach.MATH), signature.symbols()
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

    filled = {index: value for index, value in explore([]).items() if not value.is_zero()}
    return with_finite_slopes(Traced.of(shape, filled, point), filled, point)


def _either(condition: Any, a: Any, b: Any) -> Any:
    return a if ca.is_equal(a, b, 20) else ca.if_else(condition, a, b)
