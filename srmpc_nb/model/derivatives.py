"""From traced functions to the sparse functions of one point that the kernels expand."""

import math
from typing import Any

import casadi as ca

from ..compiler.layout import ModelCode
from .printing import function_source, named
from .tracing import Entries, Traced

_BASE = "max({0}, 0.0) if ws.lenient else {0}"
_LENIENT = {ca.OP_SQRT: f"math.sqrt({_BASE})"}
_LENIENT |= dict.fromkeys((ca.OP_POW, ca.OP_CONSTPOW), f"math.pow({_BASE}, {{1}})")


class Derivatives:
    """Derivatives in z = (x, θ, u): the user's where they were given, and otherwise CasADi's.

    Users give none in the parameters, so with learnt parameters all are CasADi's.
    """

    def __init__(self, traced: dict[str, Traced], learnt: tuple[int, ...]) -> None:
        sizes = traced["rhs"].function.size1_in
        self.point = [ca.SX.sym(letter, sizes(i)) for i, letter in enumerate("xup")]
        x, u, p = self.point
        self.z = ca.vertcat(x, *(p[i] for i in learnt), u)
        self.learnt = learnt
        self.traced = {name: t for name, t in traced.items() if not learnt or name in ("rhs", "measure")}
        # Reverse mode would carry a NaN out of the branch of a `where` that is not taken.
        selects = any(ca.OP_IF_ELSE_ZERO in function.operations() for function in traced.values())
        self._options = {"allow_reverse": not selects}

    def of(self, entries: Entries) -> Entries:
        """The derivative of each entry, under its index and one more."""
        indices = list(entries)
        jacobian = ca.jacobian(ca.vertcat(ca.SX(0, 1), *entries.values()), self.z, self._options)
        found = zip(*jacobian.sparsity().get_triplet(), jacobian.nonzeros(), strict=True)
        kept = {(*indices[row], column): value for row, column, value in found if not value.is_zero()}
        return dict(sorted(kept.items()))

    def given(self, name: str) -> Entries:
        function = self.traced[name]
        entries = function.at(self.point)
        if len(function.shape) > 1 and function.operations() & _LENIENT.keys():
            # As in a traced root, an infinite slope at exactly 0 is taken to be ±1.
            return {
                index: ca.if_else(ca.fabs(value) == math.inf, ca.sign(value), value)
                for index, value in entries.items()
            }
        return entries

    def first_two(self, value: str, jacobian: str, hessian: str) -> tuple[Entries, Entries, Entries]:
        """A function, its Jacobian, and the lower triangles of its Hessians."""
        values = self.given(value)
        first = self.given(jacobian) if jacobian in self.traced else self.of(values)
        second = self.given(hessian) if hessian in self.traced else self.of(first)
        return values, first, {(i, a, b): entry for (i, a, b), entry in second.items() if a >= b}

    def code(self) -> ModelCode:
        x, u, p = self.point
        nx = x.numel()
        values, jacobian, hessian = self.first_two("rhs", "jacobian", "hessian")
        curved = sorted({a for index in hessian for a in index[1:]})
        pairs = sorted({index[1:] for index in hessian})
        pair_number = {pair: q for q, pair in enumerate(pairs)}
        mu, M_s = ca.SX.sym("mu", nx), ca.SX.sym("M_s", len(pairs))
        weight = {index: mu[index[0]] * M_s[pair_number[index[1:]]] for index in hessian}
        if "third" in self.traced:
            terms = [
                (c, weight[i, a, b] * t)
                for (i, a, b, c), t in self.given("third").items()
                if (i, a, b) in weight
            ]
        else:
            terms = self._gradient(sum((weight[index] * hessian[index] for index in hessian), ca.SX(0)))
        phi = [(f"phi[{i}] =", values.get((i,), 0)) for i in range(nx)]
        functions: dict[str, tuple[str, dict[str, Any], list[tuple[str, Any]]]] = {
            "model_value": ("phi", {}, phi),
            "model_slope": ("phi, phi_z", {}, phi + _packed("phi_z", jacobian)),
            "model_hessian": ("phi_zz", {}, _packed("phi_zz", hessian)),
            "model_third": (
                "mu, M_s, out",
                named("mu", mu) | named("M_s", M_s),
                [(f"out[{c}] +=", term) for c, term in terms],
            ),
        }
        ny = self.traced["measure"].shape[0] if "measure" in self.traced else 0
        if ny:
            functions |= self._sensor_functions(ny, nx + len(self.learnt))
        reads = named("z", self.z) | {
            f"ws.params[{i}]": p[i] for i in range(p.numel()) if i not in self.learnt
        }
        return ModelCode(
            nx=nx,
            nu=u.numel(),
            ny=ny,
            n_params=p.numel(),
            learnt=self.learnt,
            jacobian_at=tuple((i, a) for i, a in jacobian),
            curved=tuple(curved),
            pair_at=tuple((curved.index(a), curved.index(b)) for a, b in pairs),
            hessian_at=tuple((index[0], pair_number[index[1:]]) for index in hessian),
            sources=tuple(
                (
                    name,
                    function_source(f"def {name}(ws, z, {arguments}):", reads | symbols, results, _LENIENT),
                )
                for name, (arguments, symbols, results) in functions.items()
            ),
        )

    def _gradient(self, scalar: Any) -> list[tuple[int, Any]]:
        return [(index[0], value) for index, value in self.of({(): scalar}).items()]

    def _sensor_functions(self, ny: int, ne: int) -> dict[str, Any]:
        h, C, hessian = self.first_two("measure", "measure_jacobian", "measure_hessian")
        entries = [(i, j) for i in range(ny) for j in range(ne)]
        C_bar = {entry: ca.SX.sym("C_bar") for entry in entries}
        adjoint = [ca.SX(0) for _ in range(self.z.numel())]
        for (i, a, b), value in hessian.items():
            for j, c in sorted({(a, b), (b, a)}):
                adjoint[c] = adjoint[c] + C_bar.get((i, j), 0) * value
        readings = [(f"h[{i}] =", h.get((i,), 0)) for i in range(ny)]
        return {
            "model_sensor": (
                "h, C",
                {},
                readings + [(f"C[{i}, {j}] =", C.get((i, j), 0)) for i, j in entries],
            ),
            "model_sensor_adjoint": (
                "C_bar, out",
                {f"C_bar[{i}, {j}]": symbol for (i, j), symbol in C_bar.items()},
                [(f"out[{c}] =", value) for c, value in enumerate(adjoint)],
            ),
        }

    def njit_source(self) -> str:
        """The model as a user would derive it for `Model.from_njit`."""
        reads = {
            text: s
            for letter, part in zip("xup", self.point, strict=True)
            for text, s in named(letter, part).items()
        }
        pieces = ["import math\n\nimport numpy as np\nfrom numba import njit\n"]
        for names in (("rhs", "jacobian", "hessian"), ("measure", "measure_jacobian", "measure_hessian")):
            if names[0] in self.traced:
                for name, entries in zip(names, self.first_two(*names), strict=True):
                    results = [(_targets(index), value) for index, value in entries.items()]
                    pieces.append(function_source(f"@njit\ndef {name}(x, u, p, out):", reads, results))
        return "\n\n".join(pieces).replace("math.fmod", "np.fmod")  # Numba has only the second


def _packed(name: str, entries: Entries) -> list[tuple[str, Any]]:
    return [(f"{name}[{e}] =", value) for e, value in enumerate(entries.values())]


def _targets(index: tuple[int, ...]) -> str:
    """The entry, and for a Hessian its mirror image."""
    places = dict.fromkeys([index, (index[0], *index[:0:-1])])
    return " ".join(f"out[{', '.join(map(str, place))}] =" for place in places)
