"""Rewrite what is finite where a part of it divides by 0, so that its slopes are finite too.

Such are a Hill function as 1 / (1 + (K / x)**n), Arrhenius's exp(-E / T), and arctan(y / x).
"""

from typing import Any, NamedTuple

import casadi as ca

from .graph import (
    ARITHMETIC,
    EXPONENTIALS,
    POWERS,
    SCALINGS,
    SUMS,
    ByNode,
    blend,
    constant,
    nearby,
    operands,
    rewritten,
    tests_finiteness,
    with_operands,
)

_REACH = 40  # nodes of a denominator or an exponent. Clearing larger ones would cost more than it mends
_ALGEBRAIC = {*ARITHMETIC, *POWERS, ca.OP_SQRT}
_DIVIDING = {ca.OP_DIV, ca.OP_INV, *POWERS}
_HUGE = 1e20  # a quotient that saturates exp and tanh, and whose third derivative is still finite


class _Fraction(NamedTuple):
    top: Any
    bottom: Any
    poles: int


def _bounded(fraction: _Fraction, exponent: Any) -> _Fraction:
    """A power of the fraction, from that of the smaller part over the larger, which cannot overflow."""
    top, bottom, poles = fraction
    large = ca.fabs(top) > ca.fabs(bottom)
    negative = exponent < 0
    power = (blend(large, bottom, top) / blend(large, top, bottom)) ** (exponent * (1 - 2 * negative))
    flipped = large != negative
    return _Fraction(blend(flipped, 1, power), blend(flipped, power, 1), poles)


def _has_minus(node: Any) -> bool:
    factors = operands(node) if node.op() == ca.OP_MUL else []
    return node.op() == ca.OP_NEG or any((constant(factor) or 0) < 0 for factor in factors)


def _is_algebraic(node: Any) -> bool:
    return node.op() in _ALGEBRAIC


def _above_divisions(root: Any) -> list[Any]:
    """The parts of a formula that are not inside one of its divisors."""
    found, seen = [root], {root.element_hash()}
    for node in found:
        below = operands(node) if _is_algebraic(node) and len(found) < _REACH else []
        for part in below[:-1] if node.op() in (ca.OP_DIV, ca.OP_INV) else below:
            if part.element_hash() not in seen:
                seen.add(part.element_hash())
                found.append(part)
    return found


class _Poles:
    def __init__(self, z: Any) -> None:
        self.variables = {symbol.element_hash() for symbol in z.nonzeros()}
        self.fixed: ByNode[bool] = ByNode()  # it depends on no state or input
        self.fractions: ByNode[_Fraction] = ByNode()

    def may_vanish(self, divisor: Any) -> bool:
        """An exponential does not, and may overflow if it is multiplied out."""
        if divisor in self.fixed or any(
            p.op() in EXPONENTIALS for p in nearby(divisor, _REACH, _is_algebraic)
        ):
            return False
        pairs = (operands(divisor), operands(divisor)[::-1]) if divisor.op() == ca.OP_ADD else ()
        return not any((constant(a) or 0) > 0 and b.op() in (ca.OP_SQ, ca.OP_FABS) for a, b in pairs)

    def fraction(self, node: Any) -> _Fraction:
        if node not in self.fractions:
            self.fractions[node] = self.over_one_divisor(node)
        return self.fractions[node]

    def over_one_divisor(self, node: Any) -> _Fraction:
        operation, whole = node.op(), _Fraction(node, ca.SX(1), 0)
        if operation in (ca.OP_DIV, ca.OP_INV):
            top, bottom = (ca.SX(1), *operands(node))[-2:]
            a = self.fraction(top)
            if self.may_vanish(bottom):
                return _Fraction(a.top, a.bottom * bottom, a.poles + 1)
            return a._replace(top=a.top / bottom) if a.poles else whole
        if operation in (ca.OP_SQ, ca.OP_SQRT, *POWERS):
            base, exponent = (*operands(node), ca.SX(2 if operation == ca.OP_SQ else 0.5))[:2]
            a = self.fraction(base)
            if (constant(exponent) or 0) < 0 and not a.poles and self.may_vanish(base):
                return _Fraction(ca.SX(1), base**-exponent, 1)
            if not a.poles and _has_minus(exponent) and self.may_vanish(base):
                return _bounded(_Fraction(base, ca.SX(1), 1), exponent)
            return _bounded(a, exponent) if a.poles else whole
        if operation in SCALINGS:
            a = self.fraction(node.dep(0))
            return a._replace(top=with_operands(node, [a.top])) if a.poles else whole
        if operation not in (ca.OP_MUL, *SUMS):
            return whole
        a, b = map(self.fraction, operands(node))
        if not a.poles + b.poles:
            return whole
        if operation == ca.OP_MUL:
            return _Fraction(a.top * b.top, a.bottom * b.bottom, max(a.poles, b.poles))
        if ca.is_equal(a.bottom, b.bottom, 4):
            return a._replace(top=with_operands(node, [a.top, b.top]))
        top = with_operands(node, [a.top * b.bottom, b.top * a.bottom])
        return _Fraction(top, a.bottom * b.bottom, a.poles + b.poles)

    def cleared(self, divisor: Any) -> _Fraction | None:
        parts = _above_divisions(divisor)
        if any(part.is_constant() and not part.is_regular() for part in parts):
            return None
        operations = {part.op() for part in parts}
        if len(parts) >= _REACH or operations & EXPONENTIALS or not operations & _DIVIDING:
            return None
        top, bottom, poles = self.fraction(divisor)
        if poles > 1:  # where two poles meet, as in 1 / (1 / a + 1 / b), the sum is still infinite
            top = top + ca.logic_and(top == 0, bottom == 0)
        return _Fraction(top, bottom, poles) if 0 < poles <= 4 else None

    def finished(self, node: Any) -> Any:
        """Cleared again, the quotients of a recursion would grow into products that overflow."""
        self.fractions[node] = _Fraction(node, ca.SX(1), 0)
        return node

    def short_of_infinity(self, argument: Any) -> Any:
        """The argument of a function that saturates, with each divisor kept just off 0."""

        def enters(part: Any) -> bool:
            return part.element_hash() in inside

        def rule(part: Any, old: Any) -> Any:
            if part.op() not in (ca.OP_DIV, ca.OP_INV) or not self.may_vanish(part.dep(part.n_dep() - 1)):
                return None
            top, bottom = (ca.SX(1), *operands(part))[-2:]
            least = ca.fabs(top) / _HUGE
            return top / (bottom + (ca.fabs(bottom) < least) * ca.copysign(least, bottom))

        through = (*ARITHMETIC, *POWERS, ca.OP_FABS)
        parts = nearby(argument, _REACH, lambda part: part.op() in through)
        inside = {part.element_hash() for part in parts if part.op() in through}
        return rewritten([argument], rule, enters)[0]

    def rule(self, node: Any, old: Any) -> Any:
        operation = node.op()
        if node.element_hash() not in self.variables and all(part in self.fixed for part in operands(node)):
            self.fixed[node] = True
            return None
        if tests_finiteness(old):
            return old
        if operation in (*EXPONENTIALS, ca.OP_TANH, ca.OP_ERF):
            return with_operands(node, [self.short_of_infinity(node.dep(0))])
        if operation in POWERS and node.dep(0).is_constant():
            return with_operands(node, [node.dep(0), self.short_of_infinity(node.dep(1))])
        if operation == ca.OP_ATAN and node.dep(0).op() in (ca.OP_DIV, ca.OP_INV):
            top, bottom = (ca.SX(1), *operands(node.dep(0)))[-2:]
            if self.may_vanish(bottom):
                side = ca.copysign(ca.SX(1), bottom)
                return ca.atan2(top * side, bottom * side)
        if operation in (ca.OP_DIV, ca.OP_INV):
            top, bottom = (ca.SX(1), *operands(node))[-2:]
            fraction = self.cleared(bottom)
            return fraction and self.finished(top * fraction.bottom / fraction.top)
        if operation in POWERS and (constant(node.dep(1)) or 0) < 0:
            fraction = self.cleared(node.dep(0))
            return fraction and (fraction.bottom / fraction.top) ** -node.dep(1)
        return None


def without_poles(values: list[Any], z: Any) -> list[Any]:
    return rewritten(values, _Poles(z).rule)
