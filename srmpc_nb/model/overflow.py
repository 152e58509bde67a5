"""Rewrite quotients and logarithms of exponentials, so that no part overflows where the whole is finite.

Such are sigmoids, softplus, softmax and 1 / cosh. Each part is read as a sum of terms,
`factor * exp(exponent)`, and the largest exponent of a denominator is taken out of both sides.
"""

import functools
import math
from typing import Any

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
    operands,
    rewritten,
    tests_finiteness,
    walk,
    with_operands,
)

Exponent = frozenset[tuple[int, float]]  # a weighted sum of nodes, by their numbers
Terms = dict[Exponent, Any]  # each factor under its exponent

_NONE: Exponent = frozenset()
_LARGE = 40.0  # below this exponent a sigmoid is worked out as it was written
# Beyond these arguments a function equals its limit, to the last digit.
_SATURATES = {ca.OP_TANH: 40.0, ca.OP_ERF: 10.0, ca.OP_ATAN: 1e17}
_HUGE, _FROZEN = 1e300, 1e100
GUARDS = {_HUGE, _FROZEN}  # the numbers in a formula that are not the user's, and may be any large ones
_SMALLEST = -746.0


def _plus(a: Exponent, b: Exponent, times: float = 1) -> Exponent:
    weights = dict(a)
    for key, weight in b:
        weights[key] = weights.get(key, 0) + times * weight
    return frozenset(item for item in weights.items() if item[1])


def _above_infinity(exponent: Any) -> Any:
    """So that 0 times it is 0."""
    return ca.fmax(exponent, -_HUGE)


def _frozen_if_huge(node: Any) -> Any:
    """The same value, with no slope where a bound that cuts it off would multiply infinity by 0."""
    return ca.if_else(ca.fabs(node) > _FROZEN, ca.floor(node), node)


def _is_exponential(node: Any) -> bool:
    return node.op() in EXPONENTIALS or (node.op() in POWERS and (constant(node.dep(0)) or 0) > 0)


class _Exponentials:
    def __init__(self) -> None:
        self.nodes: list[Any] = []  # numbered, since the order of a sum must not depend on addresses
        self.numbers: ByNode[int] = ByNode()
        self.terms: ByNode[Terms] = ByNode()
        self.inverses: ByNode[Any] = ByNode()
        self.grows: ByNode[bool] = ByNode()  # True if it can overflow, False if it is a rewritten quotient
        self.wild: ByNode[bool] = ByNode()  # it can be infinite at an ordinary point
        self.shares: list[list[tuple[Exponent, Any]]] = []  # exponentials that are already worked out

    def exponent(self, node: Any, weight: float = 1) -> Exponent:
        while True:
            if node.op() in SCALINGS:
                node, weight = node.dep(0), weight * (-1 if node.op() == ca.OP_NEG else 2)
            elif node.op() == ca.OP_MUL and any(part.is_constant() for part in operands(node)):
                number, node = sorted(operands(node), key=lambda part: not part.is_constant())
                weight *= float(number)
            else:
                if node not in self.numbers:
                    self.numbers[node] = len(self.nodes)
                    self.nodes.append(node)
                return frozenset({(self.numbers[node], weight)})

    def parts(self, exponent: Exponent) -> list[tuple[Any, float]]:
        return [(self.nodes[key], weight) for key, weight in sorted(exponent)]

    def value(self, exponent: Exponent) -> Any:
        return sum((weight * node for node, weight in self.parts(exponent)), ca.SX(0))

    def is_wild(self, *exponents: Exponent) -> bool:
        return any(node in self.wild for exponent in exponents for node, _ in self.parts(exponent))

    @staticmethod
    def guarded_exp(argument: Any, wild: bool) -> Any:
        return ca.if_else(argument < _SMALLEST, 0, ca.exp(argument)) if wild else ca.exp(argument)

    def exp(self, exponent: Exponent) -> Any:
        for (a, first), (b, second) in self.shares[-1:] if exponent else ():
            for m, n in ((1, 0), (0, 1), (1, 1), (2, 0), (0, 2), (0, 3)):
                if _plus(_plus(_NONE, a, m), b, n) == exponent:
                    return first**m * second**n
        return self.guarded_exp(self.value(exponent), self.is_wild(exponent))

    def total(self, terms: Terms) -> Any:
        return sum((factor * self.exp(exponent) for exponent, factor in terms.items()), ca.SX(0))

    def pivot(self, terms: Terms) -> tuple[Any, Any, Exponent]:
        """For two terms: whether the first is far larger, their bounded ratio, and what is taken out."""
        (a, factor), (b, _) = sorted(terms.items(), key=lambda term: not term[0])
        gap, wild = self.value(_plus(a, b, -1)), self.is_wild(a, b)
        large = gap > _LARGE if factor.is_constant() else ca.logic_and(gap > _LARGE, factor != 0)
        small = self.guarded_exp(gap * (1 - 2 * large), wild)
        taken = blend(large, _above_infinity(self.value(a)), _above_infinity(self.value(b)))
        if wild:
            taken = ca.if_else(large, self.value(a), self.value(b))
            self.wild[taken] = True
        out = self.exponent(taken)
        self.shares.append(
            [(_plus(a, out, -1), blend(large, 1, small)), (_plus(b, out, -1), blend(large, small, 1))]
        )
        return large, small, out

    def single(self, terms: Terms) -> tuple[Exponent, Any]:
        """The sum as one term, whose factor does not overflow."""
        if len(terms) == 1:
            return next(iter(terms.items()))
        if len(terms) == 2:
            _, small, out = self.pivot(terms)
            first, second = terms.values()
            if first.is_constant() and constant(first) == constant(second):
                return out, first * (1 + small)
        else:  # a whole number has no slope, and so no kink
            out = self.exponent(ca.floor(functools.reduce(ca.fmax, map(self.value, terms))))
        return out, self.total({_plus(exponent, out, -1): factor for exponent, factor in terms.items()})

    def of_exponential(self, node: Any) -> Terms:
        operation, z = node.op(), node.dep(node.n_dep() - 1)
        if operation in (ca.OP_EXP, *POWERS):
            return {self.exponent(z, 1 if operation == ca.OP_EXP else math.log(float(node.dep(0)))): ca.SX(1)}
        if operation == ca.OP_COSH:
            size = z * (1 - 2 * (z < 0))
            small, out = ca.exp(-size), self.exponent(size)
            self.shares.append([(_plus(_NONE, out, -1), small), (_NONE, ca.SX(1))])
            return {out: (1 + small * small) / 2}
        z = ca.fmin(_above_infinity(z), _HUGE)
        if operation == ca.OP_EXPM1:
            large = z > _LARGE
            return {self.exponent(large * z): ca.expm1((1 - large) * z) + large}
        side = (z > _LARGE) - (z < -_LARGE)
        return {self.exponent(side * z): ca.sinh((1 - side * side) * z) + side / 2}

    def quotient(self, top: Terms, bottom: Terms) -> tuple[Terms, Any]:
        """The terms over one divisor."""
        out, divisor = self.single(bottom)
        return {_plus(exponent, out, -1): factor for exponent, factor in top.items()}, divisor

    def power(self, terms: Terms, exponent: Any) -> Terms:
        out, factor = self.single(terms)
        known = constant(exponent)
        scaled = self.exponent(exponent * self.value(out)) if known is None else _plus(_NONE, out, known)
        return {scaled: factor**exponent}

    def combined(self, node: Any) -> Terms:
        operation = node.op()
        if _is_exponential(node):
            return self.of_exponential(node)
        # A rewritten quotient is of ordinary size, so a sum takes it as it is.
        kinds = (True,) if operation in SUMS else (True, False)
        found = [
            self.terms[part] if self.grows.get(part) in kinds else {_NONE: part} for part in operands(node)
        ]
        a, b = found[0], found[-1]
        if operation in SCALINGS:
            return {exponent: with_operands(node, [factor]) for exponent, factor in a.items()}
        if operation in SUMS:
            zero = ca.SX(0)
            return {key: ca.SX.binary(operation, a.get(key, zero), b.get(key, zero)) for key in a | b}
        if operation == ca.OP_MUL:
            a, b = sorted((a, b), key=len)
            out, times = self.single(a)
            return {_plus(exponent, out): factor * times for exponent, factor in b.items()}
        if operation == ca.OP_DIV:
            top, divisor = self.quotient(a, b)
            return {exponent: factor / divisor for exponent, factor in top.items()}
        known = {ca.OP_SQ: 2, ca.OP_SQRT: 0.5, ca.OP_INV: -1}
        return self.power(a, ca.SX(known[operation]) if operation in known else node.dep(1))

    def terms_of(self, root: Any) -> Terms:
        """Worked out only when a quotient or a logarithm asks, since most exponentials meet neither."""

        def is_open(node: Any) -> bool:
            return node in self.grows and node not in self.terms

        for node in walk([root], lambda node: is_open(node) and not _is_exponential(node)):
            if is_open(node):
                self.terms[node] = self.combined(node)
        return self.terms[root] if root in self.grows else {_NONE: root}

    def logarithm(self, node: Any) -> Any:
        terms = self.terms_of(node.dep(0))
        if node.op() == ca.OP_LOG:
            out, factor = self.single(terms)
            return ca.log(factor) + self.value(out)
        exponent, factor = self.single(terms)
        if not exponent:
            return node
        large, small, out = self.pivot({exponent: factor, _NONE: ca.SX(1)})
        if factor.is_one():
            return ca.log1p(small) + self.value(out)
        return (
            ca.log1p((1 - large) * factor * small) + ca.log(blend(large, factor + small, 1)) + self.value(out)
        )

    def saturated(self, node: Any) -> Any:
        operation, argument = node.op(), node.dep(0)
        if operation in (ca.OP_EXP, ca.OP_EXPM1):
            return ca.if_else(argument < _SMALLEST, ca.SX.unary(operation, ca.SX(-math.inf)), node)
        limit = ca.SX.unary(operation, ca.SX(math.inf)) * ca.sign(argument)
        return ca.if_else(ca.fabs(argument) > _SATURATES[operation], limit, node)

    def over(self, numerator: Any, denominator: Any) -> Any:
        top, divisor = self.quotient(self.terms_of(numerator), self.terms_of(denominator))
        result = self.total(top) / divisor
        self.terms[result] = {exponent: factor / divisor for exponent, factor in top.items()}
        return result

    def shifted(self, node: Any) -> Any:
        """A quotient, or a product with one, from its terms."""
        if node.op() == ca.OP_DIV:
            numerator, denominator = operands(node)
            if numerator not in self.grows:  # CasADi makes w / (1 + e) of w * sigmoid, for every weight
                if denominator not in self.inverses:
                    self.inverses[denominator] = self.over(ca.SX(1), denominator)
                inverse = self.inverses[denominator]
                result = numerator * inverse
                self.terms[result] = {key: numerator * factor for key, factor in self.terms[inverse].items()}
            else:
                result = self.over(numerator, denominator)
        else:
            self.grows[node] = True
            terms = self.terms_of(node)
            result = self.total(terms)
            self.terms[result] = terms
        return result

    def rule(self, node: Any, old: Any) -> Any:
        operation, parts = node.op(), operands(node)
        if tests_finiteness(old):
            return old
        if not parts:
            return None
        grows = [self.grows.get(part) for part in parts]
        wild = any(part in self.wild for part in parts)
        if operation in (ca.OP_LOG, ca.OP_LOG1P):
            if grows[0] or (grows[0] is not None and operation == ca.OP_LOG):
                return self.logarithm(node)
            self.wild[node] = True
            return None
        if _is_exponential(node):
            result = self.saturated(node) if wild and operation in (ca.OP_EXP, ca.OP_EXPM1) else node
            if result is not node:
                self.terms[result] = self.of_exponential(node)
            self.grows[result] = self.wild[result] = True
            return result
        if operation in _SATURATES:
            return self.saturated(node) if wild else None
        if wild and operation in (ca.OP_FMIN, ca.OP_FMAX):
            return with_operands(node, [_frozen_if_huge(a) if a in self.wild else a for a in parts])
        if operation not in (*ARITHMETIC, *POWERS, ca.OP_SQRT):
            if wild and operation in (ca.OP_FABS, ca.OP_IF_ELSE_ZERO):
                self.wild[node] = True
            return None
        inverts = operation in POWERS and (constant(parts[1]) or -1) < 0
        grows = grows[:1] if operation in POWERS else grows
        if ((operation in (ca.OP_DIV, ca.OP_INV) or inverts) and grows[-1]) or (
            operation in (ca.OP_MUL, ca.OP_DIV) and set(grows) == {True, False}
        ):
            result = self.shifted(node)
            divisor = parts[0] if inverts else parts[-1]
            # 1 / exp(z) is an exponential again, and a power whose sign is not known may be one.
            again = (
                _is_exponential(divisor) and divisor.op() in (ca.OP_EXP, *POWERS) and operation != ca.OP_MUL
            )
            self.grows[result] = again or (inverts and not parts[1].is_constant())
            return result
        if any(grows) or (False in grows and operation not in SUMS):
            self.grows[node] = any(grows)
        if wild or (inverts and parts[1].is_constant()):
            self.wild[node] = True
        return None


def without_overflow(values: list[Any]) -> list[Any]:
    return rewritten(values, _Exponentials().rule)
