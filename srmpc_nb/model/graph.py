"""Walk and rewrite the graph of CasADi's scalar expressions."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Generic, TypeVar

import casadi as ca

T = TypeVar("T")
Enters = Callable[[Any], bool]  # whether to go on to a node's operands

SUMS = {ca.OP_ADD, ca.OP_SUB}
POWERS = {ca.OP_POW, ca.OP_CONSTPOW}
SCALINGS = {ca.OP_NEG, ca.OP_TWICE}
ARITHMETIC = {*SUMS, *SCALINGS, ca.OP_MUL, ca.OP_DIV, ca.OP_INV, ca.OP_SQ}
EXPONENTIALS = {ca.OP_EXP, ca.OP_EXPM1, ca.OP_COSH, ca.OP_SINH}


class ByNode(Generic[T]):
    """A dictionary of nodes. It keeps them alive, since a node's hash is its address."""

    def __init__(self) -> None:
        self._items: dict[int, tuple[Any, T]] = {}

    def __contains__(self, node: Any) -> bool:
        return node.element_hash() in self._items

    def __getitem__(self, node: Any) -> T:
        return self._items[node.element_hash()][1]

    def __setitem__(self, node: Any, value: T) -> None:
        self._items[node.element_hash()] = node, value

    def get(self, node: Any, default: Any = None) -> Any:
        return self._items.get(node.element_hash(), (None, default))[1]

    def items(self) -> list[tuple[Any, T]]:
        return list(self._items.values())


def operands(node: Any) -> list[Any]:
    return [node.dep(i) for i in range(node.n_dep())]


def same(a: Any, b: Any) -> bool:
    return bool(a.element_hash() == b.element_hash())


def constant(node: Any) -> float | None:
    return float(node) if node.is_constant() else None


def _visits(roots: Iterable[Any], enters: Enters) -> Iterator[tuple[Any, int, list[int]]]:
    """Each node with its hash and its operands' hashes. It does not recurse: a long sum is a deep graph."""
    seen: set[int] = set()
    stack: list[tuple[Any, int, list[int] | None]] = [(root, root.element_hash(), None) for root in roots]
    stack.reverse()
    while stack:
        node, key, keys = stack.pop()
        if keys is not None:
            yield node, key, keys
        elif key not in seen:
            seen.add(key)
            below = operands(node) if enters(node) else []
            keys = [part.element_hash() for part in below]
            stack.append((node, key, keys))
            stack.extend(
                (part, part_key, None) for part, part_key in zip(below[::-1], keys[::-1], strict=True)
            )


def walk(roots: Iterable[Any], enters: Enters = lambda node: True) -> Iterator[Any]:
    """Each node once, after its operands."""
    return (node for node, _, _ in _visits(roots, enters))


def nearby(root: Any, most: int, enters: Enters = lambda node: True) -> list[Any]:
    """So many nodes at most, the nearest first."""
    found, seen = [root], {root.element_hash()}
    for node in found:
        for operand in operands(node) if len(found) < most and enters(node) else ():
            if operand.element_hash() not in seen:
                seen.add(operand.element_hash())
                found.append(operand)
    return found


def call_with(function: Any, arguments: list[Any]) -> list[Any]:
    """From the non-zeros of all its inputs to those of all its outputs."""
    rest, inputs = iter(arguments), []
    for i in range(function.n_in()):
        entries = ca.vertcat(ca.SX(0, 1), *(next(rest) for _ in range(function.nnz_in(i))))
        inputs.append(ca.SX(function.sparsity_in(i), entries))
    return [entry for output in function.call(inputs) for entry in output.nonzeros()]


def with_operands(node: Any, new: list[Any]) -> Any:
    if all(map(same, operands(node), new)):
        return node
    if node.is_output():
        return new[0].get_output(node.which_output())
    if node.is_call():
        return call_with(node.which_function(), new)[0].dep(0)
    return (ca.SX.unary if len(new) == 1 else ca.SX.binary)(node.op(), *new)


def rewritten(
    roots: list[Any], rule: Callable[[Any, Any], Any], enters: Enters = lambda node: True
) -> list[Any]:
    """`rule` sees each node with its operands rewritten, and as it was. It gives the new one, or None."""
    new: dict[int, Any] = {}
    changed: set[int] = set()
    for old, key, keys in _visits(roots, enters):
        node = old if changed.isdisjoint(keys) else with_operands(old, [new[part] for part in keys])
        result = rule(node, old)
        new[key] = node if result is None else result
        if new[key] is not old:
            changed.add(key)
    return [new[root.element_hash()] for root in roots]


def blend(condition: Any, a: Any, b: Any) -> Any:
    """One of two finite values. Unlike `if_else`, it leaves the model open to reverse mode."""
    return condition * a + (1 - condition) * b


def tests_finiteness(node: Any) -> bool:
    """Such a test, as in `np.nan_to_num`, must see the formula as it was written."""
    compares = node.op() in (ca.OP_LT, ca.OP_LE, ca.OP_EQ)
    return compares and any(abs(constant(part) or 0) == math.inf for part in operands(node))
