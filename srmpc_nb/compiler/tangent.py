"""Forward differentiation of scalar kernels. Each real gets a twin, whose lanes are its slopes."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from .simplify import simplify
from .tree import (
    LANES,
    REAL,
    Assign,
    Cell,
    Declare,
    If,
    Kernel,
    Loop,
    Operation,
    Statement,
    Storage,
    Variable,
    is_constant,
    kind_of,
    operate,
)


def _times(*factors: Any) -> Any:
    return factors[0] if len(factors) == 1 else operate("*", factors[0], _times(*factors[1:]))


def _over(a: Any, b: Any) -> Any:
    return operate("/", a, b)


def _plus_square(offset: float, sign: float, a: Any) -> Any:
    return operate("+", offset, _times(sign, a, a))


def _finite(value: Any) -> Any:
    """At the edge of a root's domain, where it would turn every direction's 0 into NaN."""
    return operate("select", operate("<", operate("abs", value), math.inf), value, 0.0)


def _sign(a: Any) -> Any:
    return operate("copysign", 1.0, a)


def _bell(a: Any, sign: float) -> Any:
    return _times(sign * 2 / math.sqrt(math.pi), operate("exp", _times(-1.0, a, a)))


def _squares(a: Any, b: Any) -> Any:
    return operate("+", _times(a, a), _times(b, b))


def _truncated(a: Any) -> Any:
    return operate("copysign", operate("floor", operate("abs", a)), a)


# The partial derivatives of each function, from its result and its arguments.
_PARTIALS: dict[str, Callable[..., tuple[Any, ...]]] = {
    "+": lambda f, a, b: (1.0, 1.0),
    "-": lambda f, a, b: (1.0, -1.0),
    "*": lambda f, a, b: (b, a),
    "/": lambda f, a, b: (_over(1.0, b), operate("neg", _over(f, b))),
    "neg": lambda f, a: (-1.0,),
    **dict.fromkeys(("abs", "fabs"), lambda f, a: (_sign(a),)),
    **dict.fromkeys(("floor", "ceil", "float"), lambda f, a: (0.0,)),
    "sqrt": lambda f, a: (_finite(_over(0.5, f)),),
    "exp": lambda f, a: (f,),
    "expm1": lambda f, a: (operate("+", f, 1.0),),
    "log": lambda f, a: (_over(1.0, a),),
    "log1p": lambda f, a: (_over(1.0, operate("+", a, 1.0)),),
    "sin": lambda f, a: (operate("cos", a),),
    "cos": lambda f, a: (operate("neg", operate("sin", a)),),
    "tan": lambda f, a: (_plus_square(1.0, 1.0, f),),
    "sinh": lambda f, a: (operate("cosh", a),),
    "cosh": lambda f, a: (operate("sinh", a),),
    "tanh": lambda f, a: (_plus_square(1.0, -1.0, f),),
    "asin": lambda f, a: (_over(1.0, operate("sqrt", _plus_square(1.0, -1.0, a))),),
    "acos": lambda f, a: (_over(-1.0, operate("sqrt", _plus_square(1.0, -1.0, a))),),
    "atan": lambda f, a: (_over(1.0, _plus_square(1.0, 1.0, a)),),
    "asinh": lambda f, a: (_over(1.0, operate("sqrt", _plus_square(1.0, 1.0, a))),),
    "acosh": lambda f, a: (_over(1.0, operate("sqrt", _plus_square(-1.0, 1.0, a))),),
    "atanh": lambda f, a: (_over(1.0, _plus_square(1.0, -1.0, a)),),
    "erf": lambda f, a: (_bell(a, 1.0),),
    "erfc": lambda f, a: (_bell(a, -1.0),),
    "atan2": lambda f, a, b: (_over(b, _squares(a, b)), operate("neg", _over(a, _squares(a, b)))),
    "hypot": lambda f, a, b: (_finite(_over(a, f)), _finite(_over(b, f))),
    "copysign": lambda f, a, b: (_times(_sign(a), _sign(b)), 0.0),
    "fmod": lambda f, a, b: (1.0, operate("neg", _truncated(_over(a, b)))),
    "pow": lambda f, a, b: (
        _finite(_times(b, operate("pow", a, operate("-", b, 1.0)))),
        _finite(_times(f, operate("log", a))),
    ),
}


def twin_name(name: str) -> str:
    return f"d_{name}"


def differentiated(kernels: Mapping[str, Kernel], constant: set[str]) -> dict[str, Kernel]:
    """The fields named in `constant` have no slopes. No kernel may have lanes, or return a real."""
    twins = _Twins(constant)
    assert all(kernel.returns != REAL for kernel in kernels.values())
    return {
        name: replace(kernel, body=simplify(twins.block(kernel.body))) for name, kernel in kernels.items()
    }


class _Twins:
    def __init__(self, constant: set[str]) -> None:
        self._constant = constant
        self._twins: dict[Any, Any] = {}

    def _storage(self, storage: Storage) -> Storage:
        return self._twins.setdefault(storage, replace(storage, name=twin_name(storage.name), kind=LANES))

    def _twin(self, place: Variable | Cell) -> Any:
        if isinstance(place, Variable):
            return self._twins.setdefault(place, Variable(twin_name(place.name), LANES, changes=True))
        if place.storage.home == "table" or (
            place.storage.home == "field" and place.storage.name in self._constant
        ):
            return 0.0
        return Cell(self._storage(place.storage), place.indices)

    def block(self, block: list[Statement]) -> list[Statement]:
        out: list[Statement] = []
        for statement in block:
            match statement:
                case Assign(target, value) if target.kind == REAL and not is_constant(self._twin(target)):
                    value, slope = self._both(value, out)
                    out += [Assign(self._twin(target), slope), Assign(target, value)]
                case If(condition, then, otherwise):
                    out.append(If(condition, self.block(then), self.block(otherwise)))
                case Loop():
                    out.append(replace(statement, body=self.block(statement.body)))
                case Declare(storage, cleared):
                    out += [statement, Declare(self._storage(storage), cleared)]
                case _:
                    out.append(statement)
        return out

    def _both(self, value: Any, out: list[Statement]) -> tuple[Any, Any]:
        """An expression as a short one, and its slopes. What it needs is appended to `out`."""
        if is_constant(value) or kind_of(value) != REAL:
            return value, 0.0
        if not isinstance(value, Operation):
            return value, self._twin(value)
        name = value.name
        operands, slopes = zip(*(self._both(argument, out) for argument in value.arguments), strict=True)
        result = operate(name, *operands)
        if name not in ("+", "-", "neg"):
            out.append(Assign(part := Variable("part", REAL), result))
            result = part
        if all(map(is_constant, slopes)):
            return result, 0.0
        if name == "select":
            return result, operate("select", operands[0], *slopes[1:])
        if name in ("min", "max"):
            beaten = operate("<" if name == "min" else ">", operands[1], operands[0])
            return result, operate("select", beaten, *reversed(slopes))
        total: Any = 0.0
        for partial, slope in zip(_PARTIALS[name](result, *operands), slopes, strict=True):
            total = operate("+", total, operate("*", slope, partial))
        return result, total
