"""From traced functions to the sparse functions of one point that the kernels expand."""

import math
import re
from collections.abc import Collection, Mapping
from typing import Any

import casadi as ca

from ..kernels.tolerances import tolerances
from ..layout.function_code import Data, FunctionCode
from .calls import Opened
from .instructions import finite_forms
from .printing import Printed, named, printed
from .signature import Signature
from .tape import TOLERANCE
from .tracing import Entries, Index, Traced

_BASE = "max({0}, 0.0) if parameters.lenient else {0}"
_LENIENT = {ca.OP_SQRT: f"math.sqrt({_BASE})"}
_LENIENT |= dict.fromkeys((ca.OP_POW, ca.OP_CONSTPOW), f"math.pow({_BASE}, {{1}})")
_BRANCHES = {ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX, ca.OP_SIGN, ca.OP_COPYSIGN, ca.OP_LT, ca.OP_LE}
_BRANCHES |= {ca.OP_FLOOR, ca.OP_CEIL, ca.OP_FMOD, ca.OP_REMAINDER}

MOST_OPERATIONS = 1_500_000  # of a derivative. A build then stays within 2 GiB

_PLAIN_ENTRY = """@njit
def entry(table, index):
    return table[int(min(max(0.0, index), len(table) - 1))]
"""


def _column(values: Any) -> Any:
    return ca.vertcat(ca.SX(0, 1), *values)


def _check_size(operations: int, reverses: bool) -> None:
    if operations > MOST_OPERATIONS:
        raise ValueError(
            f"a function is too large: a derivative that is needed takes about {operations:,} operations, "
            f"and may take {MOST_OPERATIONS:,}" + ". Without np.where it would be smaller" * (not reverses)
        )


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
        self._reverses = not any(ca.OP_IF_ELSE_ZERO in traced.operations() for traced in given.values())
        rows = given[0].at(self.point)
        self._calls = Opened(list(rows.values()), ca.OP_CALL in given[0].operations())
        self._found = {0: dict(zip(rows, self._calls.values, strict=True))}  # with the calls open

    def _of(self, entries: Entries, variables: Any = None, reverses: bool = False) -> Entries:
        """The derivative of each entry, under its index and one more."""
        indices, column = list(entries), _column(entries.values())
        variables, reverses = self.z if variables is None else variables, reverses or self._reverses
        directions = min(len(indices) if reverses else math.inf, variables.numel())
        if (size := ca.n_nodes(column)) * directions > MOST_OPERATIONS:
            sparsity = ca.jacobian_sparsity(column, variables)
            sides = [sparsity, *[sparsity.T] * reverses]
            directions = min(side.uni_coloring().size2() for side in sides)
            directions = 0 if ca.is_linear(column, variables) else directions
        _check_size(size * directions, reverses)
        jacobian = ca.jacobian(column, variables, {"allow_reverse": reverses})
        _check_size(ca.n_nodes(jacobian) if len(indices) > 1 else 0, reverses)
        found = zip(*jacobian.sparsity().get_triplet(), jacobian.nonzeros(), strict=True)
        kept = {(*indices[row], column): value for row, column, value in found if not value.is_zero()}
        return dict(sorted(kept.items()))

    def _open(self, order: int) -> Entries:
        if order not in self._found:
            self._found[order] = (
                self._as_given(order) if order in self._given else self._of(self._open(order - 1))
            )
        return self._found[order]

    def entries(self, order: int) -> Entries:
        found = self._open(order)
        return dict(zip(found, self._calls.closed(list(found.values())), strict=True))

    def inputs_with_slope(self) -> list[bool]:
        values, u = _column(self._open(0).values()), self.point[1]
        direction = ca.SX.sym("direction", u.numel())
        return list(ca.which_depends(ca.jtimes(values, u, direction), direction, 1, False))

    def _as_given(self, order: int) -> Entries:
        entries = self._given[order].at(self.point)
        if self._given[order].operations() & _LENIENT.keys():
            # As in a traced root, an infinite slope at exactly 0 is taken to be ±1.
            return {
                index: ca.if_else(ca.fabs(value) == math.inf, ca.sign(value), value)
                for index, value in entries.items()
            }
        return entries

    def _lower_hessians(self) -> Entries:
        return {(i, a, b): entry for (i, a, b), entry in self._open(2).items() if a >= b}

    def _reads(self, forecast_at: tuple[int, ...]) -> dict[str, Any]:
        """Each symbol, under the text by which a kernel reads it."""
        p, size = self.point[2].nonzeros(), self.z.numel()
        places, reads = [f"z[{a}]" for a in range(size)], {}
        for n, i in enumerate(forecast_at):
            if i in self._learnt:  # that entry of θ is the forecast's error
                a = self.point[0].numel() + self._learnt.index(i)
                places[a] = f"(z[{a}] + z[{size + n}])"
            else:
                reads[f"z[{size + n}]"] = p[i]
        constant = {
            f"parameters.params[{i}]": p[i] for i in range(len(p)) if i not in self._learnt + forecast_at
        }
        return dict(zip(places, self.z.nonzeros(), strict=True)) | reads | constant

    def code(
        self,
        order: int,
        forecast_at: tuple[int, ...] = (),
        *,
        lenient: bool = False,
        contractions: Collection[str] = (),
    ) -> FunctionCode:
        """With the derivatives up to this order. If `lenient`, `parameters.lenient` keeps its roots real.

        A large function whose callers need only some `contractions` of its Hessians gets those instead.
        """
        reads, jacobian, functions = self._reads(forecast_at), self._open(1), list[Printed]()

        forms = dict(_LENIENT) if lenient else {}

        def define(head: str, results: list[tuple[str, Any]], **vectors: Any) -> None:
            symbols = reads | {text: s for name, v in vectors.items() for text, s in named(name, v).items()}
            closed = self._calls.closed([ca.SX(value) for _, value in results])
            results = [(start, value) for (start, _), value in zip(results, closed, strict=True)]
            functions.append(printed(f"def {head}:", symbols, results, forms))

        values = [(f"values[{i}] =", self._open(0).get((i,), 0)) for i in range(self.n_rows)]
        define("value(parameters, f, z, values)", values)
        define("slope(parameters, f, z, values, slopes)", values + _packed("slopes", jacobian))
        by_direction = order > 1 and bool(contractions) and functions[1].is_tape and 2 not in self._given
        hessian = (
            self._hessian_pattern() if by_direction else list(self._lower_hessians()) if order > 1 else []
        )
        curved = sorted({a for index in hessian for a in index[1:]})
        pairs = {pair: q for q, pair in enumerate(sorted({index[1:] for index in hessian}))}
        mu, M = ca.SX.sym("mu", self.n_rows), ca.SX.sym("M", len(pairs))
        if by_direction:
            # These must run in reverse. Where the slopes are finite, what is not lies in a branch not taken.
            forms |= {} if self._reverses else finite_forms(forms)
            self._define_contractions(define, contractions, hessian, pairs, mu, M)
        elif order > 1:
            define("hessian(parameters, f, z, second)", _packed("second", self._lower_hessians()))
        if order > 2 and not by_direction:
            terms = self._third({index: mu[index[0]] * M[pairs[index[1:]]] for index in hessian})
            define("third(parameters, f, z, mu, M, out)", [(f"out[{c}] +=", t) for c, t in terms], mu=mu, M=M)
        return FunctionCode(
            n_rows=self.n_rows,
            jacobian_at=tuple((i, a) for i, a in jacobian),
            curved=tuple(curved),
            pair_at=tuple((curved.index(a), curved.index(b)) for a, b in pairs),
            hessian_at=tuple((index[0], pairs[index[1:]]) for index in hessian),
            sources=tuple(function.source for function in functions),
            nonlinear_rows=self._nonlinear_rows(),
            forecast_rows=self._forecast_rows(forecast_at),
            smooth=not self._given[0].operations() & _BRANCHES,
            by_direction=by_direction,
            data=tuple(dict.fromkeys(data for function in functions for data in function.data)),
        )

    def _forecast_rows(self, forecast_at: tuple[int, ...]) -> tuple[int, ...]:
        if not forecast_at:
            return ()
        slopes, forecasts = self.entries(1), _column(self.point[2][i] for i in forecast_at)
        moves = ca.which_depends(_column(slopes.values()), forecasts, 1, True) if slopes else ()
        return tuple(sorted({row for (row, _), each in zip(slopes, moves, strict=True) if each}))

    def _hessian_pattern(self) -> list[Index]:
        indices = list(self._open(1))
        found = ca.jacobian_sparsity(_column(self._open(1).values()), self.z).get_triplet()
        both = {(*indices[e], b) for e, b in zip(*found, strict=True)}
        return sorted((i, a, b) for i, a, b in both if a >= b and (i, b, a) in both)

    def _define_contractions(
        self,
        define: Any,
        wanted: Collection[str],
        hessian: list[Index],
        pairs: dict[Index, int],
        mu: Any,
        M: Any,
    ) -> None:
        """Each is the gradient of one number, or the Jacobian of such a gradient."""

        def gradient(total: Any, variables: Any = None) -> list[tuple[str, Any]]:
            return [(f"out[{a}] +=", value) for (a,), value in self._of({(): total}, variables, True).items()]

        def total(weights: Any, values: Any) -> Any:
            return ca.dot(weights, _column(values))

        if "jacobian_gradient" in wanted:
            bent = sorted({(i, a) for i, *pair in hessian for a in pair})
            J_bar = ca.SX.sym("J_bar", len(bent))
            results = gradient(total(J_bar, (self._open(1).get(index, 0) for index in bent)))
            define("jacobian_gradient(parameters, f, z, J_bar, out)", results, J_bar=J_bar)
        if "weighted_hessian" in wanted:
            rows = (self._open(0).get((i,), 0) for i in range(self.n_rows))
            found = self._of(self._of({(): total(mu, rows)}, reverses=True))
            H = {pair: found.get(pair, 0) for pair in pairs}
            define("weighted_hessian(parameters, f, z, mu, H)", _packed("H", H), mu=mu)
            if "third" in wanted:
                trace = total(M, H.values())
                define("traces(parameters, f, z, M, out)", gradient(trace, mu), M=M)
                define("third(parameters, f, z, mu, M, out)", gradient(trace), mu=mu, M=M)

    def _nonlinear_rows(self) -> tuple[int, ...]:
        """A row with a kink is one, although it has no Hessian."""
        slopes = self.entries(1)
        varies = ca.which_depends(_column(slopes.values()), self.z, 1, True) if slopes else []
        return tuple(sorted({index[0] for index, each in zip(slopes, varies, strict=True) if each}))

    def _third(self, weights: Entries) -> list[tuple[int, Any]]:
        """The terms of the gradient of the weighted sum of the Hessians' entries."""
        if 3 in self._given:
            return [
                (c, weights[i, a, b] * t) for (i, a, b, c), t in self._open(3).items() if (i, a, b) in weights
            ]
        total = sum((weight * self._open(2)[index] for index, weight in weights.items()), ca.SX(0))
        return [(index[0], value) for index, value in self._of({(): total}).items()]

    def njit_sources(self, names: tuple[str, ...]) -> list[str]:
        """The function and two derivatives, as a user would write them for `Model.from_njit`."""
        parts = zip("xup", self.point, strict=True)
        reads = {text: symbol for letter, part in parts for text, symbol in named(letter, part).items()}
        sources, data = [], dict[Data, None]()
        for order, name in enumerate(names[:3]):
            entries = self.entries(order).items()
            results = [(_targets(index), value) for index, value in entries if index[1:] >= index[:0:-1]]
            function = printed(f"@njit\ndef {name}(x, u, p, out):", reads, results, longest_line=math.inf)
            source = function.source.replace("math.fmod", "np.fmod")  # Numba has only the second
            source = source.replace(TOLERANCE, repr(tolerances(False).newton))
            sources.append(re.sub(r"(?<=entry\()f\.|any_lane", "", source))
            data |= dict.fromkeys(function.data)
        tables = (f"{each.name} = np.array({each.values.tolist()})\n" for each in data)
        tables = (re.sub(r"\b(inf|nan)\b", r"math.\1", table) for table in tables)
        return [*tables, *[_PLAIN_ENTRY] * bool(data), *sources]


def _packed(name: str, entries: Entries) -> list[tuple[str, Any]]:
    return [(f"{name}[{e}] =", value) for e, value in enumerate(entries.values())]


def _targets(index: tuple[int, ...]) -> str:
    """The entry, and for a Hessian its mirror image."""
    places = dict.fromkeys([index, (index[0], *index[:0:-1])])
    return " ".join(f"out[{', '.join(map(str, place))}] =" for place in places)
