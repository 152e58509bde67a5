"""From traced functions to the sparse functions of one point that the kernels expand."""

import math
from collections.abc import Mapping
from typing import Any

import casadi as ca

from ..layout.function_code import FunctionCode
from .printing import function_source, named
from .signature import Signature
from .tracing import Entries, Traced

_BASE = "max({0}, 0.0) if parameters.lenient else {0}"
_LENIENT = {ca.OP_SQRT: f"math.sqrt({_BASE})"}
_LENIENT |= dict.fromkeys((ca.OP_POW, ca.OP_CONSTPOW), f"math.pow({_BASE}, {{1}})")
_BRANCHES = {ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX, ca.OP_SIGN, ca.OP_COPYSIGN, ca.OP_LT, ca.OP_LE}
_BRANCHES |= {ca.OP_FLOOR, ca.OP_CEIL, ca.OP_FMOD, ca.OP_REMAINDER}


class Derivatives:
    """Of one function, in z = (x, θ, u). `given` holds it under 0, and any that the user derived by order.

    Users give none in the parameters, so with learnt parameters all are CasADi's.
    """

    def __init__(
        self, given: Mapping[int, Traced], signature: Signature, learnt: tuple[int, ...] = ()
    ) -> None:
        self.point = x, u, p = signature.symbols()
        self.z = ca.vertcat(x, *(p[i] for i in learnt), u)
        self.n_rows = given[0].shape[0]
        self._learnt = learnt
        self._given = {order: traced for order, traced in given.items() if order == 0 or not learnt}
        # Reverse mode would carry a NaN out of the branch of a `where` that is not taken.
        selects = any(ca.OP_IF_ELSE_ZERO in traced.operations() for traced in given.values())
        self._options = {"allow_reverse": not selects}
        self._found: dict[int, Entries] = {}

    def _of(self, entries: Entries) -> Entries:
        """The derivative of each entry, under its index and one more."""
        indices = list(entries)
        jacobian = ca.jacobian(ca.vertcat(ca.SX(0, 1), *entries.values()), self.z, self._options)
        found = zip(*jacobian.sparsity().get_triplet(), jacobian.nonzeros(), strict=True)
        kept = {(*indices[row], column): value for row, column, value in found if not value.is_zero()}
        return dict(sorted(kept.items()))

    def entries(self, order: int) -> Entries:
        if order not in self._found:
            self._found[order] = (
                self._as_given(order) if order in self._given else self._of(self.entries(order - 1))
            )
        return self._found[order]

    def _as_given(self, order: int) -> Entries:
        entries = self._given[order].at(self.point)
        if order and self._given[order].operations() & _LENIENT.keys():
            # As in a traced root, an infinite slope at exactly 0 is taken to be ±1.
            return {
                index: ca.if_else(ca.fabs(value) == math.inf, ca.sign(value), value)
                for index, value in entries.items()
            }
        return entries

    def lower_hessians(self) -> Entries:
        return {(i, a, b): entry for (i, a, b), entry in self.entries(2).items() if a >= b}

    def code(self, order: int, forecast_at: tuple[int, ...] = (), *, lenient: bool = False) -> FunctionCode:
        """With the derivatives up to this order. If `lenient`, `parameters.lenient` keeps its roots real."""
        p, jacobian = self.point[2], self.entries(1)
        hessian = self.lower_hessians() if order > 1 else {}
        curved = sorted({a for index in hessian for a in index[1:]})
        pairs = {pair: q for q, pair in enumerate(sorted({index[1:] for index in hessian}))}
        places, size = [f"z[{a}]" for a in range(self.z.numel())], self.z.numel()
        reads = {}
        for n, i in enumerate(forecast_at):
            if i in self._learnt:  # that entry of θ is the forecast's error
                a = self.point[0].numel() + self._learnt.index(i)
                places[a] = f"(z[{a}] + z[{size + n}])"
            else:
                reads[f"z[{size + n}]"] = p[i]
        reads = {place: self.z[a] for a, place in enumerate(places)} | reads
        reads |= {
            f"parameters.params[{i}]": p[i] for i in range(p.numel()) if i not in self._learnt + forecast_at
        }

        def source(head: str, results: list[tuple[str, Any]], symbols: Any = ()) -> str:
            return function_source(
                f"def {head}:", reads | dict(symbols), results, _LENIENT if lenient else None
            )

        values = [(f"values[{i}] =", self.entries(0).get((i,), 0)) for i in range(self.n_rows)]
        sources = [
            source("value(parameters, f, z, values)", values),
            source("slope(parameters, f, z, values, slopes)", values + _packed("slopes", jacobian)),
        ]
        if order > 1:
            sources.append(source("hessian(parameters, f, z, second)", _packed("second", hessian)))
        if order > 2:
            mu, M = ca.SX.sym("mu", self.n_rows), ca.SX.sym("M", len(pairs))
            terms = self._third({index: mu[index[0]] * M[pairs[index[1:]]] for index in hessian})
            results = [(f"out[{c}] +=", term) for c, term in terms]
            sources.append(
                source("third(parameters, f, z, mu, M, out)", results, named("mu", mu) | named("M", M))
            )
        return FunctionCode(
            n_rows=self.n_rows,
            jacobian_at=tuple((i, a) for i, a in jacobian),
            curved=tuple(curved),
            pair_at=tuple((curved.index(a), curved.index(b)) for a, b in pairs),
            hessian_at=tuple((index[0], pairs[index[1:]]) for index in hessian),
            sources=tuple(sources),
            nonlinear_rows=self._nonlinear_rows(),
            smooth=not self._given[0].operations() & _BRANCHES,
        )

    def _nonlinear_rows(self) -> tuple[int, ...]:
        """A row with a kink is one, although it has no Hessian."""
        variables = {symbol.element_hash() for symbol in ca.symvar(self.z)}
        varying = (
            index[0]
            for index, slope in self.entries(1).items()
            if any(symbol.element_hash() in variables for symbol in ca.symvar(slope))
        )
        return tuple(sorted(set(varying)))

    def _third(self, weights: Entries) -> list[tuple[int, Any]]:
        """The terms of the gradient of the weighted sum of the Hessians' entries."""
        if 3 in self._given:
            return [
                (c, weights[i, a, b] * t)
                for (i, a, b, c), t in self.entries(3).items()
                if (i, a, b) in weights
            ]
        total = sum((weight * self.entries(2)[index] for index, weight in weights.items()), ca.SX(0))
        return [(index[0], value) for index, value in self._of({(): total}).items()]

    def njit_sources(self, names: tuple[str, ...]) -> list[str]:
        """The function and two derivatives, as a user would write them for `Model.from_njit`."""
        parts = zip("xup", self.point, strict=True)
        reads = {text: symbol for letter, part in parts for text, symbol in named(letter, part).items()}
        sources = []
        for name, entries in zip(
            names, (self.entries(0), self.entries(1), self.lower_hessians()), strict=False
        ):
            results = [(_targets(index), value) for index, value in entries.items()]
            source = function_source(f"@njit\ndef {name}(x, u, p, out):", reads, results)
            sources.append(source.replace("math.fmod", "np.fmod"))  # Numba has only the second
        return sources


def _packed(name: str, entries: Entries) -> list[tuple[str, Any]]:
    return [(f"{name}[{e}] =", value) for e, value in enumerate(entries.values())]


def _targets(index: tuple[int, ...]) -> str:
    """The entry, and for a Hessian its mirror image."""
    places = dict.fromkeys([index, (index[0], *index[:0:-1])])
    return " ".join(f"out[{', '.join(map(str, place))}] =" for place in places)
