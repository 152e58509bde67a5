"""Trace a formula given as text, and evaluate the trace and its derivatives without compiling."""

import functools
import types
import warnings

import casadi as ca
import numpy as np
from scipy import sparse, special

from srmpc_nb.model.printing import named, printed
from srmpc_nb.model.signature import Signature
from srmpc_nb.model.tracing import trace_returned

SIGNATURE = Signature.of(3, 1, {"k": 1.0})
M = np.array([[2.0, -1.0, 0.0], [0.5, 3.0, 0.0], [0.0, 1.0, -1.5]])
SCOPE = {"np": np, "ca": ca, "sparse": sparse, "special": special, "M": M}

# As C's: these give NaN or an infinity where Python's `math` raises.
_C_NAMES = {"pow": "power"} | {
    f"a{n}": f"arc{n}" for n in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "tan2")
}
_C_MATH = types.SimpleNamespace(
    **{name: value for name, value in vars(np).items() if name not in _C_NAMES and name[0] != "_"},
    **{name: getattr(np, own) for name, own in _C_NAMES.items()},
    erf=special.erf,
)


@functools.lru_cache
def _compiled(text):
    *statements, result = text.split("; ")
    return compile("\n    ".join(["def f(x, u, p):", *statements, f"return {result}"]), "formula", "exec")


def function_of(text, **names):
    """The last statement is the result."""
    scope = SCOPE | names | {"__name__": "formula"}
    exec(_compiled(text), scope)
    return scope["f"]


def plain(function, z, k=1.0):
    z = np.array(z, dtype=float)
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = function(z[:3], z[3:], SIGNATURE.named(np.array([k])))
    parts = result if isinstance(result, list | tuple) else [result]
    return np.concatenate([np.array(a.full() if isinstance(a, ca.DM) else a, float).ravel() for a in parts])


class Trace:
    """Of z = (x, u)."""

    def __init__(self, function):
        self.traced = trace_returned("f", function, SIGNATURE, None)
        x, u, self.p = point = SIGNATURE.symbols()
        self.z = ca.vertcat(x, u)
        self.orders = [ca.vertcat(*self.traced.at(point).values())]
        self.evaluators = {}

    def _expression(self, order):
        options = {"allow_reverse": ca.OP_IF_ELSE_ZERO not in self.traced.operations()}
        while len(self.orders) <= order:
            self.orders.append(ca.densify(ca.vec(ca.jacobian(self.orders[-1], self.z, options).T)))
        return self.orders[order]

    def both(self, z, order=0, k=1.0):
        """By CasADi, and by the printed source."""
        if order not in self.evaluators:
            values = self._expression(order)
            results = [(f"out[{i}] =", value) for i, value in enumerate(values.nonzeros())]
            source = printed("def f(z, p, out):", named("z", self.z) | named("p", self.p), results).source
            scope = {"math": _C_MATH, "one": np.float64(1)}
            exec(source.replace(" / ", " * one / "), scope)  # Python's own floats refuse to divide by 0
            self.evaluators[order] = ca.Function("f", [self.z, self.p], [values]), scope["f"]
        by_casadi, as_printed = self.evaluators[order]
        found = np.array([by_casadi(z, k).full().ravel()] * 2)
        with np.errstate(all="ignore"):
            as_printed(np.array(z, dtype=float), np.array([k]), found[1])
        return found.reshape(2, -1, *[4] * order)
