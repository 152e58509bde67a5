"""Slopes at exactly 0 for roots, and for products of a sign with an absolute value. No value changes.

With the chain rule alone the first are infinite and the second 0, and nothing flows out of an empty tank.
"""

from typing import Any

import casadi as ca

from .graph import ARITHMETIC, POWERS, SCALINGS, ByNode, constant, nearby, operands, rewritten, same, walk

_COMPARISONS = {ca.OP_LT, ca.OP_LE}
_GATES = {ca.OP_SIGN, *_COMPARISONS}
_AROUND_GATES = {*ARITHMETIC, ca.OP_NOT, ca.OP_AND, ca.OP_IF_ELSE_ZERO}
_STEPS = {*_GATES, ca.OP_EQ, ca.OP_NE, ca.OP_FLOOR, ca.OP_CEIL}
_REACH = 30  # nodes that are searched from a product: a flow's formula, and not the whole model


def finite_roots(values: list[Any]) -> list[Any]:
    """A root's infinite slope at 0 is taken to be 1."""

    def rule(node: Any, old: Any) -> Any:
        if node.op() not in (ca.OP_SQRT, *POWERS):
            return None
        a, b = (*operands(node), ca.SX(0.5))[:2]
        known = constant(b)
        if (known is not None and (known < 0 or known.is_integer())) or (a.is_constant() and float(a)):
            return None
        at_zero = ca.logic_and(a == 0, b >= 0) if known is None else a == 0
        series = (b == 0) + a * (ca.logic_and(b > 0, b <= 1) + a * ((b == 2) + a * (b == 3)))
        base = ca.if_else(at_zero, 1, a)
        return ca.if_else(at_zero, series, ca.sqrt(base) if node.op() == ca.OP_SQRT else base**b)

    return rewritten(values, rule)


def _is_root(node: Any) -> bool:
    return node.op() == ca.OP_SQRT or (node.op() in POWERS and 0 < (constant(node.dep(1)) or 1) < 1)


def _switch(gate: Any) -> Any:
    """What is 0 where the gate jumps, and grows with it."""
    return gate.dep(0) if gate.op() == ca.OP_SIGN else gate.dep(1) - gate.dep(0)


class _Sides:
    """Where a gate meets a factor that is 0 at its jump, both are taken from the same side."""

    def __init__(self, values: list[Any], z: Any) -> None:
        self.z = z
        self.variables = {symbol.element_hash() for symbol in z.nonzeros()}
        self.settled: ByNode[bool] = ByNode()  # absolute values that have their side, and gates too
        conditions = [node.dep(0) for node in walk(values) if node.op() == ca.OP_IF_ELSE_ZERO]
        self.conditions = {node.element_hash() for node in conditions}
        self.only_negated: ByNode[bool] = ByNode()

    def direction(self, a: Any, b: Any) -> Any:
        """1 if `a` grows with `b`, -1 if it falls, and None if the two are not related."""
        if ca.is_equal(a, b, 4):
            return ca.SX(1)
        if ca.is_equal(a, -b, 4) or ca.is_equal(-a, b, 4):
            return ca.SX(-1)
        parts = [nearby(node, _REACH) for node in (a, b)]
        used = [{node.element_hash() for node in part} & self.variables for part in parts]
        if used[0] != used[1] or not used[0] or max(map(len, parts)) >= _REACH:
            return None
        product = ca.densify(ca.dot(ca.gradient(a, self.z), ca.gradient(b, self.z)))
        return None if product.is_zero() else (product > 0) - (product < 0)

    def beyond(self, factor: Any, switch: Any) -> Any:
        """The factor with the slopes that it has just above the switch's 0, or None with no kink there."""
        region = nearby(factor, _REACH, lambda node: node.op() not in _STEPS)
        new: ByNode[Any] = ByNode()
        kinked = False
        for node in region:
            if node.op() == ca.OP_FABS or _is_root(node):
                inner = node.dep(0)
                inner = inner.dep(inner.dep(0).is_constant()) if inner.op() == ca.OP_FMAX else inner
                direction = self.direction(inner, switch)
                kinked |= direction is not None
                if direction is not None and node.op() == ca.OP_FABS:
                    new[node] = self.sided(node, ca.logic_and(switch == 0, inner == 0) * direction)
        return self.replaced(factor, region, new) if kinked else None

    def sided(self, absolute: Any, slope_at_zero: Any) -> Any:
        inner = absolute.dep(0)
        result = inner * (ca.sign(inner) + slope_at_zero)
        self.settled[result] = self.settled[result.dep(1)] = True
        return result

    @staticmethod
    def replaced(root: Any, region: list[Any], new: ByNode[Any]) -> Any:
        inside = {node.element_hash() for node in region if node not in new}
        return rewritten([root], lambda _, old: new.get(old), lambda node: node.element_hash() in inside)[0]

    def gated(self, gating: Any, factor: Any) -> tuple[Any, Any] | None:
        region = nearby(gating, _REACH, lambda node: node.op() in _AROUND_GATES and node not in self.settled)
        gates = [node for node in region if node.op() in _GATES]
        for first in gates:
            switch = -_switch(first) if first in self.only_negated else _switch(first)
            sided = self.beyond(factor, switch)
            if sided is None:
                continue
            new: ByNode[Any] = ByNode()
            for gate in gates:
                direction = self.direction(_switch(gate), switch)
                if direction is not None:
                    change = {ca.OP_SIGN: direction, ca.OP_LT: direction > 0, ca.OP_LE: -(direction < 0)}
                    new[gate] = gate + ca.logic_and(_switch(gate) == 0, sided == 0) * change[gate.op()]
                    self.settled[new[gate]] = not same(new[gate], gate)
            return self.replaced(gating, region, new), sided
        return None

    def of_products(self, node: Any, old: Any) -> Any:
        operation = node.op()
        if operation == ca.OP_NOT and old.dep(0).element_hash() not in self.conditions:
            self.only_negated[node.dep(0)] = True
        if operation not in (ca.OP_MUL, ca.OP_IF_ELSE_ZERO, ca.OP_COPYSIGN):
            return None
        a, b = operands(node)
        if operation == ca.OP_COPYSIGN:
            sided = self.beyond(a, b)
            return None if sided is None else sided * (1 - 2 * (sided < 0)) * (1 - 2 * (b < 0))
        if operation == ca.OP_IF_ELSE_ZERO:
            pair = self.gated(a, b)
            return pair and ca.if_else(*pair, 0)
        for one, other in ((a, b), (b, a)):
            if one.op() == ca.OP_SIGN and same(one.dep(0), other):
                return ca.fabs(other)
            pair = None if other.is_constant() else self.gated(one, other)
            if pair:
                return pair[0] * pair[1]
        return None

    def of_roots(self, node: Any, old: Any) -> Any:
        """`sqrt(abs(h))` guards a level that is never negative, so it has the slope of `sqrt(h)`."""
        if not _is_root(node):
            return None
        products = {ca.OP_MUL, ca.OP_DIV, *SCALINGS}
        region = nearby(node, _REACH, lambda part: same(part, node) or part.op() in products)
        new: ByNode[Any] = ByNode()
        for part in region:
            if part.op() == ca.OP_FABS:
                new[part] = self.sided(part, part.dep(0) == 0)
        return self.replaced(node, region, new) if new.items() else None


def one_sided(values: list[Any], z: Any, gates: bool) -> list[Any]:
    """`z` holds the states and the inputs. With no `gates`, there is no sign or comparison to look for."""
    sides = _Sides(values, z)
    return rewritten(rewritten(values, sides.of_products) if gates else values, sides.of_roots)
