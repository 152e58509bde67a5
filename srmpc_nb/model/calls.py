"""The two things in a trace that are no formula, a table's entry and a loop, which CasADi holds as calls.

Neither has a slope. A table's index is constant between knots, and `root` adds the slopes to what its loop
finds. CasADi cannot be told so, and therefore differentiates a graph whose calls are opened into symbols.
"""

import functools
import hashlib
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..kernels.tolerances import tolerances
from ..layout.function_code import Data
from .checks import Floats
from .graph import ByNode, call_with, operands, rewritten

MOST_ROUNDS = 60  # of a loop


def is_table(function: Any) -> bool:
    return bool(function.name().startswith("srmpc_table_"))


def has_loop(function: Any) -> bool:
    return any(each.name().startswith("srmpc_loop_") for each in function.find_functions())


def is_own(function: Any) -> bool:
    return bool(function.name().startswith(("srmpc_table_", "srmpc_loop_")))


@functools.lru_cache(maxsize=256)
def _table_function(data: Data) -> Any:
    index, last = ca.MX.sym("index"), len(data.values) - 1
    value = ca.MX(ca.DM(data.values))[ca.fmin(ca.fmax(index, 0), last)]
    value += index < -np.inf  # or CasADi would not know that it depends on the index
    return ca.Function(f"srmpc_table_{last}_{data.name}", [index], [value], {"never_inline": True})


class Table:
    """Numbers that a trace looks up. An index beyond an end, or NaN, gives an end's."""

    def __init__(self, values: Floats) -> None:
        self._data = Data.of(np.ravel(values).astype(float))

    def __getitem__(self, index: Any) -> Any:
        return _table_function(self._data)(index)


_recovered: dict[str, Data] = {}


def data_of(table: Any) -> Data:
    """From the function alone, which may come from another process."""
    if table.name() not in _recovered:
        count = int(table.name().split("_")[2]) + 1
        _recovered[table.name()] = Data.of(table.map(count)(np.arange(count)[None]).full().ravel())
    return _recovered[table.name()]


def looped(step: Any, state: Any, arguments: Any) -> Any:
    """`step` takes a state, arguments and a tolerance. It is repeated until the state ends in 0."""
    first, given = ca.MX.sym("state", state.numel()), ca.MX.sym("arguments", arguments.numel())
    last = first
    for _ in range(MOST_ROUNDS):
        last = step(last, given, tolerances(False).newton)
    name = f"srmpc_loop_{hashlib.sha256(step.serialize().encode()).hexdigest()[:16]}"
    return ca.Function(name, [first, given], [last], {"never_inline": True})(state, arguments)


def step_of(loop: Any) -> Any:
    return loop.find_functions(0)[0]


class _Call(NamedTuple):
    function: Any
    results: list[Any]  # as they were
    symbols: list[Any]


class Opened:
    """`values` has a symbol for each result of a call. `arguments` are those of all the calls, in turn."""

    def __init__(self, values: list[Any], has_calls: bool = True) -> None:
        self._calls: list[_Call] = []
        self.arguments: list[Any] = []
        self._found: ByNode[_Call] = ByNode()
        self.values = rewritten(values, self._open) if has_calls else values

    def _open(self, node: Any, old: Any) -> Any:
        if old.is_call():
            function = old.which_function()
            results = [old.get_output(i) for i in range(function.nnz_out())]
            self._found[old] = _Call(function, results, ca.SX.sym("found", len(results)).nonzeros())
            self._calls.append(self._found[old])
            self.arguments += operands(node)
            return old
        return self._found[old.dep(0)].symbols[old.which_output()] if old.is_output() else None

    @property
    def symbols(self) -> list[Any]:
        return [symbol for call in self._calls for symbol in call.symbols]

    @property
    def results(self) -> list[Any]:
        return [result for call in self._calls for result in call.results]

    def closed(self, values: list[Any]) -> list[Any]:
        """Any expressions in the symbols, with the calls back in."""
        if not (self._calls and values):
            return values
        columns = (ca.vertcat(*each) for each in (values, self.symbols, self.results))
        return list(ca.densify(ca.substitute(*columns)).nonzeros())

    def closed_anew(self, values: list[Any], arguments: list[Any]) -> list[Any]:
        """The same where the arguments have been rewritten too."""
        new, found, roots, rest = ByNode[Any](), ByNode[tuple[_Call, list[Any]]](), [], iter(arguments)
        for call in self._calls:
            own = [next(rest) for _ in range(call.function.nnz_in())]
            found[call.symbols[0]] = call, own
            roots += [*own, call.symbols[0]]

        def rule(node: Any, old: Any) -> Any:
            if old in found:
                call, own = found[old]
                for symbol, result in zip(
                    call.symbols, call_with(call.function, [new[a] for a in own]), strict=True
                ):
                    new[symbol] = result
            new[old] = new.get(old, node)
            return new[old]

        return rewritten([*roots, *values], rule)[len(roots) :] if self._calls else values
